"""The models that the benchmarks solve, as a user would hold them."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

import adprun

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


class Arrays(NamedTuple):
    """A row of P and an entry of the others for each state-action pair."""

    transitions: Any
    reward: np.ndarray
    state: np.ndarray
    action: np.ndarray

    def environment(self, **settings: Any) -> adprun.Environment:
        indices = {"s_indices": self.state, "a_indices": self.action}
        return adprun.from_arrays(self.transitions, self.reward, **indices, **settings)

    @property
    def first_pair(self) -> np.ndarray:
        return np.searchsorted(self.state, np.arange(self.transitions.shape[1] + 1))


def random_table(states: int = 100_000, actions: int = 10, successors: int = 10) -> Arrays:
    rng, pairs = np.random.default_rng(0), states * actions
    columns = rng.integers(0, states, (states, actions, successors), np.int32)
    return _uniform(columns, rng.dirichlet(np.ones(successors), pairs), rng.random(pairs))


def walled_grid(states: int = 90_000) -> Arrays:
    """A tenth of the cells are walls. Moves slip one time in five, and are free in one corner."""
    rng, side = np.random.default_rng(0), int(states**0.5)
    is_open = np.pad(rng.random((side, side)) >= 0.1, 1)
    is_open[-4:-1, -4:-1] = True
    number = np.where(is_open, np.cumsum(is_open).reshape(is_open.shape) - 1, -1)
    row, column = np.nonzero(is_open)
    to = [number[row + r, column + c] for r, c in [(-1, 0), (0, 1), (1, 0), (0, -1)]]
    to = [np.where(cell < 0, number[row, column], cell) for cell in to]
    columns = np.array([[to[a], to[a - 1], to[(a + 1) % 4]] for a in range(4)]).transpose(2, 0, 1)
    cost = np.append(rng.uniform(0.5, 1.5, len(row) - 1), 0.0)
    return _uniform(columns, np.tile([0.8, 0.1, 0.1], 4 * len(row)), -np.repeat(cost, 4))


def pricing_table(resources: int = 50) -> Arrays:
    mdp = adprun.Model(
        adprun.environment("bdp", **EXAMPLE_6_3 | {"resources": resources})
    ).table.mdp
    action = np.arange(len(mdp.owner)) - mdp.first_pair[mdp.owner]
    return Arrays(mdp.transitions, mdp.reward, mdp.owner, action)


def layered(states: int = 300_000, width: int = 1_000) -> Arrays:
    """Each of two actions leads to two random states of the next layer."""
    rng = np.random.default_rng(0)
    onward = (np.arange(states) // width + 1) * width
    return _ending(onward[:, None, None] + rng.integers(0, width, (states, 2, 2)), rng)


def cyclic(states: int = 40_000, width: int = 2_000) -> Arrays:
    """Rounds of random walks over 40 levels. A walk that leaves its round begins the next."""
    rng, lanes = np.random.default_rng(0), width // 40
    stage, level = np.divmod(np.arange(states) // lanes, 40)
    after = level[:, None, None] + np.array([-1, 1])
    place = np.where((after < 0) | (after >= 40), 60, after) + 40 * stage[:, None, None]
    return _ending(place * lanes + rng.integers(0, lanes, (states, 2, 2)), rng)


def corridor(states: int = 1_000_000) -> Arrays:
    """Each action goes one cell or more ahead, and none goes back."""
    steps = np.array([[1, 2], [1, 3]])
    return _ending(np.arange(states)[:, None, None] + steps, np.random.default_rng(0))


def _ending(columns: np.ndarray, rng: np.random.Generator) -> Arrays:
    """Two even chances an action. Whatever lies beyond the last state is an absorbing one."""
    end = len(columns)
    columns = np.concatenate([columns.clip(max=end), np.full((1, 2, 2), end)])
    return _uniform(columns, np.full(columns.size, 0.5), np.append(rng.random(2 * end), [0, 0]))


def _uniform(columns: np.ndarray, chances: np.ndarray, reward: np.ndarray) -> Arrays:
    """`columns` are the successors, by state and action."""
    states, actions, successors = columns.shape
    first = np.arange(0, columns.size + 1, successors, dtype=np.int32)
    parts = chances.ravel(), columns.ravel().astype(np.int32), first
    matrix = sparse.csr_array(parts, shape=(states * actions, states))
    matrix.sum_duplicates()
    return Arrays(matrix, reward, *np.divmod(np.arange(len(reward)), actions))
