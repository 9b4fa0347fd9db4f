"""The settings of every environment that is read from a user's file."""

from pathlib import Path
from typing import Literal

from adprun.core.environment import Environment
from adprun.core.errors import InputError
from adprun.core.settings import Positive
from adprun.readers.source import Source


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
