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
from multiprocessing.connection import Connection
from typing import Any, TypeVar

POLL_SECONDS = 0.25

Question = TypeVar("Question")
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
    find: Callable[[], Result], waiting: Callable[[], None] = lambda: None
) -> Iterator[Callable[[], Result | None]]:
    """Call `find` in a copy of this process, since threads cannot compile or draw side by side.

    It yields a function that waits for the result. That is None if the copy failed or could not be
    made; whoever then does the work itself will meet the error in the usual way.
    """
    with _copy(lambda pipe: pipe.send(find())) as pipe:
        yield lambda: _answer(pipe, waiting)


@contextmanager
def standing_by(
    prepare: Callable[[], object], answer: Callable[[Question], Result]
) -> Iterator[Callable[[Question], Result | None]]:
    """The same for a copy that gets ready now, and is asked one question later."""

    def serve(pipe: Connection) -> None:
        prepare()
        pipe.send(answer(pipe.recv()))

    def ask(question: Question) -> Result | None:
        with suppress(OSError):
            pipe.send(question)
        found: Result | None = _answer(pipe, lambda: None)
        return found

    with _copy(serve) as pipe:
        yield ask


def _answer(pipe: Connection, waiting: Callable[[], None]) -> Any:
    with suppress(EOFError, OSError):  # the other end has gone
        while not pipe.poll(POLL_SECONDS):
            waiting()
        return pipe.recv()
    return None


@contextmanager
def _copy(work: Callable[[Connection], None]) -> Iterator[Connection]:
    """It has one thread and no voice, and is ended with the block."""
    ours, theirs = multiprocessing.Pipe()
    parent, child = os.getpid(), None
    if sys.platform == "linux":  # elsewhere the system's own libraries do not survive a fork
        with suppress(OSError), warnings.catch_warnings(action="ignore"):
            child = os.fork()
    if child == 0:
        try:
            signal.signal(signal.SIGINT, signal.SIG_IGN)
            signal.set_wakeup_fd(-1)
            os.environ["OMP_NUM_THREADS"] = "1"
            for stream in (1, 2):  # or a model that prints would be heard twice
                os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
            end_with(parent)
            work(theirs)
        finally:
            os._exit(0)
    theirs.close()
    try:
        yield ours
    finally:
        ours.close()
        if child:
            os.kill(child, signal.SIGKILL)
            os.waitpid(child, 0)
