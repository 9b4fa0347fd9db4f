"""A policy for a model with a world, as a trader would read it: against the price and the time.

The *price* is whatever explains the rewards best: a coordinate of the world; or the greatest, the
least or the mean of them all.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from adprun.compiling.streams import stream
from adprun.core.arrays import Array, Floats, Ints
from adprun.core.wording import brief
from adprun.models.faults import FaultError
from adprun.models.model import Model
from adprun.policies.stepping import StepPolicy
from adprun.reports.page import Chart, Panel, Series, classes_in
from adprun.reports.visit_charts import Quantity, action_components, correlation_ratio, has_choice
from adprun.simulation.asking import actions_in
from adprun.simulation.paths import Walks, plan_for, walk
from adprun.worlds.model import world_of
from adprun.worlds.paths import world_paths

# The steps that the charts may simulate, of a quick policy and of a slow one; and the fewest paths.
STEPS = 200_000
SLOW_STEPS = 10_000
FEWEST_PATHS = 100
# A path with no horizon is cut here.
LONGEST_PATH = 20_000
# This many sample paths are drawn, each for at most this many steps.
SHOWN_PATHS = 4
SHOWN_STEPS = 200
# The rows and the most columns of a map, and the bins of the histogram. More would leave gaps.
PRICE_BINS = 40
MOST_COLUMNS = 60
PROFIT_BINS = 30
REAL_COLUMNS = 41  # of a map across a real coordinate
# This many components of an action get maps.
MOST_COMPONENTS = 2


class _Price(NamedTuple):
    name: str
    of: Callable[[Array], Floats]  # from states


class _Question(NamedTuple):
    """Some states to ask the policy about, for one map."""

    label: str  # of the horizontal axis
    columns: Array  # each state's place along that
    states: Array
    times: Ints
    title: str


def world_charts(model: Model, policy: StepPolicy, *_: Any) -> list[Chart]:
    """Return maps of the action, some sample paths, and a histogram of the outcome."""
    plan = plan_for(model.criterion, LONGEST_PATH, negligible=1e-3)
    paths = max(FEWEST_PATHS, (SLOW_STEPS if policy.is_slow else STEPS) // plan.steps)
    walks = walk(model, policy, paths, plan.steps, stream(0, "picture"))
    if not (walks.actions >= 0).any():
        return []
    names = _names(model)
    price = _price(model, walks, names)
    maps = _maps(model, policy, walks, price, names)
    sample_paths = list(_paths(model, walks, price))
    marks = [s.label for panel in sample_paths for s in panel.series if s.style == "points"]
    palette = list(dict.fromkeys([*classes_in(maps), *marks]))
    weights = plan.discount ** np.arange(plan.steps)
    returns = model.signed((walks.rewards * weights).sum(axis=1) + plan.final_weight * walks.final)
    charts = [
        Chart("policy", "The action against the price", maps, palette),
        Chart("path", "Sample paths, and what was done", sample_paths, palette),
        Chart("profit", f"The outcome of each of {paths:,} paths", [_histogram(model, returns)]),
    ]
    return [chart for chart in charts if chart.panels]


def _names(model: Model) -> list[str]:
    """Return a name for each coordinate of the level, and then of the world."""
    world = world_of(model)
    usual = [f"state[{j}]" for j in range(world.first)] + [f"world[{j}]" for j in range(world.size)]
    given = list(model.env.coordinate_names())[: len(usual)]
    return given + usual[len(given) :]


def _price(model: Model, walks: Walks, names: list[str]) -> _Price:
    """Return what best explains the rewards of the action whose rewards vary most."""
    world = world_of(model)

    def coordinate(j: int, states: Array) -> Floats:
        return world.numbers(states)[..., j]

    def summarised(summary: Callable[..., Floats], states: Array) -> Floats:
        return summary(world.numbers(states), axis=-1)

    prices = [_Price(name, partial(coordinate, j)) for j, name in enumerate(names[world.first :])]
    if world.size == 1:
        return prices[0]
    summaries: dict[str, Any] = {"greatest": np.max, "least": np.min, "mean": np.mean}
    for word, summary in summaries.items():
        name = f"{word} from {names[world.first]} to {names[-1]}"
        prices.append(_Price(name, partial(summarised, summary)))

    live = walks.actions >= 0
    states = walks.states[live]
    rewards = walks.rewards[live]
    _, action = np.unique(walks.actions[live], return_inverse=True)
    squares = np.bincount(action, rewards**2) - np.bincount(action, rewards) ** 2 / np.bincount(
        action
    )
    rows = np.flatnonzero(action == squares.argmax())[:5_000]

    def explained_share(price: _Price) -> float:
        values = price.of(states[rows])
        bins = np.searchsorted(np.quantile(values, np.linspace(0, 1, 21)[1:-1]), values)
        return round(correlation_ratio(Quantity("", rewards), rows, bins), 2)

    return max(prices, key=explained_share)


def _maps(
    model: Model, policy: StepPolicy, walks: Walks, price: _Price, names: list[str]
) -> list[Panel]:
    """Return the action against the price, and against the stage or the level."""
    live = walks.actions >= 0
    states = walks.states[live]
    states = states[has_choice(model, states, walks.times[live])]
    if not len(states):
        return []
    stages = model.criterion.horizon or min(walks.times.shape[1], SHOWN_STEPS)
    budget = (SLOW_STEPS if policy.is_slow else STEPS) // 2
    worlds = world_paths(model, max(20, budget // stages), stages, stream(0, "map"))
    panels = []
    for question in _questions(model, states, worlds, names):
        with suppress(FaultError):  # the model need not make sense where it never is
            actions = actions_in(model, policy, question.states, question.times)
            acts = actions >= 0
            if not acts.any():
                continue
            components = action_components(model.simulator.action_labels, actions[acts])
            for part in components[:MOST_COMPONENTS]:
                series = _cells(question.columns[acts], price.of(question.states[acts]), part)
                panel = Panel(question.label, price.name, [series], "map", question.title)
                panels.append(replace(panel, classes=part.classes))
    return panels


def _questions(model: Model, met: Array, worlds: Array, names: list[str]) -> list[_Question]:
    """Return states at every stage of one usual level, and at every level of the middle stage.

    `met` are states in which the policy had a choice, and `worlds` are paths of the world.
    """
    width = world_of(model).first
    horizon = model.criterion.horizon
    stages, paths, _ = worlds.shape
    layout = model.simulator.layout
    levels, counts = np.unique(
        _on_points(model, layout.numbers(met[:, :width])), axis=0, return_counts=True
    )
    # The level's widest coordinate is the one that is varied. The usual level is in its middle.
    across = int(np.ptp(levels, axis=0).argmax())
    usual = levels[counts.argmax()]
    in_line = (np.delete(levels - usual, across, axis=1) == 0).all(axis=1)
    usual[across] = np.median(levels[in_line, across])
    usual[layout.wholes] = np.trunc(usual[layout.wholes])
    described = [f"{name} = {value:g}" for name, value in zip(names, usual.tolist(), strict=False)]
    worlds[..., :width] = layout.vectors(usual)
    every_stage = worlds.reshape(stages * paths, -1)

    questions = []
    if horizon:
        times = np.arange(stages).repeat(paths)
        title = ", ".join(described) if len(levels) > 1 else ""
        questions.append(_Question("stage", times, every_stage, times, title))
    if len(levels) > 1 or not horizon:
        middle = worlds[stages * 9 // 20 : stages * 11 // 20 + 1] if horizon else worlds
        states = np.resize(middle, every_stage.shape)
        values = np.unique(levels[:, across])
        if across not in layout.wholes:
            values = np.linspace(values[0], values[-1], REAL_COLUMNS)
        varied = np.tile(usual, (len(states), 1))
        varied[:, across] = np.random.default_rng(0).choice(values, len(states))
        states[:, :width] = layout.vectors(varied)
        fixed = described[:across] + described[across + 1 :]
        title = ", ".join([f"stage {stages // 2}", *fixed] if horizon else fixed)
        times = np.full(len(states), horizon // 2)
        questions.append(_Question(names[across], varied[:, across], states, times, title))
    return questions


def _on_points(model: Model, levels: Floats) -> Floats:
    """Return the levels with each real coordinate moved to one of some evenly spaced values."""
    for j in model.forms.grid.reals if model.forms.grid else ():
        values = np.linspace(levels[:, j].min(), levels[:, j].max(), REAL_COLUMNS)
        levels[:, j] = values[np.searchsorted((values[:-1] + values[1:]) / 2, levels[:, j])]
    return levels


def _cells(columns: Array, prices: Floats, component: Quantity) -> Series:
    """Return a map's cells, each with the commonest class or the mean amount."""
    low, high = np.quantile(prices, [0.002, 0.998])
    margin = 0.5 if low == high else 0.0
    up = np.linspace(low - margin, high + margin, PRICE_BINS + 1)
    unit = np.diff(np.unique(columns)).min(initial=np.ptp(columns)) if (columns % 1).any() else 1
    unit = unit or 1
    width = unit * math.ceil((np.ptp(columns) / unit + 1) / MOST_COLUMNS)
    across = np.arange(columns.min(), columns.max() + width + unit / 2, width) - unit / 2

    def summed(weights: Array) -> Floats:
        return np.histogram2d(prices, columns, (up, across), weights=weights.astype(float))[0]

    counts = summed(np.ones(len(prices)))
    if component.classes:
        by_class = [summed(component.values == k) for k in range(len(component.classes))]
        cells = np.argmax(by_class, axis=0)
    else:
        cells = summed(component.values) / counts.clip(1)
    return Series(component.name, across, np.where(counts > 0, cells, np.nan), up)


