"""Ending a learner early with its best policy: at `algo.seconds`, or at the first Ctrl-C."""

import math
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from adprun.core.errors import note

# Holds one while a learner will take the next Ctrl-C, so that the command does not quit at it.
pardons = threading.Semaphore(0)


class Deadline:
    """When a learner must stop.

    Ask it only where the answer decides how much work is done, for it notes that it mattered.
    """

    def __init__(self, seconds: float | None = None) -> None:
        self._end = time.monotonic() + (math.inf if seconds is None else seconds)
        self._is_interrupted = self._has_mattered = False

    @property
    def cause(self) -> str:
        """`interrupt` or `seconds`, if that has changed what the learner did."""
        return ("interrupt" if self._is_interrupted else "seconds") * self._has_mattered

    def has_passed(self) -> bool:
        return self.timer(1.0)(None) >= 1

    def timer(self, share: float) -> Callable[[float | None], float]:
        """Return a clock for a task that may take this share of the time that is left.

        It turns the task's progress, from 0 to 1, into the part of its time that is gone if that is
        more; but not in its first moments. A task with no measure of progress is only stopped.
        """
        began = time.monotonic()
        allowed = share * (self._end - began)

        def hurried(progress: float | None) -> float:
            is_over = self._is_interrupted or allowed <= 0
            gone = 1.0 if is_over else (time.monotonic() - began) / allowed
            if gone < 1 and (progress is None or gone <= max(progress, 0.1)):
                return progress or 0.0
            self._has_mattered = True
            return gone

        return hurried

    def limited(self, effort: float) -> float:
        """Return the effort for work that cannot be cut short, such as a race."""
        return min(effort, 1.0) if self._is_interrupted or self._end < math.inf else effort

    @contextmanager
    def heeded(self, takes_interrupt: bool) -> Iterator[None]:
        """Let the first Ctrl-C pass the deadline within this block. A second stops everything."""
        is_usual = signal.getsignal(signal.SIGINT) is signal.default_int_handler
        listens = (
            takes_interrupt and is_usual and threading.current_thread() is threading.main_thread()
        )
        if listens:
            signal.signal(signal.SIGINT, self._interrupt)
            pardons.release()
        try:
            yield
        finally:
            if listens and not self._is_interrupted:
                pardons.acquire(blocking=False)
                signal.signal(signal.SIGINT, signal.default_int_handler)
        if self.cause:
            by = "Ctrl-C" if self._is_interrupted else "algo.seconds"
            note(f"Learning was cut short by {by}, so the policy depends on the machine's speed.")

    def _interrupt(self, *details: Any) -> None:
        self._is_interrupted = True
        signal.signal(signal.SIGINT, signal.default_int_handler)
        os.write(2, b"\nadprun: stopping with the best policy so far. Ctrl-C again quits.\n")
