import scipy.stats

import adprun


class Store(adprun.EventModel):
    """Order, meet the day's demand, pay for what is left."""

    capacity: int = 40

    def start(self):
        return [0]

    def actions(self):  # labels; the methods below get an action's position
        return range(10)

    def allowed(self, state, action):
        return state[0] + action <= self.capacity

    def events(self):  # the law of one step's randomness
        return scipy.stats.poisson(4)

    def transition(self, state, action, event):  # moves the state, and returns the reward
        sold = min(state[0] + action, event)
        state[0] += action - sold
        return 5.0 * sold - 0.2 * state[0]

    @adprun.rule(level=range(40))
    def base_stock(self, state, level):
        return min(9, max(0, level - state[0]))
