"""Running a paper's sweeps side by side, one on each core."""

import multiprocessing
import os
import signal
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, as_completed
from contextlib import closing
from pathlib import Path
from typing import Any

from adprun.compiling.threads import thread_count
from adprun.core.errors import InputError
from adprun.runs.terminal import Bars
from adprun.runs.workers import end_with


class Pool:
    """With one core, or `alone`, calls are made in this process."""

    def __init__(self, alone: bool) -> None:
        context, cores = multiprocessing.get_context("spawn"), 1 if alone else thread_count()
        self._workers = (
            ProcessPoolExecutor(cores, context, _prepare, (os.getpid(),)) if cores > 1 else None
        )

    def map(
        self, label: str, function: Callable[..., Any], calls: Sequence[tuple[Any, ...]]
    ) -> list[Any]:
        if self._workers is None:
            return [function(*call) for call in calls]
        futures = [self._workers.submit(function, *call) for call in calls]
        with closing(Bars()) as bars:
            try:
                for done, future in enumerate(as_completed(futures), 1):
                    future.result()
                    bars(label)(done, len(futures))
            except BrokenExecutor:
                raise InputError("A worker was killed. Repeat the command to resume.") from None
        return [future.result() for future in futures]

    def close(self) -> None:
        if self._workers:
            self._workers.shutdown(cancel_futures=True)


def _prepare(parent: int) -> None:
    """The parent alone speaks, and hears Ctrl-C."""
    end_with(parent)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    os.environ["OMP_NUM_THREADS"] = "1"
    sys.stdout = sys.stderr = Path(os.devnull).open("w")  # noqa: SIM115 - for the process's life
