"""Policy iteration (Howard, 1960) for discounted problems and problems that end.

The Bellman equation written in differences of values, in floating point or in long decimals.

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

from adprun.core.arrays import (
    EPSILON,
    Array,
    Ints,
    group_argmax,
    group_max,
    group_sum,
    largest,
    owners,
)
from adprun.exact.components import made_to_end
from adprun.exact.proved import Goal
from adprun.numerics.linear_systems import Elimination, Solver
from adprun.tables.mdp import Mdp, only_choice

REFINEMENTS = 6
GUARD_DIGITS = 8  # what an elimination may lose
MOST_DIGIT_PRODUCTS = 800_000_000  # in one elimination: a few seconds

LOOK_AHEAD = 30  # backups between evaluations; on long chains each saves a whole linear solve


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
        self.reward, self.reward_error = self.numbers(mdp.reward), self.numbers(mdp.reward_errors)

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
        """The equation of one policy."""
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


def improved(mdp: Mdp, worth: Array, action_indices: Ints, margin: Array) -> Ints:
    """Change an action only for a gain beyond both pairs' margins, or equal ones could alternate.

    Of actions that are best to within their margins, the first is taken: rounding must not decide.
    """
    first, least, most = mdp.first_pair[:-1], worth - margin, worth + margin
    better = least > most[first + action_indices][mdp.owner]
    best = better & (most >= group_max(least, mdp.first_pair)[mdp.owner])
    return np.where(
        group_max(best, mdp.first_pair), group_argmax(best, mdp.first_pair), action_indices
    )


def until_stable(
    step: Callable[[Ints], tuple[Array, Ints]], action_indices: Ints, goal: Goal
) -> tuple[Array, Ints, bool]:
    """Repeat an evaluation and improvement until a policy recurs; say whether one did."""
    seen = {hash(action_indices.tobytes())}
    for remaining in reversed(range(goal.max_iterations)):
        values, better = step(action_indices)
        goal.monitor.tick(changed_actions=int(np.sum(better != action_indices)))
        stable = np.array_equal(better, action_indices) or hash(better.tobytes()) in seen
        if stable or remaining == 0:
            break
        seen.add(hash(better.tobytes()))
        action_indices = better
    return values, action_indices, stable


@np.errstate(all="ignore")  # a singular solve gives NaN, which no proof accepts
def iterate_policies(
    equation: Differences,
    reward: Array,
    action_indices: Ints,
    goal: Goal,
    accelerated: bool = False,
) -> tuple[Array, Ints, bool]:
    """The best policy's values, that policy, and whether it is stable. The first policy must end.

    In a `accelerated`, each improvement looks several backups ahead.
    """
    mdp = equation.mdp

    def step(decisions: Ints) -> tuple[Array, Ints]:
        values = equation.following(decisions).values(reward[mdp.first_pair[:-1] + decisions])
        if len(reward) == mdp.states:
            return values, decisions
        advantage, margin = equation.advantage(reward, values)[0], equation.margin(reward, values)
        better = improved(mdp, advantage, decisions, margin)
        if np.array_equal(better, decisions):
            return values, decisions
        if accelerated and advantage.max() > 1e-9 * largest(values):
            further = _looking_ahead(equation, reward, values, better)
            better = better if np.array_equal(further, decisions) else further
        return values, better if equation.leak else made_to_end(mdp, better, decisions)

    return until_stable(step, action_indices, goal)


def _looking_ahead(equation: Differences, reward: Array, values: Array, decisions: Ints) -> Ints:
    mdp = equation.mdp.with_reward(reward)
    for _ in range(LOOK_AHEAD):
        worth = mdp.action_values(values, 1 - equation.leak)
        values = group_max(worth, mdp.first_pair)
    margin = equation.margin(reward, values) + equation.resolution * np.abs(worth)
    return improved(mdp, worth, decisions, margin)
