"""Average reward, for periodic and multichain models alike.

Every path ends up in an end component. So find each component's best gain, and then the best
chances of reaching them, which is a problem that ends (Ashok and others, 2017).
"""

from dataclasses import replace

import numpy as np

from adprun.algos.exact.components import component_gains
from adprun.algos.exact.modified import rule_sweeps
from adprun.algos.exact.quotient import collapse
from adprun.algos.exact.task import Task
from adprun.algos.exact.transient import solve_transient
from adprun.core.environment import Capability
from adprun.models.model import Model
from adprun.policies.valuation import is_small
from adprun.tables.bounded import Answer, Bounded
from adprun.tables.end_components import end_components, head_for
from adprun.tables.fixed_point import iterate_average
from adprun.tables.mdp import Mdp


def solve_average(model: Model, task: Task) -> Answer:
    sweeps = task.method in ("auto", "value_iteration") and not is_small(model)
    if sweeps and model.offers(Capability.MATRIX_FREE):
        rule = np.zeros(len(model.space), np.int32)
        sweep = model.backup.optimal(1.0, rule)
        hasten = rule_sweeps(model, rule) if task.hurry else None
        found = iterate_average(sweep, model.backup.rounding, np.zeros(len(rule)), task, hasten)
        if task.is_met(found) or not found.settled or not model.can_tabulate():
            return Answer(found, rule)
        task = task.handed_over()
    return solve_by_components(model.table.mdp, task)


def solve_by_components(mdp: Mdp, task: Task) -> Answer:
    everything = np.ones(len(mdp.reward), bool)
    component, inside = end_components(mdp, everything)
    (gains, staying), member = component_gains(mdp, component, inside, task), component >= 0
    gain, errors = gains.values[member], np.asarray(gains.errors)[member]
    spread = np.max(errors + (gain - gain.min()))
    same = Bounded(np.full(mdp.states, gain.min()), spread, gains.settled)
    if (component.max() == 0 or task.is_met(same)) and not mdp.ends.any():  # all fates are alike
        assert gains.bias is not None
        if member.all():
            return Answer(replace(same, bias=gains.bias - gains.bias[0]), staying)
        return Answer(same, np.where(member, staying, head_for(mdp, everything, member)[0]))
    one_of_each = np.unique(component[member], return_index=True)[1]
    unpaid = Mdp(mdp.first_pair, mdp.transitions, np.zeros(len(mdp.reward)))
    quotient = collapse(unpaid, component, inside, gain[one_of_each], errors[one_of_each])
    found, rule = solve_transient(quotient.mdp, quotient.task(task.aside()))
    return Answer(
        replace(quotient.spread(found), settled=gains.settled), quotient.lift(rule, staying)
    )
