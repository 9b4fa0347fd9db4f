"""The tutorial's shelf, with a fill rate in place of a price on lost sales."""

from shelf import Shelf

import adprun


class ServedShelf(Shelf):
    fill_rate: float = 0.95

    def transition(self, state, order, demand):  # the cost is only the stock that is left
        left = max(state[0] - demand, 0)
        state[:] = (*state[1:], order)
        state[0] += left
        return left

    @adprun.limit(at_least="fill_rate", per="demanded")
    def sold(self, state, order, demand):
        return min(state[0], demand)

    def demanded(self, state, order, demand):
        return demand

    @adprun.rule(level=range(61), cap=range(8))
    def capped_base_stock(self, state, level, cap):
        return min(cap, max(0, level - sum(state)))
