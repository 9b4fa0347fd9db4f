"""A large policy, explained on the states that it really visits.

Each component of the action is shown against the one quantity that explains most of its variance
(the correlation ratio): a coordinate, the stage, or a sum of neighbouring coordinates, such as an
inventory position.
"""

from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from adprun.compiling.linking import specialise
from adprun.compiling.loops import compiled
from adprun.compiling.streams import stream
from adprun.core.arrays import Array, Bools, Floats, Ints
from adprun.models.model import Model
from adprun.models.simulator import feasible
from adprun.policies.stepping import StepPolicy
from adprun.reports.page import OTHER_ACTIONS, Panel, Series
from adprun.simulation.paths import Plan, Walks, probe, walk
from adprun.simulation.race import WARM_UP

# The walks take this many steps in all. More would show rarer states, and take longer.
VISITED_STEPS = 200_000
# One walk takes at most this many.
LONGEST_WALK = 4_000
# A slow policy gets only this much work, counted in the steps of a small model.
SLOW_WORK = 10_000_000
# This many of the steps are used to find what explains the actions.
EXPLAINED_STEPS = 20_000
# The sample path shows this many. More would be too crowded to read.
PATH_STEPS = 80
MOST_COMPONENTS = 6
MOST_CLASSES = 8
MOST_BINS = 40
FEW_VALUES = 4  # a component with no more is drawn as shares, and not as an amount
FEWEST_VISITS = 5  # of a bin that is drawn
MOST_SUMMED = 40  # with more coordinates, a sum must begin at the first or end at the last
PARTIAL = 0.7  # the weight of a sum of only some coordinates, of which there are many to try
WELL = 0.6  # where the best explains less, the total is shown too if it comes near
TOTAL = "sum of all coordinates"


class Quantity(NamedTuple):
    """A number at each step of the walks."""

    name: str
    values: Array
    classes: Sequence[str] = ()  # what its values 0, 1, ... stand for, if they are not amounts


