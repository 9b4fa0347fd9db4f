"""What a run shows while it works, and when it is done."""

import sys
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Self

from adprun.core.errors import Note
from adprun.core.monitor import Forecast, Progress, unwatched
from adprun.core.progress import WORK_CLOCK, Lines, say
from adprun.reports.run_page import answer_rows, further_rows, title


class Bars(Lines):
    """At a terminal, one bar at a time takes the place of the lines that say how far work is."""

    def __init__(self, shown: bool = True) -> None:
        super().__init__()
        self._shown = shown
        self._is_terminal = sys.stderr.isatty()
        self._bar: Any = None

    def __call__(self, label: str) -> Progress:
        return super().__call__(label) if self._shown else unwatched

    @contextmanager
    def announcing_compiles(self) -> Iterator[Self]:
        """Within this block, say once that the run is compiling, if that turns out to be long."""
        text = "this takes up to a minute for a new model or method, and is kept for later runs."
        WORK_CLOCK.listen(lambda: self._say("compiling", text))
        try:
            yield self
        finally:
            WORK_CLOCK.listen(None)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar = None

    def _show(self, label: str, done: int, total: int | None) -> None:
        if not self._is_terminal:
            super()._show(label, done, total)
            return
        from tqdm import tqdm

        tqdm.monitor_interval = 0  # or its thread would rule out work in a copy of this process
        total = None if isinstance(total, Forecast) else total
        if self._bar is None or self._bar.desc != label:
            self.close()
            self._bar = tqdm(
                desc=label, total=total, initial=done, leave=False, delay=0.3, unit_scale=True
            )
        self._bar.total = total
        self._bar.update(done - self._bar.n)

    def _say(self, label: str, text: str) -> None:
        self.close()
        super()._say(label, text)


def aligned(rows: Iterable[Iterable[Any]]) -> str:
    cells = [list(map(str, row)) for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = ("  ".join(map(str.ljust, row, widths)) for row in cells)
    return "\n".join(f"  {line}".rstrip() for line in lines)


def shown_path(folder: Path) -> str:
    inside = folder.resolve().is_relative_to(Path.cwd().resolve())
    return str(folder.resolve().relative_to(Path.cwd().resolve()) if inside else folder)


class Display:
    """Shows a run's notes as they arise, its answer as soon as that is known, and then the rest."""

    def __init__(self, bars: Bars, is_shown: bool = True) -> None:
        self.notes: list[str] = []
        self._bars = bars
        self._is_shown = is_shown
        self._width = 0  # of the rows' names

    @contextmanager
    def keeping_notes(self) -> Iterator[None]:
        """Keep each note that is raised in this block, once. Other warnings are dropped."""

        def keep(message: Warning | str, category: type[Warning], *place: Any, **more: Any) -> None:
            if category is Note and str(message) not in self.notes:
                self.notes.append(str(message))
                if self._is_shown:
                    self._bars.close()
                    with suppress(OSError):  # a full disk or a closed pipe must not stop the work
                        say(f"warning: {message}", problem=True)

        with warnings.catch_warnings():
            warnings.simplefilter("always", Note)
            warnings.showwarning = keep
            yield

    def show_answer(self, result: Mapping[str, Any], companions: Sequence[str]) -> None:
        rows = list(answer_rows(result))
        self._width = max(
            map(
                len,
                [
                    "best rule" if result.get("measures") else "against",
                    *companions,
                    *(name for name, _ in rows),
                ],
            )
        )
        self._show([title(result)], rows)

    def show_rest(self, result: Mapping[str, Any], folder: Path) -> None:
        self._show([], [*further_rows(result), ("folder", shown_path(folder))])

    def _show(self, heading: list[str], rows: list[tuple[str, str]]) -> None:
        self._bars.close()
        say("\n".join([*heading, *(f"  {name:{self._width}}  {text}" for name, text in rows)]))
