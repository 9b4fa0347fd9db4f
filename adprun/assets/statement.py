"""Concave asset structure: a stock that is bought, held and sold as a market moves.

At each of `stages` decisions the holder first suffers a loss, then sees a buying price, a selling
price and a demand, sells at most the demand, and buys at most `max_purchase`. A closing sale
follows. Value functions are stored as slopes: slopes[t, node, r - 1] is what the r-th unit held
after decision t is worth, discounted to that moment. Source: Nascimento and Powell (2007).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from adprun.core.arrays import EPSILON, Floats, Ints
from adprun.core.environment import Capability
from adprun.core.errors import InputError, require_memory
from adprun.models.model import Model, built_form


class Paths(NamedTuple):
    """Paths of a market. Each array is (paths, stages + 1); its last column is the closing sale.

    Args:
        signal: What the value of stock depends on. Tables round it to a multiple of the step.
        buy: The buying price.
        sell: The selling price.
        demand: The most that can be sold.
        loss: The units that are lost first.

    Examples:
        >>> one = adprun.Paths(0, buy=[[3, 0]], sell=[[0, 5]], demand=[[0, 2]], loss=0)
    """

    signal: Floats
    buy: Floats
    sell: Floats
    demand: Ints
    loss: Ints


@dataclass(frozen=True, eq=False, kw_only=True)
class Asset:
    """A stock that is bought, held and sold. An environment's `asset()` returns one.

    Args:
        stages: The number of decisions.
        capacity: The most that can be held.
        max_purchase: The most that can be bought at once.
        nodes: The number of grid points for the signal.
        sample: From a NumPy generator and a count to so many `Paths`.
        step: The distance between the nodes.
        continuous: Whether signals fall between the nodes.
        reference_step: The grid of the optimum, if it is to be finer.
        held_out: Paths to score on, if they are data.
        signal_name: For plots.
        node_names: For plots, where the nodes are not amounts.

    Examples:
        >>> def sample(rng, count):
        ...     return adprun.Paths(0, buy=3, sell=5, demand=rng.poisson(4, (count, 2)), loss=0)
        >>> papers = adprun.Asset(stages=1, capacity=20, max_purchase=20, nodes=1, sample=sample)
    """

    stages: int
    capacity: int
    max_purchase: int
    nodes: int
    sample: Callable[[np.random.Generator, int], Paths]
    step: float = 1.0
    continuous: bool = False
    reference_step: float | None = None
    held_out: Paths | None = None
    signal_name: str = "price"
    node_names: Sequence[str] | None = None

    def draw(self, rng: np.random.Generator, count: int) -> Paths:
        return self.checked(self.sample(rng, count), count)

    def checked(self, paths: Paths, count: int) -> Paths:
        """Return the paths as whole arrays of the types that compiled code takes."""
        shape = (count, self.stages + 1)
        kinds = (float, float, float, np.int64, np.int64)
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
    """The market as a Markov chain on nodes. An environment's `asset_law(step)` returns one.

    Args:
        start: The chance of each node at first.
        transition: From t to the dense matrix of chances between decisions t and t + 1.
        buy: The buying price at each node.
        sell: The selling price at each node.
        demand: The demand at each node.
        closing: (nodes, capacity): what each unit fetches, given the last decision's node.
        loss: The chances of losing 0, 1, ... units.

    Examples:
        >>> adprun.environment("inventory").asset_law(1.0).concave
        True
    """

    start: Floats
    transition: Callable[[int], Floats]
    buy: Floats
    sell: Floats
    demand: Ints
    closing: Floats
    loss: Sequence[float] = (1.0,)

    @property
    def concave(self) -> bool:
        """Whether no unit is worth more than the one before. Losses, or a closing, can break it."""
        closing = np.asarray(self.closing, float)
        rises = np.diff(closing, axis=1) > 2 * EPSILON * np.abs(closing[:, 1:])
        return not (any(self.loss[1:]) or rises.any())


class AssetModel(Model):
    """The model of an environment that has `asset()`."""

    claims = frozenset({Capability.ASSET, Capability.ASSET_LAW})
    approach = "learn the slopes of the values by SPAR"

    @cached_property
    def asset(self) -> Asset:
        if self.sign < 0:
            raise InputError("A concave asset model maximises profit; its sense must be max.")
        return built_form(self.forms.asset, Capability.ASSET)

    def asset_law(self, step: float) -> AssetLaw:
        return built_form(self.forms.asset_law, Capability.ASSET_LAW, step)
