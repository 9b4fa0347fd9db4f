"""Heat maps of a policy and its values over two coordinates, with any others held fixed."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from adprun.compiling.streams import stream
from adprun.core.arrays import Array, Floats, Ints, largest
from adprun.core.environment import Capability
from adprun.models.model import Model
from adprun.policies.policy import Valuation
from adprun.policies.rollouts import walk
from adprun.policies.stepping import StepPolicy, TablePolicy
from adprun.reports.page import Panel, Series
from adprun.tables.growing import GrowingIndex
from adprun.tables.index import index_states, locate_all
from adprun.tables.labels import as_vector, state_labels

MOST_SLICES = 3
MOST_CELLS = 120  # along an axis
MOST_CLASSES = 8  # with more actions than this, numbers get a colour scale and names are lumped
VISITED_STEPS = 200_000


class _Points(NamedTuple):
    """States, each with its likeliest action, how often it is visited, and perhaps its value."""

    coordinates: Array
    actions: Ints
    visits: Floats
    names: Sequence[str]  # of the coordinates
    action_names: Sequence[str]
    values: tuple[str, Floats] | None = None


def plotted_values(model: Model, found: Valuation) -> tuple[str, Floats]:
    """The first stage's values; or the relative ones, where every state has the same gain."""
    assert found.values is not None
    values, bias = model.signed(np.atleast_2d(found.values)[0]), model.signed_bias(found.bias)
    if bias is not None and np.ptp(values) <= 1e-6 * largest(values):
        return "relative value", bias
    return "value", np.where(np.isfinite(values), values, np.nan)


def listed_maps(
    model: Model, policy: StepPolicy, table: TablePolicy, found: Valuation | None
) -> list[Panel]:
    space = table.space
    if not _suits_maps(model, space.places):
        return []
    rule, states = table.most_likely().cycle[0], slice(None)
    if space.layers is not None:  # early stages have few states
        stage = int(np.diff(space.layers[:-1]).argmax())
        states = slice(*space.layers[stage : stage + 2])
    places = space.places[states]
    actions = space.pair_actions()[space.first_pair[:-1] + rule][states]
    visits = np.ones(len(places))
    if places.shape[1] > 2 and model.offers(Capability.OWN_STEP):
        seen, _, counts = _visited(model, policy)
        near = locate_all(index_states(places), seen, strict=False)
        visits += np.bincount(near[near >= 0], counts[near >= 0] * len(places), len(places))
    label, values = plotted_values(found.model, found) if found and found.model else ("", None)
    names = _coordinate_names(model, places.shape[1], state_labels(space, [0])[0])
    valued = None if values is None else (label, values[states])
    return _maps(_Points(places, actions, visits, names, space.action_names, valued))


def visited_maps(model: Model, policy: StepPolicy) -> list[Panel]:
    """Where the states cannot be listed, those that the policy visits."""
    seen, actions, counts = _visited(model, policy)
    if not len(seen) or not _suits_maps(model, seen):
        return []
    names = _coordinate_names(model, seen.shape[1], None)
    return _maps(_Points(seen, actions, counts, names, model.simulator.action_names))


def _suits_maps(model: Model, places: Array) -> bool:
    """An environment with an axis of its own is drawn along that."""
    return places.shape[1] > 1 and model.positions(places[:1]) is None


def _coordinate_names(model: Model, count: int, example: Any) -> Sequence[str]:
    own = model.env.coordinate_names() or getattr(example, "_fields", None)
    return own or [f"state[{j}]" for j in range(count)]


def _visited(model: Model, policy: StepPolicy) -> tuple[Array, Ints, Floats]:
    steps = min(model.criterion.horizon or 4_000, 4_000)
    paths = walk(model, policy, VISITED_STEPS // steps, steps, stream(0, "picture"))
    live, width = paths.actions >= 0, model.simulator.width
    distinct = GrowingIndex(width)
    position = distinct.extend(paths.states[live])
    actions = np.zeros(len(distinct), int)
    actions[position] = paths.actions[live]
    return distinct.states, actions, np.bincount(position).astype(float)


def _maps(points: _Points) -> list[Panel]:
    """The two coordinates with most values span each map."""
    ranges = [len(np.unique(column)) for column in points.coordinates.T]
    across, up = sorted(np.argsort(np.negative(ranges), kind="stable")[:2].tolist())
    others = [j for j in range(len(ranges)) if j not in (across, up)]
    slices, panels = _slices(points, others), []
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
        panels.append(draw(*_colours(points.actions[states], shown, points.action_names)))
        if points.values:
            panels.append(draw(points.values[0], points.values[1][states], ()))
    return panels


def _slices(points: _Points, others: list[int]) -> list[Ints]:
    """The most visited settings of the other coordinates, among those with most to show."""
    setting = np.zeros(len(points.actions), int)
    for j in others:
        rank = np.unique(points.coordinates[:, j], return_inverse=True)[1]
        setting = np.unique(setting * (rank.max() + 1) + rank, return_inverse=True)[1]
    pairs = np.unique(setting * (points.actions.max() + 1.0) + points.actions)
    variety = np.bincount((pairs // (points.actions.max() + 1.0)).astype(int)).clip(max=3)
    order = np.lexsort((-np.bincount(setting, points.visits), -variety))
    return [np.flatnonzero(setting == chosen) for chosen in order[:MOST_SLICES]]


def _colours(actions: Ints, shown: Ints, names: Sequence[str]) -> tuple[str, Floats, list[str]]:
    """A label, the number to colour each state by, and the classes that those stand for, if any."""
    numbers = [as_vector(names[action]) or [] for action in shown]
    rank = np.searchsorted(shown, actions)
    if len(shown) > 3 and all(
        len(number) == 1 or not names[a] for number, a in zip(numbers, shown, strict=True)
    ):
        return "action", np.array([number[0] if number else np.nan for number in numbers])[rank], []
    classes = [names[action] or "(terminal)" for action in shown]
    if len(classes) > MOST_CLASSES:
        classes[MOST_CLASSES - 1 :] = ["other actions"]
    return "action", rank.clip(max=MOST_CLASSES - 1).astype(float), classes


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
    """Each value's cell, and the cells' edges. Where values share a cell, one of them is shown."""
    distinct = np.unique(values).astype(float)
    step = np.diff(distinct).min() if len(distinct) > 1 else 1.0
    count = min(MOST_CELLS, round(np.ptp(distinct) / step) + 1)
    edges = np.linspace(distinct[0] - step / 2, distinct[-1] + step / 2, count + 1)
    return np.searchsorted(edges, values) - 1, edges
