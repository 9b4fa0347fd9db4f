"""A pump wears in some weeks, and costs more to run until it is serviced."""

import adprun


class Pump(adprun.EventModel):
    sense = "min"
    discount: float = 0.98
    wearing: float = 0.3  # the chance of wearing in a week
    service: float = 12.0

    def start(self):  # the wear
        return [0]

    def actions(self):
        return adprun.Choices(["run", "service"])

    def events(self):  # the wear that a week adds
        return {0: 1 - self.wearing, 1: self.wearing}

    def transition(self, state, action, added):
        if action == "service":
            return [0], self.service
        return [min(9, state[0] + added)], 0.5 * state[0] ** 2

    @adprun.rule(level=range(1, 10))
    def service_at(self, state, level):
        return "service" if state[0] >= level else "run"
