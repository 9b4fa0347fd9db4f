"""Operations on the first N entries of contiguous vectors, for a constant N.

Written as loops, they would be unrolled and use no SIMD.

    set_scaled(N, out, factor, row)      out[:N] = factor * row[:N]
    add_scaled(N, total, factor, row)    total[:N] += factor * row[:N]
    dot_product(N, one, other)           one[:N] @ other[:N], for a power of two
    rectify(N, row)                      row[:N] = max(row[:N], 0); a bit for each that is positive
    lowest_bit(bits)                     the position of the lowest that is set

A loop that keeps a running `min` or `max` uses no SIMD either. With `lesser` and `greater`, which
take two floats that are never NaN, it does.
"""

from typing import Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.extending import intrinsic


class _Call(NamedTuple):
    """Its first argument is N. It has no methods, since the cache of loops sees only functions."""

    context: Any
    builder: Any
    signature: Any
    arguments: Any


def _place(call: _Call, position: int) -> tuple[Any, int]:
    """Return where an argument's first N entries are, as one SIMD value, and its alignment."""
    context = call.context
    builder = call.builder
    kinds = call.signature.args
    item = context.get_data_type(kinds[position].dtype)
    array = context.make_array(kinds[position])(context, builder, call.arguments[position])
    pointer = builder.bitcast(array.data, ir.VectorType(item, kinds[0].literal_value).as_pointer())
    return pointer, context.get_abi_sizeof(item)


def _load(call: _Call, position: int) -> Any:
    pointer, alignment = _place(call, position)
    return call.builder.load(pointer, align=alignment)


def _store(call: _Call, position: int, value: Any) -> None:
    call.builder.store(value, *_place(call, position))


def _scaled(call: _Call, factor: int, row: int) -> Any:
    builder = call.builder
    kinds = call.signature.args
    values = _load(call, row)
    scale = call.context.cast(builder, call.arguments[factor], kinds[factor], kinds[row].dtype)
    factors = values.type(None)
    for lane in range(values.type.count):
        factors = builder.insert_element(factors, scale, ir.IntType(32)(lane))
    return builder.fmul(factors, values)


def _suit(count: Any, *rows: Any) -> bool:
    alike = all(row.layout == "C" and row.dtype == rows[0].dtype for row in rows)
    return alike and isinstance(count, types.IntegerLiteral)


def _typed_set(context: Any, count: Any, out: Any, factor: Any, row: Any) -> Any:
    def generate(*parts: Any) -> None:
        call = _Call(*parts)
        _store(call, 1, _scaled(call, 2, 3))

    return (types.none(count, out, factor, row), generate) if _suit(count, out, row) else None


def _typed_add(context: Any, count: Any, total: Any, factor: Any, row: Any) -> Any:
    def generate(*parts: Any) -> None:
        call = _Call(*parts)
        _store(call, 1, call.builder.fadd(_load(call, 1), _scaled(call, 2, 3)))

    return (types.none(count, total, factor, row), generate) if _suit(count, total, row) else None


def _typed_dot(context: Any, count: Any, one: Any, other: Any) -> Any:
    def generate(*parts: Any) -> Any:
        call = _Call(*parts)
        lane = ir.IntType(32)
        builder = call.builder
        terms = builder.fmul(_load(call, 1), _load(call, 2))
        while half := terms.type.count // 2:
            places = (ir.VectorType(lane, half)(list(range(k, k + half))) for k in (0, half))
            terms = builder.fadd(*[builder.shuffle_vector(terms, terms, lanes) for lanes in places])
        return builder.extract_element(terms, lane(0))

    return (one.dtype(count, one, other), generate) if _suit(count, one, other) else None


def _typed_rectify(context: Any, count: Any, row: Any) -> Any:
    def generate(*parts: Any) -> Any:
        call = _Call(*parts)
        builder = call.builder
        values = _load(call, 1)
        zeros = values.type(None)
        positive = builder.fcmp_ordered(">", values, zeros)
        _store(call, 1, builder.select(positive, values, zeros))
        return builder.zext(builder.bitcast(positive, ir.IntType(zeros.type.count)), ir.IntType(64))

    fits = _suit(count, row) and count.literal_value <= 64
    return (types.uint64(count, row), generate) if fits else None


def _typed_lowest(context: Any, bits: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], ir.IntType(1)(1))

    return types.uint64(types.uint64), generate


def _extreme(name: str) -> Any:
    def typed(context: Any, one: Any, other: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            real = ir.DoubleType()
            function = builder.module.declare_intrinsic(
                name, [real], ir.FunctionType(real, [real] * 2)
            )
            return builder.call(function, arguments, fastmath=("nnan", "nsz"))

        return types.float64(types.float64, types.float64), generate

    return intrinsic(typed)


lesser = _extreme("llvm.minnum")
greater = _extreme("llvm.maxnum")
set_scaled: Any = intrinsic(_typed_set)
add_scaled: Any = intrinsic(_typed_add)
dot_product: Any = intrinsic(_typed_dot)
rectify: Any = intrinsic(_typed_rectify)
lowest_bit: Any = intrinsic(_typed_lowest)
