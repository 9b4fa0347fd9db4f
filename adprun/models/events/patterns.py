"""An event model's transitions, recorded once as a few patterns that many pairs share.

Seen from its first cell, a pair's row of chances and its reward seldom depend on much of the
state. So each pair keeps only that cell and the number of a pattern: six bytes, however many events
there are. Neighbouring events that lead to the same state are merged.
"""

from typing import NamedTuple

import numpy as np

from adprun.compiling.linking import specialise
from adprun.compiling.loops import compiled, vectorised
from adprun.compiling.simd import prefetch
from adprun.compiling.stack import stack_vector
from adprun.compiling.streams import scramble
from adprun.compiling.threads import in_parallel
from adprun.core.arrays import Floats, Ints, offsets
from adprun.models.events.cells import Cells, Listing, cell_of
from adprun.models.reaching import WIDTH, load
from adprun.models.simulator import outcome
from adprun.tables.backup import row_product

PAIRS_PER_BLOCK = 2**16 - 1  # each block of states has its own patterns, numbered in 16 bits
OUTCOMES_PER_BLOCK = 2_000_000
BLOCKS_PER_ROUND = 16  # after which the memory is counted
BYTES_PER_PAIR = 6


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


def record(cells: Cells, room: float) -> Record | None:
    """None if that would take more bytes than there is room for."""
    listing, loop = cells.listing, specialise(_record_block, cells.code)
    states, pairs = len(listing.first_pair) - 1, int(listing.first_pair[-1])
    most = min(PAIRS_PER_BLOCK, OUTCOMES_PER_BLOCK // listing.outcomes)
    shift = (most // int(np.diff(listing.first_pair).max())).bit_length() - 1
    if shift < 0 or (room := room - BYTES_PER_PAIR * pairs) < 0:
        return None
    cell, pattern = np.empty(pairs, np.uint32), np.empty(pairs, np.uint16)

    def block(first: int) -> Patterns:
        last = min(first + (1 << shift), states)
        own = int(listing.first_pair[last] - listing.first_pair[first])
        entries = own * listing.outcomes
        blank = np.zeros(own + 1, np.uint32), np.empty(own), np.empty(entries, np.uint32)
        found = Patterns(*blank, np.empty(entries))
        buckets = np.zeros(2 << own.bit_length(), np.uint16)
        count = loop(listing, first, last, cell, pattern, found, buckets)
        sizes = count + 1, count, found.first[count], found.first[count]
        return Patterns(*(part[:size].copy() for part, size in zip(found, sizes, strict=True)))

    blocks: list[Patterns] = []
    for first in range(0, states, BLOCKS_PER_ROUND << shift):
        last = min(first + (BLOCKS_PER_ROUND << shift), states)
        blocks += in_parallel(block, range(first, last, 1 << shift))
        taken = sum(part.nbytes for each in blocks for part in each)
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
    listing: Listing,
    first: int,
    last: int,
    cell: Ints,
    pattern: Ints,
    found: Patterns,
    buckets: Ints,
) -> int:
    """Returns how many patterns it found. `buckets` is a hash table of their numbers plus one."""
    state, count, number = stack_vector(WIDTH, listing.first_pair), 0, 0
    for position in range(first, last):
        load(listing.positions.states, position, state)
        for pair in range(listing.first_pair[position], listing.first_pair[position + 1]):
            cell[pair] = _draft(listing, state, int(np.int64(listing.ids[pair])), found, count)
            if count == 0 or not _are_alike(found, number, count):
                number = _looked_up(found, count, buckets)
                count += number == count
            pattern[pair] = number
    return count


@compiled
def _draft(listing: Listing, state: Ints, action: int, found: Patterns, number: int) -> int:
    """Write a pair's pattern after the known ones, and return its first cell."""
    successor, begins = stack_vector(WIDTH, listing.first_pair), np.int64(found.first[number])
    ends, latest, least, run, mean, total = begins, -1, 2**62, 0.0, 0.0, 0.0
    for event in range(0 if action == listing.ended else listing.outcomes):
        chance, reward = outcome(listing.params, state, 0, action, event, successor)
        if chance > 0:
            cell = cell_of(listing, successor, 0)
            if cell != latest:
                found.offset[ends], ends, run = cell, ends + 1, 0.0
                latest, least = cell, min(least, cell)
            run, mean, total = run + chance, mean + chance * reward, total + chance
            found.chance[np.uint64(ends - 1)] = run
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
