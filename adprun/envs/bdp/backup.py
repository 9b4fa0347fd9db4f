"""The pricing model's Bellman operators, without a matrix.

Classes move independently. With D_j the operator of class j's departures,

    E[V | reject] = W = D_1 ... D_m V,
    E[V | offer i] = W + G_i,   G_i = birth_i (product of D_j over j != i) (V(h + e_i) - V(h)).

The first class is applied straight from V. After that each slab of equal h_1 stands alone, and is
small enough to stay in cache while the other classes are applied to it.

Each of these operators is a *blend*, out[i] = a x[i] + b x[neighbour[i]]. Neighbours come in
consecutive runs, about 13 long in the paper's large example. That is too short for the compiler's
vectoriser, so runs are cut into *chunks* of LANES entries ahead of time. A chunk may spill past its
run: the next one overwrites the spill, and arrays have LANES spare entries.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from adprun.compiling.linking import specialise
from adprun.compiling.loops import compiled, vectorised
from adprun.compiling.simd import greater, lesser
from adprun.core.arrays import Array, Floats, Ints, offsets
from adprun.core.threads import in_parallel
from adprun.envs.bdp.kernels import neighbours, simplex_sizes
from adprun.tables.backup import (
    ALL,
    FOLLOW,
    MAXIMISE,
    Choice,
    Rounding,
    Span,
    Sweep,
    equal_shares,
    widest,
)
from adprun.tables.space import StateSpace

LANES = 8


def chunks(neighbour: Ints) -> Ints:
    """Return rows of (first entry, its neighbour), in order."""
    entry = np.arange(len(neighbour))
    begins = np.diff(neighbour.astype(np.int64) - entry, prepend=len(neighbour)) != 0
    first = np.flatnonzero((entry - np.maximum.accumulate(entry * begins)) % LANES == 0)
    return np.column_stack([first, neighbour[first]]).astype(np.uint32)


@compiled
def blend(rows: Ints, weight: float, other: float, source: Floats, out: Floats) -> None:
    """Write out[i] = weight source[i] + other source[neighbour of i], for these chunks."""
    for k in range(len(rows)):
        _blend_chunk(np.int64(rows[k, 0]), np.int64(rows[k, 1]), weight, other, source, out)


def _typed_chunk(
    context: Any, at: Any, near: Any, weight: Any, other: Any, source: Any, out: Any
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

    return types.void(at, near, weight, other, source, out), generate


_blend_chunk: Any = intrinsic(_typed_chunk)


class Slabs(NamedTuple):
    first: Ints  # where each slab begins, and twice where the last one ends
    chunks: Ints  # of neighbours within a slab: down, then up, for each class but the first
    first_chunk: Ints
    last_chunk: Ints  # for each slab; a smaller slab is a prefix of a larger one
    income: Floats  # from all classes but the first, within a slab
    first_price: float
    birth: Floats
    death: Floats


class PricingBackup:
    sweeps_between = 0  # following a rule costs as much as choosing one

    def __init__(
        self, space: StateSpace, resources: int, prices: Floats, birth: Floats, death: Floats
    ) -> None:
        sizes = np.append(simplex_sizes(len(prices) - 1, resources)[::-1], 0)
        others = space.coordinates[: sizes[0], 1:]
        kinds = [
            chunks(to) for pair in zip(*neighbours(others, resources), strict=True) for to in pair
        ]
        first_chunk = offsets(np.array([len(kind) for kind in kinds]))
        counts = [np.searchsorted(kind[:, 0], sizes) for kind in kinds]
        self.rounding = Rounding(8 * len(prices))
        self.work = len(space) * len(prices) ** 2
        self._first_pair = space.first_pair
        self._slabs = Slabs(
            offsets(sizes),
            np.concatenate([np.empty((0, 2), np.uint32), *kinds]),
            first_chunk,
            first_chunk[:-1, None] + np.array(counts, np.int64).reshape(-1, len(sizes)),
            others @ prices[1:],
            prices[0],
            birth,
            death,
        )

    def optimal(self, discount: float, action_indices: Ints) -> Sweep:
        return self._sweep(discount, Choice.maximising(self._first_pair, action_indices))

    def following(self, discount: float, decisions: Array) -> Sweep:
        return self._sweep(discount, Choice.following(self._first_pair, decisions))

    def _sweep(self, discount: float, choice: Choice) -> Sweep:
        slabs = self._slabs
        kernel = specialise(_sweep_slabs)
        classes = len(self._slabs.birth)
        shares = [
            (first, last, np.zeros((4, slabs.first[first + 1] - slabs.first[first] + LANES)))
            for first, last in equal_shares(slabs.first[:-1], slabs.first[-1] * classes**2 / 2)
        ]

        def sweep(values: Floats, out: Floats, shift: float, states: slice = ALL) -> Span:
            arguments = (slabs, choice, discount, shift, values, out)
            return widest(in_parallel(lambda share: kernel(*arguments, *share), shares))

        return sweep


@vectorised
def _move(slabs: Slabs, j: int, up: bool, slab: int, source: Floats, out: Floats) -> None:
    """Apply class j's D, or its birth rate times the difference upward, over one slab's extent."""
    kind = 2 * (j - 1) + up
    rows = slabs.chunks[slabs.first_chunk[kind] : slabs.last_chunk[kind, slab]]
    rate = slabs.birth[j] if up else slabs.death[j]
    blend(rows, -rate if up else 1 - rate, rate, source, out)


@vectorised
def _take(choice: Choice, first: int, room: int, action: int, offer: Floats, gain: Floats) -> None:
    """Fold one offer's G into the gain over rejecting."""
    action_indices = choice.action_indices[first : first + room]
    actions = choice.first_pair[1]
    if choice.mode == MAXIMISE:
        for i in range(room):  # offers come in rising order, and a maximum needs no masked store
            offered = offer[i]
            held = gain[i]
            better = np.int32(action) if offered > held else np.int32(0)
            action_indices[i] = max(action_indices[i], better)
            gain[i] = greater(offered, held)
    elif choice.mode == FOLLOW:
        for i in range(room):
            gain[i] += offer[i] if action_indices[i] == action else 0.0
    else:
        chances = choice.chances[choice.first_pair[first] + action :]
        for i in range(room):
            gain[i] += chances[i * actions] * offer[i]


