"""The joint action with the greatest sum of its members' scores, among those that keep the links.

No joint action is ever listed. One link of unit uses needs only sorting, and links of small whole
numbers are a knapsack problem; both are exact. Otherwise each member takes its best action at the
prices, then those that lose least for what they free give way, and what is left over is given out.
If that fails, every member falls back on its reserve. So the action is always feasible.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from adprun.compiling.loops import compiled, outlined, vectorised
from adprun.core.arrays import Floats, Ints, scratch
from adprun.fleets.links import has_unit_link
from adprun.fleets.stepping import FleetArrays, Roster

SORTING, KNAPSACK, REPAIR = range(3)
MOST_KNAPSACK = 1e7  # cells times actions times members
MOVES_A_MEMBER = 50  # the most, on average, in repairing


class Allocation(NamedTuple):
    """For one thread. The caller fills the first three."""

    first: Ints  # each member's first pair
    options: Ints
    scores: Floats  # (members, its pairs)
    method: int
    prices: Floats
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
    excess: Floats

    @classmethod
    def of(cls, roster: Roster, prices: Floats) -> Self:
        members, uses, links = len(roster), roster.arrays.uses, roster.links
        method, strides, closed, may_end = (
            method_for(roster),
            np.zeros(0, np.int64),
            np.zeros(0),
            np.zeros(0),
        )
        if method == KNAPSACK:
            shape = _knapsack_shape(roster)
            totals = np.indices(shape).reshape(len(shape), -1).T
            strides = np.array([math.prod(shape[k + 1 :]) for k in range(len(shape))], np.int64)
            closed = np.where((totals > links.limits + links.slack).any(axis=1), -np.inf, 0.0)
            may_end = np.where(links.are_broken(totals).any(axis=1), -np.inf, 0.0)
        whole = [scratch(members, dtype=np.int64) for _ in range(4)]
        return cls(
            whole[0],
            whole[1],
            scratch(members, roster.most_actions),
            method,
            np.array(prices, float),
            np.array([np.abs(own[own != 0]).mean() if own.any() else 1.0 for own in uses.T]),
            strides,
            closed,
            may_end,
            np.empty((members + 1, len(closed))),
            whole[2],
            scratch(members),
            whole[3],
            scratch(len(links.names)),
        )


def method_for(roster: Roster) -> int:
    if has_unit_link(roster.members, roster.links):
        return SORTING
    uses = roster.arrays.uses
    is_whole = (uses >= 0).all() and not (uses % 1).any()
    return KNAPSACK if is_whole and _knapsack_size(roster) <= MOST_KNAPSACK else REPAIR


def allocation_cost(roster: Roster) -> float:
    """In the steps of `step_cost`, beyond what a fleet's step counts for."""
    method, options = method_for(roster), len(roster) * roster.most_actions
    return (
        _knapsack_size(roster) / 400 if method == KNAPSACK else options * 0.1 * (method == REPAIR)
    )


def _knapsack_shape(roster: Roster) -> list[int]:
    """Each link but the first has room for one use too many, so that none spills into another."""
    room, most = roster.links.limits + roster.links.slack, roster.arrays.uses.max(axis=0)
    return [
        int(own + spill * (k > 0)) + 1
        for k, (own, spill) in enumerate(zip(room, most, strict=True))
    ]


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
    left, size = int(fleet.limits[0] + fleet.slack[0]), 0
    for member in range(len(out)):
        idle, busy, resting, working = -1, -1, -np.inf, -np.inf
        for k in range(work.options[member]):
            pair, score = work.first[member] + k, work.scores[member, k]
            if fleet.uses[np.uint64(pair), 0]:
                if busy < 0 or score > working:
                    busy, working = pair, score
            elif idle < 0 or score > resting:
                idle, resting = pair, score
        out[member], left = (busy, left - 1) if idle < 0 else (idle, left)
        work.heap[size], work.keys[member], work.other[member] = member, working - resting, busy
        size += (min(idle, busy) >= 0) & (fleet.equalities[0] | (working > resting))
    _heapify(work, size if left < size else 0)
    for taken in range(min(left, size)):
        member = work.heap[taken] if left >= size else _popped(work, size - taken)
        out[member] = work.other[member]


