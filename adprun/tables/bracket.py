"""Bracketing each state's value, for discounted problems and problems that end.

Values under which no advantage is positive are at least the optimal ones, and values under which
none of a rule's advantages is negative are at most that rule's (Bertsekas and Tsitsiklis, 1991).
Both are found as corrections to an estimate, and checked pair by pair with room for rounding. If
floating point cannot narrow the bracket enough, the same steps are taken in long decimals.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from decimal import Context, Decimal, localcontext

import numpy as np

from adprun.core.arrays import Array, Floats, Ints
from adprun.core.monitor import Monitor
from adprun.numerics.elimination import TooMuchWorkError
from adprun.tables.bounded import Answer, Bracket, Goal
from adprun.tables.differences import Differences, LongDifferences
from adprun.tables.howard import iterate_policies
from adprun.tables.mdp import Mdp
from adprun.tables.relaxing import SMALLEST_BONUS
from adprun.tables.topological import solve_in_order

DIGITS = (80, 400, 2_000)
MOST_LONG_OUTCOMES = 500_000
ATTEMPTS = 8  # at a bound, each with more room for rounding


def solve_bracketed(
    mdp: Mdp, discount: float, action_indices: Ints, goal: Goal, hurry: bool
) -> Answer:
    """Improve a rule to the optimum, and prove it. Without a discount the rule must end."""

    def in_decimals(rule: Ints) -> Answer:
        return bracket(LongDifferences(mdp, 1 - Decimal(discount)), rule, goal).answer()

    if hurry and (ordered := solve_in_order(mdp, discount, goal)):
        return ordered
    answer = bracket(Differences(mdp, 1 - discount), action_indices, goal, hurry).answer()
    return lengthened(answer, in_decimals, mdp, goal)


def lengthened(answer: Answer, attempt: Callable[[Ints], Answer], mdp: Mdp, goal: Goal) -> Answer:
    """Try again with ever more digits, for as long as that is needed, affordable and of use."""
    with suppress(TooMuchWorkError):
        for digits in DIGITS if mdp.transitions.nnz <= MOST_LONG_OUTCOMES else ():
            if goal.is_met(answer.found) or not answer.found.settled:
                break
            with localcontext(Context(digits)):
                longer = attempt(answer.action_indices)
            missed, before = goal.missed(answer.found), answer.found.errors
            if np.isinf(longer.found.error):
                answer = longer if np.isinf(answer.found.error) else answer
            elif (missed & (longer.found.errors < before / 2)).any():
                answer = longer
            else:
                break
    return answer


@np.errstate(all="ignore")
def bracket(equation: Differences, rule: Ints, goal: Goal, hurry: bool = False) -> Bracket:
    values, rule, stable = iterate_policies(equation, equation.reward, rule, goal, hurry)
    advantage, noise = equation.advantage(equation.reward, values)
    noise += equation.doubt
    chosen, aside = equation.mdp.first_pair[:-1] + rule, replace(goal, monitor=Monitor())
    aside = replace(aside, max_iterations=max(goal.max_iterations, Goal.max_iterations))
    below = _cover(equation.following(rule), (noise - advantage)[chosen], 0 * rule, aside)
    return Bracket(values, below, _cover(equation, advantage + noise, rule, aside), rule, stable)


def _cover(equation: Differences, reward: Array, rule: Ints, goal: Goal) -> Floats:
    """Values under which no pair has a positive advantage for these rewards; else infinity.

    They are the optimal values once each pair earns a small bonus, which rounding cannot use up.
    """
    mdp, bonus = equation.mdp, 0 * reward
    floor = SMALLEST_BONUS if reward.dtype == float else 0
    for _ in range(ATTEMPTS):
        values, rule, _ = iterate_policies(equation, reward + bonus, rule, goal)
        advantage, noise = equation.advantage(reward, values)
        margin = equation.margin(reward, values)
        excess = advantage + noise + margin
        if (excess <= 0).all():
            return values
        margin += margin[mdp.first_pair[:-1] + rule][mdp.owner]
        bonus = bonus + 2 * noise + 4 * margin + np.where(excess > 0, 2 * excess + floor, 0)
    return equation.numbers(np.full(mdp.states, np.inf))
