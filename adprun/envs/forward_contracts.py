"""Buying forward contracts for gas ahead of a random demand for energy.

Source: Nascimento and Powell (2007), sections III-A and VI.
"""

import functools
from typing import Annotated, Any, Literal, TypeAlias

import numpy as np
from scipy import special

from adprun.assets.statement import Asset, AssetLaw, Paths
from adprun.core.arrays import Array, Floats
from adprun.core.environment import Environment
from adprun.core.errors import InputError, require_memory
from adprun.core.settings import Count, NonNegative, Positive, Probability, Range
from adprun.core.threads import in_parallel

Interval: TypeAlias = NonNegative | list[NonNegative]  # a constant, or uniform on [low, high]

_PROCESSES: dict[str, dict[str, float]] = {
    "random_walk": {"drift": 0.02, "volatility": 1.5, "max_price": 40},
    "mean_reverting": {"drift": 1.05, "volatility": 0.15, "max_price": 25},
    "geometric": {"drift": 0.0125, "volatility": 0.087, "max_price": 60},
}
_COLUMNS = ("process", "initial_price", "energy_price", "energy_indexed", "demand")
# The paper prints the two prices of instances 5 and 6 the other way round; nothing is then bought.
_INSTANCES: dict[int, tuple[Any, ...]] = {
    1: ("random_walk", 20, [50, 60], False, [180, 250]),
    2: ("random_walk", 20, [50, 60], False, 200),
    3: ("mean_reverting", [1.7, 20.4], [1.03, 1.15], True, 250),
    4: ("mean_reverting", [1.7, 20.4], [1.03, 1.15], True, [180, 220]),
    5: ("geometric", 25, 40, False, 300),
    6: ("geometric", 15, 45, False, [225, 375]),
}


