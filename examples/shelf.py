import dataclasses

import scipy.stats

import adprun


class Shelf(adprun.EventModel):
    sense = "min"
    criterion = "average"
    lead_time: int = 2

    def start(self):  # the stock, then the orders on their way
        return [0] * self.lead_time

    def actions(self):  # how many to order
        return adprun.Choices(range(8))

    def allowed(self, state, order):
        return sum(state) + order <= 60

    def events(self):  # the day's demand
        return scipy.stats.poisson(5)

    def transition(self, state, order, demand):  # moves the state, and returns the cost
        left, lost = max(state[0] - demand, 0), max(demand - state[0], 0)
        state[:] = (*state[1:], order)
        state[0] += left
        return left + 4.0 * lost

    def relaxations(self):  # quicker delivery can only help
        return (dataclasses.replace(self, lead_time=days) for days in range(1, self.lead_time))
