"""A small fleet as one table, whose states and actions are tuples of its members'.

A joint state is numbered as a tuple of digits would be, with member 0's state as the first digit;
and so is a joint action. An outcome of the fleet is one outcome of each member: the chances
multiply, and the rewards and the uses add. Only the joint actions that keep the links are listed.
"""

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
from adprun.tables.space import Spelt, StateSpace, action_labels

MOST_MEMBERS = 60  # NumPy has no more axes


class Tuples(Sequence[tuple[Any, ...]]):
    """Some of the tuples with an item from each list, by their numbers in the product."""

    def __init__(self, lists: Sequence[Sequence[Any]], numbers: Ints) -> None:
        self._lists = lists
        self.numbers = numbers
        self.sizes = list(map(len, lists))

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, position: Any) -> Any:
        places = np.unravel_index(self.numbers[position], self.sizes)
        return tuple(items[place] for items, place in zip(self._lists, places, strict=True))


class _Entries(NamedTuple):
    """The outcomes of one member, or of the first few together, with an item for each."""

    state: Ints
    action: Ints
    successor: Ints
    chance: Floats
    reward: Floats
    uses: Floats


def joint_table(roster: Roster, most_outcomes: float) -> Table | None:
    """Return the whole fleet as a table, or None if that would take more outcomes to build."""
    if len(roster) > MOST_MEMBERS:
        return None
    tables = list(map(roster.table_of, range(len(roster))))
    horizon = roster.criterion.horizon
    stages = horizon if roster.is_staged else 1
    state_count = math.prod(len(table.states) for table in tables)
    action_count = math.prod(len(table.actions) for table in tables)
    if state_count * stages > most_outcomes or action_count > 2**62:
        return None
    layers = []
    for stage in range(stages):
        entries = _joint_entries(roster, tables, stage, most_outcomes / stages)
        if entries is None:
            return None
        layers.append(entries)

    outcomes = _labelled(layers, tables, state_count)
    law = reduce(np.multiply.outer, roster.starts).ravel()
    final = reduce(np.add.outer, [table.final for table in tables]).ravel() if horizon else None
    if stages == 1:
        return build_table(outcomes).starting_from(law).paying(final)
    stage_of = np.repeat(np.arange(stages), [len(layer.state) for layer in layers])
    table = build_staged_table(outcomes, stage_of, horizon, np.flatnonzero(law))
    start = law[table.space.identities] * (table.space.stages() == 0)
    return table.starting_from(start).paying(final)


def _labelled(layers: list[_Entries], tables: list[MemberTable], state_count: int) -> Outcomes:
    """Return all the stages' entries, with the tuples of the members' labels as their own."""
    entries = _Entries._make(map(np.concatenate, zip(*layers, strict=True)))
    taken, action = np.unique(entries.action, return_inverse=True)
    states = Tuples([table.states for table in tables], np.arange(state_count))
    actions = list(Tuples([table.actions for table in tables], taken))
    return Outcomes(
        state=entries.state,
        action=action,
        successor=entries.successor,
        probability=entries.chance,
        reward=entries.reward,
        state_names=Spelt(states),
        action_names=list(map(str, actions)),
        coordinates=np.column_stack(np.unravel_index(np.arange(state_count), states.sizes)),
        state_labels=states,
        action_labels=actions,
    )


def _joint_entries(
    roster: Roster, tables: list[MemberTable], stage: int, most: float
) -> _Entries | None:
    """Return the fleet's outcomes at a stage, or None if there would be more than so many.

    Members are added one at a time, dropping whatever the rest can no longer make feasible.
    """
    links = roster.links
    members = [_member_entries(table, stage) for table in tables]
    # What the members still to be added can use, at least and at most.
    least = sum(member.uses.min(axis=0) for member in members)
    most_used = sum(member.uses.max(axis=0) for member in members)
    zero = np.zeros(1, np.int64)
    found = _Entries(
        state=zero,
        action=zero,
        successor=zero,
        chance=np.ones(1),
        reward=np.zeros(1),
        uses=np.zeros((1, len(links.names))),
    )
    for table, member in zip(tables, members, strict=True):
        least = least - member.uses.min(axis=0)
        most_used = most_used - member.uses.max(axis=0)
        if len(found.state) * len(member.state) > most:
            return None
        uses = found.uses[:, None] + member.uses
        is_over = uses + least > links.limits + links.slack
        is_short = links.equalities & (uses + most_used < links.limits - links.slack)
        old, new = np.nonzero(~(is_over | is_short).any(axis=2))
        found = _Entries(
            state=found.state[old] * len(table.states) + member.state[new],
            action=found.action[old] * len(table.actions) + member.action[new],
            successor=found.successor[old] * len(table.states) + member.successor[new],
            chance=found.chance[old] * member.chance[new],
            reward=found.reward[old] + member.reward[new],
            uses=uses[old, new],
        )
    return found


def _member_entries(table: MemberTable, stage: int) -> _Entries:
    """Return one member's outcomes at a stage, from the cells that it can reach."""
    pair = owners(table.first_outcome)
    cell = owners(table.first_pair)[pair]
    when, state = np.divmod(cell, len(table.states))
    entries = _Entries(
        state=state,
        action=table.action[pair],
        successor=table.successor,
        chance=table.chance,
        reward=table.earned,
        uses=table.uses[pair],
    )
    kept = table.is_reached[cell] & (when == (stage if table.is_staged else 0))
    return _Entries._make(column[kept] for column in entries)


def joint_amounts(roster: Roster, names: Sequence[str], space: StateSpace) -> Floats:
    """Return what each pair of the joint table adds to each quantity: the sum of its members'."""
    owner = owners(space.first_pair)
    live = np.flatnonzero(~np.asarray(space.terminal)[owner])
    states = space.places[owner[live]].astype(np.int64)
    stages = space.stages()[owner[live]]
    joint_actions = [label for label in action_labels(space) if label is not None]
    amounts = np.zeros((space.pairs, len(names)))
    for member in range(len(roster)):
        table = roster.table_of(member)
        own_actions = np.array([table.actions.index(action[member]) for action in joint_actions])
        cells = states[:, member] + table.is_staged * stages * len(table.states)
        pair_at = np.zeros((len(table.is_reached), len(table.actions)), np.int64)
        pair_at[owners(table.first_pair), table.action] = np.arange(len(table.action))
        pairs = pair_at[cells, own_actions[space.pair_actions()[live]]]
        for name, by_pair in table.amounts.items():
            amounts[live, names.index(name)] += by_pair[pairs]
    return amounts
