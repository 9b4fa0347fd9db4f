"""Finding a state in a list, from compiled code."""

import math
from typing import NamedTuple

import numpy as np

from adprun.compiling.linking import specialise
from adprun.compiling.loops import compiled
from adprun.compiling.streams import scramble
from adprun.core.arrays import Array, Ints
from adprun.core.errors import require_memory

FIRST_ROOM = 1 << 10
CELLS_PER_STATE = 24  # up to here a box is quicker than a hash table, and not much larger


class StateIndex(NamedTuple):
    """An open-addressing hash table, or one bucket for each cell of a box that the states fill.

    It has no buckets if a state is simply its own number.
    """

    states: Array
    buckets: Ints
    box: Ints = np.zeros((0, 3), np.int64)  # each coordinate's least and greatest value, and stride


def index_states(states: Array | None) -> StateIndex:
    if states is None:
        return StateIndex(np.empty((0, 1), np.int32), np.empty(0, np.int32))
    if _box(states)[1] <= CELLS_PER_STATE * len(states):
        return boxed_index(states)
    buckets = np.full(1 << (2 * len(states)).bit_length(), -1, np.int32)
    index = StateIndex(np.ascontiguousarray(states, np.int32), buckets)
    specialise(_fill)(index)
    return index


def boxed_index(states: Array) -> StateIndex:
    """With a bucket for each cell of the states' box, however empty that is."""
    box, cells = _box(states)
    require_memory(4 * cells, "The box around some states")
    index = StateIndex(np.ascontiguousarray(states, np.int32), np.full(cells, -1, np.int32), box)
    specialise(_fill)(index)
    return index


def sorted_states(states: Array) -> Array:
    """In dictionary order, which keeps neighbours close in memory."""
    box, cells = _box(states)
    if cells >= 2**63:
        return states[np.lexsort(states.T[::-1])]
    keys = np.zeros(len(states), np.int64)
    for column, (low, _, stride) in zip(states.T, box, strict=True):
        keys += (column - low) * stride
    return states[np.argsort(keys)]


def _box(states: Array) -> tuple[Ints, int]:
    low, high = np.array([[column.min(), column.max()] for column in states.T], np.int64).T
    sizes = (high - low + 1).tolist()
    strides = [math.prod(sizes[j + 1 :]) % 2**63 for j in range(len(sizes))]
    return np.column_stack([low, high, strides]), math.prod(sizes)


def locate_all(index: StateIndex, states: Array, strict: bool = True) -> Ints:
    """Each state's position. Unless `strict`, one that is not listed gets -1."""
    found = np.empty(len(states), np.int64)
    specialise(_locate_all)(index, np.ascontiguousarray(states, np.int32), found)
    if strict and (found < 0).any():
        raise ValueError("the simulator reached a state that the model does not list")
    return found


@compiled
def locate(index: StateIndex, state: Ints) -> int:
    """The position of a simulator's state in the list."""
    if len(index.buckets) == 0:
        return int(state[0])
    position = find(index, state)
    if position < 0:
        raise ValueError("the simulator reached a state that the model does not list")
    return int(position)


@compiled
def find(index: StateIndex, state: Ints) -> int:
    """The position of any vector in the list, or -1."""
    for j in range(len(index.box)):
        if not index.box[j, 0] <= state[j] <= index.box[j, 1]:
            return -1
    return int(index.buckets[bucket_of(index, state)])


@compiled
def state_hash(state: Ints) -> int:
    key = np.uint64(0)
    for coordinate in state:
        key = key * np.uint64(1_000_003) + np.uint64(coordinate)
    return int(np.int64(scramble(key)))


@compiled
def bucket_of(index: StateIndex, state: Ints) -> int:
    """The state's bucket, or the empty one that it would take.

    A simulator's state may end with a stage that the list leaves out.
    """
    if len(index.box):
        cell = 0
        for j in range(len(state)):
            cell += (state[j] - index.box[j, 0]) * index.box[j, 2] if j < len(index.box) else 0
        return cell
    mask = len(index.buckets) - 1
    bucket = state_hash(state[: index.states.shape[1]]) & mask
    while index.buckets[bucket] >= 0 and not same_state(index.states[index.buckets[bucket]], state):
        bucket = (bucket + 1) & mask
    return int(bucket)


@compiled
def same_state(one: Ints, other: Ints) -> bool:
    equal = True
    for j in range(len(one)):
        equal &= one[j] == other[j]
    return equal


@compiled
def _fill(index: StateIndex) -> None:
    for position in range(len(index.states)):
        index.buckets[bucket_of(index, index.states[position])] = position


@compiled
def _locate_all(index: StateIndex, states: Array, found: Ints) -> None:
    for k in range(len(states)):
        found[k] = find(index, states[k]) if len(index.buckets) else states[k, 0]


class GrowingIndex:
    """Distinct states in the order of finding. Compiled code adds to it until it is full."""

    def __init__(self, width: int) -> None:
        self.count = np.zeros(1, np.int64)
        self.index = StateIndex(np.empty((0, width), np.int32), np.empty(0, np.int32))
        self.grow()

    def __len__(self) -> int:
        return int(self.count[0])

    @property
    def states(self) -> Array:
        return self.index.states[: len(self)]

    def grow(self) -> None:
        room, width = max(FIRST_ROOM, 2 * len(self.index.states)), self.index.states.shape[1]
        states = np.empty((room, width), np.int32)
        states[: len(self)] = self.states
        self.index = StateIndex(states, np.full(2 * room, -1, np.int32))
        specialise(_fill)(self.index._replace(states=self.states))

    def release(self) -> None:
        """Give back the memory, and keep only the count."""
        self.index = StateIndex(self.index.states[:0].copy(), self.index.buckets[:0].copy())

    def extend(self, states: Array) -> Ints:
        """Add those that are new, and return the position of each."""
        positions, done = np.empty(len(states), np.int64), 0
        states = np.ascontiguousarray(states, np.int32)
        while (done := specialise(_add_all)(self.index, self.count, states, positions, done)) >= 0:
            self.grow()
        return positions


@compiled
def add_state(index: StateIndex, count: Ints, state: Ints) -> int:
    """The state's position, which is the last if it is new; or -1 if the index is full."""
    bucket = bucket_of(index, state)
    if index.buckets[bucket] < 0:
        if count[0] == len(index.states):
            return -1
        for j in range(index.states.shape[1]):
            index.states[count[0], j] = state[j]
        index.buckets[bucket] = count[0]
        count[0] += 1
    return int(index.buckets[bucket])


@compiled
def _add_all(index: StateIndex, count: Ints, states: Array, positions: Ints, first: int) -> int:
    """Returns the first state that there was no room for, or -1."""
    for k in range(first, len(states)):
        positions[k] = add_state(index, count, states[k])
        if positions[k] < 0:
            return k
    return -1
