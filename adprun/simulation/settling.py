"""Whether the paths of an average have forgotten their start.

The long-run average is estimated by each path's mean after a warm-up. That is right only if the
warm-up was long enough, and no average exists at all for a policy that lets a queue grow for ever.
Each path is cut into equal blocks of steps, and two signs of a remembered start are looked for:

- *drift*: over all the paths, the mean of late blocks differs from that of early ones;
- *spreading*: blocks that lie far apart on a path differ much more than neighbours do.

A process that cycles also makes blocks differ, though its average is sound. That is allowed for.
These are tests, and not proofs: a process may change more slowly than any path is long.
"""

from typing import NamedTuple

import numpy as np

from adprun.core.arrays import Floats, largest
from adprun.models.model import Model
from adprun.numerics.statistics import mean_interval
from adprun.simulation.paths import BLOCKS, Plan, Returns, block_edges

# A drift counts beyond this many times its 95% error, which chance exceeds once in 1,500 samples.
# Less would catch slighter drift, and refuse more sound averages.
DRIFT = 1.75
# Paths are spreading if blocks this far apart differ, in mean square, by over this many times as
# much as neighbours do.
FAR = 8
STILL_SPREADING = 2.0
# A path without chance ends part of the way round a cycle. This many steps are allowed for that.
CYCLE_STEPS = 50


class Settling(NamedTuple):
    unresolved: str = ""  # how the paths show that they remember their start, if they do
    allowance: float = 0.0  # for the part of a cycle that a path's mean includes


def settling(model: Model, plan: Plan, returns: Returns) -> Settling:
    """Return whether the paths drift or spread; and if they do not, the allowance for a cycle."""
    if plan.steps < BLOCKS:
        return Settling("eval.max_steps is too small for an average")
    edges = block_edges(plan.steps)
    means = returns.blocks / np.diff(edges)
    first = int(np.searchsorted(edges, plan.skip))  # the first block after the warm-up
    counted_blocks = BLOCKS - first
    counted_steps = plan.steps - plan.skip
    size = float(returns.largest_rewards.max())

    is_constant = np.ptp(returns.totals) <= 1e-12 * largest(returns.totals)
    allowance = min(CYCLE_STEPS / counted_steps, 0.01) * size if is_constant else 0.0
    allowance = max(allowance, _cycle_amplitude(means[:, first:]) / counted_blocks)

    # The late half is set against the early half, and against the two blocks at the warm-up's end.
    middle = (first + BLOCKS) // 2
    late = means[:, middle:].mean(axis=1)
    for begins, ends in ((first, middle), (first - 1, first + 1)):
        early = means[:, begins:ends].mean(axis=1)
        drift, error = mean_interval(late - early)
        cycle = 2 * allowance * counted_blocks / (ends - begins)
        if abs(drift) > DRIFT * error + cycle + 1e-12 * size:
            before = model.signed(early.mean())
            after = model.signed(late.mean())
            return Settling(
                f"the average is still drifting, from {before:.4g} to {after:.4g} along the paths"
            )

    slight = 1e-12 * size + CYCLE_STEPS * size / counted_steps / BLOCKS
    if _is_spreading(means[:, first:], slight):
        return Settling("the paths are still spreading, so they have not forgotten their start")
    return Settling(allowance=allowance)


def _cycle_amplitude(means: Floats) -> float:
    """Return how far a cycle moves a block's mean, given those of each path in a row.

    A cycle shows in the second differences. Drift is too smooth to, and noise differs between
    paths.
    """
    bends = np.diff(means, 2) / 2
    noise = bends.std(axis=0) / np.sqrt(len(bends))
    return max(0.0, float(np.median(np.abs(bends.mean(axis=0)) - 5 * noise))) * 2


def _is_spreading(means: Floats, slight: float) -> bool:
    """Return whether the variogram still rises, by more than a `slight` difference would explain.

    The variogram is the mean square difference between blocks, against their distance. It levels
    off beyond the time that a path takes to forget.
    """
    centred = means - means.mean(axis=0)
    distance = min(FAR, means.shape[1] - 2)
    near = np.mean((centred[:, 1:] - centred[:, :-1]) ** 2)
    far = np.mean((centred[:, distance:] - centred[:, :-distance]) ** 2)
    return bool(far > STILL_SPREADING * near + slight**2)
