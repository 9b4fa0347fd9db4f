"""Finding a state in a list from compiled code, and lists that grow as a search finds states."""

from typing import NamedTuple

import numpy as np

from adprun.compiling.linking import specialise
from adprun.compiling.loops import compiled
from adprun.compiling.streams import scramble
from adprun.core.arrays import Array, Ints
from adprun.core.errors import require_memory

NO_BOX = np.zeros((0, 3), np.int64)
STAGGER = 17  # cells between the slabs of a box, or all would share a few lines of the cache
CELLS_PER_STATE = 24  # up to here a box is quicker than a hash table, and not much larger

FIRST_ROOM = 1 << 10
SPARE_CELLS = 8  # a side that must grow gets one cell more for each so many


class StateIndex(NamedTuple):
    """An open-addressing hash table, or one bucket for each cell of a box that the states fill.

    It has no buckets if a state is simply its own number.
    """

    states: Array
    buckets: Ints
    box: Ints = NO_BOX  # each coordinate's least and greatest value, and stride


def index_states(states: Array | None) -> StateIndex:
    if states is None:
        return filled_index(np.empty((0, 1)), 0, 0, NO_BOX)
    box, cells = box_around(states)
    if cells <= CELLS_PER_STATE * len(states):
        return filled_index(states, len(states), cells, box)
    return filled_index(states, len(states), 1 << (2 * len(states)).bit_length(), NO_BOX)


def boxed_index(states: Array) -> StateIndex:
    """With a bucket for each cell of the states' box, however empty that is."""
    box, cells = box_around(states)
    require_memory(4 * cells, "The box around some states")
    return filled_index(states, len(states), cells, box)


def box_around(states: Array) -> tuple[Ints, int]:
    return box_between(states.min(axis=0).astype(np.int64), states.max(axis=0).astype(np.int64))


def cells_in(box: Ints, states: Array) -> Ints:
    """The cell of each state, which must lie within the box."""
    cells = np.einsum("ij,j->i", states, box[:, 2])
    cells -= box[:, 0] @ box[:, 2]
    return cells


def filled_index(states: Array, count: int, buckets: int, box: Ints) -> StateIndex:
    """With the first `count` states in their buckets."""
    index = StateIndex(np.ascontiguousarray(states, np.int32), np.full(buckets, -1, np.int32), box)
    if len(box):
        index.buckets[cells_in(box, index.states[:count])] = np.arange(count, dtype=np.int32)
    elif count:
        specialise(_hash_all)(index, count)
    return index


def box_between(low: Ints, high: Ints) -> tuple[Ints, int]:
    """The box of a `StateIndex`, and its number of cells."""
    strides = [1]
    for size in reversed((high - low + 1).tolist()):
        slab = strides[0] * size
        strides.insert(0, slab + STAGGER * (slab > 20 * STAGGER))
    steps = np.array([stride % 2**63 for stride in strides[1:]], np.int64)
    return np.column_stack([low, high, steps]), strides[0]


def locate_all(index: StateIndex, states: Array, time: int = 0, strict: bool = True) -> Ints:
    """Each state's position. Unless `strict`, one that is not listed gets -1."""
    found, box = np.full(len(states), -1), index.box
    if len(index.buckets) and index.states.shape[1] > states.shape[1]:
        states = np.column_stack([states, np.full(len(states), time)])
    states = np.ascontiguousarray(states, np.int32)
    if len(box):  # NumPy can do this much, and needs no compiling
        inside = ((box[:, 0] <= states) & (states <= box[:, 1])).all(axis=1)
        found[inside] = index.buckets[cells_in(box, states)[inside]]
    else:
        specialise(_locate_all)(index, states, found)
    if strict and (found < 0).any():
        raise ValueError("the simulator reached a state that the model does not list")
    return found


@compiled
def locate(index: StateIndex, state: Ints, time: int) -> int:
    """The position of a simulator's state in the list."""
    if len(index.buckets) == 0:
        return int(state[0])
    position = find(index, state, time)
    if position < 0:
        raise ValueError("the simulator reached a state that the model does not list")
    return int(position)


@compiled
def find(index: StateIndex, state: Ints, time: int) -> int:
    """The position of any vector in the list, or -1."""
    bucket = bucket_of(index, state, time)
    return int(index.buckets[bucket]) if bucket >= 0 else -1


@compiled
def nearest(index: StateIndex, state: Ints) -> int:
    """A vector's position in the list, or else that of the nearest, by summed distance."""
    found = find(index, state, 0)
    if found >= 0:
        return found
    least = np.inf
    for row in range(len(index.states)):
        distance = 0.0
        for j in range(len(state)):
            distance += abs(state[j] - index.states[row, j])
        if distance < least:
            found = row
            least = distance
    return found


@compiled
def state_hash(state: Ints, time: int, timed: bool) -> int:
    key = np.uint64(0)
    for j in range(len(state)):
        key = key * np.uint64(1_000_003) + np.uint64(state[j])
    if timed:
        key = key * np.uint64(1_000_003) + np.uint64(time)
    return int(np.int64(scramble(key)))


@compiled
def bucket_of(index: StateIndex, state: Ints, time: int) -> int:
    """The state's bucket, or the empty one that it would take; -1 outside a box.

    The time counts only in a list of layers, whose rows have it after the state.
    """
    box, last = index.box, len(state)
    timed = index.states.shape[1] > last
    if len(box):
        cell, room = 0, 0  # negative once any distance to a side is
        for j in range(last):
            cell += (state[j] - box[j, 0]) * box[j, 2]
            room |= (state[j] - box[j, 0]) | (box[j, 1] - state[j])
        if timed:
            cell += (time - box[last, 0]) * box[last, 2]
            room |= (time - box[last, 0]) | (box[last, 1] - time)
        return cell if room >= 0 else -1
    mask = len(index.buckets) - 1
    bucket = state_hash(state, time, timed) & mask
    while index.buckets[bucket] >= 0:
        row = index.states[index.buckets[bucket]]
        if same_state(state, row) and (not timed or row[last] == time):
            break
        bucket = (bucket + 1) & mask
    return int(bucket)


@compiled
def same_state(one: Ints, other: Ints) -> bool:
    equal = True
    for j in range(len(one)):
        equal &= one[j] == other[j]
    return equal


@compiled
def _hash_all(index: StateIndex, count: int) -> None:
    for position in range(count):
        index.buckets[bucket_of(index, index.states[position], 0)] = position


@compiled
def _locate_all(index: StateIndex, states: Array, found: Ints) -> None:
    for k in range(len(states)):
        found[k] = find(index, states[k], 0) if len(index.buckets) else states[k, 0]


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
