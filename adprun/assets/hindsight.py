"""The profit of trading an asset with each path's future known."""

import numpy as np
from scipy.ndimage import maximum_filter1d

from adprun.assets.statement import Asset, AssetModel, Paths
from adprun.assets.trading import scoring_paths
from adprun.bounds import Bound, Bounding, Limits
from adprun.core.arrays import Floats
from adprun.core.environment import Capability
from adprun.models.model import Model
from adprun.numerics.statistics import mean_interval
from adprun.policies.solution import Solution

PATHS = 20_000  # where they are drawn and not recorded
CELLS_PER_BATCH = 2_000_000


class Hindsight(Bounding):
    """No policy beats, on any path, the best trades for that path (Brown, Smith and Sun, 2010).

    The mean of those profits is estimated on the scoring paths, so the bound is statistical.
    """

    needs = {Capability.ASSET: ("finite",)}

    def find(self, model: Model, limits: Limits, solution: Solution | None) -> Bound:
        assert isinstance(model, AssetModel)
        profits, batch = [], max(1, CELLS_PER_BATCH // (model.asset.capacity + 1))
        for block in scoring_paths(model, max(2, int(PATHS * limits.effort)), 0):
            for first in range(0, len(block.buy), batch):
                paths = Paths(*(part[first : first + batch] for part in block))
                profits.append(best_profits(model.asset, paths, model.criterion.discount))
                limits.progress(sum(map(len, profits)), None)
        mean, error = mean_interval(np.concatenate(profits))
        return Bound(mean, "hindsight", error)


def best_profits(asset: Asset, paths: Paths, discount: float) -> Floats:
    """Backward over the stages, with a value for each path and holding."""
    held = np.arange(asset.capacity + 1)
    values = paths.sell[:, -1:] * np.minimum(held, paths.demand[:, -1:])
    for stage in reversed(range(asset.stages)):
        buy, sell = paths.buy[:, stage, None], paths.sell[:, stage, None]
        left = np.maximum(0, held - paths.loss[:, stage + 1, None])
        values = discount * np.take_along_axis(values, left, 1)
        values = (
            _best_behind((values - buy * held)[:, ::-1], asset.max_purchase)[:, ::-1] + buy * held
        )
        for demand in np.unique(paths.demand[:, stage]):
            rows = paths.demand[:, stage] == demand
            takings = sell[rows] * held
            values[rows] = _best_behind(values[rows] - takings, demand) + takings
    return values[:, 0]


def _best_behind(values: Floats, reach: int) -> Floats:
    """The greatest of each entry and the `reach` before it in its row."""
    reach = min(reach, values.shape[1] - 1)
    return maximum_filter1d(values, reach + 1, mode="nearest", origin=reach // 2)
