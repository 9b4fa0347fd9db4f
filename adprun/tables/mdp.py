"""The one sparse form that solvers work on: a row for each feasible state-action pair."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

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
from adprun.core.errors import InputError
from adprun.tables.space import StateSpace

SILENT_SLACK = 1e-6
LARGEST_REWARD = 1e100  # far enough from overflow for any sum or square that is taken later


@dataclass(frozen=True, eq=False)
class Chain:
    """A Markov chain with a reward in each state: a decision process under one policy."""

    transitions: Sparse
    reward: Floats
    reward_error: Floats | float = 0.0  # as in `Mdp`

    def within(self, states: Bools) -> "Chain":
        """The chain on a set of states that it never leaves."""
        moves = self.transitions[states][:, states]
        return Chain(moves, self.reward[states], _picked(self.reward_error, states))

    def stopped_at(self, states: Bools, staying: bool = False) -> "Chain":
        stopped = only_choice(self).stopped_at(states, staying)
        return Chain(stopped.transitions, stopped.reward, stopped.reward_error)


@dataclass(frozen=True, eq=False)
class Mdp:
    """State s owns rows first_pair[s]:first_pair[s + 1]. An empty row ends the process."""

    first_pair: Ints
    transitions: Sparse
    reward: Floats
    reward_error: Floats | float = (
        0.0  # the rounding in a reward that is a mean of terms which cancel
    )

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
    def reward_errors(self) -> Floats:
        return np.broadcast_to(self.reward_error, self.reward.shape)

    @property
    def ends(self) -> Bools:
        """The pairs that end the process."""
        return np.diff(self.transitions.indptr) == 0

    def action_values(self, values: Floats, discount: float = 1.0) -> Floats:
        return self.reward + discount * (self.transitions @ values)

    def greedy(self, values: Floats, discount: float = 1.0) -> Ints:
        return group_argmax(self.action_values(values, discount), self.first_pair)

    def chain(self, decisions: Array) -> Chain:
        """Follow a policy: an action index for each state, or a probability for each pair."""
        if decisions.dtype.kind != "f":
            rows = self.first_pair[:-1] + decisions
            return Chain(
                self.transitions[rows], self.reward[rows], _picked(self.reward_error, rows)
            )
        mix = sparse.csr_array((decisions, np.arange(len(decisions)), self.first_pair), copy=True)
        mix.eliminate_zeros()
        reward, size = mix @ self.reward, mix @ np.abs(self.reward)
        reward_error = cancellation(reward, size, np.diff(mix.indptr))
        return Chain(mix @ self.transitions, reward, reward_error + mix @ self.reward_errors)

    def with_reward(self, reward: Floats) -> "Mdp":
        return replace(self, reward=reward)

    def keeping(self, pairs: Ints) -> "Mdp":
        """With only these pairs, in order. A state that has none left loses its place."""
        counts = np.bincount(self.owner[pairs], minlength=self.states)
        moves = self.transitions[pairs] if counts.all() else self.transitions[pairs][:, counts > 0]
        first_pair = offsets(counts[counts > 0])
        return Mdp(first_pair, moves, self.reward[pairs], _picked(self.reward_error, pairs))

    def stopped_at(self, states: Bools, staying: bool = False) -> "Mdp":
        """These states earn nothing, and end the process or stay put."""
        stops = states[self.owner]
        moves = sparse.diags_array((~stops).astype(float), format="csr") @ self.transitions
        if staying:
            loops = np.flatnonzero(stops), self.owner[stops]
            moves = moves + sparse.csr_array((np.ones(len(loops[0])), loops), moves.shape)
        reward, reward_error = (
            np.where(stops, 0.0, each) for each in (self.reward, self.reward_error)
        )
        return Mdp(self.first_pair, sparse.csr_array(moves), reward, reward_error)

    def of_states(self, states: slice) -> "Mdp":
        """The rows of some consecutive states. Successors keep their numbers."""
        first, last, _ = states.indices(self.states)
        if last - first == self.states:
            return self
        first_pair = self.first_pair[first : last + 1]
        pairs = slice(first_pair[0], first_pair[-1])
        rows = self.transitions[pairs], self.reward[pairs], _picked(self.reward_error, pairs)
        return Mdp(first_pair - first_pair[0], *rows)


def only_choice(chain: Chain) -> Mdp:
    """The chain as a decision process with one action a state."""
    return Mdp(
        np.arange(len(chain.reward) + 1), chain.transitions, chain.reward, chain.reward_error
    )


def cancellation(mean: Floats, size: Floats, terms: Ints) -> Floats:
    """The rounding of means that are much smaller than `size`, the mean of their terms' sizes.

    That of any other mean is in proportion to itself, and every bound allows for it.
    """
    return np.where(np.abs(mean) < size / 2, (terms + 2) * EPSILON * size, 0.0)


def _picked(reward_error: Floats | float, rows: Array | slice) -> Floats | float:
    return reward_error[rows] if isinstance(reward_error, np.ndarray) else reward_error


def with_ends(matrix: Sparse, owner: Ints, reward: Floats, reward_error: Floats | float) -> Mdp:
    """From rows in order of their states. A state that has none gets one, which stays put."""
    counts = np.bincount(owner, minlength=matrix.shape[1])
    if counts.all():
        return Mdp(offsets(counts), matrix, np.ascontiguousarray(reward), reward_error)
    ends = np.flatnonzero(counts == 0)
    places = offsets(counts)[ends]
    entries = matrix.indptr[places]
    first = offsets(np.insert(np.diff(matrix.indptr), places, 1)).astype(np.int32)
    parts = np.insert(matrix.data, entries, 1.0), np.insert(matrix.indices, entries, ends), first
    moves = sparse.csr_array(parts, (len(first) - 1, len(counts)))
    reward_error = np.insert(reward_error, places, 0.0) if np.ndim(reward_error) else reward_error
    return Mdp(offsets(counts.clip(1)), moves, np.insert(reward, places, 0.0), reward_error)


class PairOutcomes(NamedTuple):
    """Each pair's run of outcomes, before those with one successor are merged.

    A mean needs only the merged ones. The risk of a path needs each outcome's own reward.
    """

    first: Ints
    successor: Ints
    chance: Floats
    reward: Floats
    duration: Floats | None = None  # if the steps differ in length
    seen: Floats | None = None  # if the chances were counted, each pair's number of observations

    def with_ends(self, space: StateSpace) -> "PairOutcomes":
        """From those of the states that have actions, those of all. An end stays put."""
        ends = np.flatnonzero(np.asarray(space.terminal))
        pairs = space.first_pair[ends] - np.arange(len(ends))
        places = self.first[pairs]
        return PairOutcomes(
            first=offsets(np.insert(np.diff(self.first), pairs, 1)),
            successor=np.insert(self.successor, places, ends),
            chance=np.insert(self.chance, places, 1.0),
            reward=np.insert(self.reward, places, 0.0),
            duration=None if self.duration is None else np.insert(self.duration, places, np.inf),
            seen=None if self.seen is None else np.insert(self.seen, pairs, 0.0),
        )


@dataclass(frozen=True, eq=False)
class Table:
    space: StateSpace
    mdp: Mdp
    outcome_reward: Floats | None = None  # for each transition, where it depends on the successor
    unmerged: PairOutcomes | None = None  # if they say more than the transitions do

    @property
    def outcomes(self) -> PairOutcomes:
        if self.unmerged is not None:
            return self.unmerged
        moves = self.mdp.transitions
        earned = self.outcome_reward
        earned = self.mdp.reward.repeat(np.diff(moves.indptr)) if earned is None else earned
        return PairOutcomes(moves.indptr, moves.indices, moves.data, earned)

    def negated(self) -> "Table":
        outcomes = None if self.outcome_reward is None else -self.outcome_reward
        space = (
            self.space if self.space.final is None else replace(self.space, final=-self.space.final)
        )
        unmerged = self.unmerged and self.unmerged._replace(reward=-self.unmerged.reward)
        return Table(space, self.mdp.with_reward(-self.mdp.reward), outcomes, unmerged)

    def charging_dead_ends(self) -> "Table":
        """Return the table with a reward of minus infinity in each dead end. It is maximised."""
        if self.space.dead_ends is None:
            return self
        is_dead = self.space.dead_ends[self.mdp.owner]
        mdp = self.mdp.with_reward(np.where(is_dead, -np.inf, self.mdp.reward))
        earned = self.outcome_reward
        if earned is not None:
            earned = np.where(is_dead.repeat(np.diff(mdp.transitions.indptr)), -np.inf, earned)
        return replace(self, mdp=mdp, outcome_reward=earned)

    def starting_from(self, start: Floats) -> "Table":
        return replace(self, space=replace(self.space, start=start))

    def paying(self, final: Floats | None) -> "Table":
        """With a reward at the horizon for each state; among layers, for each identity."""
        if final is None:
            return self
        if np.isnan(final).any():
            raise InputError("A terminal reward must be a number, not NaN.")
        numbers = self.space.identities
        return replace(
            self, space=replace(self.space, final=final if numbers is None else final[numbers])
        )


class PairRows(NamedTuple):
    """Each row's state and action, in any order, and its reward."""

    transitions: Sparse
    state: Ints
    action: Ints
    reward: Floats


