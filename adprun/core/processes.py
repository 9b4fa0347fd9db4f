"""Other processes of our own.

A fork copies only the thread that calls it. A library whose other threads were left behind waits
for them for ever. So a copy is made only where there are no such threads, and one that stalls even
so is given up. Either way the work is then done in place.
"""

import functools
import multiprocessing
import os
import signal
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from adprun.core.threads import has_foreign_threads, start_helper

POLL_SECONDS = 0.25
# A copy must get some work done within this many polls. Fewer risks giving up on a slow disk.
STALL_POLLS = 20
# That means this much processor time, which is more than an idle copy uses.
STALL_SECONDS = 0.03

Question = TypeVar("Question")
Result = TypeVar("Result")


@functools.cache
def end_with(parent: int) -> None:
    """End this process when its parent does. An orphan would go on with its work."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(POLL_SECONDS)
        os._exit(1)

    if os.getppid() != parent:
        os._exit(1)
    start_helper(watch)


def may_fork() -> bool:
    """Return whether a copy could go on. Only on Linux do the system's libraries survive one."""
    return sys.platform == "linux" and not has_foreign_threads()


@contextmanager
def meanwhile(
    find: Callable[[], Result], waiting: Callable[[], None] = lambda: None
) -> Iterator[Callable[[], Result | None]]:
    """Call `find` in a copy of this process, since threads cannot compile or draw side by side.

    It yields a function that waits for the result. That is None if the copy failed or could not be
    made; whoever then does the work itself will meet the error in the usual way.
    """
    with _copy(lambda pipe: pipe.send(find())) as copy:
        yield lambda: copy.answer(waiting)


@contextmanager
def standing_by(
    prepare: Callable[[], object], answer: Callable[[Question], Result]
) -> Iterator[Callable[[Question], Result | None]]:
    """Start a copy that gets ready now, and yield a function that asks it one question."""

    def serve(pipe: Connection) -> None:
        prepare()
        pipe.send(True)
        pipe.send(answer(pipe.recv()))

    def ask(question: Question) -> Result | None:
        if not copy.answer():  # a long question would wait for one that is not listening
            return None
        with suppress(OSError):
            copy.pipe.send(question)
        found: Result | None = copy.answer()
        return found

    with _copy(serve) as copy:
        yield ask


class _Copy(NamedTuple):
    pipe: Connection
    process: int | None  # None if there is no copy

    def answer(self, waiting: Callable[[], None] = lambda: None) -> Any:
        """Return what it sends next, or None if it has gone or has stalled."""
        with suppress(EOFError, OSError):
            while self.process:
                used = self._processor_seconds()
                for _ in range(STALL_POLLS):
                    if self.pipe.poll(POLL_SECONDS):
                        return self.pipe.recv()
                    waiting()
                if self._processor_seconds() - used < STALL_SECONDS:
                    self.pipe.close()  # so that it is not waited for again
                    break
        return None

    def _processor_seconds(self) -> float:
        with suppress(OSError):  # it may have answered and gone
            fields = Path(f"/proc/{self.process}/stat").read_text().rpartition(")")[2].split()
            return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")
        return 0.0


@contextmanager
def _copy(work: Callable[[Connection], None]) -> Iterator[_Copy]:
    """Run the work in a copy that has one thread and no output, and is ended with the block."""
    ours, theirs = multiprocessing.Pipe()
    parent = os.getpid()
    child = None
    # Where children are reaped unseen, the id of one that has ended could be another's by now.
    if may_fork() and signal.getsignal(signal.SIGCHLD) != signal.SIG_IGN:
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
        yield _Copy(ours, child)
    finally:
        ours.close()
        if child:
            os.kill(child, signal.SIGKILL)
            os.waitpid(child, 0)
