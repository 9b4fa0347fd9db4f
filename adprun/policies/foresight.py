"""What an action is worth, looking one step ahead to a value function V:

    Q(x, a) = E[ reward + discount V(next state) ].

The mean is over the model's outcomes where they are few. Otherwise a *decision* takes it over a
fixed few that stand for them, the same for every action; and whatever must be free of bias takes it
over *fresh* ones, which are a Sobol net with a new random shift each time.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from adprun.compiling.loops import Code, compiled, constant, outlined
from adprun.compiling.streams import (
    Stream,
    bits_of,
    generator,
    random_bits,
    rewind,
    scramble,
    uniform_of,
)
from adprun.core.arrays import Array, Floats, Ints, scratch
from adprun.models.mesh import HAS_GRID
from adprun.models.model import Model
from adprun.models.simulator import (
    WORLD_SIZE,
    CompiledSimulator,
    end_penalty,
    final_reward,
    has_ended,
    inverse_cdf,
    outcome,
    step,
    weigh,
)
from adprun.numerics.statistics import sobol_points
from adprun.policies.policy import ValueFunction, state_value

# A table's row with more outcomes than this is sampled instead of summed.
MOST_OUTCOMES = 64
# Of a step that does not say how many draws it takes, this many are spread evenly. The rest are
# random.
UNKNOWN_DRAWS = 8
# The size of the hash table of recent values. More would no longer fit the fast caches.
SLOTS = 1 << 13

# The places in `Foresight.counts` of the steps that were tried, of the values that were found, and
# of the times that all of a step's outcomes were weighed.
MOVES = 0
VALUES = 1
WEIGHINGS = 2

_LISTED = constant()  # whether a decision sums over listed outcomes
_EXACT = constant()  # whether those are the true ones
_WEIGHED = constant()  # whether drawing an outcome means weighing them all


class Foresight(NamedTuple):
    """What compiled code needs to look ahead, with work space for one thread."""

    params: Any  # of the model that it looks ahead with
    outcomes: int
    discount: float
    horizon: int
    values: Any  # the value function's own data
    points: Array  # (inner events, draws), as random bits
    # Work space:
    script: Stream  # the draws of one point
    shift: Stream  # of the net's digits
    cumulative: Floats  # the chances of the outcomes, where they are weighed
    successor: Ints
    salts: Stream  # for hashing a state and its stage
    keys: Stream  # the hashes of the recent states
    known: Floats  # and their values
    counts: Ints


def outlook(model: Model, stored: Mapping[str, Array] | None = None) -> CompiledSimulator:
    """Return the simulator whose outcomes a decision weighs: the model's, or a coarser one.

    A stored policy brings the outcomes that it was made with.
    """
    coarsened = model.simulator.coarsened
    if coarsened is None:
        return model.simulator
    return model.once("outlook", lambda: coarsened(None)) if stored is None else coarsened(stored)


def foresight(
    values: ValueFunction, simulator: CompiledSimulator | None = None
) -> tuple[Code, Foresight]:
    """Return the code and the data with which to look ahead to these values."""
    model = values.model
    program = values.program()
    assert program is not None
    values_code, values_data = program
    simulator = simulator or outlook(model)
    is_listed = simulator.coarsened is not None or 0 < simulator.outcomes <= MOST_OUTCOMES
    draws = len(simulator.example_event) if simulator.draw or simulator.outcome else UNKNOWN_DRAWS
    code = {
        **simulator.code,
        **values_code,
        _LISTED: is_listed,
        _EXACT: is_listed and not simulator.is_coarse,
        _WEIGHED: simulator.weigh is not None and simulator.outcome is not None,
    }
    return code, Foresight(
        params=simulator.params,
        outcomes=simulator.outcomes,
        discount=float(model.criterion.discount),
        horizon=model.criterion.horizon,
        values=values_data,
        points=bits_of(sobol_points(values.inner_events, draws)),
        script=scratch(1, 2 + draws, dtype=np.uint64),
        shift=scratch(1 + draws, dtype=np.uint64),
        cumulative=scratch(simulator.outcomes if simulator.weigh else 1),
        successor=simulator.blank(1)[0],
        salts=generator(0, "salts").integers(2**64, size=simulator.width + 2, dtype=np.uint64),
        keys=np.zeros(SLOTS, np.uint64),
        known=np.zeros(SLOTS),
        counts=scratch(3, dtype=np.int64),
    )


def work_done(ahead: Foresight, values: ValueFunction) -> float:
    """Return what looking ahead has cost. It is counted, so it is the same on every machine."""
    simulator = values.model.simulator
    users_move = simulator.move_work + simulator.weighing_work / max(1, simulator.outcomes)
    move = max(0.25 + len(ahead.successor) / 40, users_move)
    moves, found, weighings = ahead.counts[[MOVES, VALUES, WEIGHINGS]]
    return float(moves * move + found * values.cost + weighings * simulator.weighing_work)


@compiled
def worth_of(ahead: Foresight, state: Ints, time: int) -> float:
    """Return V, also where the path has ended. It is kept, since most successors recur at once."""
    key = ahead.salts[-1] + ahead.salts[-2] * np.uint64(time if ahead.horizon else 0)
    for j in range(len(state)):
        # The bits of a round real number end in zeros, which would make the keys alike.
        word = scramble(np.uint64(state[j])) if WORLD_SIZE or HAS_GRID else np.uint64(state[j])
        key += ahead.salts[j] * word
    slot = scramble(key) & np.uint64(SLOTS - 1)
    if ahead.keys[slot] != key:
        ahead.known[slot] = _worth_afresh(ahead, state, time)
        ahead.keys[slot] = key
    return ahead.known[slot]


@compiled
def _worth_afresh(ahead: Foresight, state: Ints, time: int) -> float:
    """Return the value function's V; or where the path has ended, what is truly still to come."""
    ahead.counts[VALUES] += 1
    if not (0 < ahead.horizon <= time or has_ended(ahead.params, state, time)):
        return state_value(ahead.values, ahead.params, state, time)
    penalty = end_penalty(ahead.params, state, time)
    if penalty or not ahead.horizon:
        return penalty
    return ahead.discount ** float(ahead.horizon - time) * final_reward(ahead.params, state)


