"""What `exact`, `auto`, the baselines and the scorer do for an asset."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from adprun.algos import admit
from adprun.algos.auto import Auto, approximate
from adprun.algos.exact import exact_solution
from adprun.algos.fixed import Fixed
from adprun.algos.saved import Saved
from adprun.assets import views  # noqa: F401 - it registers a trading policy's rows and charts
from adprun.assets.policy import SlopePolicy
from adprun.assets.recursion import recurse
from adprun.assets.scoring import AssetScorer
from adprun.assets.spar import Spar
from adprun.assets.statement import AssetModel
from adprun.compiling.streams import generator
from adprun.core.deadline import Deadline
from adprun.core.environment import KINDS, Capability
from adprun.core.errors import InputError
from adprun.core.monitor import Monitor
from adprun.evaluation import Scorer, scorer_class
from adprun.exact.proved import ProvedValues, Task
from adprun.exact.solving import verdict
from adprun.models.model import Model
from adprun.policies.given import given_policy
from adprun.policies.policy import Policy
from adprun.policies.solution import Solution
from adprun.simulation.baselines import general_baselines

# This many paths estimate what each unit fetches. More would steady the newsvendor's purchase.
NEWSVENDOR_PATHS = 20_000
# `auto` lets SPAR learn on this many paths, at an effort of 1.
SPAR_PATHS = 2_000_000
# Its steps fall as harmonic / (harmonic + visits). More forgets the first guesses sooner.
SPAR_HARMONIC = 25

admit(Auto, Capability.ASSET, ("finite",))
admit(Fixed, Capability.ASSET, KINDS)
admit(Saved, Capability.ASSET, KINDS)


@exact_solution.register
def _by_recursion(model: AssetModel, task: Task) -> Solution:
    """Solve by the recursion on slopes, unless a general method was asked for by name."""
    if task.method != "auto" or not model.offers(Capability.ASSET_LAW):
        return exact_solution.dispatch(Model)(model, task)
    found = recurse(model, model.asset.step, monitor=task.monitor)
    value = found.value
    error = found.error
    return Solution(
        policy=SlopePolicy(found.slopes, model.asset.step, found.concave),
        stop=verdict(ProvedValues(np.array([value]), error), task, value, error),
        estimate=value,
        estimate_error=error,
        error=error,
    )


@approximate.register
def _by_spar(
    model: AssetModel, effort: float, seed: int, monitor: Monitor, deadline: Deadline
) -> Solution:
    paths = max(1, int(effort * SPAR_PATHS))
    spar = Spar(iterations=paths, harmonic=SPAR_HARMONIC, monotone=False)
    with monitor.until(deadline):
        return spar.solve(model, seed, monitor)


@scorer_class.register
def _scorer(model: AssetModel) -> type[Scorer]:
    return AssetScorer


@given_policy.register
def _given(model: AssetModel, given: Any, name: str = "") -> Policy:
    if not model.offers(Capability.SIMULATOR):
        raise InputError("An asset's policy is a table of slopes; it cannot be given another way.")
    return given_policy.dispatch(Model)(model, given, name)


@general_baselines.register
def _baselines(model: AssetModel) -> dict[str, Callable[[], Policy]]:
    return {"newsvendor": partial(_newsvendor, model), **general_baselines.dispatch(Model)(model)}


def _newsvendor(model: AssetModel) -> Policy:
    """Return the policy that buys once each unit that is expected to fetch more than it costs."""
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
