"""A policy that takes one action a step, as charts: along one axis, or as maps over two."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial, singledispatch
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from adprun.core.arrays import Array, Floats, Ints, largest
from adprun.core.environment import Capability
from adprun.core.monitor import Monitor
from adprun.core.wording import percent
from adprun.evaluation.optimum import Optimum
from adprun.models.model import Model
from adprun.policies.gridded import CornerPolicy, GridPolicy
from adprun.policies.mixture import Mixture
from adprun.policies.policy import Valuation
from adprun.policies.rows import components_of, listed_policy, taken_pairs
from adprun.policies.stepping import TablePolicy
from adprun.reports.grid_charts import grid_charts
from adprun.reports.page import OTHER_ACTIONS, Chart, Grid, Panel, Series, classes_in
from adprun.reports.visit_charts import visit_panels, visits
from adprun.simulation.paths import Walks
from adprun.tables.index import GrowingIndex, index_states, locate_all
from adprun.tables.space import StateSpace, action_labels, as_vector, state_labels

THIS_POLICY = "this policy"

MOST_BINS = 250
MOST_ACTIONS = 12
NAMED_TICKS = 30

MOST_COMPONENTS = 3  # of an action, that get maps
MOST_SLICES = 3
MOST_CELLS = 120  # along an axis
MOST_CLASSES = 8  # with more actions than this, numbers get a colour scale and names are lumped
FEW_STATES = 10_000  # which maps alone explain well enough
FOLLOWED_STEPS = 200  # of a small model, to find the slices that it visits most
MOST_MAPPED = 3  # coordinates, of states that are not listed


@singledispatch
def policy_charts(
    model: Model, policy: Any, found: Valuation | None, optimum: Optimum | None, seed: int
) -> Sequence[Chart | Grid]:
    """Return the charts that show a policy. A family adds its charts' names to `CHART_NAMES`."""
    if isinstance(policy, Mixture):
        return _mixture_charts(model, policy, seed)
    if not model.has_discrete_states or isinstance(policy, GridPolicy | CornerPolicy):
        return grid_charts(model, policy)
    listed = listed_policy(policy, model, found)
    walks = None
    explaining: list[Panel] = []
    path: list[Panel] = []
    if listed is None or _needs_visits(model, listed[1].space):
        walks = visits(model, listed[1] if listed and listed[0] is model else policy)
    if walks is not None and (listed is None or len(listed[1].space) > FEW_STATES):
        names = _coordinate_names(model, model.dimensions, None)
        explaining, path = visit_panels(model, walks, names)
    caption = "The policy, in the states with a choice that it visits"
    if listed is None:
        charts = [Chart("policy", caption, [*explaining, *_visited_maps(model, walks)])]
    else:
        charts = [_listed_chart(model, *listed, found, optimum, walks)]
        charts.append(Chart("visited", caption, explaining))
    charts = [chart for chart in (*charts, Chart("path", "A sample path", path)) if chart.panels]
    panels = [panel for chart in charts for panel in chart.panels]
    labels = [s.label for panel in explaining if panel.kind == "lines" for s in panel.series]
    palette = list(dict.fromkeys([*classes_in(panels), *labels]))
    return [replace(chart, palette=palette) for chart in charts]


def _mixture_charts(model: Model, policy: Mixture, seed: int) -> list[Chart]:
    """Return each chart with the panels of every side of the coin, each titled with its chance."""
    charts: dict[str, Chart] = {}
    for chance, table in zip(policy.chances, policy.tables, strict=True):
        valued = table.exact_value(model, None, Monitor())
        side = f"on {percent(float(chance))} of the paths"
        for chart in policy_charts(model, table, valued, None, seed):
            assert isinstance(chart, Chart)
            panels = [_of_one_side(panel, side) for panel in chart.panels]
            earlier = charts.get(chart.name, replace(chart, panels=[], palette=[]))
            charts[chart.name] = replace(
                chart,
                caption=f"{chart.caption}, for each side of the coin that is tossed at the start",
                panels=[*earlier.panels, *panels],
                palette=list(dict.fromkeys([*earlier.palette, *chart.palette])),
            )
    return list(charts.values())


def _of_one_side(panel: Panel, side: str) -> Panel:
    series = [
        replace(each, label="these rules") if each.label == THIS_POLICY else each
        for each in panel.series
    ]
    return replace(panel, series=series, title=", ".join(filter(None, [panel.title, side])))


