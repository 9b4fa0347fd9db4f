import numpy as np
import pytest

import adprun
from adprun.algos.gradient.estimator import cycle_moments
from adprun.algos.gradient.exact import exact_gradient
from adprun.compiling.streams import stream
from adprun.features.choice import choose_features
from adprun.models.model import Model
from adprun.policies.linear import PolicyFamily
from tests.helpers import DATA, model, scored

METHODS = ["pg_regenerative", "pg_every_step", "pg_two_timescale"]


def parking_family():
    parking = model("parking")
    return parking, parking.env.policy_family(parking)


@pytest.mark.parametrize(
    ("theta", "slope"), [(20, -1.247963), (35, -0.041462), (50, 0.5175), (100, 0.962874)]
)
def test_the_exact_gradient_on_parking(theta, slope):
    assert exact_gradient(*parking_family(), np.array([theta])).gradient[0] == pytest.approx(
        slope, abs=1e-6
    )


@pytest.mark.parametrize(
    ("theta", "bias", "epochs"), [(35, 0.839316, 183.200227), (100, 2.436463, 121.326486)]
)
@pytest.mark.parametrize("literal", [False, True])
def test_the_estimators_means_on_parking(theta, bias, epochs, literal):
    parking, family = parking_family()
    exact = exact_gradient(parking, family, np.array([theta]))
    found = cycle_moments(
        parking, family, np.array([theta]), 20_000_000, stream(0, "test"), literal=literal
    )
    assert exact.literal_bias[0] == pytest.approx(bias, abs=1e-6)
    assert abs(-found.mean - exact.gradient - literal * bias) < 4 * found.deviation / np.sqrt(
        found.cycles
    )
    assert 20_000_000 / found.cycles == pytest.approx(epochs, rel=0.003)


@pytest.mark.parametrize(
    ("criterion", "baseline"), [("total", False), ("discounted", False), ("discounted", True)]
)
def test_the_estimator_is_unbiased_on_a_random_table(criterion, baseline):
    rng = np.random.default_rng(0)
    transitions = rng.dirichlet(np.ones(6), (3, 6))
    transitions[:, 5], transitions[2, 1] = 0, 0  # an end, and a state with fewer actions
    env = adprun.from_arrays(
        transitions, 2 + rng.normal(size=(6, 3)), criterion=criterion, discount=0.9, sense="min"
    )
    table = Model(env)
    family = PolicyFamily(choose_features(table, "affine"), np.zeros((3, 2)), np.ones((3, 2), bool))
    theta = 0.3 * rng.normal(size=6)
    exact = exact_gradient(table, family, theta).gradient
    ends = [
        [adprun.evaluate(env, family.policy(theta + s * 1e-5 * e)).value for s in (1, -1)]
        for e in np.eye(6)
    ]
    np.testing.assert_allclose(exact, np.subtract(*np.transpose(ends)) / 2e-5, atol=1e-6)
    found = cycle_moments(table, family, theta, 3_000_000, stream(0, "test"), baseline=baseline)
    assert (np.abs(-found.mean - exact) < 4 * found.deviation / np.sqrt(found.cycles)).all()


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("estimator", "band"), [("unbiased", (34.7, 37.5)), ("literal", (25.2, 27.8))]
)
def test_the_defaults_end_in_the_reference_band(method, estimator, band):
    env = adprun.environment("parking")
    runs = [
        scored(env, method, seed, estimator=estimator)
        for seed in range(20 if estimator == "unbiased" else 9)
    ]
    assert band[0] < np.median([solution.parameters["theta"] for solution, _ in runs]) < band[1]
    assert (np.median([score.value for _, score in runs]) <= 35.95) == (estimator == "unbiased")


def test_the_printed_two_timescale_schedule():
    solution = adprun.solve(adprun.environment("parking"), "pg_two_timescale", a=20, b=22)
    assert solution.parameters["updates"] == pytest.approx(699_731, rel=1e-3)


@pytest.mark.parametrize(
    "settings", [{"theta": 230, "a": 20}, {"sign": "literal", "a": 200, "theta": 190}]
)
def test_a_vanished_gradient_is_not_convergence(settings):
    with pytest.warns(adprun.Note, match="gradient has vanished"):
        solution, score = scored(
            adprun.environment("parking"), "pg_every_step", epochs=500_000, **settings
        )
    assert solution.stop == "budget"
    assert score.value == pytest.approx(181, abs=0.1)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("name", "settings"),
    [("machine", {"discount": 0.9}), ("shortest_path", {"criterion": "total", "sense": "min"})],
)
def test_a_softmax_learns_a_users_table(method, name, settings):
    env = adprun.environment("tabular", path=DATA / f"{name}.csv", **settings)
    assert scored(env, method, epochs=1_000_000)[1].gap < 0.01
