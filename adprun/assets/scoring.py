"""Scoring a trading policy, whose optimum is known on a grid or bounded by hindsight."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy  # which imports its slower parts when they are first used

from adprun.assets.policy import SlopePolicy
from adprun.assets.recursion import mean_prices, recurse
from adprun.assets.statement import Asset, AssetModel, Paths
from adprun.assets.trading import follow, scoring_paths
from adprun.bounds import Bound, BoundBudget, BoundMethod
from adprun.compiling.streams import generator
from adprun.core.arrays import Floats
from adprun.core.environment import Capability
from adprun.core.errors import TooLargeError, note
from adprun.core.monitor import Monitor
from adprun.evaluation.gaps import with_gap
from adprun.evaluation.optimum import Optimum
from adprun.evaluation.risk import TOTALS
from adprun.evaluation.score import Score
from adprun.evaluation.scorer import Effort, Scorer
from adprun.exact.proved import ROUNDED
from adprun.models.model import Model
from adprun.numerics.statistics import mean_interval
from adprun.policies.policy import Policy
from adprun.policies.solution import Solution
from adprun.simulation.sampling import CLEAR, Sample

# The bound by hindsight draws this many paths, at an effort of 1. More would narrow its error.
PATHS = 20_000
# It works on this many values at a time, which limits its memory.
CELLS_PER_BATCH = 2_000_000
# This many paths are compared with the law on the grid. More would show smaller differences.
CHECKED_PATHS = 20_000
# A difference in prices matters if it is worth this share of the optimum.
MATERIAL = 1e-3
REFINE = "; try a finer env.price_step or env.reference_step"


class Hindsight(BoundMethod):
    """No policy beats, on any path, the best trades for that path (Brown, Smith and Sun, 2010).

    The mean of those profits is estimated on the scoring paths, so the bound is statistical.
    """

    name = "hindsight"
    needs = {Capability.ASSET: ("finite",)}

    def find(self, model: Model, budget: BoundBudget, solution: Solution | None) -> Bound:
        assert isinstance(model, AssetModel)
        profits = []
        batch = max(1, CELLS_PER_BATCH // (model.asset.capacity + 1))
        for block in scoring_paths(model, max(2, int(PATHS * budget.effort)), 0):
            for first in range(0, len(block.buy), batch):
                paths = Paths(*(part[first : first + batch] for part in block))
                profits.append(best_profits(model.asset, paths, model.criterion.discount))
                budget.progress(sum(map(len, profits)), None)
        mean, error = mean_interval(np.concatenate(profits))
        return Bound(mean, self.name, error)


def best_profits(asset: Asset, paths: Paths, discount: float) -> Floats:
    """Return each path's profit with hindsight, by a recursion over stages and holdings."""
    held = np.arange(asset.capacity + 1)
    values = paths.sell[:, -1:] * np.minimum(held, paths.demand[:, -1:])
    for stage in reversed(range(asset.stages)):
        left = np.maximum(0, held - paths.loss[:, stage + 1, None])
        values = discount * np.take_along_axis(values, left, 1)
        # Buying moves the holding up, by at most the largest purchase.
        outlay = paths.buy[:, stage, None] * held
        values = _best_behind((values - outlay)[:, ::-1], asset.max_purchase)[:, ::-1] + outlay
        # Selling moves it down, by at most the demand.
        for demand in np.unique(paths.demand[:, stage]):
            rows = paths.demand[:, stage] == demand
            takings = paths.sell[rows, stage, None] * held
            values[rows] = _best_behind(values[rows] - takings, demand) + takings
    return values[:, 0]


