"""The joint action with the greatest sum of its members' scores, among those that keep the links.

No joint action is ever listed. There are three methods:

- One link, of which every action uses 0 or 1, needs only *sorting*. That is exact.
- Links of small whole numbers are a *knapsack* problem, solved by dynamic programming. So is that.
- Otherwise it *repairs*. Each member takes its best action at the links' prices. Then those that
  lose least for what they free give way, and what is left over is given out. If that fails, every
  member falls back on its reserve (see `links`). The action is feasible, but may not be the best.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from adprun.compiling.loops import compiled, outlined, vectorised
from adprun.core.arrays import Floats, Ints, scratch
from adprun.fleets.stepping import FleetArrays, Roster

SORTING = 0
KNAPSACK = 1
REPAIR = 2

# A knapsack with more cells times actions times members than this is too slow for every step.
MOST_KNAPSACK = 1e7
# Repairing gives up after this many moves for each member, on average.
MOVES_A_MEMBER = 50


class Allocation(NamedTuple):
    """The problem at one step, and work space for one thread. The caller fills the first three."""

    first: Ints  # each member's first pair
    options: Ints  # how many pairs it has
    scores: Floats  # (members, its pairs)
    method: int
    prices: Floats  # of the links
    units: Floats  # of each link, in which an excess is measured
    # A knapsack's cell is the sum of uses times strides. Some cells lie beyond the limits.
    strides: Ints
    closed: Floats  # minus infinity for those, and else 0
    may_end: Floats  # the same for the cells that break a link
    best: Floats  # (members + 1, cells)
    # A heap of members, with the greatest key on top.
    heap: Ints
    keys: Floats
    other: Ints  # the pair that each would move to
    excess: Floats  # of each link's use over its limit

    @classmethod
    def of(cls, roster: Roster, prices: Floats) -> Self:
        members = len(roster)
        links = roster.links
        method = method_for(roster)
        strides = np.zeros(0, np.int64)
        closed = np.zeros(0)
        may_end = np.zeros(0)
        if method == KNAPSACK:
            shape = _knapsack_shape(roster)
            totals = np.indices(shape).reshape(len(shape), -1).T
            strides = np.array([math.prod(shape[k + 1 :]) for k in range(len(shape))], np.int64)
            closed = np.where((totals > links.limits + links.slack).any(axis=1), -np.inf, 0.0)
            may_end = np.where(links.are_broken(totals).any(axis=1), -np.inf, 0.0)
        units = [np.abs(use[use != 0]).mean() if use.any() else 1.0 for use in roster.arrays.uses.T]
        return cls(
            first=scratch(members, dtype=np.int64),
            options=scratch(members, dtype=np.int64),
            scores=scratch(members, roster.most_actions),
            method=method,
            prices=np.array(prices, float),
            units=np.array(units),
            strides=strides,
            closed=closed,
            may_end=may_end,
            best=np.empty((members + 1, len(closed))),
            heap=scratch(members, dtype=np.int64),
            keys=scratch(members),
            other=scratch(members, dtype=np.int64),
            excess=scratch(len(links.names)),
        )


def method_for(roster: Roster) -> int:
    if roster.has_unit_link:
        return SORTING
    uses = roster.arrays.uses
    are_whole = (uses >= 0).all() and not (uses % 1).any()
    return KNAPSACK if are_whole and _knapsack_size(roster) <= MOST_KNAPSACK else REPAIR


def allocation_cost(roster: Roster) -> float:
    """Return the work of one allocation. Sorting is counted in the simulator's own cost already."""
    method = method_for(roster)
    if method == KNAPSACK:
        return _knapsack_size(roster) / 400
    return len(roster) * roster.most_actions * 0.1 if method == REPAIR else 0.0


def _knapsack_shape(roster: Roster) -> list[int]:
    """Return the cells along each link.

    Each link but the first has room for one use too many, so that none spills into another.
    """
    spills = roster.arrays.uses.max(axis=0)
    spills[0] = 0
    return [int(room) + 1 for room in roster.links.limits + roster.links.slack + spills]


def _knapsack_size(roster: Roster) -> int:
    return math.prod(_knapsack_shape(roster)) * len(roster) * roster.most_actions


