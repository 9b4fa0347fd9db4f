"""Discounted reward. Sweeps end with MacQueen's span bound, and linear solves with a bracket."""

import numpy as np

from adprun.core.environment import Capability
from adprun.exact.bracket import solve_bracketed
from adprun.exact.modified import modified_policy_iteration, policy_sweeps
from adprun.exact.proved import Answer, Task
from adprun.exact.sweeps import Momentum, iterate_discounted
from adprun.exact.transient import program_decisions
from adprun.exact.valuation import is_small
from adprun.models.model import Model


def solve_discounted(model: Model, task: Task) -> Answer:
    discount = model.criterion.discount
    # A model that only stands for another has no use for values that are exact to rounding.
    may_sweep = model.origin is not None or not is_small(model)
    if task.method == "value_iteration" or (task.method == "auto" and may_sweep):
        return _by_sweeps(model, task)
    mdp = model.table.mdp
    if task.method == "lp":
        first = program_decisions(mdp, discount, task.solver)
    else:
        first = mdp.greedy(np.zeros(mdp.states))
    return solve_bracketed(mdp, discount, first, task, task.accelerated)


def _by_sweeps(model: Model, task: Task) -> Answer:
    discount = model.criterion.discount
    modified = task.method == "auto" and not model.offers(Capability.MATRIX_FREE)
    if modified:
        swept = modified_policy_iteration(model.table.mdp, discount, task)
    else:
        swept = _value_iteration(model, task)
    spent = not (swept.found.settled or modified)
    if task.is_met(swept.found) or spent or not model.can_tabulate():
        return swept
    rest = task if modified else task.handed_over()
    solved = solve_bracketed(
        model.table.mdp, discount, swept.action_indices, rest, accelerated=True
    )
    return min(solved, swept, key=lambda answer: answer.found.at(model.space.start)[1])


def _value_iteration(model: Model, task: Task) -> Answer:
    discount, states = model.criterion.discount, len(model.space)
    decisions = np.zeros(states, np.int32)
    sweep, rounding = model.backup.optimal(discount, decisions), model.backup.rounding
    accelerate = policy_sweeps(model, decisions) if task.accelerated else None
    momentum = Momentum(states, discount) if task.accelerated and not accelerate else None
    start = np.zeros(states)
    found = iterate_discounted(sweep, rounding, discount, start, task, accelerate, momentum)
    return Answer(found, decisions)
