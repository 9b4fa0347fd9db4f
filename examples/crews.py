from itertools import combinations

import numpy as np

import adprun


class Crews(adprun.EventModel):
    """Machines earn less as they wear. A crew makes one as new, which takes it a day."""

    machines: int = 30
    crews: int = 2
    worst: int = 4

    def check(self):
        self.chance = np.linspace(0.05, 0.3, self.machines)  # of wearing by a step in a day
        every = range(self.machines)
        self.teams = [team for n in range(self.crews + 1) for team in combinations(every, n)]
        self.visited = np.array([[k in team for k in every] for team in self.teams])

    def start(self):
        return [0] * self.machines

    def actions(self):
        return self.teams

    def events(self):  # a list of laws is drawn independently
        return [[1 - p, p] for p in self.chance]

    def earned(self, wear, repaired):
        return 0.0 if repaired else 1 - (wear / self.worst) ** 2

    def worn(self, wear, repaired, wears):
        return 0 if repaired else min(self.worst, wear + wears)

    def transition(self, state, action, wears):
        total = 0.0
        for k in range(self.machines):
            total += self.earned(state[k], self.visited[action, k])
            state[k] = self.worn(state[k], self.visited[action, k], wears[k])
        return total

    def parts(self):
        return adprun.Parts(
            [self.machine(k) for k in range(self.machines)], at_most={"crews": self.crews}
        )

    def machine(self, k):
        return adprun.Part(
            coordinates=k,
            actions=lambda wear: [False, True],
            outcomes=lambda wear, repaired: [
                (p, self.worn(wear, repaired, wears), self.earned(wear, repaired))
                for wears, p in enumerate([1 - self.chance[k], self.chance[k]])
            ],
            uses=lambda wear, repaired: {"crews": repaired},
            action_of=lambda team: k in team,
        )
