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
from adprun.compiling.streams import Stream, bits_of, generator, random_bits, rewind, scramble
from adprun.core.arrays import Array, Floats, Ints, scratch
from adprun.models.model import Model
from adprun.models.simulator import (
    WORLD_SIZE,
    CompiledSimulator,
    end_penalty,
    final_reward,
    has_ended,
    outcome,
    step,
)
from adprun.numerics.statistics import sobol_points
from adprun.policies.policy import ValueFunction, state_value

INNER_EVENTS = 16
MOST_OUTCOMES = 64  # of a table's row; more are sampled
UNKNOWN_DRAWS = 8  # that are spread evenly, of a step that does not say how many it takes
SLOTS = 1 << 13  # for the values that were last asked for
MOVES, VALUES = 0, 1  # what `counts` holds

_LISTED, _EXACT = constant(), constant()  # whether decisions list outcomes, and the true ones


class Foresight(NamedTuple):
    """For one thread."""

    params: Any  # of the model that it looks ahead with
    outcomes: int
    discount: float
    horizon: int
    values: Any  # the value function's own data
    points: Array  # (inner events, draws), as random bits
    # Work space:
    script: Stream
    shift: Stream
    successor: Ints
    salts: Stream  # for hashing a state and its stage
    keys: Stream
    known: Floats
    counts: Ints


def outlook(model: Model, stored: Mapping[str, Array] | None = None) -> CompiledSimulator:
    """The simulator whose outcomes a decision weighs."""
    if (coarsened := model.simulator.coarsened) is None:
        return model.simulator
    return model.once("outlook", lambda: coarsened(None)) if stored is None else coarsened(stored)


def foresight(
    values: ValueFunction, simulator: CompiledSimulator | None = None
) -> tuple[Code, Foresight]:
    model, program = values.model, values.program()
    assert program is not None
    simulator = simulator or outlook(model)
    is_listed = simulator.coarsened is not None or 0 < simulator.outcomes <= MOST_OUTCOMES
    draws = len(simulator.example_event) if simulator.draw or simulator.outcome else UNKNOWN_DRAWS
    code = {_LISTED: is_listed, _EXACT: is_listed and not simulator.is_coarse}
    return {**simulator.code, **program[0], **code}, Foresight(
        simulator.params,
        simulator.outcomes,
        float(model.criterion.discount),
        model.criterion.horizon,
        program[1],
        bits_of(sobol_points(INNER_EVENTS, draws)),
        script=scratch(1, 2 + draws, dtype=np.uint64),
        shift=scratch(1 + draws, dtype=np.uint64),
        successor=simulator.blank(1)[0],
        salts=generator(0, "salts").integers(2**64, size=simulator.width + 2, dtype=np.uint64),
        keys=np.zeros(SLOTS, np.uint64),
        known=np.zeros(SLOTS),
        counts=scratch(2, dtype=np.int64),
    )


def work_done(ahead: Foresight, values: ValueFunction) -> float:
    """In the steps of `step_cost`. It is counted, so it is the same on every machine."""
    move = 0.25 + len(ahead.successor) / 40
    return float(ahead.counts[MOVES] * move + ahead.counts[VALUES] * values.cost)


@compiled
def worth_of(ahead: Foresight, state: Ints, time: int) -> float:
    """V, also where the path has ended. Most successors are met again at once, so it is kept."""
    key = ahead.salts[-1] + ahead.salts[-2] * np.uint64(time if ahead.horizon else 0)
    for j in range(len(state)):
        # The bits of a round number end in zeros, which would make the keys alike.
        key += ahead.salts[j] * (
            scramble(np.uint64(state[j])) if WORLD_SIZE else np.uint64(state[j])
        )
    slot = scramble(key) & np.uint64(SLOTS - 1)
    if ahead.keys[slot] != key:
        ahead.known[slot], ahead.keys[slot] = _worth_afresh(ahead, state, time), key
    return ahead.known[slot]


@compiled
def _worth_afresh(ahead: Foresight, state: Ints, time: int) -> float:
    ahead.counts[VALUES] += 1
    if not (0 < ahead.horizon <= time or has_ended(ahead.params, state, time)):
        return state_value(ahead.values, ahead.params, state, time)
    penalty = end_penalty(ahead.params, state, time)
    if penalty or not ahead.horizon:
        return penalty
    return ahead.discount ** float(ahead.horizon - time) * final_reward(ahead.params, state)


@outlined
def state_worth(ahead: Foresight, state: Ints, time: int) -> float:
    """`worth_of`, for callers outside the innermost loop."""
    return worth_of(ahead, state, time)


@outlined
def action_worth(ahead: Foresight, state: Ints, time: int, action: int) -> float:
    """Q, as a decision sees it."""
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
    """Q, or a sample whose mean is Q. It shares no luck with the decision or the path."""
    if _EXACT:
        return action_worth(ahead, state, time, action)
    for k in range(len(ahead.shift)):
        ahead.shift[k] = random_bits(rng)
    return _over_points(ahead, state, time, action, True)


@outlined
def _over_points(ahead: Foresight, state: Ints, time: int, action: int, shifted: bool) -> float:
    """Each point is the first draws of a step."""
    total, script, (count, draws) = 0.0, ahead.script, ahead.points.shape
    for point in range(count):
        rewind(script, scramble(ahead.shift[-1] * np.uint64(shifted) + np.uint64(point)))
        for k in range(draws):
            script[0, 2 + k] = ahead.points[point, k] ^ (ahead.shift[k] * np.uint64(shifted))
        reward = step(ahead.params, state, time, action, script, ahead.successor)
        total += reward + ahead.discount * worth_of(ahead, ahead.successor, time + 1)
    ahead.counts[MOVES] += count
    return total / count
