"""What a solution believes states to be worth, against exact values."""

from dataclasses import replace

import numpy as np
import pytest

import adprun
from tests.helpers import model

FINITE = {"criterion": "finite", "horizon": 6, "discount": 1}


def believed(own, algo, **settings):
    return adprun.solve(own.env, algo, **settings)._value_function


@pytest.mark.parametrize("criterion", [{"discount": 0.9}, FINITE])
def test_the_parts_values_are_at_least_the_optimal_ones(criterion):
    own = model("bdp", **criterion)
    exact, priced = believed(own, "exact"), believed(own, "lagrangian")
    assert exact.at_start() == pytest.approx(adprun.solve(own.env).estimate)
    assert priced.at_start() == pytest.approx(adprun.solve(own.env, "lagrangian").bound, rel=1e-3)
    for time in (0, 3):
        states = own.states[own.states.sum(axis=1) <= 3]
        assert (priced.at(states, time) >= exact.at(states, time) - 1e-6).all()


def test_a_feature_for_each_state_gives_the_optimal_values():
    own = model("bdp", discount=0.9)
    linear = believed(own, "alp", features="one_hot")
    np.testing.assert_allclose(linear.at(own.states), believed(own, "exact").at(own.states), 1e-6)
    assert adprun.evaluate(own.env, linear.greedy()).gap == 0


@pytest.mark.filterwarnings("ignore::adprun.Note")
def test_a_solutions_bound_may_be_statistical():
    env = adprun.environment("queue", criterion="discounted")
    solution = adprun.solve(env)
    claimed = replace(solution, bound=solution.estimate + 1, bound_error=2.0)
    score = adprun.evaluate(env, claimed, bound="always")
    assert (score.bound_error, score.beats_bound) == (2.0, False)
    assert adprun.evaluate(env, replace(claimed, bound_error=0.1), bound="always").beats_bound
