"""A trading policy as charts, as the rows of policy.csv, and as paths."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from adprun.assets.policy import SlopePolicy
from adprun.assets.recursion import grid_law, recurse, trades_on_grid
from adprun.assets.scoring import GridOptimum
from adprun.assets.statement import AssetModel, Paths
from adprun.assets.trading import at_nodes, follow, scoring_paths
from adprun.core.arrays import Array, Floats, Ints
from adprun.core.environment import Capability
from adprun.evaluation.histories import path_columns
from adprun.models.model import Model
from adprun.policies.policy import Policy, Valuation
from adprun.policies.rows import Batch, policy_rows
from adprun.reports.page import CHART_NAMES, Chart, Grid, Panel, Series
from adprun.reports.policy_charts import policy_charts

# The charts follow this many paths. More would make them smoother.
PICTURED_PATHS = 5_000
PRICE_BINS = 24
# Beyond this many rows, policy.csv has only the states with no stock.
MOST_ASSET_ROWS = 300_000
# Beyond this many nodes it is not written, since its values cost a whole backward recursion.
MOST_NODES = 2_000

CHART_NAMES.add("value_function")


@policy_charts.register(AssetModel)
def trading_charts(
    model: AssetModel,
    policy: Policy,
    found: Valuation | None,
    optimum: GridOptimum | None,
    seed: int,
) -> Sequence[Chart | Grid]:
    if not isinstance(policy, SlopePolicy):
        return policy_charts.dispatch(Model)(model, policy, found, optimum, seed)
    paths = next(scoring_paths(model, PICTURED_PATHS, seed))
    policies = {"this policy": policy} | (
        {"optimum": optimum.policy} if optimum and optimum.policy else {}
    )
    bought = {
        name: follow(model, rule.program(), rule.program(), paths).bought
        for name, rule in policies.items()
    }
    stages = sorted({0, model.asset.stages // 2})
    return [
        Chart(
            "policy",
            "Purchases over time and price",
            [_by_stage(bought), _by_price(paths, bought["this policy"])],
        ),
        Chart(
            "value_function",
            "The worth of the stock held after a decision",
            [_worth(model, policies, paths, stage) for stage in stages],
        ),
    ]


def _series(name: str, x: Any, y: Any, style: Any = "line") -> Series:
    return Series(name, x, y, style="reference" if name == "optimum" else style)


def _by_stage(bought: dict[str, Ints]) -> Panel:
    series = [
        _series(name, range(units.shape[1]), units.mean(axis=0), "marked")
        for name, units in bought.items()
    ]
    return Panel("stage", "mean units bought", series)


def _by_price(paths: Paths, bought: Ints) -> Panel:
    stages = np.broadcast_to(np.arange(bought.shape[1]), bought.shape).ravel()
    prices = paths.buy[:, :-1].ravel()
    distinct = np.unique(prices)
    rows: Any = min(PRICE_BINS, len(distinct))
    counts, *edges = np.histogram2d(prices, stages, [rows, np.arange(bought.shape[1] + 1) - 0.5])
    with np.errstate(invalid="ignore"):
        means: Floats = np.histogram2d(prices, stages, edges, weights=bought.ravel())[0] / counts
    return Panel(
        "stage", "buying price", [Series("mean units bought", edges[1], means, edges[0])], "map"
    )


def _worth(model: AssetModel, policies: dict[str, SlopePolicy], paths: Paths, stage: int) -> Panel:
    """Return a panel of what the stock is worth, in the most typical market of a stage."""
    asset = model.asset
    signals = paths.signal[:, stage]
    if asset.node_names:
        nodes, counts = np.unique(np.round(signals / asset.step), return_counts=True)
        node = int(nodes[counts.argmax()])
        where = asset.node_names[node]
    else:
        node = int(max(0, np.median(signals)) / asset.step + 0.5)
        where = f"{asset.signal_name} {node * asset.step:.4g}"
    series = []
    for name, policy in policies.items():
        slopes = at_nodes(policy.program(), stage, asset.step, node + 1)[node]
        series.append(_series(name, range(asset.capacity + 1), np.cumsum([0, *slopes])))
    return Panel("units held", "worth above holding none", series, title=f"stage {stage}, {where}")


@policy_rows.register(SlopePolicy)
def _trade_rows(
    policy: SlopePolicy, model: AssetModel, found: Valuation | None, as_text: bool
) -> Iterator[Batch] | None:
    """Return rows for every state if the law is known, or for those with no stock if too many."""
    if not model.offers(Capability.ASSET_LAW) or model.asset.nodes > MOST_NODES:
        return None
    asset = model.asset
    law = grid_law(model, model.asset.step)
    slopes = policy.program()
    whole = asset.stages * asset.nodes * (asset.capacity + 1) <= MOST_ASSET_ROWS
    holdings = slice(None if whole else 1)
    true = recurse(model, asset.step, slopes)
    nodes = asset.node_names or [
        f"{asset.signal_name} {asset.step * n:.10g}" for n in range(asset.nodes)
    ]
    states = [
        f"{node}, holding {held}" for node in nodes for held in range(asset.capacity + 1)[holdings]
    ]

    def batch(stage: int) -> Batch:
        guide = at_nodes(slopes, stage, asset.step, asset.nodes)
        traded = trades_on_grid(asset, law, true.slopes[stage], guide, policy.concave)
        values, sold, bought = (part[:, holdings] for part in traded)
        trades = zip(sold.ravel().tolist(), bought.ravel().tolist(), strict=True)
        return {
            "state": states,
            "action": [f"sell {s}, buy {b}" for s, b in trades] if as_text else list(trades),
            "value": (values + true.empty[stage, :, None]).ravel().tolist(),
            "stage": [stage] * len(states),
        }

    return map(batch, range(asset.stages))


@path_columns.register(SlopePolicy)
def trade_columns(
    policy: SlopePolicy, model: AssetModel, count: int, steps: int, seed: int
) -> dict[str, Any]:
    """Return a row for each decision, and one for the closing sale if the paths run that far."""
    blocks = list(scoring_paths(model, count, seed))
    paths = Paths(*(np.concatenate(parts)[:count] for parts in zip(*blocks, strict=True)))
    trades = follow(model, policy.program(), policy.program(), paths)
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
