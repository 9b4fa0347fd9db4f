"""A finite horizon: backward induction, or the problem unrolled over its stages."""

import numpy as np
from scipy import sparse

from adprun.algos.exact.task import Answer, Task
from adprun.algos.exact.transient import solve_transient
from adprun.core.arrays import offsets
from adprun.core.errors import require_memory
from adprun.models.model import BYTES_PER_TRANSITION, Model
from adprun.tables.fixed_point import Bounded, iterate_stages
from adprun.tables.mdp import Mdp


def solve_finite(model: Model, task: Task) -> Answer:
    horizon, discount, states = model.criterion.horizon, model.criterion.discount, len(model.space)
    work = f"Solving {horizon:,} stages of {states:,} states"
    if task.method in ("auto", "value_iteration"):
        require_memory(48 * horizon * states, work)
        action_indices = np.zeros((horizon, states), np.int32)
        sweeps = (model.backup.optimal(discount, rule) for rule in action_indices[::-1])
        return Answer(
            iterate_stages(sweeps, model.backup.terms, action_indices.shape, task.monitor),
            action_indices,
        )
    mdp = model.table.mdp
    require_memory(2 * BYTES_PER_TRANSITION * horizon * mdp.transitions.nnz, work)
    found, rules = solve_transient(_unrolled(mdp, horizon, discount), task)
    values = found.values.reshape(horizon, states)
    return Answer(Bounded(values, found.error, found.settled), rules.reshape(horizon, states))


def _unrolled(mdp: Mdp, horizon: int, discount: float) -> Mdp:
    """A copy of the states for each stage; the last stage's pairs end the process."""
    transitions = sparse.kron(discount * sparse.eye_array(horizon, k=1), mdp.transitions, "csr")
    transitions.eliminate_zeros()
    first_pair = offsets(np.tile(np.diff(mdp.first_pair), horizon))
    return Mdp(first_pair, sparse.csr_array(transitions), np.tile(mdp.reward, horizon))