@outlined
def allocate(fleet: FleetArrays, work: Allocation, out: Ints) -> None:
    """Write each member's pair. A tie goes to the earlier member."""
    if work.method == SORTING:
        _by_sorting(fleet, work, out)
    elif _best_alone(fleet, work, 0.0, out):
        return
    elif work.method == KNAPSACK:
        _by_knapsack(fleet, work, out)
    else:
        _best_alone(fleet, work, 1.0, out)
        if not _improved(fleet, work, True, out):
            _fall_back(fleet, work, out)
        _improved(fleet, work, False, out)


@compiled
def _by_sorting(fleet: FleetArrays, work: Allocation, out: Ints) -> None:
    """Give the link's units to the members that gain most by using one."""
    left = int(fleet.limits[0] + fleet.slack[0])
    candidates = 0
    for member in range(len(out)):
        # Its best pair that uses nothing, and its best that uses a unit.
        idle = busy = -1
        idle_score = busy_score = -np.inf
        for k in range(work.options[member]):
            pair = work.first[member] + k
            score = work.scores[member, k]
            if fleet.uses[np.uint64(pair), 0]:
                if busy < 0 or score > busy_score:
                    busy = pair
                    busy_score = score
            elif idle < 0 or score > idle_score:
                idle = pair
                idle_score = score
        out[member] = busy if idle < 0 else idle
        left -= idle < 0
        work.keys[member] = busy_score - idle_score
        work.other[member] = busy
        # It stays in the heap if it has the choice, and either gains or may have to be busy.
        work.heap[candidates] = member
        candidates += (min(idle, busy) >= 0) & (fleet.equalities[0] | (busy_score > idle_score))
    _heapify(work, candidates if left < candidates else 0)
    for taken in range(min(left, candidates)):
        member = work.heap[taken] if left >= candidates else _popped(work, candidates - taken)
        out[member] = work.other[member]


@vectorised
def _by_knapsack(fleet: FleetArrays, work: Allocation, out: Ints) -> None:
    """Find best[i, c], the most that the first i members score with just the uses of cell c.

    Then pick the best last cell that keeps the links, and trace the members' pairs back from it.
    """
    best = work.best
    cells = len(work.closed)
    for cell in range(cells):
        best[0, cell] = -np.inf if cell else 0.0
    for member in range(len(out)):
        before = best[member]
        after = best[member + 1]
        for cell in range(cells):
            after[cell] = -np.inf
        for k in range(work.options[member]):
            shifted = after[_cell_of(fleet, work, work.first[member] + k) :]
            score = work.scores[member, k]
            for cell in range(len(shifted)):
                shifted[cell] = max(shifted[cell], before[cell] + score)
        for cell in range(cells):
            after[cell] += work.closed[cell]

    last = best[len(out)]
    place = 0
    for cell in range(cells):
        if last[cell] + work.may_end[cell] > last[place] + work.may_end[place]:
            place = cell
    for member in range(len(out) - 1, -1, -1):
        most = -np.inf
        for k in range(work.options[member]):
            pair = work.first[member] + k
            earlier = place - _cell_of(fleet, work, pair)
            total = best[member, earlier] + work.scores[member, k] if earlier >= 0 else -np.inf
            if total > most:
                out[member] = pair
                most = total
        place -= _cell_of(fleet, work, out[member])


@compiled
def _cell_of(fleet: FleetArrays, work: Allocation, pair: int) -> int:
    cell = 0
    for link in range(len(work.strides)):
        cell += int(fleet.uses[pair, link]) * work.strides[link]
    return cell


@compiled
def _best_alone(fleet: FleetArrays, work: Allocation, charged: float, out: Ints) -> bool:
    """Write each member's best pair at this share of the prices; return if they are feasible."""
    for member in range(len(out)):
        most = -np.inf
        for k in range(work.options[member]):
            pair = work.first[member] + k
            score = work.scores[member, k]
            for link in range(len(work.prices)):
                score -= charged * work.prices[link] * fleet.uses[pair, link]
            if k == 0 or score > most:
                out[member] = pair
                most = score
    _tally(fleet, work, out)
    return _violation(fleet, work, 0, 0) == 0


@compiled
def _fall_back(fleet: FleetArrays, work: Allocation, out: Ints) -> None:
    """Write each member's best pair that keeps within its reserve."""
    for member in range(len(out)):
        most = -np.inf
        for k in range(work.options[member]):
            pair = work.first[member] + k
            fits = True
            for link in range(len(work.prices)):
                over = fleet.uses[pair, link] - fleet.reserves[member, link]
                fits &= over == 0 or (over < 0 and not fleet.equalities[link])
            if fits and work.scores[member, k] >= most:
                out[member] = pair
                most = work.scores[member, k]
    _tally(fleet, work, out)


