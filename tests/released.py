"""The models behind the stored runs in data/format_1, as a user wrote them. Never edit them."""

import scipy.stats

import adprun


class Depot(adprun.EventModel):
    """Stock, and an order on its way."""

    room: int = 8
    price: float = 5.0
    mean: float = 2.0
    fees: list[float] = [0.0, 1.5, 2.0, 2.5]

    def start(self):
        return [0, 0]

    def actions(self):
        return range(4)

    def allowed(self, state, order):
        return state.sum() + order <= self.room

    def events(self):
        return [scipy.stats.poisson(self.mean), [0.9, 0.1]]

    def transition(self, state, order, event):
        sold = min(state[0], event[0])
        state[0] = max(0, state[0] - sold - event[1]) + state[1]
        state[1] = order
        return self.price * sold - self.fees[order] - 0.6 * state[0]

    @adprun.rule(level=range(9))
    def up_to(self, state, level):
        return max(0, min(3, min(level, self.room) - state.sum()))


class Seasons(Depot):
    criterion = "finite"
    horizon = 5

    def events(self, stage):
        return [scipy.stats.binom(4, 0.2 + 0.15 * stage), [0.9, 0.1]]

    def terminal_reward(self, state):
        return 1.0 * state[0]


class Choosy(Depot):
    def promising(self, state, order):
        return order != 1


def top_up(state):
    return 1 if state[0] + state[1] < 5 else 0


class Desk(adprun.EventModel):
    """Admitting callers, in continuous time."""

    sense = "min"
    arrival: float = 2.0

    def start(self):
        return [0]

    def actions(self):
        return ["admit", "refuse"]

    def allowed(self, state, refuses):
        return refuses == 1 or state[0] < 9

    def events(self):
        return range(2)

    def rate(self, state, refuses, leaves):
        return 2.5 * (state[0] > 0) if leaves else self.arrival

    def reward_rate(self, state, refuses):
        return 1.0 * state[0]

    def transition(self, state, refuses, leaves):
        state[0] += -1 if leaves else 1 - refuses
        return 0.0 if leaves else 3.0 * refuses


class Lamps(adprun.EventModel):
    """One lamp can be renewed each day."""

    worst: int = 6

    def start(self):
        return [0, 0, 0]

    def actions(self):
        return range(4)

    def events(self):
        return [[1 - p, p] for p in (0.3, 0.5, 0.7)]

    def transition(self, state, renewed, dims):
        light = 0.0
        for k in range(3):
            light += 0.0 if renewed == k else 1 / (1 + state[k])
            state[k] = 0 if renewed == k else min(self.worst, state[k] + dims[k])
        return light

    def lamp(self, k, p):
        def outcomes(age, renewed):
            older = min(self.worst, age + 1)
            kept = [(1 - p, age, 1 / (1 + age)), (p, older, 1 / (1 + age))]
            return [(1.0, 0, 0.0)] if renewed else kept

        return adprun.Part(
            coordinates=k,
            actions=lambda age: [False, True],
            outcomes=outcomes,
            uses=lambda age, renewed: {"hands": renewed},
            action_of=lambda renewed: renewed == k,
        )

    def parts(self):
        lamps = [self.lamp(k, p) for k, p in enumerate((0.3, 0.5, 0.7))]
        return adprun.Parts(lamps, at_most={"hands": 1}, independent=True)


def step(params, state, order, rng, out):
    price, (fee, holding) = params
    held = state[0] + order
    sold = min(held, int(3 * adprun.uniform(rng)))
    out[0] = held - sold
    return price * sold - fee * (order > 0) - holding * held


def action_count(params, state):
    return min(3, 9 - state[0]) + 1


class Stall(adprun.Environment):
    price: float = 5.0

    def simulator(self):
        return adprun.Simulator(
            step=step,
            action_count=action_count,
            action_names=["0", "1", "2", "3"],
            starts=[[0]],
            params=(self.price, (2.0, 0.3)),
        )


class Pump(adprun.PlainEnvironment):
    def start(self):
        return 0

    def actions(self, wear):
        return ["run", "mend"]

    def outcomes(self, wear, action):
        if action == "mend":
            return [(1.0, 0, 0.0)]
        return [(0.5, wear, 3.0 - wear**2), (0.5, min(2, wear + 1), 3.0 - wear**2)]

    def uses(self, wear, action):
        return {"fitters": action == "mend"}


class Pumps(adprun.Fleet):
    discount: float = 0.5

    def members(self):
        return [Pump()] * 20

    def at_most(self):
        return {"fitters": 3}

    @adprun.rule
    def first_three(self, state):
        return ["mend" if k < 3 and wear else "run" for k, wear in enumerate(state)]


class Served(Depot):
    @adprun.limit(at_most=10)
    def short(self, state, order, event):
        return max(0, event[0] - state[0])


class Bin(adprun.EventModel):
    mean: float = 1.0

    def start(self):
        return [2]

    def actions(self):
        return adprun.Choices([2, 0, 1])

    def allowed(self, state, made):
        return state[0] + made <= 4

    def events(self):
        return scipy.stats.poisson(self.mean)

    def transition(self, state, made, demand):
        sold = min(state[0] + made, demand)
        return [state[0] + made - sold], 3.0 * sold - 0.5 * made - 0.2 * state[0]

    def uses(self, state, made, stage):
        return {"line": made * (1 + stage % 2)}


class Bins(adprun.Fleet):
    criterion = "finite"
    horizon = 4

    def members(self):
        return [Bin(mean=0.5 + k % 3) for k in range(12)]

    def at_most(self):
        return {"line": 7}

    @adprun.rule(level=range(4))
    def emptiest(self, member, state, level, stage):
        return level - state[0] - 0.1 * stage


class Tank(adprun.EventModel):
    criterion = "finite"
    horizon = 4

    def start(self):
        return [1]

    def world(self):
        return 1.0

    def actions(self):
        return adprun.Choices([-1, 0, 1])

    def allowed(self, state, bought):
        return 0 <= state[0] + bought <= 2

    def events(self):
        return scipy.stats.norm(0, 0.3)

    def evolve(self, world, shock):
        return 1 + 0.5 * (world - 1) + shock

    def transition(self, state, bought, price):
        return [state[0] + bought], -bought * price

    @adprun.rule(low=[0.7, 0.9])
    def cheap(self, state, world, low, stage):
        if world < low and state[0] < 2 and stage < 3:
            return 1
        return -1 if state[0] else 0


def sell_late(state, stage, world):
    return -1 if state[0] and world + 0.2 * stage > 1.3 else 0


class Errand(adprun.PlainEnvironment):
    criterion = "total"
    sense = "min"

    def start(self):
        return "home"

    def ended(self, place):
        return place == "town"

    def actions(self, place):
        return ["wait", "drive"]

    def outcomes(self, place, action):
        return [(1.0, "town", 2.0) if action == "drive" else (1.0, place, 0.0)]

    @adprun.limit(at_least=0.7)
    def trips(self, place, action):
        return action == "drive"


class Boiler(adprun.EventModel):
    """Scale is a real number, and builds up until the boiler is cleaned."""

    sense = "min"
    discount: float = 0.9

    def start(self):
        return [0.0]

    def grid(self):
        return [[k / 4 for k in range(21)]]

    def actions(self):
        return adprun.Choices(["run", "clean"])

    def events(self):
        return {0.1: 0.5, 0.7: 0.5}

    def transition(self, state, action, scale):
        if action == "clean":
            return [scale], 6.0
        return [min(5.0, state[0] + scale)], state[0] ** 2
