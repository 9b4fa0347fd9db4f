"""A user's own table: a file, or arrays handed over in Python."""

import re
import warnings
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias, cast

import numpy as np

from adprun.core.arrays import Floats, owners
from adprun.core.environment import Capability, Criterion, Environment, Forms, Sense, maximising
from adprun.core.errors import InputError, Note, note
from adprun.core.monitor import Progress, unwatched
from adprun.models.limits import Limit, LimitSet, limits_in
from adprun.models.measures import Measure
from adprun.models.restarting import listed_law
from adprun.readers.columns import may_be_amount
from adprun.readers.source import FileEnvironment, Source
from adprun.readers.transitions import (
    Transitions,
    read_archive,
    read_terminal_rewards,
    read_transitions,
)
from adprun.tables.build import build_staged_table, build_table, evened
from adprun.tables.matrices import (
    Layout,
    matrix_outcomes,
    matrix_table,
    pair_table,
    staged_matrix_table,
)
from adprun.tables.mdp import Table
from adprun.tables.space import StateSpace, is_same_space

# Of a file's further columns, this many are tried as measures. Each costs another reading.
MOST_MEASURES = 12

Start: TypeAlias = str | list[str] | dict[Any, float] | None


class _Contents(NamedTuple):
    table: Table
    sense: Sense
    clock: float | None = None
    stages: int | None = None
    spare: Sequence[str] = ()  # the titles of the columns that were left out


class _Limited(Environment):
    """A table with further columns. Each is read as the reward of a copy of the model."""

    at_most: dict[str, Any] | None = None
    at_least: dict[str, Any] | None = None

    def column_limits(self) -> Sequence[Limit]:
        return limits_in(self.at_most, self.at_least)

    def declared_structure(self) -> set[Capability]:
        return super().declared_structure() | (
            {Capability.LIMITS} if self.column_limits() else set()
        )

    def _paid_by(self, name: str) -> dict[str, Any]:
        """Return the settings that make this column the reward."""
        raise NotImplementedError

    def _spare_columns(self) -> Sequence[str]:
        """Return the names of the further columns that are measures, if they hold numbers."""
        raise NotImplementedError

    def _counting(self, forms: Forms) -> Forms:
        """Return the forms, with those that count the further columns."""
        return forms._replace(
            amounts=lambda space: self._stacked(
                table.mdp.reward for table in self._further.values()
            ),
            outcome_amounts=lambda table: self._stacked(map(_earned, self._further.values())),
            measures=lambda: list(map(Measure, self._further)),
        )

    @staticmethod
    def _stacked(columns: Iterable[Floats]) -> Floats:
        return np.column_stack(list(columns))

    @cached_property
    def _further(self) -> dict[str, Table]:
        """For each quantity, the table that has it as its reward."""
        limited = LimitSet(self.column_limits()).quantities
        spare = [name for name in self._spare_columns() if name not in limited]
        with warnings.catch_warnings(action="ignore", category=Note):
            space = cast(Any, self).table().space if limited or spare else None
        tables = {name: self._table_of(name, space) for name in limited}
        for name in spare:
            with suppress(InputError):  # it holds text, or has gaps
                tables[name] = self._table_of(name, space)
        return tables

    def _table_of(self, name: str, space: Any) -> Table:
        """Return the table that has one further column as its reward."""
        plain = dict.fromkeys(["at_most", "at_least", "terminal_reward"])
        with warnings.catch_warnings(action="ignore", category=Note):
            table: Table = replace(cast(Any, self), **plain, **self._paid_by(name)).table()
        if not (is_same_space(table.space, space) and np.isfinite(table.mdp.reward).all()):
            raise InputError(f"{name} needs a finite number for every state and action.")
        return table


def _earned(table: Table) -> Floats:
    """Return the reward of each of the table's transitions."""
    return replace(table, unmerged=None).outcomes.reward


