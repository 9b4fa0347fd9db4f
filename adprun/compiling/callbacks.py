"""Calling a Python function from compiled code, by its address."""

import ctypes
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

_SIGNATURE = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.POINTER(ctypes.c_int64), ctypes.c_int64)


class Callback:
    """Keep it for as long as its `address` is in use. Any thread may call it."""

    def __init__(self, function: Callable[[list[int], int], int], length: int) -> None:
        self._pointer = _SIGNATURE(lambda vector, number: function(vector[:length], number))
        self.address = int(ctypes.cast(self._pointer, ctypes.c_void_p).value or 0)


def _typed_call(context: Any, address: Any, vector: Any, number: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(vector)(context, builder, arguments[1]).data
        whole = ir.IntType(64)
        kind = ir.FunctionType(whole, [data.type, whole])
        return builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), [data, arguments[2]])

    return types.int64(types.int64, vector, types.int64), generate


# call_back(address, vector, number), for a contiguous vector of 64-bit integers
call_back: Any = intrinsic(_typed_call)
