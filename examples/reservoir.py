"""A year of a hydroelectric reservoir, week by week: adprun env=reservoir.Reservoir"""

import math

import numpy as np
import scipy.stats

import adprun


class Reservoir(adprun.EventModel):
    """The state is the water. The world is how far the log inflow and log price are from usual."""

    criterion = "finite"
    horizon: int = 52
    capacity: float = 60.0
    points: int = 201

    def start(self):
        return [30.0]

    def grid(self):
        return [np.linspace(0, self.capacity, self.points)]

    def world(self):
        return [0.0, 0.0]

    def coordinate_names(self):
        return ["water", "inflow anomaly", "price anomaly"]

    def actions(self):
        return adprun.Choices(range(6))

    def allowed(self, state, release):
        return release <= state[0]

    def events(self):  # a wet week tends to be a cheap one
        return scipy.stats.multivariate_normal([0, 0], [[0.09, -0.012], [-0.012, 0.01]])

    def evolve(self, world, shock):
        return [0.7 * world[0] + shock[0], 0.85 * world[1] + shock[1]]

    def transition(self, state, release, world, stage):
        inflow = (1 + 5 * math.exp(-(((stage - 22) / 6) ** 2))) * math.exp(world[0])  # snow melts
        price = (40 + 12 * math.cos(2 * math.pi * stage / 52)) * math.exp(world[1])
        head = 0.8 + 0.2 * state[0] / self.capacity  # a full lake gives more power
        return [min(self.capacity, state[0] - release + inflow)], price * release * head

    def terminal_reward(self, state):
        return 35 * state[0]