@vectorised
def _expect(slabs: Slabs, choice: Choice, slab: int, values: Floats, work: Floats) -> int:
    """Leave the chosen G in work[0]; return the row of `work` that holds W."""
    first = slabs.first
    classes = len(slabs.birth)
    here = values[first[slab] : first[slab + 1]]
    above = values[first[slab + 1] : first[slab + 2]]
    below = values[first[max(slab - 1, 0)] :]
    room = len(above)
    birth = slabs.birth[0]
    death = slabs.death[0]
    gain = work[0]
    rejecting = 1
    offer = 2
    spare = 3
    staying = work[rejecting]
    arriving = work[offer]
    for i in range(len(here)):
        gain[i] = 0.0
        staying[i] = here[i] + death * (below[i] - here[i])
    for i in range(room):
        arriving[i] = birth * (above[i] - here[i])
    if choice.mode == MAXIMISE:
        choice.action_indices[first[slab] : first[slab + 1]] = 0
    for j in range(classes):
        if j > 0:
            _move(slabs, j, True, slab + 1, work[rejecting], work[offer])
            _move(slabs, j, False, slab, work[rejecting], work[spare])
            rejecting, spare = spare, rejecting
        for later in range(j + 1, classes):
            _move(slabs, later, False, slab + 1, work[offer], work[spare])
            offer, spare = spare, offer
        _take(choice, first[slab], room, j + 1, work[offer], gain)
    return rejecting


@vectorised
def _sweep_slabs(
    slabs: Slabs,
    choice: Choice,
    discount: float,
    shift: float,
    values: Floats,
    out: Floats,
    first_slab: int,
    last_slab: int,
    work: Floats,
) -> Span:
    low = np.inf
    high = -np.inf
    for slab in range(first_slab, last_slab):
        first = slabs.first[slab]
        last = slabs.first[slab + 1]
        rejecting = work[_expect(slabs, choice, slab, values, work)]
        gain = work[0]
        before = values[first:last]
        after = out[first:last]
        income = slab * slabs.first_price
        for i in range(last - first):
            backed_up = income + slabs.income[i] + discount * (rejecting[i] + gain[i])
            change = backed_up - before[i]
            low = lesser(low, change)
            high = greater(high, change)
            after[i] = backed_up - shift
    return low, high
