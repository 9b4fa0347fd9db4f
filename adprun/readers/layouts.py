"""Telling how a sheet is laid out: a row for each outcome, a matrix, or rewards on their own."""

import re
from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import Any

from adprun.core.errors import InputError, note
from adprun.readers.columns import (
    HEADER_ROWS,
    NEEDED,
    OPTIONAL,
    ROLES,
    STANDARD,
    TOTAL,
    UNIT,
    Header,
    is_cost,
    is_count,
    plain_title,
    role_of,
)
from adprun.readers.reshaping import blocks_of, paired_columns, with_joined_columns
from adprun.readers.source import Reading, Row, Source, readings
from adprun.tables.space import plain_name

SAMPLE_ROWS = 300
_FRACTION = re.compile(r"0?[.,]\d*[1-9]\d*|[\d.,]+\s*%|\d+/\d+|[\d.]+[eE]-\d+")
_MISSING = re.compile(r"|nan|<?na>?|n/a|null|none|\?|#.+", re.IGNORECASE)
_IN_UNITS = re.compile(r"[(\[].*[)\]]|^0\s*(-|\u2013|\.\.+|to)\s*1(00)?\b|^1/(?=[a-z])")


@dataclass(frozen=True, eq=False)
class Layout:
    """What each column of a sheet holds."""

    header: Header  # its positions are those of the columns with a role
    across: dict[int, Any]  # the titles of a matrix's columns, by position
    left_out: list[Any]  # other titles
    doubled: dict[str, list[Any]]  # roles that several titles could have
    is_standard: bool
    is_cost: bool
    is_log: bool = False  # whether each row is one step that was seen, and so has no chance

    @property
    def sheet(self) -> str:
        return self.header.reading.sheet or ""

    @property
    def has_transitions(self) -> bool:
        roles = self.header.positions.keys()
        is_matrix = bool(self.across) and not self.is_reward_matrix
        return is_matrix or self.is_log or {"state", "next_state", "probability"} <= roles

    @property
    def has_counts(self) -> bool:
        column = self.header.positions.get("probability")
        return self.is_log or (column is not None and is_count(self.header.cells[column]))

    @property
    def could_be_log(self) -> bool:
        roles = self.header.positions.keys()
        return {"state", "next_state"} <= roles and not self.has_transitions

    def sample(self) -> list[Row]:
        """Return the first rows below the header."""
        with closing(self.header.reading.rows()) as rows:
            return list(islice(rows, self.header.row + 1, self.header.row + SAMPLE_ROWS))

    @property
    def has_spare_fractions(self) -> bool:
        """Whether a column that was left out could hold the chances."""
        columns = [k for k, title in enumerate(self.header.cells) if title in self.left_out]
        cells = (str(row[k]).strip() for row in self.sample() for k in columns if k < len(row))
        return any(map(_FRACTION.fullmatch, cells))

    @property
    def seems_headless(self) -> bool:
        """Whether the row that was taken for a header looks like those below it."""
        below = {str(cell).strip() for row in self.sample() for cell in row}
        titles = [str(cell).strip() for cell in self.header.cells]
        numbers = [title for title in titles if title and _is_number(title)]
        return bool(numbers) and all(title in numbers or title in below - {""} for title in titles)

    @property
    def is_reward_matrix(self) -> bool:
        return (
            bool(self.across)
            and role_of(self.sheet) == "reward"
            and self.header.positions.keys() == {"state"}
        )

    @property
    def has_rewards_alone(self) -> bool:
        roles = self.header.positions.keys()
        terminal = role_of(self.sheet) == "terminal_reward"
        listed = {"state", "reward"} <= roles and "probability" not in roles and not self.across
        return not terminal and (listed or self.is_reward_matrix)

    def described(self) -> str:
        cells = self.header.cells
        where = f"sheet {self.sheet!r} with " * bool(self.sheet)
        roles = {role: f"{cells[k]!r}" for role, k in self.header.positions.items()}
        parts = [f"{title} as the {role.replace('_', ' ')}" for role, title in roles.items()]
        if self.is_log:
            parts.append("each row as one step that was seen")
        if self.across:
            parts.append(f"a column for each {'action' if self.is_reward_matrix else 'next state'}")
        if self.has_transitions and "action" not in roles:
            parts.append("its name as the action" if self.sheet else "a chain with one action")
        text = where + ", ".join(parts)
        return text.replace("as the reward", "as the cost") if self.is_cost else text


