"""A vector of floats in which some entries are whole numbers, and are read as such.

A state with real and whole coordinates is one array, so that it can be sliced, summed and moved in
place. Yet `table[state[1]]` must work where coordinate 1 is whole. So reading such an entry by a
constant index, or by unpacking, gives an integer: in Python by `MixedArray`, and in compiled code
by `MixedVector`. Whatever is computed from the whole array is an ordinary one.
"""

import operator
from collections.abc import Iterator
from typing import Any

import numpy as np
from numba.core import ir, ir_utils, types
from numba.core.datamodel import models
from numba.core.imputils import impl_ret_borrowed
from numba.extending import intrinsic, register_model


class MixedArray(np.ndarray[Any, Any]):
    """In Python. Bit j of `wholes` says that entry j is whole."""

    wholes = 0  # so a slice or a copy has none

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else array if array is self else array.view(np.ndarray)

    def __getitem__(self, where: Any) -> Any:
        found = super().__getitem__(where)
        is_entry = isinstance(where, int | np.integer)
        if is_entry and self.wholes >> operator.index(where) % len(self) & 1 and found % 1 == 0:
            return np.int64(found)
        return found

    def __iter__(self) -> Iterator[Any]:
        return map(self.__getitem__, range(len(self)))


class MixedVector(types.Array):
    """The same as a type of numba's."""

    def __init__(self, wholes: int, length: int, readonly: bool) -> None:
        self.wholes = wholes
        self.length = length
        name = f"mixed({wholes}, {length}, {readonly})"
        super().__init__(types.float64, 1, "C", readonly=readonly, name=name)

    @property
    def key(self) -> Any:
        return *super().key, self.wholes, self.length


register_model(MixedVector)(models.ArrayModel)


def _typed_mixed(context: Any, vector: Any, wholes: Any, length: Any) -> Any:
    if not all(isinstance(each, types.IntegerLiteral) for each in (wholes, length)):
        return None
    kind = MixedVector(wholes.literal_value, length.literal_value, not vector.mutable)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return impl_ret_borrowed(context, builder, kind, arguments[0])

    return kind(vector, wholes, length), generate


# mixed(vector, WHOLES, LENGTH) is the same vector of floats as a `MixedVector`, for two constants.
mixed: Any = intrinsic(_typed_mixed)


def reads_whole_entry(function: Any, arguments: Any, expression: Any) -> bool:
    """Return whether an expression of numba's IR reads a whole entry of a mixed argument."""

    def definition(variable: Any) -> Any:
        return ir_utils.guard(ir_utils.get_definition, function, variable)

    source = definition(expression.value)
    if getattr(source, "op", None) == "exhaust_iter":  # the vector is being unpacked
        source = definition(source.value)
    if not isinstance(source, ir.Arg) or not isinstance(arguments[source.index], MixedVector):
        return False
    index = expression.index
    if isinstance(index, ir.Var):
        named = definition(index)
        index = named.value if isinstance(named, ir.Const | ir.Global | ir.FreeVar) else None
    vector = arguments[source.index]
    return isinstance(index, int) and bool(vector.wholes >> index % vector.length & 1)
