"""Comparing policies on common paths, which the score never sees."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from adprun.compiling.streams import stream
from adprun.core.arrays import Floats
from adprun.models.faults import BAD_CHOICE, FaultError
from adprun.models.model import Model
from adprun.numerics.statistics import mean_interval
from adprun.policies.policy import ValueFunction
from adprun.policies.stepping import StepPolicy
from adprun.simulation.paths import Pace, Plan, Returns, plan_for, simulate_returns, step_cost

LONGEST_PATH = 20_000
SHORTEST_AVERAGE, AVERAGED_STEPS = 400, 100_000  # the least and most steps under average reward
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

    @property
    def value(self) -> float:
        return float(self.returns.mean())

    @property
    def error(self) -> float:
        with np.errstate(invalid="ignore"):
            return mean_interval(self.returns)[1]

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.returns).all())

    def gain_over(self, other: "Placing") -> tuple[float, float]:
        """How far it is ahead on the same paths, and the 95% error of that."""
        if not (self.is_finite and other.is_finite):
            return np.inf if self.is_finite else -np.inf, 0.0
        return mean_interval(self.returns - other.returns)

    def lead_over(self, other: "Placing") -> float:
        """The gain in units of its error."""
        gain, error = self.gain_over(other)
        if np.isinf(gain):
            return gain
        return gain / max(error, 1e-12 * float(np.abs(self.returns).mean()), 1e-300)

    def beats(self, other: "Placing") -> bool:
        return self.lead_over(other) > 1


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
    def at_pace(cls, model: Model, seed: int, purpose: str, work: float, pace: Pace) -> Self:
        """For policies that look ahead, which can afford few steps."""
        steps, plan = work / pace.step_cost, plan_for(model.criterion, LONGEST_PATH, 1e-2)
        if model.criterion.kind == "average":
            length = int(np.clip(steps / 16, SHORTEST_AVERAGE, AVERAGED_STEPS))
            plan = Plan(length, skip=int(2 * WARM_UP * length))
        usual = plan.steps if model.criterion.kind == "average" else min(plan.steps, pace.length)
        return cls(model, seed, purpose, plan, int(np.clip(steps / usual, 8, 1e6)))

    def run(self, entrant: Entrant) -> Placing:
        return self.placings([entrant])[0]

    def ranking(self, entrants: Iterable[Entrant]) -> list[Placing]:
        return ranked(map(self.run, entrants))

    def placings(
        self, entrants: Sequence[Entrant], control: ValueFunction | None = None
    ) -> list[Placing]:
        """In the same order. The control variate is taken off if that sharpens the comparison."""
        found = [self._returns(entrant.policy, control) for entrant in entrants]
        returns = np.array([each.totals for each in found])
        if control is not None:
            narrowed = np.array([each.narrowed for each in found])
            returns = narrowed if _unevenness(narrowed) <= _unevenness(returns) else returns
        returns = np.where(np.isnan(returns), -np.inf, returns)
        return [
            Placing(entrant, own, int(each.steps.sum()), each.work.sum())
            for entrant, own, each in zip(entrants, returns, found, strict=True)
        ]

    def _returns(self, policy: StepPolicy, control: ValueFunction | None) -> Returns:
        try:
            arguments = self._model, policy, self._plan, self._paths, self._root
            return simulate_returns(*arguments, control=control)
        except FaultError as fault:
            if fault.kind != BAD_CHOICE:
                raise
            return Returns.blank(self._paths)._replace(totals=np.full(self._paths, -np.inf))


def _unevenness(returns: Floats) -> float:
    """Of the other rows' differences from the first."""
    with np.errstate(invalid="ignore"):
        return float(np.sum(np.var(returns[1:] - returns[0], axis=1)))


def ranked(placings: Iterable[Placing]) -> list[Placing]:
    """The best first. Ties keep their order."""
    return sorted(placings, key=lambda placing: -placing.value)


def raced(model: Model, entrants: list[Entrant], seed: int, effort: float) -> list[Placing]:
    """A short heat picks the finalists, who go on to longer paths."""
    heat = Race.costing(model, seed, "start heat", effort * HEAT_STEPS).ranking(entrants)
    final = Race.costing(model, seed, "start final", effort * FINAL_STEPS)
    return final.ranking(placing.entrant for placing in heat[:FINALISTS]) + heat[FINALISTS:]
