"""A fleet's tables end to end, and the simulator that steps them all.

The simulator's state has a *row* for each member: the member's own state, numbered on from the
states of the kinds before its own. *Pairs*, of a state and an action, are numbered on in the same
way. The simulator's action is not one number, but an `Options` whose ids are a pair for each
member.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from adprun.compiling.loops import compiled
from adprun.compiling.streams import Stream, uniform
from adprun.core.arrays import (
    Array,
    Bools,
    Floats,
    Ints,
    Sparse,
    group_argmax,
    group_sum,
    offsets,
    owners,
)
from adprun.core.environment import Criterion, Environment
from adprun.core.errors import InfeasibleError, InputError
from adprun.fleets.links import Links, has_unit_link, reserves
from adprun.fleets.members import Members, MemberTable
from adprun.models.simulator import CompiledSimulator, Options

# The work of choosing for one member and moving it, in the steps of a small model.
MEMBER_COST = 0.2


class FleetArrays(NamedTuple):
    """All the kinds' tables end to end, as compiled loops are given them."""

    # At a stage, a row's pairs are those of cell number cell[row] + stage * stride[row].
    cell: Ints
    stride: Ints
    first_pair: Ints  # of each cell
    # For each pair:
    action: Ints  # as its own kind numbers them
    uses: Floats
    first_outcome: Ints
    # For each outcome:
    successor: Ints
    below: Floats  # the chance of the pair's earlier outcomes
    earned: Floats
    final: Floats  # for each row
    # The start law: each member has a run of possible rows, with the chance of the earlier ones.
    first_start: Ints
    start_row: Ints
    start_below: Floats
    # For each link:
    limits: Floats
    slack: Floats
    equalities: Bools
    reserves: Floats  # (members, links)


