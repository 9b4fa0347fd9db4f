"""The policy that trades a concave asset by the slopes of a value function."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from adprun.core.arrays import Array, Floats
from adprun.core.environment import Capability
from adprun.core.errors import must_fit
from adprun.core.monitor import Monitor
from adprun.models.model import Model
from adprun.policies.asset_recursion import recurse
from adprun.policies.policy import Policy, Sample, Sampling, Valuation
from adprun.policies.trading import Slopes
from adprun.policies.trading_paths import follow, scoring_paths


@dataclass(frozen=True, eq=False)
class SlopePolicy(Policy):
    """Trade for the best immediate profit plus worth of the units kept."""

    kind = "slopes"
    needs = Capability.ASSET
    default_paths = 100_000
    slopes: Floats
    step: float
    concave: bool = True

    def program(self) -> Slopes:
        return Slopes(np.ascontiguousarray(self.slopes, float), float(self.step), self.concave)

    def exact_value(self, model: Model, guess: Floats | None, monitor: Monitor) -> Valuation:
        """On the grid, where prices are taken to lie on the nodes."""
        found = recurse(model, model.asset.reference_step or model.asset.step, self.program())
        return Valuation(found.value, found.error)

    def sample(self, model: Model, plan: Sampling) -> Sample:
        """The shortfall is the expected sum of the regrets, which vary far less than profits do."""
        optimal = plan.optimal if isinstance(plan.optimal, SlopePolicy) else None
        own, best = self.program(), (optimal or self).program()
        profits, shortfalls = [], []
        for block in scoring_paths(model, plan.paths, plan.seed):
            profit, regret, _ = follow(model, own, best, block)
            paired = optimal and not plan.by_regret
            profits.append(profit)
            shortfalls.append(
                follow(model, best, best, block).profit - profit if paired else regret
            )
        return Sample(
            np.concatenate(profits),
            shortfalls=np.concatenate(shortfalls) if optimal else None,
            recorded=model.asset.held_out is not None,
        )

    def arrays(self) -> dict[str, Any]:
        return {"slopes": self.slopes, "step": self.step, "concave": self.concave}

    @classmethod
    def restore(cls, arrays: Mapping[str, Array], model: Model) -> Self:
        slopes, asset = arrays["slopes"], model.asset
        must_fit(slopes.ndim == 3 and slopes.size and arrays["step"] > 0, "its table is damaged")
        must_fit(
            slopes.shape[::2] == (asset.stages, asset.capacity), "its horizon or capacity differs"
        )
        return cls(slopes, float(arrays["step"]), bool(arrays["concave"]))