def layouts_of(source: Source, given: Mapping[str, str]) -> list[Layout]:
    """Return a layout for each sheet; or for text, the best under any delimiter."""
    if unknown := given.keys() - set(ROLES):
        raise InputError(f"env.columns has no role {min(unknown)}; there are {', '.join(ROLES)}.")
    found = []
    for reading in readings(source):
        found.append(_layout(source, *_as_single_columns(reading, given)))
        if not reading.sheet and found[-1].header.positions.keys() >= set(NEEDED):
            return found[-1:]  # under another delimiter, a good file could look broken
    if any(each.has_transitions and "action" in each.header.positions for each in found):
        parts = [[layout] for layout in found]
    else:
        parts = [_in_blocks(source, layout, given) for layout in found]
    if found[0].sheet:
        return [layout for blocks in parts for layout in blocks]
    return max(parts, key=lambda blocks: max(map(_completeness, blocks)))


def with_reward_titles(source: Source) -> Source:
    """Return a file of rewards with the titles that its width implies, if it has no header."""
    for reading in readings(source):
        with closing(reading.rows()) as rows:
            first = [str(cell).strip() for cell in next(rows, [])]
        if 2 <= len(first) <= 4 and first[-1] and _is_number(first[-1]):
            keys = ("state", "action", "next_state")[: len(first) - 1]
            return replace(source, header=(*keys, "reward"))
    return source


def _completeness(layout: Layout) -> tuple[bool, int, int]:
    return layout.has_transitions, len(layout.header.positions), len(layout.across)


def _as_single_columns(
    reading: Reading, given: Mapping[str, Any]
) -> tuple[Reading, dict[str, str]]:
    """Return the sheet with one column for a state or an action that is spread over several."""
    groups = {role: titles for role, titles in given.items() if isinstance(titles, list | tuple)}
    if not given.keys() & {"state", "next_state"}:
        groups |= paired_columns(reading)
    titles_by_role = {**given, **{role: role for role in groups}}
    return with_joined_columns(reading, groups) if groups else reading, titles_by_role


def _in_blocks(source: Source, layout: Layout, given: Mapping[str, Any]) -> list[Layout]:
    """Return a layout for each action's table, if each stands under the action's name."""
    blocks = blocks_of(layout.header.reading)
    return [_layout(source, *_as_single_columns(block, given)) for block in blocks] or [layout]


def _layout(source: Source, reading: Reading, given: Mapping[str, str]) -> Layout:
    """Return a sheet's layout: the roles that were given, and a guess for the others."""
    with closing(reading.rows()) as rows:
        sample = list(islice(rows, SAMPLE_ROWS))
    number = _header_row(sample, given)
    cells = sample[number] if sample else []
    below = sample[number + 1 :]
    titled = {k: cell for k, cell in enumerate(cells) if str(cell).strip()}
    named = {role: _position(source, reading, titled, title) for role, title in given.items()}
    positions = {"reward" if role == "cost" else role: k for role, k in named.items() if k >= 0}
    lacking = {role.replace("cost", "reward") for role, k in named.items() if k < 0}
    free = {k: cell for k, cell in titled.items() if k not in positions.values()}
    standard = {
        role: [k for k in free if plain_title(free[k]) in titles]
        for role, titles in STANDARD.items()
    }
    is_standard = all(role in positions or columns for role, columns in standard.items())
    guessed, across = (standard, {}) if is_standard else _guessed(free, below, positions, reading)
    doubled = {
        role: [free[k] for k in ks]
        for role, ks in guessed.items()
        if len(ks) > 1 and role not in positions
    }
    for role, columns in guessed.items():
        if columns and role not in lacking:
            positions.setdefault(role, columns[0])
    left_out = [cell for k, cell in free.items() if k not in (*positions.values(), *across)]
    counted = [k for k, cell in free.items() if is_count(cell) and cell in left_out]
    if len(counted) == 1 and "probability" not in positions and not across:
        positions["probability"] = counted[0]
        left_out.remove(free[counted[0]])
    title = cells[positions["reward"]] if "reward" in positions else reading.sheet or ""
    costly = "cost" in given or ("reward" not in given and is_cost(title))
    incomes = [cell for cell in left_out if role_of(cell) == "reward" and not is_cost(cell)]
    if costly and incomes and "reward" in positions and not {"reward", "cost"} & given.keys():
        doubled.setdefault("reward", [*incomes, title])
    header = Header(
        reading, number, cells, dict(sorted(positions.items(), key=lambda item: item[1]))
    )
    header.is_extra = partial(_is_extra, source, header, list(across), below[:1])
    return Layout(header, across, left_out, doubled, is_standard, costly)


def _header_row(sample: list[Row], given: Mapping[str, str]) -> int:
    """Return the first row with the standard titles, or else the best that is wide enough."""
    asked = {plain_title(title) for title in given.values()}

    def merit(row: Row) -> tuple[bool, int]:
        titles = set(map(plain_title, row))
        standard = all(titles & set(known) for known in STANDARD.values())
        return standard, len({role_of(cell) for cell in row} & set(NEEDED)) + len(titles & asked)

    merits = list(map(merit, sample[:HEADER_ROWS]))
    if any(standard for standard, _ in merits):
        return [standard for standard, _ in merits].index(True)
    filled = [sum(bool(str(cell).strip()) for cell in row) for row in sample[:HEADER_ROWS]]
    wide = [k for k, count in enumerate(filled) if count >= max(2, max(filled) - 1)]
    known = [k for k, (_, roles) in enumerate(merits) if roles >= 4]
    return next(iter(known or wide), 0)


