"""A user's own table: a file, or arrays handed over in Python."""

from functools import cached_property
from typing import Any

import numpy as np

from adprun.core.criterion import Sense
from adprun.core.environment import Environment
from adprun.core.errors import InputError, either, note
from adprun.envs.from_file import FileEnvironment
from adprun.readers.archive import read_archive
from adprun.readers.transitions import read_transitions
from adprun.tables.matrices import Layout, matrix_outcomes, staged_matrix_table
from adprun.tables.table import Table, build_table


class Tabular(FileEnvironment):
    """A transition list in CSV, TSV or xlsx, or arrays P and R in an .npz archive."""

    sense: Sense | None
    start: str | list[str] | None
    layout: Layout | None

    def direction(self) -> Sense:
        return self.sense or self._contents[1]

    def table(self) -> Table:
        return _started(self._contents[0], self.start)

    @cached_property
    def _contents(self) -> tuple[Table, Sense]:
        source = self.source()
        if source.path.suffix.lower() == ".npz":
            outcomes = matrix_outcomes(
                *read_archive(source), self.layout, sense=self.sense or "max"
            )
            return build_table(outcomes), "max"
        table, sense = read_transitions(source)
        if (sense, self.sense) == ("min", "max"):
            note("The file has a cost column, and env.sense=max asks for the greatest cost.")
        return table, sense


class Matrices(Environment):
    """P and R as NumPy arrays or SciPy sparse matrices; if `staged`, one of each for each stage."""

    transitions: Any
    rewards: Any
    sense: Sense = "max"
    start: str | list[str] | None = None
    layout: Layout | None = None
    staged: bool = False
    terminal_reward: list[float] | None = None

    def check(self) -> None:
        self.staged = self.staged or getattr(self.transitions, "ndim", 0) == 4
        if (self.staged or self.terminal_reward) and self.criterion != "finite":
            raise InputError("Stages and terminal rewards need criterion='finite'.")
        if self.staged:
            self.horizon = self.horizon or len(self.transitions)
            if self.horizon != len(self.transitions):
                raise InputError(
                    f"The horizon is {self.horizon}, but P has {len(self.transitions)} stages."
                )

    def table(self) -> Table:
        arrays = self.transitions, self.rewards, self.layout
        if self.staged:
            table = staged_matrix_table(*arrays, self.sense)
        else:
            table = build_table(matrix_outcomes(*arrays, sense=self.sense))
        states = len(table.space) if table.space.layers is None else table.space.layers[1]
        if self.terminal_reward and len(self.terminal_reward) != states:
            raise InputError(f"terminal_reward needs a number for each of the {states} states.")
        final = np.array(self.terminal_reward) if self.terminal_reward else None
        return _started(table, self.start).paying(final)


def _started(table: Table, start: str | list[str] | None) -> Table:
    space = table.space
    assert space.names is not None and space.terminal is not None
    first, decided = (len(space),) * 2 if space.layers is None else space.layers[[1, -2]]
    if ends := np.flatnonzero(space.terminal[:decided]).tolist():
        shown = ", ".join(map(repr, space.state_names(ends[:5]))) + ", ..." * (len(ends) > 5)
        count = "1 terminal state has" if len(ends) == 1 else f"{len(ends):,} terminal states have"
        note(f"{count} no rows and can earn nothing more: {shown}.")
    if start is None:
        return table
    law = np.zeros(len(space))
    for name in [start] if isinstance(start, str) else start:
        if name not in space.names or space.names.index(name) >= first:
            examples = either(
                [repr(state) for state in space.state_names(range(min(len(space), 5)))]
            )
            raise InputError(f"env.start={name} is not a state of the model, such as {examples}.")
        law[space.names.index(name)] = 1
    return table.starting_from(law / law.sum())
