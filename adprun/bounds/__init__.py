"""Bounds on the optimum, for models that are too large to solve.

Each bound is the optimum of a problem that is at least as good as the model: one whose links are
priced instead of kept (`LagrangianBound`), or one that the user declares (`EasierModels`). A family
may add ways of its own.
"""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import chain, pairwise
from typing import Any, ClassVar, NamedTuple, cast

import numpy as np

from adprun.algos.exact import Exact
from adprun.core.environment import KINDS, Capability, Environment, Kind
from adprun.core.errors import InputError, Note
from adprun.core.monitor import Monitor, Progress, unwatched
from adprun.exact.proved import ROUNDED
from adprun.models.faults import FaultError
from adprun.models.model import LISTED_STATES, Model
from adprun.parts.solving import PRICED_KINDS, priced_parts
from adprun.policies.solution import Solution

# To which an easier model is solved. The bound allows for the error, so this only costs tightness.
TOLERANCE = 1e-5
# An easier model's backup may have this many outcomes for each state of the size limit.
OUTCOMES_PER_STATE = 250
# The whole search may cost this many backups of that largest size, at an effort of 1.
BACKUPS = 8
# Any model that is begun gets this many backups, or its proved error would be most of its bound.
FEWEST_BACKUPS = 30
# A model with limits is solved about this many times over, so it must be that much smaller.
LIMITED_SOLVES = 100
# What the sweeps between two backups cost for each state, counted as outcomes.
SWEEPING = 40
# A model that improves the bound by a smaller fraction is the last. The next would cost far more.
ENOUGH = 1e-4

LAGRANGIAN = "Lagrangian"
EASIER_MODEL = "easier model"
_RISING = (
    "relaxations() gives no bound: one of its models has the optimum {:.8g}, which beats the "
    "{:.8g} of an earlier one. Each must be at least as good as the next, and as the model itself."
)


@dataclass(frozen=True)
class Bound:
    """No policy beats `value`, which is in the environment's own sense.

    A proved bound has no error: rounding is allowed for in its value. A statistical one has the
    half-width of a 95% interval.
    """

    value: float
    method: str
    error: float = 0.0
    unresolved: str = ""  # why there is none, if the value is infinite
    is_declared: bool = False  # whether it rests on what the user has declared about the model

    @property
    def objection(self) -> str:
        """Why it says nothing, or an empty string if its evidence supports it."""
        if self.unresolved or (np.isfinite(self.value) and 0 <= self.error < np.inf):
            return self.unresolved
        return f"There is no bound ({self.method}), since it or its error is not a finite number."


class BoundBudget(NamedTuple):
    """How much the search for a bound may do. One that is cut short still gives a valid bound."""

    max_states: int
    effort: float
    progress: Progress = unwatched

    @property
    def most_outcomes(self) -> int:
        """The most that one backup of an easier model may have."""
        return OUTCOMES_PER_STATE * max(self.max_states, LISTED_STATES)


class BoundMethod(ABC):
    """A way to a bound; `needs` says where it applies, as it does for an algorithm."""

    name: ClassVar[str]
    needs: ClassVar[Mapping[Capability, tuple[Kind, ...]]]
    uses_solution: ClassVar[bool] = False  # if not, a sweep finds it once for each model

    def fits(self, model: Model) -> bool:
        return any(
            model.offers(need) and model.criterion.kind in kinds
            for need, kinds in self.needs.items()
        )

    @abstractmethod
    def find(self, model: Model, budget: BoundBudget, solution: Solution | None) -> Bound | None:
        """Return the bound, or None if the budget allows none.

        There is a solution only if the method `uses_solution`.
        """


class AlgorithmsOwn(BoundMethod):
    """The bound that the algorithm has shown along the way, if any."""

    name = "the algorithm's own"
    needs = dict.fromkeys(Capability, KINDS)
    uses_solution = True

    def find(self, model: Model, budget: BoundBudget, solution: Solution | None) -> Bound | None:
        if solution is None or solution.bound is None:
            return None
        return Bound(
            value=solution.bound,
            method=solution.bound_method,
            error=solution.bound_error,
            is_declared=solution._bound_is_declared,
        )


