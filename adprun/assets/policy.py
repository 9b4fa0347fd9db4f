"""The policy that trades a concave asset by the slopes of a value function."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from adprun.assets.recursion import recurse
from adprun.assets.statement import AssetModel
from adprun.assets.trading import Slopes, trade
from adprun.compiling.linking import specialise
from adprun.core.arrays import Array, Floats
from adprun.core.environment import Capability
from adprun.core.errors import InputError, must_fit
from adprun.core.monitor import Monitor
from adprun.models.model import Model
from adprun.policies.policy import Decider, Policy, Valuation
from adprun.tables.space import as_vector


@dataclass(frozen=True, eq=False)
class SlopePolicy(Policy):
    """The policy that trades for the best immediate profit plus worth of the units kept."""

    kind = "slopes"
    needs = Capability.ASSET
    slopes: Floats
    step: float
    concave: bool = True

    def program(self) -> Slopes:
        return Slopes(np.ascontiguousarray(self.slopes, float), float(self.step), self.concave)

    def exact_value(self, model: Model, guess: Floats | None, monitor: Monitor) -> Valuation:
        """Return the policy's value on the grid, where prices are taken to lie on the nodes."""
        assert isinstance(model, AssetModel)
        found = recurse(model, model.asset.reference_step or model.asset.step, self.program())
        return Valuation(found.value, found.error)

    def decider(self, model: Model) -> Decider:
        """Return a function from a state and a stage to the action (sold, bought).

        A state is (held, buying price), or that and the selling price and the demand. A fifth
        number is the signal, if that is not the buying price.
        """
        assert isinstance(model, AssetModel)
        asset = model.asset
        slopes = self.program()
        decide = specialise(trade)
        signals = _signals_by_market(model)

        def act(state: Any, stage: int) -> dict[Any, float]:
            vector = as_vector(state) or []
            if len(vector) not in (2, 4, 5) or vector[0] not in range(asset.capacity + 1):
                raise InputError(
                    "An asset's state is (held, buying price) or (held, buying price, selling "
                    f"price, demand), with 0 to {asset.capacity} held; not {state!r}."
                )
            held, buy, sell, demand = [*vector, 0.0, 0.0][:4]
            if len(vector) == 5:
                signal = vector[4]
            elif not signals:
                signal = buy
            elif (buy, sell, demand) in signals:
                signal = signals[buy, sell, demand]
            else:
                raise InputError(f"The market of state {state!r} is not one of the model's.")
            node = int(np.clip(signal / self.step + 0.5, 0, len(self.slopes[0]) - 1))
            row = slopes.table[stage, node]
            limit = asset.max_purchase
            return {decide(row, self.concave, int(held), buy, sell, int(demand), limit): 1.0}

        return act

    def arrays(self) -> dict[str, Any]:
        return {"slopes": self.slopes, "step": self.step, "concave": self.concave}

    @classmethod
    def restore(cls, arrays: Mapping[str, Array], model: Model) -> Self:
        assert isinstance(model, AssetModel)
        slopes = arrays["slopes"]
        asset = model.asset
        must_fit(slopes.ndim == 3 and slopes.size and arrays["step"] > 0, "its table is damaged")
        must_fit(
            slopes.shape[::2] == (asset.stages, asset.capacity), "its horizon or capacity differs"
        )
        return cls(slopes, float(arrays["step"]), bool(arrays["concave"]))


def _signals_by_market(model: AssetModel) -> dict[tuple[float, ...], float]:
    """Return the signal that goes with each pair of prices and demand, where nodes are named."""
    asset = model.asset
    if asset.node_names is None or not model.offers(Capability.ASSET_LAW):
        return {}
    law = model.asset_law(asset.step)
    markets = np.column_stack([law.buy, law.sell, law.demand]).astype(float).tolist()
    return {tuple(market): node * asset.step for node, market in enumerate(markets)}
