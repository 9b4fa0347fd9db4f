"""Comparing policies on common paths, which the score never sees.

An *entrant* is a named policy, and its *placing* is what it returned on each path of a race. One
entrant's *gain* over another is the mean of their differences, path by path. Its *lead* is that
gain in units of the gain's 95% error, so it *beats* the other if its lead is above 1.

A race is quick, and makes none of a score's checks. Its numbers serve only to choose.
"""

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

# A path that does not end is cut here. A race needs no more than the order of its entrants.
LONGEST_PATH = 20_000
# The range of a path's length under average reward. Longer paths forget their start better, and
# more of them give a surer error.
SHORTEST_AVERAGE = 200
AVERAGED_STEPS = 100_000
# The share of such a path that is left out.
WARM_UP = 0.1
# The steps for each policy in the heat and in the final of `raced`, at an effort of 1.
HEAT_STEPS = 200_000
FINAL_STEPS = 4_000_000
# This many go on from the heat. More would guard against an unlucky heat, and lengthen the final.
FINALISTS = 4
# A lead beyond this is taken as sure, and needs no second race.
CLEAR_LEAD = 2


class Entrant(NamedTuple):
    name: str
    policy: StepPolicy
    parameters: Mapping[str, Any] = {}  # that a solution reports, if this one wins


class Placing(NamedTuple):
    """How an entrant did in a race."""

    entrant: Entrant
    returns: Floats  # maximised; minus infinity if it takes an infeasible action
    steps: int = 0  # that were simulated
    work: float = 0.0
    narrowed: Floats | None = None  # the returns less a control variate, if there was one
    limits: Measured | None = None

    @property
    def value(self) -> float:
        return _sharpest(self._samples)[0]

    @property
    def error(self) -> float:
        return _sharpest(self._samples)[1]

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.returns).all())

    def shortfall(self, margin: float = 1.0) -> float:
        """Return how far it is from meeting every limit by so many errors; 0 if it does."""
        return self.limits.shortfall(margin) if self.limits else 0.0

    def gain_over(self, other: "Placing") -> tuple[float, float]:
        """Return how far it is ahead on the same paths, and the 95% error of that."""
        if not (self.is_finite and other.is_finite):
            return np.inf if self.is_finite else -np.inf, 0.0
        return _sharpest(ours - theirs for ours in self._samples for theirs in other._samples)

    def lead_over(self, other: "Placing") -> float:
        """Return the gain in units of its error, which is never taken to be less than rounding."""
        gain, error = self.gain_over(other)
        if np.isinf(gain):
            return gain
        return gain / max(error, 1e-12 * float(np.abs(self.returns).mean()), 1e-300)

    def beats(self, other: "Placing") -> bool:
        return self.lead_over(other) > 1

    @property
    def _samples(self) -> list[Floats]:
        """Those that it has of its value: the plain returns, and perhaps the narrowed ones."""
        return [self.returns] if self.narrowed is None else [self.returns, self.narrowed]


def _sharpest(samples: Iterable[Floats]) -> tuple[float, float]:
    """Return the mean and its error, from whichever sample of the same quantity has the least."""
    with np.errstate(invalid="ignore"):
        return min(map(mean_interval, samples), key=lambda interval: interval[1])


