"""The draws from which look-ahead estimates a mean, for a step whose outcomes cannot be listed.

Half of them form a Latin hypercube. The others each push one of the step's first few draws far into
a tail, where rare and costly events usually lie, and are weighted down to match (the balance
heuristic of Veach and Guibas, 1995). Every state and action meets the same ones, so a greedy
policy stays deterministic and compares its actions fairly.
"""

from collections.abc import Mapping
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from adprun.compiling.linking import specialise
from adprun.compiling.streams import Stream, branch, generator, scripts
from adprun.core.arrays import Array, Floats, offsets
from adprun.core.errors import must_fit

SAMPLES = 256
SCRIPTED = 16  # draws of a step; any later ones are plain
TAIL_SHARES = np.array([4, 2, 1, 1]) / 8  # of the first draws
RAREST, COMMONEST = 1e-7, 1 / 32  # the tails' range of chances


class Draws(NamedTuple):
    scripts: Stream
    weights: Floats


def stratified_draws(seed: int) -> Draws:
    rng, half = generator(seed, "look-ahead"), SAMPLES // 2
    draws = np.vstack([_hypercube(rng, half), _hypercube(rng, half)])
    cuts = half + offsets((half * TAIL_SHARES).astype(int))
    for column, (first, last) in enumerate(pairwise(cuts)):
        depth = (np.arange((last - first) // 2) + rng.random()) / ((last - first) // 2)
        rare = RAREST * (COMMONEST / RAREST) ** depth
        draws[first:last, column] = np.concatenate([rare, 1 - rare])
    chance = np.minimum(draws, 1 - draws)[:, : len(TAIL_SHARES)].clip(RAREST)
    density = (chance < COMMONEST) / (2 * chance * np.log(COMMONEST / RAREST))
    weights = 1 / (1 + density @ TAIL_SHARES)
    seeds = rng.integers(0, 2**64, SAMPLES, np.uint64)
    return Draws(scripts(draws, seeds), weights / weights.sum())


def stored_draws(arrays: Mapping[str, Array]) -> Draws:
    """A policy that was stored without any looks ahead with the first 32 substreams of zero."""
    if "draws" not in arrays:
        seeds = np.zeros((32, 1), np.uint64)
        for number, seed in enumerate(seeds, 1):
            specialise(branch)(seed, np.zeros(1, np.uint64), number)
        return Draws(scripts(np.empty((32, 0)), seeds[:, 0]), np.full(32, 1 / 32))
    given, weights = arrays["draws"].astype(np.uint64), arrays["draw_weights"].astype(float)
    shaped = given.ndim == 3 and given.shape[1] == 1 and given.shape[2] >= 2
    must_fit(shaped and weights.shape == given.shape[:1], "its draws are damaged")
    return Draws(given, weights)


def _hypercube(rng: np.random.Generator, count: int) -> Floats:
    strata = rng.permuted(np.tile(np.arange(count), (SCRIPTED, 1)), axis=1).T
    return (strata + rng.random(strata.shape)) / count