def _best_behind(values: Floats, reach: int) -> Floats:
    """Return the greatest of each entry and the `reach` before it in its row."""
    reach = min(reach, values.shape[1] - 1)
    return scipy.ndimage.maximum_filter1d(values, reach + 1, mode="nearest", origin=reach // 2)


@dataclass(frozen=True, eq=False, kw_only=True)
class GridOptimum(Optimum):
    """The optimum of an asset whose market is put on a grid."""

    slopes: Floats
    step: float
    concave: bool
    grid_error: float  # an estimate of the distance to the continuous model's optimum
    unresolved: str  # why it need not be the optimum on the asset's own paths

    @property
    def policy(self) -> SlopePolicy:
        return SlopePolicy(self.slopes, self.step, self.concave)


class AssetScorer(Scorer):
    """Scores a trading policy on the asset's paths, beside the optimal policy on the same paths."""

    bound_methods = (*Scorer.bound_methods, Hindsight())
    optimum_kind = GridOptimum
    default_paths = 100_000
    model: AssetModel

    def score(self, solution: Solution, monitor: Monitor | None = None) -> Score:
        score = super().score(solution, monitor)
        optimum = self.optimum
        if score.evaluation == "exact" and isinstance(optimum, GridOptimum) and optimum.unresolved:
            note(f"These figures hold on the grid alone: {optimum.unresolved}{REFINE}.")
        return score

    def require_exact(self) -> None:
        if not self.model.offers(Capability.ASSET_LAW):
            super().require_exact()

    def can_be_exact(self) -> bool:
        return self.model.offers(Capability.ASSET_LAW) and not self.model.asset.continuous

    def has_optimum(self, max_states: int) -> bool:
        return self.model.offers(Capability.ASSET_LAW)

    def find_optimum(self, monitor: Monitor) -> GridOptimum | None:
        if self.model.offers(Capability.ASSET_LAW):
            with suppress(TooLargeError):
                return _on_grid(self.model, monitor, self.known)
        return None

    def against_optimum(self, score: Score) -> Score:
        """Add the gap. Paths are those of the continuous model, so the grid's error counts too."""
        optimum = self.optimum
        if not (score.paths and isinstance(optimum, GridOptimum)):
            return super().against_optimum(score)
        if score.unresolved:
            return score
        widened = replace(
            score, optimum=optimum.value, optimum_error=optimum.error + optimum.grid_error
        )
        return replace(with_gap(widened, 1.0, lambda: 0.0), optimum_error=optimum.error)

    def simulated(self, policy: Policy, effort: Effort, monitor: Monitor) -> Score:
        if not isinstance(policy, SlopePolicy):
            return super().simulated(policy, effort, monitor)
        paths = self.sample_size(effort).paths
        optimum = self.optimum
        if not isinstance(optimum, GridOptimum):
            return self.summed_up(policy, self._traded(policy, policy, paths)[0])
        sample, regrets = self._traded(policy, optimum.policy, paths)
        score = self.summed_up(policy, sample)
        if score.unresolved:
            return score
        if self.protocol.variance_reduction:
            sharp = _by_shortfalls(score, sample.returns, regrets, optimum, by_regret=True)
            if not sharp.unresolved:  # a coarse grid can bias the regrets alone
                return sharp
        best = self._traded(optimum.policy, optimum.policy, paths)[0].returns
        return _by_shortfalls(
            score, sample.returns, best - sample.returns, optimum, by_regret=False
        )

    def risk(self, policy: Policy, score: Score) -> dict[str, Any] | None:
        if isinstance(policy, SlopePolicy) and score._plain is None:  # the score was exact
            sample, _ = self._traded(policy, policy, self.protocol.paths or TOTALS)
            score = replace(score, _plain=sample.plain)
        return super().risk(policy, score)

    def _traded(self, policy: SlopePolicy, judge: SlopePolicy, paths: int) -> tuple[Sample, Floats]:
        """Return each path's profit, and its regret by the judge's slopes, which varies less."""
        blocks = [
            follow(self.model, policy.program(), judge.program(), block)
            for block in scoring_paths(self.model, paths, self.seed)
        ]
        profits = np.concatenate([trades.profit for trades in blocks])
        regrets = np.concatenate([trades.regret for trades in blocks])
        is_recorded = self.model.asset.held_out is not None
        return Sample(profits, recorded=is_recorded, plain=profits[:, None]), regrets


def _on_grid(model: AssetModel, monitor: Monitor, known: Solution | None) -> GridOptimum:
    """Return the optimum on the finest grid, with an estimate of that grid's error."""
    asset = model.asset
    step = asset.reference_step or asset.step
    if known and step == asset.step:
        value = known.estimate
        error = known.error
        policy = known.policy
    else:
        found = recurse(model, step, monitor=monitor)
        value = found.value
        error = found.error
        policy = SlopePolicy(found.slopes, step, found.concave)
    assert value is not None and error is not None and isinstance(policy, SlopePolicy)
    # The error falls with the square of the step, so this is about three times the true one.
    grid_error = abs(recurse(model, 2 * step).value - value) if asset.continuous else 0.0
    return GridOptimum(
        value=value,
        error=error,
        slopes=policy.slopes,
        step=step,
        concave=policy.concave,
        grid_error=grid_error,
        unresolved=_price_mismatch(model, step, grid_error + MATERIAL * abs(value)),
    )


def _price_mismatch(model: AssetModel, step: float, harmless: float) -> str:
    """Return how the grid's law and the paths differ in their prices, or "" if they do not.

    A grid coarser than the prices' moves can miss their trend, and doubling it shows nothing.
    """
    asset = model.asset
    paths = asset.draw(generator(0, "law"), CHECKED_PATHS)
    for expected, prices in zip(mean_prices(model, step), (paths.buy, paths.sell), strict=True):
        for stage in range(1, asset.stages):
            moved, error = mean_interval(prices[:, stage] - prices[:, 0])
            due = expected[stage] - expected[0]
            if (abs(moved - due) - 3 * error) * asset.capacity > harmless:
                return (
                    f"by stage {stage} a price moves by {moved:.3g} on average along the paths, "
                    f"but by {round(due, 9) + 0:.3g} under the law on the grid"
                )
    return ""


def _by_shortfalls(
    score: Score, profits: Floats, shortfalls: Floats, optimum: GridOptimum, by_regret: bool
) -> Score:
    """Return the score with its gap, from what each path earns less than the optimal policy would.

    Regrets give a sharper value too, if the profits agree with them.
    """
    assert score.value is not None
    shortfall, error = mean_interval(shortfalls)
    best, spread = mean_interval(profits + shortfalls)
    shared = optimum.error + optimum.grid_error
    unresolved = optimum.unresolved
    if abs(best - optimum.value) > CLEAR * spread + shared + ROUNDED * abs(best):
        unresolved = (
            f"the paths point to an optimum of {best:.8g}, but the law gives {optimum.value:.8g}"
        )
    if unresolved:
        return replace(score, unresolved=unresolved + REFINE)
    size = abs(optimum.value if by_regret else best)
    score = replace(score, gap=shortfall / size, gap_error=error / size) if size else score
    if not by_regret:
        return score
    value = optimum.value - shortfall
    return replace(score, value=value, value_error=error + shared, shared_error=shared)
