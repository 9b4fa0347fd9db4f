"""Random event models, each beside the same model as a plain class."""

import math
from itertools import product

import numpy as np

import adprun

SIDE, ACTIONS, EVENTS, HORIZON = 3, 3, 4, 3


class Arrays:
    """By stage, state, action and event. States lie on a square; the last one allows nothing."""

    def __init__(self, seed):
        rng, shape = np.random.default_rng(seed), (HORIZON, SIDE**2, ACTIONS, EVENTS)
        self.to = rng.integers(0, SIDE**2, shape)
        self.to[..., 0] = np.minimum(np.arange(SIDE**2) + 1, SIDE**2 - 1)[:, None]  # all paths end
        self.pay = rng.integers(-3, 4, shape) * 1.5
        self.rates = rng.integers(0, 4, shape) + np.eye(EVENTS)[0]
        self.can = rng.random(shape[:3]) < 0.7
        self.can[:, 0, 0], self.can[:, -1] = True, False
        self.laws = rng.dirichlet(np.ones(2), (HORIZON, 2))
        self.final, self.flow = rng.normal(size=SIDE**2), rng.normal(size=shape[1:3])


class Independent(adprun.EventModel):
    """Two independent coins."""

    instance: int = 0
    sense: str = "max"

    def check(self):
        vars(self).update(vars(Arrays(self.instance)))

    def start(self):
        return {(0, 0): 0.75, (0, 1): 0.25}

    def actions(self):
        return "abc"

    def place(self, state):
        return state[0] * SIDE + state[1]

    def move(self, state, action, event, stage):
        place = self.place(state)
        state[0], state[1] = divmod(self.to[stage, place, action, event], SIDE)
        return self.pay[stage, place, action, event]

    def allowed(self, state, action):
        return self.can[0, self.place(state), action]

    def events(self):
        return list(self.laws[0])

    def transition(self, state, action, event):
        return self.move(state, action, 2 * event[0] + event[1], 0)

    def terminal_reward(self, state):
        return self.final[self.place(state)]

    def features(self, state):
        return state[0], state[1] * 0.5

    def weights(self, place, action, stage):
        """For the plain twin."""
        return np.outer(*self.laws[stage]).ravel()

    @adprun.rule(skipped=range(ACTIONS))
    def rotating(self, state, skipped):
        for action in range(skipped, skipped + ACTIONS):
            if self.can[0, self.place(state), action % ACTIONS]:
                return action % ACTIONS
        return 0


class Staged(Independent):
    def allowed(self, state, action, stage):
        return self.can[stage, self.place(state), action]

    def events(self, stage):
        return list(self.laws[stage])

    def transition(self, state, action, event, stage):
        return self.move(state, action, 2 * event[0] + event[1], stage)

    rotating = None


class Varying(Independent):
    def events(self):
        return range(EVENTS)

    def chance(self, state, action, event):
        rates = self.rates[0, self.place(state), action]
        return rates[event] / rates.sum()

    def transition(self, state, action, event):
        return self.move(state, action, event, 0)

    def weights(self, place, action, stage):
        return self.rates[0, place, action] / self.rates[0, place, action].sum()


class Timed(Varying):
    chance = None

    def rate(self, state, action, event):
        return self.rates[0, self.place(state), action, event]

    def reward_rate(self, state, action):
        return self.flow[self.place(state), action]


class Twin(adprun.PlainEnvironment):
    """In continuous time it ticks 20 times in a unit, which no event model would choose."""

    other: adprun.EventModel

    def direction(self):
        return self.other.sense

    def start(self):
        return self.other.start()

    def actions(self, state, stage=0):
        stage *= isinstance(self.other, Staged)
        return [
            a
            for a, can in zip("abc", self.other.can[stage, self.other.place(state)], strict=True)
            if can
        ]

    def outcomes(self, state, name, stage=0):
        other, stage = self.other, stage * isinstance(self.other, Staged)
        key = stage, other.place(state), "abc".index(name)
        to, pay = [divmod(int(place), SIDE) for place in other.to[key]], other.pay[key]
        if not isinstance(other, Timed):
            return zip(other.weights(*key[1:], stage), to, pay, strict=True)
        rates = other.rates[key]
        earned = other.flow[key[1:]] + rates @ pay  # in a unit of time
        earned /= {"average": 1, "total": 20, "discounted": 20 - math.log(0.9)}[self.criterion]
        return [
            (p / 20, at, earned)
            for p, at in zip([*rates, 20 - rates.sum()], [*to, state], strict=True)
        ]

    def terminal_reward(self, state):
        return self.other.final[self.other.place(state)]


def pair(kind, criterion, instance, sense="max"):
    """An event model and its plain twin."""
    options = {"finite": {"horizon": HORIZON, "discount": 0.9}, "discounted": {"discount": 0.9}}
    settings = {"criterion": criterion, **options.get(criterion, {})}
    env = kind(instance=instance, sense=sense, **settings)
    if kind is Timed and criterion == "discounted":
        settings["discount"] = 20 / (20 - math.log(0.9))
    return env, Twin(other=env, **settings)


UNENDING = ["discounted", "average", "total"]
CASES = [
    *product([Independent, Varying], [*UNENDING, "finite"]),
    (Staged, "finite"),
    *product([Timed], UNENDING),
]