def _needs_visits(model: Model, space: StateSpace) -> bool:
    """Return whether paths are needed, to choose a map's slices or to explain a large table."""
    is_sliced = model.offers(Capability.OWN_STEP) and model.dimensions > 2 and not model.is_plain
    return is_sliced and (_suits_maps(model, space.places) or len(space) > FEW_STATES)


def _listed_chart(
    model: Model,
    listed: Model,
    table: TablePolicy,
    found: Valuation | None,
    optimum: Optimum | None,
    walks: Walks | None,
) -> Chart:
    """Return the chart of a table. `listed` is the model whose list of states the table has."""
    staged = table.period > 1 or table.space.layers is not None
    if panels := _listed_maps(model, table, found, walks):
        return Chart("policy", "The policy and its values" + " at one stage" * staged, panels)
    if panels := _stage_maps(listed, table):
        return Chart("policy", "The policy, against the stage and the state", panels)
    axis = _Axis(listed)
    optimal = optimum.values if optimum and listed is model else None
    panels = [
        *(_component_panels(table, axis) or [_shares(table, axis)]),
        *_value_panel(listed, found, optimal, axis),
    ]
    return Chart("policy", "The policy" + " at the first stage" * staged, panels)


class _Axis:
    """States put in bins along the environment's own axis."""

    def __init__(self, model: Model) -> None:
        space = model.space
        self.states = len(space) if space.layers is None else int(space.layers[1])
        given = model.positions(space.places[: self.states])
        if given is None and space.names is None and space.places.shape[1] == 1:
            given = space.places[: self.states, 0]
        position = np.arange(self.states) if given is None else given
        low = position.min()
        span = np.ptp(position) + 1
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
    """Return each action's share of each bin.

    Where a bin has states with a choice, those without one are left out.
    """
    taken = taken_pairs(table, 0)
    states, pairs, chances = (part[taken[0] < axis.states] for part in taken)
    chooses = np.diff(table.space.first_pair)[: axis.states] > 1
    counted = chooses | (axis.means(chooses) == 0)[axis.bin]
    actions = table.space.pair_actions()[pairs]
    weights = chances * counted[states]
    series = _stacked(axis.edges, axis.bin[states], actions, weights, table.space.action_names)
    return axis.panel("share of each action", series, kind="shares")


def _component_panels(table: TablePolicy, axis: _Axis) -> list[Panel]:
    """Return a panel for each component of the action, if those are vectors of numbers."""
    states, pairs, chances = taken_pairs(table, 0)
    actions = table.space.pair_actions()[pairs]
    x = (axis.edges[:-1] + axis.edges[1:]) / 2
    panels = []
    for name, values in _numeric_components(table.space).items():
        means = axis.means(np.bincount(states, chances * values[actions]))
        series = Series("", x, means, style="marked" if len(x) <= NAMED_TICKS else "line")
        panels.append(axis.panel(name if len(x) == axis.states else f"mean {name}", [series]))
    return panels


def _numeric_components(space: StateSpace) -> dict[str, Floats]:
    """Return the first few components' values in every action, if all are numbers."""
    components = list(components_of(action_labels(space)).items())[:MOST_COMPONENTS]
    if not all(isinstance(v, Real | None) for _, values in components for v in values):
        return {}
    return {
        f"action[{name}]" if name.isdecimal() else name: np.array(values, float)
        for name, values in components
    }


def _stage_maps(model: Model, table: TablePolicy) -> list[Panel]:
    """Return maps over the stage and a state of one number, for each component of the action."""
    space = table.space
    components = _numeric_components(space)
    is_staged = space.layers is not None or (table.period > 1 and model.criterion.horizon > 0)
    if not (components and is_staged and space.places.shape[1] == 1):
        return []
    rules = table.most_likely().cycle
    phases = np.unique(np.linspace(0, len(rules) - 1, MOST_CELLS).round().astype(int))
    stages = np.concatenate([space.stages(phase) for phase in phases])
    places = np.column_stack([stages, np.tile(space.places[:, 0], len(phases))])
    actions = space.pair_actions()[space.first_pair[:-1] + rules[phases]].ravel()
    decides = stages < model.criterion.horizon
    (state,) = model.env.coordinate_names() or ["state"]
    return [
        _map(places[decides], "stage", state, "", name, values[actions[decides]], ())
        for name, values in components.items()
    ]


