"""The dam with a steady inflow of 2, and a price that reverts to 10."""

import scipy.stats
from dam import Dam


class PricedDam(Dam):
    spill = None  # this switches the measure off

    def world(self):
        return 10.0

    def events(self):
        return scipy.stats.norm(0, 2)

    def evolve(self, world, shock):
        return 10 + 0.7 * (world - 10) + shock

    def transition(self, state, release, world):
        return [min(6, state[0] - release + 2)], world * release**0.7
