"""Threads for compiled code. Work is cut up by its size alone, so results ignore their number."""

import functools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import TypeVar

from adprun.core.machine import core_count, variables

Piece = TypeVar("Piece")
Result = TypeVar("Result")


def thread_count() -> int:
    """Every core, unless the user or a launcher has set one of the usual limits."""
    return max(1, min([core_count(), *variables("NUMBA_NUM_THREADS", "OMP_NUM_THREADS")]))


def in_parallel(work: Callable[[Piece], Result], parts: Sequence[Piece]) -> list[Result]:
    """Apply `work`, which should release the interpreter lock, to each part."""
    threads = min(len(parts), thread_count()) if len(parts) > 1 else 1
    if threads == 1:
        return [work(part) for part in parts]

    def share(thread: int) -> list[Result]:
        return [work(part) for part in parts[thread::threads]]

    others = [_pool(os.getpid()).submit(share, thread) for thread in range(1, threads)]
    try:
        first = share(0)
    finally:
        wait(others)  # so that after an error none is still at work
    shares = [first, *(other.result() for other in others)]
    return [shares[i % threads][i // threads] for i in range(len(parts))]


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool a process: threads do not survive a fork."""
    return ThreadPoolExecutor(core_count())
