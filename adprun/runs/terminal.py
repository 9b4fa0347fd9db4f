"""What a run shows while it works, and when it is done."""

import sys
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from adprun.core.monitor import Forecast, Progress, unwatched
from adprun.core.progress import Lines, say
from adprun.reports.run_page import summary_rows, title


class Bars(Lines):
    """At a terminal, one bar at a time takes the place of the lines that say how far work is."""

    def __init__(self, shown: bool = True) -> None:
        super().__init__()
        self._shown = shown
        self._is_terminal = sys.stderr.isatty()
        self._bar: Any = None

    def __call__(self, label: str) -> Progress:
        return super().__call__(label) if self._shown else unwatched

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

    def _say(self, text: str) -> None:
        self.close()
        super()._say(text)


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
