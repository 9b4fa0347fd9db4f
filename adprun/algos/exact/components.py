"""The best gain within each end component, all solved at once.

For any h, a component's gain lies between the least and the greatest of T h - h over its states.
Methods differ only in how they find an h that makes this range narrow.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from adprun.algos.exact.howard import bellman_rows, improved, iterate_policies, until_stable
from adprun.algos.exact.task import Task
from adprun.core.arrays import Bools, Floats, Ints, group_argmax, group_max, offsets
from adprun.core.backup import Span, TableBackup
from adprun.core.chains import average_values, block_ranges, poisson_solver, reshaped
from adprun.core.fixed_point import iterate_average
from adprun.core.graphs import head_for, recurrent_classes, steps_to
from adprun.core.mdp import Mdp
from adprun.core.programs import minimise

WARM_DISCOUNT = 0.9999


@dataclass(frozen=True, eq=False)
class Gains:
    gain: Floats  # of each component
    error: Floats
    settled: bool
    slots: Ints  # for all states; 0 outside the components
    bias: Floats


def component_gains(mdp: Mdp, component: Ints, inside: Bools, task: Task) -> Gains:
    members, pairs = np.flatnonzero(component >= 0), np.flatnonzero(inside)
    first_pair = offsets(np.bincount(mdp.owner[pairs], minlength=mdp.states)[members])
    within = Mdp(first_pair, mdp.transitions[pairs][:, members], mdp.reward[pairs])
    found = _solve_blocks(within, component[members], task)
    slots, bias = np.zeros(mdp.states, np.int64), np.zeros(mdp.states)
    slots[members] = pairs[first_pair[:-1] + found.slots] - mdp.first_pair[members]
    bias[members] = found.bias
    return Gains(found.gain, found.error, found.settled, slots, bias)


def _solve_blocks(mdp: Mdp, blocks: Ints, task: Task) -> Gains:
    bias, noise = np.zeros(mdp.states), np.zeros(len(mdp.reward))
    slots = (
        np.zeros(0, int) if task.method == "value_iteration" else _first_policy(mdp, blocks, task)
    )
    for _ in range(3):  # later passes solve for what rounding cost the earlier ones
        if task.method == "value_iteration":
            correction, settled = _value_iteration(mdp, blocks, task)
        else:
            correction, settled = _policy_iteration(mdp, blocks, slots, task)
        reward, lost = reshaped(mdp, correction)
        mdp, bias, noise = mdp.with_reward(reward), bias + correction, noise + lost
        slots = group_argmax(reward, mdp.first_pair)
        worst = (reward - noise)[mdp.first_pair[:-1] + slots]
        low, high = block_ranges(worst, group_max(reward + noise, mdp.first_pair), blocks)
        if np.max(high - low) <= task.tolerance or not settled:
            break
    return Gains((low + high) / 2, (high - low) / 2, settled, slots, bias)


def _value_iteration(mdp: Mdp, blocks: Ints, task: Task) -> tuple[Floats, bool]:
    plain = TableBackup(mdp).optimal(1.0, np.zeros(mdp.states, np.int32))

    def levelled(values: Floats, out: Floats, shift: float) -> Span:
        """Take out each block's own gain, so that all converge together."""
        plain(values, out, 0.0)
        low, high = block_ranges(out - values, out - values, blocks)
        out -= ((low + high) / 2)[blocks]
        return -np.max(high - low), np.max(high - low)

    found = iterate_average(levelled, 2 * mdp.terms, np.zeros(mdp.states), task)
    assert found.bias is not None
    return found.bias, found.settled


def _first_policy(mdp: Mdp, blocks: Ints, task: Task) -> Ints:
    if task.method == "lp":
        count = blocks.max() + 1
        gains = sparse.eye_array(count, format="csr")[blocks[mdp.owner]]
        objective = np.append(np.ones(count), np.zeros(mdp.states))
        rows = sparse.hstack([gains, bellman_rows(mdp, 1.0)])
        return mdp.greedy(minimise(objective, rows, mdp.reward, task.solver).point[count:])
    # A poor policy can have a bias too large for floating point. Discounted values cannot.
    myopic = mdp.greedy(np.zeros(mdp.states))
    return iterate_policies(mdp, WARM_DISCOUNT, myopic, task.aside())[1]


def _policy_iteration(mdp: Mdp, blocks: Ints, slots: Ints, task: Task) -> tuple[Floats, bool]:
    """Howard's method with one recurrent class a block (Haviv and Puterman, 1991)."""

    def step(slots: Ints) -> tuple[Floats, Ints]:
        chain = mdp.chain(slots)
        solver, anchor = poisson_solver(chain.transitions, blocks)
        bias = solver.solve(chain.reward)
        bias -= bias[anchor]
        worth, lost = reshaped(mdp, bias)
        better = improved(mdp, worth, slots, group_max(lost, mdp.first_pair))
        return bias, _one_class_a_block(mdp, blocks, better)

    bias, _, stable = until_stable(step, _one_class_a_block(mdp, blocks, slots), task)
    return bias, stable


def _one_class_a_block(mdp: Mdp, blocks: Ints, slots: Ints) -> Ints:
    """Keep each block's best recurrent class, and send there the states that would miss it."""
    chain = mdp.chain(slots)
    classes = recurrent_classes(chain.transitions)
    if classes.max() == blocks.max():
        return slots
    gain = np.where(classes >= 0, average_values(chain).values, -np.inf)
    order = np.lexsort((-gain, blocks))
    best = classes[order[np.unique(blocks[order], return_index=True)[1]]]
    arrives = np.isfinite(steps_to(chain.transitions, classes == best[blocks]))
    return np.where(arrives, slots, head_for(mdp, np.ones(len(mdp.reward), bool), arrives)[0])
