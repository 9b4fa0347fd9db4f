"""An event model run as plain Python: to try it, to explain a failure, or if it cannot compile."""

import math
import random
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from adprun.core.arrays import Array
from adprun.core.errors import InputError
from adprun.models.clock import Clock
from adprun.models.events.statement import Statement
from adprun.models.events.stepping import DUST
from adprun.models.exploring import Entry
from adprun.models.faults import BAD_REWARD, ESCAPED, NO_CHOICE, TOO_FAST, FaultError, users_line
from adprun.models.reaching import LARGEST_COORDINATE
from adprun.tables.table import SILENT_SLACK

TRIAL_CALLS = 4_000


@contextmanager
def blamed_on(statement: Statement, *place: Any) -> Iterator[None]:
    try:
        yield
    except _BlamedError:
        raise
    except Exception as error:
        known = isinstance(error, InputError)
        cause = f"{error}" if known else f"{error} ({type(error).__name__})"
        if "read-only" in cause:
            cause = "only transition may change the state"
        raise _BlamedError(
            f"The model fails in {statement.place(*place)}: {cause}. See {users_line(error)}."
        ) from error


class _BlamedError(InputError):
    """It names its place already."""


def feasible(statement: Statement, state: Any, stage: int) -> list[int]:
    """The allowed actions, promising or not."""
    found = []
    for action in range(len(statement.labels)):
        with blamed_on(statement, state, stage, action):
            found += [action] * statement.allows(state, action, stage)
    return found


def weighted_events(
    statement: Statement, state: Any, action: int, stage: int
) -> list[tuple[Any, float]]:
    """The possible events, each with its chance or rate."""
    listed, law = statement.law.listed, stage * (len(statement.law.stages) > 1)
    rows = slice(*listed.first[law : law + 2])
    events = list(
        listed.values[rows] if statement.law.is_vector else listed.values[rows, 0].tolist()
    )
    if not statement.varies:
        return list(zip(events, listed.chances[rows].tolist(), strict=True))
    name, weights = "rate" if statement.is_timed else "chance", []
    for event in events:
        with blamed_on(statement, state, stage, action, event):
            weights.append(float(statement.call(name, state, action, event, stage=stage)))
        if not -DUST <= weights[-1] < math.inf:
            place = statement.place(state, stage, action, event)
            raise InputError(f"In {place}, {weights[-1]:g} cannot be a {name}.")
    if name == "chance" and abs(sum(weights) - 1) > SILENT_SLACK:
        listing = ", ".join(f"{e}: {w:.6g}" for e, w in zip(events[:12], weights, strict=False))
        raise InputError(
            f"The chances in {statement.place(state, stage, action)} sum to {sum(weights):.6g}, "
            f"not 1. By event they are {listing}{', ...' * (len(events) > 12)}."
        )
    return [(event, weight) for event, weight in zip(events, weights, strict=True) if weight > 0]


def _flowing(statement: Statement, state: Any, action: int) -> float:
    with blamed_on(statement, state, 0, action):
        paid = "reward_rate" in statement.methods
        return float(statement.call("reward_rate", state, action)) if paid else 0.0


def entries(statement: Statement, clock: Clock, state: Any, stage: int) -> Iterator[Entry]:
    for action in feasible(statement, state, stage):
        label, flowing = statement.labels[action], clock.flow * _flowing(statement, state, action)
        events = weighted_events(statement, state, action, stage)
        for event, weight in events:
            with blamed_on(statement, state, stage, action, event):
                successor, reward = statement.moved(state, action, event, stage, wary=False)
            yield label, weight / clock.rate, successor, flowing + clock.lump * reward
        idle = 1 - sum(weight for _, weight in events) / clock.rate
        if statement.is_timed and idle > 0:
            yield label, idle, state, flowing


def try_out(statement: Statement) -> None:
    """Take some steps with any possible action and event. Python's errors beat a compiler's."""
    rng, state, stage = random.Random(0), None, 0
    calls = len(statement.labels) + statement.varies * statement.law.most_events
    for _ in range(2 + TRIAL_CALLS // (calls + 10)):
        if state is None or max(map(abs, state)) > LARGEST_COORDINATE:
            state, stage = rng.choice(list(statement.start)), 0
        over = 0 < statement.criterion.horizon <= stage
        _at_rest(statement, state, stage, "terminal_reward" if over else "features")
        actions = [] if over else feasible(statement, state, stage)
        state = _any_step(statement, state, rng.choice(actions), stage, rng) if actions else None
        stage += 1


def _any_step(statement: Statement, state: Any, action: int, stage: int, rng: random.Random) -> Any:
    _flowing(statement, state, action)
    if not statement.varies:
        parts = statement.law.stages[stage * (len(statement.law.stages) > 1)]
        drawn: Array = np.array(
            [rng.choice(part.values.tolist()) for part in parts], statement.law.kind
        )
        event = drawn if statement.law.is_vector else drawn.item()
    elif events := weighted_events(statement, state, action, stage):
        event = rng.choice(events)[0]
    else:
        return None
    with blamed_on(statement, state, stage, action, event), np.errstate(all="ignore"):
        return statement.moved(state, action, event, stage)[0]


def _at_rest(statement: Statement, state: Any, stage: int, name: str) -> None:
    """Call a method that takes a state alone."""
    if name in statement.methods:
        with blamed_on(statement, state, stage):
            np.asarray(statement.call(name, state, stage=stage), float)


def explain(statement: Statement, fault: FaultError) -> InputError:
    """Why compiled code failed. Where a method raised an error, Python raises it again."""
    state, action = fault.state[: statement.width].tolist(), fault.action
    stage = int(fault.state[-1]) if len(fault.state) > statement.width else 0
    event, law = fault.event, statement.law
    if fault.outcome >= 0:
        first, last = law.listed.first[stage * (len(law.stages) > 1) :][:2]
        for values in law.listed.values[first:last][fault.outcome :][:1]:  # none for an idle tick
            event = values if law.is_vector else values.item()
    place = statement.place(state, stage, action, event)
    sign = 1 if statement.env.direction() == "max" else -1
    try:
        _replay(statement, state, stage, action, event)
    except InputError as error:
        return error
    return InputError(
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
    if action < 0:
        for name in ("terminal_reward", "features"):
            _at_rest(statement, state, stage, name)
        return
    with blamed_on(statement, state, stage, action):
        if statement.allows(state, action, stage):
            statement.allows(state, action, stage, "promising")
        else:
            return
    _flowing(statement, state, action)
    if statement.varies:
        weighted_events(statement, state, action, stage)
    if event is not None:
        with (
            blamed_on(statement, state, stage, action, event),
            np.errstate(divide="raise", invalid="raise"),
        ):
            statement.moved(state, action, event, stage)
