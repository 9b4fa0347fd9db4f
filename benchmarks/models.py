"""The models that the benchmarks solve."""

import numpy as np
from scipy import sparse

import adprun
from adprun.core.arrays import offsets
from adprun.tables.mdp import Mdp

EXAMPLE_6_3 = {
    "resources": 50,
    "prices": [0.9, 1.0, 1.1, 1.2],
    "birth": [0.6, 0.5, 0.3, 0.2],
    "death": [0.2, 0.2, 0.4, 0.4],
}
FIVE_PRICES = {
    "resources": 50,
    "prices": [0.9, 1.0, 1.1, 1.2, 1.3],
    "birth": [0.6, 0.5, 0.3, 0.2, 0.1],
    "death": [0.2, 0.2, 0.4, 0.4, 0.4],
}


def random_table(states: int = 100_000, actions: int = 10, successors: int = 10) -> Mdp:
    rng, pairs = np.random.default_rng(0), states * actions
    columns = rng.integers(0, states, (pairs, successors), np.int32)
    chances = rng.dirichlet(np.ones(successors), pairs)
    return _uniform_table(columns, chances, rng.random(pairs), states)


def grid_world(side: int = 300) -> Mdp:
    """Moves slip sideways one time in five, cost about 1, and are free in the far corner."""
    row, column = np.divmod(np.arange(side * side), side)
    moves = [(-1, 0), (0, 1), (1, 0), (0, -1)]
    to = [np.clip(row + r, 0, side - 1) * side + np.clip(column + c, 0, side - 1) for r, c in moves]
    columns = np.array([[to[a], to[a - 1], to[(a + 1) % 4]] for a in range(4)]).transpose(2, 0, 1)
    cost = np.random.default_rng(0).uniform(0.5, 1.5, side * side)
    cost[-1] = 0
    chances = np.tile([0.8, 0.1, 0.1], (4 * side * side, 1))
    return _uniform_table(columns.reshape(-1, 3), chances, -np.repeat(cost, 4), side * side)


def pricing_table() -> Mdp:
    return adprun.environment("bdp", **EXAMPLE_6_3).table().mdp


def _uniform_table(
    columns: np.ndarray, chances: np.ndarray, reward: np.ndarray, states: int
) -> Mdp:
    first = np.arange(0, columns.size + 1, columns.shape[1], dtype=np.int32)
    parts = (chances.ravel(), columns.ravel().astype(np.int32), first)
    matrix = sparse.csr_array(parts, shape=(len(columns), states))
    matrix.sum_duplicates()
    return Mdp(offsets(np.full(states, len(columns) // states)), matrix, reward)


TABLES = {
    "random table": (random_table, 0.99),
    "grid world": (grid_world, 0.999),
    "Example 6.3 as a table": (pricing_table, 0.996),
}
