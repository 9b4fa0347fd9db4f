"""One run: from settings to a model, a solution and its score. It writes nothing."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, fields
from functools import partial
from typing import Any

import numpy as np

from adprun.algos import Algorithm
from adprun.algos.auto import Auto
from adprun.algos.exact import ExactMethod
from adprun.algos.learning import Learner
from adprun.core.environment import Capability, Environment, is_built_in
from adprun.core.errors import (
    InfeasibleError,
    InputError,
    OutrunError,
    TooLargeError,
    note,
    one_error,
)
from adprun.core.monitor import Monitor, Progress, unwatched
from adprun.core.samples import Meter
from adprun.core.settings import Count, Natural, checked
from adprun.core.wording import best_rule, meets_limits
from adprun.evaluation import Evaluation, Optimum, Score, Scorer, scorer_class
from adprun.evaluation.gaps import lead_over
from adprun.evaluation.optimum import is_reusable
from adprun.evaluation.scorer import (
    BASELINE,
    CHECKPOINT,
    YARDSTICK,
    Effort,
    Remembered,
    Watcher,
    explain,
)
from adprun.families import Model
from adprun.models.check import check_simulator
from adprun.models.declarations import faults_of_rules
from adprun.models.faults import FaultError
from adprun.models.model import FEW_STATES
from adprun.policies.policy import Policy, Valuation
from adprun.policies.solution import Solution
from adprun.reports.frontier import with_scored_frontier
from adprun.runs.catalogue import build, check_fit, fitting, target
from adprun.runs.request import Request, versions
from adprun.runs.sensitivity import changes_of, held_fixed, sensitivity_rows, usual_levels
from adprun.simulation.baselines import compared_baselines, general_baselines

FORMAT = 1
# A finite horizon keeps this many values. Those of later stages serve only policy.csv.
MOST_VALUES = 2_000_000
# A parameter with more numbers than this stays out of result.json.
LARGEST_PARAMETER = 10_000
_COMPARED = (
    "value",
    "value_error",
    "evaluation",
    "gap",
    "gap_error",
    "gap_at_most",
    "unresolved",
    "beats_bound",
    "limits",
    "measures",
)
_STORED = [
    field.name
    for field in fields(Score)
    if not field.name.startswith("_") and field.name not in ("values", "bias")
]


@dataclass(frozen=True, eq=False)
class Outcome:
    """All that a run has found."""

    model: Model
    solution: Solution
    score: Score
    optimum: Optimum | None
    trace: list[dict[str, Any]]
    result: dict[str, Any]

    @property
    def valuation(self) -> Valuation | None:
        """The policy's true values, or an exact method's own."""
        return self.score._valuation or self.solution._valuation()


def model_of(
    env: Environment,
    most_values: float = math.inf,
    progress: Progress = unwatched,
    is_exact_job: bool = False,
) -> Model:
    """Return the environment's model, once a user's compiled step has been checked."""
    model = Model(env, most_values, progress, _is_exact_job=is_exact_job)
    if not is_built_in(type(env)):
        check_simulator(model)
    return model


def is_exact_job(algo: Algorithm | None = None, protocol: Evaluation | None = None) -> bool:
    """Return whether a small model would be solved and scored without being simulated."""
    solves = isinstance(algo, ExactMethod) and getattr(algo, "max_states", FEW_STATES) >= FEW_STATES
    scores = protocol and protocol.method != "monte_carlo" and protocol.max_states >= FEW_STATES
    return bool((algo is None or solves) and (protocol is None or scores))


@contextmanager
def explaining(model: Model) -> Iterator[None]:
    """Put what goes wrong in this block in the user's terms, with a way out if there is one."""
    try:
        yield
    except FaultError as fault:
        raise model.explained(fault) from None
    except TooLargeError as error:
        others = fitting(model.env, unlisted=True) if model.offers(Capability.OWN_STEP) else []
        advice = f" These never list the states: {', '.join(others)}." if others else ""
        raise TooLargeError(f"{error}{advice}") from None


