"""The one sparse form that solvers work on: a row for each feasible state-action pair."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from adprun.core.arrays import (
    EPSILON,
    Array,
    Bools,
    Floats,
    Ints,
    Sparse,
    group_argmax,
    offsets,
    owners,
)


@dataclass(frozen=True, eq=False)
class Chain:
    """A Markov chain with a reward in each state: a decision process under one policy."""

    transitions: Sparse
    reward: Floats
    doubt: Floats | float = 0.0  # as in `Mdp`

    def within(self, states: Bools) -> "Chain":
        """The chain on a set of states that it never leaves."""
        moves = self.transitions[states][:, states]
        return Chain(moves, self.reward[states], _picked(self.doubt, states))

    def stopped_at(self, states: Bools, staying: bool = False) -> "Chain":
        stopped = only_choice(self).stopped_at(states, staying)
        return Chain(stopped.transitions, stopped.reward, stopped.doubt)


@dataclass(frozen=True, eq=False)
class Mdp:
    """State s owns rows first_pair[s]:first_pair[s + 1]. An empty row ends the process."""

    first_pair: Ints
    transitions: Sparse
    reward: Floats
    doubt: Floats | float = 0.0  # the rounding in a reward that is a mean of terms which cancel

    @property
    def states(self) -> int:
        return len(self.first_pair) - 1

    @cached_property
    def owner(self) -> Ints:
        return owners(self.first_pair)

    @cached_property
    def terms(self) -> int:
        """Sets a backup's rounding: the most successors, and two for a sum that is not quite 1."""
        return int(np.diff(self.transitions.indptr).max()) + 2

    @property
    def blur(self) -> float:
        """How far a rate, a reward or a sum of them may be from what was meant, for its size."""
        return (2 * self.terms + 6) * EPSILON

    @property
    def doubts(self) -> Floats:
        return np.broadcast_to(self.doubt, self.reward.shape)

    @property
    def ends(self) -> Bools:
        """The pairs that end the process."""
        return np.diff(self.transitions.indptr) == 0

    def action_values(self, values: Floats, discount: float = 1.0) -> Floats:
        return self.reward + discount * (self.transitions @ values)

    def greedy(self, values: Floats, discount: float = 1.0) -> Ints:
        return group_argmax(self.action_values(values, discount), self.first_pair)

    def chain(self, rule: Array) -> Chain:
        """Follow a rule: an action index for each state, or a probability for each pair."""
        if rule.dtype.kind != "f":
            rows = self.first_pair[:-1] + rule
            return Chain(self.transitions[rows], self.reward[rows], _picked(self.doubt, rows))
        mix = sparse.csr_array((rule, np.arange(len(rule)), self.first_pair), copy=True)
        mix.eliminate_zeros()
        reward, size = mix @ self.reward, mix @ np.abs(self.reward)
        doubt = cancellation(reward, size, np.diff(mix.indptr))
        return Chain(mix @ self.transitions, reward, doubt + mix @ self.doubts)

    def with_reward(self, reward: Floats) -> "Mdp":
        return replace(self, reward=reward)

    def keeping(self, pairs: Ints) -> "Mdp":
        """With only these pairs, in order. A state that has none left loses its place."""
        counts = np.bincount(self.owner[pairs], minlength=self.states)
        moves = self.transitions[pairs] if counts.all() else self.transitions[pairs][:, counts > 0]
        first_pair = offsets(counts[counts > 0])
        return Mdp(first_pair, moves, self.reward[pairs], _picked(self.doubt, pairs))

    def stopped_at(self, states: Bools, staying: bool = False) -> "Mdp":
        """These states earn nothing, and end the process or stay put."""
        stops = states[self.owner]
        moves = sparse.diags_array((~stops).astype(float), format="csr") @ self.transitions
        if staying:
            loops = np.flatnonzero(stops), self.owner[stops]
            moves = moves + sparse.csr_array((np.ones(len(loops[0])), loops), moves.shape)
        reward, doubt = (np.where(stops, 0.0, each) for each in (self.reward, self.doubt))
        return Mdp(self.first_pair, sparse.csr_array(moves), reward, doubt)

    def of_states(self, states: slice) -> "Mdp":
        """The rows of some consecutive states. Successors keep their numbers."""
        first, last, _ = states.indices(self.states)
        if last - first == self.states:
            return self
        first_pair = self.first_pair[first : last + 1]
        pairs = slice(first_pair[0], first_pair[-1])
        rows = self.transitions[pairs], self.reward[pairs], _picked(self.doubt, pairs)
        return Mdp(first_pair - first_pair[0], *rows)


def only_choice(chain: Chain) -> Mdp:
    """The chain as a decision process with one action a state."""
    return Mdp(np.arange(len(chain.reward) + 1), chain.transitions, chain.reward, chain.doubt)


def cancellation(mean: Floats, size: Floats, terms: Ints) -> Floats:
    """The rounding of means that are much smaller than `size`, the mean of their terms' sizes.

    That of any other mean is in proportion to itself, and every bound allows for it.
    """
    return np.where(np.abs(mean) < size / 2, (terms + 2) * EPSILON * size, 0.0)


def _picked(doubt: Floats | float, rows: Array | slice) -> Floats | float:
    return doubt[rows] if isinstance(doubt, np.ndarray) else doubt


def with_ends(matrix: Sparse, owner: Ints, reward: Floats, doubt: Floats | float) -> Mdp:
    """From rows in order of their states. A state that has none gets one, which stays put."""
    counts = np.bincount(owner, minlength=matrix.shape[1])
    if counts.all():
        return Mdp(offsets(counts), matrix, np.ascontiguousarray(reward), doubt)
    ends = np.flatnonzero(counts == 0)
    places = offsets(counts)[ends]
    entries = matrix.indptr[places]
    first = offsets(np.insert(np.diff(matrix.indptr), places, 1)).astype(np.int32)
    parts = np.insert(matrix.data, entries, 1.0), np.insert(matrix.indices, entries, ends), first
    moves = sparse.csr_array(parts, (len(first) - 1, len(counts)))
    doubt = np.insert(doubt, places, 0.0) if np.ndim(doubt) else doubt
    return Mdp(offsets(counts.clip(1)), moves, np.insert(reward, places, 0.0), doubt)
