"""The rows under a header in batches, so that memory holds numbers and never all text."""

import io
import re
import sys
from collections import deque
from collections.abc import Collection, Mapping, Sequence
from contextlib import closing
from itertools import chain, islice, repeat
from typing import Any, NamedTuple, cast

import numpy as np

from adprun.core.arrays import Array, Floats, Ints
from adprun.core.errors import InputError, note
from adprun.core.threads import in_parallel
from adprun.readers.columns import UNIT, Column, Contents, Header, find_header, plain_title
from adprun.readers.numbers import BadNumberError, NumberReader, decimal_marks
from adprun.readers.source import WORKBOOK, Row, Shortcut, Source

FEWEST_CHARACTERS = 4_000_000  # fewer are read sooner than pandas is imported
NAME_BYTES = (8, 24, 72)  # the room for a name, tried in turn

FIRST_ROWS = 20_000  # these settle the decimal mark
BATCH_ROWS = 300  # so few stay in cache, and are freed before the garbage collector looks at them
_TOTAL_ENDS = ("total", "otals", "sum", ":")  # a quick test for rows that TOTAL may match
_INFINITIES = {
    f"{sign}{word}": float(f"{sign}inf")
    for sign in ("", "+", "-")
    for word in ("inf", "infinity", "∞")
}


class Coded(NamedTuple):
    """A column of names."""

    distinct: Array  # as bytes, in the order in which they come
    codes: Ints


class Format(NamedTuple):
    delimiter: str
    decimal_mark: str
    width: int  # the cells in a row


def parsed(
    text: str, form: Format, names: Collection[int], numbers: Collection[int]
) -> dict[int, Coded | Floats] | None:
    """Return some columns by position, or None unless every row and every number is plain."""
    if "\0" in text or form.delimiter in (" ", form.decimal_mark):
        return None
    for room in NAME_BYTES:  # names stay bytes, so that 01 is not taken for 1
        frame = _frame(text, form, dict.fromkeys(names, f"S{room}"))
        if frame is None or frame.shape[1] != form.width:
            return None
        if not all(frame[k].dtype.kind in "if" and np.isfinite(frame[k]).all() for k in numbers):
            return None
        cells = {k: np.ascontiguousarray(frame[k], f"S{room}") for k in names}
        if not any(each.view(np.uint8)[room - 1 :: room].any() for each in cells.values()):
            values = {k: frame[k].to_numpy(float, copy=True) for k in numbers}
            return values | {k: _coded(each) for k, each in cells.items()}
    return None


def _frame(text: str, form: Format, kinds: dict[int, str]) -> Any:
    import pandas as pd

    rounds_badly = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)  # unless it is asked
    try:
        return pd.read_csv(
            io.BytesIO(text.encode()),
            sep=form.delimiter,
            decimal=form.decimal_mark,
            header=None,
            dtype=kinds,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            low_memory=False,
            **({"float_precision": "round_trip"} if rounds_badly else {}),
        )
    except (ValueError, IndexError):
        return None


def _coded(cells: Array) -> Coded:
    """Return a column's distinct names and codes, comparing eight bytes at a time."""
    from pandas import factorize

    words = cells.view(np.uint64).reshape(len(cells), -1)
    runs = np.flatnonzero(np.append(True, (words[1:] != words[:-1]).any(axis=1)))
    if len(runs) < len(cells) / 4:  # as where a state's rows come together
        distinct, codes = _coded(cells[runs])
        return Coded(distinct, codes.repeat(np.diff(runs, append=len(cells))))
    first, *others = words.T
    codes = factorize(first)[0]
    for word in others:
        codes = factorize(codes * len(cells) + factorize(word)[0])[0]
    places = np.empty(codes.max() + 1, np.int64)
    places[codes] = np.arange(len(codes))
    return Coded(cells[places], codes.astype(np.int32))


class _Spellings:
    """The number of each name that a column's blocks have had, so that Python reads it once."""

    def __init__(self) -> None:
        self._known = np.array([b""])
        self._numbers = np.array([-1], np.int32)

    def numbers(self, cells: Array) -> Ints:
        """Return each name's number, or -1 for one that is new."""
        known, cells = self._keys(self._known, cells)
        order = np.argsort(cells)  # a search for keys in order stays in the cache
        places = np.empty(len(cells), np.int64)
        places[order] = np.searchsorted(known, cells[order]).clip(max=len(known) - 1)
        return np.where(known[places] == cells, self._numbers[places], np.int32(-1))

    def add(self, cells: Array, numbers: Ints) -> None:
        known = np.concatenate([self._known, cells])
        order = np.argsort(known, kind="stable")
        self._known = known[order]
        self._numbers = np.concatenate([self._numbers, numbers])[order]

    @staticmethod
    def _keys(*columns: Array) -> list[Array]:
        """Return the columns as keys to compare. Short names become numbers with the same order."""
        is_short = all(names.itemsize <= 8 for names in columns)
        return [
            names.astype("S8").view(">u8").astype("u8") if is_short else names for names in columns
        ]


