"""How an algorithm reports its progress without knowing who is watching."""

import math
import numbers
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, Self

import numpy as np

from adprun.core.deadline import Deadline
from adprun.core.errors import InputError
from adprun.core.processes import meanwhile
from adprun.core.samples import Meter, SamplesSpentError, count_on, counting_on
from adprun.core.threads import thread_count

Stop = Literal["converged", "budget", "diverged"]
Advance = Callable[[int, int], int | None]
Progress = Callable[[int, int | None], None]  # hears how much is done, and of how much if known

CALL_SECONDS = 0.1  # compiled calls return this often, for the progress bar and for Ctrl-C
# Where a method's length is not known, its checkpoints span this many doublings.
DOUBLINGS = 5
# A method that asks so often whether its samples are spent, and takes none, would never stop.
MOST_IDLE_QUESTIONS = 100_000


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
        self._clock: Callable[[], float] = time.perf_counter
        self._origin = self._clock()
        self.ticks = self._next_tick = 0
        self.due: int | None = None  # the ticks that there will be, or a forecast of them
        self.work = 0.0  # of learning, in the steps of a small model
        self.due_work: float | None = None  # what that may come to, where it is known
        self.deadline = Deadline()
        self.takes_interrupt = False  # whether Ctrl-C is for the learner; in a sweep it is not
        self.meter = Meter()
        self.offered: Any = None  # the latest policy that `tick` was given
        self._accept: Callable[[Any], Any] = lambda policy: policy
        self._next_checkpoint = 0.0  # in samples if there is a budget, and else in ticks
        self._used_when_asked: int | None = None  # at the latest `is_spent`
        self._stride = 0  # the most samples between two such questions
        self._idle_questions = 0

    @property
    def is_spent(self) -> bool:
        """Whether the samples would not last until it is next asked, to judge by the gaps so far.

        The budget is `max_samples`; without that a million, or fewer if a step is costly.
        """
        meter = self.meter
        if self._used_when_asked is None:
            count_on(meter)
        taken = 0 if self._used_when_asked is None else meter.used - self._used_when_asked
        self._used_when_asked = meter.used
        self._stride = max(self._stride, taken, meter.batch, 1)
        self._idle_questions = 0 if taken else self._idle_questions + 1
        if self._idle_questions > MOST_IDLE_QUESTIONS:
            raise InputError(
                "The method waits for monitor.is_spent, but takes no samples. Only the steps of "
                "model.sampler and of adprun.to_gym count."
            )
        self.progress(meter.used, meter.budget)
        return meter.used + self._stride > meter.budget

    def tick(self, policy: Any = None, **metrics: float) -> None:
        """Count one iteration of a method whose length is not known ahead.

        Args:
            policy: The method's present policy. The run scores some of those that it is offered,
                for the curve of true gaps.
            **metrics: Numbers for the trace, by name.
        """
        if isinstance(policy, numbers.Real):  # a number that happens to have this name
            metrics["policy"] = float(policy)
            policy = None
        self.ticks += 1
        if not self.work and self._used_when_asked is None:
            self.progress(self.ticks, self.due if self.due and self.ticks <= self.due else None)
        scored = {} if policy is None else self._offer(policy)
        if scored or self.ticks >= self._next_tick:
            self.trace.append(self._row() | metrics | scored)
            self._next_tick = math.ceil(1.03 * self.ticks)

    def _row(self) -> dict[str, Any]:
        samples = {"samples": self.meter.used} if self._shows_samples else {}
        return {"iteration": self.ticks, **samples, "seconds": self._seconds()}

    @property
    def _shows_samples(self) -> bool:
        meter = self.meter
        return bool(meter.used and (meter.limit or meter.batch or self.offered is not None))

    def _offer(self, policy: Any) -> dict[str, Any]:
        """Return the policy's score if a checkpoint is due. The first is checked in any case."""
        is_first = self.offered is None
        self.offered = policy
        is_due = self._is_checkpoint_due(self.meter.budget)
        if not (is_due or is_first):
            return {}
        with self._paused():
            accepted = self._accept(policy)
            return self._score(accepted) if is_due and self._score else {}

    def _is_checkpoint_due(self, budget: int) -> bool:
        """Return whether a checkpoint is due, and if so set the next.

        Of n checkpoints in a budget, the k-th comes at the share (k / (n + 1))**2. That shows both
        the quick gains at first and the slow ones at the end. With no budget they grow by a factor.
        """
        count = self._checkpoints
        meter = self.meter
        if not (count and self._score):
            return False
        if not (meter.used and (meter.limit or self._used_when_asked is not None)):
            is_due = self.ticks >= self._next_checkpoint
            if is_due:
                self._next_checkpoint = self.ticks * 2 ** (DOUBLINGS / count)
            return is_due
        marks = (math.ceil(budget * (k / (count + 1)) ** 2) for k in range(1, count + 1))
        is_due = any(self._next_checkpoint <= mark <= meter.used for mark in marks)
        self._next_checkpoint = meter.used + 1
        return is_due

    @contextmanager
    def watching(self, accept: Callable[[Any], Any], clock: Callable[[], float]) -> Iterator[None]:
        """Count the samples of a method that runs in this block.

        `accept` makes an offered policy ready to be scored, or refuses it. The `clock` is the one
        that the trace is to use from now on.
        """
        self._accept = accept
        self._origin = clock() - self._seconds()
        self._clock = clock
        with counting_on(self.meter):
            yield

    def close(self) -> None:
        """End the trace at the last sample, which is where the final score belongs."""
        last = self.trace[-1] if self.trace else {}
        if self._shows_samples and last.get("samples") != self.meter.used:
            iteration = max(self.ticks, last.get("iteration") or 0)
            self.trace.append(self._row() | {"iteration": iteration})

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
        self._accept = lambda policy: policy
        return self

    def drive(
        self,
        total: int,
        advance: Advance,
        observe: Callable[[int], Snapshot],
        most_samples: int = 1,
        simulated: Callable[[], int] | None = None,
    ) -> tuple[int, Stop]:
        """Run iterations 0 to total - 1; return how many ran, and why no more did.

        `advance(first, last)` runs some. If the method converges, it returns how many have run in
        all. Its results must not depend on how the range is cut. A metric that is not finite
        means divergence. It stops early if it runs `until` a deadline, or at `max_samples`.

        An iteration takes `most_samples`. If it may take fewer, `simulated` gives the number so
        far, apart from any that `advance` has counted itself.
        """
        with self._rehearsal(observe):
            advance(0, 0)  # compile before the clock starts
        self._origin = self._clock()
        meter = self.meter
        if most_samples > meter.left:
            raise SamplesSpentError(
                f"max_samples={meter.limit:,} is too few for one iteration of this method, which "
                f"may take {most_samples + meter.used:,} on this model."
            )
        total = int(min(total, meter.left if simulated else meter.left / most_samples))
        budget = min(meter.budget, meter.used + total * most_samples)
        rounds = _round_numbers(total)
        scored = set() if meter.limit else set(rounds[::-1][: self._checkpoints])
        done = counted = 0
        stride = 1
        for mark in _marks(total, rounds):
            while done < mark:
                began = time.perf_counter()
                first = done
                last = int(min(mark, done + stride, done + meter.left / most_samples))
                converged = advance(first, last)
                done = converged or last
                so_far = simulated() if simulated else done * most_samples
                meter.count(so_far - counted)
                counted = so_far
                if converged:
                    self._record(done, observe(done), score=False)
                    return done, "converged"
                pace = (last - first) / max(time.perf_counter() - began, 1e-6)
                stride = max(1, min(4 * stride, int(pace * CALL_SECONDS)))
                self.progress(done, total)
                if done < total and (meter.left < most_samples or self.deadline.has_passed()):
                    is_finite = self._record(done, observe(done), score=False)
                    return done, "budget" if is_finite else "diverged"
            is_due = done in scored
            if meter.limit and done < total:
                is_due = self._is_checkpoint_due(budget)
            if not self._record(done, observe(done), score=is_due):
                return done, "diverged"
        return done, "budget"

    def _rehearsal(self, observe: Callable[[int], Snapshot]) -> AbstractContextManager[Any]:
        """Let another core compile the score's loops while the method's loop is compiled."""
        if (rehearse := self._rehearse) is None or thread_count() < 2:
            return nullcontext()

        def uncounted() -> None:
            with counting_on(None):
                rehearse(observe(0).policy())

        return meanwhile(uncounted)

    def _record(self, done: int, snapshot: Snapshot, score: bool) -> bool:
        """Add a row to the trace, and return whether its metrics are finite."""
        samples = self.meter.used if self.meter.limit else snapshot.samples
        row: dict[str, float | None] = {"iteration": done, "samples": samples}
        self.work = snapshot.samples
        row |= {"seconds": self._seconds(), **snapshot.metrics}
        finite = all(map(math.isfinite, snapshot.metrics.values()))
        if finite and score and self._score:
            with self._paused():
                row |= self._score(snapshot.policy())
        self.trace.append(row)
        return finite

    def _seconds(self) -> float:
        return self._clock() - self._origin

    @contextmanager
    def _paused(self) -> Iterator[None]:
        """Keep this block's time and samples out of the method's."""
        began = time.perf_counter()
        seconds = self._seconds()
        with counting_on(None):
            yield
        self._origin = self._clock() - seconds
        self.scoring_seconds += time.perf_counter() - began


def _round_numbers(total: int) -> list[int]:
    """Return 1, 2, 5, 10, 20, ... below the total."""
    numbers = (digit * 10**power for power in range(len(str(total))) for digit in (1, 2, 5))
    return [number for number in numbers if number < total]


def _marks(total: int, rounds: list[int]) -> list[int]:
    """Return the iterations at which the trace gets a row, spread both evenly and by decades."""
    spread = np.concatenate([np.linspace(0, total, 101)[1:-1], np.geomspace(1, total, 40)[:-1]])
    return sorted({*rounds, *(min(total, math.ceil(mark)) for mark in spread), total})
