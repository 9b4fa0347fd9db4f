"""Telling the user how far long work has come, and how long the rest will take."""

import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

from adprun.core.monitor import Forecast, Progress

# The pace is judged after this many seconds. Sooner would be a wilder guess.
FIRST_ESTIMATE = 3.0
# A wait of fewer seconds is not announced.
WORTH_SAYING = 6.0
# No more seconds than this pass without a line.
QUIET = 30.0
# The first line comes sooner, since until then the user knows nothing.
FIRST_QUIET = 8.0
# The command says that it is compiling once that has taken this many seconds.
LONG_COMPILING = 4.0
# What shortens each kind of work, other than an algorithm's.
SHORTER = {
    "listing states": "A lower max_states, for algo and for eval, skips it.",
    "optimum": "A lower eval.max_states skips it.",
    "scoring": "Fewer eval.paths shorten it.",
    "bound": "A lower eval.bound_effort shortens it.",
    "values": "A lower eval.bound_effort shortens it.",
    "baselines": "eval.baselines=false skips the model's rules.",
    "companions": "Fewer eval.paths shorten it.",
}


class _WorkClock:
    """A clock that stands still during compiling, which says nothing of the work's pace."""

    def __init__(self) -> None:
        self._paused = 0.0
        self.listen(None)

    def now(self) -> float:
        return time.monotonic() - self._paused

    def listen(self, listener: Callable[[], None] | None) -> None:
        """Have this called once, when compiling has taken `LONG_COMPILING` seconds from now on."""
        self._listener = listener
        self._due = self._paused + LONG_COMPILING

    @contextmanager
    def paused(self) -> Iterator[None]:
        stopped_at = self.now()
        try:
            yield
        finally:
            self._paused = time.monotonic() - stopped_at
        if self._listener and self._paused > self._due:
            self._listener()
            self._listener = None


WORK_CLOCK = _WorkClock()


class Lines:
    """Prints progress as lines: early on how long work will take, and then how far it is."""

    def __init__(self) -> None:
        self._label: str | None = None
        self._began = 0.0, 0  # the time, and what was done by then
        self._done = 0  # if that falls, other work has begun
        self._opened = time.monotonic()
        self._next_line = WORK_CLOCK.now() + min(QUIET, FIRST_QUIET)
        self._advice = dict(SHORTER)  # each is given once
        self._first_total: int | None = None  # 0 once it has changed
        self._told = 0.0  # the seconds that the latest estimate gave this work in all

    def __call__(self, label: str) -> Progress:
        return partial(self._update, label)

    def advise(self, label: str, advice: str) -> None:
        """Take the sentence that says what shortens the work with this label."""
        self._advice[label] = advice

    def _update(self, label: str, done: int, total: int | None) -> None:
        if label != self._label or done < self._done:
            self._label = label
            self._began = (WORK_CLOCK.now(), done)
            self._first_total = None
            self._told = 0.0
        self._done = done
        if estimate := getattr(total, "warning", "") or self._estimate(done, total):
            self._say(label, estimate)
        self._show(label, done, total)

    def _show(self, label: str, done: int, total: int | None) -> None:
        if WORK_CLOCK.now() >= self._next_line:
            share = f"{done / total:.0%} done" if total else "at work"
            share = f"{done:,} so far" if isinstance(total, Forecast) else share
            self._say(label, f"{share}, {time.monotonic() - self._opened:,.0f} s into the run.")

    def _estimate(self, done: int, total: int | None) -> str:
        """Return how long the rest will take, if that is news; or else an empty string.

        It is said once, and again if it doubles. A total that shifts gives none, unless it is a
        forecast.
        """
        self._first_total = total if self._first_total in (None, total) else 0
        spent = WORK_CLOCK.now() - self._began[0]
        advanced = done - self._began[1]
        is_forecast = isinstance(total, Forecast)
        if not (
            total and advanced and spent > FIRST_ESTIMATE and (is_forecast or self._first_total)
        ):
            return ""
        left = spent * (total - done) / advanced
        if left < WORTH_SAYING or spent + left < 2 * self._told:
            return ""
        self._told = spent + left
        return f"{'very roughly' if is_forecast else 'about'} {_in_words(left)} at this pace."

    def _say(self, label: str, text: str) -> None:
        say(f"{label}: {text} {self._advice.pop(label, '')}".rstrip(), problem=True)
        self._next_line = WORK_CLOCK.now() + QUIET


def _in_words(seconds: float) -> str:
    if seconds > 3 * 3_600:
        return f"{seconds / 3_600:,.0f} more hours"
    if seconds < 55:
        return f"{5 * math.ceil(seconds / 5)} more seconds"
    return f"{max(1, seconds / 60):,.0f} more minute(s)"


def say(text: str, problem: bool = False) -> None:
    """Print, whatever the terminal's encoding."""
    stream = sys.stderr if problem else sys.stdout
    encoding = stream.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)
