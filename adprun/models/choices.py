"""Actions that are dealt in by their own values, and the way between a value and its id.

Component k of the action with a given id is `values[id // stride % len(values)]`, by column k.
In a product the last component changes fastest, as in `itertools.product`.
"""

import functools
import math
import operator
from collections import namedtuple
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from adprun.compiling.constants import frozen
from adprun.core.arrays import Ints
from adprun.core.errors import InputError

MOST_ACTIONS = 2**53  # an id must pass through a float unharmed
MOST_CELLS = 10_000_000  # of a grid that the actions fill only in part


class _Column(NamedTuple):
    values: Sequence[Any]
    stride: int


class Choices(Sequence[Any]):
    """What `actions()` returns so that methods, rules, policies and files get an action's value.

    Args:
        *components: One collection gives the actions themselves: numbers, tuples or words. Several
            make the action a tuple with an entry from each. Their product is never listed.
        **named: The same with names, which make the action a named tuple.

    Examples:
        >>> list(adprun.Choices([-1, 0, 1]))
        [-1, 0, 1]
        >>> orders = adprun.Choices(regular=range(5), rush=range(9))
        >>> len(orders), orders[10], orders[10].rush
        (45, (regular=1, rush=1), 1)
    """

    def __init__(self, *components: Iterable[Any], **named: Iterable[Any]) -> None:
        if bool(components) == bool(named):
            raise InputError("Choices takes collections of values: all with names, or all without.")
        parts = [_distinct(part) for part in components or named.values()]
        self._make: Any = _named_tuple(tuple(named)) if named else None
        self._is_vector = bool(named) or len(parts) > 1
        if not self._is_vector and (factors := _factors(parts[0])):
            parts = factors
            self._is_vector = True
        self._count = math.prod(map(len, parts))
        if self._count > MOST_ACTIONS:
            raise InputError(f"Choices gives {self._count:.3g} actions; at most 2**53 can be told.")
        self._columns = [
            _Column(part, math.prod(map(len, parts[k + 1 :]))) for k, part in enumerate(parts)
        ]
        self._finders = list(map(_finder, parts))

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, position: Any) -> Any:
        found = range(self._count)[position]
        if isinstance(found, range):
            return [self[each] for each in found]
        if not (self._make or self._is_vector):  # the usual case, met at every step in plain Python
            return self._columns[0].values[found]
        values = [values[found // stride % len(values)] for values, stride in self._columns]
        return self._value(values)

    def __iter__(self) -> Iterator[Any]:
        return map(self._value, product(*(column.values for column in self._columns)))

    def __contains__(self, value: object) -> bool:
        return position_in(self, value) is not None

    def __repr__(self) -> str:
        return f"Choices({self[0]!r}, ..., {self[-1]!r}: {self._count:,} actions)"

    def _value(self, components: Sequence[Any]) -> Any:
        if self._make:
            return self._make(*components)
        return tuple(components) if self._is_vector else components[0]


def position_in(choices: Choices, value: Any) -> int | None:
    """Return an action's id, or None if it has none. A vector may be a sequence or a mapping."""
    if isinstance(value, Mapping) and choices._make and set(value) == set(choices._make._fields):
        value = choices._make(**value)
    value = as_plain(value)
    parts = value if choices._is_vector else (value,)
    if not (isinstance(parts, tuple) and len(parts) == len(choices._columns)):
        return None
    position = 0
    for part, find, column in zip(parts, choices._finders, choices._columns, strict=True):
        if not isinstance(part, Hashable) or (place := find(part)) is None:
            return None
        position += place * column.stride
    return position


def action_grid(labels: Sequence[Any]) -> tuple[list[int], Ints]:
    """Return the sizes of a grid with an axis for each component, and each action's cell in it.

    No cells are given where they are the ids. Actions that fill no grid well lie along one axis.
    """
    none = np.zeros(0, np.int64)
    if isinstance(labels, Choices) and labels._is_vector:
        return [len(column.values) for column in labels._columns], none
    with suppress(ValueError, TypeError):
        if isinstance(labels[0], tuple) and (table := np.array(list(labels))).ndim == 2:
            places = [np.unique(column, return_inverse=True)[1] for column in table.T]
            sizes = [int(along_axis.max()) + 1 for along_axis in places]
            if table.dtype.kind in "biuf" and math.prod(sizes) <= MOST_CELLS:
                return sizes, np.ravel_multi_index(places, sizes)
    return [len(labels)], none


def as_plain(value: Any) -> Any:
    """Return the value with Python's numbers for NumPy's, and tuples for lists and arrays."""
    value = value.tolist() if isinstance(value, np.generic | np.ndarray) else value
    return tuple(map(as_plain, value)) if type(value) in (list, tuple) else value


def _distinct(given: Any) -> Sequence[Any]:
    """Return a collection's values, checked. Evenly spaced integers become a range."""
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise InputError(f"Choices takes collections, such as range(5) or [-1, 1]; not {given!r}.")
    if isinstance(given, range) and given:
        return given
    values = list(map(as_plain, sorted(given, key=str) if isinstance(given, set) else given))
    if not all(isinstance(value, Hashable) for value in values):
        raise InputError("The values in Choices must be numbers, words or tuples.")
    if not values or len(set(values)) < len(values):
        raise InputError("Each collection in Choices must have a value, and none twice.")
    if all(type(value) is int for value in values):
        step = values[1] - values[0] if len(values) > 1 else 1
        even = range(values[0], values[0] + step * len(values), step)
        return even if list(even) == values else values
    return values


def _factors(values: Sequence[Any]) -> list[Sequence[Any]]:
    """Return the collections whose product these tuples are, or none if they are no product."""
    if isinstance(values, range) or not all(type(value) is tuple for value in values):
        return []
    if len(set(map(len, values))) > 1:
        return []
    parts = [list(dict.fromkeys(column)) for column in zip(*values, strict=True)]
    is_whole = math.prod(map(len, parts)) == len(values) and list(product(*parts)) == values
    return list(map(_distinct, parts)) if is_whole else []


def _finder(values: Sequence[Any]) -> Callable[[Any], int | None]:
    """Return a function from a value to its place among these, or to None."""
    if not isinstance(values, range):
        return {value: place for place, value in enumerate(values)}.get

    def find(value: Any) -> int | None:
        is_whole = isinstance(value, int | float) and value % 1 == 0
        return values.index(int(value)) if is_whole and int(value) in values else None

    return find


@functools.cache
def _named_tuple(names: tuple[str, ...]) -> Any:
    try:
        kind = namedtuple("Action", names)  # type: ignore[misc]
    except ValueError as error:
        raise InputError(f"The names in Choices must suit variables: {error}.") from None
    return _shown_briefly(kind)


def _shown_briefly(kind: Any) -> Any:
    """Make a named tuple print as (regular=1, rush=0), and pickle without a named class."""
    pair = "{}={!r}".format
    kind.__repr__ = lambda action: f"({', '.join(map(pair, action._fields, action))})"
    kind.__reduce__ = lambda action: (_named_action, (action._fields, tuple(action)))
    return kind


def _named_action(names: tuple[str, ...], values: tuple[Any, ...]) -> Any:
    return _named_tuple(names)(*values)


def decoder(choices: Choices) -> Callable[[int], Any]:
    """Return a function to be compiled, from an id to its value. The values are its constants."""
    first, *rest = choices._columns
    parts = [_component(first, wraps=False), *(_component(column, wraps=True) for column in rest)]
    if not choices._is_vector:
        return parts[0]
    whole = _as_tuple(parts)
    make = choices._make
    return (lambda action: make(*whole(action))) if make else whole


def _component(column: _Column, wraps: bool) -> Callable[[int], Any]:
    """Return a function from an id to one component of its value.

    The first column never wraps. Its length is then left out, so that sweeping over it needs no new
    compilation.
    """
    stride = np.uint64(column.stride)
    size = np.uint64(len(column.values))
    if not isinstance(column.values, range):
        value_at = _picker(column.values)
        return lambda action: value_at(np.int64(np.uint64(action) // stride % size))
    start = column.values.start
    step = column.values.step
    if wraps:
        return lambda action: start + step * np.int64(np.uint64(action) // stride % size)
    return lambda action: start + step * np.int64(np.uint64(action) // stride)


def _picker(values: Sequence[Any]) -> Callable[[Any], Any]:
    """Return a function to be compiled, from a place to the value that stands there."""
    if all(type(value) is tuple for value in values) and len(set(map(len, values))) == 1:
        return _as_tuple([_picker(column) for column in zip(*values, strict=True)])
    if None in values and len(others := [value for value in values if value is not None]):
        are_none = np.array([value is None for value in values])
        other = _picker([others[0] if value is None else value for value in values])
        return lambda place: None if are_none[place] else other(place)
    if (table := frozen(list(values))) is None:
        raise NotImplementedError("the values in Choices must all be numbers, or all be words")
    return lambda place: table[place]


def _as_tuple(parts: Sequence[Callable[[int], Any]]) -> Callable[[int], Any]:
    """Return a function that gives the tuple of these functions' results, built as numba can."""
    first = parts[0]
    if len(parts) == 1:
        return lambda action: (first(action),)
    rest = _as_tuple(parts[1:])
    return lambda action: operator.add((first(action),), rest(action))


def encoder(choices: Choices) -> Callable[[Any], int]:
    """Return a compilable function from a value to its id, which fails on a value with none."""
    if not choices._is_vector:
        return _placer(choices._columns[0].values)
    total = _summed(choices._columns, 0)
    count = len(choices._columns)

    def position_of(value: Any) -> int:
        if len(value) != count:
            raise ValueError("no such action")
        return total(value)

    return position_of


def _summed(columns: Sequence[_Column], k: int) -> Callable[[Any], int]:
    """Return a function from a vector to what its components from number k on add to its id."""
    place_of = _placer(columns[k].values)
    stride = columns[k].stride
    if k + 1 == len(columns):
        return lambda value: place_of(value[k])
    rest = _summed(columns, k + 1)
    return lambda value: place_of(value[k]) * stride + rest(value)


def _placer(values: Sequence[Any]) -> Callable[[Any], int]:
    """Return a function to be compiled, from a value to its place among these."""
    count = len(values)
    if isinstance(values, range):
        start = values.start
        step = values.step

        def in_range(value: Any) -> int:
            place = int(value - start) // step
            if not (0 <= place < count and start + step * place == value):
                raise ValueError("no such action")
            return place

        return in_range
    value_at = _picker(values)

    def searched(value: Any) -> int:
        for place in range(count):
            if value_at(place) == value:
                return place
        raise ValueError("no such action")

    return searched