@compiled
def _tally(fleet: FleetArrays, work: Allocation, out: Ints) -> None:
    """Write each link's excess under these pairs."""
    for link in range(len(work.excess)):
        work.excess[link] = -fleet.limits[link]
        for pair in out:
            work.excess[link] += fleet.uses[pair, link]


@compiled
def _violation(fleet: FleetArrays, work: Allocation, old: int, new: int) -> float:
    """Return how far the links would be broken, with the new pair in place of the old."""
    total = 0.0
    for link in range(len(work.excess)):
        over = work.excess[link] + (fleet.uses[new, link] - fleet.uses[old, link])
        over = abs(over) if fleet.equalities[link] else over
        total += over / work.units[link] if over > fleet.slack[link] else 0.0
    return total


@compiled
def _weigh_moves(
    fleet: FleetArrays, work: Allocation, member: int, old: int, repairs: bool
) -> None:
    """Note a member's best move from its old pair, and that move's key.

    In repairing, the key is the gain in score for each unit of excess that is mended. Afterwards it
    is the gain for each unit of room that is taken, among the moves that keep the links.
    """
    broken_now = _violation(fleet, work, old, old)
    score = work.scores[member, old - work.first[member]]
    work.keys[member] = -np.inf
    for k in range(work.options[member]):
        pair = work.first[member] + k
        gain = work.scores[member, k] - score
        broken_then = _violation(fleet, work, old, pair)
        key = -np.inf
        if repairs and broken_now - broken_then > 1e-12 * broken_now:
            key = gain / (broken_now - broken_then)
        elif not repairs and gain > 0 and broken_then == 0:
            taken = 1e-9
            for link in range(len(work.units)):
                taken += max(0.0, fleet.uses[pair, link] - fleet.uses[old, link]) / work.units[link]
            key = gain / taken
        if key > work.keys[member]:
            work.keys[member] = key
            work.other[member] = pair


@outlined
def _improved(fleet: FleetArrays, work: Allocation, repairs: bool, out: Ints) -> bool:
    """Make the best move again and again, and return whether the links are then kept."""
    for member in range(len(out)):
        work.heap[member] = member
        _weigh_moves(fleet, work, member, out[member], repairs)
    _heapify(work, len(out))
    for _ in range(MOVES_A_MEMBER * len(out)):
        member = work.heap[0]
        if work.keys[member] == -np.inf or (repairs and _violation(fleet, work, 0, 0) == 0):
            break
        promised = work.keys[member]  # which other moves may have spoilt
        _weigh_moves(fleet, work, member, out[member], repairs)
        if work.keys[member] >= promised - 1e-9 * abs(promised):
            new = work.other[member]
            for link in range(len(work.excess)):
                work.excess[link] += fleet.uses[new, link] - fleet.uses[out[member], link]
            out[member] = new
            _weigh_moves(fleet, work, member, new, repairs)
        _sift(work, 0, len(out))
    return _violation(fleet, work, 0, 0) == 0


@compiled
def _heapify(work: Allocation, size: int) -> None:
    for place in range(size // 2 - 1, -1, -1):
        _sift(work, place, size)


@compiled
def _popped(work: Allocation, size: int) -> int:
    """Take the top member off a heap of this size."""
    member = work.heap[0]
    work.heap[0] = work.heap[size - 1]
    _sift(work, 0, size - 1)
    return member


@compiled
def _precedes(keys: Floats, one: int, other: int) -> bool:
    """Return whether one member's key is the greater, or they tie and it is the earlier."""
    key = keys[np.uint64(one)]
    other_key = keys[np.uint64(other)]
    return (key > other_key) | ((key == other_key) & (one < other))


@compiled
def _sift(work: Allocation, place: int, size: int) -> None:
    """Move the member in this place down the heap to where it belongs."""
    heap = work.heap
    member = heap[place]
    while 2 * place + 1 < size:
        child = 2 * place + 1
        child += child + 1 < size and _precedes(work.keys, heap[child + 1], heap[child])
        if not _precedes(work.keys, heap[child], member):
            break
        heap[place] = heap[child]
        place = child
    heap[place] = member
