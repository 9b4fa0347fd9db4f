"""Finding a state in a list, from compiled code."""

from typing import NamedTuple

import numpy as np

from adprun.compiling.linking import specialise
from adprun.compiling.loops import compiled
from adprun.compiling.streams import scramble
from adprun.core.arrays import Array, Ints

FIRST_ROOM = 1 << 10


class StateIndex(NamedTuple):
    """An open-addressing hash table. It has no buckets if a state is simply its own number."""

    states: Array
    buckets: Ints


def index_states(states: Array | None) -> StateIndex:
    if states is None:
        return StateIndex(np.empty((0, 1), np.int32), np.empty(0, np.int32))
    buckets = np.full(1 << (2 * len(states)).bit_length(), -1, np.int32)
    index = StateIndex(np.ascontiguousarray(states, np.int32), buckets)
    specialise(_fill)(index)
    return index


def locate_all(index: StateIndex, states: Array) -> Ints:
    found = np.empty(len(states), np.int64)
    specialise(_locate_all)(index, np.ascontiguousarray(states, np.int32), found)
    return found


@compiled
def locate(index: StateIndex, state: Ints) -> int:
    """The position of a simulator's state in the list."""
    if len(index.buckets) == 0:
        return int(state[0])
    position = index.buckets[bucket_of(index, state)]
    if position < 0:
        raise ValueError("the simulator reached a state that the model does not list")
    return int(position)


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
        found[k] = locate(index, states[k])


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