def _position(source: Source, reading: Reading, titled: Mapping[int, Any], title: str) -> int:
    """Return a title's column, or -1 if this reading lacks it. Another may have it."""
    exact = [k for k, cell in titled.items() if str(cell).strip() == str(title).strip()]
    alike = exact or [k for k, cell in titled.items() if plain_title(cell) == plain_title(title)]
    if len(alike) > 1:
        raise InputError(f"{source.path} has more than one column called {title!r}.")
    return alike[0] if alike else -1


def _guessed(
    free: Mapping[int, Any], below: list[Row], given: Mapping[str, int], reading: Reading
) -> tuple[dict[str, list[int]], dict[int, Any]]:
    """Return the columns that each role could have, and those of a matrix."""
    roles = {k: role_of(cell) for k, cell in free.items()}
    first = given.get("state", next((k for k in roles if roles[k] == "state"), 0))
    states = {plain_name(row[first]).casefold() for row in below if len(row) > first}
    numeric = {
        k
        for k in free
        if k != first and all(_is_number(row[k]) for row in below[1:] if len(row) > k)
    }
    named = _as_states({k: free[k] for k in numeric}, states)
    is_state = {k for k in named if plain_name(named[k]).casefold() in states}
    listing = {"next_state", "probability"} <= {
        *given,
        *(roles[k] for k in roles.keys() - is_state),
    }
    is_list = {"action", "reward"} & set(roles.values())
    by_action = role_of(reading.sheet) == "reward" and not is_list
    if listing or not (is_state or by_action):
        return {role: [k for k in roles if roles[k] == role] for role in NEEDED}, {}
    others = {k: role for k, role in roles.items() if k not in is_state and k != first}
    claimed = {
        k for k, role in others.items() if role in ("action", "reward", *OPTIONAL) and not by_action
    }
    across = {
        k: named[k]
        for k in sorted(numeric - claimed)
        if k in is_state or not TOTAL.fullmatch(str(free[k]))
    }
    return {"state": [first]} | {
        role: [k for k in claimed if roles[k] == role] for role in ("action", "reward")
    }, across


def _is_number(cell: Any) -> bool:
    """Return whether a cell is a number, loosely: it is empty, or has a digit and no word."""
    text = str(cell).strip()
    worded = re.search(r"[^\W\deE_]{2}|^[^\W\d]", text)
    return not text or bool(re.search(r"\d", text) and not worded)


def _as_states(titles: Mapping[int, Any], states: set[str]) -> dict[int, Any]:
    """Return titles such as "to used" or "P(used)" without the words around the state."""
    bare = {
        k: re.sub(
            r"^(?:to|next|p|pr|prob)(?:[\s_:]+|\s*\((?=.*\)$))(.*?)\)?$",
            r"\1",
            str(title).strip(),
            flags=re.I,
        )
        for k, title in titles.items()
    }
    matches = [
        sum(plain_name(title).casefold() in states for title in each.values())
        for each in (titles, bare)
    ]
    return dict(bare if matches[1] > matches[0] else titles)


def _is_extra(
    source: Source, header: Header, across: list[int], first: list[Row], row: Row
) -> bool:
    """Return whether a row holds totals, or units just below the header."""
    texts = [str(cell).strip() for cell in row] + [""] * len(header.cells)
    roles = header.positions
    names = [texts[roles[role]] for role in ("state", "action", "next_state") if role in roles]
    numbers = [
        texts[k] for k in (*across, *(roles[r] for r in ("probability", "reward") if r in roles))
    ]
    incomplete = len(names) == 1 or "" in names
    unnamed = incomplete and all(not name or TOTAL.fullmatch(name) for name in names)
    if unnamed and any(map(TOTAL.fullmatch, texts)):
        note(f"In {source.path}, a row of totals was left out.")
        return True
    is_first = [list(row)] == [list(each) for each in first]
    if is_first and _are_units(names, numbers):
        note(f"In {source.path}, the row below the header was taken for units, and left out.")
        return True
    return False


def _are_units(names: list[str], numbers: list[str]) -> bool:
    """Return whether a row's texts, under the columns of names and of numbers, are units.

    A row with real names whose number is missing is data, for the reader to refuse.
    """
    if any(re.search(r"\d|^\W*inf|∞", _IN_UNITS.sub("", text)) for text in numbers):
        return False
    return all(map(UNIT.fullmatch, names)) or not any(map(_MISSING.fullmatch, numbers))
