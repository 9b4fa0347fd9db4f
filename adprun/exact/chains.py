"""The exact value of a Markov reward chain under each infinite-horizon criterion.

Bounds on the gain within blocks of states that cannot be left.

For any h, a block's best gain is at most the greatest of r + P h - h over its pairs, and a policy's
gain at least the least over the policy's own (Odoni, 1969).
"""

from dataclasses import replace
from decimal import Decimal, getcontext

import numpy as np
from scipy import sparse

from adprun.core.arrays import EPSILON, Bools, Floats, Ints, Sparse
from adprun.core.environment import Criterion
from adprun.core.monitor import Monitor
from adprun.exact.bracket import bracket, lengthened, solve_bracketed
from adprun.exact.howard import Differences, LongDifferences
from adprun.exact.proved import Answer, Goal, ProvedValues
from adprun.numerics.chains import eliminated_law, recurrent_classes, steps_to
from adprun.numerics.linear_systems import Solver, resolvent
from adprun.tables.mdp import Chain, Mdp, only_choice


def anchors(blocks: Ints) -> Ints:
    """For each state, the first of its block."""
    return np.unique(blocks, return_index=True)[1][blocks]


def poisson_solver(transitions: Sparse, blocks: Ints) -> tuple[Solver, Ints]:
    """Solves x + x[anchor] = r + P x, where each block has one recurrent class and one anchor.

    Then x[anchor] is the gain and x is a bias, however rarely the anchor is visited.
    """
    size = len(blocks)
    anchor = anchors(blocks)
    pins = sparse.csr_array((np.ones(size), anchor, np.arange(size + 1)), shape=(size, size))
    return Solver(sparse.eye_array(size) - transitions + pins), anchor


def block_ranges(low: Floats, high: Floats, blocks: Ints) -> tuple[Floats, Floats]:
    """For each block, the least of `low` and the greatest of `high`."""
    least, greatest = np.full(blocks.max() + 1, np.inf), np.full(blocks.max() + 1, -np.inf)
    np.minimum.at(least, blocks, low)
    np.maximum.at(greatest, blocks, high)
    return least, greatest


def reshaped(mdp: Mdp, bias: Floats) -> Mdp:
    """With the rewards r + P h - h, which leave every gain unchanged; their rounding is kept."""
    reward, noise = Differences(mdp, 0.0).advantage(mdp.reward, bias)
    return replace(mdp, reward=reward, reward_error=mdp.reward_error + noise)


def gains_between(low: Floats, high: Floats, blocks: Ints) -> ProvedValues:
    """Each state's gain, given a lower and an upper bound from each state of its block."""
    low, high = (ends[blocks] for ends in block_ranges(low, high, blocks))
    known = np.isfinite(low + high)
    errors = (high - low) / 2 + EPSILON * (np.abs(low) + np.abs(high))
    return ProvedValues(np.where(known, (low + high) / 2, 0.0), np.where(known, errors, np.inf))


