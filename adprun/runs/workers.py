"""Processes that end when their parent does, and that keep a crash to themselves."""

import functools
import multiprocessing
import os
import threading
import time
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from typing import Any, TypeVar

from adprun.core.errors import InputError
from adprun.core.machine import variables

DRIVER = "ADPRUN_DRIVER"  # in a worker's environment: the process id of its sweep
ISOLATED = "ADPRUN_ISOLATED"  # there too: whether each job gets a process of its own
POLL_SECONDS = 0.2

Result = TypeVar("Result")


def in_worker(job: Callable[..., Result], *arguments: Any) -> Result:
    for driver in set(variables(DRIVER)) - {os.getpid()}:
        end_with(driver)
    if not variables(ISOLATED):
        return job(*arguments)
    context = multiprocessing.get_context("fork" if os.name == "posix" else "spawn")
    with ProcessPoolExecutor(1, context, end_with, (os.getpid(),)) as pool:
        try:
            return pool.submit(job, *arguments).result()
        except BrokenExecutor:
            raise InputError("Its process was killed, perhaps for lack of memory.") from None


@functools.cache
def end_with(parent: int) -> None:
    """An orphan would go on taking the jobs that were queued for it."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(POLL_SECONDS)
        os._exit(1)

    if os.getppid() != parent:
        os._exit(1)
    threading.Thread(target=watch, daemon=True).start()
