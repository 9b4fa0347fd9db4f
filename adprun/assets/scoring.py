"""Scoring a trading policy, whose optimum is known on a grid or bounded by hindsight."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from adprun.assets.hindsight import Hindsight
from adprun.assets.policy import SlopePolicy
from adprun.assets.recursion import mean_prices, recurse
from adprun.assets.statement import AssetModel
from adprun.assets.trading import follow, scoring_paths
from adprun.compiling.streams import generator
from adprun.core.arrays import Floats
from adprun.core.environment import Capability
from adprun.core.errors import TooLargeError, note
from adprun.core.monitor import Monitor
from adprun.evaluation.gaps import with_gap
from adprun.evaluation.optimum import Optimum
from adprun.evaluation.score import Score
from adprun.evaluation.scorer import Effort, Scorer
from adprun.numerics.statistics import mean_interval
from adprun.policies.policy import Policy
from adprun.policies.sampling import CLEAR, Sample
from adprun.policies.solution import Solution
from adprun.tables.bounded import ROUNDED

CHECKED_PATHS = 20_000
MATERIAL = 1e-3  # of the optimum: what a difference in prices must be worth to matter
REFINE = "; try a finer env.price_step or env.reference_step"


@dataclass(frozen=True, eq=False, kw_only=True)
class GridOptimum(Optimum):
    slopes: Floats
    step: float
    concave: bool
    grid_error: float  # an estimate of the distance to the continuous model's optimum
    doubt: str  # why it need not be the optimum on the asset's own paths

    @property
    def policy(self) -> SlopePolicy:
        return SlopePolicy(self.slopes, self.step, self.concave)


class AssetScorer(Scorer):
    bound_methods = (*Scorer.bound_methods, Hindsight())
    optimum_kind = GridOptimum
    default_paths = 100_000
    model: AssetModel

    def score(self, solution: Solution, monitor: Monitor | None = None) -> Score:
        score, optimum = super().score(solution, monitor), self.optimum
        if score.evaluation == "exact" and isinstance(optimum, GridOptimum) and optimum.doubt:
            note(f"These figures hold on the grid alone: {optimum.doubt}{REFINE}.")
        return score

    def _require_exact(self) -> None:
        if not self._has_optimum():
            super()._require_exact()

    def _can_be_exact(self, max_states: int) -> bool:
        return self._has_optimum() and not self.model.asset.continuous

    def _has_optimum(self, max_states: int | None = None) -> bool:
        return self.model.offers(Capability.ASSET_LAW)

    def _find_optimum(self, monitor: Monitor) -> GridOptimum | None:
        with suppress(TooLargeError):
            return _on_grid(self.model, monitor, self.known) if self._has_optimum() else None
        return None

    def _against_optimum(self, score: Score) -> Score:
        """Paths are those of the continuous model, and so the grid's error counts too."""
        optimum = self.optimum
        if not (score.paths and isinstance(optimum, GridOptimum)):
            return super()._against_optimum(score)
        if score.unresolved:
            return score
        widened = replace(
            score, optimum=optimum.value, optimum_error=optimum.error + optimum.grid_error
        )
        return replace(with_gap(widened, 1.0, lambda: 0.0), optimum_error=optimum.error)

    def _simulated(self, policy: Policy, effort: Effort, monitor: Monitor) -> Score:
        if not isinstance(policy, SlopePolicy):
            return super()._simulated(policy, effort, monitor)
        paths, optimum = self._sizes(effort.share)[0], self.optimum
        if not isinstance(optimum, GridOptimum):
            return self._summed_up(policy, self._traded(policy, policy, paths)[0])
        sample, regrets = self._traded(policy, optimum.policy, paths)
        score = self._summed_up(policy, sample)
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

    def _traded(self, policy: SlopePolicy, judge: SlopePolicy, paths: int) -> tuple[Sample, Floats]:
        """The profits, and the regrets by the judge's slopes, which vary far less."""
        own, true = policy.program(), judge.program()
        blocks = scoring_paths(self.model, paths, self.seed)
        profits, regrets = zip(*(follow(self.model, own, true, b)[:2] for b in blocks), strict=True)
        is_data = self.model.asset.held_out is not None
        return Sample(np.concatenate(profits), recorded=is_data), np.concatenate(regrets)


def _on_grid(model: AssetModel, monitor: Monitor, known: Solution | None) -> GridOptimum:
    asset = model.asset
    step = asset.reference_step or asset.step
    if known and step == asset.step:
        value, error, policy = known.estimate, known.error, known.policy
    else:
        found = recurse(model, step, monitor=monitor)
        value, error = found.value, found.error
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
        doubt=_price_mismatch(model, step, grid_error + MATERIAL * abs(value)),
    )


def _price_mismatch(model: AssetModel, step: float, harmless: float) -> str:
    """A grid coarser than the prices' moves can miss their trend, and doubling it shows nothing."""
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
    """An asset's gap, path by path. Regrets give a sharper value too, if the profits agree."""
    assert score.value is not None
    shortfall, error = mean_interval(shortfalls)
    best, spread = mean_interval(profits + shortfalls)
    shared, doubt = optimum.error + optimum.grid_error, optimum.doubt
    if abs(best - optimum.value) > CLEAR * spread + shared + ROUNDED * abs(best):
        doubt = (
            f"the paths point to an optimum of {best:.8g}, but the law gives {optimum.value:.8g}"
        )
    if doubt:
        return replace(score, unresolved=doubt + REFINE)
    size = abs(optimum.value if by_regret else best)
    score = replace(score, gap=shortfall / size, gap_error=error / size) if size else score
    if not by_regret:
        return score
    value = optimum.value - shortfall
    return replace(score, value=value, value_error=error + shared, shared_error=shared)
