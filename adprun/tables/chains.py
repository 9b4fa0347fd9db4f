"""The exact value of a Markov reward chain under each infinite-horizon criterion."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from adprun.core.arrays import Bools, Floats, Ints, Sparse
from adprun.core.criterion import Criterion
from adprun.numerics.graphs import recurrent_classes, steps_to
from adprun.numerics.linear_systems import Solver, resolvent
from adprun.numerics.stationary import eliminated_law
from adprun.tables.bounded import Answer, Bounded, Goal
from adprun.tables.bracket import solve_bracketed
from adprun.tables.gains import gains_between, poisson_solver, reshaped, sharpened
from adprun.tables.mdp import Chain, only_choice


def ending_values(chain: Chain, discount: float, goal: Goal) -> Bounded:
    """The values of a chain that is discounted, or sure to end."""
    rule = np.zeros(len(chain.reward), np.int64)
    return solve_bracketed(only_choice(chain), discount, rule, goal, hurry=discount == 1).found


def total_values(chain: Chain, goal: Goal) -> Bounded:
    """Total reward. Where rewards may go on for ever it is infinite, or NaN if they cancel."""
    recurrent = recurrent_classes(chain.transitions) >= 0
    endless = _reaching(chain, recurrent & (chain.reward != 0))
    found = ending_values(chain.stopped_at(recurrent | endless), 1.0, goal)
    if not endless.any():
        return found
    gains = average_values(chain, Goal(0.5))
    trend = np.where(np.abs(gains.values) > gains.errors, np.copysign(np.inf, gains.values), np.nan)
    return replace(found, values=np.where(endless, trend, found.values))


def chain_values(chain: Chain, criterion: Criterion, goal: Goal) -> Bounded:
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


def average_values(chain: Chain, goal: Goal) -> Bounded:
    """Each state's gain and relative value. The chain may be periodic and have many classes."""
    classes = recurrent_classes(chain.transitions)
    closed, matrix = classes >= 0, chain.transitions
    found = _class_gains(chain.within(closed), classes[closed], goal)
    gain, errors, bias = np.zeros((3, len(closed)))
    gain[closed], errors[closed], bias[closed] = found.values, found.errors, found.bias
    if closed.all():
        return Bounded(gain, errors, bias=bias - bias[0])
    if classes.max() == 0:
        gain[:], errors[:] = found.values[0], found.error
    else:  # a path earns the gain of the class that it ends up in
        mixed = ending_values(Chain(chain.stopped_at(closed).transitions, gain, errors), 1.0, goal)
        gain, errors = mixed.values, np.asarray(mixed.errors)
    passing = (chain.reward - gain)[~closed] + matrix[~closed] @ bias
    bias[~closed] = resolvent(matrix[~closed][:, ~closed]).solve(passing)
    return Bounded(gain, errors, bias=bias - bias[0])


@np.errstate(invalid="ignore")  # a singular solve gives NaN, and elimination then takes over
def _class_gains(chain: Chain, classes: Ints, goal: Goal) -> Bounded:
    solver, anchor = poisson_solver(chain.transitions, classes)
    mdp, bias = only_choice(chain), np.zeros(len(classes))
    for _ in range(2):  # the second pass solves for what the first lost to rounding
        correction = solver.solve(mdp.reward)
        correction -= correction[anchor]
        mdp, bias = reshaped(mdp, correction), bias + correction
    found = gains_between(mdp.reward - mdp.doubt, mdp.reward + mdp.doubt, classes)
    found, goal = replace(found, bias=bias), replace(goal, start=None)
    for label in np.unique(classes[Goal(0.0).missed(found)]):
        found = found.tightened(_by_stationary_law(chain, classes == label))
    return sharpened(Answer(found, 0 * classes), only_choice(chain), classes, goal).found


def _by_stationary_law(chain: Chain, members: Bools) -> Bounded:
    """The gain of one class; nothing is proved about the other states."""
    inner, gain, error = only_choice(chain.within(members)), 0.0, np.inf
    if found := eliminated_law(inner.transitions):
        law, relative = found
        gain = float(law @ inner.reward)
        error = float(law @ (relative * np.abs(inner.reward) + 2 * inner.doubt))
    return Bounded(np.full(len(members), gain), np.where(members, error, np.inf))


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
