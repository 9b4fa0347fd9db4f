"""Total reward where the process can be ended, and never ending it loses without bound.

This is the stochastic shortest path problem of Bertsekas and Tsitsiklis (1991). Small steps prove
nothing here, so every method ends with a bracket.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from adprun.core.arrays import Floats, Ints, Sparse, group_argmax, group_max, largest
from adprun.core.errors import note
from adprun.exact.bracket import solve_bracketed
from adprun.exact.chains import ending_values
from adprun.exact.components import head_for, made_to_end
from adprun.exact.proved import Answer, ProvedValues, Task
from adprun.exact.sweeps import Pace
from adprun.numerics.linear_programs import ProgramError, minimise
from adprun.tables.backup import TableBackup
from adprun.tables.mdp import Mdp

STILL = 1e-12  # a change this much smaller than the values ends value iteration


def program_decisions(mdp: Mdp, discount: float, solver: str) -> Ints:
    """Greedy for the least v with v >= T v."""
    values = _minimiser(np.ones(mdp.states), _bellman_rows(mdp, discount), mdp, solver)
    return mdp.greedy(values, discount)


def average_program_decisions(mdp: Mdp, blocks: Ints, solver: str) -> Ints:
    """Greedy for the h that allows each block the least g with g + h >= T h."""
    count = blocks.max() + 1
    gains = sparse.eye_array(count, format="csr")[blocks[mdp.owner]]
    objective = np.append(np.ones(count), np.zeros(mdp.states))
    rows = sparse.hstack([gains, _bellman_rows(mdp, 1.0)])
    return mdp.greedy(_minimiser(objective, rows, mdp, solver)[count:])


def _bellman_rows(mdp: Mdp, discount: float) -> Sparse:
    """The matrix A for which v >= T v reads A v >= reward."""
    return sparse.eye_array(mdp.states, format="csr")[mdp.owner] - discount * mdp.transitions


def _minimiser(objective: Floats, rows: Sparse, mdp: Mdp, solver: str) -> Floats:
    """These programs always have a solution, so a failure says nothing about the model."""
    try:
        return minimise(objective, rows, mdp.reward, solver).point
    except ProgramError:
        note(f"The model's numbers defeated {solver}, so policy iteration solved it instead.")
        return np.zeros(len(objective))


def solve_transient(mdp: Mdp, task: Task, discount: float = 1.0) -> Answer:
    """Some policy must be sure to end from every state."""
    first = _ending_decisions(mdp)
    if task.method == "value_iteration":
        return _value_iteration(mdp, first, task)
    if task.method == "lp":
        first = made_to_end(mdp, program_decisions(mdp, discount, task.solver), first)
    answer = solve_bracketed(mdp, discount, first, task, task.accelerated)
    return _under_ceiling(mdp, answer, task) if discount == 1 else answer


def _ending_decisions(mdp: Mdp) -> Ints:
    can_end = group_max(mdp.ends, mdp.first_pair)
    heading = head_for(mdp, ~mdp.ends, can_end)[0]
    return np.where(can_end, group_argmax(mdp.ends, mdp.first_pair), heading)


def _value_iteration(mdp: Mdp, ending: Ints, task: Task) -> Answer:
    """From the value of a policy that ends, the iterates rise to the optimum."""
    values, out = ending_values(mdp.chain(ending), 1.0, task.aside()).values, np.empty(mdp.states)
    greedy, pace = np.zeros(mdp.states, np.int32), Pace()
    sweep = TableBackup(mdp).optimal(1.0, greedy)
    for iteration in range(1, task.max_iterations + 1):
        change = largest(np.array(sweep(values, out, 0.0)))
        values, out = out, values
        task.monitor.tick(change=change)
        if settled := change <= STILL * largest(values) or pace.is_hopeless(iteration, change):
            break
    decisions = made_to_end(mdp, greedy, ending)
    best = _under_ceiling(
        mdp, solve_bracketed(mdp, 1.0, decisions, task.aside(), accelerated=True), task
    )
    if settled:
        return best
    of_policy = ending_values(mdp.chain(decisions), 1.0, task.aside())
    errors = [np.abs(values - found.values) + found.errors for found in (best.found, of_policy)]
    return Answer(ProvedValues(values, np.maximum(*errors), settled=False), decisions)


def _under_ceiling(mdp: Mdp, answer: Answer, task: Task) -> Answer:
    """Where rewards are paid only on ending, no policy earns more than the best prize.

    That closes a bracket whose ties last too long for floating point, on a model that is too large
    for long decimals.
    """
    if np.isfinite(answer.found.error) or not answer.found.settled:
        return answer
    live = group_max(~(mdp.ends & (mdp.reward == 0)), mdp.first_pair)
    most, ending = mdp.reward + mdp.reward_error, mdp.transitions @ ~live + mdp.ends
    with np.errstate(divide="ignore"):
        prize = np.max(most[most > 0] / ending[most > 0], initial=0)
    ceiling = np.where(live, prize * (1 + mdp.blur), 0.0)
    of_policy = ending_values(mdp.chain(answer.action_indices), 1.0, task.aside())
    errors = np.maximum(of_policy.errors, ceiling - of_policy.values)
    return Answer(replace(of_policy, errors=errors), answer.action_indices)
