"""out[i] = a x[i] + b x[neighbour[i]], eight entries at a time.

Neighbours come in consecutive runs, about 13 long in the paper's large example. That is too short
for the compiler's own vectoriser, so runs are cut into fixed-width chunks ahead of time. A chunk
may spill past its run: the next one overwrites the spill, and arrays have LANES spare entries.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from adprun.compiling.loops import compiled
from adprun.core.arrays import Floats, Ints

LANES = 8


def chunks(neighbour: Ints) -> Ints:
    """Rows of (first entry, its neighbour), in order."""
    entry = np.arange(len(neighbour))
    begins = np.diff(neighbour.astype(np.int64) - entry, prepend=len(neighbour)) != 0
    first = np.flatnonzero((entry - np.maximum.accumulate(entry * begins)) % LANES == 0)
    return np.column_stack([first, neighbour[first]]).astype(np.uint32)


@compiled
def blend(rows: Ints, own: float, other: float, source: Floats, out: Floats) -> None:
    for k in range(len(rows)):
        _blend_chunk(np.int64(rows[k, 0]), np.int64(rows[k, 1]), own, other, source, out)


def _typed_chunk(
    context: Any, at: Any, near: Any, own: Any, other: Any, source: Any, out: Any
) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        vector = ir.VectorType(ir.DoubleType(), LANES)

        def address(array: int, offset: int) -> Any:
            kind = context.make_array(signature.args[array])
            data = kind(context, builder, arguments[array]).data
            return builder.bitcast(builder.gep(data, [arguments[offset]]), vector.as_pointer())

        def scaled(offset: int, factor: int) -> Any:
            spread = ir.Constant(vector, None)
            for lane in range(LANES):
                spread = builder.insert_element(spread, arguments[factor], ir.IntType(32)(lane))
            return builder.fmul(spread, builder.load(address(4, offset), align=8))

        builder.store(builder.fadd(scaled(0, 2), scaled(1, 3)), address(5, 0), align=8)

    return types.void(at, near, own, other, source, out), generate


_blend_chunk: Any = intrinsic(_typed_chunk)
