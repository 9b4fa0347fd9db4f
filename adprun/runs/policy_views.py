"""A policy that takes one action a step, as charts."""

from collections.abc import Iterator, Sequence
from functools import singledispatch
from typing import Any

import numpy as np

from adprun.compiling.streams import stream
from adprun.core.arrays import Array, Floats, Ints
from adprun.models.model import Model
from adprun.policies.policy import Valuation
from adprun.policies.rollouts import walk
from adprun.policies.rows import listed_policy, taken_pairs
from adprun.policies.slopes import SlopePolicy
from adprun.policies.stepping import StepPolicy, TablePolicy
from adprun.reports.page import Chart, Panel, Series
from adprun.runs.asset_views import trading_charts
from adprun.runs.policy_maps import listed_maps, plotted_values, visited_maps
from adprun.runs.run import Outcome

MOST_BINS = 250
MOST_ACTIONS = 12
NAMED_TICKS = 30


@singledispatch
def policy_charts(policy: Any, outcome: Outcome) -> list[Chart]:
    raise NotImplementedError


@policy_charts.register
def _trade_charts(policy: SlopePolicy, outcome: Outcome) -> list[Chart]:
    return trading_charts(outcome.model, policy, outcome.optimum, outcome.result["seed"])


@policy_charts.register
def _step_charts(policy: StepPolicy, outcome: Outcome) -> list[Chart]:
    model, found = outcome.model, outcome.valuation
    if (listed := listed_policy(policy, model, found)) is None:
        panels = [_simulated_shares(model, policy), *visited_maps(model, policy)]
        return [Chart("policy", "The policy, along simulated paths", panels)]
    own, table = listed
    staged = table.period > 1 or table.space.layers is not None
    caption = "The policy" + " at the first stage" * staged
    if panels := listed_maps(model, policy, table, found):
        return [Chart("policy", "The policy and its values" + " at one stage" * staged, panels)]
    axis = _Axis(own)
    optimal = outcome.optimum.values if outcome.optimum and own is model else None
    return [
        Chart("policy", caption, [_shares(table, axis), *_value_panel(own, found, optimal, axis)])
    ]


class _Axis:
    """States put in bins along the environment's own axis."""

    def __init__(self, model: Model) -> None:
        space = model.space
        self.states = len(space) if space.layers is None else int(space.layers[1])
        given = model.positions(space.places[: self.states])
        if given is None and space.names is None and space.places.shape[1] == 1:
            given = space.places[: self.states, 0]
        position = np.arange(self.states) if given is None else given
        low, span = position.min(), np.ptp(position) + 1
        bins = int(min(span, MOST_BINS))
        self.edges = low - 0.5 + np.linspace(0, span, bins + 1)
        self.bin = ((position - low) * (bins / span)).astype(int)
        named = given is None and self.states <= NAMED_TICKS
        self.ticks = space.state_names(range(self.states)) if named else []
        unnamed = given is None and not named and model.env.position_name == "state"
        self.label = "state, in the order of policy.csv" if unnamed else model.env.position_name

    def means(self, values: Array) -> Floats:
        with np.errstate(invalid="ignore"):
            return np.bincount(self.bin, values[: self.states]) / np.bincount(self.bin)

    def panel(self, y_label: str, series: list[Series], **options: Any) -> Panel:
        return Panel(self.label, y_label, series, x_ticks=self.ticks, **options)


def _shares(table: TablePolicy, axis: _Axis) -> Panel:
    """Where a bin has states with a choice, those without one are left out."""
    taken = taken_pairs(table, 0)
    states, pairs, chances = (part[taken[0] < axis.states] for part in taken)
    chooses = np.diff(table.space.first_pair)[: axis.states] > 1
    counted = chooses | (axis.means(chooses) == 0)[axis.bin]
    actions, weights = table.space.pair_actions()[pairs], chances * counted[states]
    series = _stacked(axis.edges, axis.bin[states], actions, weights, table.space.action_names)
    return axis.panel("share of each action", series, kind="shares")


def _stacked(
    edges: Array, bins: Ints, actions: Ints, weights: Array, names: Sequence[str]
) -> list[Series]:
    count = len(edges) - 1
    totals = np.maximum(np.bincount(bins, weights, count), 1e-300)
    use = np.bincount(actions, weights)
    shown = np.sort(np.argsort(-use, kind="stable")[: min(MOST_ACTIONS, np.count_nonzero(use))])
    groups = {names[action] or "(terminal)": actions == action for action in shown}
    if np.count_nonzero(use) > MOST_ACTIONS:
        groups["other actions"] = ~np.isin(actions, shown)
    return [
        Series(name, edges, np.bincount(bins, weights * rows, count) / totals)
        for name, rows in groups.items()
    ]


def _value_panel(
    model: Model, found: Valuation | None, optimal: Floats | None, axis: _Axis
) -> Iterator[Panel]:
    if found is None or found.values is None:
        return
    label, values = plotted_values(model, found)
    x = (axis.edges[:-1] + axis.edges[1:]) / 2
    style: Any = "marked" if len(x) <= NAMED_TICKS else "line"
    series = [Series("this policy", x, axis.means(values), style=style)]
    if optimal is not None and label == "value":
        first = np.atleast_2d(optimal)[0]
        first = first if model.space.identities is None else first[model.space.identities]
        series.append(Series("optimum", x, axis.means(first), style="reference"))
    yield axis.panel(label if len(x) == axis.states else f"mean {label}", series)


def _simulated_shares(model: Model, policy: StepPolicy) -> Panel:
    steps = model.criterion.horizon or 1_000
    actions = walk(model, policy, 50, min(steps, 10_000), stream(0, "picture")).actions
    edges = np.linspace(0, actions.shape[1], min(actions.shape[1], 50) + 1)
    bins = np.broadcast_to(
        np.arange(actions.shape[1]) * (len(edges) - 1) // actions.shape[1], actions.shape
    )
    live, names = actions >= 0, model.simulator.action_names
    series = _stacked(edges, bins[live], actions[live], np.ones(live.sum()), names)
    return Panel("step", "share of each action", series, kind="shares")
