"""An event model's simulator: compiled code around the user's own methods.

In continuous time a clock ticks at a rate that no state exceeds, and a tick without an event leaves
the state as it is (see `clock`).

The capital names are settled at compile time, so a model pays only for what it has. An error in a
user's method is caught at once, and raised again as a fault that names the state, the action and
the event. Python then repeats that step to say what went wrong.
"""

from typing import Any, NamedTuple

import numpy as np

from adprun.compiling.guards import read_only
from adprun.compiling.intrinsics import sized, stack_vector, window
from adprun.compiling.loops import compiled, constant, seldom
from adprun.compiling.streams import Stream, uniform
from adprun.core.arrays import Array, Floats, Ints
from adprun.models.events.laws import Drawn, JointEvents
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
from adprun.models.mesh import as_bits, as_real
from adprun.models.simulator import LEVEL_WIDTH, WHOLE_WIDTH, copy
from adprun.tables.mdp import SILENT_SLACK

# The user's methods, each with `self` first and the stage last.
ALLOWED = constant()
PROMISING = constant()
TRANSITION = constant()
WEIGHT = constant()  # `chance` or `rate`
REWARD_RATE = constant()
FINAL = constant()
ENDED = constant()
FEATURES = constant()  # with room for them after the stage; it returns their number
EVOLVE = constant()  # with the arguments of a transition, whose event is then the whole state
AMOUNT = constant()  # what a quantity, given by its number, adds at an event
AMOUNT_RATE = constant()  # and in continuous time, at what rate

# What is known of the model.
STOPS = constant()  # whether nothing is allowed where ENDED is true
HAS_WORLD = constant()
KEEPS_TIME = constant()  # whether the time is the state's last number
PAYS_IN_WORLD = constant()  # whether the terminal reward depends on the world
HAS_QUANTITIES = constant()
MASKS = constant()  # whether some action may be ruled out
VARYING = constant()  # whether the chances depend on the state or action
TIMED = constant()  # whether they are rates
BY_ACTION = constant()  # whether each action has a list of its own
IS_SMOOTH = constant()  # whether any law is continuous
SMOOTH = constant()  # and whether each is
VECTOR = constant()  # whether an event is a vector
COMPONENTS = constant()  # of an event
ALIKE = constant()  # whether they all have one law, so that one table will do
LENGTH = constant()  # of a state, if the code is tied to it by the event anyway; else 0
SHORT = constant()  # how many values each component has, if all have the same few; else 0
GUARDED = constant()  # whether the methods are a user's, and so may fail or write to the event

DUST = 1e-12  # what rounding may leave of a chance such as 1 - 0.7 - 0.3


class Events(NamedTuple):
    """An event model's `params`. Stored policies name its fields, so none may be renamed."""

    own: Any  # the model's numbers, which its methods get as `self`
    actions: int
    horizon: int
    law_stride: int  # 1 if there is a law for each stage, else 0
    listed: JointEvents
    drawn: Drawn
    clock: float  # infinite while it is being measured
    lump: float  # what a reward at an event counts for in a step
    flow: float  # and a reward rate
    dead_end_worth: float  # what a learner takes one to be worth; it is negative
    counted: int = -1  # the quantity that takes the reward's place, if any
    duration: float = 0.0  # the horizon, if it is a length of time
    decay: float = 0.0  # and the rate at which it discounts


@compiled
def is_open(settings: Any, state: Ints, action: int, time: int) -> bool:
    """Return whether the user's methods allow the action, with nothing caught."""
    if STOPS:  # noqa: SIM102 - numba drops a dead branch only if its test stands alone
        if ENDED(settings, state, time):
            return False
    return bool(ALLOWED(settings, state, action, time))


@compiled
def _is_over(model: Events, state: Ints, time: int) -> bool:
    """Return whether the horizon has come."""
    if KEEPS_TIME:
        return as_real(state[-1]) >= model.duration
    return 0 < model.horizon <= time


@compiled
def charge_dead_end(model: Events, state: Ints, time: int) -> float:
    if _is_over(model, state, time):
        return 0.0
    try:
        return 0.0 if ENDED(model.own, read_only(state), time) else model.dead_end_worth
    except Exception:
        pass
    fail(RAISED, state, time, -1, 0.0, -1)
    return 0.0


