"""A user's constant lists, sets and dicts, in forms that compiled code can read but not change."""

# mypy: allow-untyped-decorators

import dataclasses
import enum
import hashlib
import operator
from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import pairwise
from types import SimpleNamespace
from typing import Any

import numba
import numpy as np
from numba import types
from numba.core import imputils
from numba.extending import (
    intrinsic,
    lower_builtin,
    models,
    overload,
    overload_method,
    register_model,
    typeof_impl,
)

from adprun.compiling.cache import UNKNOWN, fingerprint

LONGEST_TUPLE = 1_000  # numba's limit
_INLINED = {"forceinline": True}


class FormerList(np.ndarray[Any, Any]):
    """An array in place of a list, to which `+` and `==` mean something else."""


def holds_former_lists(constant: Any) -> bool:
    if isinstance(constant, _Dict):
        return holds_former_lists(constant.kind.values)
    if isinstance(constant, tuple):
        return any(map(holds_former_lists, constant))
    return isinstance(constant, FormerList)


def is_record(value: Any) -> bool:
    """Return whether it is an object that only holds some parameters."""
    is_plain = isinstance(value, SimpleNamespace) or dataclasses.is_dataclass(value)
    return is_plain and not isinstance(value, type) and not callable(value)


def is_container(value: Any) -> bool:
    """Return whether it needs to be `frozen`.

    A defaultdict answers for keys that it does not hold.
    """
    if type(value) is tuple:
        return any(map(is_container, value))
    is_dict = isinstance(value, Mapping) and not hasattr(value, "__missing__")
    return is_dict or isinstance(value, list | set | frozenset | range)


def frozen(value: Any) -> Any:
    """Return the form of a container in compiled code, or None if it has none."""
    try:
        return _alike([value])[0]
    except TypeError:
        return None


def _alike(values: Sequence[Any]) -> Any:
    """Return the values as an array, or a tuple of one type, so that any can be picked."""
    if all(isinstance(v, int | float | np.number | np.bool_) for v in values):
        is_enum = values and all(isinstance(v, enum.Enum) for v in values)
        return tuple(values) if is_enum else _array(values)
    if len(values) > LONGEST_TUPLE:
        return _array(values)
    if all(isinstance(v, Mapping) and is_container(v) for v in values):
        kind = _DictType(values)
        return tuple(_Dict(kind, number) for number in range(len(values)))
    if all(isinstance(v, tuple) for v in values) and len(set(map(len, values))) == 1:
        if len(values) > 1 or not hasattr(values[0], "_fields"):
            with suppress(TypeError):
                return _tuples(values)
        return _tuples(values, by_column=True)
    if all(isinstance(v, list | tuple | set | frozenset | range | np.ndarray) for v in values):
        items = _alike([item for value in values for item in value])
        ends = np.cumsum([0, *map(len, values)]).tolist()
        rows = tuple(items[a:b] for a, b in pairwise(ends))
        if isinstance(items, np.ndarray) or len(set(map(len, rows))) == 1:
            return rows
    if all(isinstance(v, str) for v in values) or all(isinstance(v, enum.Enum) for v in values):
        return tuple(values)
    raise TypeError("the items differ in kind")


def _tuples(values: Sequence[Any], by_column: bool = False) -> tuple[Any, ...]:
    """Return tuples as tuples still, since they are compared, unpacked and used as indices."""
    make = getattr(values[0], "_make", tuple)
    width = len(values[0])
    if by_column or hasattr(values[0], "_fields"):
        columns = [_plain(_alike(column)) for column in zip(*values, strict=True)]
        return tuple(map(make, zip(*columns, strict=True)))
    items = _plain(_alike([item for value in values for item in value]))
    return tuple(tuple(items[k * width : (k + 1) * width]) for k in range(len(values)))


def _plain(items: Any) -> Any:
    return items.tolist() if isinstance(items, np.ndarray) and items.ndim == 1 else items


def _array(values: Sequence[Any]) -> Any:
    with suppress(ValueError, OverflowError):
        array = np.array(values, None if len(values) else np.int64)
        if array.dtype.kind in "biuf":
            array.flags.writeable = False
            return array.view(FormerList)
    raise TypeError("it is not an array of numbers")


