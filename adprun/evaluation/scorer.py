"""Choosing how to score, and turning a value into a gap."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

from adprun.core.arrays import Floats
from adprun.core.environment import Capability
from adprun.core.errors import InputError, note
from adprun.core.monitor import Monitor
from adprun.evaluation import stepping, trading
from adprun.evaluation.optimum import Optimum
from adprun.evaluation.score import Method, Protocol, Score
from adprun.models.model import Model
from adprun.policies.policy import Policy
from adprun.policies.slopes import SlopePolicy
from adprun.policies.stepping import StepPolicy

SIDE_STATES = 20_000  # beyond this, baselines and checkpoints are simulated to save time
CHECKPOINT_SHARE = 10  # checkpoints use one path in this many


class Scorer:
    """Every policy that one scorer simulates meets the same random numbers."""

    def __init__(
        self, model: Model, protocol: Protocol, seed: int, optimum: Callable[[], Optimum | None]
    ) -> None:
        self.model, self.protocol, self.seed, self._find_optimum = model, protocol, seed, optimum
        self.method = self._chosen_method()

    @cached_property
    def optimum(self) -> Optimum | None:
        return None if self.method == "none" else self._find_optimum()

    def score(
        self, policy: Policy, guess: Floats | None = None, monitor: Monitor | None = None
    ) -> Score:
        """The policy that a run is about. Says what the reader must know to trust the number."""
        score = self._score(policy, self.method, 1, guess, monitor or Monitor())
        if score.evaluation == "exact" and score.value is None:
            note("The policy may never end, and keeps earning or paying, so it has no total.")
        if score.cut_paths:
            counted = self.model.criterion.kind == "discounted"
            effect = "The error allows for the rest" if counted else "The value omits the rest"
            note(f"{score.cut_paths:,} of {score.paths:,} paths hit eval.max_steps. {effect}.")
        if score.evaluation == "monte_carlo" and self.model.criterion.kind == "average":
            note("A simulated average misses states that take longer than eval.max_steps to reach.")
        return score

    def side_score(self, policy: Policy, rough: bool = False) -> Score:
        """A baseline, or with `rough` a checkpoint."""
        quick = isinstance(policy, SlopePolicy) or self.model.fits(SIDE_STATES)
        method: Method = self.method if quick or self.method == "none" else "monte_carlo"
        return self._score(policy, method, CHECKPOINT_SHARE if rough else 1, None, Monitor())

    def _chosen_method(self) -> Method:
        model, method = self.model, self.protocol.method
        if method == "auto":
            on_grid = model.offers(Capability.ASSET_LAW) and not model.asset.continuous
            return "exact" if on_grid or model.fits(self.protocol.max_states) else "monte_carlo"
        if method == "exact" and not model.offers(Capability.ASSET_LAW):
            if not model.offers(Capability.BACKUP):
                raise InputError(
                    "eval=exact needs listed states or a known law; use eval=monte_carlo."
                )
            len(model.space)  # if there are too many, say so before the algorithm runs
        return method

    def _score(
        self, policy: Policy, method: Method, share: int, guess: Floats | None, monitor: Monitor
    ) -> Score:
        if method == "none":
            return Score(evaluation="none")
        model, protocol = self.model, self.protocol
        paths = protocol.paths or (trading if isinstance(policy, SlopePolicy) else stepping).PATHS
        paths = max(paths // share, min(paths, 200))
        if isinstance(policy, SlopePolicy) and method == "exact":
            score = trading.exact_score(model, policy)
        elif isinstance(policy, SlopePolicy):
            reduce = protocol.variance_reduction
            score = trading.simulated_score(model, policy, self.optimum, paths, reduce, self.seed)
        elif method == "exact":
            assert isinstance(policy, StepPolicy)
            score = stepping.exact_score(model, policy, guess, monitor)
        else:
            assert isinstance(policy, StepPolicy)
            score = stepping.simulated_score(
                model, policy, paths, protocol.max_steps, self.seed, monitor
            )
        return self._with_gap(score)

    def _with_gap(self, score: Score) -> Score:
        if (optimum := self.optimum) is None:
            return score
        score = replace(score, optimum=optimum.value, optimum_error=optimum.error)
        if score.value is None or score.value_error is None or score.gap is not None:
            return score
        shortfall = self.model.signed(optimum.value - score.value)
        error, size = score.value_error + optimum.error, abs(optimum.value)
        if abs(shortfall) <= (error if score.evaluation == "exact" else optimum.error):
            shortfall = 0.0  # equal as far as either is known
        if size <= optimum.error:  # nothing can be a fraction of zero
            return replace(score, gap=0.0, gap_error=0.0) if shortfall == 0 else score
        return replace(score, gap=shortfall / size, gap_error=error / size)
