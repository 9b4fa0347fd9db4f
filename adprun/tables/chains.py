"""The exact value of a Markov reward chain under each infinite-horizon criterion."""

import numpy as np
from scipy import sparse

from adprun.core.arrays import EPSILON, Floats, Ints, Sparse, largest, owners
from adprun.numerics.graphs import recurrent_classes, steps_to
from adprun.numerics.linear_systems import Solver, resolvent
from adprun.numerics.stationary import eliminated_law
from adprun.tables.fixed_point import Bounded, centred, rounding, span_bound
from adprun.tables.mdp import Chain, Mdp, only_choice


def discounted_values(chain: Chain, discount: float) -> Bounded:
    return close_discounted(only_choice(chain), discount, relative_values(chain, discount))


def relative_values(chain: Chain, discount: float) -> Floats:
    """Discounted values less a constant, which near a discount of 1 would swamp their digits."""
    solver = resolvent(chain.transitions, discount)
    values = solver.solve(chain.reward)
    middle = (values.min() + values.max()) / 2
    return solver.solve(chain.reward - (1 - discount) * middle, values - middle)


def close_discounted(mdp: Mdp, discount: float, values: Floats) -> Bounded:
    """One optimal backup of the values, and the bound that it proves."""
    values = centred(values)
    after = np.maximum.reduceat(mdp.action_values(values, discount), mdp.first_pair[:-1])
    span = (after - values).min(), (after - values).max()
    return span_bound(after, span, discount, rounding(mdp.terms, values, after))


def transient_values(chain: Chain) -> Bounded:
    """Total reward of a chain that ends. The error is the residual times the expected life."""
    if len(chain.reward) == 0:
        return Bounded(chain.reward, 0.0)
    matrix, terms = chain.transitions, only_choice(chain).terms
    solver = resolvent(matrix)
    values, life = solver.solve(chain.reward), solver.solve(np.ones(len(chain.reward)))
    residual = largest(chain.reward + matrix @ values - values) + rounding(terms, values, values)
    ageing = (life - matrix @ life).min() - rounding(terms, life)
    return Bounded(values, residual * life.max() / ageing if ageing > 0 else np.inf)


def total_values(chain: Chain) -> Bounded:
    """Total reward. It is NaN from a state whose rewards may go on for ever."""
    recurrent = recurrent_classes(chain.transitions) >= 0
    endless = np.isfinite(steps_to(chain.transitions, recurrent & (chain.reward != 0)))
    passing = ~recurrent & ~endless
    found = transient_values(Chain(chain.transitions[passing][:, passing], chain.reward[passing]))
    values = np.where(endless, np.nan, 0.0)
    values[passing] = found.values
    return Bounded(values, found.error)


def average_values(chain: Chain) -> Bounded:
    """Each state's gain and relative value. The chain may be periodic and have many classes."""
    classes = recurrent_classes(chain.transitions)
    closed, matrix = classes >= 0, chain.transitions
    found = _class_gains(Chain(matrix[closed][:, closed], chain.reward[closed]), classes[closed])
    gain, bias, error = np.zeros(len(closed)), np.zeros(len(closed)), found.error
    gain[closed], bias[closed] = found.values, found.bias
    if not closed.all():
        onward, staying = matrix[~closed], matrix[~closed][:, ~closed]
        low, high = found.values.min(), found.values.max()
        mixed = transient_values(Chain(staying, onward @ np.where(closed, gain - low, 0.0)))
        gain[~closed] = np.clip(low + mixed.values, low, high)
        error += min(mixed.error, high - low)
        bias[~closed] = resolvent(staying).solve((chain.reward - gain)[~closed] + onward @ bias)
    return Bounded(gain, error, bias=bias - bias[0])


def poisson_solver(transitions: Sparse, blocks: Ints) -> tuple[Solver, Ints]:
    """Solves x + x[anchor] = r + P x, where each block has one recurrent class and one anchor.

    Then x[anchor] is the gain and x is a bias, however rarely the anchor is visited.
    """
    size = len(blocks)
    anchor = np.unique(blocks, return_index=True)[1][blocks]
    pins = sparse.csr_array((np.ones(size), anchor, np.arange(size + 1)), shape=(size, size))
    return Solver(sparse.eye_array(size) - transitions + pins), anchor


def reshaped(mdp: Mdp, bias: Floats) -> tuple[Floats, Floats]:
    """The rewards r + P h - h, which leave every gain unchanged, and their rounding errors.

    Summing differences of h keeps the digits that h itself, often far larger, would lose.
    """
    matrix = mdp.transitions
    pair = owners(matrix.indptr)
    moves = matrix.data * (bias[matrix.indices] - bias[mdp.owner[pair]])
    size = np.abs(mdp.reward) + np.bincount(pair, np.abs(moves), len(mdp.reward))
    return mdp.reward + np.bincount(pair, moves, len(mdp.reward)), (mdp.terms + 3) * EPSILON * size


def block_ranges(low: Floats, high: Floats, blocks: Ints) -> tuple[Floats, Floats]:
    """For each block, the least of `low` and the greatest of `high`."""
    least, greatest = np.full(blocks.max() + 1, np.inf), np.full(blocks.max() + 1, -np.inf)
    np.minimum.at(least, blocks, low)
    np.maximum.at(greatest, blocks, high)
    return least, greatest


@np.errstate(invalid="ignore")  # a singular solve gives NaN, and elimination then takes over
def _class_gains(chain: Chain, classes: Ints) -> Bounded:
    """A class's gain is a mean of r + P h - h, for any h, so that vector's range bounds it."""
    solver, anchor = poisson_solver(chain.transitions, classes)
    mdp, bias, noise = only_choice(chain), np.zeros(len(classes)), np.zeros(len(classes))
    for _ in range(2):  # the second pass solves for what the first lost to rounding
        correction = solver.solve(mdp.reward)
        correction -= correction[anchor]
        reward, lost = reshaped(mdp, correction)
        mdp, bias, noise = mdp.with_reward(reward), bias + correction, noise + lost
    low, high = block_ranges(mdp.reward - noise, mdp.reward + noise, classes)
    gain, error = (low + high) / 2, (high - low) / 2
    for label in np.flatnonzero(~(error <= 1e-10 * largest(chain.reward))):
        members = classes == label
        if found := eliminated_law(chain.transitions[members][:, members]):
            law, reward = found[0], chain.reward[members]
            if not (bound := found[1] * (law @ np.abs(reward))) >= error[label]:
                gain[label], error[label] = law @ reward, bound
    return Bounded(gain[classes], float(error.max()), bias=bias)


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
