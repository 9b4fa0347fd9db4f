"""A user's own table: a file, or arrays handed over in Python."""

from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from adprun.core.arrays import Floats, owners
from adprun.core.environment import Criterion, Environment, Forms, Sense, maximising
from adprun.core.errors import InputError, note
from adprun.core.monitor import Progress, unwatched
from adprun.models.restarting import listed_law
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

Start: TypeAlias = str | list[str] | dict[Any, float] | None


class _Contents(NamedTuple):
    table: Table
    sense: Sense
    clock: float | None = None
    stages: int | None = None


class Tabular(FileEnvironment):
    """A model in CSV, TSV or xlsx, or arrays P and R in an .npz archive."""

    sense: Sense | None
    start: Start
    layout: Layout | None
    columns: dict[str, Any] | None = None
    terminal_reward: str | None = None
    counts: bool = False  # whether the file holds counts in place of chances

    def direction(self) -> Sense:
        return self.sense or self._contents.sense

    def objective(self) -> Criterion:
        if self.criterion == "finite" and self.horizon is None and self._has_source():
            self.horizon = self._contents.stages
        if self.discount is None and "discount" in (self.columns or {}) and self._has_source():
            self.discount = float(np.asarray(self._read.discount).max())
        return super().objective()

    def build_forms(self, progress: Progress = unwatched) -> Forms:
        return Forms(table=maximising(self, self.table), clock=lambda: self._contents.clock)

    def table(self) -> Table:
        return _started(self._contents.table, self.start)

    def _has_source(self) -> bool:
        return self.path is not None

    @cached_property
    def _read(self) -> Transitions:
        source = replace(self.source(), counts=self.counts)
        if source.path.suffix.lower() == ".npz":
            outcomes = matrix_outcomes(
                *read_archive(source), self.layout, sense=self.sense or "max"
            )
            return Transitions(outcomes, "max")
        return read_transitions(source, self.columns or {})

    @cached_property
    def _contents(self) -> _Contents:
        criterion = self.objective() if "discount" in (self.columns or {}) else None
        source, read = self.source(), self._read
        del self._read  # the table takes its place
        if criterion and read.discount is not None:
            read = read._replace(duration=_durations(read.discount, criterion))
        if (read.sense, self.sense) == ("min", "max"):
            note("The file has a cost column, and env.sense=max asks for the greatest cost.")
        if self.terminal_reward is not None:
            own = replace(
                source,
                path=Path(self.terminal_reward).expanduser(),
                sheet=None,
                frames=None,
                setting="env.terminal_reward",
            )
            read = read._replace(
                final=read_terminal_rewards(
                    own, read.outcomes.state_names, self.sense or read.sense
                )
            )
        return self._staged(read) if self.criterion == "finite" else self._unending(read)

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


class Matrices(Environment):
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
        forms = super().build_forms(progress)
        return forms._replace(clock=lambda: self._evened[1]) if self.discounts else forms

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
    """How long a step must take for the model's one discount to come to each of these."""
    if criterion.kind != "discounted" or not criterion.discount > 0:
        raise InputError("A discount for each state needs env.criterion=discounted.")
    if not (discounts.min() >= 0 and discounts.max() < 1):
        raise InputError("Each state's discount must be at least 0 and below 1.")
    with np.errstate(divide="ignore"):
        return np.log(discounts) / np.log(criterion.discount)