class ForwardContracts(Environment):
    """Buy at price P_t for `horizon` periods; then each unit demanded earns the energy price.

    With Z standard normal and U uniform on [-1, 1], and prices clipped to [0, max_price]:

    - random_walk: P' = P + drift + volatility Z
    - geometric: P' = P exp(drift + volatility Z)
    - mean_reverting: P_t = P + drift + volatility U + reversion (level growth**t - P)

    Demand is Poisson with the given mean, or uniform on the whole numbers [low, high]. Settings
    left at None come from the instance.
    """

    criteria = ("finite",)
    default_horizon = 10

    instance: Annotated[int, Range(1, 6)]
    price_step: Positive
    reference_step: Positive | None
    max_purchase: Count
    capacity: Count
    process: Literal["random_walk", "mean_reverting", "geometric"] | None
    initial_price: Interval | None
    drift: float | None
    volatility: Positive | None
    max_price: Positive | None
    reversion: Probability
    level: NonNegative
    growth: NonNegative
    energy_price: Interval | None
    energy_indexed: bool | None  # whether it is a multiple of the last forward price
    demand: Interval | None

    def check(self) -> None:
        for name in ("initial_price", "energy_price", "demand"):
            value = self.setting(name)
            if isinstance(value, list) and (len(value) != 2 or value[0] > value[1]):
                raise InputError(f"env.{name} must be a number or [low, high], not {value}.")
        if isinstance(self.demand, list) and any(end % 1 for end in self.demand):
            raise InputError(f"env.demand=[low, high] must be whole numbers, not {self.demand}.")
        top = self.setting("max_price")
        if max(self._ends("initial_price")[1], self.price_step, self.reference_step or 0) > top:
            raise InputError(
                f"env.initial_price and env.price_step cannot exceed env.max_price ({top:g})."
            )

    @classmethod
    def _behind_optimum(cls, settings: dict[str, Any]) -> dict[str, Any]:
        return settings | {
            "price_step": settings.get("reference_step") or settings.get("price_step")
        }

    def asset(self) -> Asset:
        return Asset(
            stages=self.objective().horizon,
            capacity=self.capacity,
            max_purchase=self.max_purchase,
            nodes=self._nodes(self.price_step),
            step=self.price_step,
            sample=self._sample,
            continuous=True,
            reference_step=self.reference_step,
        )

    def asset_law(self, step: float) -> AssetLaw:
        """Return the law on a grid.

        Each node gets its cell's chance, and the end nodes the tails.
        """
        nodes = self._nodes(step)
        require_memory(24 * nodes**2, f"The law of {nodes:,} price nodes")
        prices = step * np.arange(nodes)
        edges = prices[:-1] + step / 2
        energy = np.mean(self._ends("energy_price")) * self._energy_base(prices)

        @functools.lru_cache(maxsize=1)
        def transition(stage: int) -> Floats:
            blocks = np.array_split(prices[:, None], 1 + nodes // 128)
            return np.vstack(in_parallel(lambda p: _cells(self._cdf(stage, p, edges)), blocks))

        changes = self.setting("process") == "mean_reverting"
        return AssetLaw(
            start=_cells(_uniform_cdf(edges, *self._ends("initial_price"))),
            transition=lambda stage: transition(stage if changes else 0),
            buy=prices,
            sell=np.zeros(nodes),
            demand=np.zeros(nodes, int),
            closing=np.outer(energy, self._demand_reaches(np.arange(1, self.capacity + 1))),
        )

    def setting(self, name: str) -> Any:
        """Return a setting as it was given, or else as the instance has it."""
        if (given := getattr(self, name)) is not None:
            return given
        if name in _COLUMNS:
            return _INSTANCES[self.instance][_COLUMNS.index(name)]
        return _PROCESSES[self.setting("process")][name]

    def _ends(self, name: str) -> tuple[float, float]:
        value = self.setting(name)
        return (value[0], value[1]) if isinstance(value, list) else (value, value)

    def _nodes(self, step: float) -> int:
        return int(np.ceil(self.setting("max_price") / step - 1e-9)) + 1

    def _energy_base(self, last_price: Floats) -> Floats:
        return last_price if self.setting("energy_indexed") else np.ones_like(last_price)

    def _centre(self, stage: int, price: Floats) -> Floats:
        """Return where the next price would be without noise."""
        process = self.setting("process")
        drift = self.setting("drift")
        if process == "geometric":
            return price * np.exp(drift)
        pull = self.reversion * (self.level * self.growth ** (stage + 1) - price)
        return price + drift + (pull if process == "mean_reverting" else 0)

    def _draw_next(self, stage: int, price: Floats, rng: np.random.Generator) -> Floats:
        process = self.setting("process")
        spread = self.setting("volatility")
        centre = self._centre(stage, price)
        if process == "mean_reverting":
            return centre + rng.uniform(-spread, spread, len(price))
        noise = spread * rng.standard_normal(len(price))
        return centre * np.exp(noise) if process == "geometric" else centre + noise

    def _cdf(self, stage: int, price: Floats, edges: Floats) -> Floats:
        process = self.setting("process")
        spread = self.setting("volatility")
        centre = self._centre(stage, price)
        if process == "mean_reverting":
            return _uniform_cdf(edges, centre - spread, centre + spread)
        if process == "geometric":
            centre = np.log(np.maximum(centre, 1e-300))
            edges = np.log(edges)
        return special.ndtr((edges - centre) / spread)

    def _demand_reaches(self, units: Array) -> Floats:
        low, high = self._ends("demand")
        if isinstance(self.setting("demand"), list):
            return np.clip((high + 1 - units) / (high + 1 - low), 0, 1)
        return special.pdtrc(units - 1, low)

    def _sample(self, rng: np.random.Generator, count: int) -> Paths:
        stages = self.objective().horizon
        price, sell = np.zeros((2, stages + 1, count))
        demand = np.zeros((stages + 1, count), np.int64)
        price[0] = rng.uniform(*self._ends("initial_price"), count)
        for stage in range(stages - 1):
            price[stage + 1] = self._draw_next(stage, price[stage], rng)
            np.clip(price[stage + 1], 0, self.setting("max_price"), out=price[stage + 1])
        sell[-1] = rng.uniform(*self._ends("energy_price"), count) * self._energy_base(price[-2])
        low, high = self._ends("demand")
        ranged = isinstance(self.setting("demand"), list)
        demand[-1] = (
            rng.integers(int(low), int(high) + 1, count) if ranged else rng.poisson(low, count)
        )
        return Paths(price.T, price.T, sell.T, demand.T, np.zeros_like(demand.T))


def _uniform_cdf(edges: Floats, low: Any, high: Any) -> Floats:
    return np.clip((edges - low) / np.maximum(high - low, 1e-12), 0, 1)


def _cells(cdf: Floats) -> Floats:
    chances = np.diff(cdf, prepend=0.0, append=1.0)
    chances[chances < 1e-20] = 0.0  # so that products can skip the far tails
    return chances
