"""The policy that a model's parts suggest."""

from functools import singledispatch
from itertools import product

import numpy as np

from adprun.algos import Algorithm
from adprun.compiling.streams import stream
from adprun.core.environment import Capability
from adprun.core.monitor import Monitor
from adprun.core.settings import Positive
from adprun.models.model import Model
from adprun.parts.prices import Priced
from adprun.parts.solving import PRICED_KINDS, priced_parts, replanned
from adprun.policies.policy import ValueFunction
from adprun.policies.priced import PartValues
from adprun.policies.solution import Solution
from adprun.simulation.paths import walk
from adprun.tables.index import index_states, locate_all

REPLANNED = 0.3, 0.5, 0.7, 0.85  # shares of the horizon
PLANS, REPLANNING_WORK = 16, 5e8  # at each of those; and the most outcomes in a pass over all
REPLANNING_EFFORT = 0.25


class Lagrangian(Algorithm):
    """Price the links so that the parts come apart, and act greedily for the sum of their values.

    With V_i the value of part i when it pays for what it uses, the action maximises the sum of
    r_i + discount E V_i(next state), among those that are truly feasible (Hawkins, 2003; Adelman
    and Mersereau, 2008). `estimate` is the bound that the prices prove. The policy itself has no
    guarantee.
    """

    needs = dict.fromkeys((Capability.PARTS, Capability.FLEET), PRICED_KINDS)
    handles = frozenset({Capability.FLEET})
    handles_ruin = True

    effort: Positive = 1.0

    def solve(self, model: Model, seed: int, monitor: Monitor) -> Solution:
        priced = priced_parts(model, self.effort, monitor.progress)
        bound = model.signed(priced.bound)
        values = part_values(model, priced)
        return Solution(
            policy=values.greedy(),
            stop="converged" if priced.settled else "budget",
            estimate=bound,
            bound=bound,
            bound_method="Lagrangian",
            parameters={"proved": True, "parts": priced.split.part_count},
            _value_function=values,
            _bound_is_declared=priced.split.is_declared,
        )


@singledispatch
def part_values(model: Model, priced: Priced) -> ValueFunction:
    """Return the sum of the parts' values at these prices, as a value function."""
    return PartValues(model, priced)


def solved_again(values: PartValues, effort: float, seed: int, monitor: Monitor) -> PartValues:
    """Under a horizon, with further prices that are found from states along the policy's paths.

    Prices from the start know nothing of how a path has gone. Topaloglu (2009) therefore solves
    again along each path; this does so along a few, and the policy picks among the plans.
    """
    model, priced = values.model, values.priced
    horizon, split = model.criterion.horizon, priced.split
    stages = sorted({int(share * horizon) for share in REPLANNED} - {0})
    affordable = effort * REPLANNING_WORK / max(1, split.work * sum(horizon - t for t in stages))
    if not (stages and priced.smoothing and (paths := int(min(effort * PLANS, affordable)))):
        return values
    walks = walk(model, values.greedy(), paths, horizon, stream(seed, "plans"))
    for stage, path in product(stages, range(paths)):
        if walks.actions[path, stage] >= 0 and not monitor.deadline.has_passed():
            places = model.places(walks.states[path, stage][None])
            own = [
                locate_all(index_states(t.states), places[:, t.coordinates]) for t in split.tables
            ]
            until = min((later for later in stages if later > stage), default=horizon)
            priced = replanned(
                priced, stage, np.concatenate(own).tolist(), until, REPLANNING_EFFORT
            )
            monitor.progress(stages.index(stage) * paths + path + 1, len(stages) * paths)
    return PartValues(model, priced)
