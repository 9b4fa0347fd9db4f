"""A trading policy as rows for policy.csv and as charts."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from adprun.core.arrays import Floats, Ints
from adprun.core.asset import Paths
from adprun.core.environment import Capability
from adprun.evaluation import Optimum
from adprun.models.model import Model
from adprun.policies.asset_recursion import grid_law, recurse, trades_on_grid
from adprun.policies.slopes import SlopePolicy
from adprun.policies.trading import at_nodes
from adprun.policies.trading_paths import follow, scoring_paths
from adprun.reports.page import Chart, Panel, Series

MOST_ROWS = 300_000
MOST_NODES = 2_000  # the values cost a whole backward recursion
PICTURED_PATHS = 5_000
PRICE_BINS = 24


def policy_rows(
    model: Model, policy: SlopePolicy
) -> tuple[list[str], Iterator[Sequence[Any]]] | None:
    """With a known law: every state, or those with no stock if that would be too many rows."""
    if not model.offers(Capability.ASSET_LAW) or model.asset.nodes > MOST_NODES:
        return None
    asset, law = model.asset, grid_law(model, model.asset.step)
    whole = asset.stages * asset.nodes * (asset.capacity + 1) <= MOST_ROWS
    names = asset.node_names or [
        f"{asset.signal_name} {asset.step * n:.10g}" for n in range(asset.nodes)
    ]
    true = recurse(model, asset.step, policy.program())

    def rows() -> Iterator[Sequence[Any]]:
        for stage in range(asset.stages):
            traded = trades_on_grid(
                asset,
                law,
                true.slopes[stage],
                at_nodes(policy.program(), stage, asset.step, asset.nodes),
                policy.concave,
            )
            values = traded.values + true.empty[stage, :, None]
            for node, name in enumerate(names):
                for held in range(asset.capacity + 1 if whole else 1):
                    action = f"sell {traded.sold[node, held]}, buy {traded.bought[node, held]}"
                    yield f"{name}, holding {held}", action, values[node, held], stage

    return ["state", "action", "value", "stage"], rows()


def policy_charts(
    model: Model, policy: SlopePolicy, optimum: Optimum | None, seed: int
) -> list[Chart]:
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


def _worth(model: Model, policies: dict[str, SlopePolicy], paths: Paths, stage: int) -> Panel:
    asset = model.asset
    signals, counts = np.unique(np.round(paths.signal[:, stage] / asset.step), return_counts=True)
    node = int(
        signals[counts.argmax()]
        if asset.node_names
        else np.median(paths.signal[:, stage]) / asset.step + 0.5
    )
    series = [
        _series(
            name,
            range(asset.capacity + 1),
            np.cumsum([0, *at_nodes(rule.program(), stage, asset.step, node + 1)[node]]),
        )
        for name, rule in policies.items()
    ]
    where = (
        asset.node_names[node]
        if asset.node_names
        else f"{asset.signal_name} {node * asset.step:.4g}"
    )
    return Panel("units held", "worth above holding none", series, title=f"stage {stage}, {where}")
