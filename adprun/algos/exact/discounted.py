"""Discounted reward. Sweeps end with MacQueen's span bound, and linear solves with a bracket."""

import numpy as np

from adprun.algos.exact.linear_program import program_rule
from adprun.algos.exact.modified import modified_policy_iteration, rule_sweeps
from adprun.algos.exact.task import Task
from adprun.core.environment import Capability
from adprun.models.model import Model
from adprun.policies.valuation import is_small
from adprun.tables.bounded import Answer
from adprun.tables.bracket import solve_bracketed
from adprun.tables.fixed_point import iterate_discounted


def solve_discounted(model: Model, task: Task) -> Answer:
    discount = model.criterion.discount
    if task.method == "value_iteration" or (task.method == "auto" and not is_small(model)):
        return _by_sweeps(model, task)
    mdp = model.table.mdp
    if task.method == "lp":
        first = program_rule(mdp, discount, task.solver)
    else:
        first = mdp.greedy(np.zeros(mdp.states))
    return solve_bracketed(mdp, discount, first, task, task.hurry)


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
    solved = solve_bracketed(model.table.mdp, discount, swept.action_indices, rest, hurry=True)
    return min(solved, swept, key=lambda answer: answer.found.at(model.space.start)[1])


def _value_iteration(model: Model, task: Task) -> Answer:
    discount, states = model.criterion.discount, len(model.space)
    rule = np.zeros(states, np.int32)
    sweep, rounding = model.backup.optimal(discount, rule), model.backup.rounding
    hasten = rule_sweeps(model, rule) if task.hurry else None
    return Answer(
        iterate_discounted(sweep, rounding, discount, np.zeros(states), task, hasten), rule
    )
