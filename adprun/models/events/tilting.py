"""An event model's rare events: made likely, to see what they are worth; or left out."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from adprun.compiling.streams import draws_from
from adprun.core.arrays import Array, Floats, Ints
from adprun.models.events.laws import EventLaw
from adprun.models.events.stepping import Events
from adprun.models.forcing import Forcing, by_draws
from adprun.models.simulator import CompiledSimulator

FLATTENED = 2  # components of an event, on average, whose values are all made equally likely
MOST_WEIGHED = 200_000  # events whose chances depend on the state, in one batch


def with_rare_events(
    simulator: CompiledSimulator, law: EventLaw, weigh: Callable[[Array, Ints, Ints], Floats] | None
) -> CompiledSimulator:
    """`weigh` gives a row of chances or rates for each state and action, if the law varies."""
    params = simulator.params

    def force(states: Array, times: Ints, actions: Ints, rng: np.random.Generator) -> Forcing:
        if weigh is None:
            return _flattened(params, law, times * params.law_stride, rng)
        return _one_by_one(weigh, simulator, states, times, actions, rng)

    def without(rarity: float) -> Events:
        return _reweighed(params, law, lambda chances: chances * (chances > rarity))[0]

    return replace(simulator, force=force, without=None if weigh else without)


def _reweighed(
    params: Events, law: EventLaw, change: Callable[[Floats], Floats]
) -> tuple[Events, Any]:
    """And the true chances and the new, in the order in which they are drawn."""

    def changed(chances: Floats) -> Floats:
        new = change(chances) if change(chances).any() else chances
        return new / new.sum()

    true = [part.chances for part in law.in_drawing_order]
    new = list(map(changed, true))
    return params._replace(drawn=law.drawn_with(new)), map(np.concatenate, (true, new))


def _flattened(params: Events, law: EventLaw, stages: Ints, rng: np.random.Generator) -> Forcing:
    share = min(0.9, FLATTENED / law.components)
    world, (true, new) = _reweighed(params, law, lambda p: (1 - share) * p + share / len(p))
    seeds = rng.integers(2**64, size=len(stages), dtype=np.uint64)
    weights, rarity, drawn = np.ones(len(seeds)), np.ones(len(seeds)), world.drawn
    # Adding each component's number to its cumulative chances makes one rising sequence.
    rising = drawn.cumulative + np.repeat(np.arange(len(drawn.first) - 1), np.diff(drawn.first))
    for component, draws in enumerate(draws_from(seeds, law.components).T):
        rows = np.searchsorted(rising, stages * law.components + component + draws, "right")
        weights, rarity = weights * true[rows] / new[rows], np.minimum(rarity, true[rows])
    return Forcing(seeds, weights, rarity, world)


def _one_by_one(
    weigh: Callable[[Array, Ints, Ints], Floats],
    simulator: CompiledSimulator,
    states: Array,
    times: Ints,
    actions: Ints,
    rng: np.random.Generator,
) -> Forcing:
    """Only the first rows are weighed if there are many events, and they stand for all."""
    count = min(len(states), max(100, MOST_WEIGHED // simulator.outcomes))
    chances = weigh(states[:count], times[:count], actions[:count]) / simulator.params.clock
    picked = (rng.random(chances.shape) * (chances > 0)).argmax(axis=1)
    own, reached = (each[np.arange(count), picked] for each in (chances, chances.cumsum(axis=1)))
    found = reached - own / 2, own, (chances > 0).sum(axis=1) * len(states) / count
    return by_draws(*(np.pad(each, (0, len(states) - count)) for each in found))
