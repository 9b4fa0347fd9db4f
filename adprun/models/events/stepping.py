"""An event model's simulator: compiled code around the user's own methods.

Under a finite horizon the simulator's state is the user's, followed by the stage. In continuous
time a clock ticks at a rate that no state exceeds, and a tick without an event leaves the state as
it is (uniformisation: Jensen, 1953; Lippman, 1975).
"""

from typing import Any, NamedTuple

import numpy as np

from adprun.compiling.loops import compiled, constant, seldom
from adprun.compiling.semantics import read_only
from adprun.compiling.stack import stack_vector
from adprun.compiling.streams import Stream, uniform
from adprun.core.arrays import Floats, Ints
from adprun.models.events.laws import Drawn, Listed
from adprun.models.faults import (
    BAD_CHANCE,
    BAD_SUM,
    NO_CHOICE,
    RAISED,
    TOO_FAST,
    FaultError,
    fail,
    kept,
)
from adprun.models.simulator import copy
from adprun.tables.table import SILENT_SLACK

# The user's methods, each with `self` first and the stage last.
ALLOWED, PROMISING, TRANSITION, WEIGHT, REWARD_RATE, FINAL, FEATURES = (
    constant() for _ in range(7)
)
MASKS = constant()  # whether some action may be ruled out
STAGED = constant()  # whether the state ends with the stage
VARYING = constant()  # whether the chances depend on the state or action
TIMED = constant()  # whether they are rates
VECTOR = constant()  # room for the event, if it is a vector; else 0
COPIED = constant()  # whether transition gets a copy of such an event, which it may write to

DUST = 1e-12  # what rounding may leave of a chance such as 1 - 0.7 - 0.3


class Events(NamedTuple):
    own: Any  # the methods' `self`
    actions: int
    horizon: int
    law_stride: int  # 1 if there is a law for each stage, else 0
    outcomes: int  # the most at any stage, with the tick that changes nothing
    listed: Listed
    drawn: Drawn
    clock: float  # infinite while it is being measured
    lump: float  # what a reward at an event counts for in a step
    flow: float  # and a reward rate


@compiled
def own_width(state: Ints) -> int:
    """Of the user's part."""
    return len(state) - 1 if STAGED else len(state)


@compiled
def stage_of(state: Ints) -> int:
    return int(state[len(state) - 1]) if STAGED else 0


@compiled
def permitted(model: Events, state: Ints, action: int) -> bool:
    try:
        return bool(
            ALLOWED(model.own, read_only(state[: own_width(state)]), action, stage_of(state))
        )
    except Exception:
        pass
    fail(RAISED, state, action, 0.0, -1)
    return False


@compiled
def worth_trying(model: Events, state: Ints, action: int) -> bool:
    if not permitted(model, state, action):
        return False
    try:
        return bool(
            PROMISING(model.own, read_only(state[: own_width(state)]), action, stage_of(state))
        )
    except Exception:
        pass
    fail(RAISED, state, action, 0.0, -1)
    return False


@compiled
def count_actions(model: Events, state: Ints) -> int:
    if STAGED and stage_of(state) >= model.horizon:
        return 0
    if not MASKS:
        return model.actions
    for action in range(model.actions):
        if worth_trying(model, state, action):
            return model.actions
    for action in range(model.actions):
        if permitted(model, state, action):
            fail(NO_CHOICE, state, -1, 0.0, -1)
    return 0


@seldom
def _fail_at(state: Ints, action: int, event: Any) -> None:
    raise FaultError(RAISED, kept(state), action, 0.0, -1, kept(event) if VECTOR else event)


@compiled
def transition(model: Events, state: Ints, action: int, event: Any, out: Ints) -> Any:
    copy(state, out)
    if STAGED:
        out[len(out) - 1] += 1
    if COPIED:
        own = stack_vector(VECTOR, event)[: len(event)]
        copy(event, own)
        return TRANSITION(model.own, out[: own_width(out)], action, own, stage_of(state))
    return TRANSITION(model.own, out[: own_width(out)], action, event, stage_of(state))


@compiled
def _move(model: Events, state: Ints, action: int, event: Any, out: Ints) -> float:
    reward = np.nan
    try:  # noqa: SIM105 - numba has no `suppress`
        reward = model.lump * transition(model, state, action, event, out)
    except Exception:
        pass
    if reward != reward:
        _fail_at(state, action, event)
    return reward


@compiled
def _weight(model: Events, state: Ints, action: int, row: int) -> float:
    """The chance or the rate of a listed event."""
    event, kind, weight = model.listed.values[row, 0], BAD_CHANCE, 0.0
    try:
        weight = float(
            WEIGHT(model.own, read_only(state[: own_width(state)]), action, event, stage_of(state))
        )
    except Exception:
        kind = RAISED
    if kind == RAISED or not -DUST <= weight < np.inf:
        fail(kind, state, action, weight, row - _rows(model, state)[0])
    return max(weight, 0.0)


