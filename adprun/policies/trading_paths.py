"""Following a trading policy along paths of the market."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from adprun.compiling.linking import specialise
from adprun.compiling.loops import compiled
from adprun.compiling.streams import generator
from adprun.core.arrays import Array, Floats, Ints
from adprun.core.asset import Paths
from adprun.models.model import Model
from adprun.policies.trading import Slopes, node_of, trade

PATHS_PER_BLOCK = 10_000


class Trades(NamedTuple):
    profit: Floats
    regret: Floats  # what the decisions lost, each judged by the reference's slopes
    bought: Ints  # (paths, stages)
    sold: Ints


def scoring_paths(model: Model, count: int, seed: int) -> Iterator[Paths]:
    asset = model.asset
    if asset.held_out is not None:
        yield asset.checked(asset.held_out, len(asset.held_out.signal))
        return
    for number, first in enumerate(range(0, count, PATHS_PER_BLOCK)):
        yield asset.draw(generator(seed, "evaluation", number), min(PATHS_PER_BLOCK, count - first))


def follow(model: Model, policy: Slopes, reference: Slopes, paths: Paths) -> Trades:
    count, asset = len(paths.signal), model.asset
    trades = Trades(np.zeros(count), np.zeros(count), *np.zeros((2, count, asset.stages), np.int64))
    discount = model.criterion.discount
    specialise(_follow)(policy, reference, paths, asset.max_purchase, discount, trades)
    return trades


def trade_columns(
    model: Model, policy: Slopes, count: int, steps: int, seed: int
) -> dict[str, Any]:
    """A row for each decision, and then one for the closing sale if the paths run that far."""
    blocks = list(scoring_paths(model, count, seed))
    paths = Paths(*(np.concatenate(parts)[:count] for parts in zip(*blocks, strict=True)))
    trades = follow(model, policy, policy, paths)
    bought, sold = (np.pad(each, ((0, 0), (0, 1))) for each in (trades.bought, trades.sold))
    held = np.zeros_like(bought)
    for stage in range(1, held.shape[1]):
        held[:, stage] = np.maximum(0, (held + bought - sold)[:, stage - 1] - paths.loss[:, stage])
    sold[:, -1] = np.minimum(held[:, -1], paths.demand[:, -1])
    kept = np.s_[:, : steps + (steps == model.asset.stages)]

    def rows(*parts: Array) -> list[tuple[Any, ...]]:
        return list(zip(*(part[kept].ravel().tolist() for part in parts), strict=True))

    path, step = np.indices(held[kept].shape).reshape(2, -1)
    return {
        "path": path,
        "step": step,
        "state": rows(held, paths.buy, paths.sell, paths.demand, paths.signal),
        "action": rows(sold, bought),
        "reward": (paths.sell * sold - paths.buy * bought)[kept].ravel(),
    }


@compiled
def _follow(
    policy: Slopes, reference: Slopes, paths: Paths, limit: int, discount: float, trades: Trades
) -> None:
    for path in range(len(paths.signal)):
        held, weight = 0, 1.0
        for t in range(len(policy.table)):
            market = paths.buy[path, t], paths.sell[path, t], paths.demand[path, t]
            own = policy.table[t, node_of(policy, paths.signal[path, t])]
            true = reference.table[t, node_of(reference, paths.signal[path, t])]
            sold, bought = trade(own, policy.concave, held, *market, limit)
            best_sold, best_bought = trade(true, reference.concave, held, *market, limit)
            profit = market[1] * sold - market[0] * bought
            regret = market[1] * (best_sold - sold) - market[0] * (best_bought - bought)
            regret += _worth_between(true, held - sold + bought, held - best_sold + best_bought)
            trades.profit[path] += weight * profit
            trades.regret[path] += weight * regret
            trades.bought[path, t], trades.sold[path, t] = bought, sold
            held, weight = max(0, held - sold + bought - paths.loss[path, t + 1]), weight * discount
        trades.profit[path] += weight * paths.sell[path, -1] * min(held, paths.demand[path, -1])


@compiled
def _worth_between(row: Floats, one: int, other: int) -> float:
    total = row[min(one, other) : max(one, other)].sum()
    return float(total if other > one else -total)
