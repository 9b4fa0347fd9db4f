"""An event model run as plain Python: to try it, to explain a failure, or if it cannot compile."""

import math
import random
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from adprun.compiling.guards import FRACTION
from adprun.core.arrays import Array, Ints
from adprun.core.environment import sign_of
from adprun.core.errors import InputError, OutrunError, PlacedError
from adprun.models.clock import Clock
from adprun.models.events.laws import Component
from adprun.models.events.statement import Statement
from adprun.models.events.stepping import DUST
from adprun.models.exploring import Entry, Explorer
from adprun.models.faults import (
    BAD_REWARD,
    ESCAPED,
    NO_CHOICE,
    RAISED,
    TOO_FAST,
    FaultError,
    shown_state,
    users_line,
)
from adprun.models.grids import GRID_FORM
from adprun.models.layout import Layout
from adprun.models.purity import require_repeatable
from adprun.models.search import LARGEST_COORDINATE
from adprun.tables.mdp import SILENT_SLACK

# Trying a model out calls its methods about this many times. More would meet rarer slips before
# compiling does.
TRIAL_CALLS = 4_000
# A model that is not compiled is sized up by walks of this many steps: at least this many, and at
# most.
WALK_STEPS = 40
FEWEST_WALKS = 20
WALKS = 200


class blamed_on:  # noqa: N801 - it reads as a function does, and is far quicker than a generator
    """Puts an error down to a state and a stage, and perhaps an action and an event."""

    def __init__(self, statement: Statement, *place: Any) -> None:
        self._statement = statement
        self._place = place

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: Any, error: BaseException | None, trace: Any) -> None:
        if not isinstance(error, Exception) or isinstance(error, _BlamedError):
            return
        cause = f"{error}" if isinstance(error, InputError) else f"{error} ({kind.__name__})"
        if "read-only" in cause:  # NumPy has no class of error for this
            cause = "only transition may change the state"
            if self._statement.world:
                cause += ", and only evolve the world"
        is_placed = isinstance(error, PlacedError)
        line = "" if is_placed else f" See {users_line(error)}."
        is_fraction = FRACTION.partition("{}")[2] in cause or "Cannot cast ufunc" in cause
        line += GRID_FORM if is_fraction and not self._statement.grid else ""
        place = self._statement.place(*self._place)
        hint = f" {self._statement.confusion}".rstrip()
        blamed = _BlamedError(f"The model fails in {place}: {cause}.{line}{hint}")
        blamed.line = cause if is_placed else users_line(error)
        raise blamed from error


class _BlamedError(InputError):
    """It names its place already."""

    line = ""  # what it is put down to, whatever the state


def line_blamed(error: InputError) -> str:
    """Return a key that is the same for one fault, wherever the model has met it."""
    return error.line if isinstance(error, _BlamedError) else str(error)


def allowed_actions(
    statement: Statement, state: Any, stage: int, among: Iterable[int] | None = None
) -> list[int]:
    """Return the allowed actions, promising or not."""
    found = []
    for action in among or range(len(statement.labels)):
        with blamed_on(statement, state, stage, action):
            if statement.allows(state, action, stage):
                found.append(action)
    return found


def weighted_events(
    statement: Statement, state: Any, action: int, stage: int
) -> list[tuple[Any, float]]:
    """Return the possible events, each with its chance or rate."""
    law = statement.law
    rows = law.rows(stage, action)
    events = list(law.listed.values[rows] if law.is_vector else law.listed.values[rows, 0].tolist())
    if not statement.varies:
        return list(zip(events, law.listed.chances[rows].tolist(), strict=True))
    name = "rate" if statement.is_timed else "chance"
    weights = []
    for event in events:
        with blamed_on(statement, state, stage, action, event):
            weights.append(float(statement.call(name, state, action, event, stage=stage)))
        if not -DUST <= weights[-1] < math.inf:
            place = statement.place(state, stage, action, event)
            raise InputError(f"In {place}, {weights[-1]:g} cannot be a {name}.")
    if name == "chance" and abs(sum(weights) - 1) > SILENT_SLACK:
        shown = map(law.value_of, events[:12])
        listing = ", ".join(f"{e}: {w:.6g}" for e, w in zip(shown, weights, strict=False))
        raise InputError(
            f"The chances in {statement.place(state, stage, action)} sum to {sum(weights):.6g}, "
            f"not 1. By event they are {listing}{', ...' if len(events) > 12 else ''}."
        )
    return [(event, weight) for event, weight in zip(events, weights, strict=True) if weight > 0]


