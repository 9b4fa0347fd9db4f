"""An event model's Bellman operators, from a record of its transitions or by working them out.

A state's value is kept in a *cell*: its place in a box with room for every vector, or else in the
list. Seen from the first cell that it can lead to, a pair's row of chances and its reward seldom
depend on much of the state. So many pairs share one *pattern*, and each keeps only that cell and
the pattern's number: six bytes, however many events there are. Events that lead to the same state
are merged.

Where even that would not fit in memory, every sweep calls the model's transition again.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from adprun.compiling.intrinsics import prefetch, stack_like
from adprun.compiling.linking import specialise
from adprun.compiling.loops import CHECKED, Code, compiled, constant, vectorised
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

# Values are spread over a box that has up to this many cells for each state. A box makes patterns
# repeat, and its empty cells cost memory.
CELLS_PER_STATE = 8
# Each block of states has its own patterns, numbered in 16 bits, and at most this many outcomes.
PAIRS_PER_BLOCK = 2**16 - 1
OUTCOMES_PER_BLOCK = 2_000_000
# The memory is counted after this many blocks, at these sizes.
BLOCKS_PER_ROUND = 16
BYTES_PER_PAIR = 6
BYTES_PER_ENTRY = 12
# The size in bits of the hash table by which a pair's outcomes are merged. It must fit the cache.
MERGING_BITS = 13

# At most this many sweeps of one policy come between two backups. More gain little.
MOST_SWEEPS_BETWEEN = 40
# A sweep is cut into this many shares for each thread, since pairs differ in ways not known
# beforehand.
SHARES_PER_THREAD = 32
# The cost of working an outcome out, in multiply-adds.
OUTCOME_COST = 10
# The successors of the pair this far ahead are fetched from memory meanwhile.
AHEAD = 16

_BOXED = constant()  # whether the index has a bucket for each cell of a box
_SPREAD = constant()  # whether the values themselves are first copied into a box
_RECORDED = constant()  # whether the transitions are read from a record
_WORKED_OUT = constant()  # and if not, what gives a pair's worth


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
    """Where each state's value is kept: in a box if the states fill it well, or else a list."""

    def __init__(self, reached: Reached) -> None:
        simulator = reached.search.simulator
        space = reached.space
        box = reached.index.box  # for each coordinate: its least, its greatest, and its stride
        # The coordinates that events vary go last, so that a pair's successors lie together.
        varied = int(reached.search.tally["varied"][0])
        order = np.argsort([varied & (1 << j % 62) != 0 for j in range(len(box))], kind="stable")
        turned, self._count = box_between(*box[order, :2].T)
        most_cells = min(CELLS_PER_STATE * len(space), np.iinfo(np.int32).max)
        self._is_spread = len(box) > 0 and space.layers is None and bool(self._count <= most_cells)
        steps = turned[np.argsort(order), 2] if self._is_spread else box[:, 2]
        strides = np.zeros(simulator.width + 2, np.int64)
        strides[: len(box)] = steps
        strides[-1] = -box[:, 0] @ steps
        self.listing = ListedPairs(
            params=simulator.params,
            example=simulator.blank(1)[0],
            outcomes=simulator.outcomes,
            positions=reached.index,
            first_pair=space.first_pair,
            ids=space.pair_actions(),
            strides=strides,
            ended=simulator.actions,
        )
        layout = {WIDTH: Hint(simulator.width), _BOXED: len(box) > 0, _SPREAD: self._is_spread}
        self.code = {**simulator.code, **layout}

    def blank(self) -> Floats:
        return np.zeros(self._count * self._is_spread)

    def spread(self, values: Floats, blank: Floats) -> Floats:
        """Return the listed values in their cells, using `blank` as the box if there is one."""
        if not self._is_spread:
            return values
        blank[self._places] = values
        return blank

    @cached_property
    def _places(self) -> Ints:
        states = self.listing.positions.states
        strides = self.listing.strides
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
    """Every pair's transitions, as its first cell and the number of a pattern within its block."""

    cell: Ints  # of each pair
    pattern: Ints
    shift: int  # a block has 2**shift states
    first_pattern: Ints  # of each block
    patterns: Patterns


