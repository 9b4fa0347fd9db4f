"""The Bellman equation written in differences of values, in floating point or in long decimals.

A pair's *advantage* under values v is

    r + sum_j rate_j (v_j - v) - exit v,

where rate_j is the discount times the chance of moving to another state j, and exit is the chance
that the step is the last. Nothing is taken from 1, so a chance of 1e-12 keeps its digits; and each
pair's rounding is in proportion to its own terms, so a huge number elsewhere does it no harm.
"""

from collections.abc import Callable
from decimal import Decimal, getcontext
from functools import cached_property
from itertools import pairwise
from typing import Any, Self

import numpy as np
from scipy import sparse

from adprun.core.arrays import EPSILON, Array, Ints, group_sum, owners
from adprun.numerics.elimination import Elimination
from adprun.numerics.linear_systems import Solver
from adprun.tables.mdp import Mdp, only_choice

REFINEMENTS = 6
GUARD_DIGITS = 8  # what an elimination may lose
MOST_DIGIT_PRODUCTS = 800_000_000  # in one elimination: a few seconds


class Differences:
    """In floating point. `leak` is 1 - discount."""

    def __init__(self, mdp: Mdp, leak: Any) -> None:
        self.mdp, self.leak = mdp, leak
        matrix = mdp.transitions
        self._source = mdp.owner[owners(matrix.indptr)]
        self._rate = (1 - leak) * self.numbers(matrix.data * (matrix.indices != self._source))
        self._exit = np.where(mdp.ends, self.numbers(np.ones(1)), leak)
        # How far a rate or a reward may be from what the user meant, relative to its size.
        self._blur = self.numbers((2 * np.diff(matrix.indptr) + 6) * EPSILON)
        self.reward, self.doubt = self.numbers(mdp.reward), self.numbers(mdp.doubts)

    def numbers(self, floats: Array) -> Array:
        return floats

    @property
    def resolution(self) -> Any:
        """The relative rounding of this arithmetic."""
        return self._blur

    def advantage(self, reward: Array, values: Array) -> tuple[Array, Array]:
        """Each pair's advantage, and the most that rounding of the model or the sum moves it."""
        moves = self._rate * (values[self.mdp.transitions.indices] - values[self._source])
        ending = self._exit * values[self.mdp.owner]
        size = abs(reward) + self._by_pair(abs(moves)) + abs(ending)
        return reward + self._by_pair(moves) - ending, self._blur * size

    def margin(self, reward: Array, values: Array) -> Array:
        """The advantage that each pair can show merely because the values are rounded."""
        sizes = abs(values)
        near = self._by_pair(self._rate * sizes[self.mdp.transitions.indices])
        return self.resolution * (abs(reward) + near + self._outflow * sizes[self.mdp.owner])

    def following(self, action_indices: Ints) -> Self:
        """The equation of one rule."""
        if len(self.reward) == self.mdp.states:
            return self
        return type(self)(only_choice(self.mdp.chain(action_indices)), self.leak)

    def values(self, reward: Array) -> Array:
        """With one pair a state, the values under which every advantage is zero."""
        values, residual = 0 * reward, reward
        for _ in range(REFINEMENTS):
            if not residual.any():
                break
            values = values + self._solve(residual)
            residual = self.advantage(reward, values)[0]
            # A state that is as right as it can be must not drown the others' residuals.
            residual[~(abs(residual) > self.margin(reward, values))] = 0
        return values

    def _by_pair(self, outcomes: Array) -> Array:
        return group_sum(outcomes, self.mdp.transitions.indptr)

    @cached_property
    def _outflow(self) -> Array:
        return self._exit + self._by_pair(self._rate)

    @cached_property
    def _solve(self) -> Callable[[Array], Array]:
        pattern = self.mdp.transitions
        moves = sparse.csr_array((self._rate, pattern.indices, pattern.indptr), pattern.shape)
        return Solver(sparse.diags_array(self._outflow) - moves, dominant=True).estimate


class LongDifferences(Differences):
    """In the precision of the current decimal context. `leak` is a Decimal."""

    def numbers(self, floats: Array) -> Array:
        distinct, position = np.unique(floats, return_inverse=True)
        return np.array([Decimal(number) for number in distinct.tolist()], object)[position]

    @property
    def resolution(self) -> Decimal:
        return Decimal(10) ** (GUARD_DIGITS - getcontext().prec)

    @cached_property
    def _solve(self) -> Callable[[Array], Array]:
        pattern = self.mdp.transitions
        moves = list(zip(pattern.indices.tolist(), self._rate.tolist(), strict=True))
        rates = [
            {successor: rate for successor, rate in moves[first:last] if rate}
            for first, last in pairwise(pattern.indptr.tolist())
        ]
        budget = MOST_DIGIT_PRODUCTS // getcontext().prec
        return Elimination(rates, self._exit.tolist(), budget).solve
