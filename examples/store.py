import scipy.stats

import adprun


class Store(adprun.EventModel):
    """Order, meet the day's demand, pay for what is left."""

    capacity: int = 40

    def start(self):
        return [0]

    def actions(self):
        return adprun.Choices(range(10))

    def allowed(self, state, order):
        return state[0] + order <= self.capacity

    def events(self):  # the law of one step's randomness
        return scipy.stats.poisson(4)

    def transition(self, state, order, demand):  # the next state, and the reward
        sold = min(state[0] + order, demand)
        left = state[0] + order - sold
        return [left], 5.0 * sold - 0.2 * left

    @adprun.rule(level=range(40))
    def base_stock(self, state, level):
        return min(9, max(0, level - state[0]))
