"""Continuous time, cut into steps by a clock that ticks faster than any state's events."""

import math
from typing import NamedTuple, Self

from adprun.core.criterion import Criterion


class Clock(NamedTuple):
    """How continuous time is cut into steps. The default is for a model that has steps already."""

    rate: float = 1.0
    lump: float = 1.0
    flow: float = 0.0

    @classmethod
    def ticking_at(cls, rate: float, criterion: Criterion) -> Self:
        """Rewards are scaled so that the steps' objective equals that in continuous time."""
        if criterion.kind == "average":
            return cls(rate, rate, 1.0)
        decay = -math.log(criterion.discount)
        return cls(rate, rate / (rate + decay), 1 / (rate + decay))