def visits(model: Model, policy: StepPolicy) -> Walks:
    """Return walks under the policy, as many as its cost allows."""
    steps = min(model.criterion.horizon or LONGEST_WALK, LONGEST_WALK)
    total = model.simulator.afforded(VISITED_STEPS, PATH_STEPS)
    steps = min(steps, total)
    root = stream(0, "picture")
    if policy.is_slow:
        costs = probe(model, policy, Plan(steps), SLOW_WORK / 4, root)
        affordable = SLOW_WORK / costs.step_cost
        if not model.criterion.horizon:
            steps = int(min(steps, max(PATH_STEPS, min(4 * costs.length, affordable / 8))))
        total = int(min(total, affordable * max(1, steps / costs.length)))
    return walk(model, policy, max(4, total // steps), steps, root)


def visit_panels(
    model: Model, walks: Walks, names: Sequence[str]
) -> tuple[list[Panel], list[Panel]]:
    """Return the panels that explain the actions, and those of one path.

    `names` are the coordinates'.
    """
    live = walks.actions >= 0
    if not live.any():
        return [], []
    states = walks.states[live]
    times = walks.times[live]
    warm_up = WARM_UP * times.max() * (model.criterion.kind == "average")
    rows = np.flatnonzero(has_choice(model, states, times) & (times >= warm_up))
    rows = rows if len(rows) else np.arange(len(states))
    rows = np.random.default_rng(0).permutation(rows)[:EXPLAINED_STEPS]
    components = action_components(model.simulator.action_labels, walks.actions[live])
    best = [(-np.inf, Quantity("", times))] * len(components)
    for weight, quantity in _quantities(model, states, times, names):
        for k, merit in enumerate(_explained(components, quantity, rows)):
            best[k] = max(best[k], (weight * merit, quantity), key=lambda pair: pair[0])
    total = Quantity(TOTAL, states.sum(axis=1))
    explaining = []
    for component, (merit, quantity) in zip(components, best, strict=True):
        explaining.append(_against(component, quantity, rows))
        is_rival = merit < WELL and _explained([component], total, rows)[0] > merit / 2 > 0
        if is_rival and quantity.name != TOTAL and states.shape[1] > 1:
            explaining.append(_against(component, total, rows))
    steps = min(PATH_STEPS, int(live[0].sum()))
    return explaining, _path(components, [quantity for _, quantity in best], steps)


def has_choice(model: Model, states: Array, times: Ints) -> Bools:
    counts = np.zeros(len(states), np.int64)
    simulator = model.simulator
    loop = specialise(_count_feasible, simulator.code)
    loop(simulator.params, states, times, np.zeros(2, np.int64), counts)
    return counts > 1


@compiled
def _count_feasible(params: Any, states: Array, times: Ints, room: Ints, out: Ints) -> None:
    for row in range(len(states)):
        out[row] = feasible(params, states[row], times[row], room)


def action_components(
    labels: Sequence[Any], actions: Ints, few: int = FEW_VALUES
) -> list[Quantity]:
    """Return the components of the actions that vary, if any do.

    One that takes only so `few` numbers is given as classes.
    """
    taken, rank = np.unique(actions, return_inverse=True)
    values = [labels[action] for action in taken.tolist()]
    is_vector = all(isinstance(each, tuple) and len(each) == len(values[0]) for each in values)
    columns = list(zip(*values, strict=True)) if is_vector and values[0] else [tuple(values)]
    names = getattr(values[0], "_fields", None) or [
        "action" + f"[{k}]" * (len(columns) > 1) for k in range(len(columns))
    ]
    found = [
        _component(name, column, rank, is_alone=len(columns) == 1, few=few)
        for name, column in zip(names, columns, strict=True)
    ]
    return ([each for each in found if np.ptp(each.values)] or found[:1])[:MOST_COMPONENTS]


def _component(name: str, column: Sequence[Any], rank: Ints, is_alone: bool, few: int) -> Quantity:
    is_numeric = all(isinstance(value, int | float | np.number) for value in column)
    if is_numeric and len(set(column)) > few:
        return Quantity(name, np.array(column, float)[rank])
    texts = [str(value) if is_alone else f"{name}={value}" for value in column]
    place = {text: k for k, text in enumerate(dict.fromkeys(texts))}
    codes = np.array([place[text] for text in texts])[rank]
    classes = list(place)
    if len(classes) <= MOST_CLASSES:
        return Quantity(name, codes, classes)
    kept = np.sort(np.argsort(-np.bincount(codes), kind="stable")[: MOST_CLASSES - 1])
    codes = np.where(np.isin(codes, kept), np.searchsorted(kept, codes), len(kept))
    return Quantity(name, codes, [*(classes[k] for k in kept), OTHER_ACTIONS])


def _quantities(
    model: Model, states: Array, times: Ints, names: Sequence[str]
) -> Iterator[tuple[float, Quantity]]:
    """Yield each quantity that may explain an action, with the weight that it counts for."""
    for name, column in zip(names, states.T, strict=False):
        yield 1.0, Quantity(name, column)
    if model.criterion.horizon:
        yield 1.0, Quantity("stage", times)
    count = states.shape[1]
    sums = np.vstack([np.zeros(len(states), np.int64), np.cumsum(states.T, axis=0)])
    for first, last in combinations(range(count), 2):
        ends = (first == 0) + (last == count - 1)
        if ends == 2:
            yield 1.0, Quantity(TOTAL, sums[-1])
        elif ends or count <= MOST_SUMMED:
            name = f"sum from {names[first]} to {names[last]}"
            yield PARTIAL, Quantity(name, sums[last + 1] - sums[first])


def _binned(values: Array) -> tuple[Ints, Floats]:
    """Return each value's bin, and the bins' edges. A bin holds a whole number of integers."""
    low = int(values.min())
    span = int(np.ptp(values)) + 1
    width = -(-span // MOST_BINS)
    return (values - low) // width, low - 0.5 + width * np.arange(-(-span // width) + 1)


def _explained(components: list[Quantity], quantity: Quantity, rows: Ints) -> list[float]:
    bins = _binned(quantity.values[rows])[0]
    return [correlation_ratio(component, rows, bins) for component in components]


def correlation_ratio(component: Quantity, rows: Ints, bins: Ints) -> float:
    """Return the share of a component's variance that the bins explain, beyond chance.

    Classes count as indicators.
    """
    values = component.values[rows]
    counts = np.bincount(bins)
    columns = [values == k for k in range(len(component.classes))] or [values]
    centred = [column - column.mean() for column in columns]
    between = sum(
        np.sum(np.bincount(bins, indicator) ** 2 / counts.clip(1)) for indicator in centred
    )
    total = sum(indicator @ indicator for indicator in centred)
    free = len(rows) - np.count_nonzero(counts)
    return 1 - (1 - between / total) * (len(rows) - 1) / free if total and free else 0.0


def _against(component: Quantity, quantity: Quantity, rows: Ints) -> Panel:
    """Return a panel of a component against a quantity, without the rarely visited tails."""
    share = max(0.0, _explained([component], quantity, rows)[0])
    title = f"{quantity.name} explains {share:.0%}" if np.ptp(component.values[rows]) else ""
    x = quantity.values[rows]
    low, high = np.quantile(x, [0.002, 0.998], method="nearest")
    rows = rows[(low <= x) & (x <= high)]
    bins, edges = _binned(quantity.values[rows])
    values = component.values[rows]
    if component.classes:
        return _shares(component, values, bins, edges, quantity.name, title)
    counts = np.bincount(bins)
    drawn = np.flatnonzero(counts >= min(FEWEST_VISITS, counts.max()))
    means = np.bincount(bins, values)[drawn] / counts[drawn]
    band = np.array([np.quantile(values[bins == k], [0.1, 0.9], method="nearest") for k in drawn]).T
    middles = (edges[drawn] + edges[drawn + 1]) / 2
    series = Series(component.name, middles, means, band[0], band[1], style="marked")
    return Panel(quantity.name, f"{component.name}: mean, and 10 to 90%", [series], title=title)


def _shares(
    component: Quantity, codes: Ints, bins: Ints, edges: Array, x_label: str, title: str = ""
) -> Panel:
    count = len(edges) - 1
    totals = np.bincount(bins, minlength=count).clip(1)
    series = [
        Series(name, edges, np.bincount(bins, codes == k, count) / totals)
        for k, name in enumerate(component.classes)
        if (codes == k).any()
    ]
    return Panel(x_label, f"{component.name}: share of each", series, "shares", title)


def _path(components: list[Quantity], quantities: list[Quantity], steps: int) -> list[Panel]:
    """Return panels of the first steps of the first walk."""
    if not steps:
        return []
    times = np.arange(steps)
    shown = {each.name: each.values[:steps] for each in quantities}
    lines = [
        Series(name, times, values, style="reference") for name, values in list(shown.items())[:4]
    ]
    panels = [Panel("step", "state", lines)]
    if amounts := [each for each in components if not each.classes]:
        series = [Series(each.name, times, each.values[:steps], style="marked") for each in amounts]
        panels.append(Panel("step", "action", series))
    edges = np.arange(steps + 1) - 0.5
    for each in components:
        if each.classes:
            panels.append(_shares(each, each.values[:steps], times, edges, "step"))
    return panels
