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

MOST_SCENARIOS = 48  # a law with no more events stands for itself
FEWEST_VALUES, MOST_VALUES = 6, 24  # that a component keeps
SHARED_VALUES = 32  # among the components of a vector
STRATA = 8
HEAVY = 0.02  # of the spread: a tail that adds more to the mean keeps its last value

_LISTED = [f"model.listed.{name}" for name in JointEvents._fields]


def with_scenarios(simulator: CompiledSimulator, statement: Statement) -> CompiledSimulator:
    """Chances that vary with the state are all weighed, since drawing one must do that too."""
    law = statement.law
    is_coarse = not statement.varies and (law.most_events > MOST_SCENARIOS or law.is_continuous)
    own = functools.cache(lambda: _scenarios(law) if is_coarse else law.listed)
    unread = ("model.drawn", "model.law_stride")
    names = [name for name in simulator.stored_params or () if not name.startswith(unread)]

    def coarsened(stored: Mapping[str, Array] | None) -> CompiledSimulator:
        events = own() if stored is None else _restored(stored, own())
        return replace(
            simulator,
            params=simulator.params._replace(listed=events),
            outcome=one_outcome,
            outcomes=int(np.diff(events.first).max()) + statement.is_timed,
            is_coarse=is_coarse,
            stored_params=names,
        )

    return replace(simulator, coarsened=coarsened)


def _scenarios(law: EventLaw) -> JointEvents:
    kept = int(np.clip(SHARED_VALUES // law.components, FEWEST_VALUES, MOST_VALUES))
    stages = [_joined([_thinned(part, kept) for part in stage]) for stage in law.stages]
    values, chances = zip(*stages, strict=True)
    first = offsets(np.array(list(map(len, chances))))
    return JointEvents(first, np.vstack(values).astype(law.kind), np.concatenate(chances))


def _thinned(part: Component, kept: int) -> Component:
    order = np.argsort(part.values)
    values, chances = part.values[order], part.chances[order]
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
    """Stratum k runs through the rank[k, c]-th equal share of the law of each component c."""
    strata = max(STRATA, 1 << (len(parts) - 1).bit_length()) if len(parts) > 1 else 1
    rank = (sobol_points(strata, len(parts)) * strata).astype(int)
    jumps = [np.cumsum(part.chances)[:-1].clip(max=1 - 1e-15) * strata for part in parts]
    cuts = [np.argsort(own)[at.astype(int)] + at % 1 for own, at in zip(rank.T, jumps, strict=True)]
    edges = np.unique(np.concatenate([np.arange(strata + 1), *cuts]))
    middles = (edges[:-1] + edges[1:]) / 2
    places = rank[middles.astype(int).clip(max=strata - 1)] + (middles % 1)[:, None]
    columns = zip(parts, jumps, places.T, strict=True)
    events = np.column_stack([part.values[np.searchsorted(at, own)] for part, at, own in columns])
    distinct, same = np.unique(events, axis=0, return_inverse=True)
    return distinct, np.bincount(same.ravel(), np.diff(edges) / strata)


def _restored(stored: Mapping[str, Array], own: JointEvents) -> JointEvents:
    """They may be more or fewer than the model's own."""
    first, values, chances = (
        np.array(stored[name], like.dtype, order="C")
        for name, like in zip(_LISTED, own, strict=True)
    )
    is_whole = first.shape == own.first.shape and first[0] == 0 and (np.diff(first) > 0).all()
    shapes = values.shape, chances.shape
    must_fit(
        is_whole and shapes == ((first[-1], own.values.shape[1]), (first[-1],)),
        "its model had other events",
    )
    return JointEvents(first, values, chances)
