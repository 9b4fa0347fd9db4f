"""adprun and its peers, each from the user's arrays to the values.

A contestant takes the arrays, the discount (None for total reward) and an error to prove. It
returns the work to be timed. What it does before returning is not counted.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

if TYPE_CHECKING:  # so that a peer does not pay for importing adprun
    from benchmarks.models import Arrays

Work = Callable[[], np.ndarray]


def ours(model: Arrays, discount: float | None, error: float, setting: None) -> Work:
    import adprun

    settings = {"discount": discount} if discount else {"criterion": "total", "start": 0}

    def solve() -> np.ndarray:
        solution = adprun.solve(model.environment(**settings), tolerance=error)
        assert solution.error <= error
        return solution.values

    return solve


def quantecon(model: Arrays, discount: float, error: float, sweeps: int) -> Work:
    """Modified policy iteration, whose values are within epsilon / 2. Its others are far slower."""
    from quantecon.markov import DiscreteDP

    arguments = (
        model.reward,
        sparse.csr_matrix(model.transitions),
        discount,
        model.state,
        model.action,
    )
    return lambda: DiscreteDP(*arguments).solve("mpi", None, 2 * error, 10**6, sweeps).v


def mdpsolver(model: Arrays, discount: float, error: float, options: dict[str, Any]) -> Work:
    """Only its solve is counted: it takes nested lists, which are slow to make."""
    import mdpsolver

    def nested(flat: np.ndarray, *levels: np.ndarray) -> list[Any]:
        lists = flat.tolist()
        for first in levels:
            lists = [lists[a:b] for a, b in pairwise(first.tolist())]
        return lists

    problem, levels = mdpsolver.model(), (model.transitions.indptr, model.first_pair)
    problem.mdp(
        discount=discount,
        rewards=nested(model.reward, model.first_pair),
        tranMatProbs=nested(model.transitions.data, *levels),
        tranMatColumns=nested(model.transitions.indices, *levels),
    )

    def solve() -> np.ndarray:
        problem.solve(tolerance=2 * error, makeFinalCheck=False, **options)
        return np.array(problem.getValueVector())

    return solve


def storm(model: Arrays, discount: None, error: float, counts_building: bool) -> Work:
    """In its default, sound environment, to a relative error of 1e-6."""
    import stormpy

    question = stormpy.parse_property('Rmax=? [F "end"]')
    built = None if counts_building else _storm_model(model)

    def solve() -> np.ndarray:
        return np.array(
            [stormpy.model_checking(built or _storm_model(model), question).get_value(0)]
        )

    return solve


def _storm_model(model: Arrays) -> Any:
    from stormpy import datastructures, models

    entries, states = model.transitions.tocoo(), model.transitions.shape[1]
    builder = datastructures.SparseMatrixBuilder[float](0, 0, 0, False, True, 0)
    columns = entries.row, entries.col, entries.data, model.first_pair[:-1]
    builder.add_next_values(*(column.tolist() for column in columns))
    labels = models.StateLabeling(states)
    moves = np.bincount(model.state[entries.row], entries.col != model.state[entries.row], states)
    for label, members in {"init": [0], "end": np.flatnonzero(moves == 0).tolist()}.items():
        labels.add_label(label)
        labels.set_states(label, datastructures.BitVector(states, members))
    rewards = {"reward": models.SparseRewardModel[float](None, model.reward.tolist())}
    parts = models.SparseModelComponents[float](builder.build(), labels, rewards)
    return models.SparseMdp[float](parts)


def dynaplex(lead_time: int) -> float:
    """Lost sales, as in its own library of models. It compiles the model in every process."""
    import dynaplex
    from dynaplex.models.lost_sales import LostSalesMDP

    demand = dynaplex.DiscreteDist.poisson(5.0)
    problem = LostSalesMDP(p=4.0, h=1.0, leadtime=lead_time, demand_dist=demand)
    return dynaplex.ExactSolver(problem).solve().cost