def read_columns(
    source: Source, wanted: Mapping[str, Column], has_numbers: bool = False
) -> Contents:
    header = with_units_left_out(source, find_header(source, wanted), has_numbers)
    return read_below(source, header, wanted)


def with_units_left_out(source: Source, header: Header, has_numbers: bool = False) -> Header:
    """Return the header, set to leave out a first row that holds only units, such as (EUR/MWh).

    If each row of data `has_numbers`, any row without a digit is one of units.
    """
    with closing(header.reading.rows()) as rows:
        below = [list(row) for row in islice(rows, header.row + 1, header.row + 2)]
    texts = [str(cell).strip() for row in below for cell in row]
    named = [text for text in texts if text]
    has_digits = any(re.search(r"\d", text) for text in named)
    if named and not has_digits and (has_numbers or all(map(UNIT.fullmatch, named))):
        note(f"In {source.path}, the row below the header was taken for units, and left out.")
        header.is_extra = lambda row: [list(row)] == below
    return header


def read_below(source: Source, header: Header, wanted: Mapping[str, Column]) -> Contents:
    """Return the wanted columns, from the rows under a header."""
    gathered = _Gathered(source, header, wanted)
    shortcut = Shortcut(header.row + 1 + FIRST_ROWS, gathered.parse, gathered.take_block)
    with closing(header.reading.rows(*[shortcut] * header.reading.is_text)) as rows:
        deque(islice(rows, header.row + 1), maxlen=0)
        sizes = chain([FIRST_ROWS], repeat(BATCH_ROWS))
        while batch := list(islice(rows, next(sizes))):
            gathered.take_rows(batch)
    return gathered.contents()


class _Gathered:
    """The columns so far."""

    def __init__(self, source: Source, header: Header, wanted: Mapping[str, Column]) -> None:
        self._source = source
        self._header = header
        self._wanted = wanted
        self._parts: dict[str, list[Array]] = {name: [] for name in header.positions}
        self._spellings = {
            name: _Spellings() for name in header.positions if wanted[name].names is not None
        }
        self._numbers: list[Ints] = []  # of the rows that hold data
        self._next = header.row + 1
        self._reader = cast(NumberReader | None, None)

    def take_rows(self, batch: list[Row]) -> None:
        source = self._source
        header = self._header
        rows, cells = _tidied(source, header, self._numbered(len(batch)), batch)
        if not len(rows):
            return
        self._reader = self._reader or _number_reader(source, header, self._wanted, cells)
        self._numbers.append(rows)
        for name, position in header.positions.items():
            try:
                column = _convert(self._wanted[name], cells[position], self._reader)
                self._parts[name].append(column)
            except BadNumberError as error:
                where = header.reading.place(rows[error.position])
                cell = cells[position][error.position]
                problem = f"{str(cell)[:40]!r} {error}" if str(cell).strip() else "is missing"
                raise InputError(f"{source.path}, {where}: the {name} {problem}.") from None

    def parse(self, text: str) -> dict[int, Coded | Floats] | None:
        header = self._header
        places = self._header.positions
        if not (self._reader and self._reader.plain_mark):
            return None
        if len(text) < FEWEST_CHARACTERS and "pandas" not in sys.modules:
            return None
        named = {places[name] for name in self._spellings}
        form = Format(header.reading.delimiter, self._reader.plain_mark, header.width)
        return parsed(text, form, named, set(places.values()) - named)

    def take_block(self, cells: Mapping[int, Any]) -> bool:
        """Take a parsed block, if `take_rows` would have had nothing to mend, skip or say."""
        header = self._header
        columns: dict[str, Any] = {}
        for name, k in sorted(header.positions.items(), key=lambda item: item[1] != header.key):
            columns[name] = self._coded(name, cells[k]) if name in self._spellings else cells[k]
            if columns[name] is None:
                return False
        for name, column in columns.items():
            self._parts[name].append(column)
        self._numbers.append(self._numbered(len(column)))
        return True

    def contents(self) -> Contents:
        path = self._source.path
        header = self._header
        if not self._numbers:
            raise InputError(f"{path} has a header but no rows.")
        row_of = np.concatenate(self._numbers)
        names = list(header.positions)
        columns = in_parallel(lambda name: np.concatenate(self._parts.pop(name)), names)
        return Contents(
            dict(zip(names, columns, strict=True)),
            {name: plain_title(header.cells[k]) for name, k in header.positions.items()},
            lambda entry: f"{path}, {header.reading.place(row_of[entry])}",
        )

    def _coded(self, name: str, cells: Coded) -> Ints | None:
        header = self._header
        numbers = self._spellings[name].numbers(cells.distinct)
        if len(new := cells.distinct[numbers < 0]):
            texts = [cell.decode() for cell in new.tolist()]
            is_key = header.positions[name] == header.key
            if is_key and _needs_tidying(texts, header.cells[header.key]):
                return None
            try:
                found = _convert(self._wanted[name], texts, cast(NumberReader, self._reader))
            except BadNumberError:
                return None
            self._spellings[name].add(new, found)
            numbers[numbers < 0] = found
        return numbers[cells.codes]

    def _numbered(self, count: int) -> Ints:
        self._next += count
        return np.arange(self._next - count, self._next, dtype=np.int32)


