"""A Bermudan call on the best of some assets. Sources: Broadie and Glasserman (1997); and for the
knock-out, Desai, Farias and Moallemi (2012)."""

import math
from typing import Any

import numpy as np
from scipy import stats

from adprun.core.arrays import Floats, Ints
from adprun.core.errors import InputError
from adprun.core.settings import Count, Positive
from adprun.models.choices import Choices
from adprun.models.declarations import rule
from adprun.models.events import EventModel


class MaxCall(EventModel):
    """The state is 1 once the option is gone. The world is the prices, which are independent."""

    criteria = ("finite",)
    criterion = "finite"
    horizon: Count

    assets: Count
    price: Positive
    strike: Positive
    barrier: Positive | None
    years: Positive
    interest: float
    dividend: float
    volatility: Positive | list[Positive]

    def check(self) -> None:
        if np.size(self.volatility) not in (1, self.assets):
            raise InputError(f"env.volatility must be one number, or {self.assets} of them.")
        step = self.years / max(1, self.horizon - 1)
        self.spread = np.broadcast_to(self.volatility, self.assets) * math.sqrt(step)
        self.drift = (self.interest - self.dividend) * step - self.spread**2 / 2
        self.discount = math.exp(-self.interest * step)
        self.ceiling = self.barrier or math.inf

    def start(self) -> list[int]:
        return [0]

    def world(self) -> list[float]:
        return [self.price] * self.assets

    def coordinate_names(self) -> list[str]:
        return ["gone", *(f"price {k + 1}" for k in range(self.assets))]

    def actions(self) -> Choices:
        return Choices(["hold", "exercise"])

    def ended(self, state: Ints) -> bool:
        return bool(state[0])

    def allowed(self, state: Ints, action: str) -> bool:
        return not state[0]

    def events(self) -> list[Any]:
        return [stats.norm()] * self.assets

    def evolve(self, world: Floats, shocks: Floats) -> None:
        for k in range(len(world)):
            world[k] *= math.exp(self.drift[k] + self.spread[k] * shocks[k])

    def transition(self, state: Ints, action: str, world: Floats) -> float:
        best = world.max()
        state[0] = best >= self.ceiling or action == "exercise"
        return max(0.0, best - self.strike) if state[0] and best < self.ceiling else 0.0

    @rule(gain=lambda env: env.strike * np.linspace(0, 1, 101))
    def threshold(self, state: Ints, world: Floats, gain: float, stage: int) -> str:
        is_due = world.max() - self.strike >= gain or stage == self.horizon - 1
        return "exercise" if is_due else "hold"
