"""From a value and an optimum or a bound, each with its error, to a gap that they support.

Write v for the value and v* for the optimum, both maximised, with the errors e and e*. Then

    gap = (v* - v) / |v*|,    and it is at most  (v* - v + e + e*) / (|v*| - e*).

With only a bound b, the optimum lies somewhere from v - e up to b plus its error, and the gap is
greatest at the upper end. No gap is given if that range holds zero.

A value that beats the optimum or a bound, by more than the errors explain, is a *contradiction*.
The score then says so, and gives no gap. Every score passes through this module, whatever the
model.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np
from scipy import special

from adprun.bounds import Bound
from adprun.core.arrays import EPSILON
from adprun.core.wording import meets_limits
from adprun.evaluation.score import Score
from adprun.exact.proved import ROUNDED
from adprun.numerics.statistics import mean_interval
from adprun.simulation.sampling import CLEAR

# An exact shortfall that lies within its errors is called a gap of 0, if those errors are no more
# than this share of the optimum. A larger share would let a real gap pass as none.
RESOLVED = 1e-5


def supported(score: Score) -> Score:
    """Return the score without its value, if that or its error is not a finite number."""
    if score.value is None or np.isfinite(np.array([score.value, score.value_error], float)).all():
        return score
    reason = "its numbers overflow, or its error cannot be found"
    return replace(without_gap(score, reason), value=None, value_error=None, shared_error=None)


def without_gap(score: Score, reason: str) -> Score:
    return replace(score, gap=None, gap_error=None, gap_at_most=None, unresolved=reason)


def with_gap(score: Score, sign: float, negligible: Callable[[], float]) -> Score:
    """Return the score with the gap between its value and its optimum.

    Args:
        score: It is returned as it is if it lacks either, or is unresolved.
        sign: 1 if the numbers are rewards, and -1 if they are costs.
        negligible: Gives an error that is too small to matter, even beside an optimum of zero.
    """
    if score.value is None or score.optimum is None or score.unresolved:
        return score
    assert score.value_error is not None and score.optimum_error is not None
    if _beats(score, sign, score.optimum, score.optimum_error):
        reason = _excess_in_words(score, "the optimum", score.optimum) + _CONTRADICTION
        # Paths may have missed a rare event, but two exact numbers cannot both be right.
        return replace(without_gap(score, reason), beats_bound=not score.paths)

    shortfall = sign * (score.optimum - score.value)
    error = score.value_error + score.optimum_error
    size = abs(score.optimum)
    least_size = size - score.optimum_error
    score = replace(score, shortfall=shortfall, shortfall_at_most=max(0.0, shortfall + error))
    if least_size <= 0:
        if abs(shortfall) <= error <= negligible():
            return replace(score, gap=0.0, gap_error=0.0, gap_at_most=0.0)
        reason = "the optimum is zero to within its error, and a gap is a fraction of it"
        return without_gap(score, reason)

    score = replace(score, gap_at_most=max(0.0, shortfall + error) / least_size)
    if score.gap is not None:  # a family has measured it path by path, which is sharper
        return score
    if score.evaluation == "exact" and abs(shortfall) <= error:
        if error > RESOLVED * size:
            return replace(score, unresolved="the errors are larger than the shortfall")
        shortfall = 0.0
    return replace(score, gap=shortfall / size, gap_error=error / size, shortfall=shortfall)


def with_bound(score: Score, bound: Bound | None, sign: float) -> Score:
    """Return the score with the bound; and if it has no optimum, with the most its gap can be."""
    if bound is None or bound.objection:
        return score
    if score.value is None and score.paths and bound.error:
        return score  # its paths supported no value, and a sampled bound rests on such paths too
    bounded = replace(score, bound=bound.value, bound_error=bound.error, bound_method=bound.method)
    if score.value is None or score.value_error is None:
        return bounded
    held = held_to(score, bound, sign)
    if held.beats_bound:
        return held
    if score.optimum is not None or score.unresolved:
        return bounded
    low = sign * score.value - score.value_error
    high = sign * bound.value + bound.error
    bounded = replace(bounded, shortfall_at_most=max(0.0, high - low))
    if low < high and low <= 0 <= high:
        return replace(bounded, unresolved="the optimum may be zero, and a gap is a fraction of it")
    return replace(bounded, gap_at_most=max(0.0, high - low) / abs(high) if high else 0.0)


def held_to(score: Score, bound: Bound, sign: float) -> Score:
    """Return the score marked as beating the bound, if its value or its optimum does.

    A policy that breaks a limit may well beat the bound, which is for those that meet the limits.
    """
    if not meets_limits(vars(score)):
        return score
    name = f"the bound ({bound.method})"
    room = CLEAR * bound.error
    optimums_room = room + (score.optimum_error or 0) + ROUNDED * abs(bound.value)
    if score.optimum is not None and sign * (score.optimum - bound.value) > optimums_room:
        reason = f"the optimum beats {name}, {bound.value:.8g}"
        reason += _FALSE_DECLARATION if bound.is_declared else ""
    elif _beats(score, sign, bound.value, room):
        reason = _excess_in_words(score, name, bound.value)
        reason += _FALSE_DECLARATION if bound.is_declared else _CONTRADICTION
    else:
        return score
    score = replace(score, shortfall=None, shortfall_at_most=None)
    return replace(without_gap(score, reason), beats_bound=True)


def tightest(bounds: Iterable[Bound | None], sign: float) -> Bound | None:
    """Return the best of them. One that says nothing is returned only if all are such."""

    def looseness(bound: Bound) -> float:
        return np.inf if bound.objection else sign * bound.value + bound.error

    return min(filter(None, bounds), key=looseness, default=None)


def difference(score: Score, other: Score, sign: float) -> tuple[float | None, float | None]:
    """Return how much better one value is than another, and the error of that; or None for both.

    Two that met the same random numbers are compared path by path, which is usually far sharper.
    """
    if score.value is None or other.value is None:
        return None, None
    assert score.value_error is not None and other.value_error is not None
    error = score.value_error + other.value_error
    if score._returns is not None and other._returns is not None:
        common = min(len(score._returns), len(other._returns))
        paired, paired_error = mean_interval(score._returns[:common] - other._returns[:common])
        paired_error += (score.shared_error or 0.0) + (other.shared_error or 0.0)
        if paired_error <= error:
            return paired, paired_error
    return sign * (score.value - other.value), error


def lead_over(score: Score, other: Score, sign: float) -> tuple[float | None, float | None]:
    """Return the same as fractions of the other's value, unless that may be zero."""
    if not other.value or other.value_error is None or other.value_error >= abs(other.value):
        return None, None
    lead, error = difference(score, other, sign)
    if lead is None or error is None:
        return None, None
    fraction = lead / abs(other.value)
    return fraction, (error + abs(fraction) * other.value_error) / abs(other.value)


_CONTRADICTION = (
    ", which is a contradiction: the paths missed a rare event, or the model's statements disagree"
)
_FALSE_DECLARATION = (
    ", so parts() or relaxations() declares something that is not true of the model"
)


def _beats(score: Score, sign: float, best: float, error: float) -> bool:
    """Return whether the value beats the best possible by more than their errors can explain."""
    assert score.value is not None and score.value_error is not None
    margin = _clear_margin(score.paths) if score.paths else 1.0
    room = margin * score.value_error + error
    return not sign * (score.value - best) <= room + 4 * EPSILON * abs(best)


def _clear_margin(paths: int) -> float:
    """Return the multiple of a 95% error that chance exceeds in one such sample in 10,000."""
    usual, rare = special.stdtrit(max(1, paths - 1), [0.975, 0.99995])
    return max(CLEAR, float(rare / usual))


def _excess_in_words(score: Score, name: str, best: float) -> str:
    return f"the value {score.value:.8g} beats {name}, {best:.8g}, by more than its error"