def _convert(column: Column, cells: Sequence[Any], reader: NumberReader) -> Array:
    if column.blank is not None:
        cells = [cell if str(cell).strip() else column.blank for cell in cells]
    if column.names is None:
        return reader.read(
            cells,
            column.at_most_one,
            ({"": np.nan} if column.gaps else {}) | (_INFINITIES if column.infinite else {}),
        )
    codes = np.fromiter(map(column.names.__getitem__, cells), np.int32, len(cells))
    if codes.min() < 0 and not column.gaps:
        error = BadNumberError("is missing")
        error.position = int(codes.argmin())
        raise error
    return codes


def _tidied(
    source: Source, header: Header, numbers: Ints, batch: list[Row]
) -> tuple[Ints, list[Sequence[Any]]]:
    """Return the numbers of the rows that hold data, and their cells by column."""
    key = header.key
    width = header.width
    if set(map(len, batch)) == {width} and numbers[0] > header.row + 1:
        cells: list[Sequence[Any]] = list(zip(*batch, strict=True))
        if not _needs_tidying(cells[key], header.cells[key]):
            return numbers, cells
    kept = [k for k, row in enumerate(batch) if _holds_data(row, header)]
    rows = (_fitted(source, header, batch[k], numbers[k], width) for k in kept)
    return numbers[kept], list(zip(*rows, strict=True))


def _needs_tidying(key_cells: Sequence[Any], title: Any) -> bool:
    texts = [str(cell).strip() for cell in set(key_cells)]
    odd = (text[:1] in "#`" or text[-5:].lower().endswith(_TOTAL_ENDS) for text in texts)
    return title in key_cells or any(odd)


def _holds_data(row: Row, header: Header) -> bool:
    """Return whether a row is neither blank, nor a comment, nor the header again."""
    filled = [text for cell in row if (text := str(cell).strip(" \t\u00a0\ufeff\x1a"))]
    comment = (
        bool(filled)
        and filled[0].startswith(("#", "```"))
        and not any(c[-1].isdigit() for c in filled[1:])
    )
    return (
        bool(filled)
        and not comment
        and list(row) != list(header.cells)
        and not header.is_extra(row)
    )


def _fitted(source: Source, header: Header, row: Row, number: int, width: int) -> Row:
    if any(str(cell).strip() for cell in row[width:]):
        hint = " A decimal comma needs quotes or semicolons." * (header.reading.delimiter == ",")
        raise InputError(
            f"{source.path}, {header.reading.place(number)}: there are {len(row)} cells under "
            f"{width} columns.{hint}"
        )
    return [*row[:width], *[""] * (width - len(row))]


def _number_reader(
    source: Source, header: Header, wanted: Mapping[str, Column], cells: list[Sequence[Any]]
) -> NumberReader:
    if source.decimal:
        return NumberReader({"point": ".", "comma": ","}[source.decimal], None)
    numeric = (k for name, k in header.positions.items() if wanted[name].names is None)
    marks = set().union(*(decimal_marks(cells[k]) for k in numeric))
    if len(marks) == 1:
        return NumberReader(marks.pop(), None)
    doubtful = marks or header.reading.delimiter in (";", WORKBOOK)
    return NumberReader(None, None if doubtful else ".")
