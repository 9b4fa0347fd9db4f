"""Counting the transitions that a method simulates, and holding it to `max_samples`.

Whatever simulates for a method counts its steps on the current `Meter`. A batch that would pass the
limit raises `SamplesSpentError` in place of being counted, so no result can rest on it. Methods
size their work so that this is rare, and catch it where they already have a policy to return.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from adprun.core.errors import InputError

# Without max_samples, a method that asks `Monitor.is_spent` stops at this many.
USUAL_SAMPLES = 1_000_000
# A pilot run, which only sets a method's scales, may take this share of what is left.
PILOT_SHARE = 0.1


class SamplesSpentError(InputError):
    """A method has simulated more than it may use."""


class Meter:
    """The samples of one run.

    Attributes:
        limit: The run's `max_samples`, if it has one.
        used: How many have been counted.
        usual: Where a method with no budget of its own stops, if there is no limit.
        batch: The most that one step of a sampler has taken; 0 if there is no sampler.
    """

    def __init__(self, limit: int | None = None) -> None:
        self.limit = limit
        self.used = 0
        self.usual = USUAL_SAMPLES
        self.batch = 0
        self._ceiling = limit or math.inf

    @property
    def left(self) -> float:
        """How many more may be counted, which is infinite without a limit."""
        return self._ceiling - self.used

    @property
    def budget(self) -> int:
        return self.limit or self.usual

    def count(self, samples: int) -> None:
        if self.used + samples > self._ceiling:
            raise SamplesSpentError(
                f"max_samples={self.limit:,} is too few for this method on this model: after "
                f"{self.used:,} samples, its next piece of work takes {samples:,}."
            )
        self.used += samples

    def afforded(self, effort: float, samples: float) -> float:
        """Return the effort that the limit allows a method that takes so many at an effort of 1."""
        return min(effort, self.left / samples)

    def for_pilot(self, count: int, samples_each: int = 1) -> int:
        """Return how many of so many steps or paths a pilot run can afford."""
        return int(min(count, max(1, PILOT_SHARE * self.left / samples_each)))

    @contextmanager
    def sharing(self, share: float) -> Iterator[None]:
        """Let the work in this block have only a share of what is left."""
        ceiling = self._ceiling
        self._ceiling = self.used + share * self.left
        try:
            yield
        finally:
            self._ceiling = ceiling


_CURRENT: ContextVar[Meter | None] = ContextVar("meter", default=None)


def meter() -> Meter:
    """Return the meter of the method at work, or outside one a meter that nobody reads."""
    return _CURRENT.get() or Meter()


@contextmanager
def counting_on(current: Meter | None) -> Iterator[None]:
    """Count this block's samples on a meter; or with None, not at all."""
    token = _CURRENT.set(current)
    try:
        yield
    finally:
        _CURRENT.reset(token)


def count_on(current: Meter) -> None:
    """Count on this meter from now on, for a method whose `solve` was called without a run."""
    found = _CURRENT.get()
    if found is not current and not (found and found.limit):
        _CURRENT.set(current)
