"""An index of states that grows as a search finds them."""

import numpy as np

from adprun.compiling.linking import specialise
from adprun.compiling.loops import compiled
from adprun.core.arrays import Array, Ints
from adprun.tables.index import (
    CELLS_PER_STATE,
    NO_BOX,
    StateIndex,
    box_around,
    box_between,
    bucket_of,
    cells_in,
    filled_index,
    index_states,
)

FIRST_ROOM = 1 << 10
SPARE_CELLS = 8  # a side that must grow gets one cell more for each so many


class GrowingIndex:
    """Distinct states in the order of finding. Compiled code adds to it until one does not fit.

    It has a box whenever the states so far fill enough of one, and else a hash table.
    """

    def __init__(self, width: int) -> None:
        self.count = np.zeros(1 + width, np.int64)  # and then the last state that did not fit
        self.index = filled_index(
            np.empty((FIRST_ROOM, width), np.int32), 0, 2 * FIRST_ROOM, NO_BOX
        )

    def __len__(self) -> int:
        return int(self.count[0])

    @property
    def states(self) -> Array:
        return self.index.states[: len(self)]

    def grow(self) -> None:
        """Make room for the state that did not fit."""
        states, box = self.index.states, self.index.box
        if len(self) == len(states):
            states = np.empty((2 * len(self), states.shape[1]), np.int32)
            states[: len(self)] = self.states
        low, high = (box if len(box) else box_around(self.states)[0])[:, :2].T
        wanted, spare = self.count[1:], (high - low) // SPARE_CELLS
        low = np.where(wanted < low, wanted - spare, low)
        wider, cells = box_between(low, np.where(wanted > high, wanted + spare, high))
        if np.array_equal(wider, box):
            self.index = self.index._replace(states=states)
            return
        self.index = index_states(None)  # so that two tables are never held at once
        boxed = cells <= CELLS_PER_STATE * len(self)
        self.index = filled_index(
            states, len(self), *((cells, wider) if boxed else (2 * len(states), NO_BOX))
        )

    def take_sorted(self) -> Array:
        """The states in dictionary order. The index gives up its memory, and keeps its count."""
        states, buckets = self.states, self.index.buckets
        states = states.take(buckets[buckets >= 0], 0) if len(self.index.box) else _sorted(states)
        self.index = filled_index(states[:0].copy(), 0, 0, NO_BOX)
        return states

    def extend(self, states: Array) -> Ints:
        """Add those that are new, and return the position of each."""
        positions, done = np.empty(len(states), np.int64), 0
        states = np.ascontiguousarray(states, np.int64)  # as a simulator's, to share compiled code
        while (done := specialise(_add_all)(self.index, self.count, states, positions, done)) >= 0:
            self.grow()
        return positions


def _sorted(states: Array) -> Array:
    box, cells = box_around(states)
    order = np.argsort(cells_in(box, states)) if cells < 2**62 else np.lexsort(states.T[::-1])
    return states[order]


@compiled
def add_state(index: StateIndex, count: Ints, state: Ints, time: int) -> int:
    """The state's position, which is the last if it is new; or -1 if it does not fit."""
    bucket = bucket_of(index, state, time)
    if bucket >= 0 and index.buckets[bucket] >= 0:
        return int(index.buckets[bucket])
    timed = index.states.shape[1] > len(state)
    if bucket < 0 or count[0] == len(index.states):
        _write_row(state, time, timed, count[1:])
        return -1
    _write_row(state, time, timed, index.states[count[0]])
    index.buckets[bucket] = count[0]
    count[0] += 1
    return int(count[0] - 1)


@compiled
def _add_all(index: StateIndex, count: Ints, states: Array, positions: Ints, first: int) -> int:
    """Returns the first state that there was no room for, or -1."""
    for k in range(first, len(states)):
        positions[k] = add_state(index, count, states[k], 0)
        if positions[k] < 0:
            return k
    return -1


@compiled
def _write_row(state: Ints, time: int, timed: bool, row: Ints) -> None:
    for j in range(len(state)):
        row[j] = state[j]
    if timed:
        row[len(state)] = time