@compiled
def allows(model: Events, state: Ints, time: int, action: int) -> bool:
    if not GUARDED:
        return is_open(model.own, sized(state, LENGTH), action, time)
    try:
        return is_open(model.own, read_only(state), action, time)
    except Exception:
        pass
    fail(RAISED, state, time, action, 0.0, -1)
    return False


@compiled
def promises(model: Events, state: Ints, time: int, action: int) -> bool:
    if not allows(model, state, time, action):
        return False
    if not GUARDED:
        return bool(PROMISING(model.own, state, action, time))
    try:
        return bool(PROMISING(model.own, read_only(state), action, time))
    except Exception:
        pass
    fail(RAISED, state, time, action, 0.0, -1)
    return False


@compiled
def allows_nothing(model: Events, state: Ints, time: int) -> bool:
    """Return whether the path ends here. The methods are never asked about the horizon."""
    if _is_over(model, state, time):
        return True
    if not MASKS:
        return False
    for action in range(model.actions):
        if promises(model, state, time, action):
            return False
    if GUARDED:
        for action in range(model.actions):
            if allows(model, state, time, action):
                fail(NO_CHOICE, state, time, -1, 0.0, -1)
    return True


@compiled
def list_promising(model: Events, state: Ints, time: int, out: Ints) -> int:
    if allows_nothing(model, state, time):
        return 0
    count = 0
    for action in range(model.actions):
        out[np.uint64(count)] = action
        count += promises(model, state, time, action) if MASKS else True
        if count == len(out):
            break
    return count


@seldom
def _fail_at(state: Ints, time: int, action: int, event: Any) -> None:
    raise FaultError(RAISED, kept(state), time, action, 0.0, -1, kept(event) if VECTOR else event)


@compiled
def transition(model: Events, state: Ints, time: int, action: int, event: Array, out: Ints) -> Any:
    """Write the next state, and return the reward or the counted quantity, with nothing caught."""
    for j in range(LENGTH if LENGTH else len(state)):
        out[j] = state[j]
    if HAS_WORLD:
        reward = TRANSITION(model.own, out, action, state, time)
        _evolve(model, out, time, event)
    else:
        reward = _moved(model, out, time, action, event)
    if HAS_QUANTITIES:  # noqa: SIM102 - numba drops a dead branch only if its test stands alone
        if model.counted >= 0:
            return amount_at(model, model.counted, state, time, action, event)
    return reward


@compiled
def amount_at(
    model: Events, number: int, state: Ints, time: int, action: int, event: Array
) -> float:
    if VECTOR:
        return AMOUNT(model.own, number, read_only(state), action, read_only(event), time)
    return AMOUNT(model.own, number, read_only(state), action, event[0], time)


@compiled
def _moved(model: Events, out: Ints, time: int, action: int, event: Array) -> Any:
    if not VECTOR:
        return TRANSITION(model.own, out, action, event[0], time)
    if GUARDED:
        spare = stack_vector(COMPONENTS, event)
        copy(event, spare)
        return TRANSITION(model.own, out, action, spare, time)
    return TRANSITION(model.own, out, action, event, time)


@compiled
def _evolve(model: Events, state: Ints, time: int, event: Array) -> None:
    if time + 1 == model.horizon and not PAYS_IN_WORLD:
        return
    if VECTOR:
        spare = stack_vector(COMPONENTS, event)
        copy(event, spare)
        EVOLVE(model.own, state, 0, spare, time)
    else:
        EVOLVE(model.own, state, 0, event[0], time)


@compiled
def evolve_by(model: Events, state: Ints, time: int, event: Array, out: Ints) -> None:
    copy(window(state, WHOLE_WIDTH), out)
    try:
        _evolve(model, out, time, event)
        return
    except Exception:
        pass
    if VECTOR:
        _fail_at(state, time, -1, event)
    else:
        _fail_at(state, time, -1, event[0])


@compiled
def decide_in_world(model: Events, state: Ints, time: int, action: int, out: Ints) -> float:
    copy(window(state, LEVEL_WIDTH), out)
    reward = np.nan
    try:  # noqa: SIM105
        reward = 1.0 * TRANSITION(model.own, out, action, state, time)
    except Exception:
        pass
    if reward != reward:
        fail(RAISED, state, time, action, 0.0, -1)
    return reward


@compiled
def move_by(model: Events, state: Ints, time: int, action: int, event: Array, out: Ints) -> float:
    if not GUARDED:
        return model.lump * transition(model, state, time, action, event, out)
    reward = np.nan
    try:  # noqa: SIM105 - numba has no `suppress`
        reward = model.lump * transition(model, state, time, action, event, out)
    except Exception:
        pass
    if reward != reward:
        if VECTOR:
            _fail_at(state, time, action, event)
        else:
            _fail_at(state, time, action, event[0])
    return reward


