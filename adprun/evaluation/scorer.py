"""Choosing how to score a policy, and saying no more than the evidence supports."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from adprun.bounds import Bound
from adprun.core.arrays import Floats
from adprun.core.environment import Capability
from adprun.core.errors import InputError, TooLargeError, note
from adprun.core.monitor import Monitor
from adprun.evaluation.bounds import has_structure, tightest, with_bound
from adprun.evaluation.gaps import REFINE, by_shortfalls, contradiction, with_gap, without_gap
from adprun.evaluation.optimum import Optimum
from adprun.evaluation.score import Method, Protocol, Score
from adprun.models.model import Model
from adprun.numerics.statistics import mean_interval
from adprun.policies.policy import Policy, Sample, Sampling
from adprun.policies.sampling import RARE_EVENT
from adprun.policies.solution import Solution
from adprun.policies.trials import step_cost
from adprun.tables.bounded import ROUNDED

SIDE_STATES = 20_000  # beyond this, baselines and checkpoints are simulated to save time
BATCHES_A_PATH = 10
CHECKPOINT_SHARE = 10  # checkpoints use one path in this many
_NO_BOUND = "The optimum has no bound; give the model a method parts() or relaxations() to get one."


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
        return self._find_bound() if self._wants_bound and has_structure(self.model) else None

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
        score = self._score(solution.policy, self.method, 1, guess, monitor or Monitor())
        if solution.bound is not None and score.value is not None:
            beaten = contradiction(score, model.sign, solution.bound, 0.0, "the run's own bound")
            score = without_gap(score, beaten) if beaten else score
        if self._wants_bound and solution.bound is not None and not score.unresolved:
            own = Bound(solution.bound, solution.bound_method)
            self.bound = tightest([self.bound, own], model.sign)
            score = with_bound(score, self.bound, model.sign)
        if self._wants_bound and self.bound is None:
            note(_NO_BOUND if not has_structure(model) else "No easier model fits eval.max_states.")
        explain(score, "the policy")
        if score.value is not None and score.cut_paths:
            cut = f"{score.cut_paths:,} of {score.paths:,} paths hit eval.max_steps"
            note(f"{cut}. The error allows for the rest.")
        if score.value is not None and score.paths and kind == "average":
            note("A simulated average misses states that take longer than its paths to reach.")
        if score.evaluation == "exact" and self.optimum and self.optimum.doubt:
            note(f"These figures hold on the grid alone: {self.optimum.doubt}{REFINE}.")
        return score

    def side_score(self, policy: Policy, rough: bool = False) -> Score:
        """A baseline, or with `rough` a checkpoint."""
        method = self.method
        if (
            method != "exact"
            or self.model.offers(Capability.ASSET_LAW)
            or self.model.fits(SIDE_STATES)
        ):
            return self._score(policy, method, CHECKPOINT_SHARE if rough else 1)
        score = self._score(policy, "monte_carlo", CHECKPOINT_SHARE if rough else 1)
        return self._score(policy, method, 1) if score.unresolved and not rough else score

    def _can_be_exact(self, max_states: int) -> bool:
        on_grid = self.model.offers(Capability.ASSET_LAW) and not self.model.asset.continuous
        return on_grid or self.model.fits(max_states)

    def _score(
        self,
        policy: Policy,
        method: Method,
        share: int,
        guess: Floats | None = None,
        monitor: Monitor | None = None,
    ) -> Score:
        if method == "none":
            return Score(evaluation="none")
        score = self._against_optimum(policy, method, share, guess, monitor or Monitor())
        return with_bound(score, self.bound, self.model.sign)

    def _against_optimum(
        self, policy: Policy, method: Method, share: int, guess: Floats | None, monitor: Monitor
    ) -> Score:
        if method == "exact":
            try:
                score = self._exact(policy, guess, monitor)
            except TooLargeError:  # the policy goes where the model's own list does not
                if self.protocol.method == "exact":
                    raise
                method = "monte_carlo"
        if method == "monte_carlo":
            score = self._simulated(policy, share, monitor, self.protocol.variance_reduction)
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

    def _exact(self, policy: Policy, guess: Floats | None, monitor: Monitor) -> Score:
        found, signed = policy.exact_value(self.model, guess, monitor), self.model.signed
        values = None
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

    def _simulated(self, policy: Policy, share: int, monitor: Monitor, by_regret: bool) -> Score:
        paths, steps, warm_up = self._sizes(policy, share)
        optimum = self.optimum if self.model.offers(Capability.ASSET_LAW) else None
        request = Sampling(
            paths,
            steps,
            self.seed,
            monitor.progress,
            optimum.policy if optimum else None,
            by_regret,
            warm_up,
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
        )
        if optimum and sample.shortfalls is not None:
            score = by_shortfalls(score, sample, optimum, by_regret)
            if score.unresolved and by_regret:  # a coarse grid can bias the regrets alone
                return self._simulated(policy, share, monitor, by_regret=False)
        return score

    def _sizes(self, policy: Policy, share: int) -> tuple[int, int, float]:
        """The paths, their length, and the share of an average's path that is left out.

        A large model may take long to forget its start, so by default its average joins batches of
        eval.max_steps end to end, and spends less of them on warming up.
        """
        model, paths, steps = self.model, self.protocol.paths, self.protocol.max_steps
        if (
            paths is None
            and model.criterion.kind == "average"
            and model.offers(Capability.OWN_STEP)
        ):
            batches = max(1, int(BATCHES_A_PATH / step_cost(model) / share))
            return policy.default_paths // BATCHES_A_PATH, batches * steps, max(0.2, 0.5 / batches)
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
