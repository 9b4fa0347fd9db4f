"""Each limit in a score: its level, that level's error, and whether it is met.

A limit asks that the mean of some quantity, or a ratio of two means, stay on one side of a level.
Its *excess* is a linear combination of those means, and is positive just when it is broken (see
`models.limits`). A limit is *met* if the excess's whole interval is at most 0, and *broken* if none
of it is. Otherwise the verdict is None.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from adprun.core.arrays import Floats
from adprun.evaluation.score import Score
from adprun.exact.limits import is_met, mixed_expectations
from adprun.models.limits import Limit
from adprun.models.model import Model
from adprun.policies.policy import Valuation
from adprun.policies.stepping import StepPolicy
from adprun.simulation.limits import Measured, sampled_quantities
from adprun.simulation.sampling import Sampling

# While a limit's verdict is None, the paths grow by this factor. Each try then halves the error.
GROWTH = 4


class _Finding(NamedTuple):
    """What is known of one limit, or of one end of a range."""

    limit: Limit
    value: float | None = None
    error: float | None = None
    is_met: bool | None = None
    unresolved: str = ""  # why there is no value, if that is for want of evidence


def with_exact_limits(score: Score, model: Model, found: Valuation) -> Score:
    """Return the score with each limit's exact level. A cut tail can leave one in doubt."""
    assert found.model is not None
    weights = np.abs(model.limits.weights)
    amounts = model.limits.own_part(model.amounts(found.model.space))
    means = mixed_expectations(found.model, amounts, found.table.branches)
    tails = model.limits.own_part(found.model.tail_errors(listed=True)[1:]) @ weights
    errors = means.errors @ weights + tails
    is_surely_met = is_met(model, means, -tails)
    is_perhaps_met = is_met(model, means, tails)
    verdicts = [
        bool(surely) if surely == perhaps else None
        for surely, perhaps in zip(is_surely_met, is_perhaps_met, strict=True)
    ]
    return _with_findings(score, _findings(model, means.values, errors, verdicts))


def with_sampled_limits(
    score: Score, model: Model, policy: StepPolicy, request: Sampling, tries: int
) -> Score:
    """Return the score with each limit's sampled level, from up to so many ever larger samples."""
    numbers = range(len(model.limits.quantities))
    for _ in range(tries):
        totals, allowances, unresolved = sampled_quantities(model, policy, request, numbers)
        measured = Measured.of(model.limits, totals, allowances)
        is_clear = np.abs(measured.excesses) >= measured.errors
        if is_clear.all() or unresolved:
            break
        request = replace(request, paths=request.paths * GROWTH)
    verdicts = [
        bool(excess <= 0) if clear else None
        for excess, clear in zip(measured.excesses, is_clear, strict=True)
    ]
    findings = _findings(model, measured.means, measured.errors, verdicts)
    for number, limit in enumerate(model.limits):
        if reason := unresolved.get(limit.name) or unresolved.get(limit.per or ""):
            findings[number] = _Finding(limit, unresolved=reason)
    return _with_findings(score, findings)


def with_prices(score: Score, prices: Iterable[float]) -> Score:
    """Return the score with each limit's price: what relaxing it by a unit is worth."""
    priced = zip((score.limits or {}).items(), prices, strict=False)
    limits = {name: entry | {"price": float(price)} for (name, entry), price in priced}
    return replace(score, limits=limits or None)


def _findings(
    model: Model, means: Floats, errors: Floats, verdicts: list[bool | None]
) -> list[_Finding]:
    """Return a finding for each limit, from the quantities' means and the excesses' errors."""
    amounts, divisors = model.limits.parts(means)
    findings = []
    for limit, amount, divisor, error, verdict in zip(
        model.limits, amounts, divisors, errors, verdicts, strict=True
    ):
        is_supported = divisor >= 0 and np.isfinite(error)
        finding = _Finding(limit, is_met=verdict if is_supported else None)
        if divisor > 0 and np.isfinite([amount, divisor, error]).all():
            finding = finding._replace(value=float(amount / divisor), error=float(error / divisor))
        findings.append(finding)
    return findings


def _with_findings(score: Score, findings: list[_Finding]) -> Score:
    """Return the score with an entry for each limit. Unless all are met, its gap is unresolved.

    A range gets one entry, which is that of the end that it is nearest to breaking.
    """
    entries: dict[str, dict[str, Any]] = {}
    reasons = []
    for name in dict.fromkeys(finding.limit.name for finding in findings):
        ends = [finding for finding in findings if finding.limit.name == name]
        worst = max(ends, key=_concern)
        limit = worst.limit
        entries[name] = {
            "value": worst.value,
            "error": worst.error,
            "limit": limit.level,
            "side": "at most" if limit.side > 0 else "at least",
            "per": limit.per,
            "price": None,
            "met": worst.is_met,
        }
        floors = [end.limit.level for end in ends if end.limit.side < 0]
        ceilings = [end.limit.level for end in ends if end.limit.side > 0]
        if floors and ceilings:
            entries[name]["range"] = [max(floors), min(ceilings)]
        if not worst.is_met:
            verb = "may break" if worst.is_met is None else "breaks"
            cause = f", whose level is unresolved: {worst.unresolved}" if worst.unresolved else ""
            reasons.append(f"it {verb} the limit of {limit}{cause}")
    return replace(score, limits=entries, unresolved=score.unresolved or next(iter(reasons), None))


def _concern(finding: _Finding) -> tuple[int, float]:
    """Return a key that ranks a broken end above a doubtful one, and then the nearer above."""
    limit = finding.limit
    excess = 0.0 if finding.value is None else limit.side * (finding.value - limit.level)
    return [True, None, False].index(finding.is_met), excess