def flowing(statement: Statement, state: Any, action: int) -> float:
    """Return the reward rate, which is 0 if the model has none."""
    with blamed_on(statement, state, 0, action):
        paid = "reward_rate" in statement.methods
        rate = float(statement.call("reward_rate", state, action)) if paid else 0.0
    _note_size(statement, rate)
    return rate


def entries(statement: Statement, clock: Clock, state: Any, stage: int) -> Iterator[Entry]:
    """Yield every outcome of every allowed action in a state."""
    for action in allowed_actions(statement, state, stage):
        jumps = []
        for event, weight in weighted_events(statement, state, action, stage):
            with blamed_on(statement, state, stage, action, event):
                jumps.append((weight, *statement.moved(state, action, event, stage)))
        if statement.is_timed:
            jumps = clock.tick(state, jumps, flowing(statement, state, action))
        yield from ((statement.labels[action], *jump) for jump in jumps)


def interpreted_explorer(
    statement: Statement,
    check_size: Callable[[int, int], None],
    steps: Callable[[Any, int], Iterable[Entry]],
    spare_outcomes: int | None = None,
) -> Explorer:
    """Return what lists the model in plain Python. `steps` gives the `entries` of a state."""
    return Explorer(
        entries=steps,
        start=dict(statement.start.items()),
        horizon=statement.criterion.horizon,
        staged=statement.depends_on_stage,
        check_size=check_size,
        readings=statement.readings,
        may_change=False,
        spare_outcomes=spare_outcomes,
        included=[row[:-1] for row in statement.also_listed if row[-1] == 0],
        final=statement.terminal_reward if "terminal_reward" in statement.methods else None,
        is_meant_to_end=statement.has_ended if statement.has_dead_ends else None,
        names=lambda state: shown_state(np.array(state)),
    )


class Step(NamedTuple):
    state: tuple[int, ...]
    stage: int
    action: int
    event: Any


