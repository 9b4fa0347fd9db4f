"""Inventory with a lead time, where unmet demand is lost. Source: Zipkin (2008)."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import reduce
from typing import Any, Literal, Self

import numpy as np
from scipy import stats

from adprun.core.arrays import Ints
from adprun.core.environment import Size
from adprun.core.settings import Count, Positive
from adprun.models.declarations import rule
from adprun.models.events import EventModel
from adprun.models.events.laws import TAIL


class LostSales(EventModel):
    """The state is the stock after today's delivery, then the orders in transit, oldest first."""

    sense = "min"
    criteria = ("average", "discounted", "finite")
    criterion = "average"
    slow_rules = ("myopic",)

    lead_time: Count
    penalty: Positive
    holding_cost: Positive
    demand: Literal["poisson", "geometric"]
    mean: Positive

    def check(self) -> None:
        self.service = self.penalty / (self.penalty + self.holding_cost)
        self.most_order = int(self.events().ppf(self.service))
        self.most_position = int(self.events(self.lead_time + 1).ppf(self.service))
        self.chances = self.events().pmf(range(2 * self.most_position + 2))

    def start(self) -> list[int]:
        return [0] * self.lead_time

    def coordinate_names(self) -> list[str]:
        return ["stock", *(f"due in {days}" for days in range(1, self.lead_time))]

    def actions(self) -> range:
        return range(2 * self.most_position + 1)

    def promising(self, state: Ints, order: int) -> bool:
        """No optimal policy orders beyond these two quantiles."""
        within = order <= self.most_order and state.sum() + order <= self.most_position
        return order == 0 or within

    def events(self, periods: int = 1) -> Any:
        geometric = stats.nbinom(periods, 1 / (1 + self.mean))
        return stats.poisson(periods * self.mean) if self.demand == "poisson" else geometric

    def transition(self, state: Ints, order: int, demand: int) -> float:
        left = max(state[0] - demand, 0)
        lost = max(demand - state[0], 0)
        for k in range(len(state) - 1):
            state[k] = state[k + 1]
        state[-1] = order
        state[0] += left
        return self.holding_cost * left + self.penalty * lost

    def relaxations(self) -> Iterator[Self]:
        """With a shorter lead time, orders can always be put off to arrive as before."""
        return (replace(self, lead_time=days) for days in range(1, self.lead_time))

    def size(self) -> Size:
        one_order = np.ones(self.most_order + 1, object)
        orders = reduce(np.convolve, [one_order] * (self.lead_time - 1), np.ones(1, object))
        states = sum(ways * max(0, self.most_position + 1 - due) for due, ways in enumerate(orders))
        pairs = states * (self.most_order + 1)
        return Size(states, pairs, pairs * int(self.events().isf(TAIL)))

    @rule(level=lambda env: env.actions(), cap=lambda env: range(2 * env.most_order + 2))
    def capped_base_stock(self, state: Ints, level: int, cap: int) -> int:
        return min(cap, max(0, level - state.sum()))

    @rule(level=lambda env: env.actions())
    def base_stock(self, state: Ints, level: int) -> int:
        return max(0, level - state.sum())

    @rule(order=lambda env: range(math.ceil(env.mean)))
    def constant(self, state: Ints, order: int) -> int:
        return order

    @rule
    def myopic(self, state: Ints) -> int:
        """The order with the least expected cost in the period in which it arrives."""
        left = np.ones(1)  # the law of the stock left over
        for arrival in state:
            held = np.concatenate((np.zeros(arrival), left))
            left = np.convolve(held, self.chances[: len(held)][::-1])[-len(held) :]
            left[0] += 1 - left.sum()
        covered = np.cumsum(self.chances)
        order = 0
        while (left * covered[order : order + len(left)]).sum() < self.service:
            order += 1
        return order
