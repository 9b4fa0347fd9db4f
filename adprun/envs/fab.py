"""Capacity switching in a semiconductor fab. Source: Abdulla and Bhatnagar, section V-A."""

from collections.abc import Callable, Iterator
from itertools import product
from typing import TypeAlias

import numpy as np

from adprun.core.environment import Size
from adprun.core.errors import InputError
from adprun.core.settings import Count, NonNegative, Positive, Probability
from adprun.models.model import Model
from adprun.models.plain import PlainEnvironment
from adprun.policies.policy import Policy
from adprun.policies.stepping import TablePolicy

State: TypeAlias = tuple[int, int, float, float]  # litho and etch machines on A; stocks of A and B
Switch: TypeAlias = tuple[int, int]

BATCHES = (1.0, 0.5)  # what one litho and one etch machine make of A, and of B


class Fab(PlainEnvironment):
    """Machines of two kinds are moved between products A and B. The reward is 1 / cost.

    Stocks are clipped to `stock_limit` batches either way; a negative stock is a backlog.
    """

    criteria = ("finite", "discounted", "average")
    default_horizon = 5
    default_discount = 0.9

    machines: Count
    max_switch: Count
    stock_limit: Count
    operating_cost: list[Positive]  # litho, etch
    switch_cost: list[NonNegative]  # litho, etch
    holding_cost: list[NonNegative]  # A, B
    backlog_cost: list[NonNegative]  # A, B
    demand_a: list[NonNegative]
    demand_a_chances: list[Probability]
    demand_b: list[NonNegative]
    demand_b_chances: list[Probability]

    def check(self) -> None:
        for name in ("operating_cost", "switch_cost", "holding_cost", "backlog_cost"):
            if len(getattr(self, name)) != 2:
                raise InputError(f"env.{name} must have two items.")
        for name, batch in zip(("demand_a", "demand_b"), BATCHES, strict=True):
            amounts = getattr(self, name)
            chances = getattr(self, f"{name}_chances")
            if len(amounts) != len(chances) or abs(sum(chances) - 1) > 1e-6:
                raise InputError(f"env.{name}_chances must match env.{name} and sum to 1.")
            if any(amount % batch for amount in amounts):
                raise InputError(f"env.{name} must hold multiples of {batch:g}.")

    def size(self) -> Size:
        states = ((self.machines + 1) * (2 * self.stock_limit + 1)) ** 2
        pairs = states * min(2 * self.max_switch + 1, self.machines + 1) ** 2
        return Size(states, pairs, 2 * pairs * len(self.demand_a) * len(self.demand_b))

    def start(self) -> list[State]:
        machines = range(self.machines + 1)
        stock = range(-self.stock_limit, self.stock_limit + 1)
        grid = product(machines, machines, stock, stock)
        return [(litho, etch, a * BATCHES[0], b * BATCHES[1]) for litho, etch, a, b in grid]

    def actions(self, state: State) -> Iterator[Switch]:
        moves = range(-self.max_switch, self.max_switch + 1)
        litho, etch = ([u for u in moves if 0 <= on_a + u <= self.machines] for on_a in state[:2])
        return product(litho, etch)

    def outcomes(self, state: State, action: Switch) -> Iterator[tuple[float, State, float]]:
        litho = state[0] + action[0]
        etch = state[1] + action[1]
        made_a = min(litho, etch)
        made_b = self.machines - max(litho, etch)
        fixed = self.machines * sum(self.operating_cost)
        fixed += self.switch_cost[0] * abs(action[0]) + self.switch_cost[1] * abs(action[1])
        law_a = zip(self.demand_a, self.demand_a_chances, strict=True)
        law_b = zip(self.demand_b, self.demand_b_chances, strict=True)
        for (demand_a, chance_a), (demand_b, chance_b) in product(law_a, law_b):
            stock_a, cost_a = self._restock(0, state[2], made_a, demand_a)
            stock_b, cost_b = self._restock(1, state[3], made_b, demand_b)
            yield (
                chance_a * chance_b,
                (litho, etch, stock_a, stock_b),
                1 / (fixed + cost_a + cost_b),
            )

    def baselines(self, model: Model, parameter: float | None) -> dict[str, Callable[[], Policy]]:
        def never_switch() -> Policy:
            action_indices = [list(self.actions(state)).index((0, 0)) for state in self.start()]
            return TablePolicy(np.array([action_indices]), model.space)

        return {"never_switch": never_switch}

    def _restock(self, good: int, stock: float, batches: int, demand: float) -> tuple[float, float]:
        """Return the next stock of a product, and what it costs."""
        limit = self.stock_limit * BATCHES[good]
        stock = max(-limit, min(limit, stock + batches * BATCHES[good] - demand))
        return stock, max(stock * self.holding_cost[good], -stock * self.backlog_cost[good])
