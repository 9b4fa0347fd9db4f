"""Concave asset structure: a stock that is bought, held and sold as a market moves.

At each of `stages` decisions the holder first suffers a loss, then sees a buying price, a selling
price and a demand, sells at most the demand, and buys at most `max_purchase`. A closing sale
follows. Value functions are stored as slopes: slopes[t, node, r - 1] is what the r-th unit held
after decision t is worth, discounted to that moment. Source: Nascimento and Powell (2007).
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from adprun.core.arrays import Array, Floats, Ints
from adprun.core.compiled import compiled
from adprun.core.errors import InputError, require_memory
from adprun.core.policy import Policy, must_fit

if TYPE_CHECKING:
    from adprun.core.model import Model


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
        """Losses make a first unit worth less than a second."""
        return not any(self.loss[1:])


class Slopes(NamedTuple):
    """A slope policy for compiled code."""

    table: Floats
    step: float
    concave: bool


@dataclass(frozen=True, eq=False)
class SlopePolicy(Policy):
    """Trade for the best immediate profit plus worth of the units kept."""

    kind = "slopes"
    slopes: Floats
    step: float
    concave: bool = True

    def program(self) -> Slopes:
        return Slopes(np.ascontiguousarray(self.slopes, float), float(self.step), self.concave)

    def at_nodes(self, stage: int, step: float, nodes: int) -> Floats:
        """The stage's slopes at the nodes of another grid."""
        nearest = (np.arange(nodes) * (step / self.step) + 0.5).astype(int)
        return self.slopes[stage, np.minimum(nearest, self.slopes.shape[1] - 1)]

    def arrays(self) -> dict[str, Any]:
        return {"slopes": self.slopes, "step": self.step, "concave": self.concave}

    @classmethod
    def restore(cls, arrays: Mapping[str, Array], model: "Model") -> Self:
        slopes, asset = arrays["slopes"], model.asset
        must_fit(slopes.ndim == 3 and slopes.size and arrays["step"] > 0, "its table is damaged")
        must_fit(
            slopes.shape[::2] == (asset.stages, asset.capacity), "its horizon or capacity differs"
        )
        return cls(slopes, float(arrays["step"]), bool(arrays["concave"]))


@compiled
def node_of(slopes: Slopes, signal: float) -> int:
    return int(max(0.0, min(signal / slopes.step + 0.5, slopes.table.shape[1] - 1)))


@compiled
def _kept_worth(row: Floats, unit: int, buy: float, limit: int) -> float:
    """What one more unit is worth before buying: it saves a purchase, or extends the reach."""
    worth = min(buy, row[unit - 1])
    return max(worth, row[unit - 1 + limit]) if unit + limit <= len(row) else worth


@compiled
def sample_slope(row: Floats, unit: int, buy: float, sell: float, demand: int, limit: int) -> float:
    """What the unit-th unit on hand adds before a decision, given concave slopes after it."""
    if unit <= 0:
        return 0.0
    kept = _kept_worth(row, unit, buy, limit)
    if unit <= demand:
        return max(sell, kept)
    return max(kept, min(sell, _kept_worth(row, unit - demand, buy, limit)))


@compiled
def trade(
    row: Floats, concave: bool, held: int, buy: float, sell: float, demand: int, limit: int
) -> tuple[int, int]:
    """How many units to sell and to buy. On a tie, sell and do not buy."""
    kept = max(0, held - demand)
    if not concave:
        return _best_of_all(row, held, kept, buy, sell, limit)
    while kept < held and _kept_worth(row, kept + 1, buy, limit) > sell:
        kept += 1
    low, high = kept, min(len(row), kept + limit)
    if low < high and row[low] > buy:
        while low < high:
            middle = (low + high) >> 1
            low, high = (middle + 1, high) if row[middle] > buy else (low, middle)
    return held - kept, low - kept


@compiled
def _best_of_all(
    row: Floats, held: int, fewest: int, buy: float, sell: float, limit: int
) -> tuple[int, int]:
    best, choice, keeping = 0.0, (held - fewest, 0), 0.0
    for kept in range(fewest, held + 1):
        keeping += row[kept - 1] - sell if kept > fewest else 0.0
        gain = keeping
        for bought in range(min(limit, len(row) - kept) + 1):
            gain += row[kept + bought - 1] - buy if bought > 0 else 0.0
            if gain > best:
                best, choice = gain, (held - kept, bought)
    return choice
