"""A workbook's sheets, or DataFrames in their place, as rows of cells."""

import io
import re
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

from adprun.core.errors import InputError
from adprun.readers.source import WORKBOOK, Reading, Row, Source


def sheet_readings(source: Source) -> list[Reading]:
    def reading(name: str) -> Reading:
        def rows() -> Iterator[Row]:
            with closing(_open_workbook(source.path)) as book:
                book[name].reset_dimensions()  # some writers record them wrongly
                rows = (["" if c is None else c for c in row] for row in book[name].values)
                yield from _unmerged(rows, _merged_ranges(source.path, book[name]))

        return Reading(rows, lambda row: f"sheet {name!r}, line {row + 1}", WORKBOOK, name)

    with closing(_open_workbook(source.path)) as book:
        names = [sheet.title for sheet in book.worksheets]
    if source.sheet not in (None, *names):
        raise InputError(f"{source.path} has no sheet {source.sheet!r}; it has {names}.")
    return [reading(name) for name in names if source.sheet in (None, name)]


def _open_workbook(path: Path) -> Any:
    import openpyxl

    try:
        return openpyxl.load_workbook(io.BytesIO(path.read_bytes()), read_only=True, data_only=True)
    except Exception:
        raise InputError(f"{path} is not an xlsx workbook; save it as xlsx or CSV.") from None


def _merged_ranges(path: Path, sheet: Any) -> list[tuple[int, ...]]:
    """The first column and row, and the last. A sheet that is streamed does not tell them."""
    from openpyxl.utils import range_boundaries

    with zipfile.ZipFile(path) as archive:
        ranges = re.findall(rb'mergeCell ref="([A-Z0-9:]+)"', archive.read(sheet._worksheet_path))
    return [range_boundaries(each.decode()) for each in ranges]


def _unmerged(rows: Iterable[list[Any]], ranges: list[tuple[int, ...]]) -> Iterator[Row]:
    """A cell that is merged downward stands in each of its rows."""
    continued: dict[int, list[int]] = {}
    for column, first, _, last in ranges:
        for number in range(first + 1, last + 1):
            continued.setdefault(number, []).append(column - 1)
    above: list[Any] = []
    for number, row in enumerate(rows, 1):
        for column in continued.get(number, ()):
            row += [""] * (column + 1 - len(row))
            row[column] = above[column] if column < len(above) else ""
        yield (above := row)


def frame_reading(name: str, frame: Any) -> Reading:
    def rows() -> Iterator[Row]:
        unnamed = frame.index.names == [None]
        numbered = unnamed and frame.index.dtype.kind in "iu" and not name
        flat = (
            frame
            if numbered
            else frame.reset_index(names="" if unnamed else None, allow_duplicates=True)
        )
        yield [
            title[-1] or title[0] if isinstance(title, tuple) else title for title in flat.columns
        ]
        yield from flat.astype(object).where(flat.notna(), "").itertuples(index=False, name=None)

    return Reading(rows, lambda row: f"{name} row {row - 1}".strip(), WORKBOOK, name or None)