def try_out(statement: Statement) -> tuple[Array, Ints]:
    """Take some steps with any possible action and event, since Python's errors beat a compiler's.

    Return the states that they were taken from, and their times.
    """
    horizon = statement.criterion.horizon
    rng = random.Random(0)
    state = None
    stage = 0
    steps: list[Step] = []
    calls_a_step = min(len(statement.labels), TRIAL_CALLS)
    calls_a_step += statement.law.most_events if statement.varies else 0
    layout = statement.layout
    extremes = _grid_extremes(statement)
    for _ in range(2 + len(extremes) + TRIAL_CALLS // statement.call_cost // (calls_a_step + 10)):
        if state is None or _is_far_out(layout, state):
            state = rng.choice(list(statement.start))
            stage = 0
        if extremes and steps:
            state, stage = extremes.pop(), 0
        if statement.duration:
            state = (
                *state[:-1],
                np.float64(rng.random() * statement.duration).view(np.int64).item(),
            )
        is_over = 0 < horizon <= stage
        _at_rest(statement, state, stage, "terminal_reward" if is_over else "features")
        if statement.duration:
            _at_rest(statement, state, stage, "terminal_reward")
        actions = []
        if not is_over:
            actions = allowed_actions(statement, state, stage, _some_actions(statement, rng))
        if not (actions or is_over or len(statement.labels) > TRIAL_CALLS):
            statement.known_end = layout.shown(state)
        step = _any_step(statement, state, rng.choice(actions), stage, rng) if actions else None
        state = None
        if step:
            steps.append(step)
            state, reward = _taken(statement, step)
            _note_size(statement, reward)
        stage += 1
    require_repeatable(
        statement.readings, steps, partial(_taken, statement, wary=False), may_change=False
    )
    times = [step.stage if horizon else 0 for step in steps]
    return np.array([step.state for step in steps]), np.array(times)


def _grid_extremes(statement: Statement) -> list[tuple[int, ...]]:
    """Return the start with its real coordinates at each end of the grid, where slips are usual."""
    if statement.grid is None:
        return []
    numbers = statement.layout.numbers([next(iter(statement.start))] * 2)
    numbers[:, statement.grid.reals] = np.transpose([axis[[0, -1]] for axis in statement.grid.axes])
    return list(map(tuple, statement.layout.vectors(numbers).tolist()))


def _is_far_out(layout: Layout, state: tuple[int, ...]) -> bool:
    """Return whether a walk has left what a list, or the grid, could hold."""
    level = layout.label(state)
    if any(abs(level[j]) > LARGEST_COORDINATE for j in layout.wholes):
        return True
    axes = zip(layout.grid.reals, layout.grid.axes, strict=True) if layout.grid else ()
    return any(not axis[0] <= level[j] <= axis[-1] for j, axis in axes)


def _note_size(statement: Statement, reward: float) -> None:
    if math.isfinite(reward):
        statement.largest_reward = max(statement.largest_reward, abs(reward))


def first_faults(statement: Statement) -> Iterator[InputError]:
    """Yield what is wrong with each method by itself, at the start."""
    state = next(iter(statement.start))
    law = statement.law
    try:
        actions = allowed_actions(statement, state, 0, _some_actions(statement, random.Random(0)))
    except InputError as error:
        yield error
        actions = [0]
    trials: list[Any] = [partial(_at_rest, statement, state, 0, "features")]
    for action in actions[:1]:
        trials.append(partial(flowing, statement, state, action))
        if statement.varies:
            trials.append(partial(weighted_events, statement, state, action, 0))
        else:
            parts = law.stages[law.number(0, action)]
            event: Any = np.array([part.values[part.chances.argmax()] for part in parts], law.kind)
            step = Step(state, 0, action, event if law.is_vector else event.item())
            trials.append(partial(_taken, statement, step))
    for trial in trials:
        try:
            trial()
        except InputError as error:
            yield error


def has_more_outcomes(statement: Statement, limit: float) -> bool:
    """Return whether a list of the model would clearly hold more, by an estimate on the low side.

    Walks from the start meet some states once, and some twice. The ratio tells how many they have
    missed (Chao, 1987).
    """
    rng = random.Random(0)
    met: Counter[Any] = Counter()  # by how many walks
    tried = allowed = 0  # actions
    actions = len(statement.labels)
    events = min(math.prod(len(part.values) for part in law) for law in statement.law.stages)
    for walks in range(1, WALKS + 1):
        state = rng.choice(list(statement.start))
        on_this_walk = set()
        for stage in range(min(WALK_STEPS, statement.criterion.horizon or WALK_STEPS)):
            among = rng.sample(range(actions), min(actions, 8))
            found = allowed_actions(statement, state, stage, among)
            tried += len(among)
            allowed += len(found)
            found = found or allowed_actions(statement, state, stage, _some_actions(statement, rng))
            step = _any_step(statement, state, found[0], stage, rng) if found else None
            if step is None:
                break
            state, _ = _taken(statement, step, wary=False)
            on_this_walk.add((state, stage if statement.depends_on_stage else 0))
            if max(map(abs, state)) > LARGEST_COORDINATE:
                break
        met.update(on_this_walk)
        times = Counter(met.values())
        unseen = times[1] * (times[1] - 1) / (2 * times[2] + 2) if walks >= FEWEST_WALKS else 0.0
        outcomes_a_state = actions * allowed / tried * (1 if statement.varies else events)
        if (len(met) + unseen / 4) * outcomes_a_state > limit:
            return True
        if walks >= FEWEST_WALKS and (len(met) + 4 * unseen) * outcomes_a_state < limit:
            break
    return False


def _some_actions(statement: Statement, rng: random.Random) -> Iterable[int]:
    actions = range(len(statement.labels))
    return actions if len(actions) <= TRIAL_CALLS else [0, *rng.sample(actions, TRIAL_CALLS)]


def _any_step(
    statement: Statement, state: Any, action: int, stage: int, rng: random.Random
) -> Step | None:
    """Return a step with this action and any event that can happen, however unlikely; or None."""
    flowing(statement, state, action)
    if not statement.varies:
        parts = statement.law.stages[statement.law.number(stage, action)]
        # A run of far-fetched events would take a world where no path goes.
        pick = _likely_value if statement.world else _any_value
        drawn = np.array([pick(part, rng) for part in parts])
        drawn = drawn.astype(statement.law.kind)
        return Step(state, stage, action, drawn if statement.law.is_vector else drawn.item())
    events = weighted_events(statement, state, action, stage)
    return Step(state, stage, action, rng.choice(events)[0]) if events else None


def _any_value(part: Component, rng: random.Random) -> Any:
    return part.values[rng.randrange(len(part.values))]


def _likely_value(part: Component, rng: random.Random) -> Any:
    return part.values[np.searchsorted(np.cumsum(part.chances[:-1]), rng.random())]


def _taken(statement: Statement, step: Step, wary: bool = True) -> tuple[Any, float]:
    """Return a step's next state and reward, having asked each quantity about it too."""
    with blamed_on(statement, *step), np.errstate(all="ignore"):
        _count(statement, *step)
        return statement.moved(step.state, step.action, step.event, step.stage, wary)


def _count(statement: Statement, state: Any, stage: int, action: int, event: Any) -> None:
    for name in statement.quantities:
        if not math.isfinite(statement.call(name, state, action, event, stage)):
            raise PlacedError(f"{name} is not a finite number. See {statement.line_of(name)}")


def _at_rest(statement: Statement, state: Any, stage: int, name: str) -> None:
    """Call a method that takes a state alone."""
    if name in statement.methods:
        with blamed_on(statement, state, stage):
            values = np.asarray(statement.call(name, state, stage=stage), float)
        _require_number(statement, name, values, state, stage)
        if name == "terminal_reward":
            _note_size(statement, float(values.sum()))


def _require_number(statement: Statement, name: str, value: Any, *place: Any) -> None:
    if np.isnan(value).any():
        kind = "feature" if name == "features" else "reward"
        line = statement.line_of(name)
        raise InputError(f"In {statement.place(*place)}, nan cannot be a {kind}. See {line}.")


def explain(statement: Statement, objection: Callable[..., str], fault: FaultError) -> InputError:
    """Return why compiled code failed. Where a method raised an error, Python raises it again.

    `objection` is asked about a state, action and event that Python has no quarrel with.
    """
    state = fault.state.tolist()
    action = fault.action
    stage = fault.time if statement.criterion.horizon else 0
    event = fault.event
    law = statement.law
    if fault.outcome >= 0:
        listed = law.listed.values[law.rows(stage, action)]
        for values in listed[fault.outcome :][:1]:  # none for an idle tick
            event = values if law.is_vector else values.item()
    place = statement.place(state, stage, action, event)
    sign = sign_of(statement.env)
    try:
        _replay(statement, state, stage, action, event)
    except InputError as error:
        return error
    if fault.kind == RAISED and (reason := objection(fault.state, stage, action, event)):
        return InputError(f"The model fails in {place}: {reason}.")
    return (OutrunError if fault.kind == TOO_FAST else InputError)(
        {
            TOO_FAST: f"In {place}, the rates sum to {fault.number:g}, more than any that was "
            "found by exploring. Set env.clock_rate to the greatest sum that can occur.",
            BAD_REWARD: f"In {place}, {fault.number * sign:g} cannot be a reward.",
            ESCAPED: f"From {place}, a coordinate grows to {fault.number:.0f}: the state escapes "
            "to infinity. Cap it in transition.",
            NO_CHOICE: f"In {place}, promising() rules out every action that is allowed.",
        }.get(fault.kind, f"The model fails in {place} once it is compiled, though not in Python.")
    )


def _replay(statement: Statement, state: Any, stage: int, action: int, event: Any) -> None:
    """Call in Python each method that the compiled code may have failed in."""
    if action < 0 and event is not None and statement.world:
        with blamed_on(statement, state, stage, action, event), np.errstate(all="ignore"):
            statement.evolved(state, event, stage)
        return
    if action < 0:
        for name in ("terminal_reward", "features", "ended"):
            _at_rest(statement, state, stage, name)
        return
    with blamed_on(statement, state, stage, action):
        if statement.allows(state, action, stage):
            statement.allows(state, action, stage, "promising")
        else:
            return
    reward_rate = flowing(statement, state, action)
    _require_number(statement, "reward_rate", reward_rate, state, stage, action)
    if statement.varies:
        weighted_events(statement, state, action, stage)
    if event is not None or statement.world:
        with (
            blamed_on(statement, state, stage, action, event),
            np.errstate(divide="raise", invalid="raise"),
        ):
            if event is None:
                reward = statement.decided(state, action, stage)[1]
            else:
                _count(statement, state, stage, action, event)
                reward = statement.moved(state, action, event, stage)[1]
        _require_number(statement, "transition", reward, state, stage, action, event)
