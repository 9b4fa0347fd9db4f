"""A sheet seen another way: as the titled blocks that it holds, or with several columns as one."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from itertools import islice
from typing import Any

from adprun.readers.columns import HEADER_ROWS, STANDARD, plain_title
from adprun.readers.source import Reading, Row

_NEXT = re.compile(r"(?:next|new|to)[\s_-]*(.+)|(.+?)(?:[\s_-]*(?:next|new|after)|['\u2019\u2032])")


def _filled(row: Row) -> list[str]:
    return [text for cell in row if (text := str(cell).strip())]


def blocks_of(reading: Reading) -> list[Reading]:
    """Return a reading for each table under a title of its own, if a header comes again."""
    titles: list[tuple[int, str]] = []  # with the row of each
    headers = set()
    above = (0, list[str]())
    count = 0
    with closing(reading.rows()) as rows:
        for count, cells in enumerate(map(_filled, rows), 1):
            if len(above[1]) == 1 < len(cells):
                titles.append((above[0], above[1][0]))
                headers.add(tuple(cell.casefold() for cell in cells[-2:]))
            if count > HEADER_ROWS and not titles:
                break
            above = (count - 1, cells) if cells else above
    if len(headers) >= len(titles):  # no header comes again
        return []
    ends = [*(row for row, _ in titles[1:]), count]
    return [_block(reading, *title, end) for title, end in zip(titles, ends, strict=True)]


def _block(reading: Reading, first: int, title: str, end: int) -> Reading:
    def rows() -> Iterator[Row]:
        with closing(reading.rows()) as whole:
            yield from islice(whole, first + 1, end)

    name = re.sub(r"(?i)^#*\s*((action|decision)\s*[\s:=]\s*)?|:$", "", title) or title
    return Reading(rows, lambda row: reading.place(first + 1 + row), reading.delimiter, name)


def paired_columns(reading: Reading) -> dict[str, list[str]]:
    """Return the columns of a state and of the next, if titles pair off like stock, next_stock."""
    with closing(reading.rows()) as rows:
        for titles in map(_filled, islice(rows, HEADER_ROWS)):
            plain = {plain_title(t): t for t in titles if not _NEXT.fullmatch(t.casefold())}
            if plain.keys() & STANDARD["state"]:
                break
            matches = {title: _NEXT.fullmatch(title.casefold()) for title in titles}
            stems = {plain_title(m[1] or m[2]): title for title, m in matches.items() if m}
            if len(both := [stem for stem in plain if stem in stems]) > 1:
                return {"state": [plain[s] for s in both], "next_state": [stems[s] for s in both]}
    return {}


def with_joined_columns(reading: Reading, groups: Mapping[str, Sequence[str]]) -> Reading:
    """Return the sheet with each group of titles as one column of tuples, titled by its role."""

    def rows() -> Iterator[Row]:
        places: dict[str, list[int]] = {}
        with closing(reading.rows()) as whole:
            for row in whole:
                found = _places(row, groups)
                places = found or places
                yield _joined(row, places, bool(found)) if places else row

    return replace(reading, rows=rows, is_text=False)


def _places(row: Row, groups: Mapping[str, Sequence[str]]) -> dict[str, list[int]]:
    """Return each group's positions if the row is the header, and else nothing."""
    titles = [str(cell).strip().casefold() for cell in row]
    wanted = {role: [str(t).strip().casefold() for t in group] for role, group in groups.items()}
    if not all(title in titles for group in wanted.values() for title in group):
        return {}
    return {role: list(map(titles.index, group)) for role, group in wanted.items()}


def _joined(row: Row, places: Mapping[str, list[int]], is_header: bool) -> Row:
    used = {k for group in places.values() for k in group}
    rest = [cell for k, cell in enumerate(row) if k not in used]
    if is_header:
        return [*places, *rest]
    if len(row) <= max(used):
        return row
    parts = ([_value(row[k]) for k in group] for group in places.values())
    return [*("" if "" in group else tuple(group) for group in parts), *rest]


def _value(cell: Any) -> Any:
    text = str(cell).strip()
    return int(float(text)) if re.fullmatch(r"-?(0|[1-9]\d{0,14})(\.0*)?", text) else text
