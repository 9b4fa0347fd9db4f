"""The best prices for a model's parts, found once."""

from dataclasses import replace

import numpy as np

from adprun.core.arrays import Floats
from adprun.core.environment import is_built_in
from adprun.core.errors import require_memory
from adprun.core.monitor import Progress
from adprun.decomposition.average import average_priced, average_prices
from adprun.decomposition.check import check_parts
from adprun.decomposition.merging import merged
from adprun.decomposition.prices import (
    MOST_SWEEPS,
    PASSES_A_ROUND,
    ROUNDS,
    Dual,
    Priced,
    search_prices,
)
from adprun.decomposition.split import Split, split_of
from adprun.models.model import Model

MOST_WORK = 2e10  # outcomes times stages times passes, at an effort of 1
MERGED_PAIRS = 6_000


def priced_parts(model: Model, effort: float, progress: Progress) -> Priced:
    return model.once(("prices", effort), lambda: _priced(model, effort, progress))


def _priced(model: Model, effort: float, progress: Progress) -> Priced:
    split = model.once(("split", True), lambda: split_of(model))
    _check(model, split)
    if model.criterion.kind == "average":
        sweeps = int(np.clip(effort * MOST_WORK / 10 / split.work, 1, MOST_SWEEPS))
        return average_priced(split, *average_prices(split), sweeps)
    best = _searched(split, effort, progress)
    if len(split.tables) > 2 and best.usage.any():
        # The two that compete most for the links have most to gain from keeping them exactly.
        first, second = np.argsort(-best.usage)[:2].tolist()
        if coarser := merged(split, first, second, int(MERGED_PAIRS * effort)):
            _check(model, coarser)
            tighter = _searched(coarser, effort, progress, best.prices)
            return min(best, tighter, key=lambda each: each.bound)
    return best


def _check(model: Model, split: Split) -> None:
    if not is_built_in(type(model.env)):
        check_parts(model, split)


def _searched(
    split: Split, effort: float, progress: Progress, prices: Floats | None = None
) -> Priced:
    dual = Dual(split)
    require_memory(
        16 * len(dual.block) * max(table.work for table in split.tables), "A part's values"
    )
    affordable = MOST_WORK / (split.work * len(dual.block) * ROUNDS * PASSES_A_ROUND)
    effort *= min(1.0, affordable)
    return replace(search_prices(dual, effort, progress, prices), settled=effort >= 0.5)
