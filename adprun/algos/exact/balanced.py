"""Total reward with cycles, such as +1 then -1, whose rewards cancel.

Such a cycle is free once a potential is taken out of the rewards, but staying on it has no total.
A value stands if leaving is as good as the highest point that the running total can touch.
"""

from dataclasses import replace

import numpy as np

from adprun.algos.exact.components import component_gains
from adprun.algos.exact.quotient import Quotient, collapse
from adprun.algos.exact.task import Task
from adprun.algos.exact.transient import solve_transient
from adprun.core.arrays import EPSILON, Bools, Floats
from adprun.core.errors import note
from adprun.numerics.graphs import steps_to
from adprun.tables.bounded import Answer, Bounded
from adprun.tables.chains import ending_values
from adprun.tables.differences import Differences
from adprun.tables.end_components import end_components
from adprun.tables.gains import block_ranges, reshaped
from adprun.tables.mdp import Mdp

ROOM = 10  # times the rounding, within which a step of a cycle counts as free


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
    found, rule = solve_transient(quotient.mdp, quotient.task(task))
    found, lifted = quotient.spread(found), quotient.lift(rule)
    chain, values = mdp.chain(lifted), found.values + potential
    unsettled = np.isfinite(steps_to(chain.transitions, quotient.stays(rule)))
    own = ending_values(chain.stopped_at(unsettled), 1.0, task.aside())
    errors = np.maximum(found.errors + blur, np.abs(own.values - values) + own.errors)
    values[unsettled], errors[unsettled] = np.nan, 0.0
    return Answer(Bounded(values, errors, found.settled), lifted)


def _freed(mdp: Mdp, inside: Bools, potential: Floats) -> tuple[Quotient, Floats]:
    """The model with the cycles collapsed, and how well each state's potential is known."""
    component = end_components(mdp, inside)[0]
    member = component >= 0
    low, high = block_ranges(potential[member], potential[member], component[member])
    slack = ROOM * EPSILON * np.maximum(-low, high)
    blur = np.where(member, slack[component], 0.0)
    shaped = reshaped(mdp, potential)
    shaped = replace(shaped, doubt=shaped.doubt + blur[mdp.owner] + mdp.transitions @ blur)
    return collapse(shaped, component, inside, -low - ROOM**2 * slack), blur


def _balanced_cycles(mdp: Mdp, pairs: Bools, task: Task) -> tuple[Bools, Floats]:
    """Those of the pairs that lie on cycles which break even, and a potential that frees them.

    Each round drops pairs that lose, so that their size does not blur the next round's potential.
    """
    while pairs.any():
        found = best_gains(mdp, pairs, task).found
        assert found.bias is not None
        shaped = reshaped(mdp, found.bias)
        rounding = Differences(mdp, 0.0).margin(mdp.reward, found.bias) + shaped.doubt
        even = pairs & (found.values + found.errors >= 0)[mdp.owner]
        tight = even & (shaped.reward >= -ROOM * (rounding + np.asarray(found.errors)[mdp.owner]))
        inside = end_components(mdp, tight)[1]
        if np.array_equal(inside, pairs):
            return pairs, found.bias
        pairs = inside
    return pairs, np.zeros(mdp.states)
