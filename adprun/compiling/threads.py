"""Threads for compiled code. Work is cut up by its size alone, so results ignore their number."""

import functools
import os
from collections import deque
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

    results: dict[int, Result] = {}
    errors: dict[int, Exception] = {}
    waiting = deque(range(len(parts)))

    def share() -> None:
        """Each thread takes the next part as soon as it is free."""
        while not errors:
            try:
                number = waiting.popleft()
            except IndexError:
                return
            try:
                results[number] = work(parts[number])
            except Exception as error:
                errors[number] = error

    others = [_pool(os.getpid()).submit(share) for _ in range(1, threads)]
    try:
        share()
    finally:
        waiting.clear()
        wait(others)  # so that after an error none is still at work
    if errors:
        raise errors[min(errors)]  # the one that a single thread would have met
    return [results[number] for number in range(len(parts))]


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool a process: threads do not survive a fork."""
    return ThreadPoolExecutor(core_count())
