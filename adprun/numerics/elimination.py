"""Solving a chain's equations in decimal arithmetic of any length.

The system is (exit_i + sum_j rate_ij) x_i - sum_j rate_ij x_j = b_i. Eliminating a state reroutes
its traffic, which only adds and multiplies positive numbers (Grassmann, Taksar and Heyman, 1985).
So a chain that takes 1e100 steps to leave loses no digits.
"""

import heapq
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from adprun.core.arrays import Array


class TooMuchWorkError(Exception):
    """The elimination fills in too many entries."""


class _Step(NamedTuple):
    state: int
    total: Decimal  # of its rates and its exit
    onward: dict[int, Decimal]  # its rates to the states that remain
    shares: list[tuple[int, Decimal]]  # each remaining state's rate into it, over the total


class Elimination:
    """Factorises once, cheapest state first. It takes over `rates`, which has no diagonal."""

    def __init__(self, rates: list[dict[int, Decimal]], exits: list[Decimal], budget: int) -> None:
        self._rates, self._exits = rates, exits
        self._sources: list[set[int]] = [set() for _ in rates]
        for state, row in enumerate(rates):
            for successor in row:
                self._sources[successor].add(state)
        self._steps: list[_Step] = []
        queue = sorted((self._cost(state), state) for state in range(len(rates)))
        while queue:
            expected, state = heapq.heappop(queue)
            if (cost := self._cost(state)) > expected:
                heapq.heappush(queue, (cost, state))
            elif (budget := budget - cost) < 0:
                raise TooMuchWorkError
            else:
                self._steps.append(self._eliminate(state))

    def solve(self, target: Array) -> Array:
        answer = target.tolist()
        for step in self._steps:
            for source, share in step.shares:
                answer[source] += share * answer[step.state]
        for state, total, onward, _ in reversed(self._steps):
            ahead = sum(rate * answer[successor] for successor, rate in onward.items())
            answer[state] = (answer[state] + ahead) / total
        return np.array(answer, object)

    def _cost(self, state: int) -> int:
        return len(self._rates[state]) * len(self._sources[state])

    def _eliminate(self, state: int) -> _Step:
        onward, sources = self._rates[state], self._sources[state]
        total = sum(onward.values(), self._exits[state])
        shares = [(source, self._rates[source].pop(state) / total) for source in sorted(sources)]
        for source, share in shares:
            row = self._rates[source]
            self._exits[source] += share * self._exits[state]
            for successor, rate in onward.items():
                row[successor] = row.get(successor, 0) + share * rate
            row.pop(source, None)  # coming back is the same as not having left
        for successor in onward:
            self._sources[successor] |= sources
            self._sources[successor] -= {state, successor}
        return _Step(state, total, onward, shares)