class Tabular(FileEnvironment, _Limited):
    """A model in CSV, TSV or xlsx, or arrays P and R in an .npz archive."""

    sense: Sense | None
    start: Start
    layout: Layout | None
    columns: dict[str, Any] | None = None
    terminal_reward: str | None = None
    counts: bool = False  # whether the file holds counts in place of chances
    header: list[str] | None = None  # the titles of its columns, if it has no row of them
    rewards: str | None = None  # a second file, if they stand in one

    def direction(self) -> Sense:
        return self.sense or self._contents.sense

    def objective(self) -> Criterion:
        if self.criterion == "finite" and self.horizon is None and self._has_source():
            self.horizon = self._contents.stages
        if self.discount is None and "discount" in (self.columns or {}) and self._has_source():
            self.discount = float(np.asarray(self._read.discount).max())
        return super().objective()

    def build_forms(self, progress: Progress = unwatched) -> Forms:
        table = maximising(self, self.table)
        return self._counting(Forms(table=table, clock=lambda: self._contents.clock))

    def _spare_columns(self) -> Sequence[str]:
        return list(filter(may_be_amount, self._contents.spare))[:MOST_MEASURES]

    def _paid_by(self, name: str) -> dict[str, Any]:
        if self.source().path.suffix.lower() == ".npz":
            raise InputError("Limits need columns; for arrays, use adprun.from_arrays(costs=...).")
        others = {k: v for k, v in (self.columns or {}).items() if k not in ("reward", "cost")}
        # In a log, the rewards that are now spare must not be taken for its chances.
        outcomes = self._contents.table.unmerged
        is_counted = self.counts or (outcomes is not None and outcomes.seen is not None)
        return {"columns": others | {"reward": name}, "rewards": None, "counts": is_counted}

    def table(self) -> Table:
        return _started(self._contents.table, self.start)

    def _has_source(self) -> bool:
        return self.path is not None

    @cached_property
    def _read(self) -> Transitions:
        source = replace(self.source(), counts=self.counts, header=self.header or ())
        if source.path.suffix.lower() == ".npz":
            outcomes = matrix_outcomes(
                *read_archive(source), self.layout, sense=self.sense or "max"
            )
            return Transitions(outcomes, "max")
        with warnings.catch_warnings():
            for limit in self.column_limits():  # which are not left out after all
                warnings.filterwarnings("ignore", re.escape(f"Column {limit.name!r}"), Note)
            paid = None if self.rewards is None else self._other_file("rewards")
            return read_transitions(source, self.columns or {}, paid)

    def _other_file(self, setting: str) -> Source:
        path = Path(getattr(self, setting)).expanduser()
        return replace(self.source(), path=path, sheet=None, frames=None, setting=f"env.{setting}")

    @cached_property
    def _contents(self) -> _Contents:
        criterion = self.objective() if "discount" in (self.columns or {}) else None
        read = self._read
        del self._read  # the table takes its place
        if criterion and read.discount is not None:
            read = read._replace(duration=_durations(read.discount, criterion))
        if (read.sense, self.sense) == ("min", "max"):
            note("The file has a cost column, and env.sense=max asks for the greatest cost.")
        if self.terminal_reward is not None:
            terminal = self._other_file("terminal_reward")
            read = read._replace(
                final=read_terminal_rewards(
                    terminal, read.outcomes.state_names, self.sense or read.sense
                )
            )
        contents = self._staged(read) if self.criterion == "finite" else self._unending(read)
        return contents._replace(spare=read.spare)

    def _staged(self, read: Transitions) -> _Contents:
        if read.duration is not None:
            raise InputError("Durations need env.criterion=average or discounted.")
        if read.stage is None:
            return _Contents(build_table(read.outcomes).paying(read.final), read.sense)
        stages = int(read.stage.max()) + 1
        if (horizon := self.horizon or stages) > stages:
            raise InputError(f"env.horizon is {horizon}, but the file has {stages} stage(s).")
        kept = np.flatnonzero(read.stage < horizon)
        table = build_staged_table(read.outcomes.picked(kept), read.stage[kept], horizon, kept[:0])
        return _Contents(table.paying(read.final), read.sense, stages=horizon)

    def _unending(self, read: Transitions) -> _Contents:
        if read.stage is not None or read.final is not None:
            raise InputError("Stages and terminal rewards need env.criterion=finite.")
        criterion = self.objective()
        if read.duration is None or criterion.kind == "total" or criterion.discount == 0:
            return _Contents(build_table(read.outcomes), read.sense)
        table, clock = evened(read.outcomes, read.duration, criterion)
        return _Contents(table, read.sense, clock)


class Frames(Tabular):
    """DataFrames, read as the sheets of a workbook are."""

    frames: Any

    def source(self) -> Source:
        return Source(
            Path("the DataFrame"), self.max_megabytes, decimal=self.decimal, frames=self.frames
        )

    def _has_source(self) -> bool:
        return True


