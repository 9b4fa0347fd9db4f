"""An American put, with a real price (Longstaff and Schwartz, 2001) and on a binomial tree.

adprun env=american_put.RealPut
adprun env=american_put.AmericanPut
"""

import math

import scipy.stats

import adprun


class RealPut(adprun.EventModel):
    """The state is whether the option has been used, and the world is the price."""

    criterion = "finite"
    horizon: int = 51  # dates in the year, the first of which is today
    price: float = 36.0
    strike: float = 40.0
    interest: float = 0.06
    volatility: float = 0.2

    def check(self):
        self.step = 1 / (self.horizon - 1)
        self.discount = math.exp(-self.interest * self.step)

    def start(self):
        return [0]

    def world(self):
        return [self.price]

    def coordinate_names(self):
        return ["used", "price"]

    def actions(self):
        return adprun.Choices(["hold", "exercise"])

    def ended(self, state):
        return state[0] == 1

    def events(self):
        drift = (self.interest - self.volatility**2 / 2) * self.step
        return scipy.stats.norm(drift, self.volatility * math.sqrt(self.step))

    def evolve(self, world, growth):
        world[0] *= math.exp(growth)

    def transition(self, state, action, world):
        if action == "hold":
            return state, 0.0
        return [1], max(0.0, self.strike - world[0])


class AmericanPut(adprun.EventModel):
    """On the tree of Cox, Ross and Rubinstein (1979), which can be solved exactly.

    The state is the ups less the downs so far, and whether the option has been used.
    """

    criterion = "finite"
    horizon: int = 200  # steps in the year
    price: float = 36.0
    strike: float = 40.0
    interest: float = 0.06
    volatility: float = 0.2

    def check(self):
        self.discount = math.exp(-self.interest / self.horizon)
        self.up = math.exp(self.volatility / math.sqrt(self.horizon))

    def start(self):
        return [0, 0]

    def actions(self):
        return adprun.Choices(["hold", "exercise"])

    def ended(self, state):
        return state[1] == 1

    def events(self):  # down or up, with the chances under which the price grows as money does
        rise = (1 / self.discount - 1 / self.up) / (self.up - 1 / self.up)
        return {-1: 1 - rise, 1: rise}

    def transition(self, state, action, move):
        if action == "exercise":
            return (0, 1), self.terminal_reward(state)
        return (state[0] + move, 0), 0.0

    def terminal_reward(self, state):
        return 0.0 if state[1] else max(0.0, self.strike - self.price * self.up ** state[0])