@dataclass(frozen=True, eq=False)
class Roster:
    """All that is known of a fleet: its members, links and start. Its length counts the members."""

    criterion: Criterion
    members: Members
    links: Links
    reserves: Floats
    starts: Sequence[Floats]  # each member's law

    @classmethod
    def of(cls, fleet: Environment, members: Members, links: Links) -> Self:
        starts = [members.tables[kind].start for kind in members.kind]
        links = links.used_by(members)
        return cls(fleet.objective(), members, links, reserves(members, links), starts)

    def __len__(self) -> int:
        return len(self.members.kind)

    def starting_from(self, state: Any) -> Self:
        """Return the same fleet with this joint state as its start, or as it is given None."""
        if state is None:
            return self
        numbers = self.rows_of(state, 0) - self.first_rows
        laws = zip(self.starts, numbers, strict=True)
        return replace(self, starts=[np.eye(1, len(law), number)[0] for law, number in laws])

    def limited_to(self, limits: Floats) -> Self:
        """Return the same fleet with other limits on its links."""
        links = self.links._replace(limits=limits)
        return replace(self, links=links, reserves=reserves(self.members, links))

    @cached_property
    def unmerged(self) -> Self:
        """The same fleet, in which each outcome has its own reward. It may be this very one."""
        if not any(table.unmerged for table in self.members.tables):
            return self
        tables = [replace(table, **table.unmerged) for table in self.members.tables]
        return replace(self, members=self.members._replace(tables=tables))

    def table_of(self, member: int) -> MemberTable:
        return self.members.tables[self.members.kind[member]]

    @cached_property
    def first_row(self) -> Ints:
        """Where each kind's rows begin, and then the number of rows."""
        return offsets(np.array([len(table.states) for table in self.members.tables]))

    @cached_property
    def first_rows(self) -> Ints:
        """For each member, where its kind's rows begin."""
        return self.first_row[self.members.kind]

    @cached_property
    def has_unit_link(self) -> bool:
        return has_unit_link(self.members, self.links)

    @cached_property
    def most_actions(self) -> int:
        return max(len(table.actions) for table in self.members.tables)

    @cached_property
    def arrays(self) -> FleetArrays:
        tables = self.members.tables
        kind = owners(self.first_row)  # of each row
        first_cell = offsets(np.array([len(table.is_reached) for table in tables]))
        strides = np.diff(self.first_row) * [table.is_staged for table in tables]
        first_outcome = offsets(np.concatenate([np.diff(table.first_outcome) for table in tables]))
        successors = [
            table.successor + first for table, first in zip(tables, self.first_row, strict=False)
        ]
        possible_starts = [np.flatnonzero(law) for law in self.starts]
        first_start = offsets(np.array(list(map(len, possible_starts))))
        return FleetArrays(
            cell=np.arange(len(kind)) + (first_cell - self.first_row)[kind],
            stride=strides[kind],
            first_pair=offsets(np.concatenate([np.diff(table.first_pair) for table in tables])),
            action=self._joined("action"),
            uses=self._joined("uses"),
            first_outcome=first_outcome,
            successor=np.concatenate(successors),
            below=_below(self._joined("chance"), first_outcome),
            earned=self._joined("earned"),
            final=self._joined("final"),
            first_start=first_start,
            start_row=np.concatenate(possible_starts) + self.first_rows[owners(first_start)],
            start_below=_below(self._start_chances, first_start),
            limits=self.links.limits,
            slack=self.links.slack,
            equalities=self.links.equalities,
            reserves=np.ascontiguousarray(self.reserves),
        )

    @cached_property
    def moves(self) -> Sparse:
        """The chances of going from each pair to each row."""
        arrays = self.arrays
        entries = self._joined("chance"), arrays.successor, arrays.first_outcome
        return sparse.csr_array(entries, (len(arrays.action), len(arrays.cell)), copy=True)

    @cached_property
    def reward(self) -> Floats:
        """The mean reward of each pair."""
        return group_sum(self._joined("chance") * self.arrays.earned, self.arrays.first_outcome)

    @cached_property
    def start_counts(self) -> Floats:
        """How many members are expected to start in each row."""
        return np.bincount(self.arrays.start_row, self._start_chances, len(self.arrays.cell))

    @cached_property
    def is_staged(self) -> bool:
        return bool(self.arrays.stride.any())

    def pairs_at(self, stage: int, rows: slice = slice(None)) -> tuple[Ints, Ints]:
        """Return the pairs of some rows at a stage, and where each row's begin among them."""
        arrays = self.arrays
        cells = arrays.cell[rows] + stage * arrays.stride[rows]
        first = offsets(arrays.first_pair[cells + 1] - arrays.first_pair[cells])
        return np.arange(first[-1]) + (arrays.first_pair[cells] - first[:-1])[owners(first)], first

    def by_action(self, numbers: Floats, stage: int, missing: float) -> Floats:
        """Return a matrix of rows by actions, from a number for each of `pairs_at(stage)`."""
        pairs, first = self.pairs_at(stage)
        out = np.full((len(self.arrays.cell), self.most_actions), missing)
        out[owners(first), self.arrays.action[pairs]] = numbers
        return out

    @cached_property
    def simulator(self) -> CompiledSimulator:
        """It draws its start member by member, so `starts` holds only the likeliest."""
        arrays = self.arrays
        likeliest = group_argmax(self._start_chances, arrays.first_start)
        return CompiledSimulator(
            params=arrays,
            starts=arrays.start_row[arrays.first_start[:-1] + likeliest][None],
            start_weights=np.ones(1),
            horizon=self.criterion.horizon,
            sign=1.0,
            action_labels=(),
            most_feasible=len(self),
            has_ended=_never,
            feasible=_never,
            is_candidate=_never,
            step=_step,
            final_reward=_final_reward,
            draw_start=_draw_start,
            members=len(self),
            cost=1 + MEMBER_COST * len(self),
            may_end=False,
        )

    # Between rows or pairs, and the user's own labels.

    @cached_property
    def state_labels(self) -> list[Any]:
        return [state for table in self.members.tables for state in table.states]

    def state_of(self, rows: Iterable[int]) -> tuple[Any, ...]:
        return tuple(map(self.state_labels.__getitem__, rows))

    def action_of(self, pairs: Ints) -> tuple[Any, ...]:
        numbers = self.arrays.action[pairs].tolist()
        return tuple(table.actions[k] for table, k in zip(self._tables, numbers, strict=True))

    def rows_of(self, state: Any, stage: int) -> Ints:
        """Return each member's row, for a joint state as the user gives it."""
        numbers = []
        for member, label in enumerate(self._one_each(state, "state")):
            table = self.table_of(member)
            number = table.state_number(label)
            first_cell = stage * len(table.states) if table.is_staged else 0
            if number is None or not table.is_reached[first_cell + number]:
                when = f" at stage {stage}" if table.is_staged else ""
                raise InputError(
                    f"The fleet's {self.members.name(member)} is never in state {label!r}{when}."
                )
            numbers.append(number)
        return self.first_rows + numbers

    def pairs_of(self, action: Any, rows: Ints, stage: int) -> Ints:
        """Return each member's pair, for a user's joint action. It must be feasible."""
        arrays = self.arrays
        labels = self._one_each(action, "action")
        numbers = [t.action_number(label) for t, label in zip(self._tables, labels, strict=True)]
        wanted = np.array([-1 if number is None else number for number in numbers])
        cells = arrays.cell[rows] + stage * arrays.stride[rows]
        first = arrays.first_pair[cells]
        last = arrays.first_pair[cells + 1] - 1
        offered = np.minimum(first[:, None] + np.arange(self.most_actions), last[:, None])
        matches = arrays.action[offered] == wanted[:, None]
        for member in np.flatnonzero(~matches.any(axis=1)).tolist():
            has_ended = self._tables[member].actions[arrays.action[first[member]]] is None
            if not has_ended:  # one that has may be given any action
                raise InfeasibleError(
                    f"In state {self.state_labels[rows[member]]!r} of {self.members.name(member)}, "
                    f"the policy takes action {labels[member]!r}, which is not feasible."
                )
        pairs = offered[np.arange(len(rows)), matches.argmax(axis=1)]
        self._require_links_kept(arrays.uses[pairs].sum(axis=0), stage)
        return pairs

    def _require_links_kept(self, totals: Floats, stage: int) -> None:
        links = self.links
        for link in np.flatnonzero(links.are_broken(totals)):
            exactly = "exactly " if links.equalities[link] else ""
            raise InfeasibleError(
                f"At step {stage}, the policy uses {totals[link]:g} of {links.names[link]}, but "
                f"the capacity is {exactly}{links.limits[link]:g}."
            )

    @cached_property
    def _start_chances(self) -> Floats:
        """Of each member's possible first rows, end to end."""
        return np.concatenate([law[law > 0] for law in self.starts])

    def _joined(self, field: str) -> Array:
        """Return one array of every kind's table, end to end."""
        return np.concatenate([getattr(table, field) for table in self.members.tables])

    @cached_property
    def _tables(self) -> list[MemberTable]:
        return [self.members.tables[kind] for kind in self.members.kind]

    def _one_each(self, given: Any, what: str) -> list[Any]:
        is_sequence = isinstance(given, Iterable) and not isinstance(given, str | dict)
        if not is_sequence or len(items := list(given)) != len(self):
            raise InputError(
                f"The fleet's {what} is a sequence with an item for each of its {len(self)} "
                f"members, not {given!r:.60}."
            )
        return items


