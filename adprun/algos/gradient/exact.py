"""What the estimators should average to, computed from a model's table."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from adprun.core.arrays import Floats
from adprun.features import dense
from adprun.models.model import Model
from adprun.models.table_simulator import finished_states
from adprun.numerics.linear_systems import resolvent
from adprun.policies.linear import PolicyFamily


class Gradient(NamedTuple):
    """A policy's value and its gradient, in the environment's own sense."""

    value: float
    gradient: Floats
    literal_bias: Floats  # the mean of the extra term in the paper's "corrected" estimator


def exact_gradient(model: Model, family: PolicyFamily, theta: Floats) -> Gradient:
    """Return the sum over states of expected visits times the sum over actions of grad(pi) Q."""
    mdp = model.table.mdp
    discount = model.criterion.discount
    chances = family.policy(theta).tabulate(model).chances()
    live = sparse.diags_array((~finished_states(mdp)).astype(float))
    chain = mdp.chain(chances)
    onward = discount * chain.transitions @ live
    values = resolvent(onward).solve(chain.reward)
    backward = resolvent(onward.T)
    visits = backward.solve(live @ model.space.start)
    earned = backward.solve(visits * chain.reward)  # the running total, summed over those visits
    ending = 1 - discount * (mdp.transitions @ live.diagonal())
    features = dense(family.features.at(model.states))

    def pulled(by_state: Floats, by_pair: Floats) -> Floats:
        """The sum of by_state times the gradient of the policy's mean of by_pair."""
        mean = np.add.reduceat(chances * by_pair, mdp.first_pair[:-1])
        logits = np.zeros((len(family.weights), mdp.states))
        ids = model.action_ids.clip(max=len(logits) - 1)
        logits[ids, mdp.owner] = chances * (by_pair - mean[mdp.owner])
        return model.signed((logits * by_state) @ features)[family.free]

    gradient = pulled(visits, mdp.action_values(values, discount))
    return Gradient(model.signed(model.start_value(values)), gradient, pulled(earned, ending))
