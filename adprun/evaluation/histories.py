"""A policy's paths as the columns of a table, with a row for each step."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import partial, singledispatch
from itertools import islice
from typing import Any

import numpy as np
from numpy.random import Generator

from adprun.compiling.streams import generator
from adprun.core.arrays import Floats
from adprun.core.errors import InputError, PlacedError, note
from adprun.models.choices import Choices, as_plain, position_in
from adprun.models.endings import DEAD_END
from adprun.models.events.interpreted import blamed_on
from adprun.models.events.laws import EventLaw
from adprun.models.events.statement import Statement
from adprun.models.model import Model
from adprun.models.naming import matched
from adprun.policies.mixture import Mixture
from adprun.simulation.paths import walk
from adprun.simulation.sampling import score_stream
from adprun.tables.space import matching


@singledispatch
def path_columns(policy: Any, model: Model, paths: int, steps: int, seed: int) -> dict[str, Any]:
    """They are the first paths of a score with this seed."""
    walks = walk(model, policy, paths, steps, score_stream(seed))
    path, step = np.nonzero(walks.actions >= 0)
    states, is_last = walks.states[path, step], np.diff(path, append=-1) != 0
    following = np.where(is_last[:, None], walks.ends[path], np.roll(states, -1, axis=0))
    rewards, labels = model.signed(walks.rewards[path, step]), model.simulator.action_labels
    if model.simulator.members:
        actions = list(map(model.forms.roster.action_of, walks.pairs[path, step]))
    else:
        actions = [labels[action] for action in walks.actions[path, step].tolist()]
    columns = {
        "path": path,
        "step": step,
        "state": model.labels_of(states),
        "action": actions,
        "reward": rewards / model.clock
        if model.clock and model.criterion.kind == "average"
        else rewards,
        "next_state": model.labels_of(following),
    }
    if world := model.simulator.world:
        columns = _with_worlds(columns, list(map(world.label, states)))
    if walks.final.any() and steps == model.criterion.horizon:
        columns["terminal_reward"] = model.signed(walks.final[path] * is_last)
    if model.clock:
        columns["time"] = step / model.clock
    return columns


@path_columns.register
def _mixed_columns(
    policy: Mixture, model: Model, paths: int, steps: int, seed: int
) -> dict[str, Any]:
    """Each path is the one that it would be under the table that its coin picks."""
    sides = policy.tossed(generator(seed, "coin").random(paths))
    by_side = [path_columns(table, model, paths, steps, seed) for table in policy.tables]
    rows = sorted(
        (path, row, side)
        for side, columns in enumerate(by_side)
        for row, path in enumerate(columns["path"])
        if sides[path] == side
    )
    return {name: [by_side[side][name][row] for _, row, side in rows] for name in by_side[0]}


def _with_worlds(columns: dict[str, Any], worlds: list[Any]) -> dict[str, Any]:
    named = list(columns.items())
    return dict([*named[:3], ("world", worlds), *named[3:]])


class Replay:
    """Paths in plain Python, along what was recorded. `act` is as in `Solution`."""

    def __init__(self, statement: Statement, act: Callable[..., Any], rng: Generator) -> None:
        self._statement, self._act, self._rng = statement, partial(act, rng=rng), rng
        labels = statement.labels
        self._position = (
            partial(position_in, labels) if isinstance(labels, Choices) else matching(labels)
        )

    def of_events(self, events: Iterable[Any]) -> dict[str, Any]:
        statement, rows, state = self._statement, [], self._start()
        for step, given in enumerate(islice(events, statement.criterion.horizon or None)):
            stage = step if statement.criterion.horizon else 0
            if (action := self._action(state, stage)) is None:
                break
            event = _as_event(statement.law, given, step)
            with blamed_on(statement, state, stage, action, event):
                if statement.varies and not statement.call(
                    "chance", state, action, event, stage=stage
                ):
                    raise PlacedError(f"the event at step {step} has no chance there")
                following, reward = statement.moved(state, action, event, stage)
            rows.append((step, state, action, reward, following))
            state = following
        return self._columns(rows, state, len(rows) == statement.criterion.horizon)

    def of_worlds(self, worlds: Floats) -> dict[str, Any]:
        """A row for each stage. A terminal reward that depends on the world needs one more."""
        statement, world, rows = self._statement, self._statement.world, list[Any]()
        assert world is not None
        horizon = statement.criterion.horizon
        state = world.joined(self._start()[: world.first], worlds[0])
        for step in range(min(len(worlds), horizon or len(worlds))):
            stage = step if horizon else 0
            if (action := self._action(state, stage)) is None:
                return self._columns(rows, state, horizon > 0)
            with blamed_on(statement, state, stage, action):
                level, reward = statement.decided(state, action, stage)
            following = world.joined(level, worlds[min(step + 1, len(worlds) - 1)])
            rows.append((step, state, action, reward, following))
            state = following
        is_whole = len(worlds) >= horizon + statement.evolves_after(horizon - 1)
        return self._columns(rows, state, horizon > 0 and is_whole)

    def _start(self) -> tuple[int, ...]:
        starts, weights = list(self._statement.start), np.array([*self._statement.start.values()])
        return starts[self._rng.choice(len(starts), p=weights / weights.sum())]

    def _action(self, state: tuple[int, ...], stage: int) -> int | None:
        world = self._statement.world
        seen = world.label(state) if world else None
        label = self._act(state[: self._statement.width], stage, world=seen)
        statement = self._statement
        if label is None and statement.has_dead_ends and not statement.has_ended(state, stage):
            note(f"The replay stops in {statement.place(state, stage)}: {DEAD_END}.")
        return None if label is None else self._position(label)

    def _columns(self, rows: list[Any], last: tuple[int, ...], is_over: bool) -> dict[str, Any]:
        statement, width = self._statement, self._statement.width
        steps, states, actions, rewards, following = zip(*rows, strict=True) if rows else [()] * 5
        columns = {
            "path": [0] * len(rows),
            "step": list(steps),
            "state": [state[:width] for state in states],
            "action": [statement.labels[action] for action in actions],
            "reward": list(rewards),
            "next_state": [state[:width] for state in following],
        }
        if "terminal_reward" in statement.methods and is_over and rows:
            paid = statement.terminal_reward(last)
            columns["terminal_reward"] = [0.0] * (len(rows) - 1) + [paid]
        world = statement.world
        return _with_worlds(columns, list(map(world.label, states))) if world else columns


def recorded_worlds(given: Any, size: int, names: Sequence[str] = ()) -> list[Floats]:
    """Return each path, with a row for each stage.

    A DataFrame may have a column `path`. If it bears the `names` of the world's coordinates, those
    columns are taken and the others are left.
    """
    if "path" in getattr(given, "columns", ()):
        groups = given.groupby("path", sort=False, dropna=False)
        return [recorded_worlds(own.drop(columns="path"), size, names)[0] for _, own in groups]
    if hasattr(given, "columns"):
        given = _numeric_columns(given, names)
    shapes = f"(stages, {size}) or (paths, stages, {size})"
    try:
        numbers = np.array(given, float)
    except (TypeError, ValueError):
        raise InputError(f"world= must hold numbers alone, in the shape {shapes}.") from None
    if size == 1 and (numbers.ndim == 1 or (numbers.ndim == 2 and numbers.shape[1] > 1)):
        if hasattr(given, "columns"):
            raise InputError(f"The world is one number, but world= has {numbers.shape[1]} columns.")
        numbers = numbers[..., None]
    if numbers.ndim not in (2, 3) or numbers.shape[-1] != size or not numbers.size:
        raise InputError(f"world= must have the shape {shapes}, not {numbers.shape}.")
    if not np.isfinite(numbers).all():
        stage = np.argwhere(~np.isfinite(numbers))[0, -2]
        raise InputError(f"world= has no finite number at stage {stage}.")
    return list(numbers.reshape(-1, *numbers.shape[-2:]))


def _numeric_columns(frame: Any, names: Sequence[str]) -> Any:
    titles = matched(list(frame.columns), names, "world=")
    frame = frame if titles is None else frame[titles]
    for title, column in frame.items():
        try:
            if column.dtype.kind in "mM":
                raise TypeError("a date is no number")
            np.array(column, float)
        except (TypeError, ValueError):
            raise InputError(
                f"The column {title!r} of world= does not hold numbers alone. Leave it out, or "
                "give the other columns the names in coordinate_names()."
            ) from None
    return frame


def _as_event(law: EventLaw, given: Any, step: int) -> Any:
    """A recorded number need not be one that the law could draw."""
    if law.labels is not None and as_plain(given) in law.labels:
        return law.labels.index(as_plain(given))
    with suppress(TypeError, ValueError):
        values = np.array(given, float, ndmin=1)
        fits = values.shape == (law.components,) and np.isfinite(values).all()
        if law.labels is None and fits and (values.astype(law.kind) == values).all():
            return values.astype(law.kind) if law.is_vector else values.astype(law.kind).item()
    raise InputError(f"events[{step}] is {given!r}, which is not like those of events().")
