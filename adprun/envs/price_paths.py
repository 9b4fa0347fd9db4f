"""A concave asset known only through recorded paths of prices and demand."""

from pathlib import Path
from typing import Literal

import numpy as np

from adprun.core.asset import Asset, Paths
from adprun.core.environment import Environment
from adprun.core.errors import InputError
from adprun.core.settings import Count, Fraction, Natural, Positive
from adprun.core.streams import generator
from adprun.envs.readers.paths import read_paths
from adprun.envs.readers.source import Source

PATHS_PER_NODE = 100  # by default, so that each node sees enough data to generalise from


class PricePaths(Environment):
    """Training resamples some of the paths, and scoring uses the others."""

    criteria = ("finite",)
    default_horizon = 1  # the file decides

    path: str | None
    held_out: Fraction
    split_seed: Natural
    price_step: Positive | None
    capacity: Count | None
    max_purchase: Count | None
    encoding: str | None
    decimal: Literal["point", "comma"] | None
    sheet: str | None
    max_megabytes: Positive

    def asset(self) -> Asset:
        training, held_out = self._split(self._read())
        count, stages = len(training.buy), training.buy.shape[1] - 1
        if self.horizon not in (None, stages):
            raise InputError(
                f"env.horizon is {self.horizon}, but the paths allow {stages} purchases."
            )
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

    def _read(self) -> Paths:
        if self.path is None:
            raise InputError("env=price_paths needs env.path, the file that holds the paths.")
        return read_paths(
            Source(Path(self.path), self.max_megabytes, self.encoding, self.decimal, self.sheet)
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
