"""A user's file, workbook or DataFrame as rows of cells, whatever its encoding or separator."""

import codecs
import csv
import gzip
import io
import re
import zipfile
import zlib
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass, replace
from itertools import chain, islice
from pathlib import Path
from typing import IO, Any, Literal, NamedTuple, TypeAlias, cast

from adprun.core.environment import Environment
from adprun.core.errors import InputError, note
from adprun.core.settings import Positive
from adprun.core.threads import thread_count

Row: TypeAlias = Sequence[Any]

WORKBOOK = "workbook"

DELIMITERS = ",;\t| "
# Long files are parsed in blocks of this many characters. Larger ones take more memory.
BLOCK_CHARACTERS = 12_000_000
# At most this many blocks are being parsed at once.
MOST_AHEAD = 4
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


@dataclass(frozen=True)
class Source:
    """A file to read, with what the user has said about it."""

    path: Path
    max_megabytes: float
    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    setting: str = "env.path"  # that names the file
    counts: bool = False  # whether its chances are counts
    frames: Mapping[str, Any] | None = None  # DataFrames that stand in for its sheets
    header: Sequence[str] = ()  # the titles of its columns, if it has no row of them

    def open(self) -> IO[bytes]:
        """Open the file, and unpack it if it is compressed with gzip."""
        with self.path.open("rb") as file:
            packed = file.read(2) == b"\x1f\x8b"
        return cast(IO[bytes], gzip.open(self.path)) if packed else self.path.open("rb")

    def head(self) -> bytes:
        """Return the first bytes, once the file is known to be there and within the size limit."""
        try:
            with self.open() as file:
                head = file.read(4096)
                size = (
                    file.seek(int(self.max_megabytes * 1e6) + 1)
                    if isinstance(file, gzip.GzipFile)
                    else 0
                )
            size = max(size, self.path.stat().st_size)
            if head.startswith(b"PK\x03\x04"):
                with zipfile.ZipFile(self.path) as archive:
                    size = max(size, sum(member.file_size for member in archive.infolist()))
        except (zipfile.BadZipFile, gzip.BadGzipFile, EOFError, zlib.error):
            raise InputError(f"{self.path} is a damaged archive or workbook.") from None
        except OSError as error:
            raise InputError(f"Cannot read {self.setting}={self.path}: {error.strerror}.") from None
        if size > self.max_megabytes * 1e6:
            raise InputError(
                f"{self.path} holds at least {size / 1e6:,.4g} MB, over the limit of "
                f"{self.max_megabytes:,g} MB. Raise env.max_megabytes if memory allows."
            )
        return head


class Shortcut(NamedTuple):
    """A quick way through a long file.

    After some rows, text is offered in long blocks. Rows resume with the first one refused.
    """

    after: int
    parse: Callable[[str], Any]  # on any thread, ahead of its turn; None to refuse
    take: Callable[[Any], bool]


@dataclass(frozen=True)
class Reading:
    """One way to see the file: text with a given delimiter, or one sheet of a workbook."""

    rows: Callable[..., Any]  # opens a generator of rows
    place: Callable[[int], str]  # from the number of a row to "line 7"
    delimiter: str
    sheet: str | None = None
    is_text: bool = False  # if so, `rows` also takes a `Shortcut`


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
    """Return each merged range's first column and row, and its last.

    A sheet that is streamed does not tell them.
    """
    from openpyxl.utils import range_boundaries

    with zipfile.ZipFile(path) as archive:
        ranges = re.findall(rb'mergeCell ref="([A-Z0-9:]+)"', archive.read(sheet._worksheet_path))
    return [range_boundaries(each.decode()) for each in ranges]


def _unmerged(rows: Iterable[list[Any]], ranges: list[tuple[int, ...]]) -> Iterator[Row]:
    """Yield the rows, with a cell that is merged downward repeated in each."""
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


