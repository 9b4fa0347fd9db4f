"""Two small models with a real state: adprun env=continuous.Growth"""

import math

import numpy as np
import scipy.stats

import adprun


class Growth(adprun.EventModel):
    """Brock and Mirman (1972). It is best to save alpha * discount of the output."""

    discount: float = 0.9
    alpha: float = 0.4
    spread: float = 0.2
    first: float = 0.5
    points: int = 201
    low: float = 0.05
    high: float = 3.0

    def start(self):
        return [self.first]

    def grid(self):
        return [np.linspace(self.low, self.high, self.points)]

    def actions(self):
        return adprun.Choices(np.arange(1, 100) / 100)

    def events(self):
        return scipy.stats.lognorm(self.spread)

    def transition(self, state, saved, shock):
        return [(saved * state[0]) ** self.alpha * shock], math.log((1 - saved) * state[0])


class Wear(adprun.EventModel):
    """A machine costs more to run as it wears, and far more once it is worn out."""

    sense = "min"
    discount: float = 0.99
    worn_out: float = 8.0
    replacement: float = 25.0
    pace: float = 0.1  # the mean wear in a step
    points: int = 201

    def start(self):
        return [0]

    def grid(self):
        return [np.linspace(0, 10, self.points)]

    def actions(self):
        return adprun.Choices(["keep", "replace"])

    def events(self):
        return scipy.stats.gamma(2, scale=self.pace / 2)

    def transition(self, state, action, wear):
        x = state[0]
        if action == "replace":
            return [min(10, wear)], self.replacement
        return [min(10, x + wear)], 0.05 * x**2 + (40 if x >= self.worn_out else 0)

    @adprun.rule(level=np.arange(1, 9, 0.25))
    def threshold(self, state, level):
        return "replace" if state[0] >= level else "keep"
