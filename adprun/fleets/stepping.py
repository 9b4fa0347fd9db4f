"""A fleet's tables end to end, and the simulator that steps them all.

Its state has a *row* for each member: the member's own state, numbered on from the states of the
kinds before its own. Its action is not one number, but an `Options` with a pair for each member.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from adprun.compiling.loops import compiled
from adprun.compiling.streams import Stream, uniform
from adprun.core.arrays import Bools, Floats, Ints, Sparse, group_argmax, group_sum, offsets, owners
from adprun.core.environment import Criterion, Environment
from adprun.core.errors import InfeasibleError, InputError
from adprun.fleets.links import Links, reserves
from adprun.fleets.members import Members, MemberTable
from adprun.models.simulator import CompiledSimulator, Options

MEMBER_COST = 0.2  # of choosing for one and moving it, in the steps of `step_cost`


class FleetArrays(NamedTuple):
    """At a stage, a row's pairs are those of cell number cell[row] + stage * stride[row]."""

    cell: Ints
    stride: Ints
    first_pair: Ints
    action: Ints  # as its own kind numbers them
    uses: Floats
    first_outcome: Ints
    successor: Ints
    below: Floats  # the chance of the pair's earlier outcomes
    earned: Floats
    final: Floats
    first_start: Ints  # for each member, its run of the next two
    start_row: Ints
    start_below: Floats
    limits: Floats
    slack: Floats
    equalities: Bools
    reserves: Floats


