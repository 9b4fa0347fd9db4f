"""A swing option: rights, of which one a day may be used. Source: Meinshausen and Hambly (2004)."""

import math
from typing import Annotated, Any

import numpy as np
from scipy import stats

from adprun.core.arrays import Floats, Ints
from adprun.core.settings import Count, Positive, Range
from adprun.models.choices import Choices
from adprun.models.declarations import rule
from adprun.models.events import EventModel


class Swing(EventModel):
    """The state is the rights that are left. The world is a price whose log reverts to 0."""

    criteria = ("finite", "discounted")
    criterion = "finite"
    default_horizon = 101

    rights: Count
    persistence: Annotated[float, Range(-1, 1)]
    volatility: Positive
    strike: float

    def start(self) -> list[int]:
        return [self.rights]

    def world(self) -> list[float]:
        return [1.0]

    def coordinate_names(self) -> list[str]:
        return ["rights", "price"]

    def actions(self) -> Choices:
        return Choices(["wait", "use"])

    def ended(self, state: Ints) -> bool:
        return state[0] <= 0

    def allowed(self, state: Ints, action: str) -> bool:
        return state[0] > 0

    def events(self) -> Any:
        return stats.norm(0, self.volatility)

    def evolve(self, world: Floats, shock: float) -> None:
        world[0] = math.exp(self.persistence * math.log(world[0]) + shock)

    def transition(self, state: Ints, action: str, world: Floats) -> float:
        if action == "wait":
            return 0.0
        state[0] -= 1
        return world[0] - self.strike

    @rule(price=lambda env: np.exp(env.volatility * np.linspace(-1, 4, 101)))
    def threshold(self, state: Ints, world: Floats, price: float) -> str:
        return "use" if world[0] >= price else "wait"
