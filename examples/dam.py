"""A small dam. Each week some water is released and sold, and then it rains."""

import scipy.stats

import adprun


class Dam(adprun.EventModel):
    rain: float = 2.0  # in an average week

    def start(self):  # the water, from 0 to 6
        return [3]

    def actions(self):
        return adprun.Choices(range(4))

    def allowed(self, state, release):
        return release <= state[0]

    def events(self):
        return scipy.stats.binom(8, self.rain / 8)

    def transition(self, state, release, inflow):  # a larger release fetches a lower price
        return [min(6, state[0] - release + inflow)], 10 * release**0.7

    @adprun.measure
    def spill(self, state, release, inflow):
        return max(0, state[0] - release + inflow - 6)

    @adprun.rule(amount=range(4))
    def steady(self, state, amount):
        return min(amount, state[0])
