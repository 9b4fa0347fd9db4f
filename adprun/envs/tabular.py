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
from adprun.tables.matrices import Layout, matrix_table
from adprun.tables.table import Table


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
            return matrix_table(*read_archive(source), self.layout), "max"
        table, sense = read_transitions(source)
        if (sense, self.sense) == ("min", "max"):
            note("The file has a cost column, and env.sense=max asks for the greatest cost.")
        return table, sense


class Matrices(Environment):
    """P and R as NumPy arrays or SciPy sparse matrices."""

    transitions: Any
    rewards: Any
    sense: Sense = "max"
    start: str | list[str] | None = None
    layout: Layout | None = None

    def table(self) -> Table:
        return _started(matrix_table(self.transitions, self.rewards, self.layout), self.start)


def _started(table: Table, start: str | list[str] | None) -> Table:
    space = table.space
    assert space.names is not None and space.terminal is not None
    if ends := np.flatnonzero(space.terminal).tolist():
        shown = ", ".join(map(repr, space.state_names(ends[:5]))) + ", ..." * (len(ends) > 5)
        count = "1 terminal state has" if len(ends) == 1 else f"{len(ends):,} terminal states have"
        note(f"{count} no rows and can earn nothing more: {shown}.")
    if start is None:
        return table
    law = np.zeros(len(space))
    for name in [start] if isinstance(start, str) else start:
        if name not in space.names:
            examples = either(
                [repr(state) for state in space.state_names(range(min(len(space), 5)))]
            )
            raise InputError(f"env.start={name} is not a state of the model, such as {examples}.")
        law[space.names.index(name)] = 1
    return table.starting_from(law / law.sum())
