"""A policy as rows for policy.csv and as charts."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from adprun.compiling.streams import stream
from adprun.core.arrays import Array, Floats, Ints, owners
from adprun.models.model import LISTED_STATES, Model
from adprun.policies.rollouts import walk
from adprun.policies.slopes import SlopePolicy
from adprun.policies.stepping import StepPolicy, TablePolicy
from adprun.reports.page import Chart, Panel, Series
from adprun.runs import asset_views
from adprun.runs.run import Outcome

MOST_ROWS = 2_000_000
ROWS_PER_BATCH = 100_000
MOST_BINS = 250
MOST_ACTIONS = 12
NAMED_TICKS = 30


def _table(outcome: Outcome) -> TablePolicy | None:
    policy, model = outcome.solution.policy, outcome.model
    if isinstance(policy, TablePolicy) or (
        isinstance(policy, StepPolicy) and model.fits(LISTED_STATES)
    ):
        return policy.tabulate(model)
    return None


def _values(outcome: Outcome) -> Floats | None:
    """(stages, states): the true values, or an exact method's own."""
    values = outcome.solution.values if outcome.score.values is None else outcome.score.values
    return None if values is None else np.atleast_2d(values)


def _choices(table: TablePolicy, phase: int) -> tuple[Ints, Ints, Floats]:
    """The states, action indices and probabilities of the pairs that the policy can take."""
    rule, first = table.cycle[phase], table.space.first_pair
    if table.deterministic:
        return np.arange(len(rule)), rule, np.ones(len(rule))
    pairs = np.flatnonzero(rule)
    states = owners(first)[pairs]
    return states, pairs - first[states], rule[pairs]


def policy_rows(outcome: Outcome) -> tuple[list[str], Iterable[Sequence[Any]]] | None:
    if isinstance(outcome.solution.policy, SlopePolicy):
        return asset_views.policy_rows(outcome.model, outcome.solution.policy)
    table = _table(outcome)
    if table is None or table.cycle.size > MOST_ROWS:
        return None
    extras = {
        "stage": table.period > 1,
        "probability": not table.deterministic,
        "bias": outcome.score.bias is not None,
    }
    columns = ["state", "action", "value", *(name for name, shown in extras.items() if shown)]
    return columns, _rows(table, _values(outcome), outcome.score.bias, columns)


def _rows(
    table: TablePolicy, values: Floats | None, bias: Floats | None, columns: list[str]
) -> Iterator[Sequence[Any]]:
    space = table.space
    for phase in range(table.period):
        known = values[phase] if values is not None and phase < len(values) else None
        choices = _choices(table, phase)
        for first in range(0, len(choices[0]), ROWS_PER_BATCH):
            states, action_indices, chances = (
                part[first : first + ROWS_PER_BATCH] for part in choices
            )
            cells: dict[str, Any] = {
                "state": space.state_names(states),
                "action": [
                    space.action_names[a] for a in space.actions_at(states, action_indices).tolist()
                ],
                "value": [None] * len(states) if known is None else known[states].tolist(),
                "stage": [phase] * len(states),
                "probability": chances.tolist(),
                "bias": None if bias is None else bias[states].tolist(),
            }
            yield from zip(*(cells[name] for name in columns), strict=True)


def policy_charts(outcome: Outcome) -> list[Chart]:
    policy, model = outcome.solution.policy, outcome.model
    if isinstance(policy, SlopePolicy):
        return asset_views.policy_charts(model, policy, outcome.optimum, outcome.result["seed"])
    if (table := _table(outcome)) is None:
        assert isinstance(policy, StepPolicy)
        return [
            Chart("policy", "The policy, along simulated paths", [_simulated_shares(model, policy)])
        ]
    axis = _Axis(model)
    panels = [_shares(table, axis), *_value_panel(outcome, axis)]
    return [Chart("policy", "The policy" + " at the first stage" * (table.period > 1), panels)]


