"""An axis's scale, range and ticks, chosen from the data that it shows.

Gaps span decades and can be zero. Their axis is fitted to the means, and not to the bands, since
one band that reaches zero would flatten every curve.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from adprun.core.arrays import Floats

STEPS = 1, 2, 5, 10  # between ticks, in any decade
FEWEST_TICKS = 3
MOST_TICKS = 7
# Numbers within this ratio of each other read best on a linear axis.
NARROW = 20
# A gap below this share of the largest is drawn as next to zero, and so is one below the second
# number. More decades would squeeze the ones that matter.
SLIGHT = 1e-4
ROUNDING = 1e-6


def fit_to_gaps(axes: Axes, name: str, means: Floats, ends: Floats) -> None:
    """Make the axis linear, logarithmic, or logarithmic down to a linear stretch around zero.

    `ends` are those of the bands, which may widen the range only so far.
    """
    means = means[np.isfinite(means)]
    if not len(means):
        return
    sizes = np.abs(means)
    visible = sizes[sizes > max(SLIGHT * sizes.max(), ROUNDING)]
    every = np.concatenate([means, ends[np.isfinite(ends)]])
    set_scale = getattr(axes, f"set_{name}scale")
    set_limits = getattr(axes, f"set_{name}lim")
    if not len(visible) or visible.max() < NARROW * visible.min():
        reach = max(np.ptp(means), sizes.max() / 2) or 1.0
        low = max(every.min(), means.min() - reach)
        high = min(every.max(), means.max() + reach)
        margin = 0.06 * (high - low if high - low > ROUNDING else reach)
        set_limits(low - margin, high + margin)
        return
    high = 1.3 * min(every.max(), 3 * means.max())
    if len(visible) == len(means) and means.min() > 0:
        set_scale("log")
        set_limits(max(every.min(), means.min() / 3) / 1.3, high)
    else:
        threshold = 10.0 ** math.floor(math.log10(visible.min()))
        set_scale("symlog", linthresh=threshold, linscale=0.6)
        set_limits(min(1.5 * means.min(), -0.3 * threshold), max(high, threshold))
    label_plainly(getattr(axes, f"{name}axis"))


def label_plainly(axis: Any) -> None:
    axis.set_major_formatter(ticker.FuncFormatter(_tick))
    axis.set_minor_formatter(ticker.NullFormatter())


def _tick(value: float, position: int) -> str:
    for size, suffix in ((1e9, "G"), (1e6, "M"), (1e3, "k")):
        if size <= abs(value) < 1e3 * size:
            return f"{value / size:g}{suffix}"
    return f"{value:g}"


def give_enough_ticks(axis: Any) -> None:
    """Fix the axis's ticks at a number that can be read, whatever size it is drawn at."""
    low, high = sorted(axis.get_view_interval())
    locators = [axis.get_major_locator()]
    if axis.get_scale() != "linear" and low > 0:
        locators = [ticker.LogLocator(subs=subs, numticks=99) for subs in ((1,), (1, 3), (1, 2, 5))]
    elif axis.get_scale() == "symlog":
        locators[0].set_params(numticks=99)
    locators.append(ticker.MaxNLocator(5, steps=STEPS, min_n_ticks=FEWEST_TICKS))
    ticks: Sequence[float] = []
    for locator in locators:
        found = locator() if locator.axis else locator.tick_values(low, high)
        ticks = [tick for tick in found if low <= tick <= high]
        if len(ticks) >= FEWEST_TICKS:
            break
    axis.set_major_locator(ticker.FixedLocator(ticks[:: math.ceil(len(ticks) / MOST_TICKS) or 1]))
