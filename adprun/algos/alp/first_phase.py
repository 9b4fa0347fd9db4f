"""The approximate linear program that bounds the optimum."""

from contextlib import suppress
from typing import Any, Literal

import numpy as np

from adprun.algos import Algorithm
from adprun.algos.alp.constraints import Constraints, Point, Way
from adprun.core.arrays import Floats
from adprun.core.environment import Capability
from adprun.core.errors import InputError, note
from adprun.core.monitor import Monitor
from adprun.core.settings import Count, Fraction
from adprun.features.choice import choose_features
from adprun.features.terms import dense
from adprun.models.model import Model
from adprun.numerics.linear_programs import ProgramError
from adprun.policies.linear import LinearValues
from adprun.policies.solution import Solution

TIE = 1e-10  # relative; levels this close to the best count as optimal


class ApproximateProgram(Algorithm):
    features: str | None
    constraints: Way
    samples: Count
    solver: str
    rho: Fraction

    def _constraints(self, model: Model, seed: int, monitor: Monitor) -> Constraints:
        if self.constraints in ("all", "generate") and not model.offers(Capability.BACKUP):
            raise InputError("This model cannot list its states; use algo.constraints=sample.")
        features = choose_features(model, self.features, seed)
        return Constraints(
            model, features, self.constraints, self.samples, self.solver, seed, monitor
        )


class Alp(ApproximateProgram):
    """With v = features . weights, and rewards maximised:

    - discounted: minimise the weighted mean of v subject to v >= T v, so that v >= v*;
    - average: minimise g subject to g + v >= T v, so that g >= g* (Lemma 1).

    `estimate` is that bound at the start. It is proved if every constraint was checked, and is
    widened by any violation that the check finds. The greedy policy has no such guarantee.
    """

    needs = {Capability.SIMULATOR: ("discounted", "average")}

    relevance: Literal["uniform", "geometric"]
    tighten: bool = True

    def solve(self, model: Model, seed: int, monitor: Monitor) -> Solution:
        constraints = self._constraints(model, seed, monitor)
        if model.criterion.kind == "average":
            return solution(constraints, *first_phase(constraints, self.tighten))
        relevance = geometric(constraints, self.rho if self.relevance == "geometric" else 1.0)
        point = constraints.minimise(relevance @ constraints.matrix)
        excess = constraints.excess(point.weights)
        at_start = LinearValues(model, constraints.features, point.weights).at_start()
        return solution(
            constraints, point, at_start + max(excess, 0) / (1 - model.criterion.discount)
        )


def first_phase(constraints: Constraints, tighten: bool = True) -> tuple[Point, float]:
    """The average-reward program's solution, and the bound that it gives.

    The level leaves v free wherever the best policy hardly goes, and a greedy policy can be led
    astray there. To `tighten` is to solve a second program, for the optimal weights with the
    tightest v. The paper does not.
    """
    point = constraints.minimise(None)
    bound = constraints.excess(point.weights)
    if not tighten:
        return point, bound
    with suppress(ProgramError):
        cost = relative_cost(constraints, geometric(constraints, 1.0), point.busiest)
        tightest = constraints.minimise(cost, bound + TIE * abs(bound))
        point = point._replace(weights=tightest.weights)
    return point, bound


def geometric(constraints: Constraints, rho: float) -> Floats:
    """State-relevance weights that fall by rho with each step from the reference state."""
    places = constraints.model.space.coordinates if constraints.listed else constraints.states
    weights = rho ** np.abs(places - places[constraints.reference]).sum(axis=1, dtype=float)
    return weights / weights.sum()


def relative_cost(constraints: Constraints, relevance: Floats, origin: int) -> Floats:
    """The objective for a v that is measured from that of the origin."""
    mean = relevance @ constraints.matrix
    cost = mean - dense(constraints.matrix[[origin]])[0]
    return np.where(np.abs(cost) > 1e-9 * np.abs(mean), cost, 0.0)


def solution(constraints: Constraints, point: Point, bound: float, **details: Any) -> Solution:
    model, weights = constraints.model, point.weights
    if not constraints.listed:
        note("Only sampled constraints were checked, so the estimate is not a proved bound.")
    if model.criterion.kind == "average" and isinstance(constraints.matrix, np.ndarray):
        weights = weights[np.ptp(constraints.matrix, axis=0) > 0]  # a constant plays no part
    parameters = {
        "weights": model.signed(weights),
        "objective": model.signed(point.objective),
        "proved": constraints.listed,
        "constraints": constraints.count,
        "constraint_method": constraints.way,
    }
    values = LinearValues(model, constraints.features, point.weights)
    return Solution(
        policy=values.greedy(),
        stop="converged",
        estimate=float(model.signed(bound)),
        bound=float(model.signed(bound)) if constraints.listed else None,
        bound_method="approximate linear program",
        parameters=parameters | details,
        _value_function=values,
    )
