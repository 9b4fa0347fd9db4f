"""Iterating a Bellman operator until the span bound proves the answer.

With d = T v - v and discount g < 1, the fixed point lies between T v + g/(1-g) min d and
T v + g/(1-g) max d (MacQueen, 1966), and so does the value of a policy greedy for v. Without
discounting, every state's gain lies between min d and max d (Odoni, 1969).
"""

from collections.abc import Callable

import numpy as np

from adprun.core.arrays import EPSILON, Floats, largest
from adprun.exact.proved import Goal, ProvedValues
from adprun.tables.backup import Rounding, Span, Sweep

DAMPING = 0.8  # the share of each undiscounted step that is taken; less than 1 breaks periodicity
RECENTRE = 64  # sweeps; in between, subtracting the mean step keeps the values near zero
STALL_CHECK = 10_000  # sweeps between checks that the goal is still within reach


def centred(values: Floats) -> Floats:
    """A constant shift changes no bound, and small numbers round less."""
    return values - (values.min() + values.max()) / 2


def damp(before: Floats, after: Floats) -> None:
    """Take back part of a step, in place."""
    after -= before
    after *= DAMPING
    after += before


def span_bound(after: Floats, span: Span, discount: float, noise: float) -> ProvedValues:
    """The midpoint of MacQueen's interval around `after` = T v."""
    low, high = span
    values = after + discount / (1 - discount) * (low + high) / 2
    error = (discount * (high - low) / 2 + noise) / (1 - discount)
    return ProvedValues(values, error + 4 * EPSILON * largest(values))


class Pace:
    """Notices sweeps that will not finish: the chain mixes too slowly, or the gains differ."""

    def __init__(self, accelerated: bool = False) -> None:
        self._earlier, self._interval = np.inf, STALL_CHECK // (10 if accelerated else 1)

    def is_hopeless(self, iteration: int, change: float) -> bool:
        if iteration % self._interval:
            return False
        earlier, self._earlier = self._earlier, change
        return change > 0.9 * earlier


def iterate_discounted(
    sweep: Sweep,
    rounding: Rounding,
    discount: float,
    values: Floats,
    goal: Goal,
    accelerate: Callable[[Floats, Floats], None] | None = None,
) -> ProvedValues:
    """`accelerate(v, w)` may move w = T v - constant nearer the answer, and may overwrite v."""
    values, out = centred(values), np.empty_like(values)
    patience = 20 + min(1 / (1 - discount), 10_000)  # exact arithmetic would never stall
    target, pace = goal.tolerance, Pace(bool(accelerate))
    shift, noise, best, stalled = 0.0, 0.0, np.inf, 0
    for iteration in range(1, goal.max_iterations + 1):
        low, high = sweep(values, out, shift)
        middle, width = (low + high) / 2, (high - low) / 2
        goal.monitor.tick(error=discount * width / (1 - discount))
        best, stalled = (width, 0) if width < best else (best, stalled + 1)
        noise = rounding.among(values, out) if iteration % RECENTRE == 1 else noise
        settled = discount * width <= noise / 4 or stalled > patience
        settled = pace.is_hopeless(iteration, width) or settled
        last = settled or iteration == goal.max_iterations
        if last or discount * width + noise <= target * (1 - discount):
            noise = rounding.among(values, out + shift)
            found = span_bound(out + shift, (low, high), discount, noise)
            if last or found.error <= (target := np.min(goal.target(found.values))):
                break
        if accelerate:
            accelerate(values, out)
        if accelerate or iteration % RECENTRE == 0:
            out -= (out.min() + out.max()) / 2
        values, out, shift = out, values, middle
    return ProvedValues(found.values, found.error, settled or not last)


def iterate_average(
    sweep: Sweep,
    rounding: Rounding,
    bias: Floats,
    goal: Goal,
    accelerate: Callable[[Floats, Floats], None] | None = None,
) -> ProvedValues:
    """Damped relative value iteration. It converges when all states share one gain."""
    bias, out = centred(bias), np.empty_like(bias)
    gain, error, settled, pace = 0.0, np.inf, False, Pace(bool(accelerate))
    for iteration in range(1, goal.max_iterations + 1):
        low, high = sweep(bias, out, gain)
        gain = (low + high) / 2
        noise = rounding.among(bias, out) + EPSILON * abs(gain)
        error = (high - low) / 2 + noise
        goal.monitor.tick(error=error)
        target = goal.tolerance * (1.0 if goal.start is None else min(1.0, abs(gain)))
        if settled := pace.is_hopeless(iteration, error) or error <= max(target, 3 * noise):
            break
        damp(bias, out)
        if accelerate:
            accelerate(bias, out)
        np.subtract(out, (out.min() + out.max()) / 2, out=bias)
    return ProvedValues(np.full(len(bias), gain), error, settled, bias - bias[0])
