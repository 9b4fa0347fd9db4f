"""Modified policy iteration (Puterman and Shin, 1978) for large models.

Between a table's backups, the residual d = T v - v is pushed through the greedy policy's chain, and
discount P d + (discount P)^2 d + ... is added to the values. That correction is only a guess,
which the next backup judges in full precision; so it is computed in single precision.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from adprun.algos.exact.chosen_rows import chosen_rows
from adprun.algos.exact.task import Task
from adprun.core.arrays import Floats, Ints, group_max
from adprun.tables.backup import Backup, TableBackup
from adprun.tables.bracket import Answer
from adprun.tables.fixed_point import DAMPING, iterate_discounted
from adprun.tables.mdp import Mdp

MOST_BACKUPS = 2_000  # a model that needs more is better served by linear solves
ENOUGH = 0.05  # pushing stops when the residual has shrunk by this factor


def modified_policy_iteration(mdp: Mdp, discount: float, task: Task) -> Answer:
    action_indices, chain = np.zeros(mdp.states, np.int32), chosen_rows(mdp, discount)

    def correct(values: Floats, out: Floats) -> None:
        residual = out - values
        low, high = residual.min(), residual.max()
        if low == high:
            return
        chain.choose(action_indices)
        source = ((residual - (low + high) / 2) * (2 / (high - low))).astype(np.float32)
        total, before = source.copy(), np.empty_like(source)
        for pushes in range(1, chain.pushes + 1):
            total, before = before, total
            chain.push(source, before, total)
            if pushes % 4 == 0 and np.ptp(total - before) < 2 * ENOUGH:
                break
        out += (high - low) / 2 * (total - source)

    backup = TableBackup(mdp)
    sweep = backup.optimal(discount, action_indices)
    goal = replace(task, max_iterations=min(task.max_iterations, MOST_BACKUPS))
    start = group_max(mdp.reward, mdp.first_pair)  # T 0, which needs no product
    return Answer(
        iterate_discounted(sweep, backup.rounding, discount, start, goal, correct), action_indices
    )


def rule_sweeps(
    backup: Backup, discount: float, rule: Ints
) -> Callable[[Floats, Floats], None] | None:
    """For a model without a table: follow the latest greedy rule for some sweeps."""
    if not backup.sweeps_between:
        return None
    sweep = backup.following(discount, rule)

    def hasten(spare: Floats, values: Floats) -> None:
        for _ in range(backup.sweeps_between // 2):
            sweep(values, spare, 0.0)
            if discount == 1:  # or a periodic chain would never settle
                spare += (1 - DAMPING) * (values - spare)
            sweep(spare, values, 0.0)

    return hasten
