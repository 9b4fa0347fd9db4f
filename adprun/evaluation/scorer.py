"""Choosing how to score a policy, and saying no more than the evidence supports."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, ClassVar, NamedTuple, TypeAlias

import numpy as np

from adprun.algos import Algorithm
from adprun.algos.auto import Auto
from adprun.algos.exact import Exact
from adprun.bounds import AlgorithmsOwn, Bound, BoundMethod, EasierModels, LagrangianBound, Limits
from adprun.core.arrays import Floats
from adprun.core.environment import Capability
from adprun.core.errors import InputError, TooLargeError, note
from adprun.core.monitor import Monitor, Progress, unwatched
from adprun.core.processes import meanwhile
from adprun.core.threads import thread_count
from adprun.evaluation.endings import listed_end
from adprun.evaluation.gaps import held_to, supported, tightest, with_bound, with_gap
from adprun.evaluation.limits import with_exact_limits, with_prices, with_sampled_limits
from adprun.evaluation.score import Evaluation, Method, Score
from adprun.exact.proved import ROUNDED
from adprun.exact.valuation import TOLERANCE
from adprun.models.endings import DEAD_END, unmarked_end
from adprun.models.limits import UnmetError
from adprun.models.model import Model
from adprun.numerics.statistics import mean_interval
from adprun.policies.mixture import Mixture
from adprun.policies.policy import Policy, ValueFunction
from adprun.policies.solution import Solution
from adprun.policies.stepping import StepPolicy
from adprun.simulation.paths import step_cost
from adprun.simulation.sampling import RARE_EVENT, Sample, Sampling
from adprun.simulation.sizing import Budget, sample_within

_SOLVER = Exact(tolerance=TOLERANCE, max_iterations=1_000_000)

# Beyond either, baselines and checkpoints are simulated to save time.
SIDE_STATES, SIDE_OUTCOMES = 20_000, 200_000_000
BATCHES_A_PATH = 10
SCORING_SHARE = 0.25  # of the learning's work
_NO_BOUND = "The optimum has no bound; give the model a method parts() or relaxations() to get one."


Watcher: TypeAlias = Callable[[str], Progress]  # from what is being done
# remembered(find, name, kind) gives what `find` does, perhaps from other work on the same model.
Remembered: TypeAlias = Callable[[Callable[[], Any], str, type], Any]


@dataclass(frozen=True, eq=False, kw_only=True)
class Optimum:
    """In the environment's own sense."""

    value: float
    error: float
    values: Floats | None = None  # for each listed state
    prices: Floats | None = None  # of the limits


def is_reusable(algo: Algorithm, solution: Solution) -> bool:
    """Whether a finished run is the very computation that `find_optimum` would make."""
    is_exact = type(algo) in (Exact, Auto) and solution.error is not None
    return is_exact and vars(_SOLVER).items() <= vars(algo).items()


def find_optimum(
    model: Model, max_states: int, monitor: Monitor, known: Solution | None = None
) -> Optimum | None:
    try:
        if not (known or model.fits(max_states)):
            return None
        solution = known or _SOLVER.solve(model, 0, monitor)
    except TooLargeError:
        return None
    except UnmetError as unmet:
        note(str(unmet))
        return None
    if solution.failed:
        return None
    assert solution.estimate is not None and solution.estimate_error is not None
    value, error = solution.estimate, solution.estimate_error
    if not np.isfinite([value, error]).all():
        note("There is no optimum to compare with, since its error has no bound.")
        return None
    prices = np.array([*solution.parameters["prices"].values()]) if model.limits else None
    return Optimum(value=value, error=error, values=solution.values, prices=prices)


class Effort(NamedTuple):
    share: int  # one path in this many is simulated
    stretch: int  # how many times longer an average's paths may be made
    slow_work: float  # the least budget, where each step looks ahead
    work: float = 0.0  # within which the sample may grow until it is precise
    values: ValueFunction | None = None  # for a control variate
    is_main: bool = False


