"""A concave asset known only through recorded paths of prices and demand."""

from functools import cached_property

import numpy as np

from adprun.assets.statement import Asset, Paths
from adprun.compiling.streams import generator
from adprun.core.arrays import Ints
from adprun.core.environment import Criterion
from adprun.core.errors import InputError
from adprun.core.settings import Count, Fraction, Natural, Positive
from adprun.readers.columns import Column, Contents, Names
from adprun.readers.gathering import read_columns
from adprun.readers.source import FileEnvironment, Source

PATHS_PER_NODE = 100  # by default, so that each node sees enough data to generalise from


def read_paths(source: Source) -> Paths:
    names = Names()
    wanted = {
        "path": Column(("path", "scenario"), names),
        "period": Column(("period", "t", "time", "stage")),
        "price": Column(("price", "buyprice"), gaps=True),
        "demand": Column(("demand",), blank="0"),
        "sell_price": Column(("sellprice", "energyprice"), blank="0"),
        "loss": Column(("loss",), required=False, blank="0"),
    }
    contents = read_columns(source, wanted, has_numbers=True)
    columns = {"loss": np.zeros(len(contents.columns["path"])), **contents.columns}
    rows = _arranged(contents, list(names.numbers))
    buying = np.isin(np.arange(rows.size), rows[:, :-1])
    problems = {
        "the price is missing, as only a last period's may be": buying & np.isnan(columns["price"]),
        "a demand needs a sell_price above 0": (columns["demand"] > 0)
        & (columns["sell_price"] <= 0),
    }
    for name in ("demand", "loss"):
        counts = columns[name]
        wrong = (counts < 0) | (counts % 1 != 0)
        problems[f"the {name} must be a whole number, at least 0"] = wrong
    for problem, found in problems.items():
        if found.any():
            raise InputError(f"{contents.place(int(found.argmax()))}: {problem}.")
    columns["price"] = np.nan_to_num(columns["price"])
    price, demand, loss = (columns[name][rows] for name in ("price", "demand", "loss"))
    return Paths(price, price, columns["sell_price"][rows], demand.astype(int), loss.astype(int))


def _arranged(contents: Contents, names: list[str]) -> Ints:
    """Return the entry for each path and period. Paths are sorted, so the rows' order is free."""
    periods, period = np.unique(contents.columns["period"], return_inverse=True)
    path = contents.columns["path"]
    if len(periods) < 2:
        raise InputError(f"{contents.place(0)}: a path needs two periods, to buy and to sell.")
    cell = path.astype(np.int64) * len(periods) + period
    order = np.argsort(cell, kind="stable")
    if (repeated := np.diff(cell[order]) == 0).any():
        entry = int(order[1:][repeated.argmax()])
        raise InputError(f"{contents.place(entry)}: path {names[path[entry]]!r} repeats a period.")
    if (short := np.bincount(path)[path] < len(periods)).any():
        entry = int(short.argmax())
        missing = np.setdiff1d(periods, periods[period[path == path[entry]]])[0]
        raise InputError(
            f"{contents.place(entry)}: path {names[path[entry]]!r} lacks period {missing:g}."
        )
    return order.reshape(len(names), -1)[np.argsort(names)]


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
        count = len(training.buy)
        stages = training.buy.shape[1] - 1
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
            nodes=int(max(prices.max(), 0) / step + 0.5) + 1,
            step=float(step),
            sample=resample,
            held_out=held_out,
        )

    def _split(self, paths: Paths) -> tuple[Paths, Paths]:
        order = generator(self.split_seed, "split").permutation(len(paths.buy))
        kept = max(2, round(self.held_out * len(order)))
        if not self.held_out or kept >= len(order):
            raise InputError(
                f"With {len(order)} paths, env.held_out={self.held_out:g} leaves too few on one "
                "side: scoring needs two, and training one."
            )
        return Paths(*(p[order[kept:]] for p in paths)), Paths(*(p[order[:kept]] for p in paths))
