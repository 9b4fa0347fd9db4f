"""Iterating a Bellman operator until the span bound proves the answer.

With d = T v - v and discount g < 1, the fixed point lies between T v + g/(1-g) min d and
T v + g/(1-g) max d (MacQueen, 1966), and so does the value of a policy greedy for v. Without
discounting, every state's gain lies between min d and max d (Odoni, 1969).
"""

import math
from collections.abc import Callable

import numpy as np

from adprun.compiling.linking import specialise
from adprun.compiling.loops import vectorised
from adprun.core.arrays import EPSILON, Floats, largest
from adprun.core.monitor import Forecast
from adprun.core.threads import in_parallel
from adprun.exact.proved import Goal, ProvedValues
from adprun.tables.backup import Rounding, Span, Sweep, equal_shares

DAMPING = 0.8  # the share of each undiscounted step that is taken; less than 1 breaks periodicity
RECENTRE = 64  # sweeps; in between, subtracting the mean step keeps the values near zero
MOMENTUM, OVERSHOOT = 0.35, 0.3  # the first shares of the last step, and of the new one
MOMENTUM_CHECK = 32  # sweeps between checks of those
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
    """Foresees the end of sweeps. None comes if the chain mixes too slowly, or the gains differ."""

    def __init__(self, accelerated: bool = False) -> None:
        self._earlier, self._interval = np.inf, STALL_CHECK // (10 if accelerated else 1)
        self._errors: list[float] = []  # at iterations 1, 2, 4, ...

    def report(self, goal: Goal, iteration: int, error: float) -> None:
        """The error is taken to go on shrinking as it did over the later iterations."""
        if iteration.bit_count() == 1:
            self._errors.append(error)
        since = max(0, len(self._errors) - 2)
        if math.inf > self._errors[since] > 1.000001 * error and error > goal.tolerance:
            rate = math.log(self._errors[since] / error) / (iteration - 2**since)
            left = min(math.log(error / goal.tolerance) / rate, goal.max_iterations - iteration)
            goal.monitor.due = Forecast(goal.monitor.ticks + 1 + left)
        goal.monitor.tick(error=error)

    def is_hopeless(self, iteration: int, change: float) -> bool:
        if iteration % self._interval:
            return False
        earlier, self._earlier = self._earlier, change
        return change > 0.9 * earlier


class Momentum:
    """Lengthens each step, and adds a share of the last (Polyak, 1964):

        v <- v + (1 + overshoot) (T v - v) + momentum (the last step).

    Goyal and Grand-Clement (2023) apply this to value iteration. It about halves the sweeps of a
    chain that drifts slowly, but may set another swinging. So both shares are cut whenever the span
    shrinks less than plain sweeps would have made it.
    """

    def __init__(self, states: int, discount: float) -> None:
        self._step, self._strength = np.zeros(states, np.float32), 1.0
        self._width, self._shrinking = np.inf, discount**MOMENTUM_CHECK
        self._shares, self._add = equal_shares(np.arange(states + 1), states), specialise(_carry)

    def carry(self, iteration: int, width: float, before: Floats, after: Floats) -> None:
        if iteration % MOMENTUM_CHECK == 0:
            self._strength *= 1.0 if width <= self._shrinking * self._width else 2 / 3
            self._width = width
        parts = [(before[a:b], after[a:b], self._step[a:b]) for a, b in self._shares]
        in_parallel(lambda part: self._add(self._strength, *part), parts)


@vectorised
def _carry(strength: float, before: Floats, after: Floats, step: Floats) -> None:
    overshoot, momentum = strength * OVERSHOOT, strength * MOMENTUM
    for state in range(len(step)):
        after[state] += overshoot * (after[state] - before[state]) + momentum * step[state]
        step[state] = min(max(after[state] - before[state], -1e30), 1e30)


def iterate_discounted(
    sweep: Sweep,
    rounding: Rounding,
    discount: float,
    values: Floats,
    goal: Goal,
    accelerate: Callable[[Floats, Floats], None] | None = None,
    momentum: Momentum | None = None,
) -> ProvedValues:
    """`accelerate(v, w)` may move w = T v - constant nearer the answer, and may overwrite v."""
    values, out = centred(values), np.empty_like(values)
    patience = 20 + min(1 / (1 - discount), 10_000)  # exact arithmetic would never stall
    target, pace = goal.tolerance, Pace(bool(accelerate))
    shift, noise, best, stalled = 0.0, 0.0, np.inf, 0
    for iteration in range(1, goal.max_iterations + 1):
        low, high = sweep(values, out, shift)
        middle, width = (low + high) / 2, (high - low) / 2
        pace.report(goal, iteration, discount * width / (1 - discount))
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
        if momentum:
            momentum.carry(iteration, width, values, out)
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
        pace.report(goal, iteration, error)
        target = goal.tolerance * (1.0 if goal.start is None else min(1.0, abs(gain)))
        if settled := pace.is_hopeless(iteration, error) or error <= max(target, 3 * noise):
            break
        damp(bias, out)
        if accelerate:
            accelerate(bias, out)
        np.subtract(out, (out.min() + out.max()) / 2, out=bias)
    return ProvedValues(np.full(len(bias), gain), error, settled, bias - bias[0])
