"""Linear programs through cvxpy: scaled on the way in, and checked on the way out."""

import warnings
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from adprun.core.arrays import Floats, Sparse, largest
from adprun.core.errors import InputError, either

# Nearly singular bases can defeat one of HiGHS's methods and not another.
_HIGHS_ATTEMPTS: list[dict[str, Any]] = [
    {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9},
    {"presolve": "off"},
    {"solver": "ipm", "presolve": "off", "run_crossover": "off"},
]
WORST_VIOLATION = 1e-4  # relative to the terms of a constraint


class ProgramError(InputError):
    """A linear program without a usable solution; `status` is unbounded, infeasible or failed."""

    def __init__(self, message: str, status: str = "failed") -> None:
        super().__init__(message)
        self.status = status


class Minimum(NamedTuple):
    point: Floats
    prices: Floats  # the dual variable of each constraint, up to one positive factor


def minimise(objective: Floats, matrix: Any, lower: Floats, solver: str) -> Minimum:
    """Return the x with the least objective . x among those with matrix @ x >= lower."""
    system = sparse.hstack([sparse.csr_array(matrix), sparse.csr_array(lower[:, None])], "csr")
    system, row_scales, scales = _equilibrated(system)
    cost = objective * scales[:-1]
    matrix = system[:, :-1]
    lower = system[:, -1:].toarray().ravel()
    point, prices = _solve(cost / (largest(cost) or 1), matrix, lower, solver)
    violation = np.max((lower - matrix @ point) / (1 + abs(matrix) @ np.abs(point)), initial=0)
    if not violation <= WORST_VIOLATION:
        raise ProgramError(
            f"{solver} returned a point that breaks a constraint by {violation:.1e} of its size. "
            "Try another algo.solver."
        )
    return Minimum(point * scales[:-1] / scales[-1], prices * row_scales)


def _equilibrated(system: Sparse) -> tuple[Sparse, Floats, Floats]:
    """Scale rows, then columns, to a largest entry of 1; also return their factors.

    Rows go first: a cubic feature is then of order 1 both in short queues and in long ones.
    """
    row_scales = np.ones(system.shape[0])
    scales = np.ones(system.shape[1])
    for _ in range(2):
        rows = _reciprocal_sizes(system, axis=1)
        system = sparse.diags_array(rows) @ system
        row_scales = row_scales * rows
        columns = _reciprocal_sizes(system, axis=0)
        system = system @ sparse.diags_array(columns)
        scales = scales * columns
    return sparse.csr_array(system), row_scales, scales


def _reciprocal_sizes(system: Sparse, axis: int) -> Floats:
    sizes = abs(system).max(axis=axis).toarray().ravel()
    return 1 / np.where(sizes > 0, sizes, 1)


def _solve(cost: Floats, matrix: Sparse, lower: Floats, solver: str) -> Minimum:
    import cvxpy  # slow to import, and most runs never need it

    if solver.upper() != "HIGHS" and solver.upper() not in cvxpy.installed_solvers():
        raise InputError(
            f"algo.solver must be {either(cvxpy.installed_solvers())}, not {solver!r}."
        )
    point = cvxpy.Variable(len(cost))
    problem = cvxpy.Problem(cvxpy.Minimize(cost @ point), [matrix @ point >= lower])
    attempts = [{"highs_options": dict(options)} for options in _HIGHS_ATTEMPTS]
    for options in attempts if solver.upper() == "HIGHS" else [{}]:
        # The status says whatever a warning would.
        with suppress(cvxpy.SolverError, ValueError), warnings.catch_warnings(action="ignore"):
            problem.solve(solver=solver.upper(), **options)
            break
    else:
        raise ProgramError(f"{solver} failed on the linear program; try another algo.solver.")
    found = problem.status
    if found == "infeasible_or_unbounded":
        if cost.any():  # with nothing to minimise it cannot be unbounded
            _solve(0 * cost, matrix, lower, solver)
        found = "unbounded" if cost.any() else "infeasible"
    for status in ("unbounded", "infeasible"):
        if status in found:
            raise ProgramError(f"The linear program is {status}.", status)
    if point.value is None or problem.status not in ("optimal", "optimal_inaccurate"):
        raise ProgramError(f"{solver} stopped early ({problem.status}); try another algo.solver.")
    return Minimum(np.asarray(point.value), np.asarray(problem.constraints[0].dual_value))
