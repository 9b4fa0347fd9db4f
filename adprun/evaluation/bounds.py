"""The tightest bound that a model's structure gives."""

from collections.abc import Iterable
from dataclasses import replace

from adprun.bounds import Bound
from adprun.evaluation.gaps import contradiction, without_gap
from adprun.evaluation.score import Score
from adprun.policies.sampling import CLEAR
from adprun.tables.bounded import ROUNDED


def tightest(bounds: Iterable[Bound | None], sign: float) -> Bound | None:
    return min(
        filter(None, bounds), key=lambda bound: sign * bound.value + bound.error, default=None
    )


def held_to(score: Score, bound: Bound, sign: float) -> Score:
    """Marked as beating the bound, if its value or its optimum does."""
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
    if bound is None:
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
