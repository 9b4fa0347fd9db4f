"""A user's file as rows of cells, whatever its encoding or separator."""

import codecs
import csv
import io
from collections.abc import Callable, Generator, Iterable
from contextlib import closing
from itertools import chain, islice
from typing import IO, Any

from adprun.core.errors import InputError, note
from adprun.readers.sheets import frame_reading, sheet_readings
from adprun.readers.source import Reading, Shortcut, Source

DELIMITERS = ",;\t| "
BLOCK_CHARACTERS = 24_000_000
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def readings(source: Source) -> list[Reading]:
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
                decoder.decode(block)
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
        skipped = 0  # lines
        try:
            with io.TextIOWrapper(source.open(), encoding, newline="") as file:
                reader = csv.reader(file, delimiter=delimiter, skipinitialspace=True)
                if shortcut:
                    yield from islice(reader, shortcut.after)
                    rest, taken = _offered(file, shortcut.take)
                    skipped = reader.line_num + taken
                    reader = csv.reader(rest, reader.dialect)
                yield from (reader.line_num for _ in reader) if numbered else reader
        except (UnicodeError, LookupError):
            raise InputError(f"{path} is not {encoding} text; set env.encoding.") from None
        except csv.Error as error:
            raise InputError(f"{path}, line {skipped + reader.line_num}: {error}.") from None

    def place(row: int) -> str:
        with closing(rows(numbered=True)) as lines:
            return f"line {next(islice(lines, row, None))}"

    return Reading(rows, place, delimiter, is_text=True)


def _offered(file: IO[str], take: Callable[[str], bool]) -> tuple[Iterable[str], int]:
    """The lines that are left, and how many were taken."""
    taken = 0
    while (block := file.read(BLOCK_CHARACTERS) + file.readline()) and take(block):
        taken += block.count("\n")
    return chain(io.StringIO(block, newline=""), file), taken
