"""Choosing how to score a policy, and saying no more than the evidence supports.

Every score takes the same three steps, in `Scorer._score`:

1. Find the policy's value. Where the states can be listed, solve its linear equations, which gives
   a proved error. Otherwise simulate it, which gives a 95% interval. If the evidence supports no
   number, the score is *unresolved*, and says why.
2. Set the value beside the optimum, if the model is small enough to solve.
3. Set it beside the tightest bound, if there is no optimum or the user asks for one.

The main score is also set beside the optimum on a grid, if the model has one (see `grids`).
What goes beyond the value is in `measures`, `risk` and `counts`.

A run has one *main* score, for the policy that it is about. Baselines, and the checkpoints of a
learner, get *side* scores, which may use less work. A simulated score may be *narrowed* by a
control variate: a term with mean 0, made from a value function, that cancels much of the noise.
`simulation.paths` has its equation.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, ClassVar, NamedTuple, TypeAlias

import numpy as np

from adprun.algos.gridding import GRID_OPTIMUM, GridOptimum, fits_on_grid, grid_optimum
from adprun.bounds import (
    AlgorithmsOwn,
    Bound,
    BoundBudget,
    BoundMethod,
    EasierModels,
    LagrangianBound,
)
from adprun.core.arrays import Floats
from adprun.core.environment import Capability
from adprun.core.errors import InputError, TooLargeError, either, note
from adprun.core.monitor import Monitor, Progress, unwatched
from adprun.core.processes import meanwhile
from adprun.core.threads import thread_count
from adprun.evaluation import measures
from adprun.evaluation.counts import doubt_from_counts
from adprun.evaluation.endings import listed_end
from adprun.evaluation.gaps import held_to, supported, tightest, with_bound, with_gap
from adprun.evaluation.grids import grid_estimate, with_grid
from adprun.evaluation.limits import with_exact_limits, with_prices, with_sampled_limits
from adprun.evaluation.optimum import SOLVER, Optimum, find_optimum
from adprun.evaluation.risk import risk_of, window_of
from adprun.evaluation.score import Evaluation, Method, Score
from adprun.exact.proved import ROUNDED
from adprun.models.endings import DEAD_END, unmarked_end
from adprun.models.faults import FaultError
from adprun.models.model import Model
from adprun.numerics.statistics import mean_interval
from adprun.policies.mixture import Mixture
from adprun.policies.policy import Policy, Valuation, ValueFunction
from adprun.policies.solution import Solution
from adprun.policies.stepping import StepPolicy
from adprun.simulation.paths import step_cost
from adprun.simulation.sampling import RARE_EVENT, Sample, Sampling
from adprun.simulation.sizing import Budget, sample_within

# Beyond either size a side score is simulated, since solving its equations would take longer.
SIDE_STATES = 20_000
SIDE_OUTCOMES = 200_000_000
# The main score may do this share of the learning's work. More buys a narrower interval.
SCORING_SHARE = 0.25
# Under average reward a large model's path is this many times eval.max_steps long, and there are
# as many times fewer paths. Longer paths forget their start better; more give a surer error.
BATCHES_A_PATH = 10
# A side score has at least this many paths, or its interval would say little.
FEWEST_SIDE_PATHS = 200
# So often may the main score draw more paths, to tell whether a limit is met.
LIMIT_TRIES = 3

# From the name of a task, such as "bound", to the listener for its progress.
Watcher: TypeAlias = Callable[[str], Progress]
# remembered(find, name, kind) gives what `find` does, perhaps from other work on the same model.
Remembered: TypeAlias = Callable[[Callable[[], Any], str, type], Any]


class Effort(NamedTuple):
    """How much one score may simulate. Work is counted in the steps of a small model."""

    divisor: int  # of the number of paths that the main score has
    stretch: int  # how many times longer an average's paths may be made, to forget their start
    slow_work: float  # the least budget for a policy that looks ahead at every step
    work: float = 0.0  # within which the sample may grow until it is precise
    values: ValueFunction | None = None  # that the algorithm found, for a control variate
    is_main: bool = False


MAIN = Effort(divisor=1, stretch=16, slow_work=8e7, is_main=True)
# One of the model's own rules, or another policy that the algorithm returned.
BASELINE = Effort(divisor=1, stretch=4, slow_work=1e7)
# A policy that any model has, such as the random one. It is often poor, and slow to settle.
YARDSTICK = Effort(divisor=5, stretch=16, slow_work=1e7)
# A learner's policy part of the way through. It is spared the checks that take time.
CHECKPOINT = Effort(divisor=10, stretch=1, slow_work=2e6)


class SampleSize(NamedTuple):
    paths: int
    steps: int  # the most on a path
    warm_up: float  # the share of each path that an average leaves out


class Scorer:
    """Scores policies on one model. All that it simulates meet the same random numbers.

    A family of models may subclass it, and register the subclass with `scorer_class`. Whatever a
    hook returns still passes through `gaps`, which drops a number that has no finite error and
    refuses a value that beats the optimum or a bound. The hooks are:

        score            prepare for the main score, or add notes to it
        require_exact    refuse eval=exact before the algorithm runs
        can_be_exact     whether values can be found without simulating
        has_optimum      whether an optimum is within reach
        find_optimum     that optimum, as an `optimum_kind`
        simulated        a policy's value by simulation, perhaps with `sample_size` and `summed_up`
        control_values   the value function that narrows a simulated score
        against_optimum  the gap, from a value and the optimum
        on_grid          the score beside an estimate from the model's grid
        risk             how bad a single path can get
        why_no_bound     what the user is told when there is no bound
        bound_outlook    what `adprun check` says of a bound

    Attributes:
        bound_methods: The ways to a bound. Each says which models it fits.
        optimum_kind: The record that holds an optimum, which a sweep stores for its other jobs.
        default_paths: How many paths are simulated, unless eval.paths says.
        known: An exact run whose optimum may be reused.

    Args:
        model: What the policies act on.
        protocol: The settings of `eval`.
        seed: Fixes the paths.
        remembered: Keeps the optimum and the bound. By default the model does.
        progress: Hears how each task is going.
    """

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
        progress: Watcher = lambda task: unwatched,
    ) -> None:
        self.model = model
        self.protocol = protocol
        self.seed = seed
        self.progress = progress
        self.known: Solution | None = None
        self._remembered = remembered or (lambda find, name, kind: model.once(name, find))
        self._bound_found_meanwhile: Callable[[], Bound | None] = lambda: None
        model.count_at_most(protocol.max_states)
        if protocol.method == "exact":
            self.require_exact()

    # What a run asks for.

    def score(self, solution: Solution, monitor: Monitor | None = None) -> Score:
        """Return the main score, and note whatever the reader must know to trust it."""
        assert solution.policy is not None
        values = solution._value_function
        effort = MAIN._replace(work=SCORING_SHARE * solution._work, values=values)
        guess = values.as_guess() if values else None
        score = self._score(solution.policy, self.method, effort, guess, monitor)
        if score.value is not None and not score.beats_bound:
            score = self._with_solutions_bounds(score, solution)
        score = self.on_grid(score, solution.policy)
        score = self._with_counts(score, solution.policy)
        self._note_caveats(score)
        return score

    def side_score(self, policy: Policy, effort: Effort = BASELINE) -> Score:
        """Return the score of a baseline or a checkpoint, by simulation unless exact is quick."""
        if self.method != "exact" or self._is_quick_to_value(effort):
            return self._score(policy, self.method, effort)
        score = self._score(policy, "monte_carlo", effort)
        if score.unresolved and effort is not CHECKPOINT:
            return self._score(policy, "exact", effort)
        return score

    @cached_property
    def method(self) -> Method:
        """How the main score is found: as the user says, or else exactly if that can be done."""
        if self.protocol.method != "auto":
            return self.protocol.method
        return "exact" if self.can_be_exact() else "monte_carlo"

    @cached_property
    def optimum(self) -> Optimum | None:
        """The optimum, if it is within reach or the algorithm has just found it."""
        if self.protocol.method == "none":
            return None
        find = partial(self.find_optimum, Monitor(self.progress("optimum")))
        max_states = self.protocol.max_states
        if not self.has_optimum(max_states):
            return find()  # only an exact run knows it, so it is not kept for a sweep's other jobs
        return self._remembered(find, f"optimum-{max_states}", self.optimum_kind)

    @cached_property
    def grid_optimum(self) -> GridOptimum | None:
        """That of the model's finite one, if it is within reach or the algorithm has found it."""
        model = self.model
        max_states = self.protocol.max_states
        if model.forms.discretisation is None or self.protocol.method == "none":
            return None
        if not (model.knows(GRID_OPTIMUM) or fits_on_grid(model, max_states)):
            return None
        monitor = Monitor(self.progress("optimum"))
        try:
            find = partial(grid_optimum, model, SOLVER.solve_listed, monitor, max_states)
            found: GridOptimum = model.once(GRID_OPTIMUM, find)
        except (InputError, FaultError) as error:  # the policy can still be scored
            cause = model.explained(error) if isinstance(error, FaultError) else error
            note(f"There is no optimum on the grid. {cause}")
            return None
        return found

    @cached_property
    def bound(self) -> Bound | None:
        """The tightest bound that the model's own structure gives, if one is wanted."""
        if not (self.wants_bound and self._fitting_methods(uses_solution=False)):
            return None

        def find() -> Bound | None:
            return tightest(self._bounds(solution=None), self.model.sign)

        name = f"bound-{self.protocol.max_states}-{self.protocol.bound_effort!r}"
        found = self._remembered(find, name, Bound)
        if found and not found.objection:
            return found
        note(found.objection if found else "No easier model fits eval.max_states.")
        return None

    @property
    def wants_bound(self) -> bool:
        setting = self.protocol.bound
        return setting == "always" or (setting == "auto" and self.optimum is None)

    @contextmanager
    def bounding_meanwhile(self) -> Iterator[None]:
        """Solve the easier models on another core, which a learner leaves idle as it compiles."""
        protocol = self.protocol
        method = EasierModels()
        is_wanted = "none" not in (protocol.method, protocol.bound) and method.fits(self.model)
        if not is_wanted or thread_count() < 2 or self.has_optimum(protocol.max_states):
            yield
            return
        budget = BoundBudget(max_states=protocol.max_states, effort=protocol.bound_effort)
        waiting = partial(self.progress("bound"), 0, None)
        with meanwhile(partial(method.find, self.model, budget, None), waiting) as found:
            self._bound_found_meanwhile = found
            yield

    # The hooks.

    def require_exact(self) -> None:
        """Raise an error that says why, if policies cannot be valued exactly."""
        if not self.model.offers(Capability.BACKUP):
            raise InputError("eval=exact needs listed states or a known law; use eval=monte_carlo.")
        len(self.model.space)  # which raises if there are too many to list

    def can_be_exact(self) -> bool:
        """Return whether a policy's `exact_value` is its true one, and within the size limit."""
        return self.model.fits(self.protocol.max_states)

    def has_optimum(self, max_states: int) -> bool:
        """Return whether the optimum can be found with a list of at most so many states."""
        return self.model.fits(max_states)

    def find_optimum(self, monitor: Monitor) -> Optimum | None:
        """Return the optimum, or None if it is out of reach."""
        return find_optimum(self.model, self.protocol.max_states, monitor, self.known)

    def simulated(self, policy: Policy, effort: Effort, monitor: Monitor) -> Score:
        """Return the policy's value by simulation, with the level of each of the model's limits."""
        assert isinstance(policy, StepPolicy)
        protocol = self.protocol
        control = self.control_values(self._values_to_narrow(policy, effort))
        request = replace(self._request(effort, monitor), control=control)
        budget = Budget(
            work=effort.work,
            slow_work=effort.slow_work,
            max_steps=protocol.max_steps,
            keeps_paths=bool(protocol.paths),
        )
        sample = sample_within(self.model, policy, request, budget)
        score = self.summed_up(policy, sample)
        if not (self.model.limits and score.value is not None and sample.request):
            return score
        may_grow = effort.is_main and not (protocol.paths or policy.is_slow)
        tries = LIMIT_TRIES if may_grow else 1
        return with_sampled_limits(score, self.model, policy, sample.request, tries)

    def control_values(self, values: ValueFunction | None) -> ValueFunction | None:
        """Return the value function for a control variate, given the one that the policy brings.

        It must be this model's, and have compiled code.
        """
        if not (self.protocol.variance_reduction and values and values.model is self.model):
            return None
        return values if values.program() else None

    def against_optimum(self, score: Score) -> Score:
        """Return the score with the optimum and the gap, if there is an optimum."""
        if self.optimum is None:
            return score
        score = replace(score, optimum=self.optimum.value, optimum_error=self.optimum.error)
        if self.optimum.prices is not None:
            score = with_prices(score, self.optimum.prices)
        return with_gap(score, self.model.sign, lambda: self._negligible_error)

    def on_grid(self, score: Score, policy: Policy) -> Score:
        """Return the main score with the optimum on the model's grid, if there is one."""
        if (found := self.grid_optimum) is None:
            return score
        greedy = None
        if not self.model.limits:
            greedy = score if policy is found.policy else self.side_score(found.policy)
        return with_grid(score, grid_estimate(self.model, found), self.model.sign, greedy)

    def risk(self, policy: Policy, score: Score) -> dict[str, Any] | None:
        """Return the risk of a policy whose score has a value."""
        try:
            return risk_of(self.model, policy, score, self.protocol, self.seed)
        except FaultError as fault:
            raise self.model.explained(fault) from None

    def why_no_bound(self) -> str:
        """Return the note for a model that has no optimum within reach, and no way to a bound."""
        if reason := self.model.forms.why_unlisted:
            fewer = "Fewer points in grid(), or a" if self.model.forms.grid else "A"
            return (
                f"There is no optimum or bound, since {reason}, and the finite model that would "
                f"stand for it is too large. {fewer} higher max_states may give an estimate."
            )
        return (
            "The optimum has no bound; give the model a method parts() or relaxations() to get one."
        )

    def outlook(self) -> str:
        """Return what kind of gap a policy will get, as far as that is known before solving.

        Its first word is proved, statistical, estimated or none.
        """
        if self.protocol.method == "none":
            return "none, since eval=none"
        if self.has_optimum(self.protocol.max_states):
            is_proved = self.method == "exact"
            return "proved, beside the optimum" if is_proved else "statistical, beside the optimum"
        if fits_on_grid(self.model, self.protocol.max_states):
            return "estimated, beside the optimum of a finite model that stands for this one"
        if self.protocol.bound == "none":
            return "none, since the optimum is out of reach and eval.bound=none"
        return self.bound_outlook()

    def bound_outlook(self) -> str:
        """Return the same for a model whose optimum is out of reach."""
        if names := [method.name for method in self._fitting_methods(uses_solution=False)]:
            return f"statistical: at most so much, by a bound ({either(names)})"
        return f"none, unless the method proves a bound. {self.why_no_bound()}"

    # For hooks to build on.

    def sample_size(self, effort: Effort) -> SampleSize:
        """Return how much to simulate of a policy that is quick to follow.

        A large model may take long to forget its start. So under average reward its paths are
        fewer and longer, and less of each is spent on warming up.
        """
        model = self.model
        steps = self.protocol.max_steps
        if model.criterion.kind == "average" and model.offers(Capability.OWN_STEP):
            batches = max(1, int(BATCHES_A_PATH / step_cost(model) / effort.divisor))
            paths = self.protocol.paths or self.default_paths // BATCHES_A_PATH
            return SampleSize(paths=paths, steps=batches * steps, warm_up=max(0.2, 0.5 / batches))
        paths = self.protocol.paths or self.default_paths
        paths = max(paths // effort.divisor, min(paths, FEWEST_SIDE_PATHS))
        return SampleSize(paths=paths, steps=steps, warm_up=0.5)

    def summed_up(self, policy: Policy, sample: Sample) -> Score:
        """Return a sample's mean and its error, unless the sample cannot support them.

        The error is Student's 95% half-width, plus the allowance for what was not simulated.
        """
        score = Score(
            evaluation="monte_carlo", paths=len(sample.returns), cut_paths=sample.cut_paths
        )
        if sample.unresolved:
            return replace(score, unresolved=sample.unresolved)
        if self._misses_rare_event(policy, sample):
            return replace(score, unresolved=RARE_EVENT)
        mean, error = mean_interval(sample.returns)
        error += sample.allowance + ROUNDED * abs(mean)
        return replace(
            score,
            value=self.model.signed(mean),
            value_error=error,
            shared_error=error if sample.recorded else sample.allowance,
            _returns=sample.returns,
            _plain=sample.plain,
            _request=sample.request,
            _rare=sample.rare,
            _early_end=sample.early_end,
            _confined=sample.confined and self.protocol.max_states > 0,
        )

    # The three steps.

    def _score(
        self,
        policy: Policy,
        method: Method,
        effort: Effort,
        guess: Floats | None = None,
        monitor: Monitor | None = None,
    ) -> Score:
        """Return the value beside the optimum and the bound. A guess at values only saves time."""
        if method == "none":
            return Score(evaluation="none")
        score = self._valued(policy, method, effort, guess, monitor or Monitor())
        score = self.against_optimum(supported(score))
        score = with_bound(score, self.bound, self.model.sign)
        if score.value is None or effort is CHECKPOINT:
            return score
        score = self._with_measures(score, policy, effort)
        return replace(score, _find_risk=partial(self.risk, policy, score))

    def _request(self, effort: Effort, monitor: Monitor) -> Sampling:
        """Return what to simulate of a policy that is quick to follow."""
        size = self.sample_size(effort)
        return Sampling(
            paths=size.paths,
            max_steps=size.steps,
            seed=self.seed,
            progress=monitor.progress,
            warm_up=size.warm_up,
            window=0 if self.model.clock else int(window_of(self.model, self.protocol)),
            stretch=effort.stretch,
            rough=effort is CHECKPOINT,
        )

    def _valued(
        self, policy: Policy, method: Method, effort: Effort, guess: Floats | None, monitor: Monitor
    ) -> Score:
        """Return the policy's value by the method, or by the other where that serves better."""
        # A mixture is made of tables, and one that never ends could not be simulated.
        if method == "exact" or isinstance(policy, Mixture):
            try:
                return self._proved(policy.exact_value(self.model, guess, monitor))
            except TooLargeError:  # the policy goes where the model's own list does not
                if self.protocol.method == "exact":
                    raise
        score = self.simulated(policy, effort, monitor)
        # The model may be too large to list, and yet the paths keep to a few states.
        wished_for_exact = self.protocol.method == "auto" and self.method == "monte_carlo"
        if score._confined and wished_for_exact and effort is not YARDSTICK:
            assert isinstance(policy, StepPolicy)
            most_states = min(SIDE_STATES, self.protocol.max_states)
            with suppress(TooLargeError):
                return self._proved(policy.value_within(self.model, most_states, monitor))
        return score

    def _values_to_narrow(self, policy: StepPolicy, effort: Effort) -> ValueFunction | None:
        """Return the policy's own values, or the algorithm's, or else those on the model's grid."""
        values = policy.value_function() or effort.values
        if values is None and effort.divisor == 1 and self.grid_optimum:
            return self.grid_optimum.values
        return values

    def _proved(self, found: Valuation) -> Score:
        """Return an exact valuation as a score, with the level of each of the model's limits."""
        model = self.model
        values = None
        if found.model is not None and found.values is not None:
            values = model.signed(found.model.space.by_stage(found.values, np.nan))
        score = Score(
            evaluation="exact", values=values, bias=model.signed_bias(found.bias), _valuation=found
        )
        if not np.isfinite(found.value):
            return replace(score, unresolved=_why_infinite(found, model))
        if not np.isfinite(found.error):
            reason = "its equations are too ill-conditioned to bound the error"
            return Score(evaluation="exact", unresolved=reason)
        error = float(found.error)
        value = model.signed(found.value)
        score = replace(score, value=value, value_error=error, shared_error=error)
        return with_exact_limits(score, model, found) if model.limits else score

    def _is_quick_to_value(self, effort: Effort) -> bool:
        if self.known and self.model.criterion.horizon and effort is BASELINE:
            return True  # one pass with one action in each state, where the answer weighed them all
        if not self.has_optimum(SIDE_STATES):
            return False
        model = self.model
        return not (model.offers(Capability.MATRIX_FREE) and model.backup.work > SIDE_OUTCOMES)

    def _misses_rare_event(self, policy: Policy, sample: Sample) -> bool:
        """Return whether all the paths agree on a value that the model's known law contradicts.

        Such paths have no spread, and so would claim no error, whatever rare event they missed.
        """
        model = self.model
        if sample.recorded or not sample.is_constant:
            return False
        is_a_table = model.offers(Capability.TABLE) and not model.offers(Capability.OWN_STEP)
        if not (is_a_table or self.can_be_exact()):
            return False
        try:
            found = policy.exact_value(model, None, Monitor())
        except TooLargeError:
            return False
        room = found.error + sample.allowance + 1e-9 * abs(found.value)
        return not abs(found.value - sample.returns[0]) <= room < np.inf

    @cached_property
    def _negligible_error(self) -> float:
        """An error that is nothing beside the smallest reward."""
        if self.model.offers(Capability.MATRIX_FREE) or not self.model.offers(Capability.TABLE):
            return 0.0
        rewards = np.abs(self.model.table.mdp.reward)
        return 1e-12 * float(rewards[rewards > 0].min()) if rewards.any() else 0.0

    # Beyond the value.

    def _with_measures(self, score: Score, policy: Policy, effort: Effort) -> Score:
        model = self.model
        entries = measures.of_limits(score)
        if measures.have_no_limit(model):
            if score._valuation and measures.can_be_exact(score._valuation):
                entries |= measures.exact_measures(model, score._valuation)
            else:
                assert isinstance(policy, StepPolicy)
                request = score._request or self._request(effort, Monitor())
                request = replace(request, progress=self.progress("measures"))
                entries |= measures.sampled_measures(model, policy, request)
        return replace(score, measures=entries or None)

    def _with_counts(self, score: Score, policy: Any) -> Score:
        """Return the main score with what the counts leave in doubt, if the table was counted."""
        model = self.model
        if score.value is None or not model.is_counted:
            return score
        table = policy if isinstance(policy, Mixture) else policy.tabulate(model)
        value = model.sign * score.value
        data = doubt_from_counts(model, table.branches, value, self.seed, self.progress("counts"))
        return replace(score, data=data)

    # Bounds.

    def _fitting_methods(self, uses_solution: bool) -> list[BoundMethod]:
        fitting = (method for method in self.bound_methods if method.fits(self.model))
        return [method for method in fitting if method.uses_solution == uses_solution]

    def _bounds(self, solution: Solution | None) -> list[Bound]:
        """Return the bounds of the methods that use a solution; or given none, of the others."""
        budget = BoundBudget(
            max_states=self.protocol.max_states,
            effort=self.protocol.bound_effort,
            progress=self.progress("bound"),
        )
        bounds = []
        for method in self._fitting_methods(uses_solution=solution is not None):
            bound = self._bound_found_meanwhile() if isinstance(method, EasierModels) else None
            bound = bound or method.find(self.model, budget, solution)
            if bound:
                bounds.append(bound)
        return bounds

    def _with_solutions_bounds(self, score: Score, solution: Solution) -> Score:
        """Hold the score to each bound that the algorithm has shown, and use one that is tighter.

        Side scores that come later get the tighter bound too.
        """
        sign = self.model.sign
        bounds = []
        for bound in self._bounds(solution):
            if bound.objection:
                note(bound.objection)
            else:
                bounds.append(bound)
                score = held_to(score, bound, sign)
        if not bounds or not self.wants_bound or score.unresolved:
            return score
        self.bound = tightest([self.bound, *bounds], sign)
        return with_bound(score, self.bound, sign)

    # Notes.

    def _note_caveats(self, score: Score) -> None:
        lacks_bound = self.wants_bound and self.bound is None and score.grid is None
        if lacks_bound and not self._fitting_methods(uses_solution=False):
            note(self.why_no_bound())
        explain(score, "the policy")
        if not (self.model.forms.marks_ends or self.model.has_noted_end):
            state = listed_end(score._valuation) if score._valuation else score._early_end
            if state:
                note(f"The policy can reach {unmarked_end(state)}")
        if score.value is not None and score.cut_paths:
            cut = f"{score.cut_paths:,} of {score.paths:,} paths hit eval.max_steps"
            note(f"{cut}. The error allows for the rest.")
        if score.value_error is not None and score._rare > score.value_error / 2:
            note("Most of the error is for rare events, which were made to happen and weighed.")


def explain(score: Score, subject: str) -> None:
    """Note why a score has no value or no gap, if it lacks one for want of evidence."""
    if score.unresolved:
        missing = "value" if score.value is None else "gap"
        note(f"The {missing} of {subject} is unresolved: {score.unresolved}.")


def _why_infinite(found: Valuation, model: Model) -> str:
    """Return why a policy's exact value is not a finite number."""
    if not ((found.model or model).is_ruinous and found.value < 0):
        return "it may never end, and keeps earning or paying, so it has no total"
    if found.model and found.model.space.dead_ends is not None:
        return f"it may reach {DEAD_END}"
    return "it may earn an infinite reward"