def record(cells: Cells, room: float, progress: Progress) -> Record | None:
    """Return the record, or None if that would take more bytes than there is room for."""
    listing = cells.listing
    states = len(listing.first_pair) - 1
    pairs = int(listing.first_pair[-1])
    actions = int(np.diff(listing.first_pair).max())
    block_pairs = min(PAIRS_PER_BLOCK, max(actions, OUTCOMES_PER_BLOCK // listing.outcomes))
    shift = (block_pairs // actions).bit_length() - 1
    room -= BYTES_PER_PAIR * pairs
    if shift < 0 or room < BYTES_PER_ENTRY * block_pairs * listing.outcomes:
        return None
    cell = np.empty(pairs, np.uint32)
    pattern = np.empty(pairs, np.uint16)
    loop = specialise(_record_block, cells.code)

    def block(first: int) -> Patterns:
        last = min(first + (1 << shift), states)
        most = int(listing.first_pair[last] - listing.first_pair[first])
        found = Patterns(
            first=np.zeros(most + 1, np.uint32),
            reward=np.empty(most),
            offset=np.empty(most * listing.outcomes, np.uint32),
            chance=np.empty(most * listing.outcomes),
        )
        buckets = np.zeros(2 << most.bit_length(), np.uint16)
        entry_of = np.zeros(1 << MERGING_BITS, np.uint32)
        count = loop(listing, first, last, cell, pattern, found, buckets, entry_of)
        sizes = count + 1, count, found.first[count], found.first[count]
        return Patterns(*(part[:size].copy() for part, size in zip(found, sizes, strict=True)))

    blocks: list[Patterns] = []
    taken = 0
    for first in range(0, states, BLOCKS_PER_ROUND << shift):
        last = min(first + (BLOCKS_PER_ROUND << shift), states)
        latest = in_parallel(block, range(first, last, 1 << shift))
        blocks += latest
        taken += sum(part.nbytes for each in latest for part in each)
        progress(last, Forecast(states))
        if 2 * taken * pairs / listing.first_pair[last] > room:  # joining them takes as much again
            return None
    first_pattern = offsets(np.array([len(each.reward) for each in blocks]))
    return Record(
        cell=cell,
        pattern=pattern,
        shift=shift,
        first_pattern=first_pattern,
        patterns=_joined(blocks),
    )


def _joined(blocks: list[Patterns]) -> Patterns:
    return Patterns(
        first=offsets(np.concatenate([np.diff(each.first) for each in blocks])).astype(np.uint32),
        reward=np.concatenate([each.reward for each in blocks]),
        offset=np.concatenate([each.offset for each in blocks]),
        chance=np.concatenate([each.chance for each in blocks]),
    )


@vectorised
def recorded_worth(
    stored: Record, position: int, pair: int, discount: float, values: Floats
) -> float:
    """Return a pair's reward + discount E[values], from its pattern."""
    patterns = stored.patterns
    number = np.uint64(stored.first_pattern[position >> stored.shift] + stored.pattern[pair])
    near = values[stored.cell[pair] :]
    last = patterns.first[number + np.uint64(1)]
    ahead = row_product(patterns.first[number], last, patterns.offset, patterns.chance, near)
    return float(patterns.reward[number] + discount * ahead)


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
    """Record some states' pairs, and return how many patterns they have.

    `buckets` is a hash table of the patterns' numbers plus one.
    """
    state = stack_like(WIDTH, listing.example)
    count = 0
    number = 0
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
    successor = stack_like(WIDTH, state)
    begins = np.int64(found.first[number])
    ends = begins
    entry = begins
    latest = -1
    least = 2**62
    run = 0.0
    mean = 0.0
    total = 0.0
    for event in range(0 if action == listing.ended else listing.outcomes):
        chance, reward = outcome(listing.params, state, 0, action, event, successor)
        if chance > 0:
            cell = cell_of(listing, successor, 0)
            if cell != latest:
                key = np.uint64((cell * 2_654_435_761 & 2**32 - 1) >> 32 - MERGING_BITS)
                entry = np.int64(entry_of[key])
                latest = cell
                least = min(least, cell)
                if begins <= entry < ends and found.offset[np.uint64(entry)] == cell:
                    run = found.chance[np.uint64(entry)]
                else:
                    found.offset[np.uint64(ends)] = cell
                    entry_of[key] = ends
                    entry = ends
                    ends += 1
                    run = 0.0
            run = run + chance
            mean = mean + chance * reward
            total = total + chance
            found.chance[np.uint64(entry)] = run
    if action == listing.ended:
        least = cell_of(listing, state, 0)
        total = 1.0
        ends = begins + 1
        found.offset[begins] = least
        found.chance[begins] = 1.0
    for k in range(np.uint64(begins), np.uint64(ends)):
        found.offset[k] -= least
        found.chance[k] /= total
    found.first[number + 1] = ends
    found.reward[number] = mean / total
    return least


@compiled
def _are_alike(found: Patterns, one: int, other: int) -> bool:
    mine = found.first[one]
    theirs = found.first[other]
    length = found.first[one + 1] - mine
    alike = length == found.first[other + 1] - theirs and found.reward[one] == found.reward[other]
    for k in range(length if alike else np.uint64(0)):
        alike &= found.offset[mine + k] == found.offset[theirs + k]
        alike &= found.chance[mine + k] == found.chance[theirs + k]
    return bool(alike)


@compiled
def _looked_up(found: Patterns, draft: int, buckets: Ints) -> int:
    """Return the number of a known pattern like the draft, or else the draft's own."""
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
    """The Bellman operators on an event model's listed states.

    `room` is the bytes that a record may take. Layers are swept only once, and so get none.
    """

    def __init__(self, reached: Reached, room: float, progress: Progress = unwatched) -> None:
        space = reached.space
        tally = reached.search.tally[0]
        self._cells = Cells(reached)
        self._room = room if space.layers is None else 0
        self._progress = progress
        self.work = int(tally["outcomes"])
        terms = 3 * self._cells.listing.outcomes + 6  # the roundings in one pair's worth
        reward_error = terms * EPSILON * tally["cancelled"]
        self.rounding = Rounding(terms, reward_error, tally["largest_reward"])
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
        calling = {_RECORDED: False, _WORKED_OUT: _worked_out, CHECKED: False}
        loop = specialise(_sweep, {**self._cells.code, **calling})
        return loop, self._cells.listing, OUTCOME_COST

    def _sweep(self, discount: float, choice: Choice) -> Sweep:
        first_pair = choice.first_pair
        blank = self._cells.blank()
        work = self.work * (len(first_pair) / first_pair[-1] if choice.mode == FOLLOW else 1)

        def sweep(values: Floats, out: Floats, shift: float, states: slice = ALL) -> Span:
            loop, source, cost = self._kernel
            spread = self._cells.spread(values, blank)
            arguments = source, choice, discount, shift, values, spread, out
            shares = equal_shares(first_pair, cost * work, states, SHARES_PER_THREAD)
            return widest(in_parallel(lambda share: loop(*arguments, *share), shares))

        return sweep


class WorkedBackup:
    """The Bellman operators of any list whose pairs' worths a compiled function works out.

    `pair_worth` is like `_worked_out`, with `source` for its first argument.
    """

    sweeps_between = 0

    def __init__(self, source: Any, pair_worth: Any, code: Code, terms: int, work: int) -> None:
        self._source = source
        self._loop = specialise(_sweep, {**code, _RECORDED: False, _WORKED_OUT: pair_worth})
        self.rounding = Rounding(terms)
        self.work = work

    def optimal(self, discount: float, action_indices: Ints) -> Sweep:
        return self._sweep(discount, Choice.maximising(self._source.first_pair, action_indices))

    def following(self, discount: float, decisions: Array) -> Sweep:
        return self._sweep(discount, Choice.following(self._source.first_pair, decisions))

    def _sweep(self, discount: float, choice: Choice) -> Sweep:
        def sweep(values: Floats, out: Floats, shift: float, states: slice = ALL) -> Span:
            arguments = self._source, choice, discount, shift, values, values, out
            shares = equal_shares(choice.first_pair, OUTCOME_COST * self.work, states, each=2)
            return widest(in_parallel(lambda share: self._loop(*arguments, *share), shares))

        return sweep


@compiled
def _worked_out(
    listing: ListedPairs, position: int, pair: int, discount: float, values: Floats
) -> float:
    """Return a pair's reward + discount E[values], by calling the model."""
    state = stack_like(WIDTH, listing.example)
    action = int(np.int64(listing.ids[pair]))
    time = load(listing.positions.states, position, state)
    if action == listing.ended:
        return float(discount * values[cell_of(listing, state, time)])
    successor = stack_like(WIDTH, state)
    worth = 0.0
    total = 0.0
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
    """Back up some states, and return the least and the greatest change in their values."""
    low = np.inf
    high = -np.inf
    one = np.uint64(1)
    final_pair = choice.first_pair[last] - 1
    for position in range(np.uint64(first), np.uint64(last)):
        begins = choice.first_pair[position]
        ends = choice.first_pair[position + one]
        if choice.mode == FOLLOW:
            begins += choice.action_indices[position]
            ends = begins + 1
            soon = min(position + np.uint64(AHEAD), np.uint64(last - 1))
            if _RECORDED:
                fetch_successors(
                    source, choice.first_pair[soon] + choice.action_indices[soon], spread
                )
        after = 0.0 if choice.mode == MIX else -np.inf
        best = np.uint64(begins)
        for pair in range(np.uint64(begins), np.uint64(ends)):
            if choice.mode == MIX and choice.chances[pair] == 0:
                continue
            if _RECORDED:
                if choice.mode != FOLLOW:
                    fetch_successors(source, min(int(np.int64(pair)) + AHEAD, final_pair), spread)
                worth = recorded_worth(source, position, pair, discount, spread)
            else:
                worth = _WORKED_OUT(source, position, pair, discount, spread)
            if choice.mode == MIX:
                after += choice.chances[pair] * worth
            else:
                after, best = max(worth, after), np.uint64(pair) if worth > after else best
        if choice.mode == MAXIMISE:
            choice.action_indices[position] = np.int64(best) - begins
        low = min(low, after - values[position])
        high = max(high, after - values[position])
        out[position] = after - shift
    return low, high
