"""Total reward where the process can be ended, and never ending it loses without bound.

This is the stochastic shortest path problem of Bertsekas and Tsitsiklis (1991). Small steps prove
nothing here, so the optimum is bracketed: from below by the value of a policy, and from above by
a vector u that is checked to satisfy T u <= u.
"""

import numpy as np

from adprun.algos.exact.howard import iterate_policies, program_policy
from adprun.algos.exact.task import Answer, Task
from adprun.core.arrays import EPSILON, Floats, Ints, group_argmax, group_max, largest
from adprun.numerics.graphs import steps_to
from adprun.tables.backup import TableBackup
from adprun.tables.chains import transient_values
from adprun.tables.end_components import head_for
from adprun.tables.fixed_point import Bounded, rounding
from adprun.tables.mdp import Mdp


class TrappedError(Exception):
    """No policy ends the process from this state."""

    def __init__(self, state: int) -> None:
        self.state = state


def solve_transient(mdp: Mdp, task: Task) -> Answer:
    ending = _ending_policy(mdp)
    if task.method == "value_iteration":
        return _value_iteration(mdp, ending, task)
    action_indices = ending
    if task.method == "lp":
        action_indices = _made_to_end(mdp, program_policy(mdp, 1.0, task.solver), ending)
    values, action_indices, stable = iterate_policies(mdp, 1.0, action_indices, task)
    action_indices = _made_to_end(mdp, action_indices, ending)
    error = _distance(mdp, values, action_indices, _upper_bound(mdp, values, action_indices, task))
    return Answer(Bounded(values, error, stable), action_indices)


def _ending_policy(mdp: Mdp) -> Ints:
    ends = np.diff(mdp.transitions.indptr) == 0
    can_end = group_max(ends, mdp.first_pair)
    action_indices, able = head_for(mdp, ~ends, can_end)
    if not able.all():
        raise TrappedError(int(able.argmin()))
    return np.where(can_end, group_argmax(ends, mdp.first_pair), action_indices)


def _made_to_end(mdp: Mdp, action_indices: Ints, ending: Ints) -> Ints:
    chain = mdp.chain(action_indices).transitions
    return np.where(
        np.isfinite(steps_to(chain, np.diff(chain.indptr) == 0)), action_indices, ending
    )


def _value_iteration(mdp: Mdp, ending: Ints, task: Task) -> Answer:
    """From the value of a policy that ends, the iterates rise to the optimum."""
    values, out = transient_values(mdp.chain(ending)).values, np.empty(mdp.states)
    greedy = np.zeros(mdp.states, np.int32)
    sweep, upper, threshold = TableBackup(mdp).optimal(1.0, greedy), None, task.tolerance
    for remaining in reversed(range(task.max_iterations)):
        change = largest(np.array(sweep(values, out, 0.0)))
        values, out = out, values
        task.monitor.tick(change=change)
        if change > threshold and remaining > 0:
            continue
        action_indices = _made_to_end(mdp, greedy, ending)
        upper = _upper_bound(mdp, values, action_indices, task) if upper is None else upper
        error, floor = _distance(mdp, values, action_indices, upper), EPSILON * largest(values)
        if error <= task.tolerance or change <= floor:
            break
        threshold = max(change / 10, floor)
    return Answer(Bounded(values, error, remaining > 0), action_indices)


def _distance(mdp: Mdp, values: Floats, action_indices: Ints, upper: Floats) -> float:
    """How far the values can be from the optimum, or from the policy's own values."""
    lower = transient_values(mdp.chain(action_indices))
    return float(max(np.max(upper - values), np.max(values - lower.values) + lower.error))


def _upper_bound(mdp: Mdp, values: Floats, action_indices: Ints, task: Task) -> Floats:
    """The optimum with a small bonus for each step has T u <= u with room for rounding."""
    bonus, ceiling = 4 * rounding(mdp.terms, values, values), _ceiling(mdp)
    for _ in range(4):
        upper = iterate_policies(
            mdp.with_reward(mdp.reward + bonus), 1.0, action_indices, task.aside()
        )[0]
        excess = group_max(mdp.action_values(upper), mdp.first_pair) - upper
        if excess.max() + rounding(mdp.terms, upper, upper) <= 0:
            return np.minimum(upper, ceiling)
        bonus *= 30
    return ceiling


def _ceiling(mdp: Mdp) -> Floats:
    """A bound for rewards that are paid only on ending, where ties can last almost for ever."""
    idle = (np.diff(mdp.transitions.indptr) == 0) & (mdp.reward == 0)
    live = group_max(~idle, mdp.first_pair)
    ending = mdp.transitions @ ~live + (np.diff(mdp.transitions.indptr) == 0)
    paid = mdp.reward > 0
    with np.errstate(divide="ignore"):
        prize = np.max(mdp.reward[paid] / ending[paid], initial=0)
    return np.where(live, prize * (1 + (mdp.terms + 3) * EPSILON), 0.0)
