"""SciPy's laws of a count, and `.index`, compiled, against the same functions left as they are."""

import numpy as np
import pytest
import scipy.stats
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.stats import binom as binomial

from adprun.compiling.linking import specialise
from adprun.compiling.loops import CHECKED, MEMBERS, compiled, constant
from adprun.compiling.rewriting import as_python

_FUNCTION = constant()


@compiled
def _call(k, n, p):
    return _FUNCTION(k, n, p)


def as_compiled(function):
    return specialise(_call, {_FUNCTION: function, CHECKED: True, MEMBERS: {}})


def by_poisson(k, n, p):
    law = scipy.stats.poisson(mu=n * p)
    return law.pmf(k), stats.poisson.cdf(k, n * p), stats.poisson.sf(mu=n * p, k=k)


def by_binom(k, n, p):
    return binomial.pmf(k, n, p), binomial(n, p=p).cdf(k), stats.binom.sf(k, n=n, p=p)


def by_nbinom(k, n, p):
    law = stats.nbinom(n / 4, p)
    return law.pmf(k), law.cdf(k), law.sf(k)


def by_geom(k, n, p):
    return stats.geom.pmf(k, p), stats.geom(p).cdf(k), stats.geom(p).sf(k)


def of_vectors(k, n, p):
    chances = stats.poisson(n * p).pmf(np.arange(5) + k)
    return chances[0], chances[4], chances.sum()


COUNTS = st.integers(-2, 400) | st.integers(0, 8) | st.sampled_from([-0.5, 2.5])
CHANCES = st.floats(1e-3, 1) | st.sampled_from([0.0, 1.0, 1.5, -0.1])


@pytest.mark.parametrize("function", [by_poisson, by_binom, by_nbinom, by_geom, of_vectors])
def test_a_chance_is_scipys(function):
    loop, rewritten = as_compiled(function), as_python(function)

    @settings(max_examples=250)
    @given(COUNTS, st.integers(0, 300) | st.integers(-1, 5), CHANCES)
    def agrees(k, n, p):
        with np.errstate(all="ignore"):
            due = pytest.approx(function(k, n, p), rel=1e-9, abs=1e-290, nan_ok=True)
        assert loop(float(k), n, p) == due and rewritten(k, n, p) == due

    agrees()


def test_a_variable_may_bear_a_laws_name():
    def shadowed(k, n, p):
        def binomial(count, chance):
            return count * chance

        return binomial(n, p) + stats.geom.pmf(k, p)

    assert as_compiled(shadowed)(1, 3, 0.5) == 2


PRICES = [100, 85, 70, 85, 50]
RUNGS = (100, 85, 70, 85, 50)
SHARES = [0.5, 1, 85.0]
MIXED = (0.5, 1, 85)
GRADES = ["new", "used", "worn"]


def in_list(k, n, p):
    return PRICES.index(k)


def in_tuple(k, n, p):
    return RUNGS.index(k)


def in_mixed_tuple(k, n, p):
    return MIXED.index(k) + (1, 85, 50, 70, 100).index(k)


def among_floats(k, n, p):
    return SHARES.index(k)


def among_words(k, n, p):
    return GRADES.index("used" if k > 70 else "worn" if k > 1 else "lost")


@pytest.mark.parametrize("function", [in_list, in_tuple, in_mixed_tuple, among_floats, among_words])
def test_index_finds_the_first_place_or_fails(function):
    loop = as_compiled(function)

    def outcome(call, k):
        try:
            return call(k, 0, 0.0)
        except ValueError:
            return "absent"

    @given(st.sampled_from([*PRICES, 1]) | st.integers(-5, 105))
    def agrees(k):
        assert outcome(loop, k) == outcome(function, k)

    agrees()
