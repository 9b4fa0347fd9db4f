"""Total reward, with policies that never end and cycles that cost nothing.

Cycles that cost nothing are collapsed, each with the choice of staying in it for a total of zero.
A remaining cycle that gains makes the model unbounded. The rest lose, so what is left is a
shortest path problem.
"""

from dataclasses import replace

import numpy as np

from adprun.algos.exact.components import component_gains
from adprun.algos.exact.quotient import collapse
from adprun.algos.exact.task import Answer, Task
from adprun.algos.exact.transient import TrappedError, solve_transient
from adprun.core.arrays import Bools, Floats, Ints, largest
from adprun.core.errors import InputError
from adprun.models.model import Model
from adprun.tables.chains import block_ranges
from adprun.tables.end_components import end_components
from adprun.tables.mdp import Mdp

_ADVICE = "Give the model an end, or use env.criterion=discounted or average."
NOUGHT = 1e-12  # relative; a cycle's gain below this is rounding


class _NoTotalError(Exception):
    def __init__(self, states: Bools, problem: str) -> None:
        self.state, self.problem = int(states.argmax()), problem


def solve_total(model: Model, task: Task) -> Answer:
    mdp = model.table.mdp
    free = collapse(mdp, *end_components(mdp, mdp.reward == 0), stay_reward=0.0)
    try:
        found, action_indices = _without_free_cycles(free.mdp, task)
    except _NoTotalError as error:
        (name,) = model.space.state_names([int((free.node == error.state).argmax())])
        total = "total reward" if model.sign > 0 else "total cost"
        raise InputError(f"The {total} from state {name!r} {error.problem}. {_ADVICE}") from None
    return Answer(replace(found, values=found.values[free.node]), free.lift(action_indices))


def _without_free_cycles(mdp: Mdp, task: Task) -> Answer:
    component, inside = end_components(mdp, np.ones(len(mdp.reward), bool))
    if (mdp.reward[inside] > 0).any():
        scale = largest(mdp.reward[inside])
        gains = component_gains(
            mdp, component, inside, replace(task.aside(), tolerance=NOUGHT * scale)
        )
        doubt = np.append(gains.error + NOUGHT * scale, 0)[component]
        gain = np.append(gains.gain, -np.inf)[component]
        if (gain > doubt).any():
            raise _NoTotalError(gain > doubt, "is unbounded: a cycle through it gains for ever")
        if (balanced := gain >= -doubt).any():
            return _with_balanced_cycles(
                mdp, inside & balanced[mdp.owner], gains.bias * balanced, task
            )
    return _shortest_path(mdp, np.arange(mdp.states), task)


def _shortest_path(mdp: Mdp, node: Ints, task: Task) -> Answer:
    try:
        return solve_transient(mdp, task)
    except TrappedError as error:
        problem = "is unbounded: no policy ends from there, and every one keeps losing"
        raise _NoTotalError(node == error.state, problem) from None


def _with_balanced_cycles(mdp: Mdp, candidates: Bools, potential: Floats, task: Task) -> Answer:
    """Cycles like +1, -1 are free once a potential is taken out, but staying has no total.

    The answer stands if leaving is as good as the highest point that the running total can touch.
    """
    slack = 10 * NOUGHT * (largest(potential) + largest(mdp.reward[candidates]))
    shaped = mdp.with_reward(mdp.action_values(potential) - potential[mdp.owner])
    component, inside = end_components(shaped, candidates & (np.abs(shaped.reward) <= slack))
    member = component >= 0
    peak = block_ranges(potential[member], -potential[member], component[member])[1]
    quotient = collapse(shaped, component, inside, peak - 10 * slack)
    found, action_indices = _shortest_path(quotient.mdp, quotient.node, task)
    if (stays := quotient.stays(action_indices)).any():
        raise _NoTotalError(stays, "never settles: the rewards on a cycle through it cancel out")
    values = found.values[quotient.node] + potential
    return Answer(
        replace(found, values=values, error=found.error + slack), quotient.lift(action_indices)
    )
