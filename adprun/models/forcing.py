"""Making a simulator's step take an unlikely turn, and knowing by how much it was favoured."""

from typing import Any, NamedTuple

import numpy as np

from adprun.compiling.streams import Stream, seeds_giving
from adprun.core.arrays import Floats, Ints

TAIL_DECADES = 2, 16  # a draw is pushed to between 1e-2 and 1e-16 from an end


class Forcing(NamedTuple):
    """For each of some states and actions. The weights make a mean over them unbiased."""

    seeds: Stream
    weights: Floats  # the true chance of what then happens, over its chance when forced
    rarity: Floats  # the least chance of any part of it
    world: Any = None  # `params` to take the steps with, if not the model's own


def by_draws(draws: Floats, chances: Floats, choices: Ints) -> Forcing:
    """For steps that take one draw, each made to give one of so many outcomes, picked evenly."""
    return Forcing(seeds_giving(draws, np.zeros(len(draws), np.int64)), chances * choices, chances)


def by_tails(counts: Ints, rng: np.random.Generator) -> Forcing:
    """For steps of which nothing is known but how many draws they take."""
    distance = 10.0 ** -rng.uniform(*TAIL_DECADES, len(counts))
    draws = np.where(rng.random(len(counts)) < 0.5, distance, 1 - distance)
    weights = counts * 2 * distance * np.log(10) * np.ptp(TAIL_DECADES)
    positions = (rng.random(len(counts)) * counts).astype(np.int64)
    return Forcing(seeds_giving(draws, positions), weights, distance)
