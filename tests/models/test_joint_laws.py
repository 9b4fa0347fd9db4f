"""A multivariate normal as an event, and SciPy's laws inside a model's methods."""

import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import adprun
from adprun.models.events.laws import EventLaw


@given(st.integers(0, 10**6), st.integers(1, 4), st.integers(1, 4))
def test_the_event_has_the_mean_and_the_covariance(seed, size, rank):
    rng = np.random.default_rng(seed)
    mean, root = rng.normal(size=size), rng.normal(size=(size, rank))
    joint = stats.multivariate_normal(mean, root @ root.T, allow_singular=True)
    law = EventLaw.of([[{3: 1.0}, joint]], fixed=True)
    centre = law.value_of(np.eye(1, 1 + size)[0] * 3)
    moves = np.array([law.value_of(unit) - law.value_of(0 * unit) for unit in np.eye(1 + size)[1:]])
    assert centre == pytest.approx([3, *mean])
    assert (moves.T @ moves)[1:, 1:] == pytest.approx(root @ root.T, abs=1e-9)


class Pair(adprun.EventModel):
    """The reward is the product of two correlated shocks, whose means rise with the stage."""

    criterion = "finite"
    horizon: int = 3

    def start(self):
        return [0]

    def actions(self):
        return adprun.Choices(["wait"])

    def events(self, stage):
        return stats.multivariate_normal([stage, 2], [[1, -0.6], [-0.6, 4]])

    def transition(self, state, action, shock):
        return shock[0] * shock[1]


@pytest.mark.slow
def test_correlated_shocks_are_drawn_and_replayed():
    score = adprun.evaluate(Pair(), lambda state: "wait", paths=200_000, bound="none")
    assert abs(score.value - (2 * (0 + 1 + 2) - 3 * 0.6)) < 2 * score.value_error < 0.1
    replayed = adprun.simulate(Pair(), lambda state: "wait", events=[(2, 3), (0.5, -1)])
    assert replayed.reward.tolist() == [6, -0.5]


class Bins(adprun.EventModel):
    """Each item of stock spoils by chance, and one law is kept on the model."""

    discount: float = 0.5

    def check(self):
        self.visitors = stats.poisson(2)

    def start(self):
        return [6]

    def actions(self):
        return adprun.Choices(["wait"])

    def events(self):
        return range(7)

    def chance(self, state, action, spoilt):
        return stats.binom.pmf(spoilt, state[0], 0.25)

    def transition(self, state, action, spoilt):
        return [state[0] - spoilt], state[0] * self.visitors.sf(0)


@pytest.mark.slow
def test_a_model_with_scipy_in_its_methods_is_compiled():
    with warnings.catch_warnings(action="error", category=adprun.Note):
        assert adprun.Model(Bins()).offers(adprun.Capability.OWN_STEP)
    assert adprun.solve(Bins()).estimate == pytest.approx(6 * (1 - np.exp(-2)) / (1 - 0.5 * 0.75))
