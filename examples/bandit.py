"""A restless bandit on which every index policy falls short (Gast, Gaujal and Yan, 2023).

adprun env=bandit.Bandit
"""

import adprun

MOVES = {
    "rest": [
        [0.02232142, 0.10229283, 0.87538575],
        [0.03426605, 0.17175704, 0.79397691],
        [0.52324756, 0.45523298, 0.02151947],
    ],
    "pull": [
        [0.14874601, 0.30435809, 0.54689589],
        [0.56845754, 0.41117331, 0.02036915],
        [0.25265570, 0.27310439, 0.47423990],
    ],
}
PAID = [0.37401552, 0.11740814, 0.07866135]


class Arm(adprun.PlainEnvironment):
    def start(self):
        return 0

    def actions(self, state):
        return ["rest", "pull"]

    def outcomes(self, state, action):
        reward = PAID[state] if action == "pull" else 0.0
        return [(chance, to, reward) for to, chance in enumerate(MOVES[action][state])]

    def uses(self, state, action):
        return {"pulls": action == "pull"}


class Bandit(adprun.Fleet):
    criterion = "average"
    arms: int = 1000

    def members(self):
        return [Arm()] * self.arms

    def exactly(self):
        return {"pulls": round(0.4 * self.arms)}
