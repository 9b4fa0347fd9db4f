"""Whether paths under average reward have forgotten their start."""

from typing import NamedTuple

import numpy as np

from adprun.core.arrays import Floats, largest
from adprun.models.model import Model
from adprun.numerics.statistics import mean_interval
from adprun.policies.rollouts import BLOCKS, Plan, Returns, block_edges

CYCLE_STEPS = 50  # allowed for where a path without chance ends part of the way round a cycle
DRIFT = 1.75  # times its 95% error, which chance exceeds once in 1,500 samples
FAR = 8  # blocks apart
STILL_SPREADING = 2.0  # the most that far blocks' mean square difference may be, of neighbours'


class Settling(NamedTuple):
    doubt: str = ""
    allowance: float = 0.0  # for the part of a cycle


def settling(model: Model, plan: Plan, returns: Returns) -> Settling:
    """Two signs of a remembered start: the mean drifts, or a path wanders ever further."""
    edges, size = block_edges(plan.steps), float(returns.largest_rewards.max())
    first, counted = int(np.searchsorted(edges, plan.skip)), plan.steps - plan.skip
    if plan.steps < BLOCKS:
        return Settling("eval.max_steps is too small for an average")
    means, middle = returns.blocks / np.diff(edges), (first + BLOCKS) // 2
    is_constant = np.ptp(returns.totals) <= 1e-12 * largest(returns.totals)
    ends = min(CYCLE_STEPS / counted, 0.01) * size if is_constant else 0.0
    ends = max(ends, _wobble(means[:, first:]) / (BLOCKS - first))
    late = means[:, middle:].mean(axis=1)
    for begins, stops in ((first, middle), (first - 1, first + 1)):
        early = means[:, begins:stops].mean(axis=1)
        drift, error = mean_interval(late - early)
        cycle = 2 * ends * (BLOCKS - first) / (stops - begins)
        if abs(drift) > DRIFT * error + cycle + 1e-12 * size:
            before, after = (model.signed(part.mean()) for part in (early, late))
            return Settling(
                f"the average is still drifting, from {before:.4g} to {after:.4g} along the paths"
            )
    if _is_spreading(means[:, first:], 1e-12 * size + CYCLE_STEPS * size / counted / BLOCKS):
        return Settling("the paths are still spreading, so they have not forgotten their start")
    return Settling(allowance=ends)


def _wobble(means: Floats) -> float:
    """How far a cycle moves a block's mean: jagged, unlike drift, and shared, unlike noise."""
    bends = np.diff(means, 2) / 2
    noise = bends.std(axis=0) / np.sqrt(len(bends))
    return max(0.0, float(np.median(np.abs(bends.mean(axis=0)) - 5 * noise))) * 2


def _is_spreading(means: Floats, slight: float) -> bool:
    """By a variogram, which levels off beyond the time that a path takes to forget."""
    centred, lag = means - means.mean(axis=0), min(FAR, means.shape[1] - 2)
    near, far = (np.mean((centred[:, k:] - centred[:, :-k]) ** 2) for k in (1, lag))
    return bool(far > STILL_SPREADING * near + slight**2)
