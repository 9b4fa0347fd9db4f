"""Policy iteration, and the linear program, for discounted problems and problems that end."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from adprun.algos.exact.task import Task
from adprun.core.arrays import Floats, Ints, Sparse, group_argmax, group_max, largest
from adprun.numerics.linear_programs import minimise
from adprun.numerics.linear_systems import resolvent
from adprun.tables.chains import relative_values
from adprun.tables.fixed_point import rounding
from adprun.tables.mdp import Mdp

LOOK_AHEAD = 30  # backups between evaluations; on long chains each saves a whole linear solve


def improved(mdp: Mdp, worth: Floats, action_indices: Ints, margin: float | Floats) -> Ints:
    """Change an action only for a gain beyond rounding, or equal actions could alternate."""
    first, best = mdp.first_pair[:-1], group_argmax(worth, mdp.first_pair)
    return np.where(
        worth[first + best] > worth[first + action_indices] + margin, best, action_indices
    )


def until_stable(
    step: Callable[[Ints], tuple[Floats, Ints]], action_indices: Ints, task: Task
) -> tuple[Floats, Ints, bool]:
    """Repeat an evaluation and improvement until a policy recurs; say whether one did."""
    seen = {hash(action_indices.tobytes())}
    for remaining in reversed(range(task.max_iterations)):
        values, better = step(action_indices)
        task.monitor.tick(changed_actions=int(np.sum(better != action_indices)))
        stable = np.array_equal(better, action_indices) or hash(better.tobytes()) in seen
        if stable or remaining == 0:
            break
        seen.add(hash(better.tobytes()))
        action_indices = better
    return values, action_indices, stable


def iterate_policies(
    mdp: Mdp, discount: float, action_indices: Ints, task: Task
) -> tuple[Floats, Ints, bool]:
    """With a discount, the values are right up to a constant. Without, the rule must end."""

    def step(action_indices: Ints) -> tuple[Floats, Ints]:
        chain = mdp.chain(action_indices)
        if discount < 1:
            values = relative_values(chain, discount)
        else:
            values = resolvent(chain.transitions).solve(chain.reward)
        worth, margin = mdp.action_values(values, discount), rounding(mdp.terms, values) / 2
        better = improved(mdp, worth, action_indices, margin)
        ahead = group_max(worth, mdp.first_pair)
        far_from_done = np.ptp(ahead - values) > 1e-9 * largest(values)
        if task.method == "auto" and far_from_done and not np.array_equal(better, action_indices):
            for _ in range(LOOK_AHEAD):
                ahead = group_max(worth := mdp.action_values(ahead, discount), mdp.first_pair)
            further = improved(mdp, worth, better, margin)
            better = better if np.array_equal(further, action_indices) else further
        return values, better

    return until_stable(step, action_indices, task)


def bellman_rows(mdp: Mdp, discount: float) -> Sparse:
    """The matrix A for which v >= T v reads A v >= reward."""
    return sparse.eye_array(mdp.states, format="csr")[mdp.owner] - discount * mdp.transitions


def program_policy(mdp: Mdp, discount: float, solver: str) -> Ints:
    values = minimise(np.ones(mdp.states), bellman_rows(mdp, discount), mdp.reward, solver).point
    return mdp.greedy(values, discount)
