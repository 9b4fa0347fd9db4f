"""Each limit in a score: its level, that level's error, and whether it is met."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from adprun.core.arrays import Floats
from adprun.evaluation.score import Score
from adprun.exact.limits import expectations, is_met
from adprun.models.model import Model
from adprun.policies.policy import Valuation
from adprun.policies.stepping import StepPolicy
from adprun.simulation.limits import measured_limits
from adprun.simulation.paths import Plan
from adprun.simulation.sampling import score_stream

GROWTH = 4  # of the paths, while a limit lies within its interval


def with_exact_limits(score: Score, model: Model, found: Valuation) -> Score:
    assert found.model is not None
    known = expectations(found.model, model.amounts(found.model.space), found.table.cycle)
    errors = known.errors @ np.abs(model.limits.weights)
    return _with_limits(score, model, known.values, errors, is_met(model, known).tolist())


def with_sampled_limits(
    score: Score, model: Model, policy: StepPolicy, plan: Plan, seed: int, tries: int
) -> Score:
    """A limit is met only if its whole interval is, and broken only if none of it is."""
    assert score.paths is not None
    for attempt in range(tries):
        found = measured_limits(
            model, policy, plan, score.paths * GROWTH**attempt, score_stream(seed)
        )
        if (is_clear := np.abs(found.excesses) >= found.errors).all():
            break
    met = [
        bool(own <= 0) if clear else None
        for own, clear in zip(found.excesses, is_clear, strict=True)
    ]
    return _with_limits(score, model, found.means, found.errors, met)


def with_prices(score: Score, prices: Iterable[float]) -> Score:
    priced = zip((score.limits or {}).items(), prices, strict=False)
    return replace(
        score, limits={name: own | {"price": float(p)} for (name, own), p in priced} or None
    )


def _with_limits(
    score: Score, model: Model, means: Floats, errors: Floats, met: list[Any]
) -> Score:
    """`errors` are those of the excesses."""
    entries, reasons = {}, []
    for own, amount, divisor, error, is_kept in zip(
        model.limits, *model.limits.parts(means), errors, met, strict=True
    ):
        is_known = divisor > 0 and np.isfinite([amount, divisor]).all()
        entries[own.name] = {
            "value": float(amount / divisor) if is_known else None,
            "error": float(error / divisor) if is_known else None,
            "limit": own.level,
            "side": "at most" if own.side > 0 else "at least",
            "per": own.per,
            "price": None,
            "met": is_kept if divisor >= 0 else None,
        }
        if not (is_kept := entries[own.name]["met"]):
            verb = "may break" if is_kept is None else "breaks"
            reasons.append(f"it {verb} the limit of {own}")
    return replace(score, limits=entries, unresolved=score.unresolved or next(iter(reasons), None))
