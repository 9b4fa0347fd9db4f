"""A concave asset known only through recorded paths of prices and demand."""

from functools import cached_property

import numpy as np

from adprun.assets.statement import Asset, Paths
from adprun.compiling.streams import generator
from adprun.core.criterion import Criterion
from adprun.core.errors import InputError
from adprun.core.settings import Count, Fraction, Natural, Positive
from adprun.envs.from_file import FileEnvironment
from adprun.readers.paths import read_paths

PATHS_PER_NODE = 100  # by default, so that each node sees enough data to generalise from


class PricePaths(FileEnvironment):
    """Training resamples some of the paths, and scoring uses the others."""

    criteria = ("finite",)

    held_out: Fraction
    split_seed: Natural
    price_step: Positive | None
    capacity: Count | None
    max_purchase: Count | None

    def objective(self) -> Criterion:
        if self.path is None:  # the error comes when the paths are needed
            return Criterion("finite", horizon=1)
        self.horizon = self.horizon or self._paths.buy.shape[1] - 1
        if self.horizon != (stages := self._paths.buy.shape[1] - 1):
            raise InputError(
                f"env.horizon is {self.horizon}, but the paths allow {stages} purchases."
            )
        return super().objective()

    @cached_property
    def _paths(self) -> Paths:
        return read_paths(self.source())

    def asset(self) -> Asset:
        training, held_out = self._split(self._paths)
        count, stages = len(training.buy), training.buy.shape[1] - 1
        prices = training.buy[:, :-1]
        spread = 4 * float(prices.std(axis=0).max()) or 1.0
        step = self.price_step or spread / np.clip(count / PATHS_PER_NODE, 1, 40)
        capacity = self.capacity or max(1, int(training.demand.sum(axis=1).max()))

        def resample(rng: np.random.Generator, size: int) -> Paths:
            rows = rng.integers(0, count, size)
            return Paths(*(part[rows] for part in training))

        return Asset(
            stages=stages,
            capacity=capacity,
            max_purchase=self.max_purchase or capacity,
            nodes=int(prices.max() / step + 0.5) + 1,
            step=float(step),
            sample=resample,
            held_out=held_out,
        )

    def _split(self, paths: Paths) -> tuple[Paths, Paths]:
        order = generator(self.split_seed, "split").permutation(len(paths.buy))
        kept = round(self.held_out * len(order))
        if not 2 <= kept < len(order):
            raise InputError(
                f"With {len(order)} paths, env.held_out={self.held_out:g} leaves too few on one "
                "side: scoring needs two, and training one."
            )
        return Paths(*(p[order[kept:]] for p in paths)), Paths(*(p[order[:kept]] for p in paths))
