"""The optimal values under any criterion, and whether they meet the tolerance."""

from dataclasses import replace

import numpy as np

from adprun.core.errors import note
from adprun.core.monitor import Stop
from adprun.exact.average import solve_average
from adprun.exact.discounted import solve_discounted
from adprun.exact.finite import solve_finite
from adprun.exact.proved import ROUNDED, Answer, ProvedValues, Task
from adprun.exact.ruin import spared
from adprun.exact.total import solve_total
from adprun.models.model import Model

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
    found, decisions = solver(safe.model, task)
    values, errors = np.where(safe.doomed, -np.inf, found.values), ~safe.doomed * found.errors
    return Answer(replace(found, values=values, errors=errors), safe.lift(decisions))


def verdict(found: ProvedValues, task: Task, estimate: float, error: float) -> Stop:
    """`estimate` and `error` are those of the start."""
    if np.all(found.errors <= task.target(found.values)):
        return "converged"
    sizes = np.abs(found.values[np.isfinite(found.values)])
    negligible = abs(estimate) <= error <= max(task.tolerance, ROUNDED * np.median(sizes))
    if found.settled and (negligible or error <= WIDEST_ROUNDING * abs(estimate)):
        if max(error, np.median(found.errors)) > task.tolerance:
            note(
                f"Rounding forbids algo.tolerance={task.tolerance:g} on this model, "
                f"so the tolerance was widened to {max(error, np.median(found.errors)):.2g}."
            )
        return "converged"
    cure = "the model is too ill-conditioned" if found.settled else "raise algo.max_iterations"
    note(f"The proved error {found.error:.2g} misses algo.tolerance={task.tolerance:g}: {cure}.")
    return "budget"
