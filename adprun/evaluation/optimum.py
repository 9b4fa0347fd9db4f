"""The best possible objective, where it is within reach."""

from dataclasses import dataclass

from adprun.algos import Algorithm
from adprun.algos.auto import Auto
from adprun.algos.exact import Exact
from adprun.core.arrays import Floats
from adprun.core.errors import TooLargeError
from adprun.core.monitor import Monitor
from adprun.models.model import Model
from adprun.policies.solution import Solution
from adprun.policies.valuation import TOLERANCE

_SOLVER = Exact(tolerance=TOLERANCE, max_iterations=1_000_000)


@dataclass(frozen=True, eq=False, kw_only=True)
class Optimum:
    """In the environment's own sense."""

    value: float
    error: float
    values: Floats | None = None  # for each listed state


def is_reusable(algo: Algorithm, solution: Solution) -> bool:
    """Whether a finished run is the very computation that `find_optimum` would make."""
    is_exact = type(algo) in (Exact, Auto) and solution.error is not None
    return is_exact and vars(_SOLVER).items() <= vars(algo).items()


def find_optimum(
    model: Model, max_states: int, monitor: Monitor, known: Solution | None = None
) -> Optimum | None:
    try:
        if not (known or model.fits(max_states)):
            return None
        solution = known or _SOLVER.solve(model, 0, monitor)
    except TooLargeError:
        return None
    if solution.failed:
        return None
    assert solution.estimate is not None and solution.estimate_error is not None
    return Optimum(value=solution.estimate, error=solution.estimate_error, values=solution.values)
