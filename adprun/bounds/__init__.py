"""Bounds on the optimum, for models that are too large to solve."""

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

TOLERANCE = 1e-5
OUTCOMES_PER_STATE = 250  # of the size limit, in one backup
BACKUPS = 8  # of that largest size, which the whole search may cost at an effort of 1
FEWEST_BACKUPS = 30
LIMITED_SOLVES = 100  # how much dearer a model with limits is to solve
SWEEPING = 40  # outcomes: what the sweeps between two backups cost for each state
ENOUGH = 1e-4  # a model that improves the bound by a smaller fraction is the last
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

    @property
    def objection(self) -> str:
        """Why it says nothing, or an empty string if its evidence supports it."""
        if self.unresolved or (np.isfinite(self.value) and 0 <= self.error < np.inf):
            return self.unresolved
        return f"There is no bound ({self.method}), since it or its error is not a finite number."


class Limits(NamedTuple):
    """How much a search may do. One that is cut short still gives a valid bound."""

    max_states: int
    effort: float
    progress: Progress = unwatched


class BoundMethod(ABC):
    """A way to a bound; `needs` says where it applies, as it does for an algorithm."""

    needs: ClassVar[Mapping[Capability, tuple[Kind, ...]]]
    uses_solution: ClassVar[bool] = False  # if not, a sweep finds it once for each model

    def fits(self, model: Model) -> bool:
        return any(
            model.offers(need) and model.criterion.kind in kinds
            for need, kinds in self.needs.items()
        )

    @abstractmethod
    def find(self, model: Model, limits: Limits, solution: Solution | None) -> Bound | None:
        """None if the limits allow none. There is a solution only if the method uses one."""


class AlgorithmsOwn(BoundMethod):
    """What the algorithm has shown along the way."""

    needs = dict.fromkeys(Capability, KINDS)
    uses_solution = True

    def find(self, model: Model, limits: Limits, solution: Solution | None) -> Bound | None:
        if solution is None or solution.bound is None:
            return None
        return Bound(solution.bound, solution.bound_method, solution.bound_error)


class LagrangianBound(BoundMethod):
    """See `parts.prices` for the equation. It is proved, if the parts are the model's."""

    needs = dict.fromkeys((Capability.PARTS, Capability.FLEET), PRICED_KINDS)

    def find(self, model: Model, limits: Limits, solution: Solution | None) -> Bound:
        priced = priced_parts(model, limits.effort, limits.progress)
        return Bound(model.signed(priced.bound), "Lagrangian")


class EasierModels(BoundMethod):
    """Solve the model's `relaxations()` in turn, for as long as they fit and the bound improves.

    The estimate plus its proved error bounds the easier optimum even if the iterations ran out. The
    bound on ours rests on the declaration that each is at least as good. So they should close in on
    it from the good side: one that does better than those before it discredits them, and if it is
    the last, nothing speaks for it either.
    """

    needs = {Capability.RELAXATIONS: KINDS}

    def find(self, model: Model, limits: Limits, solution: Solution | None) -> Bound | None:
        best, unresolved = np.inf, ""
        budget = limits.effort * BACKUPS * _most_outcomes(limits)
        for easier in _within(model, limits):
            monitor = Monitor(limits.progress)
            work = easier.backup.work + SWEEPING * len(easier.space)
            solver = Exact(
                tolerance=TOLERANCE, max_iterations=max(FEWEST_BACKUPS, int(budget / work))
            )
            with warnings.catch_warnings(action="ignore", category=Note):
                found = solver.run(easier, 0, monitor)
            bound = np.inf if found.bound is None else model.signed(found.bound)
            gain, budget = best - bound, budget - work * monitor.ticks
            if bound < np.inf and bound - 2 * (found.estimate_error or 0.0) > best + ROUNDED * abs(
                best
            ):
                unresolved, best = _RISING.format(model.signed(bound), model.signed(best)), bound
            elif gain > 0:
                unresolved, best = "", bound
            if budget < 4 * work * monitor.ticks or 0 <= gain < ENOUGH * abs(best):
                break
        if unresolved:
            return Bound(model.signed(np.inf), "easier model", unresolved=unresolved)
        return Bound(model.signed(best), "easier model") if best < np.inf else None


def _within(model: Model, limits: Limits) -> Iterator[Model]:
    """Those that fit, less any whose successor is known by its size to fit as well."""
    if model.limits:
        limits = limits._replace(max_states=limits.max_states // LIMITED_SOLVES)
    relaxations: Iterator[Any] = chain(cast(Any, model.env).relaxations(), [None])
    for env, following in pairwise(relaxations):
        _check(model, env)
        if _fits_by_size(following, limits):
            continue
        if _fits_by_size(env, limits) is False:
            return
        with warnings.catch_warnings(action="ignore", category=Note):
            easier = Model(env, 0, limits.progress)
        try:
            if not easier.fits(limits.max_states) or (model.limits and not easier.can_tabulate()):
                return
        except FaultError as fault:
            raise easier.explained(fault) from None
        yield easier


def _fits_by_size(env: Any, limits: Limits) -> bool | None:
    """None if it does not tell its size."""
    size = env.size() if isinstance(env, Environment) and callable(env.size) else None
    if size is None:
        return None
    return size.states <= limits.max_states and size.transitions <= _most_outcomes(limits)


def _most_outcomes(limits: Limits) -> int:
    return OUTCOMES_PER_STATE * max(limits.max_states, LISTED_STATES)


def _check(model: Model, env: Any) -> None:
    if not isinstance(env, Environment):
        raise InputError(f"relaxations() must give environments, not {type(env).__name__}.")
    if (env.objective(), env.direction()) != (model.stated, model.env.direction()):
        raise InputError(
            "An easier model must have the same criterion, discount, horizon and sense. "
            "dataclasses.replace(self, ...) makes one that does."
        )
