"""A battery that trades at a price which reverts to 50."""

import scipy.stats

import adprun


class Battery(adprun.EventModel):
    discount: float = 0.99

    def start(self):  # the charge
        return [0]

    def world(self):  # the price
        return [50.0]

    def actions(self):
        return adprun.Choices([-1, 0, 1])

    def allowed(self, state, bought):
        return 0 <= state[0] + bought <= 10

    def events(self):
        return scipy.stats.norm(0, 8)

    def evolve(self, world, shock):
        world[0] = 50 + 0.8 * (world[0] - 50) + shock

    def transition(self, state, bought, world):
        state[0] += bought
        return -world[0] * bought * (1.0 if bought > 0 else 0.85)

    @adprun.rule(low=range(25, 55), high=range(45, 75))
    def bands(self, state, world, low, high):
        if world[0] < low and state[0] < 10:
            return 1
        return -1 if world[0] > high and state[0] > 0 else 0
