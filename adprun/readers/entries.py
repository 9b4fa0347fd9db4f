"""A sheet's rows as entries, with a matrix unfolded and cells that were given once filled in."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from adprun.core.arrays import Array, Bools, Ints, offsets
from adprun.core.errors import InputError, note
from adprun.readers.columns import Column, Names
from adprun.readers.gathering import read_below
from adprun.readers.layouts import Layout
from adprun.readers.source import Source

ONLY_ACTION = "go"  # of a chain
KEYS = ("stage", "state", "action")  # what a group of rows has in common


class Vocabulary(NamedTuple):
    """The names that all of a file's sheets share."""

    states: Names
    actions: Names
    stages: Names


@dataclass(frozen=True, eq=False)
class Entries:
    """Columns with an entry for each outcome."""

    columns: dict[str, Array]
    place: Callable[[int], str]  # from an entry to its file and line

    def __len__(self) -> int:
        return len(self.columns["state"])

    def picked(self, rows: Ints) -> "Entries":
        columns = {name: column[rows] for name, column in self.columns.items()}
        return Entries(columns, lambda entry: self.place(int(rows[entry])))

    def groups(self, keys: Sequence[str] = KEYS) -> Ints:
        """Return a number for each entry, which those that agree on the keys share."""
        return group_numbers([self.columns[key] for key in keys if key in self.columns])

    def refuse(self, wrong: Bools, problem: str) -> None:
        if wrong.any():
            raise InputError(f"{self.place(int(wrong.argmax()))}: {problem}.")


def group_numbers(columns: Sequence[Ints]) -> Ints:
    numbers = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        numbers = np.unique(numbers * (int(column.max()) + 2) + column, return_inverse=True)[1]
    return numbers


def joined(parts: Sequence[Entries]) -> Entries:
    if len(parts) == 1:
        return parts[0]
    first = offsets(np.array(list(map(len, parts))))
    names = parts[0].columns

    def place(entry: int) -> str:
        part = int(np.searchsorted(first, entry, "right")) - 1
        return parts[part].place(entry - first[part])

    shared = [name for name in names if all(name in part.columns for part in parts)]
    return Entries(
        {name: np.concatenate([p.columns[name] for p in parts]) for name in shared}, place
    )


def read_entries(
    source: Source, layout: Layout, names: Vocabulary, more: Mapping[str, int]
) -> Entries:
    """Return a sheet's entries.

    `more` gives the positions of a stage or a model number, to be read in case they matter.
    """
    known = {
        "state": names.states,
        "action": names.actions,
        "stage": names.stages,
        "model": Names(),
    }
    positions = {**more, **layout.header.positions}
    columns = {
        "next_state": Column((), names.states),
        "probability": Column((), at_most_one=not (source.counts or layout.has_counts)),
        "reward": Column((), gaps=True, infinite=True),
    }
    wanted = {role: columns.get(role, Column((), known.get(role), gaps=True)) for role in positions}
    for k, title in layout.across.items():
        positions[name := f"entry under {title!r}"] = k
        chances = layout.has_transitions
        wanted[name] = Column(
            (), at_most_one=chances and not source.counts, gaps=True, infinite=not chances
        )
    contents = read_below(source, replace(layout.header, positions=positions), wanted)
    entries = Entries(contents.columns, contents.place)
    _fill_names(source, entries, [key for key in KEYS if key in layout.header.positions])
    if layout.is_log:
        entries.columns["probability"] = np.ones(len(entries))
    if layout.has_transitions and "action" not in entries.columns:
        entries.columns["action"] = np.full(
            len(entries), names.actions[layout.sheet or ONLY_ACTION], np.int32
        )
    for role in entries.columns.keys() & {"reward", "duration", "discount"}:
        _fill_numbers(source, entries, role)
    return _unfolded(entries, layout, names) if layout.across else entries


def _fill_names(source: Source, entries: Entries, keys: list[str]) -> None:
    """Fill each empty name with the one above, unless the file repeats names elsewhere."""
    blank = {key: entries.columns[key] < 0 for key in keys if entries.columns[key].min() < 0}
    for key, empty in blank.items():
        latest = np.maximum.accumulate(~empty * np.arange(len(empty)))
        entries.columns[key] = entries.columns[key][latest]
    for key, empty in blank.items():
        continued = np.diff(entries.groups(keys), prepend=-1) == 0
        entries.refuse(empty & (empty[0] or (continued & ~empty).any()), f"the {key} is missing")
        note(f"In {source.path}, an empty {key} was taken to be the one above it.")


def _fill_numbers(source: Source, entries: Entries, role: str) -> None:
    """Spread a number that is given once for each state and action, if that is done throughout."""
    values = entries.columns[role]
    if not (empty := np.isnan(values)).any():
        return
    group = entries.groups()
    given = np.bincount(group, ~empty)
    entries.refuse(empty & ((given[group] == 0) | (given.max() > 1)), f"the {role} is missing")
    once = np.zeros(len(given))
    once[group[~empty]] = values[~empty]
    values[:] = once[group]
    note(
        f"In {source.path}, a {role} given once was taken for all the rows of its state and action."
    )


def _unfolded(entries: Entries, layout: Layout, names: Vocabulary) -> Entries:
    """Return a matrix's entries as one for each cell that is filled."""
    cells = np.column_stack(
        [entries.columns.pop(f"entry under {t!r}") for t in layout.across.values()]
    )
    role, value = ("next_state", "probability") if layout.has_transitions else ("action", "reward")
    row, column = np.nonzero(np.nan_to_num(cells) if layout.has_transitions else ~np.isnan(cells))
    known = names.states if layout.has_transitions else names.actions
    spelt = Counter(name.casefold() for name in known.numbers)
    alike = {name.casefold(): name for name in known.numbers if spelt[name.casefold()] == 1}
    titles = [alike.get(str(title).strip().casefold(), title) for title in layout.across.values()]
    numbers = np.zeros(len(titles), np.int32)
    numbers[np.unique(column)] = [known[titles[k]] for k in np.unique(column)]
    unfolded = entries.picked(row)
    unfolded.columns.update({role: numbers[column], value: cells[row, column]})
    return unfolded
