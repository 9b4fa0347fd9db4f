"""A continuous law as a few values with chances, so that a model with one can be listed.

The law is cut into *cells* that are equally wide in the normal score, out to about three
deviations; the two outermost run to its ends. Each cell keeps its chance, and shares it between the
two values that have the cell's mean, variance and skewness. That is Gauss's rule of two points, so
both lie within the cell. On a smooth model its error falls sixteenfold as the cells double. Unlike
one rule over the whole law, it also converges steadily across a kink or a rounding.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import special

from adprun.models.events.laws import TAIL, Component, EventLaw

# The cells reach this many deviations beyond the usual greatest of so many normal draws.
FURTHER = 0.4


def in_cells(law: EventLaw, cells: int, keeps_ends: bool = False) -> EventLaw:
    """Return the law with each continuous component cut into so many cells.

    If it `keeps_ends`, the most extreme values get a tiny chance too, since any risk of them
    counts.
    """
    parts = {id(part): part for stage in law.stages for part in stage}
    cut = {key: _cut(part, cells) if part.is_continuous else part for key, part in parts.items()}
    if keeps_ends:
        cut = {key: _with_ends(part, parts[key]) for key, part in cut.items()}
    return replace(law, stages=[[cut[id(part)] for part in stage] for stage in law.stages])


def _with_ends(part: Component, whole: Component) -> Component:
    if not whole.is_continuous:
        return part
    values = np.concatenate([whole.values[:1], part.values, whole.values[-1:]])
    return Component(values, np.concatenate([[TAIL], (1 - 2 * TAIL) * part.chances, [TAIL]]))


def _cut(part: Component, cells: int) -> Component:
    """Return two values for each cell. The component is a fine table of quantiles."""
    reach = math.sqrt(2 * math.log(cells)) + FURTHER
    scores = np.linspace(-reach, reach, cells + 1)[1:-1]
    widths = np.diff(part.values, append=part.values[-1])
    middles = part.values + widths / 2
    cell = np.searchsorted(special.ndtr(scores), np.cumsum(part.chances) - part.chances / 2)
    _, cell = np.unique(cell, return_inverse=True)

    chance = np.bincount(cell, part.chances)
    weights = part.chances / chance[cell]
    mean = np.bincount(cell, weights * middles)
    distances = middles - mean[cell]
    spread = np.sqrt(np.bincount(cell, weights * (distances**2 + widths**2 / 12)))
    scaled = distances / spread.clip(1e-300)[cell]
    half_skewness = np.bincount(cell, weights * scaled * scaled * scaled) / 2

    root = np.sqrt(1 + half_skewness**2)
    values = mean[:, None] + spread[:, None] * (half_skewness[:, None] + np.outer(root, [-1, 1]))
    upper_share = (1 - half_skewness / root) / 2
    chances = chance[:, None] * np.column_stack([1 - upper_share, upper_share])
    return Component(values.ravel().clip(part.values[0], part.values[-1]), chances.ravel())