class Race:
    """Some paths, which every entrant meets. Another `purpose` gives independent ones."""

    def __init__(self, model: Model, seed: int, purpose: str, plan: Plan, paths: int) -> None:
        self._model = model
        self._root = stream(seed, purpose)
        self._plan = plan
        self._paths = paths

    @classmethod
    def costing(cls, model: Model, seed: int, purpose: str, steps: float) -> Self:
        """Return a race in which a quick policy costs about so many steps of a small model."""
        steps /= step_cost(model)
        plan = plan_for(model.criterion, LONGEST_PATH, negligible=1e-4)
        if model.criterion.kind == "average":
            shortest = model.simulator.afforded(1_000, SHORTEST_AVERAGE)
            length = int(np.clip(steps / 32, shortest, AVERAGED_STEPS))
            plan = Plan(length, skip=int(WARM_UP * length))
        # Most paths that can end do so long before the limit.
        usual_length = min(plan.steps, 200) if model.criterion.kind == "total" else plan.steps
        paths = int(np.clip(steps / usual_length, model.simulator.afforded(16, 4), 1e6))
        return cls(model, seed, purpose, plan, paths)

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
        """Return a race in which this policy, with this control variate, costs about so much work.

        It suits policies that look ahead, whose cost has to be found by a probe. Discounted paths
        stop once their weight is `negligible`.
        """
        plan = plan_for(model.criterion, LONGEST_PATH, negligible)
        costs = probe(model, policy, plan, work / 4, stream(seed, f"{purpose} probe"), control)
        steps = work / costs.step_cost
        length = costs.length
        if model.criterion.kind == "average":
            length = int(np.clip(steps / 16, SHORTEST_AVERAGE, AVERAGED_STEPS))
            plan = Plan(length, skip=int(2 * WARM_UP * length))
        paths = int(np.clip(steps / length, 8, 1e6))
        return cls(model, seed, purpose, plan, paths)

    def on(self, model: Model) -> Self:
        """Return the same paths, for a model that differs only in its numbers."""
        other = copy.copy(self)
        other._model = model
        return other

    def run(self, entrant: Entrant, control: ValueFunction | None = None) -> Placing:
        """Follow an entrant along the paths. One that takes an infeasible action comes last."""
        arguments = self._model, entrant.policy, self._plan, self._paths, self._root
        try:
            found = simulate_returns(*arguments, control=control)
        except FaultError as fault:
            if fault.kind != BAD_CHOICE:
                raise
            return Placing(entrant, returns=np.full(self._paths, -np.inf))
        returns = np.where(np.isnan(found.totals), -np.inf, found.totals)
        is_narrowed = control and np.isfinite(found.control_terms).all()
        counts_limits = self._model.limits and np.isfinite(returns).all()
        return Placing(
            entrant,
            returns=returns,
            steps=int(found.steps.sum()),
            work=found.work.sum(),
            narrowed=found.narrowed if is_narrowed else None,
            limits=raced_limits(*arguments) if counts_limits else None,
        )

    def ranking(self, entrants: Iterable[Entrant]) -> list[Placing]:
        """Run them all, and return their placings with the best first."""
        return ranked(map(self.run, entrants))


def ranked(placings: Iterable[Placing]) -> list[Placing]:
    """Return the placings with the best first. Those that meet the limits come before the rest.

    Ties keep their order.
    """
    return sorted(placings, key=lambda each: (not each.is_finite, each.shortfall(), -each.value))


def require_limits_met(model: Model, placing: Placing, subject: str) -> None:
    """Raise an error that gives the placing's levels, unless their means meet the limits."""
    if not (placing.limits and placing.shortfall(margin=0.0)):
        return
    with np.errstate(all="ignore"):
        levels = np.divide(*model.limits.parts(placing.limits.means))
    wanted = " and ".join(
        f"{limit} (the nearest reaches {level:.4g})"
        for limit, level in zip(model.limits, levels, strict=True)
    )
    raise UnmetError(f"{subject} was found with {wanted}.")


def raced(model: Model, entrants: list[Entrant], seed: int, effort: float) -> list[Placing]:
    """Return all their placings, best first. A short heat picks those for a longer final."""
    final = Race.costing(model, seed, "start final", effort * FINAL_STEPS)
    if model.limits:  # short paths cannot tell whether a tuned rule meets them
        return final.ranking(entrants)
    heat = Race.costing(model, seed, "start heat", effort * HEAT_STEPS).ranking(entrants)
    return final.ranking(placing.entrant for placing in heat[:FINALISTS]) + heat[FINALISTS:]
