"""Tuples, lists and arrays in one another's place, as Python allows and numba does not."""

# mypy: allow-untyped-decorators

from typing import Any

import numpy as np
from numba import literal_unroll, types
from numba.extending import overload
from numba.np.unsafe.ndarray import to_fixed_tuple

from adprun.compiling.intrinsics import stack_like
from adprun.compiling.loops import compiled, constant
from adprun.compiling.pipelines import InlinedPipeline
from adprun.core.arrays import Array

STATE_WIDTH = constant()
_INLINED = {"forceinline": True}


@compiled
def fill(target: Array, values: Array, count: int, stretch: bool) -> int:
    """Do `target[:] = values[:count]`. Only if it may `stretch` does one value fill them all."""
    if count == len(target):
        for k in range(len(target)):
            target[k] = values[k]
    elif count == 1 and stretch:
        for k in range(len(target)):
            target[k] = values[0]
    else:
        raise ValueError("the lengths differ")
    return count


def as_key(state: Any) -> Any:
    """Return `tuple(state)`, for looking a state up or spreading it over arguments."""
    return _as_tuple(state, STATE_WIDTH)


def _as_tuple(values: Any, width: Any) -> Any:
    raise NotImplementedError


@overload(_as_tuple, jit_options=_INLINED, strict=False, prefer_literal=True)
def _fixing(values: Any, width: Any) -> Any:
    if isinstance(values, types.BaseTuple):
        return lambda values, width: values
    length = getattr(width, "literal_value", None)

    def fixed(values: Any, width: Any) -> Any:
        if len(values) != length:
            raise ValueError("it is not a state")
        return to_fixed_tuple(values, length)

    return None if length is None else fixed


def total(values: Any, start: Any = 0) -> Any:
    """Return `sum(values, start)`. numba's is tuned for long arrays, and is slow on a state."""
    raise NotImplementedError


@overload(total, jit_options={**_INLINED, "pipeline_class": InlinedPipeline}, strict=False)
def _total(values: Any, start: Any = 0) -> Any:
    def of_vector(values: Any, start: Any = 0) -> Any:
        found = start
        for k in range(len(values)):
            found = found + values[k]
        return found

    is_vector = isinstance(values, types.Array) and values.ndim == 1
    return of_vector if is_vector else lambda values, start=0: sum(values, start)


def are_equal(left: Any, right: Any) -> bool:
    if len(left) != len(right):
        return False
    same = True
    for k in range(len(left)):
        same &= left[k] == right[k]
    return same


def place_in(items: Any, wanted: Any) -> int:
    """Return `items.index(wanted)`."""
    for place in range(len(items)):
        if items[place] == wanted:
            return place
    raise ValueError("it is not among the items")


def settle(state: Array, result: Any) -> Any:
    """Return the reward in what `transition` gave, and store a next state that came with it."""
    raise NotImplementedError


@overload(settle, jit_options=_INLINED, strict=False)
def _settle(state: Any, result: Any) -> Any:
    if not (isinstance(result, types.BaseTuple) and len(result) == 2):
        return lambda state, result: result

    def store(state: Any, result: Any) -> Any:
        values = stack_like(0, state)  # the next state may be a view of this one
        if _gather(values, result[0]) != len(state):
            raise ValueError("the lengths differ")
        for k in range(len(state)):
            state[k] = values[k]
        return result[1]

    return store


def _gather(out: Array, values: Any) -> int:
    """Write as many whole numbers as fit, and count them all."""
    raise NotImplementedError


@overload(_gather, jit_options=_INLINED, strict=False)
def _gathering(out: Any, values: Any) -> Any:
    def from_mixed(out: Any, values: Any) -> int:
        count = 0
        for value in literal_unroll(values):
            count += _gather(out[count:], value)
        return count

    def from_many(out: Any, values: Any) -> int:
        for k in range(min(len(values), len(out))):
            out[k] = values[k]
            if out[k] != values[k]:
                raise ValueError("a fraction")
        return len(values)

    if isinstance(values, types.Number | types.Boolean | types.IntEnumMember):
        return lambda out, values: _gather(out, (values + 0,))
    return from_mixed if isinstance(values, types.Tuple | types.NamedTuple) else from_many


def beside(values: Any, other: Any) -> Any:
    """Return a tuple as NumPy takes it in arithmetic: as an array, if `other` is one."""
    raise NotImplementedError


@overload(beside, jit_options=_INLINED, strict=False)
def _beside(values: Any, other: Any) -> Any:
    if isinstance(other, types.Array | types.NoneType):
        return lambda values, other: np.array(values[:])
    return lambda values, other: values


def _settle_in_python(state: Array, result: Any) -> Any:
    if not (isinstance(result, tuple) and len(result) == 2):
        return result
    state[:] = np.array(result[0])
    return result[1]


# What stands for each of these helpers where rewritten code is run as plain Python.
IN_PYTHON: dict[str, Any] = {
    "as_key": tuple,
    "fill": getattr(fill, "py_func", fill),
    "settle": _settle_in_python,
    "stack": lambda length, vector: np.zeros_like(vector),
}
