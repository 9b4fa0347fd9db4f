"""An event model's Bellman operators, which work out each transition afresh and store none."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from adprun.compiling.linking import specialise
from adprun.compiling.loops import CHECKED, compiled, constant
from adprun.compiling.stack import stack_vector
from adprun.compiling.threads import in_parallel
from adprun.core.arrays import EPSILON, Array, Floats, Ints
from adprun.models.reached import Reached
from adprun.models.reaching import WIDTH, load
from adprun.models.simulator import outcome, outcome_count
from adprun.tables.backup import ALL, Span, Sweep, equal_shares, widest
from adprun.tables.bounded import Rounding
from adprun.tables.index import StateIndex, bucket_of

MOST_SWEEPS_BETWEEN = 40
CELLS_PER_STATE = 4  # up to here values are spread over a box
STAGGER = 9  # cells between its slabs, so that they do not all share a few lines of the cache
OUTCOME_COST = 10  # in multiply-adds
_MAXIMISE, _FOLLOW, _MIX = range(3)
_BOXED = constant()  # whether the index has a bucket for each cell of a box
_SPREAD = constant()  # whether the values themselves are first copied into a box
_NORMALISES = constant()  # whether the chances may sum to a little more or less than 1


class _Listing(NamedTuple):
    params: Any
    positions: StateIndex
    first_pair: Ints
    ids: Ints
    strides: Ints  # of that box, and then the bucket of the origin
    ended: int  # the id of a terminal state's pair


class _Choice(NamedTuple):
    mode: int
    action_indices: Ints
    chances: Floats


class EventBackup:
    def __init__(self, reached: Reached, varies: bool) -> None:
        simulator, space, tally = reached.search.simulator, reached.space, reached.search.tally[0]
        params, width = simulator.data.params, simulator.blank(1).size
        box, strides = reached.index.box, np.zeros(width + 1, np.int64)
        staggered, cells = _staggered(box)
        spread = len(box) > 0 and space.layers is None and cells <= CELLS_PER_STATE * len(space)
        steps, self._cells = (staggered, cells) if spread else (box[:, 2], 0)
        strides[: len(box)], strides[-1] = steps, -box[:, 0] @ steps
        self._listing = _Listing(
            params,
            reached.index,
            space.first_pair,
            space.pair_actions(),
            strides,
            simulator.actions,
        )
        # The search has run every transition with its indices checked.
        self._code = {**simulator.code, WIDTH: width, _NORMALISES: varies, CHECKED: False}
        self._code |= {_BOXED: len(box) > 0, _SPREAD: spread}
        self.work, terms = int(tally["outcomes"]), 3 * params.outcomes + 6
        self.rounding = Rounding(
            terms, terms * EPSILON * tally["cancelled"], tally["largest_reward"]
        )
        self.sweeps_between = min(MOST_SWEEPS_BETWEEN, 3 * space.pairs // len(space) + 3)

    def optimal(self, discount: float, action_indices: Ints) -> Sweep:
        return self._sweep(discount, _Choice(_MAXIMISE, action_indices, np.empty(0)))

    def following(self, discount: float, rule: Array) -> Sweep:
        if rule.dtype.kind == "f":
            return self._sweep(discount, _Choice(_MIX, np.empty(0, np.int32), rule))
        return self._sweep(
            discount, _Choice(_FOLLOW, rule.astype(np.int32, copy=False), np.empty(0))
        )

    @cached_property
    def _kernel(self) -> Any:
        return specialise(_sweep, self._code)

    @cached_property
    def _places(self) -> Ints:
        """Each state's cell in the box."""
        states, strides = self._listing.positions.states, self._listing.strides
        return strides[-1] + np.einsum("ij,j->i", states, strides[: states.shape[1]])

    def _sweep(self, discount: float, choice: _Choice) -> Sweep:
        first_pair = self._listing.first_pair
        work = (
            OUTCOME_COST
            * self.work
            * (len(first_pair) / first_pair[-1] if choice.mode == _FOLLOW else 1)
        )
        box = np.zeros(self._cells)

        def sweep(values: Floats, out: Floats, shift: float, states: slice = ALL) -> Span:
            if len(box):
                box[self._places] = values
            spread = box if len(box) else values
            arguments = self._listing, choice, discount, shift, values, spread, out
            shares = equal_shares(first_pair, work, states)
            return widest(in_parallel(lambda share: self._kernel(*arguments, *share), shares))

        return sweep


def _staggered(box: Ints) -> tuple[Ints, int]:
    """The strides, and the number of cells."""
    strides = [1]
    for size in reversed((box[:, 1] - box[:, 0] + 1).tolist()):
        slab = strides[0] * size
        strides.insert(0, slab + STAGGER * (slab > 20 * STAGGER))
    return np.array(strides[1:], np.int64), strides[0]


@compiled
def _bucket(listing: _Listing, state: Ints) -> int:
    if not _BOXED:
        return bucket_of(listing.positions, state)
    bucket = listing.strides[WIDTH]
    for j in range(WIDTH):
        bucket += state[j] * listing.strides[j]
    return int(bucket)


@compiled
def _worth(listing: _Listing, state: Ints, action: int, discount: float, values: Floats) -> float:
    successor = stack_vector(WIDTH, listing.first_pair)
    worth, total = 0.0, 0.0
    for number in range(outcome_count(listing.params)):
        chance, reward = outcome(listing.params, state, action, number, successor)
        if chance > 0:
            cell = np.uint64(_bucket(listing, successor))
            later = values[cell] if _SPREAD else values[np.uint32(listing.positions.buckets[cell])]
            worth += chance * (reward + discount * later)
            total += chance
    return worth / total if _NORMALISES else worth


@compiled
def _sweep(
    listing: _Listing,
    choice: _Choice,
    discount: float,
    shift: float,
    values: Floats,
    spread: Floats,
    out: Floats,
    first: int,
    last: int,
) -> Span:
    state, low, high = stack_vector(WIDTH, listing.first_pair), np.inf, -np.inf
    for position in range(first, last):
        load(listing.positions.states, position, state)
        begins, ends = listing.first_pair[position], listing.first_pair[position + 1]
        if choice.mode == _FOLLOW:
            begins += choice.action_indices[position]
            ends = begins + 1
        after = 0.0 if choice.mode == _MIX else -np.inf
        for pair in range(begins, ends):
            if choice.mode == _MIX and choice.chances[pair] == 0:
                continue
            worth = discount * values[position]
            if listing.ids[pair] != listing.ended:
                worth = _worth(listing, state, int(np.int64(listing.ids[pair])), discount, spread)
            if choice.mode == _MIX:
                after += choice.chances[pair] * worth
            elif worth > after:
                after = worth
                if choice.mode == _MAXIMISE:
                    choice.action_indices[position] = pair - begins
        low, high = min(low, after - values[position]), max(high, after - values[position])
        out[position] = after - shift
    return low, high
