"""What numba has no words for: vectors on the stack, prefetching, and calling Python back."""

import ctypes
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_SIGNATURE = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.POINTER(ctypes.c_int64), ctypes.c_int64)


def _on_stack(kind: Any, room: int, like: int | None = None) -> Any:
    """Return a vector on the stack, of `room` entries or else as many as argument `like`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        item = context.get_data_type(kind.dtype)
        vector = context.make_array(kind)(context, builder)
        if room or like is None:
            length = context.get_constant(types.intp, room)
            data = cgutils.alloca_once(builder, item, size=max(1, room))
        else:
            example = context.make_array(signature.args[like])(context, builder, arguments[like])
            length = example.nitems
            data = builder.alloca(item, size=example.nitems)
        size = context.get_constant(types.intp, context.get_abi_sizeof(item))
        context.populate_array(
            vector, data=data, shape=[length], strides=[size], itemsize=size, meminfo=None
        )
        return vector._getvalue()

    return generate


def _typed_vector(context: Any, room: Any, like: Any) -> Any:
    if not isinstance(room, types.IntegerLiteral):
        return None
    kind = types.Array(like.dtype, 1, "C")
    return kind(room, like), _on_stack(kind, room.literal_value)


def _typed_like(context: Any, room: Any, like: Any) -> Any:
    if not (isinstance(room, types.IntegerLiteral) and getattr(like, "ndim", 0) == 1):
        return None
    kind = types.Array(like.dtype, 1, "C")
    return kind(room, like), _on_stack(kind, room.literal_value, like=1)


# stack_vector(N, like) has N entries of like's type, for a constant N. It lives until the calling
# function returns, and a short one can be kept in registers.
stack_vector: Any = intrinsic(_typed_vector)
# stack_like(N, vector) is as long as the vector. The constant N is that length, or 0 if it is known
# only at run time. Not for use in a loop.
stack_like: Any = intrinsic(_typed_like)


def _window(kind: Any, first: int, count: int) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        whole = context.make_array(signature.args[0])(context, builder, arguments[0])
        item = context.get_data_type(kind.dtype)
        part = context.make_array(kind)(context, builder)
        place, length, size = (context.get_constant(types.intp, n) for n in (first, count, 8))
        data = builder.bitcast(builder.gep(whole.data, [place]), item.as_pointer())
        context.populate_array(
            part, data=data, shape=[length], strides=[size], itemsize=size, meminfo=None
        )
        return part._getvalue()

    return generate


def _has_words(vector: Any, *constants: Any) -> bool:
    are_known = all(isinstance(each, types.IntegerLiteral) for each in constants)
    return are_known and (vector.dtype, vector.ndim, vector.layout) == (types.int64, 1, "C")


def _typed_window(context: Any, vector: Any, count: Any) -> Any:
    if not _has_words(vector, count):
        return None
    return vector(vector, count), _window(vector, 0, count.literal_value)


def _typed_sized(context: Any, vector: Any, count: Any) -> Any:
    if not isinstance(count, types.IntegerLiteral):
        return None
    if count.literal_value and _has_words(vector):
        return vector(vector, count), _window(vector, 0, count.literal_value)
    return vector(vector, count), lambda context, builder, signature, arguments: arguments[0]


def _typed_real_window(context: Any, vector: Any, first: Any, count: Any) -> Any:
    if not _has_words(vector, first, count):
        return None
    kind = vector.copy(dtype=types.float64)
    return kind(vector, first, count), _window(kind, first.literal_value, count.literal_value)


# For a contiguous vector of 64-bit integers, and constants: window(vector, N) is vector[:N], and
# real_window(vector, K, N) is vector[K : K + N].view(float). The compiler then knows the length.
window: Any = intrinsic(_typed_window)
real_window: Any = intrinsic(_typed_real_window)
# sized(vector, N) is the vector itself, of any kind. N is its length, as a hint; or 0.
sized: Any = intrinsic(_typed_sized)


def _typed_prefetch(context: Any, array: Any, position: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(array)(context, builder, arguments[0]).data
        number = ir.IntType(32)
        address = builder.bitcast(builder.gep(data, [arguments[1]]), ir.IntType(8).as_pointer())
        kind = ir.FunctionType(ir.VoidType(), [address.type, number, number, number])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(hint, [address, number(0), number(3), number(1)])

    return types.none(array, types.int64), generate


# prefetch(array, i) starts to bring array[i] into the cache. Any position is harmless.
prefetch: Any = intrinsic(_typed_prefetch)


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
