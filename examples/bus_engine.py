"""Replacing a bus engine (Rust, 1987): adprun env=bus_engine.BusEngine

The costs and chances are Rust's estimates for his fourth group of buses. His random shocks to the
costs, which serve to fit the data, are left out.
"""

import adprun


class BusEngine(adprun.EventModel):
    """The state is the mileage since the last replacement, in units of 5,000. A step is a month."""

    sense = "min"
    discount: float = 0.9999
    replacement: float = 10.075
    upkeep: float = 0.002293  # a month, for each unit of mileage

    def start(self):
        return [0]

    def actions(self):
        return adprun.Choices(["keep", "replace"])

    def events(self):  # the month adds 0, 1 or 2 units
        return [0.3919, 0.5953, 0.0128]

    def transition(self, state, action, added):
        if action == "replace":
            return [added], self.replacement
        return [min(state[0] + added, 89)], self.upkeep * state[0]
