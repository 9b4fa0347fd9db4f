"""A small fleet as one table, whose states and actions are tuples of its members'."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from adprun.core.arrays import Floats, Ints, owners
from adprun.fleets.members import MemberTable
from adprun.fleets.stepping import Roster
from adprun.tables.build import Outcomes, build_staged_table, build_table
from adprun.tables.mdp import Table
from adprun.tables.space import Spelt

MOST_MEMBERS = 60  # NumPy has no more axes


class Tuples(Sequence[tuple[Any, ...]]):
    """Some of the tuples with an item from each list, by their numbers in the product."""

    def __init__(self, lists: Sequence[Sequence[Any]], numbers: Ints) -> None:
        self._lists, self.numbers, self.sizes = lists, numbers, list(map(len, lists))

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, position: Any) -> Any:
        places = np.unravel_index(self.numbers[position], self.sizes)
        return tuple(own[place] for own, place in zip(self._lists, places, strict=True))


class _Entries(NamedTuple):
    """One for each outcome of the first few members together."""

    state: Ints
    action: Ints
    successor: Ints
    chance: Floats
    reward: Floats
    uses: Floats


def joint_table(roster: Roster, most_outcomes: float) -> Table | None:
    """None if it would take more outcomes than this to build."""
    if len(roster) > MOST_MEMBERS:
        return None
    tables, horizon = list(map(roster.table_of, range(len(roster)))), roster.criterion.horizon
    count, stages = (
        math.prod(len(table.states) for table in tables),
        horizon if roster.is_staged else 1,
    )
    if count * stages > most_outcomes or math.prod(len(t.actions) for t in tables) > 2**62:
        return None
    layers = []
    for stage in range(stages):
        if (entries := _entries(roster, tables, stage, most_outcomes / stages)) is None:
            return None
        layers.append(entries)
    state, action, successor, chance, reward = map(
        np.concatenate, zip(*(own[:5] for own in layers), strict=True)
    )
    taken, action = np.unique(action, return_inverse=True)
    states = Tuples([table.states for table in tables], np.arange(count))
    actions = list(Tuples([table.actions for table in tables], taken))
    outcomes = Outcomes(
        state,
        action,
        successor,
        chance,
        reward,
        Spelt(states),
        list(map(str, actions)),
        np.column_stack(np.unravel_index(np.arange(count), states.sizes)),
        state_labels=states,
        action_labels=actions,
    )
    law = reduce(np.multiply.outer, roster.starts).ravel()
    final = reduce(np.add.outer, [table.final for table in tables]).ravel() if horizon else None
    if stages == 1:
        return build_table(outcomes).starting_from(law).paying(final)
    when = np.repeat(np.arange(stages), [len(own.state) for own in layers])
    table = build_staged_table(outcomes, when, horizon, np.flatnonzero(law))
    return table.starting_from(law[table.space.identities] * (table.space.stages() == 0)).paying(
        final
    )


def _entries(roster: Roster, tables: list[MemberTable], stage: int, most: float) -> _Entries | None:
    """Member by member, without what the rest can no longer make feasible."""
    links, members = roster.links, [_own_entries(table, stage) for table in tables]
    least, greatest = (sum(end(own.uses, axis=0) for own in members) for end in (np.min, np.max))
    zero = np.zeros(1, np.int64)
    found = _Entries(zero, zero, zero, np.ones(1), np.zeros(1), np.zeros((1, len(links.names))))
    for table, own in zip(tables, members, strict=True):
        least, greatest = least - own.uses.min(axis=0), greatest - own.uses.max(axis=0)
        if len(found.state) * len(own.state) > most:
            return None
        uses = found.uses[:, None] + own.uses
        is_short = links.equalities & (uses + greatest < links.limits - links.slack)
        a, b = np.nonzero(~((uses + least > links.limits + links.slack) | is_short).any(axis=2))
        found = _Entries(
            found.state[a] * len(table.states) + own.state[b],
            found.action[a] * len(table.actions) + own.action[b],
            found.successor[a] * len(table.states) + own.successor[b],
            found.chance[a] * own.chance[b],
            found.reward[a] + own.reward[b],
            uses[a, b],
        )
    return found


def _own_entries(table: MemberTable, stage: int) -> _Entries:
    pair = owners(table.first_outcome)
    cell = owners(table.first_pair)[pair]
    when, state = np.divmod(cell, len(table.states))
    columns = (
        state,
        table.action[pair],
        table.successor,
        table.chance,
        table.earned,
        table.uses[pair],
    )
    kept = table.is_reached[cell] & (when == stage * table.is_staged)
    return _Entries._make(column[kept] for column in columns)
