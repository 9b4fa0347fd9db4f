"""The policy that a model's parts suggest."""

from adprun.algos import Algorithm
from adprun.core.environment import Capability
from adprun.core.monitor import Monitor
from adprun.core.settings import Positive
from adprun.models.model import Model
from adprun.parts.solving import priced_parts
from adprun.policies.priced import PartValues
from adprun.policies.solution import Solution


class Lagrangian(Algorithm):
    """Price the links so that the parts come apart, and act greedily for the sum of their values.

    With V_i the value of part i when it pays for what it uses, the action maximises the sum of
    r_i + discount E V_i(next state), among those that are truly feasible (Hawkins, 2003; Adelman
    and Mersereau, 2008). `estimate` is the bound that the prices prove. The policy itself has no
    guarantee.
    """

    needs = {Capability.PARTS: ("discounted", "average", "finite")}
    handles_ruin = True

    effort: Positive = 1.0

    def solve(self, model: Model, seed: int, monitor: Monitor) -> Solution:
        priced = priced_parts(model, self.effort, monitor.progress)
        bound, values = model.signed(priced.bound), PartValues(model, priced)
        return Solution(
            policy=values.greedy(),
            stop="converged" if priced.settled else "budget",
            estimate=bound,
            bound=bound,
            bound_method="Lagrangian",
            parameters={"proved": True, "parts": len(priced.split.tables)},
            _value_function=values,
        )
