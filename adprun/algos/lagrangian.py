"""The policy that a model's parts suggest."""

from functools import singledispatch
from itertools import product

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

# Under a horizon, prices are found again at these shares of it. Late stages gain the most.
REPLANNED = 0.3, 0.5, 0.7, 0.85
# From this many states at each of those, at an effort of 1. Each plan slows every decision.
PLANS = 16
# Fewer are made if one pass over them all would take more outcomes than this.
REPLANNING_WORK = 5e8
# The effort for each, which can be small because it starts from the first prices.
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
    """Return the values with further plans, priced from states along the policy's own paths.

    Prices from the start know nothing of how a path has gone. Topaloglu (2009) therefore solves
    again along each path. This does so along a few, and the policy picks among the plans. It
    returns the same values if there is no horizon, or no plan can be afforded.
    """
    model = values.model
    priced = values.priced
    horizon = model.criterion.horizon
    stages = sorted({int(share * horizon) for share in REPLANNED} - {0})
    path_work = priced.split.work * sum(horizon - stage for stage in stages)
    paths = int(min(effort * PLANS, effort * REPLANNING_WORK / max(1, path_work)))
    if not (stages and priced.smoothing and paths):
        return values
    walks = walk(model, values.greedy(), paths, horizon, stream(seed, "plans"))
    for number, (stage, path) in enumerate(product(stages, range(paths))):
        if walks.actions[path, stage] < 0 or monitor.deadline.has_passed():
            continue
        places = model.places(walks.states[path, stage][None])
        part_states = [
            int(locate_all(index_states(table.states), places[:, table.coordinates])[0])
            for table in priced.split.tables
        ]
        until = min((later for later in stages if later > stage), default=horizon)
        priced = replanned(priced, stage, part_states, until, REPLANNING_EFFORT)
        monitor.progress(number + 1, len(stages) * paths)
    return PartValues(model, priced)
