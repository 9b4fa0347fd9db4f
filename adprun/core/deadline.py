"""Ending a learner early with its best policy: at `algo.seconds`, or at the first Ctrl-C."""

import math
import os
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from adprun.core.errors import note

# Holds one while a learner will take the next Ctrl-C, so that the command does not quit at it.
pardons = threading.Semaphore(0)


class Deadline:
    def __init__(self, seconds: float | None = None) -> None:
        self._end = time.monotonic() + (math.inf if seconds is None else seconds)
        self._is_interrupted = self._has_mattered = False

    @property
    def cause(self) -> str:
        """`interrupt` or `seconds`, if that has changed what the learner did."""
        return ("interrupt" if self._is_interrupted else "seconds") * self._has_mattered

    def has_passed(self) -> bool:
        """Ask only where the answer decides whether more work is done."""
        return self.hurried(0.0, time.monotonic()) >= 1

    def hurried(self, progress: float, began: float) -> float:
        """A task's progress from 0 to 1; or the share of its time that is gone, if that is more."""
        now = time.monotonic()
        if self._is_interrupted or now >= self._end:
            self._has_mattered = True
            return 1.0
        gone = (now - began) / (self._end - began)
        if gone <= max(progress, 0.1):  # the pace of the first moments says little
            return progress
        self._has_mattered = True
        return gone

    @contextmanager
    def heeded(self, takes_interrupt: bool) -> Iterator[None]:
        """A second Ctrl-C stops everything, as usual."""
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
