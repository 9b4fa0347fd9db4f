"""A store that sells, replenishes and loses stock. Source: Nascimento and Powell (2007), III-B."""

from functools import reduce

import numpy as np

from adprun.core.arrays import Floats, Ints
from adprun.core.asset import Asset, AssetLaw, Paths
from adprun.core.environment import Environment
from adprun.core.errors import InputError, require_memory
from adprun.core.settings import Count, Natural, Probability

_WALKS = ("sell_price", "order_price", "demand")


class Inventory(Environment):
    """Two prices and the demand each move by -1, 0 or +1 within [lowest, first, highest].

    There are `horizon` decisions. Sales come from the stock held before ordering, and whatever is
    left after the last is worthless. loss[k] is the chance of losing k units between decisions.
    """

    criteria = ("finite",)
    default_horizon = 11

    capacity: Count
    max_order: Count
    sell_price: list[Natural]
    order_price: list[Natural]
    demand: list[Natural]
    loss: list[Probability]

    def check(self) -> None:
        for name in _WALKS:
            walk = getattr(self, name)
            if len(walk) != 3 or walk != sorted(walk):
                raise InputError(f"env.{name} must be [lowest, first, highest], not {walk}.")
        if abs(sum(self.loss) - 1) > 1e-9:
            raise InputError(f"env.loss must sum to 1, not {sum(self.loss):g}.")
        if self.horizon == 1:
            raise InputError("env.horizon must be at least 2: one decision to order, one to sell.")

    def asset(self) -> Asset:
        markets = self._markets()
        return Asset(
            stages=self.objective().horizon - 1,
            capacity=self.capacity,
            max_purchase=self.max_order,
            nodes=markets.shape[1],
            sample=self._sample,
            signal_name="market",
            node_names=[f"sell {s}, order {o}, demand {d}" for s, o, d in markets.T.tolist()],
        )

    def asset_law(self, step: float) -> AssetLaw:
        sell, buy, demand = markets = self._markets()
        require_memory(16 * len(sell) ** 2, f"The law of {len(sell):,} markets")
        transition = reduce(np.kron, map(_lazy_walk, self._widths()))
        last_sale = sell[:, None] * (np.arange(self.capacity) < demand[:, None])
        return AssetLaw(
            start=(markets == self._walks()[:, 1, None]).all(axis=0).astype(float),
            transition=lambda stage: transition,
            buy=buy.astype(float),
            sell=sell.astype(float),
            demand=demand,
            closing=transition @ last_sale,
            loss=self.loss,
        )

    def _walks(self) -> Ints:
        return np.array([getattr(self, name) for name in _WALKS])

    def _widths(self) -> list[int]:
        return [highest - lowest + 1 for lowest, _, highest in self._walks().tolist()]

    def _markets(self) -> Ints:
        """Return the selling price, ordering price and demand at each node: (3, nodes)."""
        return np.indices(self._widths()).reshape(3, -1) + self._walks()[:, :1]

    def _sample(self, rng: np.random.Generator, count: int) -> Paths:
        lowest, first, highest = self._walks().T[:, :, None]
        market = rng.integers(-1, 2, (self.objective().horizon, 3, count))
        market[0] = first
        for stage in range(1, len(market)):
            market[stage] = np.clip(market[stage - 1] + market[stage], lowest, highest)
        sell, buy, demand = market.transpose(1, 2, 0)
        node = np.ravel_multi_index(tuple((market - lowest).transpose(1, 2, 0)), self._widths())
        lost = np.searchsorted(np.cumsum(self.loss)[:-1], rng.random(node.shape), side="right")
        return Paths(np.asarray(node, float), buy, sell, demand, lost)


def _lazy_walk(width: int) -> Floats:
    matrix = (np.eye(width, k=-1) + np.eye(width) + np.eye(width, k=1)) / 3
    return matrix + np.diag(1 - matrix.sum(axis=1))