class Matrices(_Limited):
    """P and R as NumPy arrays or SciPy sparse matrices; if `staged`, one of each for each stage."""

    transitions: Any
    rewards: Any
    sense: Sense = "max"
    start: Start = None
    layout: Layout | None = None
    s_indices: Any = None  # the state of each row of P, if it has a row for each pair
    a_indices: Any = None
    staged: bool = False
    terminal_reward: list[float] | None = None
    discounts: list[float] | None = None  # one for each state
    costs: Any = None  # arrays like R by name, for limits and measures

    def check(self) -> None:
        if self.discounts:
            self.discount = max(self.discounts)
        self.staged = self.staged or getattr(self.transitions, "ndim", 0) == 4
        if (self.staged or self.terminal_reward) and self.criterion != "finite":
            raise InputError("Stages and terminal rewards need criterion='finite'.")
        if self.staged:
            self.horizon = self.horizon or len(self.transitions)
            if self.horizon != len(self.transitions):
                raise InputError(
                    f"The horizon is {self.horizon}, but P has {len(self.transitions)} stages."
                )

    def build_forms(self, progress: Progress = unwatched) -> Forms:
        forms = self._counting(super().build_forms(progress))
        return forms._replace(clock=lambda: self._evened[1]) if self.discounts else forms

    def _paid_by(self, name: str) -> dict[str, Any]:
        if name not in (self.costs or {}):
            raise InputError(f"{name} has a limit, so costs= needs an array of that name.")
        return {"rewards": self.costs[name]}

    def _spare_columns(self) -> Sequence[str]:
        return list(self.costs or ())

    def further_costs(self, space: StateSpace) -> dict[str, Floats]:
        """Return each listed pair's amount of each of `costs`, which a fleet's member uses."""
        return {name: self._table_of(name, space).mdp.reward for name in self.costs or {}}

    @cached_property
    def _evened(self) -> tuple[Table, float]:
        if self.s_indices is not None:
            raise InputError("A discount for each state needs a matrix for each action.")
        outcomes = matrix_outcomes(self.transitions, self.rewards, self.layout, sense=self.sense)
        if len(discounts := np.array(self.discounts)) != (states := len(outcomes.state_names)):
            raise InputError(f"discount must be one number, or one for each of {states} states.")
        return evened(
            outcomes, _durations(discounts, self.objective())[outcomes.state], self.objective()
        )

    def table(self) -> Table:
        arrays = self.transitions, self.rewards, self.layout
        if self.discounts:
            table = self._evened[0]
        elif self.staged:
            table = staged_matrix_table(*arrays, self.sense)
        elif self.s_indices is not None or self.a_indices is not None:
            pairs = self.s_indices, self.a_indices
            table = pair_table(self.transitions, self.rewards, *pairs, self.sense)
        else:
            table = matrix_table(*arrays, self.sense)
        states = len(table.space) if table.space.layers is None else table.space.layers[1]
        if self.terminal_reward and len(self.terminal_reward) != states:
            raise InputError(f"terminal_reward needs a number for each of the {states} states.")
        final = np.array(self.terminal_reward) if self.terminal_reward else None
        return _started(table, self.start).paying(final)


def _started(table: Table, start: Start) -> Table:
    space = table.space
    assert space.names is not None and space.terminal is not None
    decided = len(space) if space.layers is None else space.layers[-2]
    if ends := np.flatnonzero(space.terminal[:decided]).tolist():
        names = space.state_names(ends[:5])
        if space.layers is not None:
            names = [
                f"{name} at stage {t}"
                for name, t in zip(names, owners(space.layers)[ends], strict=False)
            ]
        shown = ", ".join(map(repr, names)) + ", ..." * (len(ends) > 5)
        count = "1 terminal state has" if len(ends) == 1 else f"{len(ends):,} terminal states have"
        note(f"{count} no rows and can earn nothing more: {shown}.")
    if start is None:
        return table
    return table.starting_from(listed_law(space, start, "env.start"))


def _durations(discounts: Floats, criterion: Criterion) -> Floats:
    """Return how long a step must take for the model's one discount to come to each of these."""
    if criterion.kind != "discounted" or not criterion.discount > 0:
        raise InputError("A discount for each state needs env.criterion=discounted.")
    if not (discounts.min() >= 0 and discounts.max() < 1):
        raise InputError("Each state's discount must be at least 0 and below 1.")
    with np.errstate(divide="ignore"):
        return np.log(discounts) / np.log(criterion.discount)
