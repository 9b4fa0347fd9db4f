"""Average reward, for periodic and multichain models alike.

Every path ends up in an end component. So find each component's best gain, and then the best
chances of reaching them, which is a problem that ends (Ashok and others, 2017).

For any h, a component's gain lies between the least and the greatest of T h - h over its states.
Methods differ only in how they find an h that makes this range narrow.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeAlias

import numpy as np

from adprun.core.arrays import Bools, Floats, Ints, group_argmax, group_max, largest
from adprun.core.environment import Capability
from adprun.exact.chains import (
    anchors,
    average_values,
    block_ranges,
    gains_between,
    poisson_solver,
    reshaped,
    sharpened,
)
from adprun.exact.components import collapse, end_components, head_for
from adprun.exact.howard import Differences, improved, iterate_policies, until_stable
from adprun.exact.modified import policy_sweeps
from adprun.exact.proved import Answer, Goal, ProvedValues, Task
from adprun.exact.sweeps import iterate_average
from adprun.exact.transient import average_program_decisions, solve_transient
from adprun.exact.valuation import is_small
from adprun.models.model import Model
from adprun.numerics.chains import recurrent_classes, steps_to
from adprun.tables.backup import ALL, Rounding, Span, TableBackup
from adprun.tables.mdp import Mdp, only_choice

VANISHING_RATES = (1e-4, 1e-6, 1e-6, 1e-8, 1e-8, 1e-10, 1e-10)  # 1 - discount
LARGEST_BIAS = 1e11  # in rewards
HUGE = 1e5  # a penalty this many times the typical reward

Pass: TypeAlias = Callable[[Mdp, Ints, Task], tuple[Floats, bool]]


def component_gains(mdp: Mdp, component: Ints, inside: Bools, task: Task) -> Answer:
    """For all states; outside the components everything is 0."""
    members, pairs = np.flatnonzero(component >= 0), np.flatnonzero(inside)
    within, blocks, task = mdp.keeping(pairs), component[members], replace(task, start=None)
    answer = _solve_blocks(within, blocks, task)
    if not task.is_met(answer.found):
        answer = _by_best_rewards(within, blocks, answer)
    if answer.found.settled and not task.is_met(answer.found):
        answer = sharpened(_with_mild_penalties(within, blocks, answer, task), within, blocks, task)
    decisions, (gain, errors, bias) = np.zeros(mdp.states, np.int64), np.zeros((3, mdp.states))
    decisions[members] = (
        pairs[within.first_pair[:-1] + answer.action_indices] - mdp.first_pair[members]
    )
    found = answer.found
    gain[members], errors[members], bias[members] = found.values, found.errors, found.bias
    return Answer(ProvedValues(gain, errors, found.settled, bias), decisions)


def _solve_blocks(mdp: Mdp, blocks: Ints, task: Task) -> Answer:
    vanishing = [partial(_discounted, leak=rate) for rate in VANISHING_RATES]
    if task.method == "auto":
        return _refined(mdp, blocks, vanishing, replace(task, tolerance=task.tolerance / 1_000))
    if task.method == "value_iteration":
        answer = _refined(mdp, blocks, [_value_iteration] * 3, task)
    else:
        first = partial(_policy_iteration, action_indices=_first_policy(mdp, blocks, task))
        answer = _refined(mdp, blocks, [first, _policy_iteration], task)
    if task.is_met(answer.found) or not answer.found.settled:
        return answer
    rescued = _refined(mdp, blocks, vanishing, task.aside())
    return min(answer, rescued, key=lambda each: each.found.error)


def _by_best_rewards(mdp: Mdp, blocks: Ints, answer: Answer) -> Answer:
    """A gain lies between the least reward that recurs and the greatest of all.

    That settles a gain of 0 at once, which no relative error would.
    """
    chain = only_choice(mdp.chain(answer.action_indices))
    recurs = recurrent_classes(chain.transitions) >= 0
    low = np.where(recurs, chain.reward - chain.reward_errors, np.inf)
    high = group_max(mdp.reward + mdp.reward_errors, mdp.first_pair)
    return answer._replace(found=answer.found.tightened(gains_between(low, high, blocks)))


def _with_mild_penalties(mdp: Mdp, blocks: Ints, answer: Answer, task: Task) -> Answer:
    """A huge penalty swamps the bias. Making it milder can only raise the gain, so that problem
    bounds ours from above, and its policy's true gain bounds ours from below."""
    floor = -HUGE * np.median(np.abs(mdp.reward[mdp.reward != 0])) if mdp.reward.any() else 0.0
    if mdp.reward.min() >= floor:
        return answer
    milder = replace(
        mdp, reward=mdp.reward.clip(floor), reward_error=mdp.reward_error * (mdp.reward > 2 * floor)
    )
    upper, decisions = _solve_blocks(milder, blocks, task.aside())
    of_policy = average_values(mdp.chain(decisions), task.aside())
    found = gains_between(of_policy.values - of_policy.errors, upper.values + upper.errors, blocks)
    tried = Answer(replace(found, bias=of_policy.bias), decisions)
    return min(answer, tried, key=lambda each: each.found.error)


