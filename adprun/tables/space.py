"""The states of a model that can list them, and how compiled code finds a state in the list."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from adprun.compiling.linking import compiled, specialise
from adprun.compiling.streams import scramble
from adprun.core.arrays import Array, Bools, Floats, Ints, owners


@dataclass(frozen=True, eq=False)
class StateSpace:
    """States in a fixed order, each with a run of consecutive state-action pairs.

    An action's *index* is its place in that run. A terminal state has one pair, which
    stays put and earns nothing, so that no solver needs a special case for it.
    """

    coordinates: Array  # (states, dimensions): the numbers that features are made from
    first_pair: Ints
    start: Floats
    action_names: Sequence[str]
    action_ids: Ints | None = None  # for each pair; by default action index k is action k
    names: Sequence[str] | None = None  # by default the coordinates
    terminal: Bools | None = None

    def __len__(self) -> int:
        return len(self.start)

    @property
    def pairs(self) -> int:
        return int(self.first_pair[-1])

    def zero_at_ends(self, values: Floats) -> Floats:
        """A terminal state is worth exactly nothing, whatever a bound's midpoint says."""
        return values if self.terminal is None else np.where(self.terminal, 0.0, values)

    def state_names(self, states: Ints | Sequence[int]) -> list[str]:
        if self.names is not None:
            return [self.names[state] for state in states]
        rows = self.coordinates[np.asarray(states, int)].tolist()
        return [str(row[0] if len(row) == 1 else tuple(row)) for row in rows]

    def actions_at(self, states: Ints, action_indices: Ints) -> Ints:
        """Positions in `action_names`."""
        if self.action_ids is None:
            return action_indices
        return self.action_ids[self.first_pair[states] + action_indices]

    def labels(self) -> dict[str, Array]:
        """What identifies the states and actions, as arrays that can be stored."""
        counts = np.diff(self.first_pair).astype(np.int32)
        if self.names is None or self.action_ids is None:
            return {"action_counts": counts, "coordinates": self.coordinates}
        names = json.dumps([list(self.names), list(self.action_names)]).encode()
        ids = self.action_ids.astype(np.int32)
        return {"action_counts": counts, "names": np.frombuffer(names, np.uint8), "action_ids": ids}

    def match(self, labels: Mapping[str, Array]) -> tuple[Ints, Ints] | None:
        """Where each state and each pair stood in a stored space, or None if it had others."""
        own = self.labels()
        if all(key in labels and np.array_equal(labels[key], own[key]) for key in own):
            return np.arange(len(self)), np.arange(self.pairs)
        if "names" not in own or "names" not in labels:
            return None
        ours, (theirs, owner) = _named_pairs(own)[0], _named_pairs(labels)
        if ours.keys() != theirs.keys():
            return None
        pairs = np.array([theirs[name] for name in ours])
        return owner[pairs[self.first_pair[:-1]]], pairs


def _named_pairs(labels: Mapping[str, Array]) -> tuple[dict[tuple[str, str], int], Ints]:
    states, actions = json.loads(labels["names"].tobytes())
    owner = owners(np.concatenate([[0], np.cumsum(labels["action_counts"])]))
    pairs = enumerate(zip(owner.tolist(), labels["action_ids"].tolist(), strict=True))
    return {(states[state], actions[action]): pair for pair, (state, action) in pairs}, owner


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
    position = index.buckets[_bucket(index, state)]
    if position < 0:
        raise ValueError("the simulator reached a state that the model does not list")
    return int(position)


@compiled
def _bucket(index: StateIndex, state: Ints) -> int:
    key = np.uint64(0)
    for coordinate in state:
        key = key * np.uint64(1_000_003) + np.uint64(coordinate)
    mask = len(index.buckets) - 1
    bucket = np.int64(scramble(key)) & mask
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
        index.buckets[_bucket(index, index.states[position])] = position


@compiled
def _locate_all(index: StateIndex, states: Array, found: Ints) -> None:
    for k in range(len(states)):
        found[k] = locate(index, states[k])
