"""Each limit in a score: its level, that level's error, and whether it is met."""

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
from adprun.simulation.limits import Measured, unseen_allowance
from adprun.simulation.sampling import Sampling, sample_steps

GROWTH = 4  # of the paths, while a limit lies within its interval


class _Finding(NamedTuple):
    """What is known of one limit, or of one end of a range."""

    limit: Limit
    value: float | None
    error: float | None
    is_met: bool | None
    unresolved: str = ""  # why there is no value, if that is for want of evidence


def with_exact_limits(score: Score, model: Model, found: Valuation) -> Score:
    """Return the score with each limit's exact level. A cut tail can leave one in doubt."""
    assert found.model is not None
    limits, amounts = model.limits, model.amounts(found.model.space)
    known = mixed_expectations(found.model, amounts, found.table.branches)
    tails = found.model.tail_errors(listed=True)[1:] @ np.abs(limits.weights)
    errors = known.errors @ np.abs(limits.weights) + tails
    surely, perhaps = (is_met(model, known, margin) for margin in (-tails, tails))
    verdicts = [
        bool(low) if low == high else None for low, high in zip(surely, perhaps, strict=True)
    ]
    return _with_findings(score, _findings(model, known.values, errors, verdicts))


def with_sampled_limits(
    score: Score, model: Model, policy: StepPolicy, request: Sampling, tries: int
) -> Score:
    """Return the score with each limit's sampled level.

    A limit is met only if its whole interval is, and broken only if none of it is. Each quantity is
    sampled as a reward is, so its rare events are weighed, and an average must have settled.
    """
    request = replace(request, allows_for_unseen=True)
    for _ in range(tries):
        found, unresolved = _measured(model, policy, request)
        is_clear = np.abs(found.excesses) >= found.errors
        if is_clear.all() or unresolved:
            break
        request = replace(request, paths=request.paths * GROWTH)
    verdicts = [
        bool(excess <= 0) if clear else None
        for excess, clear in zip(found.excesses, is_clear, strict=True)
    ]
    findings = _findings(model, found.means, found.errors, verdicts)
    for number, (limit, *_) in enumerate(findings):
        if reason := unresolved.get(limit.name) or unresolved.get(limit.per or ""):
            findings[number] = _Finding(limit, None, None, None, reason)
    return _with_findings(score, findings)


def _measured(
    model: Model, policy: StepPolicy, request: Sampling
) -> tuple[Measured, dict[str, str]]:
    """Return the limits on the request's paths, and why any quantity is unresolved, by its name."""
    names = model.limits.quantities
    totals, allowances = np.zeros((request.paths, len(names))), np.zeros(len(names))
    unresolved = {}
    for number, name in enumerate(names):
        counting = model.counting(number)
        sample = sample_steps(counting, policy, request)
        if sample.unresolved or sample.plan is None:
            unresolved[name] = sample.unresolved
            continue
        totals[:, number] = counting.signed(sample.returns)
        unseen = unseen_allowance(model, sample.plan, request.paths, sample.largest_reward)
        allowances[number] = sample.allowance + unseen
    return Measured.of(model.limits, totals, allowances), unresolved


def with_prices(score: Score, prices: Iterable[float]) -> Score:
    priced = zip((score.limits or {}).items(), prices, strict=False)
    return replace(
        score, limits={name: own | {"price": float(p)} for (name, own), p in priced} or None
    )


def _findings(
    model: Model, means: Floats, errors: Floats, verdicts: list[bool | None]
) -> list[_Finding]:
    """`errors` are those of the excesses."""
    findings = []
    for limit, amount, divisor, error, verdict in zip(
        model.limits, *model.limits.parts(means), errors, verdicts, strict=True
    ):
        verdict = verdict if divisor >= 0 and np.isfinite(error) else None
        if divisor > 0 and np.isfinite([amount, divisor, error]).all():
            findings.append(
                _Finding(limit, float(amount / divisor), float(error / divisor), verdict)
            )
        else:
            findings.append(_Finding(limit, None, None, verdict))
    return findings


def _with_findings(score: Score, findings: list[_Finding]) -> Score:
    """A range gets one entry, which is that of the end that it is nearest to breaking."""
    entries: dict[str, dict[str, Any]] = {}
    reasons = []
    for name in dict.fromkeys(finding.limit.name for finding in findings):
        ends = [finding for finding in findings if finding.limit.name == name]
        limit, value, error, is_met, unresolved = max(ends, key=_concern)
        entries[name] = {
            "value": value,
            "error": error,
            "limit": limit.level,
            "side": "at most" if limit.side > 0 else "at least",
            "per": limit.per,
            "price": None,
            "met": is_met,
        }
        levels = {side: [e.limit.level for e in ends if e.limit.side == side] for side in (-1, 1)}
        if all(levels.values()):
            entries[name]["range"] = [max(levels[-1]), min(levels[1])]
        if not is_met:
            verb = "may break" if is_met is None else "breaks"
            cause = f", whose level is unresolved: {unresolved}" if unresolved else ""
            reasons.append(f"it {verb} the limit of {limit}{cause}")
    return replace(score, limits=entries, unresolved=score.unresolved or next(iter(reasons), None))


def _concern(finding: _Finding) -> tuple[int, float]:
    """Order the ends of a range: a broken one before a doubtful one, and then the nearer."""
    limit, value = finding.limit, finding.value
    excess = 0.0 if value is None else limit.side * (value - limit.level)
    return [True, None, False].index(finding.is_met), excess