@compiled
def _weight(model: Events, state: Ints, time: int, action: int, row: int) -> float:
    """Return the chance or the rate of a listed event."""
    event = model.listed.values[row, 0]
    kind = BAD_CHANCE
    weight = 0.0
    try:
        weight = float(WEIGHT(model.own, read_only(state), action, event, time))
    except Exception:
        kind = RAISED
    if kind == RAISED or not -DUST <= weight < np.inf:
        fail(kind, state, time, action, weight, row - _rows(model, time, action)[0])
    return max(weight, 0.0)


@compiled
def flow_until_tick(model: Events, state: Ints, time: int, action: int) -> float:
    """Return what the reward rate, or the counted quantity's, earns until the next tick."""
    reward = np.nan
    try:
        reward = model.flow * REWARD_RATE(model.own, read_only(state), action, time)
        if HAS_QUANTITIES:  # noqa: SIM102
            if model.counted >= 0:
                rate = AMOUNT_RATE(model.own, model.counted, read_only(state), action, 0, time)
                reward = model.flow * rate
    except Exception:
        pass
    if reward != reward:
        fail(RAISED, state, time, action, 0.0, -1)
    return reward


@compiled
def _rows(model: Events, time: int, action: int) -> tuple[int, int]:
    """Return the first of the listed events that can happen, and the one after the last."""
    law = time * model.law_stride * model.actions + action if BY_ACTION else time * model.law_stride
    return model.listed.first[law], model.listed.first[law + 1]


@compiled
def total_weight(model: Events, state: Ints, time: int, action: int) -> float:
    first, last = _rows(model, time, action)
    total = 0.0
    for row in range(first, last):
        total += _weight(model, state, time, action, row)
    return total


@compiled
def _check_total(model: Events, state: Ints, time: int, action: int, total: float) -> None:
    if TIMED and total > model.clock * (1 + DUST):
        fail(TOO_FAST, state, time, action, total, -1)
    if not TIMED and abs(total - 1) > SILENT_SLACK:
        fail(BAD_SUM, state, time, action, total, -1)


@compiled
def one_outcome(
    model: Events, state: Ints, time: int, action: int, number: int, out: Ints
) -> tuple[float, float]:
    """Return an outcome's chance and reward. The idle tick comes after the events."""
    first, last = _rows(model, time, action)
    row = first + number
    clock = model.clock if model.clock < np.inf else 1.0
    flowing = flow_until_tick(model, state, time, action) if TIMED else 0.0
    if TIMED and row == last:
        total = total_weight(model, state, time, action)
        _check_total(model, state, time, action, total)
        copy(state, out)
        return max(1 - total / clock, 0.0), flowing
    if row >= last:
        return 0.0, 0.0
    chance = (
        _weight(model, state, time, action, row) / clock if VARYING else model.listed.chances[row]
    )
    if chance == 0:
        return 0.0, 0.0
    return chance, flowing + move_by(model, state, time, action, model.listed.values[row], out)


@compiled
def draw_event(model: Events, time: int, rng: Stream, event: Array) -> None:
    """Draw an event by inversion. A component takes one number, so all policies meet the same."""
    drawn = model.drawn
    one = np.uint64(1)
    for component in range(COMPONENTS):
        law = np.uint64(time * model.law_stride * COMPONENTS + (0 if ALIKE else component))
        number = uniform(rng)
        if SHORT:  # without a branch for the processor to guess
            row = law * np.uint64(SHORT)
            for k in range(SHORT - 1):
                row += np.uint64(drawn.cumulative[law * np.uint64(SHORT) + np.uint64(k)] <= number)
        else:
            share = np.uint64(int(number * (drawn.first[law + one] - drawn.first[law])))
            row = np.uint64(drawn.guide[np.uint64(drawn.first[law]) + share])
            while drawn.cumulative[row] <= number:
                row += one
        event[component] = drawn.values[row]
        if IS_SMOOTH and SMOOTH[law] and row + one < np.uint64(drawn.first[law + one]):
            below = drawn.cumulative[row - one] if row > np.uint64(drawn.first[law]) else 0.0
            within = (number - below) / (drawn.cumulative[row] - below)
            event[component] += within * (drawn.values[row + one] - drawn.values[row])