class Run:
    """One run. Building one checks every setting, before any work starts."""

    def __init__(self, request: Request) -> None:
        self.request = request
        settings = request.settings
        if unknown := settings.keys() - {"env", "algo", "eval", "seed", "max_samples"}:
            raise InputError(f"There is no setting {min(unknown)}; see adprun --help.")
        self.seed: int = checked("seed", settings["seed"], Natural)
        self.max_samples = checked("max_samples", settings.get("max_samples"), Count | None)
        self.env = build(target(settings["env"], Environment), settings["env"])
        self._variant = f"-{self.seed}" * self.env.take_seed(self.seed)  # of the model
        self.algo = build(target(settings["algo"], Algorithm), settings["algo"])
        self.protocol = build(Evaluation, settings["eval"])
        check_fit(self.env, self.algo, request.env, request.algo)
        self._changes = changes_of(self.env, self.protocol.vary or {})
        if self._changes and self.protocol.method == "none":
            raise InputError("eval.vary needs scores, so it cannot go with eval=none.")

    def prepare(self, progress: Watcher, remembered: Remembered | None = None) -> Scorer:
        """Return the scorer, with the model, once every check that needs no solving has passed."""
        faults = self._faults_of_rules()
        is_exact = is_exact_job(self.algo, self.protocol)
        try:
            model = model_of(self.env, MOST_VALUES, progress("listing states"), is_exact)
        except InputError as error:
            if not faults:
                raise
            faults.insert(0, error)
        if faults:
            raise one_error(faults, type(self.env).__name__)
        with explaining(model):
            return scorer_class(model)(model, self.protocol, self.seed, remembered, progress)

    def _faults_of_rules(self) -> list[InputError]:
        """Return what is wrong with how the rules are declared, unless this run never asks them."""
        is_compared = self.protocol.baselines and self.protocol.method != "none"
        return faults_of_rules(self.env) if is_compared else []

    def perform(
        self,
        progress: Watcher,
        remembered: Remembered,
        is_alone: bool = False,
        on_answer: Callable[[Outcome], None] | None = None,
    ) -> Outcome:
        """Solve and score. `remembered` may stand in for computing the optimum and the bound.

        A run that `is_alone`, and not in a sweep, lets its learner take a Ctrl-C, and gives a
        second core work that need not wait: the bound, or compiling the score's loops.
        `on_answer` gets the outcome as soon as the policy is scored, before any baseline is.
        """

        def shared(find: Callable[[], Any], name: str, kind: type) -> Any:
            return remembered(find, name + self._variant, kind)

        began = time.perf_counter()
        scorer = self.prepare(progress, shared)
        model = scorer.model
        with explaining(model), ExitStack() as stack:
            if is_alone and isinstance(self.algo, Auto | Learner):
                stack.enter_context(scorer.bounding_meanwhile())
            monitor = self._monitor(scorer, progress, is_alone)
            monitor.takes_interrupt = is_alone
            monitor.meter = Meter(self.max_samples)
            solution = self.algo.run(model, self.seed, monitor)
            scorer.known = solution if is_reusable(self.algo, solution) else None
            solving = time.perf_counter() - began - monitor.scoring_seconds
            score = _scored(scorer, solution, progress)

            def outcome(later: dict[str, Any]) -> Outcome:
                seconds = {"solve": solving, "evaluate": time.perf_counter() - began - solving}
                result = self._result(model, solution, score)
                result |= {"max_samples": self.max_samples, "samples": monitor.meter.used or None}
                result |= {"comparisons": [], "risk": None, **later, "seconds": seconds}
                result["parameters"] = with_scored_frontier(result)
                best = scorer.optimum if solution.policy else None
                trace = _closed(monitor, score, solving)
                return Outcome(model, solution, score, best, trace, result)

            if on_answer:
                on_answer(outcome({}))
            later = _follow_ups(scorer, solution, score, progress)
            return outcome(later | self._sensitivity(scorer, solution, score))

    def _sensitivity(self, scorer: Scorer, solution: Solution, score: Score) -> dict[str, Any]:
        """Return the result's entries for eval.vary."""
        policy = solution.policy
        if not self._changes or policy is None:
            return {}

        def solution_on(env: Environment) -> Solution:
            model = model_of(
                env, MOST_VALUES, scorer.progress("listing states"), scorer.model.is_plain
            )
            with explaining(model):
                held = held_fixed(policy, model)
            return Solution(policy=held, stop="converged", _work=solution._work, _model=model)

        rows = sensitivity_rows(scorer, score, self._changes, solution_on, explaining)
        return {"sensitivity": rows, "usual_levels": usual_levels(self.env, self._changes)}

    def _monitor(self, scorer: Scorer, progress: Watcher, is_alone: bool) -> Monitor:
        def checkpoint(policy: Policy) -> dict[str, Any]:
            score = scorer.side_score(policy, CHECKPOINT)
            unresolved = {"unresolved": score.unresolved} if score.unresolved else {}
            return {"value": score.value, "gap": score.gap, **unresolved}

        def rehearse(policy: Policy) -> None:
            """Score a policy, only for the compiled loops that this leaves on disk."""
            (model := scorer.model).begin_job(unwatched)
            silent = scorer_class(model)(model, self.protocol, self.seed)
            solution = Solution(policy=policy, stop="budget")
            score = _scored(silent, solution, silent.progress)
            _follow_ups(silent, solution, score, silent.progress)

        if self.protocol.method == "none":
            return Monitor(progress(self.request.algo))
        count = self.protocol.checkpoints
        rehearsal = rehearse if is_alone else None
        return Monitor(progress(self.request.algo), checkpoint, count, rehearsal)

    def _result(self, model: Model, solution: Solution, score: Score) -> dict[str, Any]:
        criterion = model.stated
        parameters = solution.parameters
        return {
            "format": FORMAT,
            "env": self.request.env,
            "algo": self.request.algo,
            "seed": self.seed,
            "criterion": criterion.kind,
            "sense": "max" if model.sign > 0 else "min",
            "discount": criterion.discount if criterion.discount != 1 else None,
            "horizon": criterion.horizon or None,
            "stop": solution.stop,
            "plain_python": model.is_plain,
            "exact": solution.error is not None,
            "estimate": solution.estimate,
            "estimate_error": solution.estimate_error or solution.error,
            **{key: getattr(score, key) for key in _STORED},
            "parameters": {k: v for k, v in parameters.items() if np.size(v) <= LARGEST_PARAMETER},
            "settings": self.request.settings,
            "versions": versions(),
        }


