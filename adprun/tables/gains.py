"""Bounds on the gain within blocks of states that cannot be left.

For any h, a block's best gain is at most the greatest of r + P h - h over its pairs, and a rule's
gain at least the least over the rule's own (Odoni, 1969).
"""

from dataclasses import replace
from decimal import Decimal, getcontext

import numpy as np
from scipy import sparse

from adprun.core.arrays import EPSILON, Floats, Ints, Sparse
from adprun.core.monitor import Monitor
from adprun.numerics.linear_systems import Solver
from adprun.tables.bounded import Answer, Bounded, Goal
from adprun.tables.bracket import bracket, lengthened
from adprun.tables.differences import Differences, LongDifferences
from adprun.tables.mdp import Mdp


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
    """With the rewards r + P h - h, which leave every gain unchanged; their rounding is doubt."""
    reward, noise = Differences(mdp, 0.0).advantage(mdp.reward, bias)
    return replace(mdp, reward=reward, doubt=mdp.doubt + noise)


def gains_between(low: Floats, high: Floats, blocks: Ints) -> Bounded:
    """Each state's gain, given a lower and an upper bound from each state of its block."""
    low, high = (ends[blocks] for ends in block_ranges(low, high, blocks))
    known = np.isfinite(low + high)
    errors = (high - low) / 2 + EPSILON * (np.abs(low) + np.abs(high))
    return Bounded(np.where(known, (low + high) / 2, 0.0), np.where(known, errors, np.inf))


def sharpened(answer: Answer, mdp: Mdp, blocks: Ints, goal: Goal) -> Answer:
    """Where the gains miss the goal, bracket the values under a discount that all but equals 1.

    Those values times 1 - discount bound the gains, and in long decimals they do so closely.
    """

    @np.errstate(invalid="ignore")
    def in_decimals(rule: Ints) -> Answer:
        leak = Decimal(10) ** -(getcontext().prec // 2)
        found = bracket(LongDifferences(mdp, leak), rule, replace(goal, monitor=Monitor()))
        low, high = leak * (found.values - found.below), leak * (found.values + found.above)
        gains = gains_between(low.astype(float), high.astype(float), blocks)
        bias = found.values - found.values[anchors(blocks)]
        return Answer(replace(gains, bias=bias.astype(float)), found.action_indices)

    return lengthened(answer, in_decimals, mdp, goal)
