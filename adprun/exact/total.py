"""Total reward, with policies that never end and cycles that cost nothing.

Cycles that cost nothing are collapsed, each with the choice of staying in it for a total of zero.
A state from which some policy gains in the long run is worth infinity. Any other that cannot be
sure to avoid losing for ever is worth minus infinity. What is left is a shortest path problem.

Total reward with cycles, such as +1 then -1, whose rewards cancel.

Such a cycle is free once a potential is taken out of the rewards, but staying on it has no total.
A value stands if leaving is as good as the highest point that the running total can touch.
"""

from dataclasses import replace

import numpy as np

from adprun.core.arrays import EPSILON, Bools, Floats, Ints, group_max
from adprun.core.errors import note
from adprun.exact.average import component_gains, solve_by_components
from adprun.exact.chains import block_ranges, ending_values, reshaped
from adprun.exact.components import (
    STAY,
    Quotient,
    collapse,
    end_components,
    head_for,
    surviving_pairs,
)
from adprun.exact.howard import Differences
from adprun.exact.ordered import solve_in_order
from adprun.exact.proved import Answer, ProvedValues, Task
from adprun.exact.ruin import refuse_start
from adprun.exact.transient import solve_transient
from adprun.models.model import Model
from adprun.numerics.chains import steps_to
from adprun.tables.mdp import Mdp

ROOM = 10  # times the rounding, within which a step of a cycle counts as free

_ADVICE = " Give the model an end, or use env.criterion=discounted or average."


def best_gains(mdp: Mdp, pairs: Bools, task: Task) -> Answer:
    """Well enough to tell their signs, or else as well as rounding allows."""
    return component_gains(mdp, *end_components(mdp, pairs), replace(task.aside(), tolerance=0.5))


def solve_balanced(mdp: Mdp, candidates: Bools, task: Task) -> Answer:
    """No cycle may gain, and only the candidate pairs may lie on one that breaks even."""
    inside, potential = _balanced_cycles(mdp, candidates, task)
    if not inside.any():
        return solve_transient(mdp, task)
    note("Cycles whose rewards cancel to within rounding were taken to cancel exactly.")
    quotient, blur = _freed(mdp, inside, potential)
    found, decisions = solve_transient(quotient.mdp, quotient.task(task))
    found, lifted = quotient.spread(found), quotient.lift(decisions)
    chain, values = mdp.chain(lifted), found.values + potential
    unsettled = np.isfinite(steps_to(chain.transitions, quotient.stays(decisions)))
    of_policy = ending_values(chain.stopped_at(unsettled), 1.0, task.aside())
    errors = np.maximum(found.errors + blur, np.abs(of_policy.values - values) + of_policy.errors)
    values[unsettled], errors[unsettled] = np.nan, 0.0
    return Answer(ProvedValues(values, errors, found.settled), lifted)


def _freed(mdp: Mdp, inside: Bools, potential: Floats) -> tuple[Quotient, Floats]:
    """The model with the cycles collapsed, and how well each state's potential is known."""
    component = end_components(mdp, inside)[0]
    member = component >= 0
    low, high = block_ranges(potential[member], potential[member], component[member])
    slack = ROOM * EPSILON * np.maximum(-low, high)
    blur = np.where(member, slack[component], 0.0)
    shaped = reshaped(mdp, potential)
    shaped = replace(
        shaped, reward_error=shaped.reward_error + blur[mdp.owner] + mdp.transitions @ blur
    )
    return collapse(shaped, component, inside, -low - ROOM**2 * slack), blur


def _balanced_cycles(mdp: Mdp, pairs: Bools, task: Task) -> tuple[Bools, Floats]:
    """Those of the pairs that lie on cycles which break even, and a potential that frees them.

    Each round drops pairs that lose, so that their size does not blur the next round's potential.
    """
    while pairs.any():
        found = best_gains(mdp, pairs, task).found
        assert found.bias is not None
        shaped = reshaped(mdp, found.bias)
        rounding = Differences(mdp, 0.0).margin(mdp.reward, found.bias) + shaped.reward_error
        even = pairs & (found.values + found.errors >= 0)[mdp.owner]
        tight = even & (shaped.reward >= -ROOM * (rounding + np.asarray(found.errors)[mdp.owner]))
        inside = end_components(mdp, tight)[1]
        if np.array_equal(inside, pairs):
            return pairs, found.bias
        pairs = inside
    return pairs, np.zeros(mdp.states)


def solve_total(model: Model, task: Task) -> Answer:
    mdp = model.table.mdp
    if task.accelerated and (ordered := solve_in_order(mdp, 1.0, task)):
        return ordered
    free = collapse(mdp, *end_components(mdp, mdp.reward == 0))
    found, decisions = _without_free_cycles(free.mdp, free.task(task))
    found = free.spread(found)
    problems = {
        "is unbounded: a cycle within its reach gains for ever": np.isposinf(found.values),
        "is unbounded: every policy may go on losing for ever": np.isneginf(found.values),
        "never settles: the rewards on a cycle within its reach cancel out": np.isnan(found.values),
    }
    for problem, states in problems.items():
        refuse_start(model, states, problem, _ADVICE)
    return Answer(found, free.lift(decisions))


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
    found, decisions = solve_balanced(
        finite, (inside & (balanced & ~gains)[mdp.owner])[origin], task
    )
    decisions = origin[finite.first_pair[:-1] + decisions] - mdp.first_pair[:-1]
    values = np.select([gains, endless], [np.inf, -np.inf], found.values)
    return Answer(replace(found, values=values), np.where(gains, towards_gain, decisions))


def _unbounded(
    mdp: Mdp, safe: Bools, gaining: Bools, circling: Ints, task: Task
) -> tuple[Bools, Ints]:
    """The states from which the expected total can grow for ever, and a policy that makes it."""
    if not gaining.any():
        return gaining, circling
    heading, gains = head_for(mdp, safe, gaining)
    decisions = np.where(gaining, circling, heading)
    if safe.all():
        return gains, decisions
    # A gamble between gaining and losing for ever counts by its mean.
    best, gamble = solve_by_components(mdp, replace(task.aside(), tolerance=0.5, start=None))
    pays = best.values > best.errors
    return gains | pays, np.where(pays, gamble, decisions)


def _signs(mdp: Mdp, component: Ints, inside: Bools, task: Task) -> tuple[Bools, Bools, Ints]:
    """The members of components that can gain, of those that can just break even, and how."""
    hopeful = np.isin(component, component[mdp.owner[inside & (mdp.reward > 0)]])
    if not hopeful.any():
        return hopeful, hopeful, np.zeros(mdp.states, np.int64)
    found, decisions = best_gains(mdp, inside & hopeful[mdp.owner], task)
    return found.values > found.errors, hopeful & (np.abs(found.values) <= found.errors), decisions


def _sure_not_to_lose(mdp: Mdp, component: Ints, inside: Bools, harmless: Bools) -> Bools:
    """The pairs after which some policy is sure to end, or to come to a harmless component."""
    quotient = collapse(mdp, component, inside)
    may_stay = np.bincount(quotient.node, harmless) > 0
    allowed = (quotient.origin != STAY) | may_stay[quotient.mdp.owner]
    alive = group_max(surviving_pairs(quotient.mdp, allowed), quotient.mdp.first_pair)
    doomed = ~alive[quotient.node]
    return ~doomed[mdp.owner] & (mdp.transitions @ doomed == 0)
