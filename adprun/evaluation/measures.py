"""Each measure in a score: its value, and the error of that.

A quantity is valued as the reward is, by the same code: exactly where the score is exact and a
table is affordable, and otherwise on the score's own paths. A ratio A / B with the value r has the
error of the mean of A - r B, divided by the least that B can be (Fieller, 1954).
"""

from typing import Any, TypeAlias

import numpy as np

from adprun.core.arrays import Floats
from adprun.core.environment import Capability
from adprun.evaluation.score import Score
from adprun.exact.limits import mixed_expectations
from adprun.models.measures import Measure
from adprun.models.model import Model
from adprun.numerics.statistics import mean_interval, skew_allowance
from adprun.policies.policy import Valuation
from adprun.policies.stepping import StepPolicy
from adprun.simulation.limits import sampled_quantities
from adprun.simulation.sampling import Sampling

# Beyond this many outcomes a table would take longer than the score did, so measures are sampled.
MOST_OUTCOMES = 20_000_000

Entries: TypeAlias = dict[str, dict[str, Any]]


def can_be_exact(found: Valuation) -> bool:
    """Return whether the measures can be found on the list where the policy was valued."""
    model = found.model
    assert model is not None
    if model.limits or not model.offers(Capability.MATRIX_FREE):
        return True
    return model.backup.work <= MOST_OUTCOMES


def exact_measures(model: Model, found: Valuation) -> Entries:
    """Return those that have no limit, with proved errors."""
    listed = found.model
    assert listed is not None
    numbers = _wanted(model)
    amounts = model.amounts(listed.space)[:, numbers]
    means = mixed_expectations(listed, amounts, found.table.branches)
    tails = listed.tail_errors(listed=True)[1:][numbers] if listed.forms.tails else 0.0
    return _entries(model, means.values[None], means.errors + tails, {})


def sampled_measures(model: Model, policy: StepPolicy, request: Sampling) -> Entries:
    """Return those that have no limit, with 95% errors."""
    if not model.can_count:
        reason = "a compiled step cannot count it, and the states are not listed"
        return {each.name: _unresolved(each, reason) for each in _unlimited(model)}
    return _entries(model, *sampled_quantities(model, policy, request, _wanted(model)))


def of_limits(score: Score) -> Entries:
    """Return the level of each limit as a measure."""
    return {
        name: {key: level[key] for key in ("value", "error", "per")}
        for name, level in (score.limits or {}).items()
    }


def have_no_limit(model: Model) -> bool:
    """Return whether some of the model's measures have none, and so need valuing here."""
    return bool(_unlimited(model))


def _unlimited(model: Model) -> list[Measure]:
    limited = {limit.name for limit in model.limits}
    return [each for each in model.measures if each.name not in limited]


def _wanted(model: Model) -> list[int]:
    """Return the numbers of the quantities that those measures are about."""
    names = {name for each in _unlimited(model) for name in each}
    return [number for number, name in enumerate(model.quantities) if name in names]


def _entries(model: Model, totals: Floats, allowances: Floats, reasons: dict[str, str]) -> Entries:
    """Sum up (paths, quantities) totals, or one row of exact means, each within its allowance."""
    names = [model.quantities[number] for number in _wanted(model)]
    entries = {}
    for each in _unlimited(model):
        used = [names.index(name) for name in each if name]
        reason = reasons.get(each.name) or reasons.get(each.per or "")
        if not (reason or np.isfinite([*totals[:, used].flat, *allowances[used]]).all()):
            reason = "it has no finite total"
        if reason:
            entries[each.name] = _unresolved(each, reason)
        else:
            entries[each.name] = _entry(each, totals[:, used], allowances[used])
    return entries


def _entry(measure: Measure, totals: Floats, allowances: Floats) -> dict[str, Any]:
    means = totals.mean(axis=0)
    if measure.per is None:
        error = _sampling_error(totals[:, 0]) + allowances[0]
        return {"value": float(means[0]) + 0.0, "error": float(error), "per": None}
    least_divisor = abs(means[-1]) - _sampling_error(totals[:, -1]) - allowances[-1]
    if not least_divisor > 0:
        return _unresolved(measure, f"{measure.per} is zero to within its error")
    ratio = means[0] / means[-1]
    error = _sampling_error(totals[:, 0] - ratio * totals[:, -1])
    error += allowances[0] + abs(ratio) * allowances[-1]
    return {"value": float(ratio) + 0.0, "error": float(error / least_divisor), "per": measure.per}


def _sampling_error(sample: Floats) -> float:
    return mean_interval(sample)[1] + skew_allowance(sample) if len(sample) > 1 else 0.0


def _unresolved(measure: Measure, reason: str) -> dict[str, Any]:
    return {"value": None, "error": None, "per": measure.per, "unresolved": reason}