def _below(chances: Floats, first: Ints) -> Floats:
    """Return for each item the sum of the earlier ones in its group.

    One running sum over all the groups would lose the digits of small chances.
    """
    below = np.zeros(len(chances))
    places = np.arange(len(chances)) - first[owners(first)]
    by_place = np.split(np.argsort(places, kind="stable"), np.cumsum(np.bincount(places)))
    for items in by_place[1:]:
        below[items] = below[items - 1] + chances[items - 1]
    return below


@compiled
def pairs_in(fleet: FleetArrays, row: int, time: int) -> tuple[int, int]:
    """Return the first of a row's pairs, and the one after its last."""
    cell = np.uint64(fleet.cell[np.uint64(row)] + time * fleet.stride[np.uint64(row)])
    return fleet.first_pair[cell], fleet.first_pair[cell + np.uint64(1)]


@compiled
def _drawn(first: Ints, group: int, below: Floats, rng: Stream) -> np.uint64:
    """Draw one of a group's items by inversion.

    It takes one random number whatever the group, so that all policies meet the same numbers.
    """
    draw = uniform(rng)
    low = first[np.uint64(group)]
    span = first[np.uint64(group + 1)] - low
    while span > 1:
        half = span >> 1
        low += half * (below[np.uint64(low + half)] <= draw)
        span -= half
    return np.uint64(low)


@compiled
def _step(
    fleet: FleetArrays, state: Ints, time: int, action: Options, rng: Stream, out: Ints
) -> float:
    total = 0.0
    for member in range(len(state)):
        outcome = _drawn(fleet.first_outcome, action.ids[member], fleet.below, rng)
        out[member] = fleet.successor[outcome]
        total += fleet.earned[outcome]
    return total


@compiled
def _draw_start(fleet: FleetArrays, rng: Stream, out: Ints) -> None:
    for member in range(len(out)):
        out[member] = fleet.start_row[_drawn(fleet.first_start, member, fleet.start_below, rng)]


@compiled
def _final_reward(fleet: FleetArrays, state: Ints) -> float:
    total = 0.0
    for row in state:
        total += fleet.final[row]
    return total


@compiled
def _never(fleet: FleetArrays, state: Ints, time: int) -> bool:
    return False
