"""Exact methods. Each returns values with a proved error, and a policy that attains them.

A model with real states, a continuous law or continuous time is solved on a finite one that stands
for it (`gridding`). Then nothing is proved.
"""

from dataclasses import replace
from functools import singledispatch
from typing import ClassVar

import numpy as np

from adprun.algos import Algorithm
from adprun.algos.gridding import solved_on_grid
from adprun.core.environment import KINDS, Capability
from adprun.core.errors import note
from adprun.core.monitor import Monitor
from adprun.core.settings import Count, Positive
from adprun.exact.limits import Constrained, is_met, solve_limited
from adprun.exact.proved import ROUNDED, Method, Task
from adprun.exact.solving import WIDEST_ROUNDING, optimal_values, verdict
from adprun.exact.valuation import exact_at_ends, with_tails
from adprun.models.model import LISTED_STATES, Model
from adprun.policies.mixture import Mixture
from adprun.policies.policy import Policy
from adprun.policies.solution import Solution
from adprun.policies.stepping import ListedValues, TablePolicy


class ExactMethod(Algorithm):
    """What the exact methods share. They differ only in the `method` that they ask `exact` for."""

    method: ClassVar[Method]
    handles = frozenset({Capability.FLEET, Capability.LIMITS})
    handles_ruin = True

    tolerance: Positive
    max_iterations: Count

    def solve(self, model: Model, seed: int, monitor: Monitor) -> Solution:
        if model.forms.discretisation is None:
            return self.solve_listed(model, monitor)
        max_states = getattr(self, "max_states", LISTED_STATES)
        return solved_on_grid(model, self.solve_listed, monitor, max_states)

    def _finite_model(self, model: Model) -> None:
        """Return none, since `solve` goes through several."""

    def solve_listed(self, model: Model, monitor: Monitor) -> Solution:
        task = Task(
            tolerance=self.tolerance,
            start=None,
            max_iterations=self.max_iterations,
            monitor=monitor,
            method=self.method,
            solver=getattr(self, "solver", "HIGHS"),
        )
        if model.limits:
            return _limited_solution(model, task)
        return exact_solution(model, task)


@singledispatch
def exact_solution(model: Model, task: Task) -> Solution:
    """Return the optimal policy and values of a model with no limits. A family may have its own."""
    space = model.space
    task = replace(task, start=space.start)
    found, rules = optimal_values(model, task)
    found = exact_at_ends(model, found)
    # Whether the method converged is judged before the cut tails, which no iteration can mend.
    stop = verdict(found, task, *found.at(space.start))
    found = with_tails(model, found)
    estimate, error = found.at(space.start)
    rules = np.atleast_2d(rules)
    policy = TablePolicy(rules.astype(np.int32) if rules.itemsize > 4 else rules, space)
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
        parameters=model.env.summarise(space, rules[0]),
        _value_function=None if values is None else ListedValues(model, values, policy),
    )


def _limited_solution(model: Model, task: Task) -> Solution:
    """Return the best policy that meets the model's limits, which may have to toss coins.

    The optimum lies between the value of the best mixture found and the bound that its prices
    prove. The estimate is the middle. Cut tails add to the error, each at its limit's price.
    """
    found = solve_limited(model, replace(task, start=model.space.start))
    value = float(found.bound + found.value) / 2
    error = float(found.bound - found.value) / 2
    tails = model.tail_errors(listed=True)
    error += (
        tails[0] + model.limits.own_part(tails[1:]) @ np.abs(model.limits.weights) @ found.prices
    )
    error += ROUNDED * abs(value)
    policy = _attaining(model, found, task)
    is_random = not (isinstance(policy, TablePolicy) and policy.deterministic)
    companions: dict[str, Policy] = {}
    if found.pure and is_random:
        companions["without a coin"] = TablePolicy(found.pure.rules, model.space)
    tolerance = task.tolerance * min(1.0, model.backup.rounding.largest_reward)
    is_precise = error <= max(tolerance, WIDEST_ROUNDING * abs(value))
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
    loses_nothing = found.mixed.value >= found.value - slack
    if loses_nothing and is_met(model, found.mixed.expectations).all():
        return TablePolicy(found.mixed.rules, model.space)
    if model.criterion.kind == "total":
        note(
            "The optimum tosses one coin at the start of a path, and keeps to the rules that it "
            "picks. A coin at every step would not attain it."
        )
        sides = [(chance, TablePolicy(rules, model.space)) for chance, rules in found.mixture]
        return Mixture(sides)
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


class Exact(ExactMethod):
    """The quickest exact method for the model."""

    method = "auto"
    needs = {
        Capability.TABLE: KINDS,
        Capability.BACKUP: ("discounted", "average", "finite"),
        Capability.ASSET_LAW: ("finite",),
    }


class ValueIteration(ExactMethod):
    """Repeat v <- T v (Bellman, 1957) until a bound proves the tolerance."""

    method = "value_iteration"
    needs = {Capability.TABLE: KINDS, Capability.BACKUP: ("discounted", "average", "finite")}


class PolicyIteration(ExactMethod):
    """Solve v = T_pi v, make pi greedy for v, and repeat (Howard, 1960). It ends at an optimum."""

    method = "policy_iteration"
    needs = {Capability.TABLE: KINDS}


class LinearProgram(ExactMethod):
    """The least v with v >= T v (Manne, 1960; d'Epenoux, 1963).

    A solver's tolerance proves nothing about the values, so its policy is evaluated, and improved
    if it can be, before the bound is taken.
    """

    method = "lp"
    needs = {Capability.TABLE: KINDS}

    solver: str
