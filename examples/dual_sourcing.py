"""A slow, cheap supplier and a quick, dear one (Veeraraghavan and Scheller-Wolf, 2008).

adprun env=dual_sourcing.DualSourcing
"""

import dataclasses

import scipy.stats

import adprun


class DualSourcing(adprun.EventModel):
    sense = "min"
    criterion = "average"
    lead_time: int = 10  # of the regular supplier; a rush order comes at once
    premium: float = 20.0  # for each unit that is rushed
    holding: float = 5.0
    backlog: float = 495.0

    def start(self):  # the net stock, then the regular orders on their way
        return [0] * self.lead_time

    def coordinate_names(self):
        return ["stock", *(f"due in {days}" for days in range(1, self.lead_time))]

    def actions(self):
        return adprun.Choices(regular=range(5), rush=range(9))

    def allowed(self, state, order):
        amount = order.regular + order.rush
        has_room = amount == 0 or sum(state) + amount <= 4 * (self.lead_time + 1)
        return has_room and state[0] + order.rush >= 0

    def events(self):
        return scipy.stats.randint(0, 5)

    def transition(self, state, order, demand):
        stock = state[0] + order.rush - demand
        cost = self.holding * max(stock, 0) + self.backlog * max(-stock, 0)
        return (stock + state[1], *state[2:], order.regular), cost + self.premium * order.rush

    def relaxations(self):  # quicker delivery can only help
        return (dataclasses.replace(self, lead_time=days) for days in range(2, self.lead_time))
