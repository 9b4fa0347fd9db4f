"""Large problems that end, solved a strong component at a time, successors first.

A state on no cycle takes one update, so a model without cycles takes linear time. Within a
component the updates are repeated in place (Dai, Mausam, Weld and Goldsmith, 2011).

The proof is that of `bracket`, with strict inequalities. If every advantage is negative then every
cycle loses, so no analysis of the model's cycles has to come first. Where that cannot be shown, or
a component settles too slowly, there is no answer, and policy iteration takes over.
"""

from typing import Any

import numpy as np

from adprun.compiling.linking import specialise
from adprun.core.arrays import Floats, group_max
from adprun.tables.backup import Rows
from adprun.tables.bounded import Answer, Bracket, Goal
from adprun.tables.mdp import Mdp
from adprun.tables.ordering import Ordering, successors_first
from adprun.tables.relaxing import (
    SMALLEST_BONUS,
    Equation,
    Workspace,
    advantages,
    first_best,
    relax,
)

FEWEST_STATES = 1_000  # below this, loading compiled code takes longer than solving without it
FIRST_SLACK = 0.2  # of the tolerance
ROUNDS = 4  # each with less slack


@np.errstate(all="ignore")  # no proof accepts a NaN
def solve_in_order(mdp: Mdp, discount: float, goal: Goal) -> Answer | None:
    """A pair that stays put and earns nothing is taken to end the process."""
    if mdp.states < FEWEST_STATES or goal.max_iterations < ROUNDS:
        return None
    rows = Rows.of(mdp)
    equation = Equation(rows, rows.first_pair[:-1], rows.first_pair[1:], float(discount), mdp.blur)
    order, values = successors_first(rows), np.zeros(mdp.states)
    slack = FIRST_SLACK * min(goal.tolerance, 1e100)
    for _ in range(ROUNDS):
        if not _relaxed(equation, order, mdp.reward, values, np.zeros(0), slack):
            return None
        if (answer := _proved(mdp, equation, order, values)) is None:
            return None
        if goal.start is not None and abs(answer.found.at(goal.start)[0]) < SMALLEST_BONUS:
            return None  # a strict inequality cannot show a value to be exactly 0
        goal.monitor.tick(error=answer.found.error)
        missed = goal.missed(answer.found) & (answer.found.errors > SMALLEST_BONUS)  # even for 0
        if not missed.any():
            return answer
        wanted = goal.target(answer.found.values) / answer.found.errors
        slack *= min(np.min(wanted[missed]), 1.0) / 10
    return None


def _proved(mdp: Mdp, equation: Equation, order: Ordering, values: Floats) -> Answer | None:
    advantage, noise = _advantages(equation, mdp.reward, values)
    noise += mdp.doubt
    chosen = np.empty(mdp.states, np.uint32)
    specialise(first_best)(equation, advantage, noise, chosen)
    residual = np.abs(advantage[chosen]) + noise[chosen]
    bonus = group_max(residual[order.states], order.first)
    if (above := _cover(equation, order, advantage + noise, bonus)) is None:
        return None
    following = equation._replace(begins=chosen, ends=chosen + 1)
    if (below := _cover(following, order, noise - advantage, bonus)) is None:
        return None
    return Bracket(values, below, above, chosen - mdp.first_pair[:-1], True).answer()


def _cover(equation: Equation, order: Ordering, reward: Floats, bonus: Floats) -> Floats | None:
    """Values under which every pair's advantage for these rewards is surely negative."""
    values = np.zeros(len(order.states))
    if not _relaxed(equation, order, reward, values, bonus, 0.0):
        return None
    advantage, noise = _advantages(equation, reward, values)
    return values if (advantage + noise < 0).all() else None


def _relaxed(equation: Equation, order: Ordering, *arguments: Any) -> bool:
    work = Workspace.sized(equation.rows, np.diff(order.first).max())
    loop: Any = specialise(relax)
    return loop(equation, order, *arguments, work)


def _advantages(equation: Equation, reward: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Pairs that the equation leaves out have an advantage of minus infinity."""
    advantage, noise = np.full(len(reward), -np.inf), np.zeros(len(reward))
    specialise(advantages)(equation, reward, values, advantage, noise)
    return advantage, noise