class LagrangianBound(BoundMethod):
    """Price the links between the parts. It is proved, if they are the model's (`parts.prices`)."""

    name = LAGRANGIAN
    needs = dict.fromkeys((Capability.PARTS, Capability.FLEET), PRICED_KINDS)

    def find(self, model: Model, budget: BoundBudget, solution: Solution | None) -> Bound:
        priced = priced_parts(model, budget.effort, budget.progress)
        value = model.signed(priced.bound)
        return Bound(value=value, method=LAGRANGIAN, is_declared=priced.split.is_declared)


class EasierModels(BoundMethod):
    """Solve the model's `relaxations()` in turn, for as long as they fit and the bound improves.

    The estimate plus its proved error bounds the easier optimum even if the iterations ran out. The
    bound on ours rests on the declaration that each is at least as good. So they should close in on
    it from the good side: one that does better than those before it discredits them, and if it is
    the last, nothing speaks for it either.
    """

    name = EASIER_MODEL
    needs = {Capability.RELAXATIONS: KINDS}

    def find(self, model: Model, budget: BoundBudget, solution: Solution | None) -> Bound | None:
        best = np.inf  # maximised
        unresolved = ""
        work_left = budget.effort * BACKUPS * budget.most_outcomes
        for easier in _affordable_relaxations(model, budget):
            found, work = _solved_within(easier, work_left, budget.progress)
            work_left -= work
            bound = np.inf if found.bound is None else model.signed(found.bound)
            gain = best - bound
            least_optimum = bound - 2 * (found.estimate_error or 0.0)
            if bound < np.inf and least_optimum > best + ROUNDED * abs(best):
                unresolved = _RISING.format(model.signed(bound), model.signed(best))
                best = bound
            elif gain > 0:
                unresolved = ""
                best = bound
            cannot_afford_next = work_left < 4 * work
            if cannot_afford_next or 0 <= gain < ENOUGH * abs(best):
                break
        if unresolved:
            return Bound(value=model.signed(np.inf), method=EASIER_MODEL, unresolved=unresolved)
        if not best < np.inf:
            return None
        return Bound(value=model.signed(best), method=EASIER_MODEL, is_declared=True)


def _solved_within(easier: Model, most_work: float, progress: Progress) -> tuple[Solution, float]:
    """Return the solution after about so much work, counted in outcomes, and the work it took."""
    iteration_work = easier.backup.work + SWEEPING * len(easier.space)
    iterations = max(FEWEST_BACKUPS, int(most_work / iteration_work))
    solver = Exact(tolerance=TOLERANCE, max_iterations=iterations)
    monitor = Monitor(progress)
    with warnings.catch_warnings(action="ignore", category=Note):
        found = solver.run(easier, 0, monitor)
    return found, iteration_work * monitor.ticks


def _affordable_relaxations(model: Model, budget: BoundBudget) -> Iterator[Model]:
    """Yield the easier models that fit, less any whose successor is known to fit as well."""
    if model.limits:
        budget = budget._replace(max_states=budget.max_states // LIMITED_SOLVES)
    relaxations: Iterator[Any] = chain(cast(Any, model.env).relaxations(), [None])
    for env, following in pairwise(relaxations):
        _require_same_objective(model, env)
        if _fits_by_size(following, budget):
            continue
        if _fits_by_size(env, budget) is False:
            return
        with warnings.catch_warnings(action="ignore", category=Note):
            easier = Model(env, most_values=0, progress=budget.progress)
        try:
            if not easier.fits(budget.max_states) or (model.limits and not easier.can_tabulate()):
                return
        except FaultError as fault:
            raise easier.explained(fault) from None
        yield easier


def _fits_by_size(env: Any, budget: BoundBudget) -> bool | None:
    """Return whether the size that it tells is within the budget, or None if it tells none."""
    size = env.size() if isinstance(env, Environment) and callable(env.size) else None
    if size is None:
        return None
    return size.states <= budget.max_states and size.transitions <= budget.most_outcomes


def _require_same_objective(model: Model, env: Any) -> None:
    if not isinstance(env, Environment):
        raise InputError(f"relaxations() must give environments, not {type(env).__name__}.")
    if (env.objective(), env.direction()) != (model.stated, model.env.direction()):
        raise InputError(
            "An easier model must have the same criterion, discount, horizon and sense. "
            "dataclasses.replace(self, ...) makes one that does."
        )
