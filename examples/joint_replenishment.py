"""Items that share the fixed cost of an order: adprun env=joint_replenishment.Replenishment"""

import scipy.stats

import adprun


class Replenishment(adprun.EventModel):
    """Orders come at once. A backlog beyond 8 units of an item is lost."""

    sense = "min"
    criterion = "average"
    demands: tuple[float, ...] = (1.0, 1.5, 2.0, 2.5)  # the mean of each item's
    order_cost: float = 40.0
    item_cost: float = 5.0  # for each item in an order
    holding: float = 1.0
    backlog: float = 9.0

    def start(self):  # each item's net stock
        return [0] * len(self.demands)

    def coordinate_names(self):
        return [f"stock of item {item}" for item in range(len(self.demands))]

    def actions(self):
        return adprun.Choices(*[range(11)] * len(self.demands))

    def allowed(self, state, order):
        return all(stock + amount <= 14 for stock, amount in zip(state, order))  # noqa: B905

    def events(self):
        return [scipy.stats.poisson(mean) for mean in self.demands]

    def transition(self, state, order, demand):
        cost = self.order_cost * any(amount > 0 for amount in order)
        for item in range(len(state)):
            stock = state[item] + order[item] - demand[item]
            cost += self.item_cost * (order[item] > 0)
            cost += self.holding * max(stock, 0) + self.backlog * max(-stock, 0)
            state[item] = max(stock, -8)
        return cost
