"""A world of real numbers, which no action moves.

Its numbers ride in the simulator's vector, as bits, after the state itself (see `layout`). So does
the time of a model with rates and a horizon, which no action moves either.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple, Self

import numpy as np

from adprun.compiling.guards import read_only
from adprun.compiling.intrinsics import real_window
from adprun.compiling.sequences import settle
from adprun.core.arrays import Array, Floats, Ints
from adprun.core.errors import InputError


class World(NamedTuple):
    """Where the world lies in a simulator's state."""

    first: int  # which is the length of a level
    size: int
    is_bare: bool  # whether methods get a number, and not a vector of one

    @classmethod
    def of(cls, given: Any, first: int) -> Self:
        """Return the layout for what `world()` returns, after a level of this length."""
        if (numbers := _reals(given)) is None:
            raise InputError(
                f"world() must give a finite number, or a list of them; not {given!r:.60}. For a "
                "random beginning, let evolve draw it at stage 0."
            )
        return cls(first, len(numbers), np.ndim(given) == 0)

    def joined(self, level: Sequence[int], world: Any) -> tuple[int, ...]:
        """Return the simulator's state for a level and a world as the user gives it."""
        if (numbers := _reals(world)) is None or len(numbers) != self.size:
            raise InputError(f"a world is {self.size} finite number(s), not {world!r:.60}")
        return *level, *numbers.view(np.int64).tolist()

    def numbers(self, states: Any) -> Floats:
        """Return the world's numbers in one state, or in each of an array of them."""
        return np.array(np.asarray(states, np.int64)[..., self.first :], order="C").view(float)

    def seen(self, state: Sequence[int]) -> Any:
        """Return a state's world as a user's function gets it."""
        numbers = self.numbers(state)
        numbers.flags.writeable = False
        return float(numbers[0]) if self.is_bare else numbers

    def label(self, state: Sequence[int]) -> Any:
        numbers = self.numbers(state).tolist()
        return numbers[0] if self.is_bare else tuple(numbers)

    def shown(self, state: Sequence[int]) -> str:
        numbers = [f"{number:.6g}" for number in self.numbers(state)]
        listed = ", ".join(numbers[:12] + ["..."] * (len(numbers) > 12))
        return f"with the world [{listed}]"


class Time(World):
    """Where the time lies. Users' functions get it in an argument named `time`."""

    def shown(self, state: Sequence[int]) -> str:
        return f"at time {self.label(state):.6g}"


def _reals(given: Any) -> Floats | None:
    with suppress(TypeError, ValueError):
        numbers = np.array(given, float, ndmin=1)
        if numbers.ndim == 1 and numbers.size and np.isfinite(numbers).all():
            return numbers + 0.0
    return None


# What follows makes functions to be compiled.


def world_reader(world: World | None) -> Callable[[Ints], Any]:
    """Return a function from a simulator's state to the world as a user's function gets it."""
    if world is None:
        return lambda state: 0.0
    first, size, is_bare = world
    if is_bare:
        return lambda state: real_window(state, first, size)[0]
    return lambda state: read_only(real_window(state, first, size))


def evolving(evolve: Any, world: World) -> Any:
    """Return `evolve` as a function that is called like a transition and moves the world."""
    first, size, is_bare = world
    given: Any = (lambda numbers: numbers[0]) if is_bare else (lambda numbers: numbers)

    def move(settings: Any, state: Ints, action: int, event: Any, stage: int) -> float:
        numbers = real_window(state, first, size)
        _store(numbers, evolve(settings, given(numbers), event, stage))
        return 0.0

    return move


def _store(numbers: Array, returned: Any) -> None:
    """Keep the world that `evolve` has returned, if any, and see that it is finite."""
    if returned is not None:
        settle(numbers, (returned, 0.0))
    zero = 0.0  # which stays so unless a number is infinite or NaN
    for number in numbers:
        zero += 0.0 * number
    if zero != 0:
        raise ValueError("the world is not finite")
