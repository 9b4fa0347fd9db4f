"""Machines earn less as they wear. A crew makes one as new, which takes it a day."""

import numpy as np

import adprun


class Machine(adprun.EventModel):
    wears: float = 0.1  # the chance of wearing by a step in a day

    def start(self):
        return [0]

    def actions(self):
        return adprun.Choices([False, True])

    def events(self):
        return [1 - self.wears, self.wears]

    def transition(self, state, repair, worn):
        if repair:
            return [0], 0.0
        return [min(4, state[0] + worn)], 1 - (state[0] / 4) ** 2

    def uses(self, state, repair):
        return {"crews": repair}


class Plant(adprun.Fleet):
    machines: int = 100
    crews: int = 5

    def members(self):
        return [Machine(wears=p) for p in np.linspace(0.05, 0.3, self.machines)]

    def at_most(self):
        return {"crews": self.crews}

    @adprun.rule
    def worst_first(self, member, state):  # a priority; only a positive one gets a crew
        return state[0] - 1
