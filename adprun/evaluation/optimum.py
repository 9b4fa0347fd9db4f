"""The best possible objective, where it is within reach."""

from dataclasses import dataclass

from adprun.algos import Algorithm
from adprun.algos.exact import Exact
from adprun.core.arrays import Floats
from adprun.core.environment import Capability
from adprun.core.errors import TooLargeError
from adprun.core.monitor import Monitor
from adprun.models.model import Model
from adprun.policies.asset_recursion import recurse
from adprun.policies.slopes import SlopePolicy
from adprun.policies.solution import Solution
from adprun.policies.valuation import TOLERANCE

_SOLVER = Exact(tolerance=TOLERANCE, max_iterations=1_000_000)


@dataclass(frozen=True, eq=False, kw_only=True)
class Optimum:
    """In the environment's own sense."""

    value: float
    error: float
    values: Floats | None = None  # for each listed state
    slopes: Floats | None = None  # of a concave asset, on a grid of this step
    step: float = 1.0
    concave: bool = True
    grid_error: float = 0.0  # an estimate of the distance to the continuous model's optimum

    @property
    def slope_policy(self) -> SlopePolicy:
        assert self.slopes is not None
        return SlopePolicy(self.slopes, self.step, self.concave)


def find_optimum(
    model: Model,
    max_states: int,
    monitor: Monitor,
    finished: tuple[Algorithm, Solution] | None = None,
) -> Optimum | None:
    """A finished run is reused only if it is the very computation that would be made here."""
    known = None
    if finished and type(finished[0]) is Exact and vars(finished[0]) == vars(_SOLVER):
        known = finished[1]
    try:
        if model.offers(Capability.ASSET_LAW):
            return _on_grid(model, monitor, known)
        if not (known or model.fits(max_states)):
            return None
        solution = known or _SOLVER.solve(model, 0, monitor)
    except TooLargeError:
        return None
    if solution.failed:
        return None
    assert solution.estimate is not None and solution.error is not None
    return Optimum(value=solution.estimate, error=solution.error, values=solution.values)


def _on_grid(model: Model, monitor: Monitor, known: Solution | None) -> Optimum:
    asset = model.asset
    step = asset.reference_step or asset.step
    if known and step == asset.step:
        value, error, policy = known.estimate, known.error, known.policy
    else:
        found = recurse(model, step, monitor=monitor)
        value, error, policy = found.value, found.error, found.policy
    assert value is not None and error is not None and isinstance(policy, SlopePolicy)
    # The error falls with the square of the step, so this is about three times the true one.
    grid_error = abs(recurse(model, 2 * step).value - value) if asset.continuous else 0.0
    return Optimum(
        value=value,
        error=error,
        slopes=policy.slopes,
        step=step,
        concave=policy.concave,
        grid_error=grid_error,
    )
