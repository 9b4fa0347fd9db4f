"""How an algorithm reports its progress without knowing who is watching."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, Self

import numpy as np

from adprun.core.deadline import Deadline
from adprun.core.processes import meanwhile
from adprun.core.threads import thread_count

Stop = Literal["converged", "budget", "diverged"]
Advance = Callable[[int, int], int | None]
Progress = Callable[[int, int | None], None]  # hears how much is done, and of how much if known

CALL_SECONDS = 0.1  # compiled calls return this often, for the progress bar and for Ctrl-C


def unwatched(done: int, total: int | None) -> None:
    """Ignore a report of progress."""


class Forecast(int):
    """A total that is not known, but guessed from the work so far."""

    warning = ""  # for work whose first step is too long to wait for


@dataclass
class Relay:
    """Progress for whoever is listening by now."""

    listener: Progress

    def __call__(self, done: int, total: int | None) -> None:
        self.listener(done, total)


class Snapshot(NamedTuple):
    """Where an algorithm has got to. Its policy is built only if a checkpoint is scored."""

    samples: int
    metrics: dict[str, float]
    policy: Callable[[], Any]


class Monitor:
    """Keeps a trace of bounded size. Its clock stops while a checkpoint is being scored.

    Examples:
        >>> monitor = adprun.Monitor()
        >>> monitor.tick(error=0.5)
        >>> monitor.trace[0]["error"]
        0.5
    """

    def __init__(
        self,
        progress: Progress = unwatched,
        score: Callable[[Any], dict[str, float | None]] | None = None,
        checkpoints: int = 0,
        _rehearse: Callable[[Any], None] | None = None,
    ) -> None:
        self.trace: list[dict[str, float | None]] = []
        self.scoring_seconds = 0.0
        self.progress = progress
        self._score = score
        self._checkpoints = checkpoints
        self._rehearse = _rehearse
        self._origin = time.perf_counter()
        self.ticks = self._next_tick = 0
        self.due: int | None = None  # the ticks that there will be, or a forecast of them
        self.work = 0.0  # of learning, in the steps of a small model
        self.due_work: float | None = None  # what that may come to, where it is known
        self.deadline = Deadline()
        self.takes_interrupt = False  # whether Ctrl-C is for the learner; in a sweep it is not

    def tick(self, **metrics: float) -> None:
        """Count one iteration of a method whose length is not known ahead.

        Args:
            **metrics: Numbers for the trace, by name.
        """
        self.ticks += 1
        if not self.work:
            self.progress(self.ticks, self.due if self.due and self.ticks <= self.due else None)
        if self.ticks >= self._next_tick:
            self.trace.append({"iteration": self.ticks, "seconds": self._seconds(), **metrics})
            self._next_tick = math.ceil(1.03 * self.ticks)

    def spend(self, work: float) -> None:
        """Count work, which from then on is the measure of progress."""
        self.work += work
        self.show_work()

    def show_work(self) -> None:
        self.progress(int(self.work), int(max(self.due_work, self.work)) if self.due_work else None)

    @contextmanager
    def until(self, deadline: Deadline) -> Iterator[None]:
        """Heed a deadline within this block, for a method that can stop at any time."""
        self.deadline = deadline
        with deadline.heeded(self.takes_interrupt):
            yield

    @contextmanager
    def aside(self) -> Iterator["Monitor"]:
        """Yield a monitor for a side task, which stays out of the trace."""
        other = Monitor(self.progress)
        other.deadline = self.deadline
        other.work = self.work
        yield other
        self.work = other.work

    def unscored(self) -> Self:
        """Stop scoring checkpoints, since the policies are not yet those of the scored model."""
        self._score = self._rehearse = None
        return self

    def drive(
        self, total: int, advance: Advance, observe: Callable[[int], Snapshot]
    ) -> tuple[int, Stop]:
        """Run iterations 0 to total - 1; return how many ran, and why no more did.

        `advance(first, last)` runs some. If the method converges, it returns how many have run in
        all. Its results must not depend on how the range is cut. A metric that is not finite
        means divergence. It stops early if it runs `until` a deadline.
        """
        with self._rehearsal(observe):
            advance(0, 0)  # compile before the clock starts
        self._origin = time.perf_counter()
        rounds = _round_numbers(total)
        scored = set(rounds[::-1][: self._checkpoints])
        done = 0
        stride = 1
        for mark in _marks(total, rounds):
            while done < mark:
                began = time.perf_counter()
                first = done
                last = min(mark, done + stride)
                if converged := advance(first, last):
                    self._record(converged, observe(converged), score=False)
                    return converged, "converged"
                done = last
                pace = (last - first) / max(time.perf_counter() - began, 1e-6)
                stride = max(1, min(4 * stride, int(pace * CALL_SECONDS)))
                self.progress(done, total)
                if done < total and self.deadline.has_passed():
                    is_finite = self._record(done, observe(done), score=False)
                    return done, "budget" if is_finite else "diverged"
            if not self._record(done, observe(done), score=done in scored):
                return done, "diverged"
        return done, "budget"

    def _rehearsal(self, observe: Callable[[int], Snapshot]) -> AbstractContextManager[Any]:
        """Let another core compile the score's loops while the method's loop is compiled."""
        if (rehearse := self._rehearse) is None or thread_count() < 2:
            return nullcontext()
        return meanwhile(lambda: rehearse(observe(0).policy()))

    def _record(self, done: int, snapshot: Snapshot, score: bool) -> bool:
        """Add a row to the trace, and return whether its metrics are finite."""
        row: dict[str, float | None] = {"iteration": done, "samples": snapshot.samples}
        self.work = snapshot.samples
        row |= {"seconds": self._seconds(), **snapshot.metrics}
        finite = all(map(math.isfinite, snapshot.metrics.values()))
        if finite and score and self._score:
            with self._paused():
                row |= self._score(snapshot.policy())
        self.trace.append(row)
        return finite

    def _seconds(self) -> float:
        return time.perf_counter() - self._origin

    @contextmanager
    def _paused(self) -> Iterator[None]:
        began = time.perf_counter()
        yield
        spent = time.perf_counter() - began
        self._origin += spent
        self.scoring_seconds += spent


def _round_numbers(total: int) -> list[int]:
    """Return 1, 2, 5, 10, 20, ... below the total."""
    numbers = (digit * 10**power for power in range(len(str(total))) for digit in (1, 2, 5))
    return [number for number in numbers if number < total]


def _marks(total: int, rounds: list[int]) -> list[int]:
    """Return the iterations at which the trace gets a row, spread both evenly and by decades."""
    spread = np.concatenate([np.linspace(0, total, 101)[1:-1], np.geomspace(1, total, 40)[:-1]])
    return sorted({*rounds, *(min(total, math.ceil(mark)) for mark in spread), total})
