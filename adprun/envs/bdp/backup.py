"""The pricing model's Bellman operators, without a matrix.

Classes move independently. With D_j the operator of class j's departures,

    E[V | reject] = W = D_1 ... D_m V,
    E[V | offer i] = W + G_i,   G_i = birth_i (product of D_j over j != i) (V(h + e_i) - V(h)).

The first class is applied straight from V. After that each slab of equal h_1 stands alone, and is
small enough to stay in cache while the other classes are applied to it.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from adprun.compiling.linking import specialise
from adprun.compiling.loops import vectorised
from adprun.compiling.threads import in_parallel
from adprun.core.arrays import Array, Floats, Ints, offsets
from adprun.envs.bdp.lanes import CHUNK_BYTES, blend, chunks
from adprun.envs.bdp.simplex import neighbours, simplex_sizes
from adprun.tables.backup import ALL, Span, Sweep, equal_shares, widest
from adprun.tables.bounded import Rounding
from adprun.tables.space import StateSpace


class Slabs(NamedTuple):
    first: Ints  # where each slab begins, and twice where the last one ends
    chunks: Ints  # of neighbours within a slab: down, then up, for each class but the first
    first_chunk: Ints
    last_chunk: Ints  # for each slab; a smaller slab is a prefix of a larger one
    income: Floats  # from all classes but the first, within a slab
    first_income: Floats  # from the first class, in each slab
    birth: Floats
    death: Floats


class Choice(NamedTuple):
    """Maximise and write `action_indices`, follow them, or follow `chances` if there are any."""

    maximise: bool
    action_indices: Ints
    chances: Floats
    first_pair: Ints


class PricingBackup:
    sweeps_between = 0  # following a rule costs as much as choosing one
    takes_single_precision = True

    def __init__(
        self, space: StateSpace, resources: int, prices: Floats, birth: Floats, death: Floats
    ) -> None:
        self._rates, self._first_pair = (prices, birth, death), space.first_pair
        self._sizes = np.append(simplex_sizes(len(prices) - 1, resources)[::-1], 0)
        self._others = space.coordinates[: self._sizes[0], 1:]
        self._neighbours = neighbours(self._others, resources)
        self._slabs = functools.cache(self._laid_out)
        self.rounding = Rounding(8 * len(prices))
        self.work = len(space) * len(prices) ** 2

    def optimal(self, discount: float, action_indices: Ints) -> Sweep:
        return self._sweep(discount, Choice(True, action_indices, np.empty(0), self._first_pair))

    def following(self, discount: float, rule: Array) -> Sweep:
        action_indices, chances = (
            (rule[:0], rule) if rule.dtype.kind == "f" else (rule, np.empty(0))
        )
        return self._sweep(
            discount, Choice(False, action_indices.astype(np.int32), chances, self._first_pair)
        )

    def _laid_out(self, kind: np.dtype[Any]) -> tuple[Slabs, list[tuple[int, int, Floats]]]:
        """For numbers of one precision; with each thread's slabs and work space."""
        sizes, lanes = self._sizes, CHUNK_BYTES // kind.itemsize
        prices, birth, death = (rates.astype(kind) for rates in self._rates)
        kinds = [chunks(to, lanes) for pair in zip(*self._neighbours, strict=True) for to in pair]
        first_chunk = offsets(np.array([len(each) for each in kinds]))
        counts = [np.searchsorted(each[:, 0], sizes) for each in kinds]
        slabs = Slabs(
            offsets(sizes),
            np.concatenate([np.empty((0, 2), np.uint32), *kinds]),
            first_chunk,
            first_chunk[:-1, None] + np.array(counts, np.int64).reshape(-1, len(sizes)),
            (self._others @ prices[1:]).astype(kind),
            (np.arange(len(sizes)) * prices[0]).astype(kind),
            birth,
            death,
        )
        shares = equal_shares(slabs.first[:-1], self.work / 2)
        return slabs, [(a, b, np.zeros((4, sizes[a] + lanes), kind)) for a, b in shares]

    def _sweep(self, discount: float, choice: Choice) -> Sweep:
        kernel = specialise(_sweep_slabs)

        def sweep(values: Floats, out: Floats, shift: float, states: slice = ALL) -> Span:
            (slabs, shares), number = self._slabs(values.dtype), values.dtype.type
            arguments = (slabs, choice, number(discount), number(shift), values, out)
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
    action_indices, actions = choice.action_indices[first : first + room], choice.first_pair[1]
    if choice.maximise:
        for i in range(room):
            offered, held, action_index = offer[i], gain[i], action_indices[i]
            action_indices[i] = action if offered > held else action_index
            gain[i] = offered if offered > held else held
    elif len(choice.chances) == 0:
        for i in range(room):
            offered, held = offer[i], gain[i]
            gain[i] = offered if action_indices[i] == action else held
    else:
        chances = choice.chances[choice.first_pair[first] + action :]
        for i in range(room):
            gain[i] += chances[i * actions] * offer[i]


@vectorised
def _expect(slabs: Slabs, choice: Choice, slab: int, values: Floats, work: Floats) -> int:
    """Leave the chosen G in work[0]; return the row of `work` that holds W."""
    first, classes = slabs.first, len(slabs.birth)
    here, above = values[first[slab] : first[slab + 1]], values[first[slab + 1] : first[slab + 2]]
    below, room = values[first[max(slab - 1, 0)] :], len(above)
    birth, death = slabs.birth[0], slabs.death[0]
    gain, rejecting, offer, spare = work[0], 1, 2, 3
    staying, arriving = work[rejecting], work[offer]
    for i in range(len(here)):
        gain[i], staying[i] = 0.0, here[i] + death * (below[i] - here[i])
    for i in range(room):
        arriving[i] = birth * (above[i] - here[i])
    if choice.maximise:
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
    low, high = values.dtype.type(np.inf), values.dtype.type(-np.inf)
    for slab in range(first_slab, last_slab):
        first, last = slabs.first[slab], slabs.first[slab + 1]
        rejecting, gain = work[_expect(slabs, choice, slab, values, work)], work[0]
        before, after, income = values[first:last], out[first:last], slabs.first_income[slab]
        for i in range(last - first):
            backed_up = income + slabs.income[i] + discount * (rejecting[i] + gain[i])
            change = backed_up - before[i]
            low, high = change if change < low else low, change if change > high else high
            after[i] = backed_up - shift
    return low, high
