"""Continuous time, cut into steps by a clock that ticks faster than any state's events.

This is uniformisation (Jensen, 1953; Lippman, 1975). With the clock's rate c, an event of rate q
has the chance q / c at a tick, and otherwise nothing happens. With b = -log(discount), a tick
discounts by c / (c + b). So a sum paid at the tick counts for c / (c + b) of itself, and a reward
rate r earns r / (c + b) until then. Under average reward, a step's reward is its mean rate over the
tick.
"""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple, Self, TypeAlias

from adprun.core.environment import Criterion

Jump: TypeAlias = tuple[float, Any, float]  # a chance or a rate, the next state, and the reward


class Clock(NamedTuple):
    """How continuous time is cut into steps. The default is for a model that has steps already."""

    rate: float = 1.0
    lump: float = 1.0  # what a sum that is paid at an event counts for in a step
    flow: float = 0.0  # and what a reward rate counts for

    @classmethod
    def ticking_at(cls, rate: float, criterion: Criterion) -> Self:
        """Return the clock with which the steps' objective equals that in continuous time."""
        if criterion.kind == "average":
            return cls(rate=rate, lump=rate, flow=1.0)
        decay = -math.log(criterion.discount)
        return cls(rate=rate, lump=rate / (rate + decay), flow=1 / (rate + decay))

    def tick(self, state: Any, jumps: Iterable[Jump], reward_rate: float) -> list[Jump]:
        """Return a step's outcomes from each jump's rate and lump sum. One of them may stay put."""
        flowing = self.flow * reward_rate
        moves = [(rate / self.rate, to, flowing + self.lump * lump) for rate, to, lump in jumps]
        idle = 1 - sum(chance for chance, _, _ in moves)
        return [*moves, (idle, state, flowing)] if idle > 0 else moves


def enough_ticks(expected: float) -> int:
    """Return a number that a Poisson count with this mean exceeds less than once in 10^8 times."""
    return math.ceil(expected + 6 * math.sqrt(expected) + 10)
