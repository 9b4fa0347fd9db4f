"""Bracketing each state's value, for discounted problems and problems that end.

Values under which no advantage is positive are at least the optimal ones, and values under which
none of a policy's advantages is negative are at most its own (Bertsekas and Tsitsiklis, 1991).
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
from adprun.exact.howard import Differences, LongDifferences, iterate_policies
from adprun.exact.ordered import SMALLEST_BONUS, solve_in_order
from adprun.exact.proved import Answer, Bracket, Goal
from adprun.numerics.linear_systems import TooMuchWorkError
from adprun.tables.mdp import Mdp

DIGITS = (80, 400, 2_000)
MOST_LONG_OUTCOMES = 500_000
ATTEMPTS = 8  # at a bound, each with more room for rounding


def solve_bracketed(
    mdp: Mdp, discount: float, action_indices: Ints, goal: Goal, accelerated: bool
) -> Answer:
    """Improve a policy to the optimum, and prove it. Without a discount the policy must end."""

    def in_decimals(decisions: Ints) -> Answer:
        return bracket(LongDifferences(mdp, 1 - Decimal(discount)), decisions, goal).answer()

    if accelerated and (ordered := solve_in_order(mdp, discount, goal)):
        return ordered
    answer = bracket(Differences(mdp, 1 - discount), action_indices, goal, accelerated).answer()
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
def bracket(
    equation: Differences, decisions: Ints, goal: Goal, accelerated: bool = False
) -> Bracket:
    values, decisions, stable = iterate_policies(
        equation, equation.reward, decisions, goal, accelerated
    )
    advantage, noise = equation.advantage(equation.reward, values)
    noise += equation.reward_error
    chosen, aside = equation.mdp.first_pair[:-1] + decisions, replace(goal, monitor=Monitor())
    aside = replace(aside, max_iterations=max(goal.max_iterations, Goal.max_iterations))
    below = _cover(equation.following(decisions), (noise - advantage)[chosen], 0 * decisions, aside)
    return Bracket(
        values, below, _cover(equation, advantage + noise, decisions, aside), decisions, stable
    )


def _cover(equation: Differences, reward: Array, decisions: Ints, goal: Goal) -> Floats:
    """Values under which no pair has a positive advantage for these rewards; else infinity.

    They are the optimal values once each pair earns a small bonus, which rounding cannot use up.
    """
    mdp, bonus = equation.mdp, 0 * reward
    floor = SMALLEST_BONUS if reward.dtype == float else 0
    for _ in range(ATTEMPTS):
        values, decisions, _ = iterate_policies(equation, reward + bonus, decisions, goal)
        advantage, noise = equation.advantage(reward, values)
        margin = equation.margin(reward, values)
        excess = advantage + noise + margin
        if (excess <= 0).all():
            return values
        margin += margin[mdp.first_pair[:-1] + decisions][mdp.owner]
        bonus = bonus + 2 * noise + 4 * margin + np.where(excess > 0, 2 * excess + floor, 0)
    return equation.numbers(np.full(mdp.states, np.inf))
