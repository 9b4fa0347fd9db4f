"""A policy for a model with a world, as a trader would read it: against the price and the time.

The *price* is whatever explains the rewards best: a coordinate of the world; or the greatest, the
least or the mean of them all.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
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
from adprun.simulation.paths import Origins, Plan, Walks, plan_for, simulate_returns, walk
from adprun.worlds.paths import world_paths

STEPS, SLOW_STEPS, FEWEST_PATHS = 200_000, 10_000, 100
LONGEST_PATH, SHOWN_STEPS, SHOWN_PATHS = 20_000, 200, 4
PRICE_BINS, MOST_COLUMNS, PROFIT_BINS = 40, 60, 30
MOST_COMPONENTS = 2


class _Price(NamedTuple):
    name: str
    of: Callable[[Array], Floats]  # from states


def world_charts(model: Model, policy: StepPolicy, *_: Any) -> list[Chart]:
    plan, budget = (
        plan_for(model.criterion, LONGEST_PATH, 1e-3),
        SLOW_STEPS if policy.is_slow else STEPS,
    )
    paths = max(FEWEST_PATHS, budget // plan.steps)
    walks = walk(model, policy, paths, plan.steps, stream(0, "picture"))
    if not (walks.actions >= 0).any():
        return []
    names = _names(model)
    price = _price(model, walks, names)
    weights = plan.discount ** np.arange(plan.steps)
    returns = model.signed((walks.rewards * weights).sum(axis=1) + plan.final_weight * walks.final)
    charts = [
        Chart("policy", "The action against the price", _maps(model, policy, walks, price, names)),
        Chart("path", "Sample paths, and what was done", list(_paths(model, walks, price))),
        Chart("profit", f"The outcome of each of {paths:,} paths", [_histogram(model, returns)]),
    ]
    labels = [s.label for panel in charts[1].panels for s in panel.series if s.style == "points"]
    palette = list(dict.fromkeys([*classes_in(charts[0].panels), *labels]))
    return [replace(c, palette=palette * (c.name != "profit")) for c in charts if c.panels]


def _names(model: Model) -> list[str]:
    """`coordinate_names()` gives the state's, and then the world's."""
    world = model.simulator.world
    assert world is not None
    usual = [
        *(f"state[{j}]" for j in range(world.first)),
        *(f"world[{j}]" for j in range(world.size)),
    ]
    own = list(model.env.coordinate_names())[: len(usual)]
    return own + usual[len(own) :]


def _price(model: Model, walks: Walks, names: list[str]) -> _Price:
    """By the rewards of the action whose rewards vary most."""
    world, live = model.simulator.world, walks.actions >= 0
    assert world is not None
    prices = [
        _Price(name, lambda states, j=j: world.numbers(states)[..., j])  # type: ignore[misc]
        for j, name in enumerate(names[world.first :])
    ]
    for word, summary in (("greatest", np.max), ("least", np.min), ("mean", np.mean)):
        name = f"{word} from {names[world.first]} to {names[-1]}"
        prices.append(_Price(name, lambda s, f=summary: f(world.numbers(s), axis=-1)))  # type: ignore[misc]
    states, actions, rewards = walks.states[live], walks.actions[live], walks.rewards[live]
    rank = np.unique(actions, return_inverse=True)[1]
    sizes = np.bincount(rank, rewards**2) - np.bincount(rank, rewards) ** 2 / np.bincount(rank)
    rows = np.flatnonzero(rank == sizes.argmax())[:5_000]

    def merit(price: _Price) -> float:
        values = price.of(states[rows])
        bins = np.searchsorted(np.quantile(values, np.linspace(0, 1, 21)[1:-1]), values)
        return round(correlation_ratio(Quantity("", rewards), rows, bins), 2)

    return max(prices[: 1 if world.size == 1 else None], key=merit)


def _maps(
    model: Model, policy: StepPolicy, walks: Walks, price: _Price, names: list[str]
) -> list[Panel]:
    """Against the stage at one level, and against the level at one stage. Both are usual ones."""
    world = model.simulator.world
    assert world is not None
    live, horizon = walks.actions >= 0, model.criterion.horizon
    states, times = walks.states[live], walks.times[live]
    if not (chooses := has_choice(model, states, times)).any():
        return []
    states, times = states[chooses], times[chooses]
    levels, rank = np.unique(states[:, : world.first], axis=0, return_inverse=True)
    stages = horizon or min(walks.times.shape[1], SHOWN_STEPS)
    budget = (SLOW_STEPS if policy.is_slow else STEPS) // 2
    worlds = world_paths(model, max(20, budget // stages), stages, stream(0, "map"))
    usual = levels[np.bincount(rank.ravel()).argmax()]
    across = int(np.ptp(levels, axis=0).argmax())
    usual[across] = np.median(
        levels[(np.delete(levels - usual, across, 1) == 0).all(axis=1), across]
    )
    described = [f"{name} = {value}" for name, value in zip(names, usual.tolist(), strict=False)]
    asked, when = worlds.reshape(-1, worlds.shape[-1]), np.arange(stages).repeat(worlds.shape[1])
    asked[:, : world.first] = usual
    questions = []
    if horizon:
        questions.append(("stage", when, asked, when, ", ".join(described) * (len(levels) > 1)))
    if len(levels) > 1 or not horizon:
        middle = (
            np.resize(worlds[stages * 9 // 20 : stages * 11 // 20 + 1], asked.shape)
            if horizon
            else asked.copy()
        )
        rng = np.random.default_rng(0)
        middle[:, across] = rng.choice(np.unique(levels[:, across]), len(middle))
        title = ", ".join(
            [f"stage {stages // 2}"] * bool(horizon) + described[:across] + described[across + 1 :]
        )
        questions.append(
            (names[across], middle[:, across], middle, np.full(len(middle), horizon // 2), title)
        )
    panels = []
    for label, columns, own, own_times, title in questions:
        with suppress(FaultError):  # the model need not make sense where it never is
            actions = _actions_in(model, policy, own, own_times)
            if (acts := actions >= 0).any():
                for part in action_components(model.simulator.action_labels, actions[acts])[
                    :MOST_COMPONENTS
                ]:
                    series = _cells(columns[acts], price.of(own[acts]), part)
                    panels.append(
                        Panel(label, price.name, [series], "map", title, classes=part.classes)
                    )
    return panels


def _actions_in(model: Model, policy: StepPolicy, states: Array, times: Ints) -> Ints:
    walks, origins = (
        Walks.at(model, times[:, None]),
        Origins(states, times, 1, np.zeros(0, np.uint64)),
    )
    plan = Plan(int(times.max()) + 1)
    simulate_returns(
        model, policy, plan, len(states), stream(0, "map"), walks=walks, origins=origins
    )
    return walks.actions[:, 0]


def _cells(columns: Ints, prices: Floats, component: Quantity) -> Series:
    """In each, the commonest class, or the mean amount."""
    low, high = np.quantile(prices, [0.002, 0.998])
    width = -(-(np.ptp(columns) + 1) // MOST_COLUMNS)
    across = np.arange(columns.min(), columns.max() + width + 1, width) - 0.5
    edges = (
        np.linspace(low - 0.5 * (low == high), high + 0.5 * (low == high), PRICE_BINS + 1),
        across,
    )

    def summed(weights: Array) -> Floats:
        return np.histogram2d(prices, columns, edges, weights=weights.astype(float))[0]

    counts = summed(np.ones(len(prices)))
    if component.classes:
        cells = np.argmax(
            [summed(component.values == k) for k in range(len(component.classes))], axis=0
        )
    else:
        cells = summed(component.values) / counts.clip(1)
    return Series(component.name, across, np.where(counts > 0, cells, np.nan), edges[0])


def _paths(model: Model, walks: Walks, price: _Price) -> Iterator[Panel]:
    """An amount with many values is marked by its sign, or by the side of its median."""
    actions = walks.actions[:SHOWN_PATHS, :SHOWN_STEPS]
    if not (live := actions >= 0).any():
        return
    part, codes = (
        action_components(model.simulator.action_labels, actions[live])[0],
        np.full(actions.shape, -1),
    )
    classes, codes[live] = part.classes, part.values
    if not classes:
        middle = 0 if part.values.min() < 0 < part.values.max() else np.median(part.values)
        classes = [f"{part.name} {side} {middle:g}" for side in "<=>"]
        codes[live] = np.sign(part.values - middle) + 1
    for path, own in enumerate(codes):
        steps = np.flatnonzero(own >= 0)
        prices = price.of(walks.states[path, steps])
        series = [Series("", steps, prices, style="trace")]
        for k, name in enumerate(classes):
            if (taken := own[steps] == k).any():
                series.append(Series(name, steps[taken], prices[taken], style="points"))
        yield Panel("stage", price.name, series, title=f"path {path + 1}")


def _histogram(model: Model, returns: Floats) -> Panel:
    name = "discounted " * (model.criterion.discount < 1) + ("profit" if model.sign > 0 else "cost")
    returns = returns[np.isfinite(returns)] if np.isfinite(returns).any() else np.zeros(1)
    counts, edges = np.histogram(returns, PROFIT_BINS)
    low, middle, high = (brief(float(each), 4) for each in np.quantile(returns, [0.05, 0.5, 0.95]))
    title = f"median {middle}; from {low} to {high} on 90% of the paths"
    return Panel(
        name, "share of the paths", [Series("", edges, counts / len(returns))], "shares", title
    )
