"""The linear programs of the exact method. They only suggest a rule; a bracket proves it."""

import numpy as np
from scipy import sparse

from adprun.core.arrays import Floats, Ints, Sparse
from adprun.core.errors import note
from adprun.numerics.linear_programs import ProgramError, minimise
from adprun.tables.mdp import Mdp


def program_rule(mdp: Mdp, discount: float, solver: str) -> Ints:
    """Greedy for the least v with v >= T v."""
    values = _minimiser(np.ones(mdp.states), _bellman_rows(mdp, discount), mdp, solver)
    return mdp.greedy(values, discount)


def average_program_rule(mdp: Mdp, blocks: Ints, solver: str) -> Ints:
    """Greedy for the h that allows each block the least g with g + h >= T h."""
    count = blocks.max() + 1
    gains = sparse.eye_array(count, format="csr")[blocks[mdp.owner]]
    objective = np.append(np.ones(count), np.zeros(mdp.states))
    rows = sparse.hstack([gains, _bellman_rows(mdp, 1.0)])
    return mdp.greedy(_minimiser(objective, rows, mdp, solver)[count:])


def _bellman_rows(mdp: Mdp, discount: float) -> Sparse:
    """The matrix A for which v >= T v reads A v >= reward."""
    return sparse.eye_array(mdp.states, format="csr")[mdp.owner] - discount * mdp.transitions


def _minimiser(objective: Floats, rows: Sparse, mdp: Mdp, solver: str) -> Floats:
    """These programs always have a solution, so a failure says nothing about the model."""
    try:
        return minimise(objective, rows, mdp.reward, solver).point
    except ProgramError:
        note(f"The model's numbers defeated {solver}, so policy iteration solved it instead.")
        return np.zeros(len(objective))
