"""A policy for real states or continuous time, as curves and maps.

The policy is asked about a lattice of states. The first real coordinate runs *across* it, or the
widest whole one if none is real. The other direction is the stage or the time; with no horizon, it
is another coordinate. The rest stay as they are at the start.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from adprun.algos.gridding import GRID_OPTIMUM
from adprun.core.arrays import Floats, Ints
from adprun.evaluation.grids import walked
from adprun.models.faults import FaultError
from adprun.models.model import Model
from adprun.policies.gridded import GridPolicy, GridValues
from adprun.policies.stepping import StepPolicy
from adprun.reports.page import Chart, Panel, Series, classes_in
from adprun.reports.visit_charts import FEW_VALUES, Quantity, action_components
from adprun.simulation.asking import actions_in, at_moments
from adprun.simulation.paths import Walks

# The lattice has at most this many states across, and this many the other way.
MOST_ACROSS = 101
MOST_UP = 40
# This many of its rows are also drawn as curves.
CURVES = 4
MOST_COMPONENTS = 2  # of an action, that are drawn
# The sample path shows this many steps, and this many coordinates.
PATH_STEPS = 200
PATH_COORDINATES = 3


class _Axis(NamedTuple):
    name: str
    values: Floats
    coordinate: int | None = None  # or else it is the stage or the time

    @property
    def edges(self) -> Floats:
        middles = (self.values[:-1] + self.values[1:]) / 2
        return np.concatenate(
            [[2 * self.values[0] - middles[0]], middles, [2 * self.values[-1] - middles[-1]]]
        )


def grid_charts(model: Model, policy: StepPolicy) -> list[Chart]:
    """Return the action and the value over the lattice, and one sample path."""
    walks, _ = walked(model, policy, steps=0)
    if not (walks.actions >= 0).any():
        return []
    names = model.names()[0]
    width = model.simulator.layout.width
    names = names if len(names) == width else [f"state[{j}]" for j in range(width)]
    panels: list[Panel] = []
    with suppress(FaultError):  # a rule need not make sense where it never is
        panels = list(_lattice_panels(model, policy, walks, names))
    path = list(_path_panels(model, walks, names))
    palette = classes_in([*panels, *path])
    charts = [
        Chart("policy", "The policy, and the optimal values on the grid", panels, palette),
        Chart("path", "A sample path", path, palette),
    ]
    return [chart for chart in charts if chart.panels]


def _known_values(model: Model, policy: StepPolicy) -> GridValues | None:
    if isinstance(policy, GridPolicy):
        return policy.values
    return model.once(GRID_OPTIMUM, lambda: None).values if model.knows(GRID_OPTIMUM) else None


def _axes(model: Model, walks: Walks, names: list[str]) -> list[_Axis]:
    """Return the one or two axes of the lattice."""
    layout = model.simulator.layout
    met = layout.numbers(walks.states[walks.actions >= 0])
    points = layout.grid.points if layout.grid else [None] * layout.width
    axes = [
        _Axis(name, np.unique(met[:, j]) if axis is None else axis, j)
        for j, (name, axis) in enumerate(zip(names, points, strict=True))
    ]
    axes.sort(key=lambda axis: (axis.coordinate in layout.wholes, -len(axis.values)))
    if model.duration:
        axes.insert(1, _Axis("time", model.duration * (np.arange(MOST_UP) + 0.5) / MOST_UP))
    elif model.criterion.horizon:
        axes.insert(1, _Axis("stage", np.arange(float(model.criterion.horizon))))
    axes = [axis for axis in axes if len(axis.values) > 1]
    return [
        axis._replace(values=_spread(axis.values, most))
        for axis, most in zip(axes, (MOST_ACROSS, MOST_UP), strict=False)
    ]


def _spread(values: Floats, most: int) -> Floats:
    return values[np.unique(np.linspace(0, len(values) - 1, most).round().astype(int))]


def _lattice_panels(
    model: Model, policy: StepPolicy, walks: Walks, names: list[str]
) -> Iterator[Panel]:
    axes = _axes(model, walks, names)
    if not axes:
        return
    simulator = model.simulator
    start = simulator.layout.numbers(simulator.starts[simulator.likeliest_start])[: len(names)]
    lattice = np.meshgrid(*(axis.values for axis in axes))
    levels = np.tile(start, (lattice[0].size, 1))
    moments = np.zeros(len(levels))
    for axis, along in zip(axes, lattice, strict=True):
        (moments if axis.coordinate is None else levels[:, axis.coordinate])[:] = along.ravel()
    states, times = at_moments(model, levels, moments)
    actions = actions_in(model, policy, states, times)
    live = actions >= 0
    if not live.any():
        return

    shown = _components(model, actions[live])
    if values := _known_values(model, policy):
        worth = model.signed(values.in_rows(states[live], times[live], extends=False))
        is_relative = model.criterion.kind == "average"
        worth = worth / (model.clock or 1) if is_relative else worth
        worth[np.abs(worth) > 2 * np.abs(values.values[np.isfinite(values.values)]).max()] = np.nan
        shown.append(Quantity("relative value" if is_relative else "value", worth))
    varied = [axis.coordinate for axis in axes]
    title = ", ".join(f"{name} = {start[j]:g}" for j, name in enumerate(names) if j not in varied)
    for quantity in shown:
        cells = np.full(len(live), np.nan)
        cells[live] = quantity.values
        for panel in _panels_of(quantity, cells.reshape(-1, len(axes[0].values)), axes):
            yield replace(panel, title=title)


def _components(model: Model, actions: Ints) -> list[Quantity]:
    """Return those to draw. Among many actions, numbers are amounts however few are taken."""
    labels = model.simulator.action_labels
    few = FEW_VALUES if len(labels) <= FEW_VALUES else 0
    return action_components(labels, actions, few)[:MOST_COMPONENTS]


def _panels_of(quantity: Quantity, cells: Floats, axes: list[_Axis]) -> Iterator[Panel]:
    """Yield curves of an amount, and a map if there are two axes. Classes on one axis are bands."""
    across, *others = axes
    if not quantity.classes:
        rows = _spread(np.arange(len(cells)), CURVES)
        labels = [f"{up.name} = {up.values[row]:.4g}" for up in others for row in rows] or [""]
        curves = [
            Series(label, across.values, cells[row])
            for label, row in zip(labels, rows, strict=True)
        ]
        yield Panel(across.name, quantity.name, curves)
    elif not others:
        yield _bands(quantity, cells[0], across.name, across.edges)
    for up in others:
        series = Series(quantity.name, across.edges, cells, up.edges)
        yield Panel(across.name, up.name, [series], "map", classes=quantity.classes)


def _bands(quantity: Quantity, codes: Floats | Ints, x_label: str, edges: Floats) -> Panel:
    bands = [Series(name, edges, 1.0 * (codes == k)) for k, name in enumerate(quantity.classes)]
    return Panel(x_label, f"{quantity.name}: share of each", bands, "shares")


def _path_panels(model: Model, walks: Walks, names: list[str]) -> Iterator[Panel]:
    steps = min(PATH_STEPS * (5 if model.duration else 1), int(np.sum(walks.actions[0] >= 0)))
    if not steps:
        return
    numbers = model.simulator.layout.numbers(walks.states[0, :steps])
    x_label, x = ("time", numbers[:, -1]) if model.duration else ("step", np.arange(float(steps)))
    for name, column in list(zip(names, numbers.T, strict=False))[:PATH_COORDINATES]:
        yield Panel(x_label, name, [Series("", x, column)])
    for part in _components(model, walks.actions[0, :steps]):
        if part.classes:
            yield _bands(part, part.values, x_label, np.append(x, model.duration or steps))
        else:
            yield Panel(x_label, part.name, [Series("", x, part.values)])
