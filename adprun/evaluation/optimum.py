"""The optimum that a score is set beside, found by an exact method where the model fits."""

from dataclasses import dataclass

import numpy as np

from adprun.algos import Algorithm
from adprun.algos.auto import Auto
from adprun.algos.exact import Exact
from adprun.core.arrays import Floats
from adprun.core.errors import TooLargeError, note
from adprun.core.monitor import Monitor
from adprun.exact.valuation import TOLERANCE
from adprun.models.limits import UnmetError
from adprun.models.model import Model
from adprun.policies.solution import Solution

SOLVER = Exact(tolerance=TOLERANCE, max_iterations=1_000_000)


@dataclass(frozen=True, eq=False, kw_only=True)
class Optimum:
    """The best possible value with its proved error, in the environment's own sense."""

    value: float
    error: float
    values: Floats | None = None  # for each listed state
    prices: Floats | None = None  # of the limits


def is_reusable(algo: Algorithm, solution: Solution) -> bool:
    """Return whether a finished run is the very computation that `find_optimum` would make."""
    is_exact = type(algo) in (Exact, Auto) and solution.error is not None
    return is_exact and vars(SOLVER).items() <= vars(algo).items()


def find_optimum(
    model: Model, max_states: int, monitor: Monitor, known: Solution | None = None
) -> Optimum | None:
    """Return the optimum, or None if the model is too large or the error cannot be proved.

    `known` is a solution that `is_reusable`, which saves solving the model again.
    """
    try:
        if not (known or model.fits(max_states)):
            return None
        solution = known or SOLVER.solve(model, 0, monitor)
    except TooLargeError:
        return None
    except UnmetError as unmet:
        note(str(unmet))
        return None
    if solution.failed:
        return None
    assert solution.estimate is not None and solution.estimate_error is not None
    if not np.isfinite([solution.estimate, solution.estimate_error]).all():
        note("There is no optimum to compare with, since its error has no bound.")
        return None
    prices = np.array(list(solution.parameters["prices"].values())) if model.limits else None
    return Optimum(
        value=solution.estimate,
        error=solution.estimate_error,
        values=solution.values,
        prices=prices,
    )
