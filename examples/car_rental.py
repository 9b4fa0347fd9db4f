"""Jack's car rental (Sutton and Barto, 2018, Example 4.2): adprun env=car_rental.CarRental"""

import numpy as np
import scipy.stats

import adprun


class CarRental(adprun.EventModel):
    """Each night Jack may move cars between two lots, at 2 each. A rental earns 10."""

    discount: float = 0.9
    room: int = 20  # in each lot; any more cars vanish

    def start(self):
        return [0, 0]

    def coordinate_names(self):
        return ["cars in the first lot", "cars in the second"]

    def actions(self):  # cars moved from the first lot to the second
        return adprun.Choices(range(-5, 6))

    def allowed(self, state, moved):
        return -state[1] <= moved <= state[0]

    def events(self):  # requests at each lot, then returns; more than 11 count as 11
        cumulative = (scipy.stats.poisson(mean).cdf(range(11)) for mean in (3, 4, 3, 2))
        return [np.diff(chances, prepend=0, append=1) for chances in cumulative]

    def transition(self, state, moved, event):
        state[:] = state[0] - moved, state[1] + moved
        income = -2.0 * abs(moved)
        for lot in range(2):
            cars = min(state[lot], self.room)
            rented = min(cars, event[lot])
            state[lot] = min(cars - rented + event[2 + lot], self.room)
            income += 10 * rented
        return income
