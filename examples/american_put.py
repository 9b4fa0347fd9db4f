"""An American put on a binomial tree (Cox, Ross and Rubinstein, 1979).

adprun env=american_put.AmericanPut
"""

import math

import adprun


class AmericanPut(adprun.EventModel):
    """The state is the ups less the downs so far, and whether the option has been used."""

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
        return ["hold", "exercise"]

    def allowed(self, state, action):
        return not state[1]

    def events(self):  # down or up, with the chances under which the price grows as money does
        rise = (1 / self.discount - 1 / self.up) / (self.up - 1 / self.up)
        return [1 - rise, rise]

    def transition(self, state, exercises, rises):
        payment = self.terminal_reward(state) * exercises
        state[0] = 0 if exercises else state[0] + 2 * rises - 1
        state[1] = exercises
        return payment

    def terminal_reward(self, state):
        return 0.0 if state[1] else max(0.0, self.strike - self.price * self.up ** state[0])
