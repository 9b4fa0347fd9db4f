"""What a run shows while it works, and when it is done."""

import sys
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

from adprun.reports.run_page import summary_rows, title


class Bars:
    """One progress bar at a time, on a terminal only, and only for work that takes a while."""

    def __init__(self, shown: bool = True) -> None:
        self._shown, self._bar = shown and sys.stderr.isatty(), None
        self._label: str | None = None

    def __call__(self, label: str) -> Callable[[int, int | None], None]:
        return lambda done, total: self._update(label, done, total) if self._shown else None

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
