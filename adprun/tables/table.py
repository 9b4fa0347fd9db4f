"""A model written out in full."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from adprun.core.arrays import Array, Floats, Ints, Sparse
from adprun.core.errors import InputError
from adprun.tables.mdp import Mdp, with_ends
from adprun.tables.space import StateSpace

SILENT_SLACK = 1e-6
LARGEST_REWARD = 1e100  # far enough from overflow for any sum or square that is taken later


@dataclass(frozen=True, eq=False)
class Table:
    space: StateSpace
    mdp: Mdp
    outcome_reward: Floats | None = None  # for each transition, where it depends on the successor

    def negated(self) -> "Table":
        outcomes = None if self.outcome_reward is None else -self.outcome_reward
        space = (
            self.space if self.space.final is None else replace(self.space, final=-self.space.final)
        )
        return Table(space, self.mdp.with_reward(-self.mdp.reward), outcomes)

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
    rows: PairRows, labels: Labels, doubt: Floats | float = 0.0, earned: Floats | None = None
) -> Table:
    """From sound rows in order of state. `earned` is the reward of each transition."""
    mdp = with_ends(rows.transitions, rows.state, rows.reward, doubt)
    terminal = np.bincount(rows.state, minlength=mdp.states) == 0
    places = mdp.first_pair[:-1][terminal] - np.arange(terminal.sum())  # among the rows
    if earned is not None and len(places):
        earned = np.insert(earned, rows.transitions.indptr[places], 0.0)
    action = np.insert(rows.action.astype(np.int64, copy=False), places, len(labels.action_names))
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