def readings(source: Source) -> list[Reading]:
    """Return each way to see the file: one for each sheet, or for each delimiter."""
    if source.header:
        return [_titled(each, source.header) for each in readings(replace(source, header=()))]
    if source.frames is not None:
        return [frame_reading(name, frame) for name, frame in source.frames.items()]
    head = source.head()
    if head.startswith(b"PK\x03\x04"):
        return sheet_readings(source)
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{source.path} is an old or protected workbook; save it as xlsx or CSV.")
    if not head.strip():
        raise InputError(f"{source.path} is empty.")
    encoding = source.encoding or _encoding(source, head)
    return [_text_reading(source, encoding, delimiter) for delimiter in DELIMITERS]


def _titled(reading: Reading, titles: Sequence[str]) -> Reading:
    """Return the reading with a row of titles above its first."""

    def rows() -> Iterator[Row]:
        with closing(reading.rows()) as below:
            first = list(islice(below, 1))
            fits = first and len(first[0]) >= len(titles)  # under the wrong delimiter it does not
            yield from chain([list(titles)] if fits else [], first, below)

    return replace(reading, rows=rows, place=lambda row: reading.place(row - 1), is_text=False)


def text_lines(source: Source) -> list[str]:
    encoding = source.encoding or _encoding(source, source.head())
    try:
        with io.TextIOWrapper(source.open(), encoding) as file:
            return list(file)
    except (UnicodeError, LookupError):
        raise InputError(f"{source.path} is not {encoding} text.") from None


def _encoding(source: Source, head: bytes) -> str:
    if marked := [name for mark, name in _MARKS.items() if head.startswith(mark)]:
        return marked[0]
    if head.count(0) > len(head) / 5:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        with source.open() as file:
            while block := file.read(1 << 20):
                decoder.decode(block[:4] if block.isascii() else block)
        decoder.decode(b"", final=True)
    except UnicodeDecodeError:
        note(f"{source.path} is not UTF-8, so it was read as Windows-1252; see env.encoding.")
        return "cp1252"
    return "utf-8"


def _text_reading(source: Source, encoding: str, delimiter: str) -> Reading:
    path = source.path

    def rows(
        shortcut: Shortcut | None = None, numbered: bool = False
    ) -> Generator[Any, None, None]:
        try:
            with io.TextIOWrapper(source.open(), encoding, newline="") as file:
                reader = csv.reader(file, delimiter=delimiter, skipinitialspace=True)
                if shortcut:
                    yield from islice(reader, shortcut.after)
                    reader = csv.reader(_offered(file, shortcut), reader.dialect)
                yield from (reader.line_num for _ in reader) if numbered else reader
        except (UnicodeError, LookupError):
            raise InputError(f"{path} is not {encoding} text; set env.encoding.") from None
        except csv.Error as error:
            if shortcut:  # which counts no lines
                deque(rows(), maxlen=0)
            raise InputError(f"{path}, line {reader.line_num}: {error}.") from None

    def place(row: int) -> str:
        with closing(rows(numbered=True)) as lines:
            return f"line {next(islice(lines, row, None))}"

    return Reading(rows, place, delimiter, is_text=True)


def _offered(file: IO[str], shortcut: Shortcut) -> Iterable[str]:
    """Offer blocks of text to the shortcut until it refuses one, and return the lines left."""
    threads = min(thread_count(), MOST_AHEAD)
    waiting: deque[tuple[str, Future[Any]]] = deque()
    with ThreadPoolExecutor(threads) as pool:
        while True:
            while len(waiting) <= threads and (
                text := file.read(BLOCK_CHARACTERS) + file.readline()
            ):
                waiting.append((text, pool.submit(shortcut.parse, text)))
            if not waiting or (cells := waiting[0][1].result()) is None or not shortcut.take(cells):
                break
            waiting.popleft()
    return chain(*(io.StringIO(text, newline="") for text, _ in waiting), file)


class FileEnvironment(Environment):
    path: str | None
    encoding: str | None
    decimal: Literal["point", "comma"] | None
    sheet: str | None
    max_megabytes: Positive

    def source(self) -> Source:
        if self.path is None:
            raise InputError("This environment needs env.path, the file to read.")
        path = Path(self.path).expanduser()
        return Source(path, self.max_megabytes, self.encoding, self.decimal, self.sheet)
