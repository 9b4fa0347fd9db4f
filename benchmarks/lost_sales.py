"""Lost sales as a user would state it, with no box and no hint of its size."""

import scipy.stats

import adprun


class LostSales(adprun.EventModel):
    sense = "min"
    criterion = "average"

    lead_time: int = 6

    def check(self):
        self.most_order = int(scipy.stats.poisson(5).ppf(0.8))
        self.most_position = int(scipy.stats.poisson(5 * (self.lead_time + 1)).ppf(0.8))

    def start(self):
        return [0] * self.lead_time

    def actions(self):
        return range(self.most_order + 1)

    def allowed(self, state, order):
        return order == 0 or state.sum() + order <= self.most_position

    def events(self):
        return scipy.stats.poisson(5)

    def transition(self, state, order, demand):
        left, lost = max(state[0] - demand, 0), max(demand - state[0], 0)
        for k in range(len(state) - 1):
            state[k] = state[k + 1]
        state[-1] = order
        state[0] += left
        return left + 4.0 * lost
