"""A few weighted events that stand for a law with too many to weigh for every action.

Each component keeps some of its values, out into both tails, and every other value's chance is
shared between the two that it lies between. That keeps the mean, and the mean of any cost whose
kinks are at kept values. The components are then joined along the points of a Sobol net, which are
cut wherever a component changes its value. So each keeps its own law exactly, rare values and all.
"""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from adprun.core.arrays import Array, Floats, offsets
from adprun.core.errors import must_fit
from adprun.models.events.laws import Component, EventLaw, JointEvents
from adprun.models.events.statement import Statement
from adprun.models.events.stepping import one_outcome
from adprun.models.simulator import CompiledSimulator
from adprun.numerics.statistics import sobol_points

# A law with no more events than this stands for itself. Each scenario adds to every decision's
# cost.
MOST_SCENARIOS = 48
# The components of an event share this many values, and each keeps a number within this range.
SHARED_VALUES = 32
FEWEST_VALUES = 6
MOST_VALUES = 24
# The Sobol net has at least this many points. More pair the components' values more evenly.
STRATA = 8
# A tail that adds more than this share of the spread to the mean keeps its last value.
HEAVY = 0.02

_LISTED = [f"model.listed.{name}" for name in JointEvents._fields]


def with_scenarios(simulator: CompiledSimulator, statement: Statement) -> CompiledSimulator:
    """Return the simulator with its coarser form, for looking ahead.

    Chances that vary with the state have no fixed scenarios, so such a law stays as it is.
    """
    law = statement.law
    is_coarse = not statement.varies and (law.most_events > MOST_SCENARIOS or law.is_continuous)
    scenarios = functools.cache(lambda: _scenarios(law) if is_coarse else law.listed)
    unread = ("model.drawn", "model.law_stride")
    names = [name for name in simulator.stored_params or () if not name.startswith(unread)]

    def coarsened(stored: Mapping[str, Array] | None) -> CompiledSimulator:
        events = scenarios() if stored is None else _restored(stored, scenarios())
        return replace(
            simulator,
            params=simulator.params._replace(listed=events),
            outcome=simulator.outcome or one_outcome,
            outcomes=int(np.diff(events.first).max()) + statement.is_timed,
            is_coarse=is_coarse or simulator.is_coarse,
            stored_params=names,
        )

    return replace(simulator, coarsened=coarsened)


def looking_ahead_over(simulator: CompiledSimulator, events: JointEvents) -> CompiledSimulator:
    """Return the simulator whose decisions weigh just these events, however many they are."""
    assert simulator.coarsened is not None
    coarse = simulator.coarsened(dict(zip(_LISTED, events, strict=True)))
    return replace(coarse, coarsened=simulator.coarsened)


def _scenarios(law: EventLaw) -> JointEvents:
    kept = int(np.clip(SHARED_VALUES // law.components, FEWEST_VALUES, MOST_VALUES))
    stages = [_joined([_thinned(part, kept) for part in stage]) for stage in law.stages]
    values, chances = zip(*stages, strict=True)
    first = offsets(np.array(list(map(len, chances))))
    return JointEvents(first, np.vstack(values).astype(law.kind), np.concatenate(chances))


def _thinned(part: Component, kept: int) -> Component:
    """Return a law with about so many of its values, and the same mean."""
    order = np.argsort(part.values)
    values = part.values[order]
    chances = part.chances[order]
    if len(values) <= kept:
        return Component(values, chances)
    reach = math.sqrt(2 * math.log(kept)) + 0.7  # in standard deviations, were the law normal
    levels = special.ndtr(np.linspace(-reach, reach, kept))
    places = np.searchsorted(np.cumsum(chances), levels).clip(max=len(values) - 1)
    points = np.unique(values[places])
    spread = chances @ np.abs(values - chances @ values)
    for end, tail in ((0, points[0] - values), (-1, values - points[-1])):
        if chances @ tail.clip(0) > HEAVY * spread:
            points = np.union1d(points, values[end])
    shares = [np.interp(values, points, unit) @ chances for unit in np.eye(len(points))]
    return Component(points, np.array(shares))


def _joined(parts: Sequence[Component]) -> tuple[Array, Floats]:
    """Return joint events and their chances, in which each component has exactly its own law.

    A line from 0 to the number of strata is cut wherever some component changes its value. Stratum
    k of the line runs through the rank[k, c]-th equal share of the law of each component c.
    """
    strata = max(STRATA, 1 << (len(parts) - 1).bit_length()) if len(parts) > 1 else 1
    rank = (sobol_points(strata, len(parts)) * strata).astype(int)
    jumps = [np.cumsum(part.chances)[:-1].clip(max=1 - 1e-15) * strata for part in parts]
    cuts = [
        np.argsort(ranks)[at.astype(int)] + at % 1 for ranks, at in zip(rank.T, jumps, strict=True)
    ]
    edges = np.unique(np.concatenate([np.arange(strata + 1), *cuts]))
    middles = (edges[:-1] + edges[1:]) / 2
    places = rank[middles.astype(int).clip(max=strata - 1)] + (middles % 1)[:, None]
    columns = [
        part.values[np.searchsorted(at, along)]
        for part, at, along in zip(parts, jumps, places.T, strict=True)
    ]
    distinct, same = np.unique(np.column_stack(columns), axis=0, return_inverse=True)
    return distinct, np.bincount(same.ravel(), np.diff(edges) / strata)


def _restored(stored: Mapping[str, Array], present: JointEvents) -> JointEvents:
    """Return a stored policy's scenarios, whose number may differ from the model's now."""
    first, values, chances = (
        np.array(stored[name], like.dtype, order="C")
        for name, like in zip(_LISTED, present, strict=True)
    )
    reason = "its model had other events"
    must_fit(first.shape == present.first.shape and first[0] == 0, reason)
    must_fit((np.diff(first) > 0).all() and chances.shape == (first[-1],), reason)
    must_fit(values.shape == (first[-1], present.values.shape[1]), reason)
    return JointEvents(first, values, chances)
