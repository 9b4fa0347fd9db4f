"""Recorded paths of a market: one row for each path and period."""

import numpy as np

from adprun.assets.statement import Paths
from adprun.core.arrays import Ints
from adprun.core.errors import InputError
from adprun.readers.columns import Column, Contents, Names
from adprun.readers.gathering import read_columns
from adprun.readers.source import Source


def read_paths(source: Source) -> Paths:
    names = Names()
    wanted = {
        "path": Column(("path", "scenario"), names),
        "period": Column(("period", "t", "time", "stage")),
        "price": Column(("price", "buyprice"), blank="0"),
        "demand": Column(("demand",), blank="0"),
        "sell_price": Column(("sellprice", "energyprice"), blank="0"),
        "loss": Column(("loss",), required=False, blank="0"),
    }
    contents = read_columns(source, wanted)
    columns = {"loss": np.zeros(len(contents.columns["path"])), **contents.columns}
    rows = _arranged(contents, list(names.numbers))
    buying = np.isin(np.arange(rows.size), rows[:, :-1])
    problems = {
        "the price must be above 0 in every period but the last": buying & (columns["price"] <= 0),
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
    price, demand, loss = (columns[name][rows] for name in ("price", "demand", "loss"))
    return Paths(price, price, columns["sell_price"][rows], demand.astype(int), loss.astype(int))


def _arranged(contents: Contents, names: list[str]) -> Ints:
    """The entry for each path and period. Paths are sorted, so the order of rows is immaterial."""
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
