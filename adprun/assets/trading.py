"""The best trade of a concave asset given the slopes of its values, and following that on paths.

A *row* is the slopes at one stage and node: row[r - 1] is what the r-th unit is worth after the
decision. Where they fall, the best trade keeps each unit that is worth more than it would fetch,
and buys each that is worth more than it costs.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from adprun.assets.statement import AssetModel, Paths
from adprun.compiling.linking import specialise
from adprun.compiling.loops import compiled
from adprun.core.arrays import Floats, Ints
from adprun.simulation.sampling import score_stream

# The score's paths are drawn this many at a time, each block from a stream of its own.
PATHS_PER_BLOCK = 10_000


class Slopes(NamedTuple):
    """A slope policy for compiled code."""

    table: Floats
    step: float
    concave: bool


def at_nodes(slopes: Slopes, stage: int, step: float, nodes: int) -> Floats:
    """Return the stage's slopes at the nodes of another grid."""
    nearest = (np.arange(nodes) * (step / slopes.step) + 0.5).astype(int)
    return slopes.table[stage, np.minimum(nearest, slopes.table.shape[1] - 1)]


@compiled
def node_of(slopes: Slopes, signal: float) -> int:
    return int(max(0.0, min(signal / slopes.step + 0.5, slopes.table.shape[1] - 1)))


@compiled
def _kept_worth(row: Floats, unit: int, buy: float, limit: int) -> float:
    """Return what a unit is worth before buying: it saves a purchase, or extends the reach."""
    worth = min(buy, row[unit - 1])
    return max(worth, row[unit - 1 + limit]) if unit + limit <= len(row) else worth


@compiled
def sample_slope(row: Floats, unit: int, buy: float, sell: float, demand: int, limit: int) -> float:
    """Return what the unit-th unit adds before a decision, given concave slopes after it."""
    if unit <= 0:
        return 0.0
    kept = _kept_worth(row, unit, buy, limit)
    if unit <= demand:
        return max(sell, kept)
    return max(kept, min(sell, _kept_worth(row, unit - demand, buy, limit)))


@compiled
def trade(
    row: Floats, concave: bool, held: int, buy: float, sell: float, demand: int, limit: int
) -> tuple[int, int]:
    """Return how many units to sell and to buy. On a tie, sell and do not buy."""
    kept = max(0, held - demand)
    if not concave:
        return _best_of_all(row, held, kept, buy, sell, limit)
    while kept < held and _kept_worth(row, kept + 1, buy, limit) > sell:
        kept += 1
    low = kept
    high = min(len(row), kept + limit)
    if low < high and row[low] > buy:
        while low < high:
            middle = (low + high) >> 1
            low, high = (middle + 1, high) if row[middle] > buy else (low, middle)
    return held - kept, low - kept


@compiled
def _best_of_all(
    row: Floats, held: int, fewest: int, buy: float, sell: float, limit: int
) -> tuple[int, int]:
    """Return the best trade by trying each, for slopes that need not fall."""
    best = 0.0
    choice = (held - fewest, 0)
    keeping = 0.0
    for kept in range(fewest, held + 1):
        keeping += row[kept - 1] - sell if kept > fewest else 0.0
        gain = keeping
        for bought in range(min(limit, len(row) - kept) + 1):
            gain += row[kept + bought - 1] - buy if bought > 0 else 0.0
            if gain > best:
                best = gain
                choice = (held - kept, bought)
    return choice


class Trades(NamedTuple):
    profit: Floats
    regret: Floats  # what the decisions lost, each judged by the reference's slopes
    bought: Ints  # (paths, stages)
    sold: Ints


def scoring_paths(model: AssetModel, count: int, seed: int) -> Iterator[Paths]:
    """Yield the paths that a score uses, in blocks: the held-out data, or else fresh draws."""
    asset = model.asset
    if asset.held_out is not None:
        yield asset.checked(asset.held_out, len(asset.held_out.signal))
        return
    for number, first in enumerate(range(0, count, PATHS_PER_BLOCK)):
        rng = np.random.default_rng([int(score_stream(seed)[0]), number])
        yield asset.draw(rng, min(PATHS_PER_BLOCK, count - first))


def follow(model: AssetModel, policy: Slopes, reference: Slopes, paths: Paths) -> Trades:
    """Return what a policy does on these paths, and its regret by the reference's slopes."""
    count = len(paths.signal)
    asset = model.asset
    trades = Trades(np.zeros(count), np.zeros(count), *np.zeros((2, count, asset.stages), np.int64))
    discount = model.criterion.discount
    specialise(_follow)(policy, reference, paths, asset.max_purchase, discount, trades)
    return trades


@compiled
def _follow(
    policy: Slopes, reference: Slopes, paths: Paths, limit: int, discount: float, trades: Trades
) -> None:
    for path in range(len(paths.signal)):
        held = 0
        weight = 1.0
        for t in range(len(policy.table)):
            market = paths.buy[path, t], paths.sell[path, t], paths.demand[path, t]
            row = policy.table[t, node_of(policy, paths.signal[path, t])]
            true = reference.table[t, node_of(reference, paths.signal[path, t])]
            sold, bought = trade(row, policy.concave, held, *market, limit)
            best_sold, best_bought = trade(true, reference.concave, held, *market, limit)
            profit = market[1] * sold - market[0] * bought
            regret = market[1] * (best_sold - sold) - market[0] * (best_bought - bought)
            regret += _worth_between(true, held - sold + bought, held - best_sold + best_bought)
            trades.profit[path] += weight * profit
            trades.regret[path] += weight * regret
            trades.bought[path, t] = bought
            trades.sold[path, t] = sold
            held = max(0, held - sold + bought - paths.loss[path, t + 1])
            weight = weight * discount
        trades.profit[path] += weight * paths.sell[path, -1] * min(held, paths.demand[path, -1])


@compiled
def _worth_between(row: Floats, one: int, other: int) -> float:
    total = row[min(one, other) : max(one, other)].sum()
    return float(total if other > one else -total)
