"""Exact methods. Each returns values with a proved error, and a policy that attains them."""

from dataclasses import replace
from typing import ClassVar

import numpy as np

from adprun.algos import Algorithm
from adprun.algos.exact.average import solve_average
from adprun.algos.exact.discounted import solve_discounted
from adprun.algos.exact.finite import solve_finite
from adprun.algos.exact.task import Method, Task
from adprun.algos.exact.total import solve_total
from adprun.core.criterion import KINDS
from adprun.core.environment import Capability
from adprun.core.errors import note
from adprun.core.monitor import Monitor, Stop
from adprun.core.settings import Count, Positive
from adprun.models.model import Model
from adprun.models.ruin import spared
from adprun.policies.asset_recursion import recurse
from adprun.policies.slopes import SlopePolicy
from adprun.policies.solution import Solution
from adprun.policies.stepping import TablePolicy
from adprun.tables.bounded import ROUNDED, Answer, Bounded

_SOLVERS = {
    "discounted": solve_discounted,
    "average": solve_average,
    "finite": solve_finite,
    "total": solve_total,
}
WIDEST_ROUNDING = 1e-4  # relative; a larger error counts as a failure, whatever its cause


class _ExactMethod(Algorithm):
    method: ClassVar[Method]
    handles_ruin = True

    tolerance: Positive
    max_iterations: Count

    def solve(self, model: Model, seed: int, monitor: Monitor) -> Solution:
        space, solver = model.space, getattr(self, "solver", "HIGHS")
        task = Task(self.tolerance, space.start, self.max_iterations, monitor, self.method, solver)
        found, rules = _solved(model, task)
        found, rules = model.exact_at_ends(found), np.atleast_2d(rules)
        stop, found = _verdict(found, task, *found.at(space.start)), model.with_tails(found)
        estimate, error = found.at(space.start)
        return Solution(
            policy=TablePolicy(rules.astype(np.int32) if rules.itemsize > 4 else rules, space),
            stop=stop,
            estimate=model.signed(estimate),
            estimate_error=error,
            bound=model.signed(estimate + error) if np.isfinite(error) else None,
            error=found.error,
            values=model.signed(space.by_stage(found.values, np.nan)),
            bias=model.signed_bias(found.bias),
            parameters=model.env.summarise(space, rules[0]),
        )


def _solved(model: Model, task: Task) -> Answer:
    solver = _SOLVERS[model.criterion.kind]
    if model.criterion.kind == "finite" or not model.is_ruinous:
        return solver(model, task)
    safe = spared(model)
    found, rule = solver(safe.model, task)
    values, errors = np.where(safe.doomed, -np.inf, found.values), ~safe.doomed * found.errors
    return Answer(replace(found, values=values, errors=errors), safe.lift(rule))


def _verdict(found: Bounded, task: Task, estimate: float, error: float) -> Stop:
    """`estimate` and `error` are those of the start."""
    if np.all(found.errors <= task.target(found.values)):
        return "converged"
    sizes = np.abs(found.values[np.isfinite(found.values)])
    nought = abs(estimate) <= error <= max(task.tolerance, ROUNDED * np.median(sizes))
    if found.settled and (nought or error <= WIDEST_ROUNDING * abs(estimate)):
        if max(error, np.median(found.errors)) > task.tolerance:
            note(
                f"Rounding forbids algo.tolerance={task.tolerance:g} on this model, "
                f"so the tolerance was widened to {max(error, np.median(found.errors)):.2g}."
            )
        return "converged"
    cure = "the model is too ill-conditioned" if found.settled else "raise algo.max_iterations"
    note(f"The proved error {found.error:.2g} misses algo.tolerance={task.tolerance:g}: {cure}.")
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
        value, error = found.value, found.error
        stop = _verdict(Bounded(np.array([value]), error), Task(self.tolerance), value, error)
        return Solution(
            policy=SlopePolicy(found.slopes, model.asset.step, found.concave),
            stop=stop,
            estimate=value,
            estimate_error=error,
            error=error,
        )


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
