"""Comparing policies on common paths, which the score never sees."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from adprun.compiling.streams import stream
from adprun.core.arrays import Floats
from adprun.models.faults import BAD_CHOICE, FaultError
from adprun.models.model import Model
from adprun.numerics.statistics import mean_interval
from adprun.policies.stepping import StepPolicy
from adprun.simulation.paths import Plan, plan_for, simulate_returns

LONGEST_PATH = 20_000
AVERAGED_STEPS = 100_000  # the longest path under average reward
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

    def lead_over(self, other: "Placing") -> float:
        """How far it is ahead on the same paths, in units of the 95% error."""
        if not (self.is_finite and other.is_finite):
            return np.inf if self.is_finite else -np.inf
        mean, error = mean_interval(self.returns - other.returns)
        return mean / max(error, 1e-12 * float(np.abs(self.returns).mean()), 1e-300)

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

    def run(self, entrant: Entrant) -> Placing:
        try:
            found = simulate_returns(
                self._model, entrant.policy, self._plan, self._paths, self._root
            )
        except FaultError as fault:
            if fault.kind != BAD_CHOICE:
                raise
            return Placing(entrant, np.full(self._paths, -np.inf))
        returns = np.where(np.isnan(found.totals), -np.inf, found.totals)
        return Placing(entrant, returns, int(found.steps.sum()))

    def ranking(self, entrants: Iterable[Entrant]) -> list[Placing]:
        return ranked(map(self.run, entrants))


def ranked(placings: Iterable[Placing]) -> list[Placing]:
    """The best first. Ties keep their order."""
    return sorted(placings, key=lambda placing: -placing.value)


def raced(model: Model, entrants: list[Entrant], seed: int, effort: float) -> list[Placing]:
    """A short heat picks the finalists, who go on to longer paths."""
    heat = Race.costing(model, seed, "start heat", effort * HEAT_STEPS).ranking(entrants)
    final = Race.costing(model, seed, "start final", effort * FINAL_STEPS)
    return final.ranking(placing.entrant for placing in heat[:FINALISTS]) + heat[FINALISTS:]


def step_cost(model: Model) -> float:
    """Roughly what a step costs beside a small model's. Budgets count this and never seconds."""
    simulator = model.simulator
    return max(1.0, (simulator.width + simulator.shows_stage) / 15 + simulator.most_feasible / 300)
