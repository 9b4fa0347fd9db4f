"""From a value and an optimum or a bound, each with its error, to a gap that they support."""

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

RESOLVED = 1e-5  # an exact shortfall within errors this small, as a fraction, is a gap of 0


def supported(score: Score) -> Score:
    """Return the score without a value that has no finite error. Every score passes here."""
    if score.value is None or np.isfinite(np.array([score.value, score.value_error], float)).all():
        return score
    reason = "its numbers overflow, or its error cannot be found"
    return replace(without_gap(score, reason), value=None, value_error=None, shared_error=None)


def with_gap(score: Score, sign: float, negligible: Callable[[], float]) -> Score:
    """`negligible` gives an error too small to matter even beside an optimum of zero."""
    if None in (score.value, score.optimum) or score.unresolved:
        return score
    assert score.value is not None and score.value_error is not None
    assert score.optimum is not None and score.optimum_error is not None
    if reason := contradiction(score, sign, score.optimum, score.optimum_error, "the optimum"):
        # Paths may have missed a rare event, but two exact numbers cannot both be right.
        return replace(without_gap(score, reason), beats_bound=not score.paths)
    shortfall, error = sign * (score.optimum - score.value), score.value_error + score.optimum_error
    if (size := abs(score.optimum)) <= score.optimum_error:
        if abs(shortfall) <= error <= negligible():
            return replace(score, gap=0.0, gap_error=0.0, gap_at_most=0.0)
        reason = "the optimum is zero to within its error, and a gap is a fraction of it"
        return without_gap(score, reason)
    score = replace(score, gap_at_most=max(0.0, shortfall + error) / (size - score.optimum_error))
    if score.gap is not None:  # measured path by path
        return score
    if score.evaluation == "exact" and abs(shortfall) <= error:
        if error > RESOLVED * size:
            return replace(score, unresolved="the errors are larger than the shortfall")
        shortfall = 0.0
    return replace(score, gap=shortfall / size, gap_error=error / size)


def without_gap(score: Score, reason: str) -> Score:
    return replace(score, gap=None, gap_error=None, gap_at_most=None, unresolved=reason)


def contradiction(score: Score, sign: float, limit: float, error: float, name: str) -> str:
    """Says so if the value beats what no policy can, by more than the errors explain."""
    assert score.value is not None and score.value_error is not None
    room = (_clear(score.paths) if score.paths else 1.0) * score.value_error + error
    if sign * (score.value - limit) <= room + 4 * EPSILON * abs(limit):
        return ""
    return (
        f"the value {score.value:.8g} beats {name}, {limit:.8g}, by more than its error, which is "
        "a contradiction: the paths missed a rare event, or the model's statements disagree"
    )


def _clear(paths: int) -> float:
    """Times a 95% error, so that chance exceeds it once in 10,000 samples however small."""
    usual, rare = special.stdtrit(max(1, paths - 1), [0.975, 0.99995])
    return max(CLEAR, float(rare / usual))


def lead_over(own: Score, other: Score, sign: float) -> tuple[float | None, float | None]:
    """How much better a policy is than another, as a fraction of the other's value; and its error.

    Two that met the same random numbers are compared path by path, which is far sharper.
    """
    if own.value is None or not other.value or own.value_error is None or other.value_error is None:
        return None, None
    lead, error = sign * (own.value - other.value), own.value_error + other.value_error
    if own._returns is not None and other._returns is not None:
        common = min(len(own._returns), len(other._returns))
        paired, spread = mean_interval(own._returns[:common] - other._returns[:common])
        spread += (own.shared_error or 0.0) + (other.shared_error or 0.0)
        lead, error = (paired, spread) if spread <= error else (lead, error)
    if other.value_error >= abs(other.value):
        return None, None
    fraction = lead / abs(other.value)
    return fraction, (error + abs(fraction) * other.value_error) / abs(other.value)


def tightest(bounds: Iterable[Bound | None], sign: float) -> Bound | None:
    """Return the best of them. One that says nothing is returned only if all are such."""

    def looseness(bound: Bound) -> float:
        return np.inf if bound.objection else sign * bound.value + bound.error

    return min(filter(None, bounds), key=looseness, default=None)


def held_to(score: Score, bound: Bound, sign: float) -> Score:
    """Marked as beating the bound, if its value or its optimum does."""
    if not meets_limits(vars(score)):
        return score
    room, name = CLEAR * bound.error, f"the bound ({bound.method})"
    beats = contradiction(score, sign, bound.value, room, name)
    slack = room + (score.optimum_error or 0) + ROUNDED * abs(bound.value)
    if score.optimum is not None and sign * (score.optimum - bound.value) > slack:
        beats = f"the optimum beats {name}, {bound.value:.8g}"
    if not beats:
        return score
    cause = "so parts() or relaxations() declares something that is not true of the model"
    is_declared = bound.method in ("Lagrangian", "easier model")
    reason = f"{beats.partition(', which is')[0]}, {cause}" if is_declared else beats
    return replace(without_gap(score, reason), beats_bound=True)


def with_bound(score: Score, bound: Bound | None, sign: float) -> Score:
    """The gap is (optimum - value) / |optimum|, for an optimum between the value and the bound."""
    if bound is None or bound.objection:
        return score
    if score.value is None and score.paths and bound.error:  # it rests on such paths too
        return score
    bounded = replace(score, bound=bound.value, bound_error=bound.error, bound_method=bound.method)
    if score.value is None or score.value_error is None:
        return bounded
    if (held := held_to(score, bound, sign)).beats_bound:
        return held
    if score.optimum is not None or score.unresolved:
        return bounded
    low, high = sign * score.value - score.value_error, sign * bound.value + bound.error
    if low < high and low <= 0 <= high:
        return replace(bounded, unresolved="the optimum may be zero, and a gap is a fraction of it")
    return replace(bounded, gap_at_most=max(0.0, high - low) / abs(high) if high else 0.0)
