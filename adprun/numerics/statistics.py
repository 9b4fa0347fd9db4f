"""Means of independent samples."""

import functools

import numpy as np
from scipy import special

from adprun.core.arrays import Array, Floats


def mean_interval(sample: Floats) -> tuple[float, float]:
    """Return the mean, and the half-width of Student's 95% interval (NaN for one number)."""
    if len(sample) < 2:
        return float(np.mean(sample)), np.nan
    spread = np.std(sample, ddof=1) / np.sqrt(len(sample))
    return float(np.mean(sample)), float(special.stdtrit(len(sample) - 1, 0.975) * spread)


def skew_allowance(sample: Floats) -> float:
    """Return how far skewness moves an end of Student's interval outwards (Johnson, 1978).

    A small sample understates its own skewness most when its mean is furthest out, so this takes
    twice what the first term of the expansion asks.
    """
    if len(sample) < 3 or np.ptp(sample) == 0:
        return 0.0
    centred = (sample - sample[0]) / np.ptp(sample)  # the mean of nearly equal numbers is inexact
    centred -= centred.mean()
    skewness = np.mean(centred**3) / centred.std() ** 3
    t = special.stdtrit(len(sample) - 1, 0.975)
    return float(2 * abs(skewness) * (2 * t * t + 1) / 6 * sample.std(ddof=1) / len(sample))


def binomial_tail(count: Array, draws: int, chance: Floats) -> Floats:
    """Return how likely a count at least this far out is, on its own side, given the chance."""
    chance = chance.clip(0, 1)
    return np.minimum(special.bdtr(count, draws, chance), special.bdtrc(count - 1, draws, chance))


@functools.cache
def sobol_points(count: int, dimensions: int) -> Floats:
    """Return a power of two of fixed points. Each equal share of an axis holds just one."""
    from scipy.stats import qmc

    return qmc.Sobol(dimensions, rng=0).random(count)
