"""Comparing policies on common paths, which the score never sees."""

import copy
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from adprun.compiling.streams import stream
from adprun.core.arrays import Floats
from adprun.models.faults import BAD_CHOICE, FaultError
from adprun.models.limits import UnmetError
from adprun.models.model import Model
from adprun.numerics.statistics import mean_interval
from adprun.policies.policy import ValueFunction
from adprun.policies.stepping import StepPolicy
from adprun.simulation.limits import Measured, raced_limits
from adprun.simulation.paths import Plan, plan_for, probe, simulate_returns, step_cost

LONGEST_PATH = 20_000
SHORTEST_AVERAGE, AVERAGED_STEPS = 200, 100_000  # the least and most steps under average reward
WARM_UP = 0.1  # the share of such a path that is left out
HEAT_STEPS, FINAL_STEPS = 200_000, 4_000_000  # for each policy, at an effort of 1
FINALISTS = 4


class Entrant(NamedTuple):
    name: str
    policy: StepPolicy
    parameters: Mapping[str, Any] = {}


class Placing(NamedTuple):
    entrant: Entrant
    returns: Floats  # maximised; minus infinity if it takes an infeasible action
    steps: int = 0  # that were simulated
    work: float = 0.0
    narrowed: Floats | None = None  # the returns less a control variate, if there was one
    limits: Measured | None = None

    def shortfall(self, margin: float = 1.0) -> float:
        """0 if it meets every limit by so many errors."""
        return self.limits.shortfall(margin) if self.limits else 0.0

    @property
    def value(self) -> float:
        return _sharpest(self._samples)[0]

    @property
    def error(self) -> float:
        return _sharpest(self._samples)[1]

    @property
    def _samples(self) -> list[Floats]:
        return [self.returns] if self.narrowed is None else [self.returns, self.narrowed]

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.returns).all())

    def gain_over(self, other: "Placing") -> tuple[float, float]:
        """How far it is ahead on the same paths, and the 95% error of that."""
        if not (self.is_finite and other.is_finite):
            return np.inf if self.is_finite else -np.inf, 0.0
        return _sharpest(own - others for own in self._samples for others in other._samples)

    def lead_over(self, other: "Placing") -> float:
        """The gain in units of its error."""
        gain, error = self.gain_over(other)
        if np.isinf(gain):
            return gain
        return gain / max(error, 1e-12 * float(np.abs(self.returns).mean()), 1e-300)

    def beats(self, other: "Placing") -> bool:
        return self.lead_over(other) > 1


def _sharpest(samples: Iterable[Floats]) -> tuple[float, float]:
    """The mean and its error, from whichever sample of the same quantity has the least."""
    with np.errstate(invalid="ignore"):
        return min(map(mean_interval, samples), key=lambda interval: interval[1])


class Race:
    """Every entrant meets the same paths. Another `purpose` gives independent ones."""

    def __init__(self, model: Model, seed: int, purpose: str, plan: Plan, paths: int) -> None:
        self._model, self._root, self._plan, self._paths = model, stream(seed, purpose), plan, paths

    @classmethod
    def costing(cls, model: Model, seed: int, purpose: str, steps: float) -> Self:
        """Each entrant is simulated for about as long as so many steps of a small model."""
        steps /= step_cost(model)
        plan = plan_for(model.criterion, LONGEST_PATH, negligible=1e-4)
        if model.criterion.kind == "average":
            length = int(np.clip(steps / 32, 1_000, AVERAGED_STEPS))
            plan = Plan(length, skip=int(WARM_UP * length))
        # Most paths that can end do so long before the limit.
        usual = min(plan.steps, 200) if model.criterion.kind == "total" else plan.steps
        return cls(model, seed, purpose, plan, int(np.clip(steps / usual, 16, 1e6)))

    @classmethod
    def affording(
        cls,
        model: Model,
        seed: int,
        purpose: str,
        work: float,
        policy: StepPolicy,
        control: ValueFunction,
        negligible: float = 1e-2,
    ) -> Self:
        """For policies that look ahead as this one does. Each may do about so much work."""
        plan = plan_for(model.criterion, LONGEST_PATH, negligible)
        costs = probe(model, policy, plan, work / 4, stream(seed, f"{purpose} probe"), control)
        steps, length = work / costs.step_cost, costs.length
        if model.criterion.kind == "average":
            length = int(np.clip(steps / 16, SHORTEST_AVERAGE, AVERAGED_STEPS))
            plan = Plan(length, skip=int(2 * WARM_UP * length))
        return cls(model, seed, purpose, plan, int(np.clip(steps / length, 8, 1e6)))

    def on(self, model: Model) -> Self:
        """The same paths, for a model that differs only in its numbers."""
        other = copy.copy(self)
        other._model = model
        return other

    def run(self, entrant: Entrant, control: ValueFunction | None = None) -> Placing:
        arguments = self._model, entrant.policy, self._plan, self._paths, self._root
        try:
            found = simulate_returns(*arguments, control=control)
        except FaultError as fault:
            if fault.kind != BAD_CHOICE:
                raise
            return Placing(entrant, np.full(self._paths, -np.inf))
        returns = np.where(np.isnan(found.totals), -np.inf, found.totals)
        narrowed = found.narrowed if control and np.isfinite(found.luck).all() else None
        limits = (
            raced_limits(*arguments) if self._model.limits and np.isfinite(returns).all() else None
        )
        return Placing(entrant, returns, int(found.steps.sum()), found.work.sum(), narrowed, limits)

    def ranking(self, entrants: Iterable[Entrant]) -> list[Placing]:
        return ranked(map(self.run, entrants))


def ranked(placings: Iterable[Placing]) -> list[Placing]:
    """The best first, of those that meet the limits. Ties keep their order."""
    return sorted(placings, key=lambda own: (not own.is_finite, own.shortfall(), -own.value))


def require_limits_met(model: Model, placing: Placing, subject: str) -> None:
    if placing.limits and placing.shortfall(0.0):
        with np.errstate(all="ignore"):
            levels = np.divide(*model.limits.parts(placing.limits.means))
        said = (
            f"{own} (the nearest reaches {x:.4g})"
            for own, x in zip(model.limits, levels, strict=True)
        )
        raise UnmetError(f"{subject} was found with {' and '.join(said)}.")


def raced(model: Model, entrants: list[Entrant], seed: int, effort: float) -> list[Placing]:
    """A short heat picks the finalists, who go on to longer paths."""
    final = Race.costing(model, seed, "start final", effort * FINAL_STEPS)
    if model.limits:  # short paths cannot tell whether a tuned rule meets them
        return final.ranking(entrants)
    heat = Race.costing(model, seed, "start heat", effort * HEAT_STEPS).ranking(entrants)
    return final.ranking(placing.entrant for placing in heat[:FINALISTS]) + heat[FINALISTS:]
