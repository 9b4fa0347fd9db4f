"""A user's file, within its size limit, and the ways to see it as rows of cells."""

import gzip
import zipfile
import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, NamedTuple, TypeAlias, cast

from adprun.core.errors import InputError

Row: TypeAlias = Sequence[Any]

WORKBOOK = "workbook"


@dataclass(frozen=True)
class Source:
    path: Path
    max_megabytes: float
    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    setting: str = "env.path"  # that names the file
    frames: Mapping[str, Any] | None = None  # DataFrames that stand in for its sheets

    def open(self) -> IO[bytes]:
        """Unpacked, if it is compressed with gzip."""
        with self.path.open("rb") as file:
            packed = file.read(2) == b"\x1f\x8b"
        return cast(IO[bytes], gzip.open(self.path)) if packed else self.path.open("rb")

    def head(self) -> bytes:
        """The first bytes, once the file is known to be there and within the size limit."""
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
    """After some rows, text is offered in long blocks. Rows resume with the first one refused."""

    after: int
    take: Callable[[str], bool]


@dataclass(frozen=True)
class Reading:
    """One way to see the file: text with a given delimiter, or one sheet of a workbook."""

    rows: Callable[..., Any]  # opens a generator of rows
    place: Callable[[int], str]  # from the number of a row to "line 7"
    delimiter: str
    sheet: str | None = None
    is_text: bool = False  # if so, `rows` also takes a `Shortcut`
