"""Iterating a Bellman operator until the span bound proves the answer.

With d = T v - v and discount g < 1, the fixed point lies between T v + g/(1-g) min d and
T v + g/(1-g) max d (MacQueen, 1966), and so does the value of a policy greedy for v. Without
discounting, every state's gain lies between min d and max d (Odoni, 1969).
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from adprun.core.arrays import EPSILON, Array, Floats, largest
from adprun.core.monitor import Monitor
from adprun.tables.backup import Span, Sweep

DAMPING = 0.8  # the share of each undiscounted step that is taken; less than 1 breaks periodicity
RECENTRE = 64  # sweeps; in between, subtracting the mean step keeps the values near zero
STALL_CHECK = 10_000  # sweeps without progress that show the states to have unequal gains


@dataclass(frozen=True, eq=False)
class Bounded:
    """Values, each within `error` of the truth, rounding included."""

    values: Floats
    error: float
    settled: bool = True  # False if more iterations would have lowered the error
    bias: Floats | None = None  # relative values, where `values` are gains


@dataclass(frozen=True)
class Goal:
    tolerance: float
    max_iterations: int
    monitor: Monitor


def rounding(terms: int, *vectors: Floats) -> float:
    """A bound on the rounding error of one backup among values of these sizes."""
    return (terms + 3) * EPSILON * sum(map(largest, vectors))


def centred(values: Floats) -> Floats:
    """A constant shift changes no bound, and small numbers round less."""
    return values - (values.min() + values.max()) / 2


def span_bound(after: Floats, span: Span, discount: float, noise: float) -> Bounded:
    """The midpoint of MacQueen's interval around `after` = T v."""
    low, high = span
    values = after + discount / (1 - discount) * (low + high) / 2
    error = (discount * (high - low) / 2 + noise) / (1 - discount)
    return Bounded(values, error + 4 * EPSILON * largest(values))


def iterate_discounted(
    sweep: Sweep,
    terms: int,
    discount: float,
    values: Floats,
    goal: Goal,
    correct: Callable[[Floats], Array] | None = None,
) -> Bounded:
    """`correct` may guess, from a residual scaled to [-1, 1], what later sweeps would add."""
    values, out = centred(values), np.empty_like(values)
    patience = 20 + min(1 / (1 - discount), 10_000)  # exact arithmetic would never stall
    shift, noise, best, stalled = 0.0, 0.0, np.inf, 0
    for iteration in range(1, goal.max_iterations + 1):
        low, high = sweep(values, out, shift)
        middle, width = (low + high) / 2, (high - low) / 2
        goal.monitor.tick(error=discount * width / (1 - discount))
        best, stalled = (width, 0) if width < best else (best, stalled + 1)
        noise = rounding(terms, values, out) if iteration % RECENTRE == 1 else noise
        settled = discount * width <= noise / 4 or stalled > patience
        last = settled or iteration == goal.max_iterations
        if last or discount * width + noise <= goal.tolerance * (1 - discount):
            noise = rounding(terms, values, out + shift)
            found = span_bound(out + shift, (low, high), discount, noise)
            if last or found.error <= goal.tolerance:
                break
        if correct and width > 0:
            out += np.float64(width) * correct((out - values + (shift - middle)) / width)
        if correct or iteration % RECENTRE == 0:
            out -= (out.min() + out.max()) / 2
        values, out, shift = out, values, middle
    return Bounded(found.values, found.error, settled or not last)


def iterate_average(sweep: Sweep, terms: int, bias: Floats, goal: Goal) -> Bounded:
    """Damped relative value iteration. It converges when all states share one gain."""
    bias, out = centred(bias), np.empty_like(bias)
    gain, error, settled, earlier = 0.0, np.inf, False, np.inf
    for iteration in range(1, goal.max_iterations + 1):
        low, high = sweep(bias, out, gain)
        gain = (low + high) / 2
        noise = rounding(terms, bias, out) + EPSILON * abs(gain)
        error = (high - low) / 2 + noise
        goal.monitor.tick(error=error)
        settled = error <= max(goal.tolerance, 3 * noise)
        if iteration % STALL_CHECK == 0:
            earlier, stalled = error, error > earlier * (1 - 1e-9)
        if settled or (iteration % STALL_CHECK == 0 and stalled):
            break
        bias = centred(bias + DAMPING * (out - bias))
    return Bounded(np.full(len(bias), gain), error, settled, bias - bias[0])


def iterate_stages(
    sweeps: Iterable[Sweep], terms: int, shape: tuple[int, ...], monitor: Monitor
) -> Bounded:
    """Backward induction from zero, given the last stage's sweep first. A row a stage."""
    values, error = np.zeros((shape[0] + 1, shape[1])), 0.0
    for stage, sweep in zip(reversed(range(shape[0])), sweeps, strict=True):
        sweep(values[stage + 1], values[stage], 0.0)
        error += rounding(terms, values[stage + 1], values[stage])
        monitor.tick(error=error)
    return Bounded(values[:-1], error)