@compiled
def draw_and_move(
    model: Events, state: Ints, time: int, action: int, rng: Stream, out: Ints
) -> float:
    event = stack_vector(COMPONENTS, model.drawn.values)
    draw_event(model, time, rng, event)
    return move_by(model, state, time, action, event, out)


@compiled
def step_by_weights(
    model: Events, state: Ints, time: int, action: int, rng: Stream, out: Ints
) -> float:
    """Take a step whose law depends on the state, so that no event can be drawn beforehand."""
    row = weighed_row(model, state, time, action, rng)
    flowing = flow_until_tick(model, state, time, action) if TIMED else 0.0
    if TIMED and row < 0:
        copy(state, out)
        return flowing
    return flowing + move_by(model, state, time, action, model.listed.values[row], out)


@compiled
def weighed_row(model: Events, state: Ints, time: int, action: int, rng: Stream) -> int:
    """Draw one of the listed events by its weight, and return its row; or -1 for an idle tick."""
    first, last = _rows(model, time, action)
    whole = model.clock if model.clock < np.inf else total_weight(model, state, time, action)
    number = uniform(rng) * whole
    total = 0.0
    chosen = -1
    for row in range(first, last):
        weight = _weight(model, state, time, action, row)
        chosen = row if weight > 0 and total <= number else chosen
        total += weight
    _check_total(model, state, time, action, total)
    return -1 if TIMED and number >= total else chosen


@compiled
def weigh_outcomes(model: Events, state: Ints, time: int, action: int, out: Floats) -> None:
    """Write the cumulative chances of the outcomes, numbered as `one_outcome` has them."""
    first, last = _rows(model, time, action)
    total = 0.0
    last_possible = 0
    for row in range(first, last):
        weight = _weight(model, state, time, action, row)
        last_possible = row - first if weight > 0 else last_possible
        total += weight
        out[row - first] = total / model.clock
    _check_total(model, state, time, action, total)
    for number in range(last - first if TIMED else last_possible, len(out)):
        out[number] = 1.0


@compiled
def pay_at_horizon(model: Events, state: Ints) -> float:
    if HAS_QUANTITIES:  # noqa: SIM102
        if model.counted >= 0:
            return 0.0
    reward = np.nan
    try:  # noqa: SIM105
        reward = float(FINAL(model.own, read_only(state), model.horizon))
    except Exception:
        pass
    if reward != reward:
        fail(RAISED, state, model.horizon, -1, 0.0, -1)
    return reward * np.exp(-model.decay * model.duration) if KEEPS_TIME else reward


@compiled
def step_in_time(
    model: Events, state: Ints, time: int, action: int, rng: Stream, out: Ints
) -> float:
    """Take the tick that falls at the state's time, and wait for the next one.

    The ticks are a Poisson process, and each is an event with a chance of its rate at that moment
    over the clock's (Lewis and Shedler, 1979). A reward rate is paid as its value at each tick over
    the clock's rate, whose sum has the integral as its mean. So nothing is approximated, whatever
    the rates and the policy do in between. No tick falls at time 0.
    """
    now = as_real(state[-1])
    reward = 0.0
    if now > 0:
        reward = np.exp(-model.decay * now) * step_by_weights(model, state, time, action, rng, out)
    else:
        uniform(rng)  # so that every step takes the same draws
        copy(state, out)
    clock = model.clock if model.clock < np.inf else total_weight(model, state, time, action)
    wait = -np.log1p(-uniform(rng)) / clock
    out[-1] = as_bits(min(now + max(wait, 1e-300), model.duration))
    return reward + pay_at_horizon(model, out) if allows_nothing(model, out, time) else reward


@compiled
def outcome_in_time(
    model: Events, state: Ints, time: int, action: int, number: int, out: Ints
) -> tuple[float, float]:
    """Return an outcome of a tick at the state's time, which stays as it is."""
    chance, reward = one_outcome(model, state, time, action, number, out)
    reward *= np.exp(-model.decay * as_real(state[-1]))
    if chance > 0 and allows_nothing(model, out, time):
        reward += pay_at_horizon(model, out)
    return chance, reward


@compiled
def write_own_features(model: Events, state: Ints, time: int, out: Floats) -> None:
    count = -1.0
    try:  # noqa: SIM105
        count = FEATURES(model.own, read_only(state), time, out)
    except Exception:
        pass
    if count != len(out):
        fail(RAISED, state, time, -1, 0.0, -1)
