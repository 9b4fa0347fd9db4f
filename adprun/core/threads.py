"""Threads for compiled code. Work is cut up by its size alone, so results ignore their number."""

import functools
import os
import threading
from collections import deque
from collections.abc import Callable, Sequence
from pathlib import Path
from queue import SimpleQueue
from typing import TypeVar

from adprun.core.machine import core_count, variables

HELPER = "adprun helper"  # the name of each thread that we start

Piece = TypeVar("Piece")
Result = TypeVar("Result")


def thread_count() -> int:
    """Return how many threads to use: one a core, unless one of the usual limits is set."""
    return max(1, min([core_count(), *variables("NUMBA_NUM_THREADS", "OMP_NUM_THREADS")]))


def start_helper(work: Callable[[], None]) -> None:
    """Start a thread of our own, which holds nothing that a copy of this process would wait for."""
    threading.Thread(target=work, name=HELPER, daemon=True).start()


def has_foreign_threads() -> bool:
    """Return whether a library, such as OpenMP or HiGHS, or the user's code has started any."""
    ours = 1 + sum(thread.name == HELPER for thread in threading.enumerate())
    try:
        return len(list(Path("/proc/self/task").iterdir())) > ours
    except OSError:  # there is no telling
        return True


def in_parallel(work: Callable[[Piece], Result], parts: Sequence[Piece]) -> list[Result]:
    """Apply `work`, which should release the interpreter lock, to each part."""
    threads = min(len(parts), thread_count()) if len(parts) > 1 else 1
    if threads == 1:
        return [work(part) for part in parts]

    results: dict[int, Result] = {}
    errors: dict[int, BaseException] = {}
    waiting = deque(range(len(parts)))

    def share(busy: threading.Lock) -> None:
        """Each thread takes the next part as soon as it is free."""
        with busy:
            while not errors:
                try:
                    number = waiting.popleft()
                except IndexError:
                    return
                try:
                    results[number] = work(parts[number])
                except BaseException as error:
                    errors[number] = error

    mine, *others = (threading.Lock() for _ in range(threads))
    for busy in others:
        _helpers(os.getpid()).put(functools.partial(share, busy))
    try:
        share(mine)
    finally:
        waiting.clear()
        for busy in others:  # a helper that wakes later finds nothing left to do
            busy.acquire()
            busy.release()
    if errors:
        raise errors[min(errors)]  # the one that a single thread would have met
    return [results[number] for number in range(len(parts))]


@functools.cache
def _helpers(process: int) -> SimpleQueue[Callable[[], None]]:
    """Return the queue of this process's helper threads, since threads do not survive a fork.

    The standard library's pool takes six times as long to hand over a job, and sweeps are short.
    """
    jobs: SimpleQueue[Callable[[], None]] = SimpleQueue()

    def serve() -> None:
        while True:
            jobs.get()()

    for _ in range(max(1, core_count() - 1)):
        start_helper(serve)
    return jobs
