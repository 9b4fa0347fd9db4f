"""An event model's Bellman operators, from a record of its transitions or by working them out.

An event model's transitions, recorded once as a few patterns that many pairs share.

Seen from its first cell, a pair's row of chances and its reward seldom depend on much of the
state. So each pair keeps only that cell and the number of a pattern: six bytes, however many events
there are. Events that lead to the same state are merged.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from adprun.compiling.intrinsics import prefetch, stack_like
from adprun.compiling.linking import specialise
from adprun.compiling.loops import CHECKED, compiled, constant, vectorised
from adprun.compiling.sharing import Hint
from adprun.compiling.streams import scramble
from adprun.core.arrays import EPSILON, Array, Floats, Ints, offsets
from adprun.core.monitor import Forecast, Progress, unwatched
from adprun.core.threads import in_parallel
from adprun.models.search import WIDTH, Reached, load
from adprun.models.simulator import outcome
from adprun.tables.backup import (
    ALL,
    FOLLOW,
    MAXIMISE,
    MIX,
    Choice,
    Rounding,
    Span,
    Sweep,
    equal_shares,
    row_product,
    widest,
)
from adprun.tables.index import StateIndex, box_between, bucket_of

CELLS_PER_STATE = 8  # up to here values are spread over a box
_BOXED = constant()  # whether the index has a bucket for each cell of a box
_SPREAD = constant()  # whether the values themselves are first copied into a box

PAIRS_PER_BLOCK = 2**16 - 1  # each block of states has its own patterns, numbered in 16 bits
OUTCOMES_PER_BLOCK = 2_000_000
BLOCKS_PER_ROUND = 16  # after which the memory is counted
BYTES_PER_PAIR, BYTES_PER_ENTRY = 6, 12
MERGING_BITS = 13  # of the table in which a draft looks for a cell that it has already

MOST_SWEEPS_BETWEEN = 40
SHARES_PER_THREAD = 32  # since pairs differ in their work, by more than is known beforehand
OUTCOME_COST = 10  # in multiply-adds, if it must be worked out
AHEAD = 16  # pairs, whose successors are fetched from memory meanwhile
_RECORDED = constant()


class ListedPairs(NamedTuple):
    """What compiled code needs to work out a listed pair's outcomes."""

    params: Any
    example: Ints  # of a state
    outcomes: int
    positions: StateIndex
    first_pair: Ints
    ids: Ints
    strides: Ints  # of the box's coordinates and of time, and then the cell of the origin
    ended: int  # the id of a terminal state's pair


class Cells:
    """A box with a cell for every vector, if the states fill enough of it; or else their list."""

    def __init__(self, reached: Reached) -> None:
        simulator, space, box = reached.search.simulator, reached.space, reached.index.box
        width, varied = simulator.width, reached.search.tally["varied"][0]
        # The coordinates that events vary go last, so that a pair's successors lie together.
        is_varied = [int(varied) & (1 << j % 62) != 0 for j in range(len(box))]
        order = np.argsort(is_varied, kind="stable")
        turned, cells = box_between(*box[order, :2].T)
        staggered = turned[np.argsort(order), 2]
        self._is_spread = len(box) > 0 and space.layers is None
        self._is_spread &= cells <= min(CELLS_PER_STATE * len(space), np.iinfo(np.int32).max)
        steps, self._count = staggered if self._is_spread else box[:, 2], cells
        strides = np.zeros(width + 2, np.int64)
        strides[: len(box)], strides[-1] = steps, -box[:, 0] @ steps
        pairs = space.first_pair, space.pair_actions()
        own = simulator.params, simulator.blank(1)[0], simulator.outcomes
        self.listing = ListedPairs(*own, reached.index, *pairs, strides, simulator.actions)
        layout = {WIDTH: Hint(width), _BOXED: len(box) > 0, _SPREAD: self._is_spread}
        self.code = {**simulator.code, **layout}

    def blank(self) -> Floats:
        return np.zeros(self._count * self._is_spread)

    def spread(self, values: Floats, blank: Floats) -> Floats:
        if not self._is_spread:
            return values
        blank[self._places] = values
        return blank

    @cached_property
    def _places(self) -> Ints:
        states, strides = self.listing.positions.states, self.listing.strides
        return strides[-1] + np.einsum("ij,j->i", states, strides[: states.shape[1]])


