"""Short cuts for the pricing model, whose classes move independently and fill a simplex."""

import math
from typing import Any, cast

import numpy as np
from scipy import sparse

from adprun.compiling.loops import compiled
from adprun.compiling.streams import Stream, uniform
from adprun.core.arrays import Floats, Ints, owners
from adprun.models.events.stepping import Events
from adprun.tables.index import index_states, locate_all
from adprun.tables.mdp import Mdp, Table
from adprun.tables.space import StateSpace

PAIRS_AT_ONCE = 10_000


def simplex_sizes(dimensions: int, bound: int) -> Ints:
    """Return how many vectors sum to at most 0, 1, ..., bound."""
    return np.array([math.comb(total + dimensions, dimensions) for total in range(bound + 1)])


def graded_order(dimensions: int, bound: int) -> Ints:
    """Return the simplex's vectors by their sum, so that each smaller one is a prefix."""
    vectors = np.zeros((1, 0), np.int32)
    for done in range(dimensions):
        total, rest = _prefixes(vectors, simplex_sizes(done, bound))
        vectors = np.column_stack([total - rest.sum(axis=1, dtype=np.int32), rest])
    return vectors


def slab_order(dimensions: int, bound: int) -> Ints:
    """Return the simplex's vectors in slabs of equal first coordinate, each in graded order."""
    sizes = simplex_sizes(dimensions - 1, bound)[::-1]
    return np.column_stack(_prefixes(graded_order(dimensions - 1, bound), sizes))


def neighbours(vectors: Ints, bound: int) -> tuple[Ints, Ints]:
    """Return for each coordinate the position of each vector one lower and one higher in it.

    Where there is no such vector, the position is the vector's own.
    """
    down, up = np.empty((2, vectors.shape[1], len(vectors)), np.uint32)
    if vectors.size:
        index = index_states(vectors)
        room = vectors.sum(axis=1) < bound
        for j, unit in enumerate(np.eye(vectors.shape[1], dtype=np.int32)):
            down[j] = locate_all(index, vectors - np.outer(vectors[:, j] > 0, unit))
            up[j] = locate_all(index, vectors + np.outer(room, unit))
    return down, up


def _prefixes(vectors: Ints, sizes: Ints) -> tuple[Ints, Ints]:
    """Return the prefixes of these sizes one after another, with each row's prefix's number."""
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
    """Write each class's three next counts and their chances, and return the income.

    It also runs as NumPy, on arrays with a last axis for many states and actions.
    """
    income = 0.0
    for j in range(len(state)):
        up = model.own.birth[j] * (j + 1 == action)
        down = model.own.death[j] * (state[j] > 0)
        outcomes[j, 0] = state[j] - 1
        outcomes[j, 1] = state[j]
        outcomes[j, 2] = state[j] + 1
        chances[j, 0] = down
        chances[j, 1] = 1 - up - down
        chances[j, 2] = up
        income = income + model.own.prices[j] * state[j]
    return income


@compiled
def _explore(model: Events, rng: Stream, out: Ints) -> None:
    """Draw a state uniformly. Of N + m places, m distinct ones leave the counts as their gaps."""
    for drawn in range(len(out)):
        place = int(uniform(rng) * (model.own.resources + len(out) - drawn))
        rank = 0
        while rank < drawn and out[rank] <= place:
            place += 1
            rank += 1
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


def table_of_marginals(space: StateSpace, params: Events) -> Table:
    """Return the table. Only the events that can happen are listed, and those are few."""
    index = index_states(space.coordinates)
    owner = owners(space.first_pair)
    ids = space.pair_actions()
    blocks = []
    rewards = []
    for first in range(0, space.pairs, PAIRS_AT_ONCE):
        pairs = slice(first, first + PAIRS_AT_ONCE)
        states = space.coordinates[owner[pairs]].T
        shape = len(states), 3, states.shape[1]
        outcomes = np.zeros(shape, np.int64)
        chances = np.zeros(shape)
        rewards.append(cast(Any, _marginals).py_func(params, states, ids[pairs], outcomes, chances))
        # Each class in turn splits every outcome so far into those that it can add.
        row = np.arange(shape[2])
        chance = np.ones(shape[2])
        reached = states.T.copy()
        for j in range(len(states)):
            old, k = np.nonzero(chances[j][:, row].T > 0)
            row = row[old]
            reached = reached[old]
            chance = chance[old] * chances[j, k, row]
            reached[:, j] = outcomes[j, k, row]
        places = row.astype(np.int32), locate_all(index, reached).astype(np.int32)
        blocks.append(sparse.csr_array((chance, places), (shape[2], len(space))))
    return Table(
        space, Mdp(space.first_pair, sparse.vstack(blocks, "csr"), np.concatenate(rewards))
    )
