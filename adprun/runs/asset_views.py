"""A trading policy as charts."""

from typing import Any

import numpy as np

from adprun.core.arrays import Floats, Ints
from adprun.core.asset import Paths
from adprun.evaluation import Optimum
from adprun.models.model import Model
from adprun.policies.slopes import SlopePolicy
from adprun.policies.trading import at_nodes
from adprun.policies.trading_paths import follow, scoring_paths
from adprun.reports.page import Chart, Panel, Series

PICTURED_PATHS = 5_000
PRICE_BINS = 24


def trading_charts(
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