@compiled
def cell_of(listing: ListedPairs, state: Ints, time: int) -> int:
    if not _BOXED:
        return int(np.int64(listing.positions.buckets[bucket_of(listing.positions, state, time)]))
    cell = listing.strides[len(state) + 1]
    if not _SPREAD:
        cell += time * listing.strides[len(state)]
    for j in range(len(state)):
        cell += state[j] * listing.strides[j]
    return int(cell if _SPREAD else np.int64(listing.positions.buckets[np.uint64(cell)]))


class Patterns(NamedTuple):
    """Pattern p has entries first[p]:first[p + 1]."""

    first: Ints
    reward: Floats
    offset: Ints  # from the pair's first cell
    chance: Floats


class Record(NamedTuple):
    cell: Ints  # of each pair
    pattern: Ints
    shift: int  # a block has 2**shift states
    first_pattern: Ints  # of each block
    patterns: Patterns


def record(cells: Cells, room: float, progress: Progress) -> Record | None:
    """None if that would take more bytes than there is room for."""
    listing, loop = cells.listing, specialise(_record_block, cells.code)
    states, pairs = len(listing.first_pair) - 1, int(listing.first_pair[-1])
    actions = int(np.diff(listing.first_pair).max())
    most = min(PAIRS_PER_BLOCK, max(actions, OUTCOMES_PER_BLOCK // listing.outcomes))
    shift = (most // actions).bit_length() - 1
    drafts = BYTES_PER_ENTRY * most * listing.outcomes
    if shift < 0 or (room := room - BYTES_PER_PAIR * pairs) < drafts:
        return None
    cell, pattern = np.empty(pairs, np.uint32), np.empty(pairs, np.uint16)

    def block(first: int) -> Patterns:
        last = min(first + (1 << shift), states)
        own = int(listing.first_pair[last] - listing.first_pair[first])
        entries = own * listing.outcomes
        blank = np.zeros(own + 1, np.uint32), np.empty(own), np.empty(entries, np.uint32)
        found = Patterns(*blank, np.empty(entries))
        buckets = np.zeros(2 << own.bit_length(), np.uint16)
        entry_of = np.zeros(1 << MERGING_BITS, np.uint32)
        count = loop(listing, first, last, cell, pattern, found, buckets, entry_of)
        sizes = count + 1, count, found.first[count], found.first[count]
        return Patterns(*(part[:size].copy() for part, size in zip(found, sizes, strict=True)))

    blocks: list[Patterns] = []
    taken = 0
    for first in range(0, states, BLOCKS_PER_ROUND << shift):
        last = min(first + (BLOCKS_PER_ROUND << shift), states)
        blocks += (latest := in_parallel(block, range(first, last, 1 << shift)))
        taken += sum(part.nbytes for each in latest for part in each)
        progress(last, Forecast(states))
        if 2 * taken * pairs / listing.first_pair[last] > room:  # joining them takes as much again
            return None
    first_pattern = offsets(np.array([len(each.reward) for each in blocks]))
    return Record(cell, pattern, shift, first_pattern, _joined(blocks))


def _joined(blocks: list[Patterns]) -> Patterns:
    first = offsets(np.concatenate([np.diff(each.first) for each in blocks])).astype(np.uint32)
    return Patterns(
        first, *(np.concatenate(parts) for parts in list(zip(*blocks, strict=True))[1:])
    )


@vectorised
def recorded_worth(
    stored: Record, position: int, pair: int, discount: float, values: Floats
) -> float:
    own = stored.patterns
    number = np.uint64(stored.first_pattern[position >> stored.shift] + stored.pattern[pair])
    near, last = values[stored.cell[pair] :], own.first[number + np.uint64(1)]
    ahead = row_product(own.first[number], last, own.offset, own.chance, near)
    return float(own.reward[number] + discount * ahead)


@compiled
def fetch_successors(stored: Record, pair: int, values: Floats) -> None:
    """Start on the first few lines of the cache that a pair will need."""
    for line in range(3):
        prefetch(values, np.int64(stored.cell[pair]) + 8 * line)


@compiled
def _record_block(
    listing: ListedPairs,
    first: int,
    last: int,
    cell: Ints,
    pattern: Ints,
    found: Patterns,
    buckets: Ints,
    entry_of: Ints,
) -> int:
    """Returns how many patterns it found. `buckets` is a hash table of their numbers plus one."""
    state, count, number = stack_like(WIDTH, listing.example), 0, 0
    for position in range(first, last):
        load(listing.positions.states, position, state)
        for pair in range(listing.first_pair[position], listing.first_pair[position + 1]):
            action = int(np.int64(listing.ids[pair]))
            cell[pair] = _draft(listing, state, action, found, count, entry_of)
            if count == 0 or not _are_alike(found, number, count):
                number = _looked_up(found, count, buckets)
                count += number == count
            pattern[pair] = number
    return count


@compiled
def _draft(
    listing: ListedPairs, state: Ints, action: int, found: Patterns, number: int, entry_of: Ints
) -> int:
    """Write a pair's pattern after the known ones, and return its first cell.

    `entry_of` is never cleared. What it says is checked, and a cell that it has lost comes twice.
    """
    successor, begins = stack_like(WIDTH, state), np.int64(found.first[number])
    ends, entry, latest, least, run, mean, total = begins, begins, -1, 2**62, 0.0, 0.0, 0.0
    for event in range(0 if action == listing.ended else listing.outcomes):
        chance, reward = outcome(listing.params, state, 0, action, event, successor)
        if chance > 0:
            cell = cell_of(listing, successor, 0)
            if cell != latest:
                key = np.uint64((cell * 2_654_435_761 & 2**32 - 1) >> 32 - MERGING_BITS)
                entry, latest, least = np.int64(entry_of[key]), cell, min(least, cell)
                if begins <= entry < ends and found.offset[np.uint64(entry)] == cell:
                    run = found.chance[np.uint64(entry)]
                else:
                    found.offset[np.uint64(ends)], entry_of[key] = cell, ends
                    entry, ends, run = ends, ends + 1, 0.0
            run, mean, total = run + chance, mean + chance * reward, total + chance
            found.chance[np.uint64(entry)] = run
    if action == listing.ended:
        least, total, ends = cell_of(listing, state, 0), 1.0, begins + 1
        found.offset[begins], found.chance[begins] = least, 1.0
    for k in range(np.uint64(begins), np.uint64(ends)):
        found.offset[k] -= least
        found.chance[k] /= total
    found.first[number + 1], found.reward[number] = ends, mean / total
    return least


@compiled
def _are_alike(found: Patterns, one: int, other: int) -> bool:
    mine, theirs = found.first[one], found.first[other]
    length = found.first[one + 1] - mine
    alike = length == found.first[other + 1] - theirs and found.reward[one] == found.reward[other]
    for k in range(length if alike else np.uint64(0)):
        alike &= found.offset[mine + k] == found.offset[theirs + k]
        alike &= found.chance[mine + k] == found.chance[theirs + k]
    return bool(alike)


@compiled
def _looked_up(found: Patterns, draft: int, buckets: Ints) -> int:
    """The number of a known pattern like the draft, or else the draft's own."""
    key = found.reward[draft]
    for k in range(found.first[draft], found.first[draft + 1]):
        key += found.chance[k] * (0.618 * found.offset[k] + (k - found.first[draft]))
    bucket = np.int64(scramble(np.float64(key).view(np.uint64))) & (len(buckets) - 1)
    while buckets[bucket] and not _are_alike(found, buckets[bucket] - 1, draft):
        bucket = (bucket + 1) & (len(buckets) - 1)
    if not buckets[bucket]:
        buckets[bucket] = draft + 1
    return int(buckets[bucket]) - 1


class EventBackup:
    def __init__(self, reached: Reached, room: float, progress: Progress = unwatched) -> None:
        """`room` is the bytes that a record may take. Layers are swept once, and need none."""
        space, tally = reached.space, reached.search.tally[0]
        self._cells, self._room = Cells(reached), room if space.layers is None else 0
        self._progress = progress
        self.work, terms = int(tally["outcomes"]), 3 * self._cells.listing.outcomes + 6
        self.rounding = Rounding(
            terms, terms * EPSILON * tally["cancelled"], tally["largest_reward"]
        )
        self.sweeps_between = min(MOST_SWEEPS_BETWEEN, 3 * space.pairs // len(space) + 3)

    def optimal(self, discount: float, action_indices: Ints) -> Sweep:
        return self._sweep(
            discount, Choice.maximising(self._cells.listing.first_pair, action_indices)
        )

    def following(self, discount: float, decisions: Array) -> Sweep:
        return self._sweep(discount, Choice.following(self._cells.listing.first_pair, decisions))

    @cached_property
    def _kernel(self) -> tuple[Any, Any, float]:
        """The loop, what it reads the transitions from, and the cost of each."""
        if stored := record(self._cells, self._room, self._progress):
            entries = np.diff(stored.patterns.first).mean() * len(stored.cell)
            return specialise(_sweep, {_RECORDED: True}), stored, entries / self.work
        # The search has run every transition with its indices checked.
        loop = specialise(_sweep, {**self._cells.code, _RECORDED: False, CHECKED: False})
        return loop, self._cells.listing, OUTCOME_COST

    def _sweep(self, discount: float, choice: Choice) -> Sweep:
        first_pair, blank = choice.first_pair, self._cells.blank()
        work = self.work * (len(first_pair) / first_pair[-1] if choice.mode == FOLLOW else 1)

        def sweep(values: Floats, out: Floats, shift: float, states: slice = ALL) -> Span:
            (loop, source, cost), spread = self._kernel, self._cells.spread(values, blank)
            arguments = source, choice, discount, shift, values, spread, out
            shares = equal_shares(first_pair, cost * work, states, SHARES_PER_THREAD)
            return widest(in_parallel(lambda share: loop(*arguments, *share), shares))

        return sweep


@compiled
def _worked_out(
    listing: ListedPairs, position: int, pair: int, discount: float, values: Floats
) -> float:
    state, action = stack_like(WIDTH, listing.example), int(np.int64(listing.ids[pair]))
    time = load(listing.positions.states, position, state)
    if action == listing.ended:
        return float(discount * values[cell_of(listing, state, time)])
    successor, worth, total = stack_like(WIDTH, state), 0.0, 0.0
    for number in range(listing.outcomes):
        chance, reward = outcome(listing.params, state, time, action, number, successor)
        if chance > 0:
            worth += chance * (
                reward + discount * values[np.uint64(cell_of(listing, successor, time + 1))]
            )
            total += chance
    return worth / total


@compiled
def _sweep(
    source: Any,
    choice: Choice,
    discount: float,
    shift: float,
    values: Floats,
    spread: Floats,
    out: Floats,
    first: int,
    last: int,
) -> Span:
    low, high, one, final_pair = np.inf, -np.inf, np.uint64(1), choice.first_pair[last] - 1
    for position in range(np.uint64(first), np.uint64(last)):
        begins, ends = choice.first_pair[position], choice.first_pair[position + one]
        if choice.mode == FOLLOW:
            begins += choice.action_indices[position]
            ends, soon = begins + 1, min(position + np.uint64(AHEAD), np.uint64(last - 1))
            if _RECORDED:
                fetch_successors(
                    source, choice.first_pair[soon] + choice.action_indices[soon], spread
                )
        after, best = 0.0 if choice.mode == MIX else -np.inf, np.uint64(begins)
        for pair in range(np.uint64(begins), np.uint64(ends)):
            if choice.mode == MIX and choice.chances[pair] == 0:
                continue
            if _RECORDED:
                if choice.mode != FOLLOW:
                    fetch_successors(source, min(int(np.int64(pair)) + AHEAD, final_pair), spread)
                worth = recorded_worth(source, position, pair, discount, spread)
            else:
                worth = _worked_out(source, position, pair, discount, spread)
            if choice.mode == MIX:
                after += choice.chances[pair] * worth
            else:
                after, best = max(worth, after), np.uint64(pair) if worth > after else best
        if choice.mode == MAXIMISE:
            choice.action_indices[position] = np.int64(best) - begins
        low, high = min(low, after - values[position]), max(high, after - values[position])
        out[position] = after - shift
    return low, high
