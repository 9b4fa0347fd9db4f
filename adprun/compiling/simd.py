"""Machine instructions that the compiler would not choose by itself."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic


def _typed_sum(context: Any, count: Any, total: Any, factor: Any, row: Any) -> Any:
    if not isinstance(count, types.IntegerLiteral):
        return None
    if not (total.layout == row.layout == "C" and total.dtype == row.dtype):
        return None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        item, lanes = context.get_data_type(total.dtype), count.literal_value
        vector, align = ir.VectorType(item, lanes), context.get_abi_sizeof(item)

        def place(kind: Any, array: Any) -> Any:
            data = context.make_array(kind)(context, builder, array).data
            return builder.bitcast(data, vector.as_pointer())

        scale, factors = context.cast(builder, arguments[2], factor, total.dtype), vector(None)
        for lane in range(lanes):
            factors = builder.insert_element(factors, scale, ir.IntType(32)(lane))
        target, source = place(total, arguments[1]), place(row, arguments[3])
        product = builder.fmul(factors, builder.load(source, align=align))
        builder.store(builder.fadd(builder.load(target, align=align), product), target, align)

    return types.none(count, total, factor, row), generate


# add_scaled(N, total, factor, row) does total[:N] += factor * row[:N], for a constant N. Written as
# a loop, it would be unrolled and use no SIMD.
add_scaled: Any = intrinsic(_typed_sum)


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
