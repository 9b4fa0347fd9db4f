"""A store of gas, bought and sold at a seasonal price whose log has factors that revert to 0."""

import math
from typing import Annotated, Any

import numpy as np
from scipy import stats

from adprun.core.arrays import Floats, Ints
from adprun.core.errors import InputError
from adprun.core.settings import Count, Positive, Probability, Range
from adprun.models.choices import Choices
from adprun.models.declarations import rule
from adprun.models.events import EventModel

SPIKE_MEAN = 1.0
SPIKE_SPREAD = 0.3
SPIKE_PERSISTENCE = 0.5


class Storage(EventModel):
    """The state is the stock. The world is the price, its factors, and any spike."""

    criteria = ("finite", "discounted")
    criterion = "finite"
    default_horizon = 100
    default_discount = 0.99

    capacity: Count
    injection: Count
    withdrawal: Count
    price: Positive
    fee: float
    fee_share: float
    persistence: list[Annotated[float, Range(-1, 1)]]
    volatility: list[Positive]
    season: float
    period: Positive
    spike_chance: Probability

    def check(self) -> None:
        if len(self.persistence) != len(self.volatility) or not self.volatility:
            raise InputError("env.persistence and env.volatility need a number for each factor.")
        if self.season and self.criterion != "finite":
            raise InputError("A season needs stages. With no horizon, set env.season=0.")

    def start(self) -> list[int]:
        return [0]

    def world(self) -> list[float]:
        return [self.price] + [0.0] * (len(self.volatility) + bool(self.spike_chance))

    def coordinate_names(self) -> list[str]:
        factors = [f"factor {k + 1}" for k in range(len(self.volatility))]
        return ["stock", "price", *factors] + ["spike"] * bool(self.spike_chance)

    def actions(self) -> Choices:
        return Choices(range(-self.withdrawal, self.injection + 1))

    def allowed(self, state: Ints, bought: int) -> bool:
        return 0 <= state[0] + bought <= self.capacity

    def events(self) -> list[Any]:
        spike = [
            {0: 1 - self.spike_chance, 1: self.spike_chance},
            stats.norm(SPIKE_MEAN, SPIKE_SPREAD),
        ]
        return [stats.norm(0, each) for each in self.volatility] + spike * bool(self.spike_chance)

    def evolve(self, world: Floats, shocks: Floats, stage: int = 0) -> None:
        for k in range(len(self.volatility)):
            world[1 + k] = self.persistence[k] * world[1 + k] + shocks[k]
        if self.spike_chance:
            world[-1] = SPIKE_PERSISTENCE * world[-1] + shocks[-2] * shocks[-1]
        season = self.season * math.sin(2 * math.pi * (stage + 1) / self.period)
        world[0] = self.price * math.exp(world[1:].sum() + season)

    def transition(self, state: Ints, bought: int, world: Floats) -> float:
        state[0] += bought
        return -bought * world[0] - abs(bought) * (self.fee_share * world[0] + self.fee)

    @rule(low=np.linspace(0.5, 1.2, 36), high=np.linspace(0.8, 1.5, 36))
    def bands(self, state: Ints, world: Floats, low: float, high: float, stage: int = 0) -> int:
        """Buy below one share of the usual price; sell above another, or when time runs out."""
        left = (self.horizon - stage - 1) * self.withdrawal if self.horizon else self.capacity
        if world[0] > high * self.price or state[0] > left:
            return -min(state[0], self.withdrawal)
        room = min(self.injection, min(self.capacity, left) - state[0])
        return room if world[0] < low * self.price else 0
