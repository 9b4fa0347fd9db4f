"""Exact methods. Each returns values with a proved error, and a policy that attains them."""

from dataclasses import replace
from functools import singledispatch
from typing import ClassVar

import numpy as np

from adprun.algos import Algorithm
from adprun.core.environment import KINDS, Capability
from adprun.core.errors import note
from adprun.core.monitor import Monitor
from adprun.core.settings import Count, Positive
from adprun.exact.limits import Constrained, is_met, solve_limited
from adprun.exact.proved import ROUNDED, Method, Task
from adprun.exact.solving import WIDEST_ROUNDING, optimal_values, verdict
from adprun.exact.valuation import exact_at_ends, with_tails
from adprun.models.model import Model
from adprun.policies.mixture import Mixture
from adprun.policies.policy import Policy
from adprun.policies.solution import Solution
from adprun.policies.stepping import ListedValues, TablePolicy


class _ExactMethod(Algorithm):
    method: ClassVar[Method]
    handles = frozenset({Capability.FLEET, Capability.LIMITS})
    handles_ruin = True

    tolerance: Positive
    max_iterations: Count

    def solve(self, model: Model, seed: int, monitor: Monitor) -> Solution:
        solver = getattr(self, "solver", "HIGHS")
        task = Task(self.tolerance, None, self.max_iterations, monitor, self.method, solver)
        return (_limited_solution if model.limits else exact_solution)(model, task)


def _limited_solution(model: Model, task: Task) -> Solution:
    found = solve_limited(model, replace(task, start=model.space.start))
    value, error = float(found.bound + found.value) / 2, float(found.bound - found.value) / 2
    tails = model.tail_errors(listed=True)
    error += tails[0] + tails[1:] @ np.abs(model.limits.weights) @ found.prices
    error += ROUNDED * abs(value)
    policy = _attaining(model, found, task)
    is_random = not (isinstance(policy, TablePolicy) and policy.deterministic)
    companions: dict[str, Policy] = {}
    if found.pure and is_random:
        companions["without a coin"] = TablePolicy(found.pure.rules, model.space)
    is_precise = error <= max(
        task.tolerance * min(1.0, model.backup.rounding.largest_reward),
        WIDEST_ROUNDING * abs(value),
    )
    return Solution(
        policy=policy,
        stop="converged" if is_precise else "budget",
        estimate=model.signed(value),
        estimate_error=error,
        error=error,
        bound=model.signed(value + error),
        parameters={"prices": model.limits.by_name(found.prices)},
        companions=companions,
    )


def _attaining(model: Model, found: Constrained, task: Task) -> Policy:
    """Return a policy that is worth as much as the best mixture, or else the best that there is."""
    size = abs(found.value)
    slack = max(task.tolerance * min(1.0, size), 1e-7 * size)
    is_whole = found.mixed.value >= found.value - slack
    if is_whole and is_met(model, found.mixed.expectations).all():
        return TablePolicy(found.mixed.rules, model.space)
    if model.criterion.kind == "total":
        note(
            "The optimum tosses one coin at the start of a path, and keeps to the rules that it "
            "picks. A coin at every step would not attain it."
        )
        return Mixture([(p, TablePolicy(rules, model.space)) for p, rules in found.mixture])
    note(
        "The optimum mixes policies with separate recurrent classes, which could not be made "
        "one. A coin at the start would attain it, but on no single path. The policy is the "
        "best other that was found."
    )
    rivals = [
        column
        for column in (found.mixed, found.pure)
        if column and is_met(model, column.expectations).all()
    ]
    best = max(rivals, key=lambda column: column.value, default=found.mixed)
    return TablePolicy(best.rules, model.space)


@singledispatch
def exact_solution(model: Model, task: Task) -> Solution:
    space, task = model.space, replace(task, start=model.space.start)
    found, decision_rows = optimal_values(model, task)
    found, decision_rows = exact_at_ends(model, found), np.atleast_2d(decision_rows)
    stop, found = verdict(found, task, *found.at(space.start)), with_tails(model, found)
    estimate, error = found.at(space.start)
    policy = TablePolicy(
        decision_rows.astype(np.int32) if decision_rows.itemsize > 4 else decision_rows, space
    )
    values = found.bias if model.criterion.kind == "average" else found.values
    return Solution(
        policy=policy,
        stop=stop,
        estimate=model.signed(estimate),
        estimate_error=error,
        bound=model.signed(estimate + error) if np.isfinite(error) else None,
        error=found.error,
        values=model.signed(space.by_stage(found.values, np.nan)),
        bias=model.signed_bias(found.bias),
        parameters=model.env.summarise(space, decision_rows[0]),
        _value_function=None if values is None else ListedValues(model, values, policy),
    )


class Exact(_ExactMethod):
    """The quickest exact method for the model."""

    method = "auto"
    needs = {
        Capability.TABLE: KINDS,
        Capability.BACKUP: ("discounted", "average", "finite"),
        Capability.ASSET_LAW: ("finite",),
    }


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
