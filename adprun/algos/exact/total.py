"""Total reward, with policies that never end and cycles that cost nothing.

Cycles that cost nothing are collapsed, each with the choice of staying in it for a total of zero.
A state from which some policy gains in the long run is worth infinity. Any other that cannot be
sure to avoid losing for ever is worth minus infinity. What is left is a shortest path problem.
"""

from dataclasses import replace

import numpy as np

from adprun.algos.exact.average import solve_by_components
from adprun.algos.exact.balanced import best_gains, solve_balanced
from adprun.algos.exact.quotient import STAY, collapse
from adprun.algos.exact.task import Task
from adprun.algos.exact.transient import solve_transient
from adprun.core.arrays import Bools, Ints, group_max
from adprun.models.model import Model
from adprun.models.ruin import refuse_start
from adprun.tables.bounded import Answer
from adprun.tables.end_components import end_components, head_for, surviving_pairs
from adprun.tables.mdp import Mdp
from adprun.tables.topological import solve_in_order

_ADVICE = " Give the model an end, or use env.criterion=discounted or average."


def solve_total(model: Model, task: Task) -> Answer:
    mdp = model.table.mdp
    if task.hurry and (ordered := solve_in_order(mdp, 1.0, task)):
        return ordered
    free = collapse(mdp, *end_components(mdp, mdp.reward == 0))
    found, rule = _without_free_cycles(free.mdp, free.task(task))
    found = free.spread(found)
    problems = {
        "is unbounded: a cycle within its reach gains for ever": np.isposinf(found.values),
        "is unbounded: every policy may go on losing for ever": np.isneginf(found.values),
        "never settles: the rewards on a cycle within its reach cancel out": np.isnan(found.values),
    }
    for problem, states in problems.items():
        refuse_start(model, states, problem, _ADVICE)
    return Answer(found, free.lift(rule))


def _without_free_cycles(mdp: Mdp, task: Task) -> Answer:
    component, inside = end_components(mdp, np.ones(len(mdp.reward), bool))
    if not inside.any():
        return solve_transient(mdp, task)
    gaining, balanced, circling = _signs(mdp, component, inside, task)
    safe = _sure_not_to_lose(mdp, component, inside, gaining | balanced)
    gains, towards_gain = _unbounded(mdp, safe, gaining, circling, task)
    endless = gains | ~group_max(safe, mdp.first_pair)
    kept = safe & ~endless[mdp.owner]
    kept[mdp.first_pair[:-1][endless]] = True
    origin = np.flatnonzero(kept)
    finite = mdp.keeping(origin).stopped_at(endless) if endless.any() else mdp
    found, rule = solve_balanced(finite, (inside & (balanced & ~gains)[mdp.owner])[origin], task)
    rule = origin[finite.first_pair[:-1] + rule] - mdp.first_pair[:-1]
    values = np.select([gains, endless], [np.inf, -np.inf], found.values)
    return Answer(replace(found, values=values), np.where(gains, towards_gain, rule))


def _unbounded(
    mdp: Mdp, safe: Bools, gaining: Bools, circling: Ints, task: Task
) -> tuple[Bools, Ints]:
    """The states from which the expected total can grow for ever, and a rule that makes it."""
    if not gaining.any():
        return gaining, circling
    heading, gains = head_for(mdp, safe, gaining)
    rule = np.where(gaining, circling, heading)
    if safe.all():
        return gains, rule
    # A gamble between gaining and losing for ever counts by its mean.
    best, gamble = solve_by_components(mdp, replace(task.aside(), tolerance=0.5, start=None))
    pays = best.values > best.errors
    return gains | pays, np.where(pays, gamble, rule)


def _signs(mdp: Mdp, component: Ints, inside: Bools, task: Task) -> tuple[Bools, Bools, Ints]:
    """The members of components that can gain, of those that can just break even, and how."""
    hopeful = np.isin(component, component[mdp.owner[inside & (mdp.reward > 0)]])
    if not hopeful.any():
        return hopeful, hopeful, np.zeros(mdp.states, np.int64)
    found, rule = best_gains(mdp, inside & hopeful[mdp.owner], task)
    return found.values > found.errors, hopeful & (np.abs(found.values) <= found.errors), rule


def _sure_not_to_lose(mdp: Mdp, component: Ints, inside: Bools, harmless: Bools) -> Bools:
    """The pairs after which some policy is sure to end, or to come to a harmless component."""
    quotient = collapse(mdp, component, inside)
    may_stay = np.bincount(quotient.node, harmless) > 0
    allowed = (quotient.origin != STAY) | may_stay[quotient.mdp.owner]
    alive = group_max(surviving_pairs(quotient.mdp, allowed), quotient.mdp.first_pair)
    doomed = ~alive[quotient.node]
    return ~doomed[mdp.owner] & (mdp.transitions @ doomed == 0)
