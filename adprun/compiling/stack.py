"""Work space on the stack, for compiled code that is given none."""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic


def _typed_vector(context: Any, room: Any, like: Any) -> Any:
    if not isinstance(room, types.IntegerLiteral):
        return None
    kind = types.Array(like.dtype, 1, "C")

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        item, vector = context.get_data_type(like.dtype), context.make_array(kind)(context, builder)
        data = cgutils.alloca_once(builder, item, size=max(1, room.literal_value))
        length, size = (
            context.get_constant(types.intp, n)
            for n in (room.literal_value, context.get_abi_sizeof(item))
        )
        context.populate_array(
            vector, data=data, shape=[length], strides=[size], itemsize=size, meminfo=None
        )
        return vector._getvalue()

    return kind(room, like), generate


# stack_vector(N, like) has N entries of like's type, for a constant N. It lives until the calling
# function returns, and a short one can be kept in registers.
stack_vector: Any = intrinsic(_typed_vector)
