"""Policy iteration (Howard, 1960) for discounted problems and problems that end."""

from collections.abc import Callable

import numpy as np

from adprun.core.arrays import Array, Ints, group_argmax, group_max, largest
from adprun.tables.bounded import Goal
from adprun.tables.differences import Differences
from adprun.tables.end_components import made_to_end
from adprun.tables.mdp import Mdp

LOOK_AHEAD = 30  # backups between evaluations; on long chains each saves a whole linear solve


def improved(mdp: Mdp, worth: Array, action_indices: Ints, margin: Array) -> Ints:
    """Change an action only for a gain beyond both pairs' margins, or equal ones could alternate.

    Of actions that are best to within their margins, the first is taken: rounding must not decide.
    """
    first, least, most = mdp.first_pair[:-1], worth - margin, worth + margin
    better = least > most[first + action_indices][mdp.owner]
    best = better & (most >= group_max(least, mdp.first_pair)[mdp.owner])
    return np.where(
        group_max(best, mdp.first_pair), group_argmax(best, mdp.first_pair), action_indices
    )


def until_stable(
    step: Callable[[Ints], tuple[Array, Ints]], action_indices: Ints, goal: Goal
) -> tuple[Array, Ints, bool]:
    """Repeat an evaluation and improvement until a policy recurs; say whether one did."""
    seen = {hash(action_indices.tobytes())}
    for remaining in reversed(range(goal.max_iterations)):
        values, better = step(action_indices)
        goal.monitor.tick(changed_actions=int(np.sum(better != action_indices)))
        stable = np.array_equal(better, action_indices) or hash(better.tobytes()) in seen
        if stable or remaining == 0:
            break
        seen.add(hash(better.tobytes()))
        action_indices = better
    return values, action_indices, stable


@np.errstate(all="ignore")  # a singular solve gives NaN, which no proof accepts
def iterate_policies(
    equation: Differences, reward: Array, action_indices: Ints, goal: Goal, hurry: bool = False
) -> tuple[Array, Ints, bool]:
    """The best rule's values, that rule, and whether it is stable. The first rule must end.

    In a `hurry`, each improvement looks several backups ahead.
    """
    mdp = equation.mdp

    def step(rule: Ints) -> tuple[Array, Ints]:
        values = equation.following(rule).values(reward[mdp.first_pair[:-1] + rule])
        if len(reward) == mdp.states:
            return values, rule
        advantage, margin = equation.advantage(reward, values)[0], equation.margin(reward, values)
        better = improved(mdp, advantage, rule, margin)
        if np.array_equal(better, rule):
            return values, rule
        if hurry and advantage.max() > 1e-9 * largest(values):
            further = _looking_ahead(equation, reward, values, better)
            better = better if np.array_equal(further, rule) else further
        return values, better if equation.leak else made_to_end(mdp, better, rule)

    return until_stable(step, action_indices, goal)


def _looking_ahead(equation: Differences, reward: Array, values: Array, rule: Ints) -> Ints:
    mdp = equation.mdp.with_reward(reward)
    for _ in range(LOOK_AHEAD):
        worth = mdp.action_values(values, 1 - equation.leak)
        values = group_max(worth, mdp.first_pair)
    margin = equation.margin(reward, values) + equation.resolution * np.abs(worth)
    return improved(mdp, worth, rule, margin)
