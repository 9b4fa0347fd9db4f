"""Functions of Python and NumPy that models use and numba lacks, or has for floats alone.

Importing this teaches them to numba.
"""

# mypy: allow-untyped-decorators

import math
import operator
from typing import Any

import numpy as np
from numba import types
from numba.extending import overload, overload_method

from adprun.compiling.sequences import place_in

_INLINED: Any = {"jit_options": {"forceinline": True}, "strict": False}
_CHECKED: Any = {"jit_options": {"forceinline": True, "boundscheck": True}, "strict": False}


@overload(math.factorial, **_INLINED)
def _factorial(n: Any) -> Any:
    """Return n! as a float, since 21! is too large for 64 bits."""

    def factorial(n: int) -> float:
        if not 0 <= n <= 170:
            raise ValueError("the factorial is not a float")
        product = 1.0
        for factor in range(2, n + 1):
            product *= factor
        return product

    return factorial if isinstance(n, types.Integer) else None


@overload(math.comb, **_INLINED)
def _comb(n: Any, k: Any) -> Any:
    def comb(n: int, k: int) -> float:
        if n < 0 or k < 0:
            raise ValueError("n and k must not be negative")
        ways = 1.0 if k <= n else 0.0
        for j in range(min(k, n - k)):
            ways = ways * (n - j) / (j + 1)
        return ways

    return comb if isinstance(n, types.Integer) and isinstance(k, types.Integer) else None


@overload(reversed, **_INLINED)
def _reversed(items: Any) -> Any:
    def of_range(items: range) -> range:
        last = items.start + (len(items) - 1) * items.step
        return range(last, items.start - items.step, -items.step)

    return of_range if isinstance(items, types.RangeType) else lambda items: items[::-1]


@overload(np.clip, **_INLINED)
def _clip(a: Any, a_min: Any, a_max: Any) -> Any:
    are_numbers = all(isinstance(each, types.Number) for each in (a, a_min, a_max))
    return (lambda a, a_min, a_max: min(max(a, a_min), a_max)) if are_numbers else None


@overload(np.dot, **_INLINED)
@overload(operator.matmul, **_INLINED)
def _dot(left: Any, right: Any) -> Any:
    def of_vectors(left: Any, right: Any) -> Any:
        if len(left) != len(right):
            raise ValueError("the lengths differ")
        total = 0
        for k in range(len(left)):
            total += left[k] * right[k]
        return total

    if not all(isinstance(each, types.Array) for each in (left, right)):
        return None
    if left.dtype == right.dtype and isinstance(left.dtype, types.Float):
        return None  # numba has it
    if left.ndim == right.ndim == 1:
        return of_vectors
    if left.ndim == 2 and right.ndim == 1:
        return lambda left, right: np.array([np.dot(row, right) for row in left])
    return None


@overload_method(types.Array, "tolist", **_INLINED)
def _tolist(array: Any) -> Any:
    return (lambda array: list(array)) if array.ndim == 1 else None


@overload(int, **_INLINED)
def _int(member: Any) -> Any:
    return (lambda member: member.value) if isinstance(member, types.IntEnumMember) else None


@overload(float, **_INLINED)
def _float(number: Any) -> Any:
    is_whole = isinstance(number, types.Boolean | types.IntEnumMember)
    return (lambda number: 1.0 * int(number)) if is_whole else None


@overload(operator.getitem, **_CHECKED)
def _item(items: Any, index: Any) -> Any:
    if isinstance(items, types.Array) and isinstance(index, types.Optional):
        return lambda items, index: items[index + 0]
    applies = isinstance(items, types.UniTuple | types.List) and isinstance(
        index, types.IntEnumMember
    )
    return (lambda items, index: items[index.value]) if applies else None


@overload(operator.setitem, **_CHECKED)
def _store(array: Any, position: Any, value: Any) -> Any:
    """Store at a position that may be None, such as that of the machine to repair."""

    def store(array: Any, position: Any, value: Any) -> None:
        array[position + 0] = value

    applies = isinstance(array, types.Array) and isinstance(position, types.Optional)
    return store if applies and isinstance(value, types.Integer | types.Boolean) else None


@overload(abs, **_INLINED)
def _abs(array: Any) -> Any:
    return (lambda array: np.abs(array)) if isinstance(array, types.Array) else None


@overload_method(types.UniTuple, "count", **_INLINED)
def _count(items: Any, wanted: Any) -> Any:
    def count(items: Any, wanted: Any) -> int:
        found = 0
        for item in items:
            found += item == wanted
        return found

    return count


@overload_method(types.Array, "index", **_INLINED)
def _index(items: Any, wanted: Any) -> Any:
    """A constant list is held as an array. A true array has no such method, as Python will say."""
    return place_in if items.ndim == 1 else None


@overload(np.array, **_INLINED)
def _array(object: Any, dtype: Any = None) -> Any:
    if not isinstance(object, types.Array):
        return None
    if dtype is None or isinstance(dtype, types.NoneType):
        return lambda object, dtype=None: object.copy()
    return lambda object, dtype=None: object.astype(dtype)
