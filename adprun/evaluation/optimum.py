"""The best possible objective, where it is within reach."""

from dataclasses import dataclass

from adprun.algos import Algorithm
from adprun.algos.auto import Auto
from adprun.algos.exact import Exact
from adprun.compiling.streams import generator
from adprun.core.arrays import Floats
from adprun.core.environment import Capability
from adprun.core.errors import TooLargeError
from adprun.core.monitor import Monitor
from adprun.models.model import Model
from adprun.numerics.statistics import mean_interval
from adprun.policies.asset_recursion import mean_prices, recurse
from adprun.policies.slopes import SlopePolicy
from adprun.policies.solution import Solution
from adprun.policies.valuation import TOLERANCE

CHECKED_PATHS = 20_000
MATERIAL = 1e-3  # of the optimum: what a difference in prices must be worth to matter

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
    doubt: str = ""  # why it need not be the optimum on the asset's own paths

    @property
    def policy(self) -> SlopePolicy | None:
        return None if self.slopes is None else SlopePolicy(self.slopes, self.step, self.concave)


def find_optimum(
    model: Model,
    max_states: int,
    monitor: Monitor,
    finished: tuple[Algorithm, Solution] | None = None,
) -> Optimum | None:
    """A finished run is reused only if it is the very computation that would be made here."""
    known = None
    if finished and type(finished[0]) in (Exact, Auto) and finished[1].error is not None:
        known = finished[1] if vars(_SOLVER).items() <= vars(finished[0]).items() else None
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
    assert solution.estimate is not None and solution.estimate_error is not None
    return Optimum(value=solution.estimate, error=solution.estimate_error, values=solution.values)


def _on_grid(model: Model, monitor: Monitor, known: Solution | None) -> Optimum:
    asset = model.asset
    step = asset.reference_step or asset.step
    if known and step == asset.step:
        value, error, policy = known.estimate, known.error, known.policy
    else:
        found = recurse(model, step, monitor=monitor)
        value, error = found.value, found.error
        policy = SlopePolicy(found.slopes, step, found.concave)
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
        doubt=_price_mismatch(model, step, grid_error + MATERIAL * abs(value)),
    )


def _price_mismatch(model: Model, step: float, harmless: float) -> str:
    """A grid coarser than the prices' moves can miss their trend, and doubling it shows nothing."""
    asset = model.asset
    paths = asset.draw(generator(0, "law"), CHECKED_PATHS)
    for expected, prices in zip(mean_prices(model, step), (paths.buy, paths.sell), strict=True):
        for stage in range(1, asset.stages):
            moved, error = mean_interval(prices[:, stage] - prices[:, 0])
            due = expected[stage] - expected[0]
            if (abs(moved - due) - 3 * error) * asset.capacity > harmless:
                return (
                    f"by stage {stage} a price moves by {moved:.3g} on average along the paths, "
                    f"but by {round(due, 9) + 0:.3g} under the law on the grid"
                )
    return ""