def _stacked(
    edges: Array, bins: Ints, actions: Ints, weights: Array, names: Sequence[str]
) -> list[Series]:
    count = len(edges) - 1
    totals = np.maximum(np.bincount(bins, weights, count), 1e-300)
    taken, rank = np.unique(actions, return_inverse=True)
    use = np.bincount(rank, weights)
    most_used = np.argsort(-use, kind="stable")[: min(MOST_ACTIONS, np.count_nonzero(use))]
    shown = taken[np.sort(most_used)]
    groups = {names[action] or "(terminal)": actions == action for action in shown}
    if np.count_nonzero(use) > MOST_ACTIONS:
        groups[OTHER_ACTIONS] = ~np.isin(actions, shown)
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
    series = [Series(THIS_POLICY, x, axis.means(values), style=style)]
    if optimal is not None and label == "value":
        first = np.atleast_2d(optimal)[0]
        first = first if model.space.identities is None else first[model.space.identities]
        series.append(Series("optimum", x, axis.means(first), style="reference"))
    yield axis.panel(label if len(x) == axis.states else f"mean {label}", series)


class _Points(NamedTuple):
    """States, each with its likeliest action, how often it is visited, and perhaps its value."""

    coordinates: Array
    actions: Ints
    visits: Floats
    names: Sequence[str]  # of the coordinates
    action_names: Sequence[str]
    values: tuple[str, Floats] | None = None


def plotted_values(model: Model, found: Valuation) -> tuple[str, Floats]:
    """Return a label and the values to plot: relative ones, if every state has the same gain."""
    assert found.values is not None
    values = model.signed(np.atleast_2d(found.values)[0])
    bias = model.signed_bias(found.bias)
    if bias is not None and np.ptp(values) <= 1e-6 * largest(values):
        return "relative value", bias
    return "value", np.where(np.isfinite(values), values, np.nan)


def _listed_maps(
    model: Model, table: TablePolicy, found: Valuation | None, walks: Walks | None
) -> list[Panel]:
    space = table.space
    if not _suits_maps(model, space.places):
        return []
    rule = table.most_likely().cycle[0]
    states = slice(None)
    if space.layers is not None:  # early stages have few states
        stage = int(np.diff(space.layers[:-1]).argmax())
        states = slice(*space.layers[stage : stage + 2])
    places = space.places[states]
    actions = space.pair_actions()[space.first_pair[:-1] + rule][states]
    weights = np.ones(len(places))
    if walks is not None:
        seen, _, counts = _visited(walks)
        near = locate_all(index_states(places), seen, strict=False)
        weights += np.bincount(near[near >= 0], counts[near >= 0] * len(places), len(places))
    elif model.is_plain:
        weights += _visits_by_table(model, table)[states] * len(places)
    label, values = plotted_values(found.model, found) if found and found.model else ("", None)
    names = _coordinate_names(model, places.shape[1], state_labels(space, [0])[0])
    valued = None if values is None else (label, values[states])
    return _maps(_Points(places, actions, weights, names, space.action_names, valued))


def _visits_by_table(model: Model, table: TablePolicy) -> Floats:
    """Return how often the policy is in each state in its first steps, with no simulation."""
    onward = model.table.mdp.chain(table.cycle[0]).transitions.T
    law = model.space.start
    visits = np.zeros(len(law))
    for _ in range(min(model.criterion.horizon or FOLLOWED_STEPS, FOLLOWED_STEPS)):
        visits += law
        law = onward @ law
    return visits


def _visited_maps(model: Model, walks: Walks | None) -> list[Panel]:
    """Return maps of the visited states.

    With many coordinates, hardly any visited states would share a map.
    """
    if walks is None or model.dimensions > MOST_MAPPED:
        return []
    seen, actions, counts = _visited(walks)
    if not len(seen) or not _suits_maps(model, seen):
        return []
    names = _coordinate_names(model, seen.shape[1], None)
    taken, rank = np.unique(actions, return_inverse=True)
    action_names = [model.simulator.action_names[action] for action in taken.tolist()]
    return _maps(_Points(seen, rank, counts, names, action_names))


def _suits_maps(model: Model, places: Array) -> bool:
    """Return whether to draw maps. An environment with an axis of its own is drawn along that."""
    return places.shape[1] > 1 and model.positions(places[:1]) is None


def _coordinate_names(model: Model, count: int, example: Any) -> Sequence[str]:
    declared = model.env.coordinate_names() or getattr(example, "_fields", None)
    return declared or [f"state[{j}]" for j in range(count)]


