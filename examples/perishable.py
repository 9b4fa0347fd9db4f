"""Stock that perishes (Nahmias, 1975): adprun env=perishable.Perishable"""

import scipy.stats

import adprun


class Perishable(adprun.EventModel):
    """The state is the stock by age, oldest first. Orders come at once; the oldest sell first."""

    sense = "min"
    criterion = "average"
    life: int = 3  # days on which a unit can be sold
    shortage: float = 5.0
    waste: float = 3.0
    holding: float = 0.2

    def start(self):
        return [0] * self.life

    def actions(self):
        return adprun.Choices(range(11))

    def events(self):
        return scipy.stats.poisson(4)

    def transition(self, state, order, demand):
        state[-1] = order
        for age in range(self.life):
            sold = min(state[age], demand)
            state[age] -= sold
            demand -= sold
        wasted = state[0]
        cost = self.shortage * demand + self.waste * wasted + self.holding * sum(state[1:])
        return (*state[1:], 0), cost

    @adprun.rule(level=range(20))
    def base_stock(self, state, level):
        return min(10, max(0, level - sum(state)))