@compiled
def _flowing(model: Events, state: Ints, action: int) -> float:
    reward = np.nan
    try:  # noqa: SIM105
        reward = model.flow * REWARD_RATE(
            model.own, read_only(state[: own_width(state)]), action, 0
        )
    except Exception:
        pass
    if reward != reward:
        fail(RAISED, state, action, 0.0, -1)
    return reward


@compiled
def _rows(model: Events, state: Ints) -> tuple[int, int]:
    law = stage_of(state) * model.law_stride
    return model.listed.first[law], model.listed.first[law + 1]


@compiled
def total_weight(model: Events, state: Ints, action: int) -> float:
    first, last = _rows(model, state)
    total = 0.0
    for row in range(first, last):
        total += _weight(model, state, action, row)
    return total


@compiled
def _check_total(model: Events, state: Ints, action: int, total: float) -> None:
    if TIMED and total > model.clock * (1 + DUST):
        fail(TOO_FAST, state, action, total, -1)
    if not TIMED and abs(total - 1) > SILENT_SLACK:
        fail(BAD_SUM, state, action, total, -1)


@compiled
def count_outcomes(model: Events) -> int:
    return model.outcomes


@compiled
def one_outcome(
    model: Events, state: Ints, action: int, number: int, out: Ints
) -> tuple[float, float]:
    first, last = _rows(model, state)
    row, clock = first + number, model.clock if model.clock < np.inf else 1.0
    flowing = _flowing(model, state, action) if TIMED else 0.0
    if TIMED and row == last:
        total = total_weight(model, state, action)
        _check_total(model, state, action, total)
        copy(state, out)
        return max(1 - total / clock, 0.0), flowing
    if row >= last:
        return 0.0, 0.0
    chance = _weight(model, state, action, row) / clock if VARYING else model.listed.chances[row]
    if chance == 0:
        return 0.0, 0.0
    if VECTOR:
        return chance, _move(model, state, action, model.listed.values[row], out)
    return chance, flowing + _move(model, state, action, model.listed.values[row, 0], out)


@compiled
def _draw(drawn: Drawn, component: int, rng: Stream) -> Any:
    first, draw = drawn.first[component], uniform(rng)
    row = drawn.guide[first + int(draw * (drawn.first[component + 1] - first))]
    while drawn.cumulative[row] <= draw:
        row += 1
    return drawn.values[row]


@compiled
def step_independently(model: Events, state: Ints, action: int, rng: Stream, out: Ints) -> float:
    """Each component takes one draw whatever the action, so policies meet the same events."""
    components = model.listed.values.shape[1]
    first = stage_of(state) * model.law_stride * components
    if not VECTOR:
        return _move(model, state, action, _draw(model.drawn, first, rng), out)
    event = stack_vector(VECTOR, model.drawn.values)[:components]
    for component in range(components):
        event[component] = _draw(model.drawn, first + component, rng)
    return _move(model, state, action, event, out)


@compiled
def step_by_weights(model: Events, state: Ints, action: int, rng: Stream, out: Ints) -> float:
    first, last = _rows(model, state)
    whole = model.clock if model.clock < np.inf else total_weight(model, state, action)
    draw, total, chosen = uniform(rng) * whole, 0.0, -1
    for row in range(first, last):
        weight = _weight(model, state, action, row)
        chosen = row if weight > 0 and total <= draw else chosen
        total += weight
    _check_total(model, state, action, total)
    flowing = _flowing(model, state, action) if TIMED else 0.0
    if TIMED and draw >= total:
        copy(state, out)
        return flowing
    return flowing + _move(model, state, action, model.listed.values[chosen, 0], out)


@compiled
def pay_at_horizon(model: Events, state: Ints) -> float:
    reward = np.nan
    try:  # noqa: SIM105
        reward = float(FINAL(model.own, read_only(state[: own_width(state)]), 0))
    except Exception:
        pass
    if reward != reward:
        fail(RAISED, state, -1, 0.0, -1)
    return reward


def features_of(model: Events, state: Ints, out: Floats) -> int:
    """Being plain, it is compiled with leave to allocate."""
    values = np.asarray(FEATURES(model.own, read_only(state[: own_width(state)]), stage_of(state)))
    for k in range(min(len(values), len(out))):
        out[k] = values[k]
        if out[k] != out[k]:
            return -1
    return len(values)


@compiled
def write_own_features(model: Events, state: Ints, out: Floats) -> None:
    count = -1
    try:  # noqa: SIM105
        count = features_of(model, state, out)
    except Exception:
        pass
    if count != len(out):
        fail(RAISED, state, -1, 0.0, -1)
