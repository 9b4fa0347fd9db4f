"""Modified policy iteration (Puterman and Shin, 1978) for large tables.

Between backups, the residual d = T v - v is pushed through the greedy policy's chain, and
discount P d + (discount P)^2 d + ... is added to the values. That correction is only a guess,
which the next backup judges in full precision; so it is computed in single precision.
"""

from dataclasses import replace

import numpy as np

from adprun.algos.exact.chosen_rows import chosen_rows
from adprun.algos.exact.task import Task
from adprun.core.arrays import Array, Floats, group_max
from adprun.tables.backup import TableBackup
from adprun.tables.bracket import Answer
from adprun.tables.fixed_point import iterate_discounted
from adprun.tables.mdp import Mdp

MOST_BACKUPS = 2_000  # a model that needs more is better served by linear solves
ENOUGH = 0.05  # pushing stops when the residual has shrunk by this factor


def modified_policy_iteration(mdp: Mdp, discount: float, task: Task) -> Answer:
    action_indices, chain = np.zeros(mdp.states, np.int32), chosen_rows(mdp, discount)

    def correct(residual: Floats) -> Array:
        chain.choose(action_indices)
        source = residual.astype(np.float32)
        total, before = source.copy(), np.empty_like(source)
        for pushes in range(1, chain.pushes + 1):
            total, before = before, total
            chain.push(source, before, total)
            if pushes % 4 == 0 and np.ptp(total - before) < 2 * ENOUGH:
                break
        return total - source

    backup = TableBackup(mdp)
    sweep = backup.optimal(discount, action_indices)
    goal = replace(task, max_iterations=min(task.max_iterations, MOST_BACKUPS))
    start = group_max(mdp.reward, mdp.first_pair)  # T 0, which needs no product
    return Answer(
        iterate_discounted(sweep, backup.rounding, discount, start, goal, correct), action_indices
    )
