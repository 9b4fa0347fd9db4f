"""Concave asset structure: a stock that is bought, held and sold as a market moves.

At each of `stages` decisions the holder first suffers a loss, then sees a buying price, a selling
price and a demand, sells at most the demand, and buys at most `max_purchase`. A closing sale
follows. Value functions are stored as slopes: slopes[t, node, r - 1] is what the r-th unit held
after decision t is worth, discounted to that moment. Source: Nascimento and Powell (2007).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from adprun.core.arrays import EPSILON, Floats, Ints
from adprun.core.errors import InputError, require_memory


class Paths(NamedTuple):
    """Each array is (paths, stages + 1); the last column is the closing sale."""

    signal: Floats  # what the value function depends on; tables round it to a multiple of `step`
    buy: Floats
    sell: Floats
    demand: Ints
    loss: Ints


@dataclass(frozen=True, eq=False, kw_only=True)
class Asset:
    stages: int
    capacity: int
    max_purchase: int
    nodes: int
    sample: Callable[[np.random.Generator, int], Paths]
    step: float = 1.0
    continuous: bool = False  # whether signals fall between nodes, so that a grid only approximates
    reference_step: float | None = None  # the grid of the optimum, if it is to be finer
    held_out: Paths | None = None  # score on these, if the paths are data
    signal_name: str = "price"
    node_names: Sequence[str] | None = None

    def draw(self, rng: np.random.Generator, count: int) -> Paths:
        return self.checked(self.sample(rng, count), count)

    def checked(self, paths: Paths, count: int) -> Paths:
        shape, kinds = (count, self.stages + 1), (float, float, float, np.int64, np.int64)
        try:
            full = [np.broadcast_to(part, shape) for part in paths]
        except ValueError:
            raise InputError(f"Each array of an asset's paths must have shape {shape}.") from None
        paths = Paths(*(np.array(a, kind, order="C") for a, kind in zip(full, kinds, strict=True)))
        if min(paths.demand.min(), paths.loss.min()) < 0 or not np.isfinite(paths.signal.sum()):
            raise InputError(
                "An asset's paths need finite signals, and no negative demand or loss."
            )
        return paths

    def blank_slopes(self, nodes: int) -> Floats:
        shape = (self.stages, nodes, self.capacity)
        require_memory(32 * self.stages * nodes * self.capacity, f"A table of {shape} slopes")
        return np.zeros(shape)


@dataclass(frozen=True, eq=False, kw_only=True)
class AssetLaw:
    """The market as a Markov chain on nodes, with the prices and demand at each node."""

    start: Floats
    transition: Callable[[int], Floats]  # dense, from the node at decision t to that at t + 1
    buy: Floats
    sell: Floats
    demand: Ints
    closing: Floats  # (nodes, capacity): what unit r fetches, given the last decision's node
    loss: Sequence[float] = (1.0,)  # the chances of losing 0, 1, ... units

    @property
    def concave(self) -> bool:
        """Whether no unit is worth more than the one before. Losses, or a closing, can break it."""
        closing = np.asarray(self.closing, float)
        rises = np.diff(closing, axis=1) > 2 * EPSILON * np.abs(closing[:, 1:])
        return not (any(self.loss[1:]) or rises.any())
