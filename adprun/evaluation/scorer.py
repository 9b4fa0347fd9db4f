"""Choosing how to score a policy, and saying no more than the evidence supports."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from adprun.bounds import Bound
from adprun.core.arrays import Floats
from adprun.core.environment import Capability
from adprun.core.errors import InputError, TooLargeError, note
from adprun.core.monitor import Monitor
from adprun.evaluation.bounds import has_structure, held_to, tightest, with_bound
from adprun.evaluation.gaps import REFINE, by_shortfalls, with_gap
from adprun.evaluation.optimum import Optimum
from adprun.evaluation.score import Method, Protocol, Score
from adprun.models.model import Model
from adprun.numerics.statistics import mean_interval
from adprun.policies.policy import Policy, Sample, Sampling
from adprun.policies.sampling import RARE_EVENT
from adprun.policies.solution import Solution
from adprun.policies.stepping import StepPolicy
from adprun.policies.trials import step_cost
from adprun.tables.bounded import ROUNDED

SIDE_STATES = 20_000  # beyond this, baselines and checkpoints are simulated to save time
BATCHES_A_PATH = 10
_NO_BOUND = "The optimum has no bound; give the model a method parts() or relaxations() to get one."


class _Effort(NamedTuple):
    share: int  # one path in this many is simulated
    stretch: int  # how many times longer an average's paths may be made


_MAIN, _BASELINE, _CHECKPOINT = _Effort(1, 16), _Effort(1, 4), _Effort(10, 1)


class Scorer:
    """Every policy that one scorer simulates meets the same random numbers."""

    def __init__(
        self,
        model: Model,
        protocol: Protocol,
        seed: int,
        optimum: Callable[[], Optimum | None],
        bound: Callable[[], Bound | None],
    ) -> None:
        self._find_bound = bound
        self.model, self.protocol, self.seed, self._find_optimum = model, protocol, seed, optimum
        if protocol.method == "exact" and not model.offers(Capability.ASSET_LAW):
            if not model.offers(Capability.BACKUP):
                raise InputError(
                    "eval=exact needs listed states or a known law; use eval=monte_carlo."
                )
            len(model.space)  # if there are too many, say so before the algorithm runs

    @cached_property
    def method(self) -> Method:
        if self.protocol.method != "auto":
            return self.protocol.method
        return "exact" if self._can_be_exact(self.protocol.max_states) else "monte_carlo"

    @cached_property
    def optimum(self) -> Optimum | None:
        return None if self.protocol.method == "none" else self._find_optimum()

    @cached_property
    def bound(self) -> Bound | None:
        if not (self._wants_bound and has_structure(self.model)):
            return None
        if (found := self._find_bound()) and not found.doubt:
            return found
        note(found.doubt if found else "No easier model fits eval.max_states.")
        return None

    @property
    def _wants_bound(self) -> bool:
        setting = self.protocol.bound
        return setting == "always" or (setting == "auto" and self.optimum is None)

    def score(self, solution: Solution, monitor: Monitor | None = None) -> Score:
        """The policy that a run is about. Says what the reader must know to trust the number."""
        model, kind = self.model, self.model.criterion.kind
        assert solution.policy is not None
        known = solution.bias if kind == "average" else solution.values
        guess = None if known is None or kind == "finite" else model.signed(known)
        guess = (
            guess * model.clock
            if guess is not None and kind == "average" and model.clock
            else guess
        )
        score = self._score(solution.policy, self.method, _MAIN, guess, monitor or Monitor())
        if solution.bound is not None and score.value is not None and not score.beats_bound:
            own = Bound(solution.bound, solution.bound_method)
            score = held_to(score, own, model.sign)
            if self._wants_bound and not score.unresolved:
                self.bound = tightest([self.bound, own], model.sign)
                score = with_bound(score, self.bound, model.sign)
        if self._wants_bound and not has_structure(model) and self.bound is None:
            note(_NO_BOUND)
        explain(score, "the policy")
        if score.value is not None and score.cut_paths:
            cut = f"{score.cut_paths:,} of {score.paths:,} paths hit eval.max_steps"
            note(f"{cut}. The error allows for the rest.")
        if score.value_error is not None and score._rare > score.value_error / 2:
            note("Most of the error is for rare events, which were made to happen and weighed.")
        if score.evaluation == "exact" and self.optimum and self.optimum.doubt:
            note(f"These figures hold on the grid alone: {self.optimum.doubt}{REFINE}.")
        return score

    def side_score(self, policy: Policy, rough: bool = False) -> Score:
        """A baseline, or with `rough` a checkpoint."""
        method, effort = self.method, _CHECKPOINT if rough else _BASELINE
        if (
            method != "exact"
            or self.model.offers(Capability.ASSET_LAW)
            or self.model.fits(SIDE_STATES)
        ):
            return self._score(policy, method, effort)
        score = self._score(policy, "monte_carlo", effort)
        return self._score(policy, method, effort) if score.unresolved and not rough else score

    def _can_be_exact(self, max_states: int) -> bool:
        on_grid = self.model.offers(Capability.ASSET_LAW) and not self.model.asset.continuous
        return on_grid or self.model.fits(max_states)

    def _score(
        self,
        policy: Policy,
        method: Method,
        effort: _Effort,
        guess: Floats | None = None,
        monitor: Monitor | None = None,
    ) -> Score:
        if method == "none":
            return Score(evaluation="none")
        score = self._against_optimum(policy, method, effort, guess, monitor or Monitor())
        return with_bound(score, self.bound, self.model.sign)

    def _against_optimum(
        self,
        policy: Policy,
        method: Method,
        effort: _Effort,
        guess: Floats | None,
        monitor: Monitor,
    ) -> Score:
        if method == "exact":
            try:
                score = self._exact(policy, guess, monitor)
            except TooLargeError:  # the policy goes where the model's own list does not
                if self.protocol.method == "exact":
                    raise
                method = "monte_carlo"
        if method == "monte_carlo":
            score = self._simulated(policy, effort, monitor, self.protocol.variance_reduction)
            if score._confined and self.method == method and self.protocol.method == "auto":
                with suppress(TooLargeError):
                    score = self._exact(policy, None, monitor, confined=True)
        optimum = self.optimum
        if optimum is None or (score.paths and score.unresolved and optimum.policy):
            return score
        error = optimum.error + (optimum.grid_error if score.paths else 0.0)
        gapped = with_gap(
            replace(score, optimum=optimum.value, optimum_error=error),
            self.model.sign,
            lambda: self._nought,
        )
        return replace(gapped, optimum_error=optimum.error)

    def _exact(
        self, policy: Policy, guess: Floats | None, monitor: Monitor, confined: bool = False
    ) -> Score:
        """A `confined` policy is valued on the few states that it reaches."""
        signed, values = self.model.signed, None
        if confined and isinstance(policy, StepPolicy):
            most = min(SIDE_STATES, self.protocol.max_states)
            found = policy.value_within(self.model, most, monitor)
        else:
            found = policy.exact_value(self.model, guess, monitor)
        if found.model is not None and found.values is not None:
            values = signed(found.model.space.by_stage(found.values, np.nan))
        score = Score(
            evaluation="exact",
            values=values,
            bias=self.model.signed_bias(found.bias),
            _valuation=found,
        )
        if not np.isfinite(found.value):
            endless = "it may never end, and keeps earning or paying, so it has no total"
            ruined = self.model.is_ruinous and found.value < 0
            return replace(
                score, unresolved="it may earn an infinite reward" if ruined else endless
            )
        if not np.isfinite(found.error):
            reason = "its equations are too ill-conditioned to bound the error"
            return Score(evaluation="exact", unresolved=reason)
        error = float(found.error)
        return replace(score, value=signed(found.value), value_error=error, shared_error=error)

    def _simulated(
        self, policy: Policy, effort: _Effort, monitor: Monitor, by_regret: bool
    ) -> Score:
        paths, steps, warm_up = self._sizes(policy, effort.share)
        optimum = self.optimum if self.model.offers(Capability.ASSET_LAW) else None
        request = Sampling(
            paths,
            steps,
            self.seed,
            monitor.progress,
            optimum.policy if optimum else None,
            by_regret,
            warm_up,
            stretch=effort.stretch,
            rough=effort is _CHECKPOINT,
        )
        sample = policy.sample(self.model, request)
        score = Score(
            evaluation="monte_carlo", paths=len(sample.returns), cut_paths=sample.cut_paths
        )
        if doubt := sample.doubt or self._missed_event(policy, sample):
            return replace(score, unresolved=doubt)
        mean, error = mean_interval(sample.returns)
        error += sample.allowance + ROUNDED * abs(mean)
        shared = error if sample.recorded else sample.allowance
        score = replace(
            score,
            value=self.model.signed(mean),
            value_error=error,
            shared_error=shared,
            _returns=sample.returns,
            _rare=sample.rare,
            _confined=sample.confined and self.protocol.max_states > 0,
        )
        if optimum and sample.shortfalls is not None:
            score = by_shortfalls(score, sample, optimum, by_regret)
            if score.unresolved and by_regret:  # a coarse grid can bias the regrets alone
                return self._simulated(policy, effort, monitor, by_regret=False)
        return score

    def _sizes(self, policy: Policy, share: int) -> tuple[int, int, float]:
        """The paths, their length, and the share of an average's path that is left out.

        A large model may take long to forget its start, so its average joins batches of
        eval.max_steps end to end, and spends less of them on warming up.
        """
        model, paths, steps = self.model, self.protocol.paths, self.protocol.max_steps
        if model.criterion.kind == "average" and model.offers(Capability.OWN_STEP):
            batches = max(1, int(BATCHES_A_PATH / step_cost(model) / share))
            paths = paths or policy.default_paths // BATCHES_A_PATH
            return paths, batches * steps, max(0.2, 0.5 / batches)
        paths = paths or policy.default_paths
        return max(paths // share, min(paths, 200)), steps, 0.5

    def _missed_event(self, policy: Policy, sample: Sample) -> str:
        """Paths that all agree prove nothing about rare events, so a known law is asked too."""
        model = self.model
        if sample.recorded or not sample.is_constant:
            return ""
        tabled = model.offers(Capability.TABLE) and not model.offers(Capability.OWN_STEP)
        if not (tabled or self._can_be_exact(self.protocol.max_states)):
            return ""
        try:
            found = policy.exact_value(model, None, Monitor())
        except TooLargeError:
            return ""
        room = found.error + sample.allowance + 1e-9 * abs(found.value)
        return "" if abs(found.value - sample.returns[0]) <= room < np.inf else RARE_EVENT

    @cached_property
    def _nought(self) -> float:
        """An error that is nothing beside the smallest reward."""
        if self.model.offers(Capability.MATRIX_FREE) or not self.model.offers(Capability.TABLE):
            return 0.0
        rewards = np.abs(self.model.table.mdp.reward)
        return 1e-12 * float(rewards[rewards > 0].min()) if rewards.any() else 0.0


def explain(score: Score, subject: str) -> None:
    if score.unresolved:
        missing = "value" if score.value is None else "gap"
        note(f"The {missing} of {subject} is unresolved: {score.unresolved}.")
