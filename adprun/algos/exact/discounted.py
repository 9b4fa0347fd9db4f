"""Discounted reward. Every method ends with MacQueen's span bound."""

from dataclasses import replace

import numpy as np

from adprun.algos.exact.howard import iterate_policies, program_policy
from adprun.algos.exact.modified import modified_policy_iteration
from adprun.algos.exact.task import Answer, Task
from adprun.core.arrays import Ints
from adprun.core.environment import Capability
from adprun.models.model import Model
from adprun.policies.valuation import DIRECT_STATES
from adprun.tables.chains import close_discounted
from adprun.tables.fixed_point import centred, iterate_discounted
from adprun.tables.mdp import Mdp


def solve_discounted(model: Model, task: Task) -> Answer:
    discount = model.criterion.discount
    small = model.offers(Capability.TABLE) and model.fits(DIRECT_STATES)
    if task.method == "auto" and not small:
        return _large(model, task)
    if task.method == "value_iteration":
        return _value_iteration(model, task)
    mdp = model.table.mdp
    if task.method == "lp":
        return _policy_iteration(mdp, discount, program_policy(mdp, discount, task.solver), task)
    return _policy_iteration(mdp, discount, mdp.greedy(np.zeros(mdp.states)), task)


def _large(model: Model, task: Task) -> Answer:
    if model.offers(Capability.MATRIX_FREE):
        return _value_iteration(model, task)
    mdp, discount = model.table.mdp, model.criterion.discount
    answer = modified_policy_iteration(mdp, discount, task)
    if answer.found.error <= task.tolerance:
        return answer
    solved = _policy_iteration(
        mdp, discount, answer.action_indices, task
    )  # it mixes too slowly for sweeps
    return min(solved, answer, key=lambda candidate: candidate.found.error)


def _value_iteration(model: Model, task: Task) -> Answer:
    discount, states = model.criterion.discount, len(model.space)
    action_indices = np.zeros(states, np.int32)
    sweep = model.backup.optimal(discount, action_indices)
    return Answer(
        iterate_discounted(sweep, model.backup.terms, discount, np.zeros(states), task),
        action_indices,
    )


def _policy_iteration(mdp: Mdp, discount: float, action_indices: Ints, task: Task) -> Answer:
    values, _, stable = iterate_policies(mdp, discount, action_indices, task)
    found = replace(close_discounted(mdp, discount, values), settled=stable)
    return Answer(found, mdp.greedy(centred(values), discount))
