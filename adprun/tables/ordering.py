"""A table's states in an order in which successors come first, wherever cycles allow."""

from typing import NamedTuple

import numpy as np

from adprun.compiling.linking import specialise
from adprun.compiling.loops import compiled
from adprun.core.arrays import Ints
from adprun.tables.backup import Rows

_UNSEEN, _PLACED = 0, np.iinfo(np.int32).max


class Ordering(NamedTuple):
    """Strong component c is states[first[c]:first[c + 1]], and leads only to earlier ones."""

    states: Ints
    first: Ints
    place: Ints  # of each state among `states`


def successors_first(rows: Rows) -> Ordering:
    count = len(rows.first_pair) - 1
    ordering = Ordering(
        np.empty(count, np.uint32), np.zeros(count + 1, np.int32), np.empty(count, np.int32)
    )
    work = np.zeros((5, count + 1), np.int32)
    components = specialise(_search)(rows, ordering, *work)
    return ordering._replace(first=ordering.first[: components + 1])


@compiled
def _search(
    rows: Rows, out: Ordering, low: Ints, rank: Ints, path: Ints, cursor: Ints, finished: Ints
) -> int:
    """Tarjan's (1972) depth-first search. A component's states keep their order of finishing.

    `rank` counts the states as they are met, and `low` is the least rank that one leads back to.
    """
    met = waiting = components = 0
    for root in range(len(out.states)):
        path[0], depth = root, 0 if low[root] == _UNSEEN else -1
        while depth >= 0:
            state = path[depth]
            if low[state] == _UNSEEN:
                met += 1
                low[state] = rank[state] = met
                cursor[depth] = rows.first_outcome[rows.first_pair[state]]
            k, end = cursor[depth], np.int32(rows.first_outcome[rows.first_pair[state + 1]])
            while k < end and low[rows.successor[k]] != _UNSEEN:
                low[state] = min(low[state], low[rows.successor[k]])
                k += 1
            if k < end:
                cursor[depth], path[depth + 1] = k, rows.successor[k]
                depth += 1
                continue
            finished[waiting] = state
            waiting, depth = waiting + 1, depth - 1
            if low[state] == rank[state]:
                waiting = _place(out, components, low, rank, finished, waiting)
                components += 1
    return components


@compiled
def _place(out: Ordering, number: int, low: Ints, rank: Ints, finished: Ints, waiting: int) -> int:
    """The last state to finish, and those met after it, are a component. Returns how many wait."""
    begins, place = waiting - 1, out.first[number]
    while begins > 0 and rank[finished[begins - 1]] > rank[finished[waiting - 1]]:
        begins -= 1
    for k in range(begins, waiting):
        out.states[place], out.place[finished[k]], low[finished[k]] = finished[k], place, _PLACED
        place += 1
    out.first[number + 1] = place
    return begins
