"""Following a policy along worlds that were recorded, such as a history of prices."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from adprun.core.arrays import Floats
from adprun.core.errors import InputError
from adprun.evaluation.replay import Replay, Row, State
from adprun.models.events.interpreted import blamed_on
from adprun.models.naming import matched
from adprun.worlds.model import world_of


def _recorded_paths(given: Any, size: int, names: Sequence[str]) -> list[Floats]:
    """Return each path of a world of so many numbers, with a row for each stage.

    A DataFrame may have a column `path`. If it bears the `names` of the world's coordinates, those
    columns are taken and the others are left.
    """
    if "path" in getattr(given, "columns", ()):
        groups = given.groupby("path", sort=False, dropna=False)
        return [_recorded_paths(rows.drop(columns="path"), size, names)[0] for _, rows in groups]
    if hasattr(given, "columns"):
        given = _numeric_columns(given, names)
    shapes = f"(stages, {size}) or (paths, stages, {size})"
    try:
        numbers = np.array(given, float)
    except (TypeError, ValueError):
        raise InputError(f"world= must hold numbers alone, in the shape {shapes}.") from None
    lacks_last_axis = numbers.ndim == 1 or (numbers.ndim == 2 and numbers.shape[1] > 1)
    if size == 1 and lacks_last_axis:
        if hasattr(given, "columns"):
            raise InputError(f"The world is one number, but world= has {numbers.shape[1]} columns.")
        numbers = numbers[..., None]
    if numbers.ndim not in (2, 3) or numbers.shape[-1] != size or not numbers.size:
        raise InputError(f"world= must have the shape {shapes}, not {numbers.shape}.")
    if not np.isfinite(numbers).all():
        stage = np.argwhere(~np.isfinite(numbers))[0, -2]
        raise InputError(f"world= has no finite number at stage {stage}.")
    return list(numbers.reshape(-1, *numbers.shape[-2:]))


def _without_dates(frame: Any) -> Any:
    """Return the frame without its columns of dates, which must rise from row to row."""
    import pandas as pd

    for title, column in list(frame.items()):
        is_text = column.astype(str).str.match(r"\d{4}-\d\d-\d\d").all()
        if column.dtype.kind == "M" or is_text:
            if not pd.to_datetime(column, utc=True, errors="coerce").is_monotonic_increasing:
                raise InputError(f"The dates in column {title!r} of world= must rise. Sort by it.")
            frame = frame.drop(columns=title)
    return frame


def _numeric_columns(frame: Any, names: Sequence[str]) -> Any:
    """Return the columns that hold the world, in its order. Any that is not numbers is refused."""
    if len(frame.columns) == 1 and re.search(r"[;\t]", str(frame.columns[0])):
        raise InputError(
            f"world= has the one column {frame.columns[0]!r}, so its file seems to have been read "
            "with the wrong separator. Give pandas sep=, and perhaps decimal=."
        )
    titles = matched(list(frame.columns), names, "world=")
    frame = _without_dates(frame) if titles is None else frame[titles]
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


class Backtest(Replay):
    """A replay in which the policy also sees the world."""

    def of_worlds(self, worlds: Any, steps: int | None) -> list[dict[str, Any]]:
        world_names = self.model.names()[1]
        paths = _recorded_paths(worlds, world_of(self.model).size, world_names)
        return [self._along(path[:steps]) for path in paths]

    def label_at(self, state: State, stage: int) -> Any:
        world = world_of(self.model)
        return self.act(self.model.label_of(state), stage, world=world.label(state))

    def _along(self, worlds: Floats) -> dict[str, Any]:
        """Return the columns of one path, given a row of the world's numbers for each stage.

        A terminal reward that depends on the world needs one more row than there are stages.
        """
        statement = self.statement
        world = world_of(self.model)
        horizon = statement.criterion.horizon
        state = world.joined(self.start()[: world.first], worlds[0])
        rows: list[Row] = []
        for step in range(min(len(worlds), horizon or len(worlds))):
            stage = step if horizon else 0
            action = self.action_at(state, stage)
            if action is None:
                return self.columns(rows, state, is_paid=horizon > 0)
            with blamed_on(statement, state, stage, action):
                level, reward = statement.decided(state, action, stage)
            next_world = worlds[min(step + 1, len(worlds) - 1)]
            following = world.joined(level, next_world)
            rows.append(Row(step, state, action, reward, following))
            state = following
        reaches_horizon = len(worlds) >= horizon + statement.evolves_after(horizon - 1)
        return self.columns(rows, state, is_paid=horizon > 0 and reaches_horizon)
