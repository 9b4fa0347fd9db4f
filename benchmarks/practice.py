"""Three models of the kind that people bring first, written with no thought for speed."""

import itertools
import math

import numpy as np
import scipy.stats

import adprun

PRICES = (100, 85, 70, 50)


class Routing(adprun.EventModel):
    """Each job is sent to one of some servers of unequal speed, or is turned away for a fee."""

    sense = "min"
    discount: float = 0.95
    servers: int = 3
    buffer: int = 6

    def check(self):
        ranks = np.arange(1.0, self.servers + 1)
        self.speeds = 0.9 * ranks / ranks.sum()

    def start(self):
        return [0] * self.servers

    def actions(self):  # the last one turns the job away
        return adprun.Choices(range(self.servers + 1))

    def allowed(self, queues, server):
        return server == self.servers or queues[server] < self.buffer

    def events(self):  # whether a job arrives, and whether each server finishes one
        return [[1 - chance, chance] for chance in (0.81, *self.speeds)]

    def transition(self, queues, server, event):
        arrives = event[0]
        if server < self.servers:
            queues[server] += arrives
        for k in range(self.servers):
            queues[k] = max(0, queues[k] - event[1 + k])
        return sum(queues) + 12.0 * arrives * (server == self.servers)

    @adprun.rule(patience=range(1, 60, 2))
    def shortest_delay(self, queues, patience):
        chosen = self.servers
        least = float(patience)
        for k in range(self.servers):
            delay = (queues[k] + 1) / self.speeds[k]
            if delay < least and queues[k] < self.buffer:
                chosen = k
                least = delay
        return chosen


def negative_binomial(count, shape, chance):
    ways = math.lgamma(shape + count) - math.lgamma(shape) - math.lgamma(count + 1)
    return math.exp(ways) * chance**shape * (1 - chance) ** count


class Markdown(adprun.EventModel):
    """A season's stock is sold at falling prices, while a gamma prior on its demand is updated.

    The state is the stock, and then the weeks that have been spent at each price.
    """

    criterion = "finite"
    horizon: int = 10
    stock: int = 40

    def start(self):
        return [self.stock, 0, 0, 0, 0]

    def actions(self):
        return adprun.Choices(PRICES)

    def allowed(self, state, price):
        return state[0] > 0 and sum(state[2 + PRICES.index(price) :]) == 0

    def events(self):
        return range(self.stock + 1)

    def chance(self, state, price, sold):
        shape = 2.0 + self.stock - state[0]
        rate = 0.8 + sum(state[1 + k] * (100 / PRICES[k]) ** 2 for k in range(4))
        odds = rate / (rate + (100 / price) ** 2)
        if sold == state[0]:
            return max(0.0, 1 - sum(negative_binomial(k, shape, odds) for k in range(sold)))
        return negative_binomial(sold, shape, odds) if sold < state[0] else 0.0

    def transition(self, state, price, sold):
        state[0] -= sold
        state[1 + PRICES.index(price)] += 1
        return price * sold

    def terminal_reward(self, state):
        return 15.0 * state[0]

    @adprun.rule(cover=[0.8, 1.0, 1.25, 1.5, 2.0, 3.0])
    def weeks_of_cover(self, state, cover, stage):
        """Mark down whenever the stock would outlast the season, at the pace so far."""
        rung = max([k for k in range(4) if state[1 + k] > 0], default=0)
        pace = (self.stock - state[0]) / max(1, stage)
        is_slow = stage >= 2 and state[0] > cover * pace * (self.horizon - stage)
        return PRICES[min(3, rung + is_slow)]


class TwoGoods(adprun.EventModel):
    """Two goods keep for two days, and half of those who miss the second take the first.

    The model is from Hendrix and others (2019). The state is the fresh and the old stock of each.
    An event says how many of each are sold, and each step weighs all 441 of them.
    """

    criterion = "average"
    most: int = 10

    def check(self):
        self.levels = 2 * self.most + 1
        demand = scipy.stats.poisson(5).pmf(np.arange(60))
        law = np.zeros((self.levels,) * 4)  # by the two stocks, and then the two sales
        for stock, asked in itertools.product(range(self.levels), range(60)):
            missed = max(0, asked - stock)
            switching = scipy.stats.binom.pmf(np.arange(missed + 1), missed, 0.5)
            wanted = demand[asked] * np.convolve(demand, switching)
            for first in range(self.levels):
                sales = law[first, stock, :, asked - missed]
                sales[:first] += wanted[:first]
                sales[first] += wanted[first:].sum()
        self.law = law.reshape(self.levels, self.levels, -1)

    def start(self):
        return [0, 0, 0, 0]

    def actions(self):
        return adprun.Choices(first=range(self.most + 1), second=range(self.most + 1))

    def events(self):
        return range(self.levels**2)

    def chance(self, state, order, event):
        return self.law[state[0] + state[1], state[2] + state[3], event]

    def transition(self, state, order, event):
        first, second = divmod(event, self.levels)
        state[1] = state[0] - max(0, first - state[1])
        state[3] = state[2] - max(0, second - state[3])
        state[0] = order.first
        state[2] = order.second
        return first + second - 0.5 * (order.first + order.second)
