"""What a run shows while it works, and when it is done."""

import sys
import time
from collections.abc import Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from adprun.core.monitor import Progress, unwatched
from adprun.reports.run_page import summary_rows, title

FIRST_ESTIMATE, WORTH_SAYING, QUIET = 3.0, 60.0, 30.0  # seconds


class Bars:
    """One progress bar at a time, and only for work that takes a while.

    Away from a terminal there is none. Long work says early how long it will take, and a line of
    progress appears about twice a minute.
    """

    def __init__(self, shown: bool = True) -> None:
        self._shown, self._is_terminal, self._bar = shown, sys.stderr.isatty(), None
        self._label: str | None = None
        self._began = 0.0, 0  # the time, and what was done by then
        self._opened = self._spoke = time.monotonic()
        self._steady_total: int | None = None  # 0 once it has changed, or been used in an estimate

    def __call__(self, label: str) -> Progress:
        if not self._shown:
            return unwatched
        return partial(self._update if self._is_terminal else self._write_line, label)

    def _write_line(self, label: str, done: int, total: int | None) -> None:
        now = time.monotonic()
        if label != self._label or done < self._began[1] or not total:
            self._label, self._began, self._steady_total = label, (now, done), None
        self._steady_total = total if self._steady_total in (None, total) else 0
        spent, advanced = now - self._began[0], done - self._began[1]
        if total and self._steady_total and advanced and spent > FIRST_ESTIMATE:
            self._steady_total = 0
            if (left := spent * (total - done) / advanced) > WORTH_SAYING:
                say(f"{label}: about {left / 60:,.0f} more minute(s) at this pace.", problem=True)
                self._spoke = now
        if now - self._spoke >= QUIET:
            share = f"{done / total:.0%} done" if total else "at work"
            say(f"{label}: {share}, {now - self._opened:,.0f} s into the run.", problem=True)
            self._spoke = now

    def _update(self, label: str, done: int, total: int | None) -> None:
        from tqdm import tqdm

        if label != self._label:
            self.close()
            self._bar = tqdm(
                desc=label, total=total, initial=done, leave=False, delay=0.3, unit_scale=True
            )
            self._label = label
        assert self._bar is not None
        self._bar.total = total
        self._bar.update(done - self._bar.n)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar = self._label = None


def say(text: str, problem: bool = False) -> None:
    """Print, whatever the terminal's encoding."""
    stream = sys.stderr if problem else sys.stdout
    encoding = stream.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)


def aligned(rows: Iterable[Iterable[Any]]) -> str:
    cells = [list(map(str, row)) for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = ("  ".join(map(str.ljust, row, widths)) for row in cells)
    return "\n".join(f"  {line}".rstrip() for line in lines)


def shown_path(folder: Path) -> str:
    inside = folder.resolve().is_relative_to(Path.cwd().resolve())
    return str(folder.resolve().relative_to(Path.cwd().resolve()) if inside else folder)


def show_result(result: Mapping[str, Any], folder: Path) -> None:
    for note in result["notes"]:
        say(f"warning: {note}", problem=True)
    say(f"{title(result)}\n{aligned([*summary_rows(result), ('folder', shown_path(folder))])}")
