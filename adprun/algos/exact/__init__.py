"""Exact methods. Each returns values with a proved error, and a policy that attains them."""

from typing import ClassVar

import numpy as np

from adprun.algos import Algorithm
from adprun.algos.exact.average import solve_average
from adprun.algos.exact.discounted import solve_discounted
from adprun.algos.exact.finite import solve_finite
from adprun.algos.exact.task import Answer, Method, Task
from adprun.algos.exact.total import solve_total
from adprun.core.arrays import largest
from adprun.core.criterion import KINDS
from adprun.core.environment import Capability
from adprun.core.errors import note
from adprun.core.monitor import Monitor, Stop
from adprun.core.settings import Count, Positive
from adprun.models.model import Model
from adprun.policies.asset_recursion import recurse
from adprun.policies.solution import Solution
from adprun.policies.stepping import TablePolicy

_SOLVERS = {
    "discounted": solve_discounted,
    "average": solve_average,
    "finite": solve_finite,
    "total": solve_total,
}
WIDEST_ROUNDING = 1e-4  # relative; a larger error counts as a failure, whatever its cause


class _ExactMethod(Algorithm):
    method: ClassVar[Method]

    tolerance: Positive
    max_iterations: Count

    def solve(self, model: Model, seed: int, monitor: Monitor) -> Solution:
        solver = getattr(self, "solver", "HIGHS")
        task = Task(self.tolerance, self.max_iterations, monitor, self.method, solver)
        return self._solution(model, _SOLVERS[model.criterion.kind](model, task))

    def _solution(self, model: Model, answer: Answer) -> Solution:
        found, space = answer.found, model.space
        values = space.zero_at_ends(found.values)
        rules = np.atleast_2d(answer.action_indices).astype(np.int32)
        return Solution(
            policy=TablePolicy(rules, space),
            stop=self._verdict(found.error, found.settled, largest(values)),
            estimate=model.signed(model.start_value(np.atleast_2d(values)[0])),
            error=float(found.error),
            values=model.signed(values),
            bias=None if found.bias is None else model.signed(found.bias),
            parameters=model.env.summarise(space, rules[0]),
        )

    def _verdict(self, error: float, settled: bool, scale: float) -> Stop:
        if error <= self.tolerance:
            return "converged"
        if settled and error <= WIDEST_ROUNDING * max(scale, 1e-6):
            note(
                f"Rounding forbids algo.tolerance={self.tolerance:g} on this model, "
                f"so the tolerance was widened to {error:.2g}."
            )
            return "converged"
        cure = "the model is too ill-conditioned" if settled else "raise algo.max_iterations"
        note(f"The proved error {error:.2g} misses algo.tolerance={self.tolerance:g}: {cure}.")
        return "budget"


class Exact(_ExactMethod):
    """The quickest exact method for the model."""

    method = "auto"
    needs = {
        Capability.TABLE: KINDS,
        Capability.BACKUP: ("discounted", "average", "finite"),
        Capability.ASSET_LAW: ("finite",),
    }

    def solve(self, model: Model, seed: int, monitor: Monitor) -> Solution:
        if not model.offers(Capability.ASSET_LAW):
            return super().solve(model, seed, monitor)
        found = recurse(model, model.asset.step, monitor=monitor)
        stop = self._verdict(found.error, True, abs(found.value))
        return Solution(policy=found.policy, stop=stop, estimate=found.value, error=found.error)


class ValueIteration(_ExactMethod):
    """Repeat v <- T v (Bellman, 1957) until a bound proves the tolerance."""

    method = "value_iteration"
    needs = {Capability.TABLE: KINDS, Capability.BACKUP: ("discounted", "average", "finite")}


class PolicyIteration(_ExactMethod):
    """Solve v = T_pi v, make pi greedy for v, and repeat (Howard, 1960). It ends at an optimum."""

    method = "policy_iteration"
    needs = {Capability.TABLE: KINDS}


class LinearProgram(_ExactMethod):
    """The least v with v >= T v (Manne, 1960; d'Epenoux, 1963).

    A solver's tolerance proves nothing about the values, so its policy is evaluated, and improved
    if it can be, before the bound is taken.
    """

    method = "lp"
    needs = {Capability.TABLE: KINDS}

    solver: str
