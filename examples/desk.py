"""A day at a desk with a morning peak. Faster service costs more; a lost job costs 10."""

import math

import adprun


class Desk(adprun.EventModel):
    criterion = "finite"
    sense = "min"
    horizon: float = 12
    room: int = 30
    swing: float = 4.0

    def start(self):
        return [0]

    def actions(self):
        return adprun.Choices([4, 8, 12])

    def events(self):
        return ["arrival", "service"]

    def rate(self, state, speed, event, time):
        if event == "arrival":
            return 6 + self.swing * math.sin(math.pi * time / 6)
        return speed if state[0] > 0 else 0

    def reward_rate(self, state, speed):
        return state[0] + (0 if speed == 4 else 5 if speed == 8 else 14)

    def transition(self, state, speed, event):
        if event == "service":
            return [state[0] - 1], 0
        return [min(self.room, state[0] + 1)], 10 if state[0] == self.room else 0
