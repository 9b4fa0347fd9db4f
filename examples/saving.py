"""Spending one's savings in retirement: adprun env=saving.Saving"""

import math

import numpy as np
import scipy.stats

import adprun


class Saving(adprun.EventModel):
    """Each year a retiree spends a pension of 20, and a share of the wealth. 60% is in stocks."""

    criterion = "finite"
    horizon: int = 30
    discount: float = 0.97
    stock_return: float = 1.05  # on average
    points: int = 201

    def start(self):
        return [500.0]

    def grid(self):
        return [np.linspace(0, 1500, self.points)]

    def coordinate_names(self):
        return ["wealth"]

    def actions(self):
        return adprun.Choices(np.arange(101) / 100)

    def events(self):
        return scipy.stats.lognorm(0.18, scale=self.stock_return * math.exp(-(0.18**2) / 2))

    def transition(self, state, share, stocks):
        spent = 20 + share * state[0]
        wealth = (1 - share) * state[0] * (0.6 * stocks + 0.4 * 1.01)
        return [min(1500, wealth)], -((spent / 40) ** -3)

    @adprun.rule
    def even_shares(self, state, stage):
        return round(100 / (self.horizon - stage)) / 100
