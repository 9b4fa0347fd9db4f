"""Continuous time, cut into steps by a clock that ticks faster than any state's events."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple, Self, TypeAlias

from adprun.core.environment import Criterion

Jump: TypeAlias = tuple[float, Any, float]  # a chance or a rate, the next state, and the reward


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

    def tick(self, state: Any, jumps: Iterable[Jump], reward_rate: float) -> list[Jump]:
        """From each jump's rate and lump sum to a step's outcomes, in which it may stay put."""
        flowing = self.flow * reward_rate
        moves = [(rate / self.rate, to, flowing + self.lump * lump) for rate, to, lump in jumps]
        idle = 1 - sum(chance for chance, _, _ in moves)
        return [*moves, (idle, state, flowing)] if idle > 0 else moves
