"""Means of independent samples."""

import numpy as np
from scipy import special

from adprun.core.arrays import Floats


def mean_interval(sample: Floats) -> tuple[float, float]:
    """The mean, and the half-width of Student's 95% interval (NaN for a single number)."""
    if len(sample) < 2:
        return float(np.mean(sample)), np.nan
    spread = np.std(sample, ddof=1) / np.sqrt(len(sample))
    return float(np.mean(sample)), float(special.stdtrit(len(sample) - 1, 0.975) * spread)
