"""Approximate linear programming. Source: de Farias and Van Roy (2002).

The optimal values v* are the least v with v >= T v, where T is the Bellman backup. That is a linear
program with a variable for each state. Write v = features . weights, and it has only one for each
feature. Every v that meets the constraints still lies above v*, so the program gives a bound.

Under average reward the constraints are g + v >= T v, and g is called the *level*. The *relevance*
weights say at which states v should be close to v*. `constraints` holds and solves the program.
"""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any, Literal, NamedTuple

import numpy as np

from adprun.algos import Algorithm
from adprun.algos.alp.constraints import Constraints, Point, Way
from adprun.core.arrays import Floats
from adprun.core.environment import Capability
from adprun.core.errors import InputError, note
from adprun.core.monitor import Monitor
from adprun.core.samples import meter
from adprun.core.settings import Count, Fraction
from adprun.exact.chains import long_run_law
from adprun.exact.valuation import policy_values
from adprun.features import dense
from adprun.features.choice import choose_features
from adprun.models.model import Model
from adprun.numerics.linear_programs import ProgramError
from adprun.policies.linear import LinearValues
from adprun.policies.solution import Solution
from adprun.simulation.paths import plan_for
from adprun.simulation.race import Entrant, Race

# Levels this close to the best, as a share, count as optimal. Less risks an infeasible program.
TIE = 1e-10
# The levels that the second phase tries, as shares beyond the first's. Each costs one program.
SLACKS = (0.0, 0.01, 0.03, 0.1, 0.2, 0.4)
# The rates at which it lets the relevance weights fall. Each costs one program for each level.
RHOS = (0.7, 0.8, 0.9, 0.97, 1.0)
# Up to this many states candidates are valued exactly. Beyond that, simulating them is quicker.
EXACTLY_JUDGED_STATES = 50_000

__all__ = ["Alp", "TwoPhaseAlp"]


class ApproximateProgram(Algorithm):
    """The settings that both programs share."""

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
    needs_whole_states = True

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
        bound = at_start + max(excess, 0) / (1 - model.criterion.discount)
        return solution(constraints, point, bound)


def first_phase(constraints: Constraints, tighten: bool = True) -> tuple[Point, float]:
    """Return the average-reward program's solution, and the bound that it gives.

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
    """Return relevance weights that fall by rho with each step from the reference state."""
    places = constraints.model.space.coordinates if constraints.listed else constraints.states
    weights = rho ** np.abs(places - places[constraints.reference]).sum(axis=1, dtype=float)
    return weights / weights.sum()


def relative_cost(constraints: Constraints, relevance: Floats, origin: int) -> Floats:
    """Return the objective's coefficients for a v that is measured from that of the origin."""
    mean = relevance @ constraints.matrix
    cost = mean - dense(constraints.matrix[[origin]])[0]
    return np.where(np.abs(cost) > 1e-9 * np.abs(mean), cost, 0.0)


def solution(constraints: Constraints, point: Point, bound: float, **details: Any) -> Solution:
    """Return the policy that is greedy for a program's weights, with the program's bound."""
    model = constraints.model
    weights = point.weights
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


class _Candidate(NamedTuple):
    point: Point
    details: dict[str, Any]


class TwoPhaseAlp(ApproximateProgram):
    """After the first phase, minimise c . v subject to g2 + v >= T v away from a reference state.

    This fits v to the relative values in the norm weighted by c (Theorem 1). The paper takes g2
    from the first phase, which fails on long queues. The search tries looser levels and other
    weights, and keeps the policy that evaluates best. `estimate` is the first phase's bound.
    """

    needs = {Capability.SIMULATOR: ("average",)}
    needs_whole_states = True

    relevance: Literal["geometric", "uniform", "stationary"]
    search: bool
    level: float | None
    rounds: Count

    def solve(self, model: Model, seed: int, monitor: Monitor) -> Solution:
        constraints = self._constraints(model, seed, monitor)
        tabled = constraints.listed and model.offers(Capability.TABLE)
        if self.relevance == "stationary" and not tabled:
            raise InputError("algo.relevance=stationary needs a model whose states are listed.")
        first, bound = first_phase(constraints)
        candidates = list(self._candidates(constraints, bound))
        if self.search:
            candidates.append(_Candidate(first, {"phase": 1}))
        best = candidates[0] if len(candidates) == 1 else _best(constraints, candidates, seed)
        level = {"level": model.signed(best.point.level)}
        return solution(constraints, best.point, bound, **level, **best.details)

    def _candidates(self, constraints: Constraints, bound: float) -> Iterator[_Candidate]:
        """Yield the second phase's solutions, for each level and each rate of relevance."""
        if self.level is None:
            slacks = SLACKS if self.search else SLACKS[:1]
            levels = [bound + slack * (abs(bound) or 1) for slack in slacks]
        else:
            levels = [constraints.model.signed(self.level)]
        rhos = [1.0 if self.relevance == "uniform" else self.rho]
        if self.search and self.relevance == "geometric":
            rhos += [rho for rho in RHOS if rho != self.rho]
        for level in levels:
            for rho in rhos:
                try:
                    yield from self._second_phases(constraints, level, rho)
                except ProgramError:
                    if not self.search:  # a search moves on to its next candidate
                        raise

    def _second_phases(
        self, constraints: Constraints, level: float, rho: float
    ) -> Iterator[_Candidate]:
        """Yield one solution, or one for each reweighting by its own policy's long-run law."""
        relevance = geometric(constraints, rho)
        for done in range(self.rounds if self.relevance == "stationary" else 1):
            try:
                cost = relative_cost(constraints, relevance, constraints.reference)
                point = constraints.minimise(cost, level, exempt=constraints.reference)
            except ProgramError as error:
                if error.status == "infeasible":
                    raise ProgramError(
                        "The second phase is infeasible: loosen algo.level."
                    ) from None
                raise
            yield _Candidate(point, {"phase": 2, "rho": rho, "reweightings": done})
            if self.relevance == "stationary":
                relevance = _stationary_law(constraints, point)


def _stationary_law(constraints: Constraints, point: Point) -> Floats:
    """Return the long-run share of time that the point's greedy policy spends in each state."""
    model = constraints.model
    policy = LinearValues(model, constraints.features, point.weights).greedy()
    rule = policy.tabulate(model).cycle[0]
    return long_run_law(model.table.mdp.chain(rule).transitions, model.space.start)


def _best(constraints: Constraints, candidates: list[_Candidate], seed: int) -> _Candidate:
    """Return the candidate whose greedy policy has the greatest gain.

    They are valued exactly where that is cheap, since a linear solve finds failures that a
    simulation from the start would never meet.
    """
    model = constraints.model
    gains = {}
    is_listed = model.fits(EXACTLY_JUDGED_STATES) or not model.offers(Capability.OWN_STEP)
    paths = model.simulator.afforded(50, 8)
    steps = min(model.simulator.afforded(10_000, 200), meter().left / paths / len(candidates))
    race = Race(model, seed, "trials", plan_for(model.criterion, max(2, int(steps))), paths)

    def gain(candidate: _Candidate) -> float:
        policy = LinearValues(model, constraints.features, candidate.point.weights).greedy()
        if not is_listed:
            return race.run(Entrant("", policy)).value
        table = policy.tabulate(model)
        if (key := table.cycle.tobytes()) not in gains:
            value, error = policy_values(model, table.cycle, tolerance=1e-3).at(model.space.start)
            gains[key] = value - error
        return gains[key]

    return max(candidates, key=gain)
