"""Backward recursion for a concave asset on its grid: the optimum, or a given policy's value.

A stage's values are kept as increments: column 0 is the value with no stock, and column r is
what the r-th unit adds. Expectations are linear, so they act on increments directly.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from adprun.assets.statement import Asset, AssetLaw, AssetModel
from adprun.assets.trading import Slopes, at_nodes, sample_slope, trade
from adprun.compiling.linking import specialise
from adprun.compiling.loops import compiled
from adprun.core.arrays import EPSILON, Floats, Ints, largest
from adprun.core.errors import InputError
from adprun.core.monitor import Monitor
from adprun.core.threads import in_parallel

# Rows of the market's matrix are multiplied in blocks of this many. Smaller blocks skip more zeros,
# and cost more calls.
ROWS_PER_BLOCK = 256


@dataclass(frozen=True, eq=False)
class AssetValues:
    """What the recursion finds."""

    value: float  # from the start, with no stock
    error: float
    slopes: Floats  # the true ones; optimal if no policy was given
    concave: bool
    empty: Floats  # (stages, nodes): the value of holding nothing after each decision


class GridTrades(NamedTuple):
    """One stage's decisions. Each array is (nodes, capacity + 1), by the stock before them."""

    values: Floats  # above that of holding nothing afterwards
    sold: Ints
    bought: Ints


def grid_law(model: AssetModel, step: float) -> AssetLaw:
    """Return the market's law on a grid with this step, once it has been checked."""
    law = model.asset_law(step)
    capacity = model.asset.capacity
    nodes = len(law.start)
    if {np.shape(part) for part in (law.buy, law.sell, law.demand)} != {(nodes,)}:
        raise InputError(f"An asset law needs prices and a demand for each of its {nodes} nodes.")
    if np.shape(law.closing) != (nodes, capacity):
        raise InputError(f"An asset law's closing worth must have shape {(nodes, capacity)}.")
    if abs(np.sum(law.start) - 1) > 1e-9 or abs(np.sum(law.loss) - 1) > 1e-9:
        raise InputError("An asset law's start and loss probabilities must each sum to 1.")
    return law


def transition_matrix(law: AssetLaw, stage: int) -> Floats:
    matrix = np.asarray(law.transition(stage), float)
    if matrix.shape != (len(law.start),) * 2 or largest(matrix.sum(axis=1) - 1) > 1e-9:
        raise InputError(f"The asset law's transition({stage}) is not a square stochastic matrix.")
    return matrix


def after_losses(law: AssetLaw, slopes: Floats) -> Floats:
    """Return the slopes by the stock before a loss, from the slopes by the stock after it."""
    before = law.loss[0] * slopes
    for lost, chance in enumerate(law.loss[1:], start=1):
        before[:, lost:] += chance * slopes[:, :-lost]
    return before


def mean_prices(model: AssetModel, step: float) -> Floats:
    """Return the mean buying and selling price at each decision on the grid: (2, stages)."""
    law = grid_law(model, step)
    chances = np.asarray(law.start, float)
    means = []
    for stage in range(model.asset.stages):
        chances = chances @ transition_matrix(law, stage - 1) if stage else chances
        means.append([chances @ law.buy, chances @ law.sell])
    return np.transpose(means)


def recurse(
    model: AssetModel, step: float, policy: Slopes | None = None, monitor: Monitor | None = None
) -> AssetValues:
    """Return the optimal values by backward induction; or with a policy, that policy's values."""
    asset = model.asset
    law = grid_law(model, step)
    discount = model.criterion.discount
    slopes = asset.blank_slopes(len(law.start))
    empty = np.zeros(slopes.shape[:2])
    increments = np.column_stack([empty[0], law.closing])
    error = 0.0
    concave = law.concave
    for stage in reversed(range(asset.stages)):
        if stage < asset.stages - 1:
            increments = _expect(transition_matrix(law, stage), increments)
        empty[stage] = discount * increments[:, 0]
        slopes[stage] = discount * after_losses(law, increments[:, 1:])
        guide = at_nodes(policy, stage, step, len(law.start)) if policy else None
        increments = _decide(
            asset, law, slopes[stage], guide, policy.concave if policy else concave
        )
        increments[:, 0] += empty[stage]
        size = np.abs(increments).sum(axis=1).max()
        error += (len(law.start) + asset.capacity + 10) * EPSILON * size / 2
        (monitor or Monitor()).tick(error=error)
    value = float(np.sum(law.start * increments[:, 0]))
    return AssetValues(value, error, slopes, concave, empty)


def _expect(matrix: Floats, increments: Floats) -> Floats:
    """Return matrix @ increments, skipping the columns that each block of rows cannot reach."""

    def block(first: int) -> Floats:
        rows = matrix[first : first + ROWS_PER_BLOCK]
        reached = np.flatnonzero(rows.any(axis=0))
        return rows[:, reached[0] : reached[-1] + 1] @ increments[reached[0] : reached[-1] + 1]

    return np.vstack(in_parallel(block, range(0, len(matrix), ROWS_PER_BLOCK)))


def _market(law: AssetLaw) -> tuple[Floats, Floats, Ints]:
    return np.asarray(law.buy, float), np.asarray(law.sell, float), np.asarray(law.demand, int)


def _decide(
    asset: Asset, law: AssetLaw, slopes: Floats, guide: Floats | None, concave: bool
) -> Floats:
    """Return the increments before a decision, given the slopes after it.

    The trades are those that are best for the slopes in `guide`, or without one for the true ones.
    """
    if guide is None and concave:
        increments = np.empty((len(slopes), asset.capacity + 1))
        specialise(_optimal_increments)(slopes, _market(law), asset.max_purchase, increments)
        return increments
    traded = trades_on_grid(asset, law, slopes, slopes if guide is None else guide, concave)
    return np.diff(traded.values, prepend=0.0)


def trades_on_grid(
    asset: Asset, law: AssetLaw, slopes: Floats, guide: Floats, concave: bool
) -> GridTrades:
    """Decide by the slopes in `guide`, and value the outcome by the true `slopes`."""
    worth = np.column_stack([np.zeros(len(slopes)), np.cumsum(slopes, axis=1)])
    trades = GridTrades(np.empty_like(worth), *np.empty((2, *worth.shape), np.int32))
    specialise(_trade_everywhere)(guide, concave, worth, _market(law), asset.max_purchase, trades)
    return trades


@compiled
def _optimal_increments(
    slopes: Floats, market: tuple[Floats, Floats, Ints], limit: int, out: Floats
) -> None:
    buy, sell, demand = market
    for node in range(len(slopes)):
        row = slopes[node]
        out[node, 0] = 0.0
        for unit in range(1, len(row) + 1):
            out[node, 0] += max(0.0, row[unit - 1] - buy[node]) if unit <= limit else 0.0
            out[node, unit] = sample_slope(row, unit, buy[node], sell[node], demand[node], limit)


@compiled
def _trade_everywhere(
    guide: Floats,
    concave: bool,
    worth: Floats,
    market: tuple[Floats, Floats, Ints],
    limit: int,
    out: GridTrades,
) -> None:
    for node in range(len(guide)):
        buy = market[0][node]
        sell = market[1][node]
        demand = market[2][node]
        for held in range(worth.shape[1]):
            sold, bought = trade(guide[node], concave, held, buy, sell, demand, limit)
            out.values[node, held] = sell * sold - buy * bought + worth[node, held - sold + bought]
            out.sold[node, held] = sold
            out.bought[node, held] = bought
