"""The optimal values under any criterion, and whether they meet the tolerance."""

from dataclasses import replace

import numpy as np

from adprun.algos.exact.average import solve_average
from adprun.algos.exact.discounted import solve_discounted
from adprun.algos.exact.finite import solve_finite
from adprun.algos.exact.task import Task
from adprun.algos.exact.total import solve_total
from adprun.core.errors import note
from adprun.core.monitor import Stop
from adprun.models.model import Model
from adprun.models.ruin import spared
from adprun.tables.bounded import ROUNDED, Answer, Bounded

_SOLVERS = {
    "discounted": solve_discounted,
    "average": solve_average,
    "finite": solve_finite,
    "total": solve_total,
}


WIDEST_ROUNDING = 1e-4  # relative; a larger error counts as a failure, whatever its cause


def optimal_values(model: Model, task: Task) -> Answer:
    solver = _SOLVERS[model.criterion.kind]
    if model.criterion.kind == "finite" or not model.is_ruinous:
        return solver(model, task)
    safe = spared(model)
    found, rule = solver(safe.model, task)
    values, errors = np.where(safe.doomed, -np.inf, found.values), ~safe.doomed * found.errors
    return Answer(replace(found, values=values, errors=errors), safe.lift(rule))


def verdict(found: Bounded, task: Task, estimate: float, error: float) -> Stop:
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