def sharpened(answer: Answer, mdp: Mdp, blocks: Ints, goal: Goal) -> Answer:
    """Where the gains miss the goal, bracket the values under a discount that all but equals 1.

    Those values times 1 - discount bound the gains, and in long decimals they do so closely.
    """

    @np.errstate(invalid="ignore")
    def in_decimals(decisions: Ints) -> Answer:
        leak = Decimal(10) ** -(getcontext().prec // 2)
        found = bracket(LongDifferences(mdp, leak), decisions, replace(goal, monitor=Monitor()))
        low, high = leak * (found.values - found.below), leak * (found.values + found.above)
        gains = gains_between(low.astype(float), high.astype(float), blocks)
        bias = found.values - found.values[anchors(blocks)]
        return Answer(replace(gains, bias=bias.astype(float)), found.action_indices)

    return lengthened(answer, in_decimals, mdp, goal)


def ending_values(chain: Chain, discount: float, goal: Goal) -> ProvedValues:
    """The values of a chain that is discounted, or sure to end."""
    decisions = np.zeros(len(chain.reward), np.int64)
    return solve_bracketed(
        only_choice(chain), discount, decisions, goal, accelerated=discount == 1
    ).found


def total_values(chain: Chain, goal: Goal) -> ProvedValues:
    """Total reward. Where rewards may go on for ever it is infinite, or NaN if they cancel."""
    recurrent = recurrent_classes(chain.transitions) >= 0
    endless = _reaching(chain, recurrent & (chain.reward != 0))
    found = ending_values(chain.stopped_at(recurrent | endless), 1.0, goal)
    if not endless.any():
        return found
    gains = average_values(chain, Goal(0.5))
    trend = np.where(np.abs(gains.values) > gains.errors, np.copysign(np.inf, gains.values), np.nan)
    return replace(found, values=np.where(endless, trend, found.values))


def chain_values(chain: Chain, criterion: Criterion, goal: Goal) -> ProvedValues:
    """A state that may come to a reward of minus infinity is worth that."""
    ruined = np.isneginf(chain.reward)
    if ruined.any():
        ruined = _reaching(chain, ruined) if criterion.discount else ruined
        chain = chain.stopped_at(ruined, staying=True)
    if criterion.kind == "discounted":
        found = ending_values(chain, criterion.discount, goal)
    else:
        found = (average_values if criterion.kind == "average" else total_values)(chain, goal)
    return replace(found, values=np.where(ruined, -np.inf, found.values))


def _reaching(chain: Chain, targets: Bools) -> Bools:
    return np.isfinite(steps_to(chain.transitions, targets))


def average_values(chain: Chain, goal: Goal) -> ProvedValues:
    """Each state's gain and relative value. The chain may be periodic and have many classes."""
    classes = recurrent_classes(chain.transitions)
    closed, matrix = classes >= 0, chain.transitions
    found = _class_gains(chain.within(closed), classes[closed], goal)
    gain, errors, bias = np.zeros((3, len(closed)))
    gain[closed], errors[closed], bias[closed] = found.values, found.errors, found.bias
    if closed.all():
        return ProvedValues(gain, errors, bias=bias - bias[0])
    if classes.max() == 0:
        gain[:], errors[:] = found.values[0], found.error
    else:  # a path earns the gain of the class that it ends up in
        mixed = ending_values(Chain(chain.stopped_at(closed).transitions, gain, errors), 1.0, goal)
        gain, errors = mixed.values, np.asarray(mixed.errors)
    passing = (chain.reward - gain)[~closed] + matrix[~closed] @ bias
    bias[~closed] = resolvent(matrix[~closed][:, ~closed]).solve(passing)
    return ProvedValues(gain, errors, bias=bias - bias[0])


@np.errstate(invalid="ignore")  # a singular solve gives NaN, and elimination then takes over
def _class_gains(chain: Chain, classes: Ints, goal: Goal) -> ProvedValues:
    solver, anchor = poisson_solver(chain.transitions, classes)
    mdp, bias = only_choice(chain), np.zeros(len(classes))
    for _ in range(2):  # the second pass solves for what the first lost to rounding
        correction = solver.solve(mdp.reward)
        correction -= correction[anchor]
        mdp, bias = reshaped(mdp, correction), bias + correction
    found = gains_between(mdp.reward - mdp.reward_error, mdp.reward + mdp.reward_error, classes)
    found, goal = replace(found, bias=bias), replace(goal, start=None)
    for label in np.unique(classes[Goal(0.0).missed(found)]):
        found = found.tightened(_by_stationary_law(chain, classes == label))
    return sharpened(Answer(found, 0 * classes), only_choice(chain), classes, goal).found


def _by_stationary_law(chain: Chain, members: Bools) -> ProvedValues:
    """The gain of one class; nothing is proved about the other states."""
    inner, gain, error = only_choice(chain.within(members)), 0.0, np.inf
    if found := eliminated_law(inner.transitions):
        law, relative = found
        gain = float(law @ inner.reward)
        error = float(law @ (relative * np.abs(inner.reward) + 2 * inner.reward_error))
    return ProvedValues(np.full(len(members), gain), np.where(members, error, np.inf))


def long_run_law(transitions: Sparse, start: Floats) -> Floats:
    """The share of time spent in each state in the long run."""
    classes = recurrent_classes(transitions)
    closed, arrival, law = classes >= 0, start.copy(), np.zeros(len(start))
    if classes.max() > 0 and not closed.all():
        visits = resolvent(transitions[~closed][:, ~closed].T).solve(start[~closed])
        arrival += visits @ transitions[~closed]
    shares = np.bincount(classes[closed], arrival[closed]) if classes.max() > 0 else np.ones(1)
    for label in np.flatnonzero(shares > 0):
        members = classes == label
        law[members] = shares[label] * _irreducible_law(transitions[members][:, members])
    return law


def _irreducible_law(transitions: Sparse) -> Floats:
    if found := eliminated_law(transitions):
        return found[0]
    size = transitions.shape[0]
    total = sparse.csr_array((np.ones(size), (np.zeros(size, int), np.arange(size))), (size, size))
    law = Solver(sparse.eye_array(size) - transitions.T + total).solve(np.eye(1, size)[0])
    return np.maximum(law, 0) / np.maximum(law, 0).sum()