class _Axis:
    """States put in bins along the environment's own axis."""

    def __init__(self, model: Model) -> None:
        space = model.space
        given = model.env.positions(space.coordinates)
        position = np.arange(len(space)) if given is None else given
        low, span = position.min(), np.ptp(position) + 1
        bins = int(min(span, MOST_BINS))
        self.edges = low - 0.5 + np.linspace(0, span, bins + 1)
        self.bin = ((position - low) * (bins / span)).astype(int)
        named = given is None and len(space) <= NAMED_TICKS
        self.ticks = space.state_names(range(len(space))) if named else []
        unnamed = given is None and not named and model.env.position_name == "state"
        self.label = "state, in the order of policy.csv" if unnamed else model.env.position_name

    def means(self, values: Array) -> Floats:
        with np.errstate(invalid="ignore"):
            return np.bincount(self.bin, values) / np.bincount(self.bin)

    def panel(self, y_label: str, series: list[Series], **options: Any) -> Panel:
        return Panel(self.label, y_label, series, x_ticks=self.ticks, **options)


def _shares(table: TablePolicy, axis: _Axis) -> Panel:
    """Where a bin has states with a choice, those without one are left out."""
    states, action_indices, chances = _choices(table, 0)
    chooses = np.diff(table.space.first_pair) > 1
    counted = chooses | (axis.means(chooses) == 0)[axis.bin]
    actions, weights = table.space.actions_at(states, action_indices), chances * counted[states]
    series = _stacked(axis.edges, axis.bin[states], actions, weights, table.space.action_names)
    return axis.panel("share of each action", series, kind="shares")


def _stacked(
    edges: Array, bins: Ints, actions: Ints, weights: Array, names: Sequence[str]
) -> list[Series]:
    count = len(edges) - 1
    totals, use = (
        np.maximum(np.bincount(bins, weights, count), 1e-300),
        np.bincount(actions, weights),
    )
    shown = np.sort(np.argsort(-use, kind="stable")[: min(MOST_ACTIONS, np.count_nonzero(use))])
    groups = {names[action] or "(terminal)": actions == action for action in shown}
    if np.count_nonzero(use) > MOST_ACTIONS:
        groups["other actions"] = ~np.isin(actions, shown)
    return [
        Series(name, edges, np.bincount(bins, weights * rows, count) / totals)
        for name, rows in groups.items()
    ]


def _value_panel(outcome: Outcome, axis: _Axis) -> Iterator[Panel]:
    values, optimal = _values(outcome), outcome.optimum.values if outcome.optimum else None
    x = (axis.edges[:-1] + axis.edges[1:]) / 2
    style: Any = "marked" if len(x) <= NAMED_TICKS else "line"
    if outcome.score.bias is not None and values is not None and np.ptp(values) < 1e-6:
        yield axis.panel(
            "relative value",
            [Series("this policy", x, axis.means(outcome.score.bias), style=style)],
        )
    elif values is not None:
        series = [Series("this policy", x, axis.means(values[0]), style=style)]
        if optimal is not None:
            series.append(
                Series("optimum", x, axis.means(np.atleast_2d(optimal)[0]), style="reference")
            )
        yield axis.panel("value" if len(x) == values.shape[1] else "mean value", series)


def _simulated_shares(model: Model, policy: StepPolicy) -> Panel:
    steps = model.criterion.horizon or 1_000
    actions = walk(model, policy, 50, min(steps, 10_000), stream(0, "picture")).actions
    edges = np.linspace(0, actions.shape[1], min(actions.shape[1], 50) + 1)
    bins = np.broadcast_to(
        np.arange(actions.shape[1]) * (len(edges) - 1) // actions.shape[1], actions.shape
    )
    live, names = actions >= 0, model.simulator.source.action_names
    series = _stacked(edges, bins[live], actions[live], np.ones(live.sum()), names)
    return Panel("step", "share of each action", series, kind="shares")
