"""What each action is worth if a policy is followed from the next step on."""

import numpy as np

from adprun.core.arrays import Floats, Ints, group_argmax, owners
from adprun.core.environment import Capability
from adprun.models.model import Model
from adprun.policies.policy import Valuation
from adprun.policies.valuation import is_small


def action_values(model: Model, found: Valuation, stage: int) -> Floats | None:
    """Maximised, for each listed pair; None if the later values were not kept.

    Under average reward they are relative values, r + P h - g.
    """
    assert found.values is not None
    criterion, space = model.criterion, model.space
    later = found.values if criterion.kind != "average" else found.bias
    if criterion.kind == "finite" and space.layers is None:
        last = stage + 1 == criterion.horizon
        later = (
            space.at_horizon(criterion.discount)
            if last
            else next(iter(found.values[stage + 1 :]), None)
        )
    if later is None:
        return None
    worth = _backed_up(model, later.ravel() if criterion.discount else np.zeros(len(space)))
    counts = np.diff(space.first_pair)
    if criterion.kind == "average":
        worth -= np.repeat(found.values, counts)
    if space.pace is not None:
        worth = np.repeat(later, counts) + (worth - np.repeat(later, counts)) / space.pace
    return worth / (model.clock or 1) if criterion.kind == "average" else worth


@np.errstate(invalid="ignore")
def _backed_up(model: Model, values: Floats) -> Floats:
    discount, first = model.criterion.discount, model.space.first_pair
    if is_small(model) or not model.offers(Capability.MATRIX_FREE) or not np.isfinite(values).all():
        return model.table.mdp.action_values(values, discount)
    worth, out, counts = np.empty(first[-1]), np.empty(len(values)), np.diff(first)
    for index in range(counts.max()):
        rule = np.minimum(index, counts - 1)
        model.backup.following(discount, rule)(values, out, 0.0)
        worth[first[:-1] + rule] = out
    return worth


def runners_up(worth: Floats, pairs: Ints, first_pair: Ints) -> tuple[Ints, Floats]:
    """For each of these pairs, its state's best other one and what that loses; or -1 and NaN."""
    owner, rest = owners(first_pair), np.nan_to_num(worth, nan=-np.finfo(float).max)
    best = first_pair[:-1] + group_argmax(rest, first_pair)
    rest[best] = -np.inf
    second, states = first_pair[:-1] + group_argmax(rest, first_pair), owner[pairs]
    other = np.where(pairs == best[states], second[states], best[states])
    with np.errstate(invalid="ignore"):
        loss = worth[pairs] - worth[other]
    return np.where(other == pairs, -1, other), np.where(other == pairs, np.nan, loss)
