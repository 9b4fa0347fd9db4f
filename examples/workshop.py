"""Items that are made on one line, with set-ups, and whose unmet demand is lost.

adprun env=workshop.Workshop
adprun env=workshop.Workshop env.capacity=135 env.setups=12
"""

import scipy.stats

import adprun


class Item(adprun.EventModel):
    mean: float = 2.0
    setup: float = 10.0
    penalty: float = 9.0

    def start(self):
        return [0]

    def actions(self):
        return adprun.Choices(range(17))

    def allowed(self, state, made):
        return state[0] + made <= 24

    def events(self):
        return scipy.stats.poisson(self.mean)

    def transition(self, state, made, demand):
        left = state[0] + made - demand
        cost = self.setup * (made > 0) + max(left, 0) + self.penalty * max(-left, 0)
        return [max(left, 0)], cost

    def uses(self, state, made):
        return {"capacity": made}


class CountedItem(Item):
    def uses(self, state, made):
        return {"capacity": made, "setups": made > 0}


class Workshop(adprun.Fleet):
    sense = "min"
    criterion = "average"
    items: int = 50
    capacity: int = 111
    setups: int | None = None  # a day

    def members(self):
        kind = Item if self.setups is None else CountedItem
        return [
            kind(mean=1 + i % 4, setup=5 * (1 + i % 5), penalty=(9, 19, 39)[i % 3])
            for i in range(self.items)
        ]

    def at_most(self):
        return {"capacity": self.capacity} | (
            {} if self.setups is None else {"setups": self.setups}
        )