def _paths(model: Model, walks: Walks, price: _Price) -> Iterator[Panel]:
    """Yield the price along a few paths, with a mark for each action.

    An amount with many values is marked by its sign, or by the side of its median.
    """
    actions = walks.actions[:SHOWN_PATHS, :SHOWN_STEPS]
    live = actions >= 0
    if not live.any():
        return
    part = action_components(model.simulator.action_labels, actions[live])[0]
    codes = np.full(actions.shape, -1)
    classes = part.classes
    if classes:
        codes[live] = part.values
    else:
        middle = 0 if part.values.min() < 0 < part.values.max() else np.median(part.values)
        classes = [f"{part.name} {side} {middle:g}" for side in "<=>"]
        codes[live] = np.sign(part.values - middle) + 1
    for path, row in enumerate(codes):
        steps = np.flatnonzero(row >= 0)
        prices = price.of(walks.states[path, steps])
        series = [Series("", steps, prices, style="trace")]
        for k, name in enumerate(classes):
            if (taken := row[steps] == k).any():
                series.append(Series(name, steps[taken], prices[taken], style="points"))
        yield Panel("stage", price.name, series, title=f"path {path + 1}")


def _histogram(model: Model, returns: Floats) -> Panel:
    name = "profit" if model.sign > 0 else "cost"
    if model.criterion.discount < 1:
        name = f"discounted {name}"
    returns = returns[np.isfinite(returns)] if np.isfinite(returns).any() else np.zeros(1)
    counts, edges = np.histogram(returns, PROFIT_BINS)
    low, middle, high = (brief(float(each), 4) for each in np.quantile(returns, [0.05, 0.5, 0.95]))
    title = f"median {middle}; from {low} to {high} on 90% of the paths"
    series = [Series("", edges, counts / len(returns))]
    return Panel(name, "share of the paths", series, "shares", title)