class _DictType(types.IterableType):  # type: ignore[misc]
    """Some dicts, such as the values of another. At run time a dict is its number among them.

    The entries of dict d are `keys[first[d]:first[d + 1]]`, and the same of `values`.
    """

    def __init__(self, dicts: Sequence[Mapping[Any, Any]]) -> None:
        self.first = np.cumsum([0, *map(len, dicts)])
        self.keys = _alike([key for mapping in dicts for key in mapping])
        self.dicts = list(map(dict, dicts))
        given = [value for mapping in dicts for value in mapping.values()]
        self.values = None
        with suppress(TypeError):  # a dict of settings is only ever asked for a key that is known
            self.values = _alike(given)
        each = tuple(frozen(value) if is_container(value) else value for value in given)
        text = fingerprint((self.first, self.keys, each))
        digest = hashlib.sha256(text.encode()).hexdigest()[:16] + UNKNOWN * (UNKNOWN in text)
        super().__init__(f"dict_{digest}")

    @property
    def iterator_type(self) -> Any:
        return numba.typeof(self.keys).iterator_type if len(self.dicts) == 1 else None


class _Dict:
    def __init__(self, kind: _DictType, number: int) -> None:
        self.kind = kind
        self.number = number

    @property
    def adprun_fingerprint(self) -> str:
        return f"{self.kind.name}[{self.number}]"


typeof_impl.register(_Dict)(lambda value, context: value.kind)


@register_model(_DictType)
class _DictModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, manager.lookup(types.int64).get_value_type())


@imputils.lower_constant(_DictType)
def _constant(context: Any, builder: Any, kind: Any, value: _Dict) -> Any:
    return context.get_constant(types.int64, value.number)


@lower_builtin("getiter", _DictType)
def _iterate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    kind = numba.typeof(keys := signature.args[0].keys)
    begin = context.get_function("getiter", signature.return_type(kind))
    return begin(builder, [context.get_constant_generic(builder, kind, keys)])


def _typed_number(context: Any, mapping: Any) -> Any:
    return types.int64(mapping), lambda context, builder, signature, arguments: arguments[0]


_number: Any = intrinsic(_typed_number)


def _place(mapping: Any, key: Any) -> int:
    """Return a key's place among the entries, or -1."""
    raise NotImplementedError


@overload(_place, jit_options=_INLINED, strict=False)
def _searching(mapping: Any, key: Any) -> Any:
    first = mapping.first
    keys = mapping.keys

    def search(mapping: Any, key: Any) -> int:
        for place in range(first[_number(mapping)], first[_number(mapping) + 1]):
            if keys[place] == key:
                return place
        return -1

    return search


@overload(operator.getitem, jit_options=_INLINED, strict=False, prefer_literal=True)
def _item(mapping: Any, key: Any) -> Any:
    if not isinstance(mapping, _DictType):
        return None
    known = getattr(key, "literal_value", None)
    if known is not None and all(known in each for each in mapping.dicts):  # it keeps its own type
        column = frozen([each[known] for each in mapping.dicts])
        return None if column is None else lambda mapping, key: column[_number(mapping)]
    if (values := mapping.values) is None:
        return None

    def item(mapping: Any, key: Any) -> Any:
        place = _place(mapping, key)
        if place < 0:
            raise KeyError
        return values[place]

    return item


@overload_method(_DictType, "get", jit_options=_INLINED, strict=False)
def _get(mapping: Any, key: Any, default: Any = None) -> Any:
    return lambda mapping, key, default=None: mapping[key] if _place(mapping, key) >= 0 else default


@overload(operator.contains, jit_options=_INLINED, strict=False)
def _contains(mapping: Any, key: Any) -> Any:
    return (
        (lambda mapping, key: _place(mapping, key) >= 0) if isinstance(mapping, _DictType) else None
    )


@overload(len, jit_options=_INLINED, strict=False)
def _length(mapping: Any) -> Any:
    if not isinstance(mapping, _DictType):
        return None
    first = mapping.first
    return lambda mapping: first[_number(mapping) + 1] - first[_number(mapping)]


def _own_share(kind: Any, items: Any) -> Any:
    first = kind.first
    if len(kind.dicts) == 1:
        return lambda mapping: items
    return lambda mapping: items[first[_number(mapping)] : first[_number(mapping) + 1]]


@overload_method(_DictType, "keys", jit_options=_INLINED, strict=False)
def _keys(mapping: Any) -> Any:
    return _own_share(mapping, mapping.keys)


@overload_method(_DictType, "values", jit_options=_INLINED, strict=False)
def _values(mapping: Any) -> Any:
    return _own_share(mapping, mapping.values)


@overload_method(_DictType, "items", jit_options=_INLINED, strict=False)
def _items(mapping: Any) -> Any:
    return lambda mapping: list(zip(mapping.keys(), mapping.values()))  # noqa: B905 - numba has no `strict`