_MAIN, _BASELINE = Effort(1, 16, 8e7, is_main=True), Effort(1, 4, 1e7)
_YARDSTICK, _CHECKPOINT = Effort(5, 16, 1e7), Effort(10, 1, 2e6)


class Scorer:
    """Every policy that one scorer simulates meets the same random numbers."""

    bound_methods: ClassVar[tuple[BoundMethod, ...]] = (
        LagrangianBound(),
        EasierModels(),
        AlgorithmsOwn(),
    )
    optimum_kind: ClassVar[type[Optimum]] = Optimum
    default_paths: ClassVar[int] = 2_000

    def __init__(
        self,
        model: Model,
        protocol: Evaluation,
        seed: int,
        remembered: Remembered | None = None,
        progress: Watcher = lambda work: unwatched,
    ) -> None:
        self.model, self.protocol, self.seed, self._progress = model, protocol, seed, progress
        self._remembered = remembered or (lambda find, name, kind: model.once(name, find))
        self.known: Solution | None = None  # an exact run whose optimum may be reused
        self._easier_bound: Callable[[], Bound | None] = lambda: None  # found meanwhile
        if protocol.method == "exact":
            self._require_exact()

    @contextmanager
    def bounding_meanwhile(self) -> Iterator[None]:
        """Solve the easier models on another core, which a learner leaves idle as it compiles."""
        protocol, method = self.protocol, EasierModels()
        is_wanted = "none" not in (protocol.method, protocol.bound) and method.fits(self.model)
        if not is_wanted or thread_count() < 2 or self._has_optimum():
            yield
            return
        limits = Limits(protocol.max_states, protocol.bound_effort)
        waiting = partial(self._progress("bound"), 0, None)
        with meanwhile(partial(method.find, self.model, limits, None), waiting) as found:
            self._easier_bound = found
            yield

    @cached_property
    def method(self) -> Method:
        if self.protocol.method != "auto":
            return self.protocol.method
        return "exact" if self._can_be_exact(self.protocol.max_states) else "monte_carlo"

    @cached_property
    def optimum(self) -> Optimum | None:
        """Beyond the size limit only an exact run knows it, and keeps it to itself."""
        if self.protocol.method == "none":
            return None
        find = partial(self._find_optimum, Monitor(self._progress("optimum")))
        if not self._has_optimum():
            return find()
        return self._remembered(find, f"optimum-{self.protocol.max_states}", self.optimum_kind)

    @cached_property
    def bound(self) -> Bound | None:
        """The tightest that the model's structure gives, if one is wanted."""
        if not (self._wants_bound and self._bound_methods(uses_solution=False)):
            return None
        name = f"bound-{self.protocol.max_states}-{self.protocol.bound_effort!r}"
        found = self._remembered(lambda: tightest(self._bounds(None), self.model.sign), name, Bound)
        if found and not found.objection:
            return found
        note(found.objection if found else "No easier model fits eval.max_states.")
        return None

    @property
    def _wants_bound(self) -> bool:
        setting = self.protocol.bound
        return setting == "always" or (setting == "auto" and self.optimum is None)

    def score(self, solution: Solution, monitor: Monitor | None = None) -> Score:
        """The policy that a run is about. Says what the reader must know to trust the number."""
        assert solution.policy is not None
        values = solution._value_function
        effort = _MAIN._replace(work=SCORING_SHARE * solution._work, values=values)
        guess = values.as_guess() if values else None
        score = self._score(solution.policy, self.method, effort, guess, monitor)
        if score.value is not None and not score.beats_bound:
            own, sign = self._supported_bounds(solution), self.model.sign
            for bound in own:
                score = held_to(score, bound, sign)
            if own and self._wants_bound and not score.unresolved:
                self.bound = tightest([self.bound, *own], sign)
                score = with_bound(score, self.bound, sign)
        if (
            self._wants_bound
            and self.bound is None
            and not self._bound_methods(uses_solution=False)
        ):
            note(self._why_no_bound())
        explain(score, "the policy")
        self._note_unmarked_end(score)
        if score.value is not None and score.cut_paths:
            cut = f"{score.cut_paths:,} of {score.paths:,} paths hit eval.max_steps"
            note(f"{cut}. The error allows for the rest.")
        if score.value_error is not None and score._rare > score.value_error / 2:
            note("Most of the error is for rare events, which were made to happen and weighed.")
        return score

    def side_score(self, policy: Policy, rough: bool = False, brief: bool = False) -> Score:
        """A baseline; with `rough` a checkpoint; with `brief` a policy that any model has."""
        method, effort = self.method, _CHECKPOINT if rough else _YARDSTICK if brief else _BASELINE
        if method != "exact" or (self._has_optimum(SIDE_STATES) and not self._is_laborious):
            return self._score(policy, method, effort)
        score = self._score(policy, "monte_carlo", effort)
        return self._score(policy, method, effort) if score.unresolved and not rough else score

    def _score(
        self,
        policy: Policy,
        method: Method,
        effort: Effort,
        guess: Floats | None = None,
        monitor: Monitor | None = None,
    ) -> Score:
        if method == "none":
            return Score(evaluation="none")
        monitor = monitor or Monitor()
        if isinstance(policy, Mixture):  # its tables are listed, and some may never end
            method = "exact"
        if method == "exact":
            try:
                score = self._exact(policy, guess, monitor)
            except TooLargeError:  # the policy goes where the model's own list does not
                if self.protocol.method == "exact":
                    raise
                method = "monte_carlo"
        if method == "monte_carlo":
            score = self._simulated(policy, effort, monitor)
            may_list = self.method == method and self.protocol.method == "auto"
            if score._confined and may_list and effort is not _YARDSTICK:
                with suppress(TooLargeError):
                    score = self._exact(policy, None, monitor, confined=True)
        return with_bound(self._against_optimum(supported(score)), self.bound, self.model.sign)

    def _note_unmarked_end(self, score: Score) -> None:
        if self.model.forms.marks_ends or self.model.has_noted_end:
            return
        if state := listed_end(score._valuation) if score._valuation else score._early_end:
            note(f"The policy can reach {unmarked_end(state)}")

    def _why_no_bound(self) -> str:
        return _NO_BOUND

    def _against_optimum(self, score: Score) -> Score:
        if self.optimum is None:
            return score
        score = replace(score, optimum=self.optimum.value, optimum_error=self.optimum.error)
        if self.optimum.prices is not None:
            score = with_prices(score, self.optimum.prices)
        return with_gap(score, self.model.sign, lambda: self._negligible)

    def _bound_methods(self, uses_solution: bool) -> list[BoundMethod]:
        fitting = (method for method in self.bound_methods if method.fits(self.model))
        return [method for method in fitting if method.uses_solution == uses_solution]

    def _bounds(self, solution: Solution | None) -> list[Bound]:
        """From the methods that use a solution; or without one, from the others."""
        limits = Limits(
            self.protocol.max_states, self.protocol.bound_effort, self._progress("bound")
        )
        methods = self._bound_methods(uses_solution=solution is not None)
        bounds = (
            (self._easier_bound() if isinstance(method, EasierModels) else None)
            or method.find(self.model, limits, solution)
            for method in methods
        )
        return [bound for bound in bounds if bound]

    def _supported_bounds(self, solution: Solution) -> list[Bound]:
        bounds = self._bounds(solution)
        for bound in bounds:
            if bound.objection:
                note(bound.objection)
        return [bound for bound in bounds if not bound.objection]

    def _require_exact(self) -> None:
        if not self.model.offers(Capability.BACKUP):
            raise InputError("eval=exact needs listed states or a known law; use eval=monte_carlo.")
        len(self.model.space)  # if there are too many, say so before the algorithm runs

    def _can_be_exact(self, max_states: int) -> bool:
        return self.model.fits(max_states)

    def _has_optimum(self, max_states: int | None = None) -> bool:
        return self.model.fits(self.protocol.max_states if max_states is None else max_states)

    def _find_optimum(self, monitor: Monitor) -> Optimum | None:
        return find_optimum(self.model, self.protocol.max_states, monitor, self.known)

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
            ruined = (found.model or self.model).is_ruinous and found.value < 0
            has_dead_ends = found.model and found.model.space.dead_ends is not None
            ruin = f"it may reach {DEAD_END}" if has_dead_ends else "it may earn an infinite reward"
            return replace(score, unresolved=ruin if ruined else endless)
        if not np.isfinite(found.error):
            reason = "its equations are too ill-conditioned to bound the error"
            return Score(evaluation="exact", unresolved=reason)
        error = float(found.error)
        score = replace(score, value=signed(found.value), value_error=error, shared_error=error)
        return with_exact_limits(score, self.model, found) if self.model.limits else score

    def _simulated(self, policy: Policy, effort: Effort, monitor: Monitor) -> Score:
        assert isinstance(policy, StepPolicy)
        paths, steps, warm_up = self._sizes(effort.share)
        request = Sampling(
            paths,
            steps,
            self.seed,
            monitor.progress,
            warm_up,
            effort.stretch,
            rough=effort is _CHECKPOINT,
            control=self._control(policy.value_function() or effort.values),
        )
        protocol = self.protocol
        budget = Budget(effort.work, effort.slow_work, protocol.max_steps, bool(protocol.paths))
        sample = sample_within(self.model, policy, request, budget)
        score = self._summed_up(policy, sample)
        if not (self.model.limits and score.value is not None and sample.request):
            return score
        tries = 3 if effort.is_main and not (protocol.paths or policy.is_slow) else 1
        return with_sampled_limits(score, self.model, policy, sample.request, tries)

    def _control(self, values: ValueFunction | None) -> ValueFunction | None:
        is_wanted = self.protocol.variance_reduction and values and values.model is self.model
        return values if is_wanted and values and values.program() else None

    def _summed_up(self, policy: Policy, sample: Sample) -> Score:
        score = Score(
            evaluation="monte_carlo", paths=len(sample.returns), cut_paths=sample.cut_paths
        )
        if reason := sample.unresolved or self._missed_event(policy, sample):
            return replace(score, unresolved=reason)
        mean, error = mean_interval(sample.returns)
        error += sample.allowance + ROUNDED * abs(mean)
        return replace(
            score,
            value=self.model.signed(mean),
            value_error=error,
            shared_error=error if sample.recorded else sample.allowance,
            _returns=sample.returns,
            _rare=sample.rare,
            _early_end=sample.early_end,
            _confined=sample.confined and self.protocol.max_states > 0,
        )

    def _sizes(self, share: int) -> tuple[int, int, float]:
        """The paths, their length, and the share of an average's path that is left out.

        A large model may take long to forget its start, so its average joins batches of
        eval.max_steps end to end, and spends less of them on warming up.
        """
        model, paths, steps = self.model, self.protocol.paths, self.protocol.max_steps
        if model.criterion.kind == "average" and model.offers(Capability.OWN_STEP):
            batches = max(1, int(BATCHES_A_PATH / step_cost(model) / share))
            paths = paths or self.default_paths // BATCHES_A_PATH
            return paths, batches * steps, max(0.2, 0.5 / batches)
        paths = paths or self.default_paths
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

    @property
    def _is_laborious(self) -> bool:
        return self.model.offers(Capability.MATRIX_FREE) and self.model.backup.work > SIDE_OUTCOMES

    @cached_property
    def _negligible(self) -> float:
        """An error that is nothing beside the smallest reward."""
        if self.model.offers(Capability.MATRIX_FREE) or not self.model.offers(Capability.TABLE):
            return 0.0
        rewards = np.abs(self.model.table.mdp.reward)
        return 1e-12 * float(rewards[rewards > 0].min()) if rewards.any() else 0.0


def explain(score: Score, subject: str) -> None:
    if score.unresolved:
        missing = "value" if score.value is None else "gap"
        note(f"The {missing} of {subject} is unresolved: {score.unresolved}.")
