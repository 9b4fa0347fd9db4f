"""SciPy's four laws of a count, for compiled code: `poisson`, `binom`, `nbinom` and `geom`.

Inside a model's method, a call of one of them is rewritten to make a `CountLaw`, which has SciPy's
`pmf`, `cdf` and `sf`. Like SciPy's, they give NaN if the parameters are not valid.

A chance comes from the logarithm of its formula. Of the two tails, the one that does not hold the
mean is summed outward, until its terms no longer count. The other is one minus that. So a tail as
small as 1e-300 keeps its digits.
"""

# mypy: allow-untyped-decorators

import math
import sys
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import overload_method, register_jitable

POISSON, BINOMIAL, NEGATIVE_BINOMIAL, GEOMETRIC = range(4)
METHODS = "pmf", "cdf", "sf"
# A term below this share of a tail's sum ends it.
NEGLIGIBLE = 1e-18


class CountLaw(NamedTuple):
    kind: int
    n: float  # Poisson's mean, or the number of trials or of successes
    p: float  # the chance of a success

    def pmf(self, k: Any) -> Any:
        return np.vectorize(lambda count: _pmf(self, count), [float])(k)[()]

    def cdf(self, k: Any) -> Any:
        return np.vectorize(lambda count: _cdf(self, count), [float])(k)[()]

    def sf(self, k: Any) -> Any:
        return np.vectorize(lambda count: _sf(self, count), [float])(k)[()]


def poisson(mu: float) -> CountLaw:
    return CountLaw(POISSON, 1.0 * mu, 0.0)


def binom(n: float, p: float) -> CountLaw:
    return CountLaw(BINOMIAL, 1.0 * n, 1.0 * p)


def nbinom(n: float, p: float) -> CountLaw:
    return CountLaw(NEGATIVE_BINOMIAL, 1.0 * n, 1.0 * p)


def geom(p: float) -> CountLaw:
    return CountLaw(GEOMETRIC, 1.0, 1.0 * p)


LAWS: dict[str, Any] = {"poisson": poisson, "binom": binom, "nbinom": nbinom, "geom": geom}


def law_name(value: Any) -> str:
    """Return the name of the SciPy law that this is, if it is one of the four, and else no text."""
    stats = sys.modules.get("scipy.stats")  # which is slow to import, and needed only if it was
    return next((name for name in LAWS if stats and value is getattr(stats, name, None)), "")


def as_count_law(value: Any) -> CountLaw | None:
    """Return a frozen SciPy law, such as `poisson(4)`, as one of ours; or None if it is not one."""
    family = type(getattr(value, "dist", None))
    name = family.__name__.removesuffix("_gen")
    if not (family.__module__.startswith("scipy.") and name in LAWS):
        return None
    try:
        law = LAWS[name](*value.args, **value.kwds)
        return CountLaw(law.kind, float(law.n), float(law.p))
    except TypeError:  # it is shifted by `loc`, or has arrays of parameters
        return None


@register_jitable
def _is_valid(law: CountLaw) -> bool:
    if law.kind == POISSON:
        return law.n >= 0
    if law.kind == BINOMIAL:
        return law.n >= 0 and law.n % 1 == 0 and 0 <= law.p <= 1
    return law.n > 0 and 0 < law.p <= 1


@register_jitable
def _times_log(count: float, number: float) -> float:
    """Return count * log(number), which is 0 if the count is."""
    if count == 0:
        return 0.0
    return count * math.log(number) if number > 0 else -math.inf


@register_jitable
def _times_log_failure(count: float, p: float) -> float:
    """Return count * log(1 - p), with all its digits where p is small."""
    return count * math.log1p(-p) if p < 1 else _times_log(count, 0.0)


@register_jitable
def _pmf(law: CountLaw, k: float) -> float:
    kind, n, p = law
    if not _is_valid(law) or k != k:
        return math.nan
    if kind == GEOMETRIC:
        k -= 1  # which leaves the failures before one success
    if k < 0 or k % 1 != 0 or (kind == BINOMIAL and k > n):
        return 0.0
    if kind == POISSON:
        return math.exp(_times_log(k, n) - n - math.lgamma(k + 1))
    if kind == BINOMIAL:
        ways = math.lgamma(n + 1) - math.lgamma(k + 1) - math.lgamma(n - k + 1)
        return math.exp(ways + _times_log(k, p) + _times_log_failure(n - k, p))
    ways = math.lgamma(n + k) - math.lgamma(k + 1) - math.lgamma(n)
    return math.exp(ways + _times_log(n, p) + _times_log_failure(k, p))


@register_jitable
def _rise(law: CountLaw, k: float) -> float:
    """Return pmf(k + 1) / pmf(k), where both are above 0."""
    kind, n, p = law
    if kind == POISSON:
        return n / (k + 1)
    if kind == BINOMIAL:
        return (n - k) / (k + 1) * p / (1 - p)
    return (n + k) / (k + 1) * (1 - p)


@register_jitable
def _tails(law: CountLaw, k: float) -> tuple[float, float]:
    """Return the chance of a count of at most k, and that of a greater one."""
    kind, n, p = law
    if not _is_valid(law) or k != k:
        return math.nan, math.nan
    if k < 0 or k == math.inf:
        return (0.0, 1.0) if k < 0 else (1.0, 0.0)
    k = k // 1
    if kind == GEOMETRIC:
        log_above = _times_log_failure(k, p)
        return -math.expm1(log_above), math.exp(log_above)
    mean = n if kind == POISSON else n * p if kind == BINOMIAL else n * (1 - p) / p
    total = 0.0
    if k < mean:
        term = _pmf(law, k)
        while term > NEGLIGIBLE * total:
            total += term
            k -= 1
            term = term / _rise(law, k) if k >= 0 else 0.0
        return total, 1 - total
    term = _pmf(law, k + 1)
    while term > NEGLIGIBLE * total:
        total += term
        k += 1
        term *= _rise(law, k)
    return 1 - total, total


@register_jitable
def _cdf(law: CountLaw, k: float) -> float:
    return _tails(law, k)[0]


@register_jitable
def _sf(law: CountLaw, k: float) -> float:
    return _tails(law, k)[1]


def _teach(name: str, chance: Any) -> None:
    """Teach numba one method of a `CountLaw`, for a count or for a vector of them."""

    def of_vector(law: Any, k: Any) -> Any:
        chances = np.empty(len(k))
        for place in range(len(k)):
            chances[place] = chance(law, 1.0 * k[place])
        return chances

    @overload_method(types.BaseNamedTuple, name, strict=False)
    def method(law: Any, k: Any) -> Any:
        if law.instance_class is not CountLaw:
            return None
        is_number = isinstance(k, types.Number | types.Boolean)
        return (lambda law, k: chance(law, 1.0 * k)) if is_number else of_vector


for _name, _chance in zip(METHODS, (_pmf, _cdf, _sf), strict=True):
    _teach(_name, _chance)
