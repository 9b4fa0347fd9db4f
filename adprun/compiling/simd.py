"""Operations on the first N entries of contiguous vectors, for a constant N.

Written as loops, they would be unrolled and use no SIMD.

    set_scaled(N, out, factor, row)      out[:N] = factor * row[:N]
    add_scaled(N, total, factor, row)    total[:N] += factor * row[:N]
    dot_product(N, one, other)           one[:N] @ other[:N], for a power of two
    rectify(N, row)                      row[:N] = max(row[:N], 0); a bit for each that is positive
    lowest_bit(bits)                     the position of the lowest that is set
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

_LANE = ir.IntType(32)


class _Lanes:
    """The arguments of one call, of which the first is N, as SIMD values."""

    def __init__(self, context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        self._context, self._builder, self._kinds = context, builder, signature.args
        self._arguments, self._dtype = arguments, signature.args[1].dtype
        item = context.get_data_type(self._dtype)
        self.vector = ir.VectorType(item, signature.args[0].literal_value)
        self._align = context.get_abi_sizeof(item)

    def load(self, position: int) -> Any:
        return self._builder.load(self._pointer(position), align=self._align)

    def store(self, position: int, value: Any) -> None:
        self._builder.store(value, self._pointer(position), self._align)

    def scaled(self, factor: int, row: int) -> Any:
        builder, factors = self._builder, self.vector(None)
        scale = self._context.cast(
            builder, self._arguments[factor], self._kinds[factor], self._dtype
        )
        for lane in range(self.vector.count):
            factors = builder.insert_element(factors, scale, _LANE(lane))
        return builder.fmul(factors, self.load(row))

    def _pointer(self, position: int) -> Any:
        context, builder = self._context, self._builder
        array = context.make_array(self._kinds[position])(
            context, builder, self._arguments[position]
        )
        return builder.bitcast(array.data, self.vector.as_pointer())


def _suit(count: Any, *rows: Any) -> bool:
    alike = all(row.layout == "C" and row.dtype == rows[0].dtype for row in rows)
    return alike and isinstance(count, types.IntegerLiteral)


def _typed_set(context: Any, count: Any, out: Any, factor: Any, row: Any) -> Any:
    def generate(*call: Any) -> None:
        lanes = _Lanes(*call)
        lanes.store(1, lanes.scaled(2, 3))

    return (types.none(count, out, factor, row), generate) if _suit(count, out, row) else None


def _typed_add(context: Any, count: Any, total: Any, factor: Any, row: Any) -> Any:
    def generate(context: Any, builder: Any, *call: Any) -> None:
        lanes = _Lanes(context, builder, *call)
        lanes.store(1, builder.fadd(lanes.load(1), lanes.scaled(2, 3)))

    return (types.none(count, total, factor, row), generate) if _suit(count, total, row) else None


def _typed_dot(context: Any, count: Any, one: Any, other: Any) -> Any:
    def generate(context: Any, builder: Any, *call: Any) -> Any:
        lanes = _Lanes(context, builder, *call)
        terms, half = builder.fmul(lanes.load(1), lanes.load(2)), lanes.vector.count
        while half := half // 2:
            places = (ir.VectorType(_LANE, half)(list(range(k, k + half))) for k in (0, half))
            terms = builder.fadd(*[builder.shuffle_vector(terms, terms, own) for own in places])
        return builder.extract_element(terms, _LANE(0))

    return (one.dtype(count, one, other), generate) if _suit(count, one, other) else None


def _typed_rectify(context: Any, count: Any, row: Any) -> Any:
    def generate(context: Any, builder: Any, *call: Any) -> Any:
        lanes = _Lanes(context, builder, *call)
        values, zeros = lanes.load(1), lanes.vector(None)
        positive = builder.fcmp_ordered(">", values, zeros)
        lanes.store(1, builder.select(positive, values, zeros))
        return builder.zext(builder.bitcast(positive, ir.IntType(zeros.type.count)), ir.IntType(64))

    fits = _suit(count, row) and count.literal_value <= 64
    return (types.uint64(count, row), generate) if fits else None


def _typed_lowest(context: Any, bits: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], ir.IntType(1)(1))

    return types.uint64(types.uint64), generate


set_scaled: Any = intrinsic(_typed_set)
add_scaled: Any = intrinsic(_typed_add)
dot_product: Any = intrinsic(_typed_dot)
rectify: Any = intrinsic(_typed_rectify)
lowest_bit: Any = intrinsic(_typed_lowest)