def _scored(scorer: Scorer, solution: Solution, progress: Watcher) -> Score:
    if solution.policy is None or scorer.protocol.method == "none":
        return Score(evaluation="none")
    return scorer.score(solution, Monitor(progress("scoring")))


def _follow_ups(
    scorer: Scorer, solution: Solution, score: Score, progress: Watcher
) -> dict[str, Any]:
    """Return the result's entries that need not delay the answer: the comparisons, and the risk."""
    compared = _comparisons(scorer, solution, score, progress)
    rows = [row for row, _ in compared]
    best = best_rule({"comparisons": rows, "sense": scorer.model.env.direction()})
    for row, other in compared:
        row["risk"] = _risk(other, f"the baseline {row['name']!r}") if row is best else None
    return {"comparisons": rows, "risk": _risk(score, "the policy")}


def _risk(score: Score, subject: str) -> dict[str, Any] | None:
    """Return a score's risk. A fault on those paths must not cost the run its result."""
    try:
        return score.risk
    except InputError as error:
        note(f"The risk of {subject} was not found. {error}")
        return None


def _comparisons(
    scorer: Scorer, solution: Solution, score: Score, progress: Watcher
) -> list[tuple[dict[str, Any], Score]]:
    """Return a row and a score for each companion of the solution, and for each baseline."""
    model = scorer.model
    if solution.policy is None or scorer.protocol.method == "none":
        return []
    label = "baselines" if scorer.protocol.baselines else "companions"
    model.progress.listener = progress(label)
    others: list[tuple[str, str, Any]] = [
        ("companion", name, partial(solution.companions.get, name)) for name in solution.companions
    ]
    if scorer.protocol.baselines:
        knows_optimum = scorer.optimum is not None or scorer.grid_optimum is not None
        rules = compared_baselines(model, knows_optimum)
        others += [("baseline", name, rule) for name, rule in rules.items()]
    comparisons = []
    report = progress(label)
    general = general_baselines(model) if model.offers(Capability.OWN_STEP) else {}
    for kind, name, build_policy in others:
        other = _side_score(scorer, build_policy, YARDSTICK if name in general else BASELINE)
        # A rule with no total is no cause for alarm; nor is a poor one with no gap to a bound.
        is_poor = other.value is not None and other.optimum is None and not other.beats_bound
        is_poor = is_poor or not meets_limits(vars(other))
        if (other.paths or other.value is not None) and not is_poor:
            explain(other, f"the {kind} {name!r}")
        kept = {key: getattr(other, key) for key in _COMPARED}
        lead, error = lead_over(score, other, model.sign)
        row = {"name": name, "kind": kind, **kept, "lead": lead, "lead_error": error}
        comparisons.append((row, other))
        report(len(comparisons), len(others))
    return comparisons


def _side_score(scorer: Scorer, build_policy: Callable[[], Policy], effort: Effort) -> Score:
    """Return a rival's score. One that goes astray must not cost the run its result."""
    try:
        with explaining(scorer.model):
            return scorer.side_score(build_policy(), effort)
    except InfeasibleError as error:
        note(f"A baseline was not scored. {error}")
        return Score(evaluation="none", unresolved="it takes an infeasible action")
    except OutrunError:
        return Score(evaluation="none", unresolved="its rates outrun env.clock_rate")
    except (InputError, MemoryError) as error:
        note(f"A baseline was not scored. {str(error) or 'It ran out of memory.'}")
        return Score(evaluation="none", unresolved="it fails")


def _closed(monitor: Monitor, score: Score, seconds: float) -> list[dict[str, Any]]:
    """Return the trace, whose last row carries the final score."""
    trace: list[dict[str, Any]] = monitor.trace or [{"iteration": 0, "seconds": seconds}]
    trace[-1] |= {"value": score.value, "gap": score.gap}
    return trace
