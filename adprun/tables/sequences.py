"""Lists of names that take no room."""

from collections.abc import Sequence
from typing import Any

from adprun.core.arrays import Ints


class Numerals(Sequence[str]):
    """The names "0", "1", ... without storing them."""

    def __init__(self, count: int) -> None:
        self._numbers = range(count)

    def __len__(self) -> int:
        return len(self._numbers)

    def __getitem__(self, position: Any) -> Any:
        return str(self._numbers[position])

    def __contains__(self, name: Any) -> bool:
        return str(name).isdecimal() and name == str(int(name)) and int(name) in self._numbers

    def index(self, name: Any, start: int = 0, stop: int | None = None) -> int:
        return self._numbers.index(int(name))


class Picked(Sequence[Any]):
    """Some items of a sequence, repeats allowed, without storing them."""

    def __init__(self, items: Sequence[Any], positions: Ints) -> None:
        self._items, self._positions = items, positions

    def __len__(self) -> int:
        return len(self._positions)

    def __getitem__(self, position: Any) -> Any:
        return self._items[self._positions[position]]
