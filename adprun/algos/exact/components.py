"""The best gain within each end component, all solved at once.

For any h, a component's gain lies between the least and the greatest of T h - h over its states.
Methods differ only in how they find an h that makes this range narrow.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import numpy as np
from scipy import sparse

from adprun.algos.exact.howard import bellman_rows, improved, iterate_policies, until_stable
from adprun.algos.exact.task import Task
from adprun.core.arrays import Bools, Floats, Ints, group_argmax, group_max, largest, offsets
from adprun.numerics.graphs import recurrent_classes, steps_to
from adprun.numerics.linear_programs import minimise
from adprun.tables.backup import Span, TableBackup
from adprun.tables.chains import average_values, block_ranges, poisson_solver, reshaped
from adprun.tables.end_components import head_for
from adprun.tables.fixed_point import iterate_average
from adprun.tables.mdp import Mdp

VANISHING_RATES = (1e-4, 1e-6, 1e-6, 1e-8, 1e-8, 1e-10, 1e-10)  # 1 - discount
LARGEST_BIAS = 1e11  # in rewards

Pass: TypeAlias = Callable[[Mdp, Ints, Task], tuple[Floats, bool]]


@dataclass(frozen=True, eq=False)
class Gains:
    gain: Floats  # of each component
    error: Floats
    settled: bool
    action_indices: Ints  # for all states; 0 outside the components
    bias: Floats


def component_gains(mdp: Mdp, component: Ints, inside: Bools, task: Task) -> Gains:
    members, pairs = np.flatnonzero(component >= 0), np.flatnonzero(inside)
    first_pair = offsets(np.bincount(mdp.owner[pairs], minlength=mdp.states)[members])
    within = Mdp(first_pair, mdp.transitions[pairs][:, members], mdp.reward[pairs])
    found = _solve_blocks(within, component[members], task)
    action_indices, bias = np.zeros(mdp.states, np.int64), np.zeros(mdp.states)
    action_indices[members] = (
        pairs[first_pair[:-1] + found.action_indices] - mdp.first_pair[members]
    )
    bias[members] = found.bias
    return Gains(found.gain, found.error, found.settled, action_indices, bias)


def _solve_blocks(mdp: Mdp, blocks: Ints, task: Task) -> Gains:
    if task.method == "value_iteration":
        return _refined(mdp, blocks, [_value_iteration] * 3, task)
    vanishing = [partial(_discounted, discount=1 - rate) for rate in VANISHING_RATES]
    if task.method == "auto":
        return _refined(mdp, blocks, vanishing, replace(task, tolerance=task.tolerance / 1_000))
    first = partial(_policy_iteration, action_indices=_first_policy(mdp, blocks, task))
    found = _refined(mdp, blocks, [first, _policy_iteration], task)
    if found.error.max() <= task.tolerance or not found.settled:
        return found
    rescued = _refined(mdp, blocks, vanishing, task.aside())
    return min(found, rescued, key=lambda gains: gains.error.max())


def _refined(mdp: Mdp, blocks: Ints, passes: Sequence[Pass], task: Task) -> Gains:
    """Each pass solves for what the earlier ones left, on rewards that they have reshaped."""
    bias, noise, gain = np.zeros(mdp.states), np.zeros(len(mdp.reward)), np.zeros(blocks.max() + 1)
    for find in passes:
        correction, settled = find(
            mdp.with_reward(mdp.reward - gain[blocks[mdp.owner]]), blocks, task
        )
        reward, lost = reshaped(mdp, correction)
        mdp, bias, noise = mdp.with_reward(reward), bias + correction, noise + lost
        action_indices = group_argmax(reward, mdp.first_pair)
        chosen = mdp.first_pair[:-1] + action_indices
        low, high = block_ranges(
            (reward - noise)[chosen], group_max(reward + noise, mdp.first_pair), blocks
        )
        gain = (low + high) / 2
        if np.max(high - low) <= max(task.tolerance, 3 * noise[chosen].max()) or not settled:
            break
    return Gains(gain, (high - low) / 2, settled, action_indices, bias)


def _discounted(mdp: Mdp, blocks: Ints, task: Task, discount: float) -> tuple[Floats, bool]:
    """Discounted values approach a bias as the discount nears 1 (Blackwell, 1962).

    Unlike a poor policy's own bias, they are never too large for floating point.
    """
    values, _, stable = iterate_policies(mdp, discount, mdp.greedy(np.zeros(mdp.states)), task)
    return values, stable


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
    action_indices = mdp.greedy(np.zeros(mdp.states))
    for rate in sorted(set(VANISHING_RATES), reverse=True):
        action_indices = iterate_policies(mdp, 1 - rate, action_indices, task.aside())[1]
    return action_indices


def _policy_iteration(
    mdp: Mdp, blocks: Ints, task: Task, action_indices: Ints | None = None
) -> tuple[Floats, bool]:
    """Howard's method with one recurrent class a block (Haviv and Puterman, 1991)."""

    def step(action_indices: Ints) -> tuple[Floats, Ints]:
        chain = mdp.chain(action_indices)
        solver, anchor = poisson_solver(chain.transitions, blocks)
        bias = solver.solve(chain.reward)
        bias -= bias[anchor]
        if largest(bias) > LARGEST_BIAS * largest(mdp.reward):  # its digits mean nothing
            return np.zeros_like(bias), action_indices
        worth, lost = reshaped(mdp, bias)
        better = improved(mdp, worth, action_indices, group_max(lost, mdp.first_pair))
        return bias, _one_class_a_block(mdp, blocks, better)

    action_indices = mdp.greedy(np.zeros(mdp.states)) if action_indices is None else action_indices
    bias, _, stable = until_stable(step, _one_class_a_block(mdp, blocks, action_indices), task)
    return bias, stable


def _one_class_a_block(mdp: Mdp, blocks: Ints, action_indices: Ints) -> Ints:
    """Keep each block's best recurrent class, and send there the states that would miss it."""
    chain = mdp.chain(action_indices)
    classes = recurrent_classes(chain.transitions)
    if classes.max() == blocks.max():
        return action_indices
    gain = np.where(classes >= 0, average_values(chain).values, -np.inf)
    order = np.lexsort((-gain, blocks))
    best = classes[order[np.unique(blocks[order], return_index=True)[1]]]
    arrives = np.isfinite(steps_to(chain.transitions, classes == best[blocks]))
    return np.where(
        arrives, action_indices, head_for(mdp, np.ones(len(mdp.reward), bool), arrives)[0]
    )
