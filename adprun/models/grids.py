"""A state with real coordinates, and the points on which such a model is solved.

The model is the Python as written, with its real state. The *grid* is only a way to find a policy:
it has increasing *points* for each real coordinate, and None for each whole one.
"""

import inspect
import math
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from adprun.core.arrays import Floats
from adprun.core.environment import Environment
from adprun.core.errors import InputError, note
from adprun.models.hooks import callers_of, is_marked

# The grid's error is found by dropping every second point, which must leave an interval.
FEWEST_POINTS = 3

GRID_FORM = """ For a real number that actions move, such as wealth, give points to solve on, \
with None for each whole coordinate:
    def grid(self): return [np.linspace(0, 100, 201), None]"""


@dataclass(frozen=True, eq=False)
class Grid:
    points: tuple[Floats | None, ...]

    @cached_property
    def reals(self) -> list[int]:
        """The positions of the real coordinates in the state."""
        return [j for j, axis in enumerate(self.points) if axis is not None]

    @cached_property
    def wholes(self) -> list[int]:
        return [j for j, axis in enumerate(self.points) if axis is None]

    @cached_property
    def axes(self) -> list[Floats]:
        """The points of each real coordinate."""
        return [axis for axis in self.points if axis is not None]

    @property
    def nodes(self) -> int:
        """How many combinations of points there are."""
        return math.prod(map(len, self.axes))

    def thinned(self, every: int) -> "Grid":
        """Return the grid with one in so many points of each axis. Both ends are kept."""
        return Grid(
            tuple(
                None if axis is None else np.append(axis[:-1:every], axis[-1])
                for axis in self.points
            )
        )


def grid_of(env: Environment) -> Grid | None:
    """Return the model's grid, unless it has none, or has only a helper of that name.

    A method `grid` is surely meant as one if the start has a fraction. Otherwise it must give a
    well-formed grid; and if the model calls it too, the start must be written with floats.
    """
    method = getattr(env, "grid", None)
    if not inspect.ismethod(method) or is_marked(method):
        return None
    if any(each.default is each.empty for each in inspect.signature(method).parameters.values()):
        return None
    starts = _starts(env)
    if starts is None:  # which is a fault of its own
        return None
    has_floats = starts.dtype.kind == "f"
    has_fractions = has_floats and bool((starts % 1).any())
    callers = callers_of(env, "grid")
    name = type(env).__name__
    try:
        is_bare_allowed = has_fractions or (has_floats and not callers)
        grid = _checked(method(), starts.shape[1], is_bare_allowed)
    except Exception as error:
        cause = str(error) if isinstance(error, InputError) else f"it fails: {error}"
        if has_fractions:
            raise InputError(f"{name}.grid is no grid, since {cause}.") from None
        if not callers:
            note(f"{name}.grid is taken for a helper, and not for a grid, since {cause}.")
        return None
    if callers and not has_floats:
        note(
            f"{name}.grid is taken for a helper of {callers[0]}. If it is the state's grid, write "
            "the start with floats, such as [0.0]."
        )
        return None
    return grid if grid.reals else None


def _starts(env: Any) -> Any:
    """Return the first states as the rows of an array, or None if `start` gives no such thing."""
    with suppress(Exception):
        start = env.start()
        is_many = isinstance(start, Mapping) or (
            isinstance(start, Iterable) and any(map(np.ndim, start := list(start)))
        )
        starts = np.array([np.atleast_1d(state) for state in (start if is_many else [start])])
        if starts.ndim == 2 and starts.dtype.kind in "biuf":
            return starts
    return None


def _checked(given: Any, width: int, is_bare_allowed: bool) -> Grid:
    """Return what `grid()` gave as a grid, or raise an error with a clause that says why not."""
    if not isinstance(given, Sequence | np.ndarray):
        raise InputError(
            f"it must return a list with an entry for each coordinate, not {given!r:.40}"
        )
    if width == 1 and is_bare_allowed and len(given) > 1 and np.ndim(given[0]) == 0:
        given = [given]
    if len(given) != width:
        raise InputError(
            f"it gives {len(given)} entries, but the state has {width} coordinate(s); give a list "
            "with the points of each real coordinate, and None for each whole one"
        )
    return Grid(tuple(None if axis is None else _points(axis, j) for j, axis in enumerate(given)))


def _points(given: Any, coordinate: int) -> Floats:
    with suppress(TypeError, ValueError):
        points = np.array(given, float)
        is_long = points.ndim == 1 and len(points) >= FEWEST_POINTS
        if is_long and np.isfinite(points).all() and (np.diff(points) > 0).all():
            return points + 0.0
    raise InputError(
        f"its entry {coordinate} must be None, or at least {FEWEST_POINTS} finite numbers, each "
        "above the last"
    )