@np.errstate(invalid="ignore")
def _refined(mdp: Mdp, blocks: Ints, passes: Sequence[Pass], task: Task) -> Answer:
    """Each pass solves for what the earlier ones left, on rewards that they have reshaped."""
    bias, gain = np.zeros((2, mdp.states))
    for find in passes:
        correction, settled = find(mdp.with_reward(mdp.reward - gain[mdp.owner]), blocks, task)
        correction = np.nan_to_num(correction, posinf=0, neginf=0)
        mdp, bias = reshaped(mdp, correction), bias + correction
        decisions = group_argmax(mdp.reward - mdp.reward_error, mdp.first_pair)
        chosen = mdp.first_pair[:-1] + decisions
        high = group_max(mdp.reward + mdp.reward_error, mdp.first_pair)
        found = gains_between((mdp.reward - mdp.reward_error)[chosen], high, blocks)
        gain = found.values
        if (
            task.is_met(found)
            or found.error <= 1.5 * mdp.reward_errors[chosen].max()
            or not settled
        ):
            break
    return Answer(replace(found, settled=settled, bias=bias), decisions)


def _discounted(mdp: Mdp, blocks: Ints, task: Task, leak: float) -> tuple[Floats, bool]:
    """Discounted values approach a bias as the discount nears 1 (Blackwell, 1962).

    Unlike a poor policy's own bias, they are never too large for floating point.
    """
    myopic, equation = mdp.greedy(np.zeros(mdp.states)), Differences(mdp, leak)
    values, _, stable = iterate_policies(equation, mdp.reward, myopic, task, task.accelerated)
    return values - values[anchors(blocks)], stable


def _value_iteration(mdp: Mdp, blocks: Ints, task: Task) -> tuple[Floats, bool]:
    plain = TableBackup(mdp).optimal(1.0, np.zeros(mdp.states, np.int32))

    def levelled(values: Floats, out: Floats, shift: float, states: slice = ALL) -> Span:
        """Take out each block's own gain, so that all converge together."""
        plain(values, out, 0.0)
        low, high = block_ranges(out - values, out - values, blocks)
        out -= ((low + high) / 2)[blocks]
        return -np.max(high - low), np.max(high - low)

    unit = min(1.0, largest(group_max(mdp.reward, mdp.first_pair)))
    goal = replace(task, tolerance=unit * task.tolerance)
    found = iterate_average(levelled, Rounding(2 * mdp.terms), np.zeros(mdp.states), goal)
    assert found.bias is not None
    return found.bias, found.settled


def _first_policy(mdp: Mdp, blocks: Ints, task: Task) -> Ints:
    if task.method == "lp":
        return average_program_decisions(mdp, blocks, task.solver)
    decisions = mdp.greedy(np.zeros(mdp.states))
    for leak in sorted(set(VANISHING_RATES), reverse=True):
        decisions = iterate_policies(
            Differences(mdp, leak), mdp.reward, decisions, task.aside(), True
        )[1]
    return decisions


def _policy_iteration(
    mdp: Mdp, blocks: Ints, task: Task, action_indices: Ints | None = None
) -> tuple[Floats, bool]:
    """Howard's method with one recurrent class a block (Haviv and Puterman, 1991)."""

    def step(action_indices: Ints) -> tuple[Floats, Ints]:
        chain = mdp.chain(action_indices)
        solver, anchor = poisson_solver(chain.transitions, blocks)
        bias = solver.solve(chain.reward)
        bias -= bias[anchor]
        if not largest(bias) <= LARGEST_BIAS * largest(mdp.reward):  # its digits mean nothing
            return np.zeros_like(bias), action_indices
        worth = reshaped(replace(mdp, reward_error=0.0), bias)
        better = improved(mdp, worth.reward, action_indices, worth.reward_errors)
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
    gain = np.where(classes >= 0, average_values(chain, Goal(np.inf)).values, -np.inf)
    order = np.lexsort((-gain, blocks))
    best = classes[order[np.unique(blocks[order], return_index=True)[1]]]
    arrives = np.isfinite(steps_to(chain.transitions, classes == best[blocks]))
    return np.where(
        arrives, action_indices, head_for(mdp, np.ones(len(mdp.reward), bool), arrives)[0]
    )


def solve_average(model: Model, task: Task) -> Answer:
    sweeps = task.method in ("auto", "value_iteration") and not is_small(model)
    if sweeps and model.offers(Capability.MATRIX_FREE):
        decisions = np.zeros(len(model.space), np.int32)
        sweep = model.backup.optimal(1.0, decisions)
        accelerate = policy_sweeps(model, decisions) if task.accelerated else None
        found = iterate_average(
            sweep, model.backup.rounding, np.zeros(len(decisions)), task, accelerate
        )
        if task.is_met(found) or not found.settled or not model.can_tabulate():
            return Answer(found, decisions)
        task = task.handed_over()
    return solve_by_components(model.table.mdp, task)


def solve_by_components(mdp: Mdp, task: Task) -> Answer:
    everything = np.ones(len(mdp.reward), bool)
    component, inside = end_components(mdp, everything)
    (gains, staying), member = component_gains(mdp, component, inside, task), component >= 0
    gain, errors = gains.values[member], np.asarray(gains.errors)[member]
    spread = np.max(errors + (gain - gain.min()))
    same = ProvedValues(np.full(mdp.states, gain.min()), spread, gains.settled)
    if (component.max() == 0 or task.is_met(same)) and not mdp.ends.any():  # all fates are alike
        assert gains.bias is not None
        if member.all():
            return Answer(replace(same, bias=gains.bias - gains.bias[0]), staying)
        return Answer(same, np.where(member, staying, head_for(mdp, everything, member)[0]))
    one_of_each = np.unique(component[member], return_index=True)[1]
    unpaid = Mdp(mdp.first_pair, mdp.transitions, np.zeros(len(mdp.reward)))
    quotient = collapse(unpaid, component, inside, gain[one_of_each], errors[one_of_each])
    found, decisions = solve_transient(quotient.mdp, quotient.task(task.aside()))
    return Answer(
        replace(quotient.spread(found), settled=gains.settled), quotient.lift(decisions, staying)
    )
