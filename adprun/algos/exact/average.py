"""Average reward, for periodic and multichain models alike.

Every path ends up in an end component. So find each component's best gain, and then the best
chances of reaching them, which is a problem that ends (Ashok and others, 2017).
"""

import numpy as np

from adprun.algos.exact.components import component_gains
from adprun.algos.exact.quotient import collapse
from adprun.algos.exact.task import Answer, Task
from adprun.algos.exact.transient import solve_transient
from adprun.core.environment import Capability
from adprun.models.model import Model
from adprun.policies.valuation import DIRECT_STATES
from adprun.tables.end_components import end_components, head_for
from adprun.tables.fixed_point import Bounded, iterate_average
from adprun.tables.mdp import Mdp


def solve_average(model: Model, task: Task) -> Answer:
    small = model.offers(Capability.TABLE) and model.fits(DIRECT_STATES)
    if (
        model.offers(Capability.MATRIX_FREE)
        and task.method in ("auto", "value_iteration")
        and not small
    ):
        action_indices = np.zeros(len(model.space), np.int32)
        sweep = model.backup.optimal(1.0, action_indices)
        found = iterate_average(sweep, model.backup.terms, np.zeros(len(action_indices)), task)
        if found.settled or not model.offers(Capability.TABLE):
            return Answer(found, action_indices)
    return _by_components(model.table.mdp, task)


def _by_components(mdp: Mdp, task: Task) -> Answer:
    everything = np.ones(len(mdp.reward), bool)
    component, inside = end_components(mdp, everything)
    gains, member = component_gains(mdp, component, inside, task), component >= 0
    error, lowest = float(gains.error.max()), gains.gain.min()
    if np.ptp(gains.gain) <= error:  # wherever a path ends up, it does as well
        onward = gains.action_indices if member.all() else head_for(mdp, everything, member)[0]
        values, bias = (
            np.full(mdp.states, lowest),
            gains.bias - gains.bias[0] if member.all() else None,
        )
        found = Bounded(values, error + np.ptp(gains.gain), gains.settled, bias)
        return Answer(found, np.where(member, gains.action_indices, onward))
    unpaid = mdp.with_reward(np.zeros(len(mdp.reward)))
    quotient = collapse(unpaid, component, inside, gains.gain - lowest)
    reach, action_indices = solve_transient(quotient.mdp, task.aside())
    found = Bounded(lowest + reach.values[quotient.node], error + reach.error, gains.settled)
    return Answer(found, quotient.lift(action_indices, gains.action_indices))