@outlined
def state_worth(ahead: Foresight, state: Ints, time: int) -> float:
    """Return `worth_of`, for callers outside the innermost loop, without inlining it there."""
    return worth_of(ahead, state, time)


@outlined
def action_worth(ahead: Foresight, state: Ints, time: int, action: int) -> float:
    """Return Q as a decision sees it, over the same outcomes for every action."""
    if not _LISTED:
        return _over_points(ahead, state, time, action, False)
    total = 0.0
    for number in range(ahead.outcomes):
        chance, reward = outcome(ahead.params, state, time, action, number, ahead.successor)
        if chance > 0:
            total += chance * (reward + ahead.discount * worth_of(ahead, ahead.successor, time + 1))
    ahead.counts[MOVES] += ahead.outcomes
    return total


@compiled
def unbiased_worth(ahead: Foresight, state: Ints, time: int, action: int, rng: Stream) -> float:
    """Return Q, or a sample whose mean is Q. It is independent of the decision and of the path."""
    if _EXACT:
        return action_worth(ahead, state, time, action)
    for k in range(len(ahead.shift)):
        ahead.shift[k] = random_bits(rng)
    return _over_points(ahead, state, time, action, True)


@outlined
def _over_points(ahead: Foresight, state: Ints, time: int, action: int, shifted: bool) -> float:
    """Return the mean of reward + discount V over the net. A point is a step's first draws."""
    if _WEIGHED:
        return _over_weighed_points(ahead, state, time, action, shifted)
    script = ahead.script
    count, draws = ahead.points.shape
    total = 0.0
    for point in range(count):
        rewind(script, scramble(ahead.shift[-1] * np.uint64(shifted) + np.uint64(point)))
        for k in range(draws):
            script[0, 2 + k] = ahead.points[point, k] ^ (ahead.shift[k] * np.uint64(shifted))
        reward = step(ahead.params, state, time, action, script, ahead.successor)
        total += reward + ahead.discount * worth_of(ahead, ahead.successor, time + 1)
    ahead.counts[MOVES] += count
    return total / count


@compiled
def _over_weighed_points(
    ahead: Foresight, state: Ints, time: int, action: int, shifted: bool
) -> float:
    """Return the same mean, with the outcomes weighed once for all the points and not for each."""
    weigh(ahead.params, state, time, action, ahead.cumulative)
    total = 0.0
    highest = -1  # its worth is kept, since an idle tick comes last and is costly
    highest_worth = 0.0
    for point in range(len(ahead.points)):
        bits = ahead.points[point, 0] ^ (ahead.shift[0] * np.uint64(shifted))
        number = inverse_cdf(ahead.cumulative, uniform_of(bits))
        if number == highest:
            total += highest_worth
            continue
        _, reward = outcome(ahead.params, state, time, action, number, ahead.successor)
        worth = reward + ahead.discount * worth_of(ahead, ahead.successor, time + 1)
        total += worth
        if number > highest:
            highest = number
            highest_worth = worth
    ahead.counts[MOVES] += len(ahead.points)
    ahead.counts[WEIGHINGS] += 1
    return total / len(ahead.points)
