"""Booking appointments (after Patrick, Puterman and Queyranne, 2008): adprun env=clinic.Clinic"""

from enum import IntEnum

import adprun


class Request(IntEnum):
    NONE, URGENT, SOON, ROUTINE = range(4)


TARGET = {Request.URGENT: 4, Request.SOON: 8, Request.ROUTINE: 12}  # days
LATENESS = {Request.URGENT: 20.0, Request.SOON: 10.0, Request.ROUTINE: 5.0}  # a day


class Clinic(adprun.EventModel):
    """Each slot of a day brings at most one request. It is booked, or served in overtime."""

    sense = "min"
    criterion = "average"
    days: int = 12
    capacity: int = 6
    slots: int = 12
    overtime: float = 100.0

    def start(self):
        return [0, 0] + [0] * self.days

    def coordinate_names(self):
        return ["request", "slot", *(f"booked on day {day + 1}" for day in range(self.days))]

    def actions(self):  # day 0 is overtime
        return adprun.Choices(range(self.days + 1))

    def allowed(self, state, day):
        return day == 0 or (state[0] != Request.NONE and state[1 + day] < self.capacity)

    def events(self):  # the next request
        return [1 / 2, 1 / 4, 1 / 6, 1 / 12]

    def transition(self, state, day, arrival):
        request, cost = state[0], 0.0
        if day > 0:
            state[1 + day] += 1
            cost = LATENESS[request] * max(0, day - TARGET[request])
        elif request != Request.NONE:
            cost = self.overtime
        state[0], state[1] = arrival, (state[1] + 1) % self.slots
        if state[1] == 0:
            state[2:] = (*state[3:], 0)
        return cost
