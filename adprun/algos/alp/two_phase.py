"""The two-phase approximate linear program for average reward."""

from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

from adprun.algos.alp.constraints import Constraints, Point
from adprun.algos.alp.first_phase import (
    ApproximateProgram,
    first_phase,
    geometric,
    relative_cost,
    solution,
)
from adprun.core.arrays import Floats
from adprun.core.environment import Capability
from adprun.core.errors import InputError
from adprun.core.monitor import Monitor
from adprun.core.settings import Count
from adprun.models.model import Model
from adprun.numerics.linear_programs import ProgramError
from adprun.policies.linear import LinearValues
from adprun.policies.rollouts import plan_for
from adprun.policies.solution import Solution
from adprun.policies.valuation import policy_values
from adprun.simulation.race import Entrant, Race
from adprun.tables.chains import long_run_law

SLACKS = (0.0, 0.01, 0.03, 0.1, 0.2, 0.4)  # second-phase levels, as fractions beyond the first
RHOS = (0.7, 0.8, 0.9, 0.97, 1.0)
EXACTLY_JUDGED_STATES = 50_000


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
        levels = [
            bound + slack * (abs(bound) or 1) for slack in SLACKS[: None if self.search else 1]
        ]
        rhos = [1.0 if self.relevance == "uniform" else self.rho]
        if self.search and self.relevance == "geometric":
            rhos += [rho for rho in RHOS if rho != self.rho]
        for level in levels if self.level is None else [constraints.model.signed(self.level)]:
            for rho in rhos:
                try:
                    yield from self._second_phases(constraints, level, rho)
                except ProgramError:
                    if not self.search:  # a search moves on to its next candidate
                        raise

    def _second_phases(
        self, constraints: Constraints, level: float, rho: float
    ) -> Iterator[_Candidate]:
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
    model = constraints.model
    rule = (
        LinearValues(model, constraints.features, point.weights).greedy().tabulate(model).cycle[0]
    )
    return long_run_law(model.table.mdp.chain(rule).transitions, model.space.start)


def _best(constraints: Constraints, candidates: list[_Candidate], seed: int) -> _Candidate:
    """A linear solve finds failures that a simulation from the start would never meet."""
    model, gains = constraints.model, {}
    is_listed = model.fits(EXACTLY_JUDGED_STATES) or not model.offers(Capability.OWN_STEP)
    race = Race(model, seed, "trials", plan_for(model.criterion, 10_000), paths=50)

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
