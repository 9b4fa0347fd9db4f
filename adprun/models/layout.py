"""How a state's numbers lie in the simulator's vector of 64-bit integers.

The *level* comes first, which is the state as the user knows it. Its entries are whole numbers; or
if the model has a grid, the bits of floats. Then come the bits of any world, or of the time. So
whatever only stores, copies or steps a state needs to know nothing of real numbers.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from adprun.compiling.intrinsics import real_window, window
from adprun.compiling.mixed import MixedArray, mixed
from adprun.compiling.sequences import settle
from adprun.core.arrays import Array, Floats, Ints
from adprun.core.errors import InputError
from adprun.models.faults import shown_state
from adprun.models.grids import Grid
from adprun.models.worlds import World, world_reader

MOST_MARKED = 62  # coordinates, for which one integer has a bit each


class Layout(NamedTuple):
    width: int  # of the level
    grid: Grid | None = None
    world: World | None = None  # or the time

    @property
    def is_whole(self) -> bool:
        """Whether the vector is just the user's whole numbers."""
        return self.grid is None and self.world is None

    @property
    def wholes(self) -> list[int]:
        """The positions of the level's whole coordinates."""
        return self.grid.wholes if self.grid else list(range(self.width))

    @property
    def whole_bits(self) -> int:
        return sum(1 << j for j in self.wholes if j < MOST_MARKED)

    def numbers(self, vectors: Any) -> Floats:
        """Return the coordinates of one vector, or of an array of them, with the world's last."""
        vectors = np.array(vectors, np.int64, order="C")
        numbers = vectors.view(float).copy()
        if self.grid is None:
            numbers[..., : self.width] = vectors[..., : self.width]
        return numbers

    def vectors(self, numbers: Floats) -> Ints:
        """Return the vectors for such coordinates."""
        vectors = np.array(numbers + 0.0, order="C").view(np.int64)
        if self.grid is None:
            vectors[..., : self.width] = numbers[..., : self.width]
        return vectors

    def packed(self, level: Any) -> list[int]:
        """Return the bits of a level of a model with a grid, or raise an error with a clause."""
        numbers = np.zeros(0)
        with suppress(TypeError, ValueError):
            numbers = np.array(level, float, ndmin=1)
        if numbers.shape != (self.width,) or not np.isfinite(numbers).all():
            shown = level.tolist() if isinstance(level, np.ndarray) else level
            raise InputError(f"a state is {self.width} finite number(s), not {shown!r:.60}")
        for j in self.wholes:
            if numbers[j] % 1:
                raise InputError(
                    f"state[{j}] is {numbers[j]:g}, but grid() has None for it, which means a "
                    "whole number"
                )
        return list((numbers + 0.0).view(np.int64).tolist())

    def seen(self, vector: Sequence[int]) -> Array:
        """Return a copy of the level, as a user's method gets it."""
        level = np.array(vector[: self.width], np.int64)
        if self.grid is None or not self.grid.wholes:
            return level.view(float) if self.grid else level
        seen = level.view(float).view(MixedArray)
        seen.wholes = self.whole_bits
        return seen

    def label(self, vector: Sequence[int]) -> tuple[Any, ...]:
        """Return the level as a tuple of Python's own numbers."""
        if self.grid is None:
            return tuple(vector[: self.width])
        numbers = self.seen(vector).tolist()
        pairs = zip(numbers, self.grid.points, strict=True)
        return tuple(int(number) if axis is None else number for number, axis in pairs)

    def shown(self, vector: Any) -> str:
        if self.grid is None:
            level = shown_state(np.asarray(vector)[: self.width])
        else:
            numbers = ", ".join(f"{number:.6g}" for number in self.label(vector))
            level = numbers if self.width == 1 else f"({numbers})"
        return f"{level} {self.world.shown(vector)}" if self.world else level


# What follows makes functions to be compiled.


def level_reader(layout: Layout) -> Callable[[Ints], Any]:
    """Return a function from a simulator's vector to its level, as a user's method gets it."""
    width = layout.width
    if layout.grid is None:
        return lambda state: window(state, width)
    wholes = layout.whole_bits
    if not wholes:
        return lambda state: real_window(state, 0, width)
    return lambda state: mixed(real_window(state, 0, width), wholes, width)


def on_whole_state(method: Any, layout: Layout) -> Any:
    """Return a method of the level and the world as one of the simulator's vector."""
    read_level = level_reader(layout)
    read_world = world_reader(layout.world)
    return lambda settings, state, *others: method(
        settings, read_level(state), read_world(state), *others
    )


def moving(transition: Any, layout: Layout) -> Any:
    """Return a transition of the level and the time as one that moves the vector in place."""
    read_level = level_reader(layout)
    read_time = world_reader(layout.world)
    check = _level_check(layout)

    def move(settings: Any, out: Ints, action: Any, event: Any, stage: int) -> Any:
        level = read_level(out)
        reward = settle(level, transition(settings, level, read_time(out), action, event, stage))
        check(out)
        return reward

    return move


def deciding(transition: Any, layout: Layout) -> Any:
    """Return a transition that moves the level in `out`, and has the whole state for its event."""
    read_level = level_reader(layout)
    read_world = world_reader(layout.world)
    check = _level_check(layout)

    def decide(settings: Any, out: Ints, action: Any, state: Ints, stage: int) -> Any:
        level = read_level(out)
        reward = settle(level, transition(settings, level, read_world(state), action, stage))
        check(out)
        return reward

    return decide


def _level_check(layout: Layout) -> Callable[[Ints], None]:
    """Return a function that refuses what `Layout.packed` would, and spells zero in one way."""
    if layout.grid is None:
        return lambda state: None
    width = layout.width
    is_whole = np.array([axis is None for axis in layout.grid.points])

    def check(state: Ints) -> None:
        level = real_window(state, 0, width)
        for j in range(width):
            level[j] += 0.0
            if not abs(level[j]) < np.inf or (is_whole[j] and level[j] != np.floor(level[j])):
                raise ValueError("it is not a state")

    return check
