"""Short cuts for the pricing model, whose classes move independently and fill a simplex."""

import math
from typing import Any

import numpy as np
from scipy import sparse

from adprun.compiling.linking import specialise
from adprun.compiling.loops import compiled
from adprun.compiling.streams import Stream, uniform
from adprun.core.arrays import Floats, Ints
from adprun.models.events.stepping import Events
from adprun.models.simulator import CompiledSimulator, copy, marginals
from adprun.tables.index import StateIndex, index_states, locate, locate_all
from adprun.tables.mdp import Mdp, Table
from adprun.tables.space import StateSpace


def simplex_sizes(dimensions: int, bound: int) -> Ints:
    """How many vectors sum to at most 0, 1, ..., bound."""
    return np.array([math.comb(total + dimensions, dimensions) for total in range(bound + 1)])


def graded_order(dimensions: int, bound: int) -> Ints:
    """In order of their sum, so that each smaller simplex is a prefix of the list."""
    vectors = np.zeros((1, 0), np.int32)
    for done in range(dimensions):
        total, rest = _prefixes(vectors, simplex_sizes(done, bound))
        vectors = np.column_stack([total - rest.sum(axis=1, dtype=np.int32), rest])
    return vectors


def slab_order(dimensions: int, bound: int) -> Ints:
    """In slabs of equal first coordinate, with the others in graded order."""
    sizes = simplex_sizes(dimensions - 1, bound)[::-1]
    return np.column_stack(_prefixes(graded_order(dimensions - 1, bound), sizes))


def neighbours(vectors: Ints, bound: int) -> tuple[Ints, Ints]:
    """For each coordinate, the position of each vector one lower and one higher in it.

    Where there is no such vector, the position is the vector's own.
    """
    down, up = np.empty((2, vectors.shape[1], len(vectors)), np.uint32)
    if vectors.size:
        index, room = index_states(vectors), vectors.sum(axis=1) < bound
        for j, unit in enumerate(np.eye(vectors.shape[1], dtype=np.int32)):
            down[j] = locate_all(index, vectors - np.outer(vectors[:, j] > 0, unit))
            up[j] = locate_all(index, vectors + np.outer(room, unit))
    return down, up


def _prefixes(vectors: Ints, sizes: Ints) -> tuple[Ints, Ints]:
    """The prefixes of these sizes one after another, with the number of the prefix of each row."""
    number = np.repeat(np.arange(len(sizes), dtype=np.int32), sizes)
    return number, np.concatenate([vectors[:size] for size in sizes])


@compiled
def _mean_reward(model: Events, state: Ints, time: int, action: int, rng: Any, out: Ints) -> float:
    income = 0.0
    for j in range(len(state)):
        income += model.own.prices[j] * state[j]
    return income


@compiled
def _marginals(model: Events, state: Ints, action: int, outcomes: Ints, chances: Floats) -> float:
    for j in range(len(state)):
        up = model.own.birth[j] if j + 1 == action else 0.0
        down = model.own.death[j] if state[j] > 0 else 0.0
        outcomes[j, 0], outcomes[j, 1], outcomes[j, 2] = state[j] - 1, state[j], state[j] + 1
        chances[j, 0], chances[j, 1], chances[j, 2] = down, 1 - up - down, up
    return _mean_reward(model, state, 0, action, None, state)


@compiled
def _explore(model: Events, rng: Stream, out: Ints) -> None:
    """Stars and bars: m distinct places among N + m, kept sorted, leave the gaps h."""
    for drawn in range(len(out)):
        place, rank = int(uniform(rng) * (model.own.resources + len(out) - drawn)), 0
        while rank < drawn and out[rank] <= place:
            place, rank = place + 1, rank + 1
        for j in range(drawn, rank, -1):
            out[j] = out[j - 1]
        out[rank] = place
    for j in range(len(out) - 1, 0, -1):
        out[j] -= out[j - 1] + 1


KERNELS = {
    "mean_reward": _mean_reward,
    "marginals": _marginals,
    "explore": _explore,
    "lists_quickly": False,
    "may_end": False,
    "shows_stage": False,
    "stored_params": [f"model.own.{name}" for name in ("resources", "prices", "birth", "death")],
}


def table_of_marginals(space: StateSpace, simulator: CompiledSimulator) -> Table:
    """Only the events that can happen are listed, which with many classes are few."""
    index, loop = index_states(space.coordinates), specialise(_write_rows, simulator.code)
    ids, width = space.pair_actions(), simulator.width
    # A class may lose a customer if it has any, and one class may gain one.
    longest = 2 ** np.count_nonzero(space.coordinates, axis=1) * (2 * np.diff(space.first_pair) - 1)
    first, reward = np.zeros(space.pairs + 1, np.int64), np.zeros(space.pairs)
    successor, chance = np.empty(longest.sum(), np.int32), np.empty(longest.sum())
    work = (
        *simulator.blank(2),
        np.zeros((width, 3), np.int64),
        np.zeros((width, 3)),
        np.zeros(width, np.int64),
    )
    loop(simulator.params, index, space.first_pair, ids, work, first, successor, chance, reward)
    parts = chance[: first[-1]], successor[: first[-1]], first.astype(np.int32)
    moves = sparse.csr_array(parts, (space.pairs, len(space)))
    moves.sort_indices()
    return Table(space, Mdp(space.first_pair, moves, reward))


@compiled
def _write_rows(
    params: Any,
    index: StateIndex,
    first_pair: Ints,
    ids: Ints,
    work: Any,
    first: Ints,
    successor: Ints,
    chance: Floats,
    reward: Floats,
) -> None:
    state, reached, outcomes, chances, digits = work
    for position in range(len(index.states)):
        copy(index.states[position], state)
        for pair in range(first_pair[position], first_pair[position + 1]):
            reward[pair], entry = (
                marginals(params, state, ids[pair], outcomes, chances),
                first[pair],
            )
            for j in range(len(state)):
                digits[j] = _next_possible(chances[j], -1)
            carried = 0
            while carried < len(state):  # count through the possible outcomes, as an odometer does
                chance[entry] = 1.0
                for j in range(len(state)):
                    reached[j] = outcomes[j, digits[j]]
                    chance[entry] *= chances[j, digits[j]]
                successor[entry], entry, carried = locate(index, reached, 0), entry + 1, 0
                while carried < len(state):
                    digits[carried] = _next_possible(chances[carried], digits[carried])
                    if digits[carried] < 3:
                        break
                    digits[carried] = _next_possible(chances[carried], -1)
                    carried += 1
            first[pair + 1] = entry


@compiled
def _next_possible(chances: Floats, after: int) -> int:
    digit = after + 1
    while digit < len(chances) and chances[digit] <= 0:
        digit += 1
    return digit
