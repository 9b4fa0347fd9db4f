"""A user's file as rows of cells, whatever its encoding, separator or container."""

import codecs
import csv
import io
import zipfile
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any, TypeAlias

from adprun.core.errors import InputError, note

Row: TypeAlias = Sequence[Any]

DELIMITERS = ",;\t| "
WORKBOOK = "workbook"
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


@dataclass(frozen=True)
class Source:
    path: Path
    max_megabytes: float
    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None

    def head(self) -> bytes:
        """The first bytes, once the file is known to be there and within the size limit."""
        try:
            with self.path.open("rb") as file:
                head = file.read(4096)
            size = self.path.stat().st_size
            if head.startswith(b"PK\x03\x04"):
                with zipfile.ZipFile(self.path) as archive:
                    size = max(size, sum(member.file_size for member in archive.infolist()))
        except OSError as error:
            raise InputError(f"Cannot read env.path={self.path}: {error.strerror}.") from None
        except zipfile.BadZipFile:
            raise InputError(f"{self.path} is a damaged archive or workbook.") from None
        if size > self.max_megabytes * 1e6:
            raise InputError(
                f"{self.path} holds {size / 1e6:,.4g} MB, over the limit of "
                f"{self.max_megabytes:,g} MB. Raise env.max_megabytes if memory allows."
            )
        return head


@dataclass(frozen=True)
class Reading:
    """One way to see the file: text with a given delimiter, or one sheet of a workbook."""

    rows: Callable[[], Any]  # opens a generator of rows
    place: Callable[[int], str]  # from the number of a row to "line 7"
    delimiter: str
    sheet: str | None = None


def readings(source: Source) -> list[Reading]:
    head = source.head()
    if head.startswith(b"PK\x03\x04"):
        return _sheets(source)
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{source.path} is an old or protected workbook; save it as xlsx or CSV.")
    if not head.strip():
        raise InputError(f"{source.path} is empty.")
    encoding = source.encoding or _encoding(source.path, head)
    return [_text_reading(source.path, encoding, delimiter) for delimiter in DELIMITERS]


def _encoding(path: Path, head: bytes) -> str:
    if marked := [name for mark, name in _MARKS.items() if head.startswith(mark)]:
        return marked[0]
    if head.count(0) > len(head) / 5:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        with path.open("rb") as file:
            while block := file.read(1 << 20):
                decoder.decode(block)
        decoder.decode(b"", final=True)
    except UnicodeDecodeError:
        note(f"{path} is not UTF-8, so it was read as Windows-1252. env.encoding sets another.")
        return "cp1252"
    return "utf-8"


def _text_reading(path: Path, encoding: str, delimiter: str) -> Reading:
    def rows(numbered: bool = False) -> Generator[Any, None, None]:
        try:
            with path.open(encoding=encoding, newline="") as file:
                reader = csv.reader(file, delimiter=delimiter, skipinitialspace=True)
                yield from (reader.line_num for _ in reader) if numbered else reader
        except (UnicodeError, LookupError):
            raise InputError(f"{path} is not {encoding} text; set env.encoding.") from None
        except csv.Error as error:
            raise InputError(f"{path}, line {reader.line_num}: {error}.") from None

    def place(row: int) -> str:
        with closing(rows(numbered=True)) as lines:
            return f"line {next(islice(lines, row, None))}"

    return Reading(rows, place, delimiter)


def _sheets(source: Source) -> list[Reading]:
    def reading(name: str) -> Reading:
        def rows() -> Iterator[Row]:
            with closing(_open_workbook(source.path)) as book:
                book[name].reset_dimensions()  # some writers record them wrongly
                for row in book[name].iter_rows(values_only=True):
                    yield ["" if cell is None else cell for cell in row]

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
