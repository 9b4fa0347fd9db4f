"""Rules that learn nothing: an environment's own, and those that any model has."""

from collections.abc import Callable

import numpy as np

from adprun.compiling.streams import generator
from adprun.core.environment import Capability
from adprun.core.errors import InputError, either
from adprun.models.model import Model
from adprun.policies.occupancy import OccupancyPolicy
from adprun.policies.policy import Policy
from adprun.policies.slopes import SlopePolicy
from adprun.policies.stepping import StepPolicy, TablePolicy

NEWSVENDOR_PATHS = 20_000


def baselines(model: Model, parameter: float | None = None) -> dict[str, Callable[[], Policy]]:
    rules = dict(model.env.baselines(model, parameter))
    if model.offers(Capability.ASSET):
        rules.setdefault("newsvendor", lambda: _newsvendor(model))
    if model.offers(Capability.SIMULATOR):
        rules.setdefault("random", lambda: random_policy(model))
    if model.offers(Capability.TABLE) and not model.offers(Capability.OWN_STEP):
        rules.setdefault("myopic", lambda: _myopic(model))
    return rules


def baseline(model: Model, name: str | None, parameter: float | None = None) -> Policy:
    """The named rule, or the model's first."""
    rules = baselines(model, parameter)
    if name is not None and name not in rules:
        raise InputError(f"algo.policy must be {either(list(rules))} here, not {name!r}.")
    return rules[name or next(iter(rules))]()


def random_policy(model: Model) -> StepPolicy:
    """Every feasible action with equal chance."""
    if model.offers(Capability.OWN_STEP):
        return OccupancyPolicy(np.ones((1, 1, model.simulator.actions)))
    counts = np.diff(model.space.first_pair)
    return TablePolicy(np.repeat(1 / counts, counts)[None], model.space)


def _myopic(model: Model) -> Policy:
    """The best immediate reward."""
    return TablePolicy(model.table.mdp.greedy(np.zeros(len(model.space)))[None], model.space)


def _newsvendor(model: Model) -> Policy:
    """Buy once, at the start, each unit that is expected to fetch more than it costs."""
    asset = model.asset
    paths = asset.draw(generator(0, "newsvendor"), NEWSVENDOR_PATHS)
    prices = paths.sell[:, 1:] * model.criterion.discount ** np.arange(1, asset.stages + 1)
    sold_by = np.minimum(np.cumsum(paths.demand[:, 1:], axis=1), asset.capacity)
    # Unit r fetches the price of the first stage by which r units have been asked for.
    drops = prices - np.column_stack([prices[:, 1:], np.zeros(len(prices))])
    by_count = np.bincount(sold_by.ravel(), drops.ravel(), asset.capacity + 1)
    slopes = asset.blank_slopes(1)
    slopes[0] = np.minimum.accumulate(np.cumsum(by_count[:0:-1])[::-1] / NEWSVENDOR_PATHS)
    return SlopePolicy(slopes, asset.step)
