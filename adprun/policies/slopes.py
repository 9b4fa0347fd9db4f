"""The policy that trades a concave asset by the slopes of a value function."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from adprun.core.arrays import Array, Floats
from adprun.core.environment import Capability
from adprun.models.model import Model
from adprun.policies.policy import Policy, must_fit
from adprun.policies.trading import Slopes


@dataclass(frozen=True, eq=False)
class SlopePolicy(Policy):
    """Trade for the best immediate profit plus worth of the units kept."""

    kind = "slopes"
    needs = Capability.ASSET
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
    def restore(cls, arrays: Mapping[str, Array], model: Model) -> Self:
        slopes, asset = arrays["slopes"], model.asset
        must_fit(slopes.ndim == 3 and slopes.size and arrays["step"] > 0, "its table is damaged")
        must_fit(
            slopes.shape[::2] == (asset.stages, asset.capacity), "its horizon or capacity differs"
        )
        return cls(slopes, float(arrays["step"]), bool(arrays["concave"]))