class Labels(NamedTuple):
    """The states' and actions' names, and the user's own objects if those are not the names."""

    state_names: Sequence[str]
    action_names: Sequence[str]
    states: Sequence[Any] | None
    actions: Sequence[Any] | None
    coordinates: Array | None = None


def table_of(
    rows: PairRows, labels: Labels, reward_error: Floats | float = 0.0, earned: Floats | None = None
) -> Table:
    """From sound rows in order of state. `earned` is the reward of each transition."""
    mdp = with_ends(rows.transitions, rows.state, rows.reward, reward_error)
    has_ends = len(mdp.reward) > len(rows.state)
    terminal = (
        np.bincount(rows.state, minlength=mdp.states) == 0
        if has_ends
        else np.zeros(mdp.states, bool)
    )
    places = mdp.first_pair[:-1][terminal] - np.arange(terminal.sum())  # among the rows
    if earned is not None and len(places):
        earned = np.insert(earned, rows.transitions.indptr[places], 0.0)
    action = rows.action.astype(np.int64)
    action = np.insert(action, places, len(labels.action_names)) if has_ends else action
    space = StateSpace(
        np.arange(mdp.states)[:, None] if labels.coordinates is None else labels.coordinates,
        mdp.first_pair,
        start=~terminal / np.count_nonzero(~terminal),
        action_names=[*labels.action_names, ""],
        action_ids=action,
        names=labels.state_names,
        terminal=terminal,
        state_labels=labels.states,
        action_labels=None if labels.actions is None else [*labels.actions, None],
    )
    return Table(space, mdp, earned)