@vectorised
def _by_knapsack(fleet: FleetArrays, work: Allocation, out: Ints) -> None:
    """best[i, c] is the most that the first i members score with just the uses of cell c."""
    best, cells = work.best, len(work.closed)
    for cell in range(cells):
        best[0, cell] = -np.inf if cell else 0.0
    for member in range(len(out)):
        before, after = best[member], best[member + 1]
        for cell in range(cells):
            after[cell] = -np.inf
        for k in range(work.options[member]):
            shifted, score = (
                after[_cell_of(fleet, work, work.first[member] + k) :],
                work.scores[member, k],
            )
            for cell in range(len(shifted)):
                shifted[cell] = max(shifted[cell], before[cell] + score)
        for cell in range(cells):
            after[cell] += work.closed[cell]
    place, last = 0, best[len(out)]
    for cell in range(cells):
        if last[cell] + work.may_end[cell] > last[place] + work.may_end[place]:
            place = cell
    for member in range(len(out) - 1, -1, -1):
        most = -np.inf
        for k in range(work.options[member]):
            before_place = place - _cell_of(fleet, work, work.first[member] + k)
            total = (
                best[member, before_place] + work.scores[member, k]
                if before_place >= 0
                else -np.inf
            )
            if total > most:
                out[member], most = work.first[member] + k, total
        place -= _cell_of(fleet, work, out[member])


@compiled
def _cell_of(fleet: FleetArrays, work: Allocation, pair: int) -> int:
    cell = 0
    for link in range(len(work.strides)):
        cell += int(fleet.uses[pair, link]) * work.strides[link]
    return cell


@compiled
def _best_alone(fleet: FleetArrays, work: Allocation, charged: float, out: Ints) -> bool:
    """Each member's best if it pays such a share of the prices; and whether that is feasible."""
    for member in range(len(out)):
        most = -np.inf
        for k in range(work.options[member]):
            pair, score = work.first[member] + k, work.scores[member, k]
            for link in range(len(work.prices)):
                score -= charged * work.prices[link] * fleet.uses[pair, link]
            if k == 0 or score > most:
                out[member], most = pair, score
    _tally(fleet, work, out)
    return _violation(fleet, work, 0, 0) == 0


@compiled
def _fall_back(fleet: FleetArrays, work: Allocation, out: Ints) -> None:
    for member in range(len(out)):
        most = -np.inf
        for k in range(work.options[member]):
            pair, fits = work.first[member] + k, True
            for link in range(len(work.prices)):
                over = fleet.uses[pair, link] - fleet.reserves[member, link]
                fits &= over == 0 or (over < 0 and not fleet.equalities[link])
            if fits and work.scores[member, k] >= most:
                out[member], most = pair, work.scores[member, k]
    _tally(fleet, work, out)


@compiled
def _tally(fleet: FleetArrays, work: Allocation, out: Ints) -> None:
    for link in range(len(work.excess)):
        work.excess[link] = -fleet.limits[link]
        for pair in out:
            work.excess[link] += fleet.uses[pair, link]


@compiled
def _violation(fleet: FleetArrays, work: Allocation, old: int, new: int) -> float:
    """How far the links would be broken, with one pair in place of another."""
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
    """Note its best move, by the gain for each unit of excess mended, or of room taken."""
    now, score = _violation(fleet, work, old, old), work.scores[member, old - work.first[member]]
    work.keys[member] = -np.inf
    for k in range(work.options[member]):
        pair, gain, key = work.first[member] + k, work.scores[member, k] - score, -np.inf
        then = _violation(fleet, work, old, pair)
        if repairs and now - then > 1e-12 * now:
            key = gain / (now - then)
        elif not repairs and gain > 0 and then == 0:
            taken = 1e-9
            for link in range(len(work.units)):
                taken += max(0.0, fleet.uses[pair, link] - fleet.uses[old, link]) / work.units[link]
            key = gain / taken
        if key > work.keys[member]:
            work.keys[member], work.other[member] = key, pair


@outlined
def _improved(fleet: FleetArrays, work: Allocation, repairs: bool, out: Ints) -> bool:
    """Make the best move again and again. Returns whether the links are kept."""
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
            for link in range(len(work.excess)):
                work.excess[link] += (
                    fleet.uses[work.other[member], link] - fleet.uses[out[member], link]
                )
            out[member] = work.other[member]
            _weigh_moves(fleet, work, member, out[member], repairs)
        _sift(work, 0, len(out))
    return _violation(fleet, work, 0, 0) == 0


@compiled
def _heapify(work: Allocation, size: int) -> None:
    for place in range(size // 2 - 1, -1, -1):
        _sift(work, place, size)


@compiled
def _popped(work: Allocation, size: int) -> int:
    member, work.heap[0] = work.heap[0], work.heap[size - 1]
    _sift(work, 0, size - 1)
    return member


@compiled
def _precedes(keys: Floats, one: int, other: int) -> bool:
    own, others = keys[np.uint64(one)], keys[np.uint64(other)]
    return (own > others) | ((own == others) & (one < other))


@compiled
def _sift(work: Allocation, place: int, size: int) -> None:
    heap, member = work.heap, work.heap[place]
    while 2 * place + 1 < size:
        child = 2 * place + 1
        child += child + 1 < size and _precedes(work.keys, heap[child + 1], heap[child])
        if not _precedes(work.keys, heap[child], member):
            break
        heap[place], place = heap[child], child
    heap[place] = member