@dataclass(frozen=True, eq=False)
class Roster:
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
        if state is None:
            return self
        own = self.rows_of(state, 0) - self.first_rows
        return replace(
            self,
            starts=[np.eye(1, len(law), k)[0] for law, k in zip(self.starts, own, strict=True)],
        )

    def limited_to(self, limits: Floats) -> Self:
        links = self.links._replace(limits=limits)
        return replace(self, links=links, reserves=reserves(self.members, links))

    def table_of(self, member: int) -> MemberTable:
        return self.members.tables[self.members.kind[member]]

    @cached_property
    def first_row(self) -> Ints:
        """Of each kind."""
        return offsets(np.array([len(table.states) for table in self.members.tables]))

    @cached_property
    def first_rows(self) -> Ints:
        """Of each member's kind."""
        return self.first_row[self.members.kind]

    @cached_property
    def most_actions(self) -> int:
        return max(len(table.actions) for table in self.members.tables)

    @cached_property
    def arrays(self) -> FleetArrays:
        tables = self.members.tables
        sizes, cells = (
            np.diff(self.first_row),
            offsets(np.array([len(t.is_reached) for t in tables])),
        )
        kind = owners(self.first_row)
        first_outcome = offsets(self._joined(np.diff(t.first_outcome) for t in tables))
        possible = [np.flatnonzero(law) for law in self.starts]
        first_start = offsets(np.array(list(map(len, possible))))
        return FleetArrays(
            np.arange(len(kind)) + (cells - self.first_row)[kind],
            (sizes * [table.is_staged for table in tables])[kind],
            offsets(self._joined(np.diff(table.first_pair) for table in tables)),
            self._joined(table.action for table in tables),
            self._joined(table.uses for table in tables),
            first_outcome,
            self._joined(
                t.successor + first for t, first in zip(tables, self.first_row, strict=False)
            ),
            _below(self._joined(table.chance for table in tables), first_outcome),
            self._joined(table.earned for table in tables),
            self._joined(table.final for table in tables),
            first_start,
            self._joined(possible) + self.first_rows[owners(first_start)],
            _below(self._joined(law[law > 0] for law in self.starts), first_start),
            self.links.limits,
            self.links.slack,
            self.links.equalities,
            np.ascontiguousarray(self.reserves),
        )

    @cached_property
    def moves(self) -> Sparse:
        """From each pair to the rows."""
        arrays, chance = self.arrays, self._joined(table.chance for table in self.members.tables)
        shape = len(arrays.action), len(arrays.cell)
        return sparse.csr_array((chance, arrays.successor, arrays.first_outcome), shape, copy=True)

    @cached_property
    def reward(self) -> Floats:
        """Of each pair."""
        means = self._joined(table.chance * table.earned for table in self.members.tables)
        return group_sum(means, self.arrays.first_outcome)

    @cached_property
    def start_counts(self) -> Floats:
        """How many members are expected to start in each row."""
        chances = self._joined(law[law > 0] for law in self.starts)
        return np.bincount(self.arrays.start_row, chances, len(self.arrays.cell))

    @cached_property
    def is_staged(self) -> bool:
        return bool(self.arrays.stride.any())

    def pairs_at(self, stage: int, rows: slice = slice(None)) -> tuple[Ints, Ints]:
        """Those of some rows, in order; and where each row's begin among them."""
        arrays = self.arrays
        cells = arrays.cell[rows] + stage * arrays.stride[rows]
        first = offsets(arrays.first_pair[cells + 1] - arrays.first_pair[cells])
        return np.arange(first[-1]) + (arrays.first_pair[cells] - first[:-1])[owners(first)], first

    def by_action(self, numbers: Floats, stage: int, missing: float) -> Floats:
        """(rows, actions), from a number for each of `pairs_at(stage)`."""
        (pairs, first), out = (
            self.pairs_at(stage),
            np.full((len(self.arrays.cell), self.most_actions), missing),
        )
        out[owners(first), self.arrays.action[pairs]] = numbers
        return out

    @cached_property
    def simulator(self) -> CompiledSimulator:
        arrays = self.arrays
        likeliest = group_argmax(
            self._joined(law[law > 0] for law in self.starts), arrays.first_start
        )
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
        own = zip(self._tables, self.arrays.action[pairs].tolist(), strict=True)
        return tuple(table.actions[action] for table, action in own)

    def rows_of(self, state: Any, stage: int) -> Ints:
        numbers = []
        for member, own in enumerate(self._one_each(state, "state")):
            table = self.table_of(member)
            number, cells = table.state_number(own), stage * len(table.states) * table.is_staged
            if number is None or not table.is_reached[cells + number]:
                when = f" at stage {stage}" * table.is_staged
                raise InputError(
                    f"The fleet's {self.members.name(member)} is never in state {own!r}{when}."
                )
            numbers.append(number)
        return self.first_rows + numbers

    def pairs_of(self, action: Any, rows: Ints, stage: int) -> Ints:
        """Raises an error unless it is feasible."""
        given, arrays = self._one_each(action, "action"), self.arrays
        found = (table.action_number(own) for table, own in zip(self._tables, given, strict=True))
        wanted = np.array([-1 if number is None else number for number in found])
        cells = arrays.cell[rows] + stage * arrays.stride[rows]
        first, last = arrays.first_pair[cells], arrays.first_pair[cells + 1] - 1
        offered = np.minimum(first[:, None] + np.arange(self.most_actions), last[:, None])
        matches = arrays.action[offered] == wanted[:, None]
        for member in np.flatnonzero(~matches.any(axis=1)).tolist():
            if (
                self._tables[member].actions[arrays.action[first[member]]] is not None
            ):  # or it has ended
                raise InfeasibleError(
                    f"In state {self.state_labels[rows[member]]!r} of {self.members.name(member)}, "
                    f"the policy takes action {given[member]!r}, which is not feasible."
                )
        pairs = offered[np.arange(len(rows)), matches.argmax(axis=1)]
        totals = arrays.uses[pairs].sum(axis=0)
        for link in np.flatnonzero(self.links.are_broken(totals)):
            name, limit, is_exact = (column[link] for column in self.links[:3])
            raise InfeasibleError(
                f"At step {stage}, the policy uses {totals[link]:g} of {name}, but the limit is "
                f"{'exactly ' if is_exact else ''}{limit:g}."
            )
        return pairs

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

    @staticmethod
    def _joined(parts: Iterable[Any]) -> Any:
        return np.concatenate(list(parts))


def _below(chances: Floats, first: Ints) -> Floats:
    """Within each group, the sum of the earlier ones. Groups are not mixed, to keep the digits."""
    below, places = np.zeros(len(chances)), np.arange(len(chances)) - first[owners(first)]
    order = np.argsort(places, kind="stable")
    for own in np.split(order, np.cumsum(np.bincount(places)))[1:]:
        below[own] = below[own - 1] + chances[own - 1]
    return below


@compiled
def pairs_in(fleet: FleetArrays, row: int, time: int) -> tuple[int, int]:
    cell = np.uint64(fleet.cell[np.uint64(row)] + time * fleet.stride[np.uint64(row)])
    return fleet.first_pair[cell], fleet.first_pair[cell + np.uint64(1)]


@compiled
def _drawn(first: Ints, group: int, below: Floats, rng: Stream) -> np.uint64:
    """By inversion, with one number whatever the group, so that policies meet the same luck."""
    luck, low = uniform(rng), first[np.uint64(group)]
    span = first[np.uint64(group + 1)] - low
    while span > 1:
        half = span >> 1
        low += half * (below[np.uint64(low + half)] <= luck)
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