def _visited(paths: Walks) -> tuple[Array, Ints, Floats]:
    """Return the distinct states of some paths, each one's action, and its count of visits."""
    live = paths.actions >= 0
    width = paths.states.shape[2]
    distinct = GrowingIndex(width)
    position = distinct.extend(paths.states[live])
    actions = np.zeros(len(distinct), int)
    actions[position] = paths.actions[live]
    return distinct.states, actions, np.bincount(position).astype(float)


def _maps(points: _Points) -> list[Panel]:
    """Return maps that the two coordinates with most values span, for a few slices of the rest."""
    ranges = [len(np.unique(column)) for column in points.coordinates.T]
    across, up = sorted(np.argsort(np.negative(ranges), kind="stable")[:2].tolist())
    others = [j for j in range(len(ranges)) if j not in (across, up)]
    slices = _slices(points, others)
    panels = []
    shown = np.unique(points.actions[np.concatenate(slices)])
    for states in slices:
        if len(states) < 4 and others:
            continue
        fixed = zip(others, points.coordinates[states[0], others].tolist(), strict=True)
        title = ", ".join(f"{points.names[j]} = {value:g}" for j, value in fixed)
        draw = partial(
            _map,
            points.coordinates[states][:, [across, up]],
            points.names[across],
            points.names[up],
            title,
        )
        colours = _colours(points.actions[states], shown, points.action_names)
        panels += [draw(*each) for each in colours]
        if points.values:
            panels.append(draw(points.values[0], points.values[1][states], ()))
    return panels


def _slices(points: _Points, others: list[int]) -> list[Ints]:
    """Return the states in the most visited slices, among those with most to show."""
    setting = np.zeros(len(points.actions), int)
    for j in others:
        rank = np.unique(points.coordinates[:, j], return_inverse=True)[1]
        setting = np.unique(setting * (rank.max() + 1) + rank, return_inverse=True)[1]
    pairs = np.unique(setting * (points.actions.max() + 1.0) + points.actions)
    variety = np.bincount((pairs // (points.actions.max() + 1.0)).astype(int)).clip(max=3)
    order = np.lexsort((-np.bincount(setting, points.visits), -variety))
    return [np.flatnonzero(setting == chosen) for chosen in order[:MOST_SLICES]]


def _colours(
    actions: Ints, shown: Ints, names: Sequence[str]
) -> list[tuple[str, Floats, list[str]]]:
    """Return for each map its label, each state's number, and any classes that those stand for.

    Where the actions are too many vectors for a legend, each component gets a map.
    """
    numbers = {names[action]: as_vector(names[action]) or [] for action in shown if names[action]}
    rank = np.searchsorted(shown, actions)
    widths = set(map(len, numbers.values()))
    width = widths.pop() if len(widths) == 1 else 0
    if width and len(shown) > (3 if width == 1 else MOST_CLASSES):
        table = np.array([numbers.get(names[action], [np.nan] * width) for action in shown])
        labels = re.findall(r"(\w+)=", next(iter(numbers)))
        labels = labels or ["action" + f"[{k}]" * (width > 1) for k in range(width)]
        return [
            (label, component[rank], [])
            for label, component in zip(labels[:MOST_COMPONENTS], table.T, strict=False)
        ]
    classes = [names[action] or "(terminal)" for action in shown]
    if len(classes) > MOST_CLASSES:
        classes[MOST_CLASSES - 1 :] = [OTHER_ACTIONS]
    return [("action", rank.clip(max=MOST_CLASSES - 1).astype(float), classes)]


def _map(
    places: Array,
    across: str,
    up: str,
    title: str,
    label: str,
    cells: Floats,
    classes: Sequence[str],
) -> Panel:
    (columns, x), (rows, y) = (_cells(axis) for axis in places.T)
    grid = np.full((len(y) - 1, len(x) - 1), np.nan)
    grid[rows, columns] = cells
    return Panel(across, up, [Series(label, x, grid, y)], "map", title, classes=classes)


def _cells(values: Array) -> tuple[Ints, Floats]:
    """Return each value's cell, and the cells' edges.

    Where values share a cell, one of them is shown.
    """
    distinct = np.unique(values).astype(float)
    step = np.diff(distinct).min() if len(distinct) > 1 else 1.0
    count = min(MOST_CELLS, round(np.ptp(distinct) / step) + 1)
    edges = np.linspace(distinct[0] - step / 2, distinct[-1] + step / 2, count + 1)
    return np.searchsorted(edges, values) - 1, edges
