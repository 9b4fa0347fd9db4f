"""Following a policy along events that were recorded, in plain Python."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial, singledispatch
from itertools import islice
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.random import Generator

from adprun.core.errors import InputError, PlacedError, note
from adprun.evaluation.histories import measure_title
from adprun.models.choices import Choices, as_plain, position_in
from adprun.models.endings import DEAD_END
from adprun.models.events import EventModel
from adprun.models.events.interpreted import blamed_on
from adprun.models.events.laws import EventLaw
from adprun.models.events.statement import Statement
from adprun.models.model import Model
from adprun.tables.space import matching

State: TypeAlias = tuple[int, ...]


class Row(NamedTuple):
    """One step of a path."""

    step: int
    state: State
    action: int  # its position among the model's
    reward: float
    next_state: State
    event: Any = None  # as the law numbers it, if it is known


class Replay:
    """Steps an event model by its own methods, with the user's data in place of random draws.

    Args:
        model: That of an event model whose time goes in steps.
        act: The policy, as `Solution.act`.
        rng: Draws the start, and the actions of a randomised policy.
    """

    def __init__(self, model: Model, act: Callable[..., Any], rng: Generator) -> None:
        self.model = model
        self.act = partial(act, rng=rng)
        self._rng = rng

    @cached_property
    def statement(self) -> Statement:
        if not isinstance(self.model.env, EventModel) or self.model.clock:
            raise InputError("events= needs an adprun.EventModel whose time goes in steps.")
        statement = Statement(self.model.env)
        statement.law = replace(statement.law, mixing=None)  # a recorded event is mixed already
        return statement

    def of_events(self, events: Any, steps: int | None) -> dict[str, Any]:
        """Return the columns of the path that meets these events, for at most so many steps."""
        statement = self.statement
        horizon = statement.criterion.horizon
        events = np.asarray(events) if hasattr(events, "iloc") else events
        if not isinstance(events, Iterable):
            raise InputError(f"events must be a sequence, with one for each step; not {events!r}.")
        state = self.start()
        rows: list[Row] = []
        met = []
        for step, given in enumerate(islice(islice(events, steps), horizon or None)):
            stage = step if horizon else 0
            action = self.action_at(state, stage)
            if action is None:
                break
            event = _as_event(statement.law, given, step)
            with blamed_on(statement, state, stage, action, event):
                if not self._can_happen(state, action, event, stage):
                    raise PlacedError(f"the event at step {step} has no chance there")
                following, reward = statement.moved(state, action, event, stage)
            rows.append(Row(step, state, action, reward, following, event))
            met.append(statement.law.shown(np.atleast_1d(event), stage))
            state = following
        return self.columns(rows, state, is_paid=len(rows) == horizon, events=met)

    def of_worlds(self, worlds: Any, steps: int | None) -> list[dict[str, Any]]:
        """Return the columns of a path for each recorded path of the world."""
        raise InputError("world= needs a model with world() and evolve().")

    def start(self) -> State:
        """Draw a state from the start law."""
        states = list(self.statement.start)
        weights = np.array(list(self.statement.start.values()))
        return states[self._rng.choice(len(states), p=weights / weights.sum())]

    def label_at(self, state: State, stage: int) -> Any:
        """Return the label of the policy's action, or None if the state allows nothing."""
        return self.act(self.model.label_of(state), stage)

    def action_at(self, state: State, stage: int) -> int | None:
        """Return the position of the policy's action, or None if the path ends here."""
        statement = self.statement
        label = self.label_at(state, stage)
        if label is not None:
            return self._position_of(label)
        if statement.has_dead_ends and not statement.has_ended(state, stage):
            note(f"The replay stops in {statement.place(state, stage)}: {DEAD_END}.")
        return None

    def columns(
        self, rows: list[Row], last: State, is_paid: bool, events: list[Any] | None = None
    ) -> dict[str, Any]:
        """Return the rows as columns. If `is_paid`, the last state gets its terminal reward."""
        statement = self.statement
        label = statement.layout.label
        columns = {
            "path": [0] * len(rows),
            "step": [row.step for row in rows],
            "state": [label(row.state) for row in rows],
            **self.model.further_columns(np.array([row.state for row in rows], np.int64)),
            "action": [statement.labels[row.action] for row in rows],
            **({} if events is None else {"event": events}),
            "reward": [row.reward for row in rows],
            "next_state": [label(row.next_state) for row in rows],
        }
        if "terminal_reward" in statement.methods and is_paid and rows:
            paid = statement.terminal_reward(last)
            columns["terminal_reward"] = [0.0] * (len(rows) - 1) + [paid]
        for name in statement.quantities:
            if events is not None or not statement.takes(name, "event"):
                columns[measure_title(name, columns)] = [self._amount(name, row) for row in rows]
        return columns

    def _amount(self, name: str, row: Row) -> float:
        statement = self.statement
        stage = row.step if statement.criterion.horizon else 0
        with blamed_on(statement, row.state, stage, row.action):
            return float(statement.call(name, row.state, row.action, row.event, stage))

    @cached_property
    def _position_of(self) -> Callable[[Any], int | None]:
        labels = self.statement.labels
        return partial(position_in, labels) if isinstance(labels, Choices) else matching(labels)

    def _can_happen(self, state: State, action: int, event: Any, stage: int) -> bool:
        if not self.statement.varies:
            return True
        return bool(self.statement.call("chance", state, action, event, stage=stage))


@singledispatch
def replay_class(model: Model) -> type[Replay]:
    """Return the class that replays the model's recorded data. A family may have its own."""
    return Replay


def _as_event(law: EventLaw, given: Any, step: int) -> Any:
    """Return a recorded event as the model's methods get it.

    A recorded number need not be one that the law could draw, but it must have the law's type.
    """
    if law.labels is not None and as_plain(given) in law.labels:
        return law.labels.index(as_plain(given))
    with suppress(TypeError, ValueError):
        values = np.array(given, float, ndmin=1)
        fits = values.shape == (law.components,) and np.isfinite(values).all()
        if law.labels is None and fits and (values.astype(law.kind) == values).all():
            return values.astype(law.kind) if law.is_vector else values.astype(law.kind).item()
    raise InputError(f"events[{step}] is {given!r}, which is not like those of events().")
