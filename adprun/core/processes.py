"""Other processes of our own."""

import functools
import multiprocessing
import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TypeVar

POLL_SECONDS = 0.25

Result = TypeVar("Result")


@functools.cache
def end_with(parent: int) -> None:
    """An orphan would go on with the work that it was given."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(POLL_SECONDS)
        os._exit(1)

    if os.getppid() != parent:
        os._exit(1)
    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def meanwhile(
    find: Callable[[], Result], waiting: Callable[[], None]
) -> Iterator[Callable[[], Result | None]]:
    """Call `find` in a copy of this process, since threads cannot compile side by side.

    It yields a function that waits for the result. That is None if the copy failed or could not be
    made; whoever then does the work itself will meet the error in the usual way.
    """
    receiver, sender = multiprocessing.Pipe(duplex=False)
    parent, child = os.getpid(), None
    if sys.platform == "linux":  # elsewhere the system's own libraries do not survive a fork
        with suppress(OSError), warnings.catch_warnings(action="ignore"):
            child = os.fork()
    if child == 0:
        try:
            signal.signal(signal.SIGINT, signal.SIG_IGN)
            signal.set_wakeup_fd(-1)
            os.environ["OMP_NUM_THREADS"] = "1"
            end_with(parent)
            sender.send(find())
        finally:
            os._exit(0)
    sender.close()

    def result() -> Result | None:
        while not receiver.poll(POLL_SECONDS):
            waiting()
        with suppress(EOFError):
            found: Result = receiver.recv()
            return found
        return None

    try:
        yield result
    finally:
        receiver.close()
        if child:
            os.kill(child, signal.SIGKILL)
            os.waitpid(child, 0)
