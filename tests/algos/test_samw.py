import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import adprun
from adprun.algos.samw.rpafa import project
from adprun.compiling.linking import specialise
from tests.helpers import DATA, scored


def errors(name, algo, seeds, **settings):
    """The stopping iteration and the largest error over states, for each seed."""
    env = adprun.environment(name)
    optimal = np.atleast_2d(adprun.solve(env).values)[0]
    runs = [scored(env, algo, seed, **settings) for seed in range(seeds)]
    rows = [
        (s.parameters["iterations"], (optimal - np.atleast_2d(c.values)[0]).max(), c.gap)
        for s, c in runs
    ]
    return np.array(rows).T


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "seeds", "stops"), [("flow_control", 10, (650, 1400)), ("fab", 2, (1800, 3800))]
)
def test_the_default_ends_within_one_percent(name, seeds, stops):
    iterations, _, gaps = errors(name, "samw", seeds)
    assert gaps.max() < 0.01
    assert stops[0] < iterations.mean() < stops[1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "algo", "settings", "band"),
    [
        ("flow_control", "samw", {"values": "raw"}, (0.12, 0.15)),
        ("flow_control", "rpafa", {}, (0, 0.06)),
        ("fab", "samw", {"values": "raw", "max_iterations": 100}, (0.18, 0.21)),
        ("fab", "samw", {"max_iterations": 100}, (0, 0.03)),
        ("fab", "rpafa", {"max_iterations": 900}, (0, 0.05)),
    ],
)
def test_the_reference_bands(name, algo, settings, band):
    assert band[0] < errors(name, algo, 3, **settings)[1].mean() < band[1]


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("bdp", {}),
        ("tabular", {"path": DATA / "machine.csv"}),
        ("queue", {"criterion": "discounted"}),
    ],
)
def test_it_runs_unchanged_on_other_models(name, settings):
    assert scored(adprun.environment(name, **settings), "samw")[1].gap < 0.01


def tiny(scale=1.0, **settings):
    transitions = np.array([[[0.6, 0.4], [0, 1]], [[1, 0], [0.9, 0.1]]])
    reward = scale * np.array([[0.30, 0.15], [0.10, 0.02]])
    return adprun.from_arrays(
        transitions, reward, criterion="finite", horizon=3, layout="ass", **settings
    )


def test_the_scale_and_sign_of_rewards_are_immaterial():
    policies = [
        adprun.solve(env, "samw").policy.rules
        for env in (tiny(), tiny(2.0**40), tiny(-(2.0**-40), sense="min"))
    ]
    np.testing.assert_allclose(policies[1:], [policies[0]] * 2, atol=1e-12)
    np.testing.assert_allclose(policies[0].reshape(3, 2, 2).sum(axis=2), 1)


@pytest.mark.slow
@pytest.mark.parametrize(("iterations", "weight"), [(1_000, 0.27), (10_000, 0.78), (50_000, 0.98)])
def test_the_original_method_finds_the_tiny_optimum(iterations, weight):
    runs = [scored(tiny(), "samw_meta", seed, iterations=iterations) for seed in range(10)]
    assert all(solution.policy.rules.tolist() == [[0, 1], [0, 1], [0, 0]] for solution, _ in runs)
    assert runs[0][1].value == pytest.approx(0.625)
    assert np.mean([solution.parameters["weight"] for solution, _ in runs]) == pytest.approx(
        weight, abs=0.05
    )


def test_too_many_policies_are_refused_with_the_count():
    with pytest.raises(adprun.InputError, match=r"2.4e291 deterministic policies"):
        adprun.solve(adprun.environment("fab"), "samw_meta")


@given(st.lists(st.floats(-2, 2), min_size=1, max_size=8))
def test_the_projection_is_the_nearest_feasible_point(values):
    point = np.array(values)
    total = specialise(project)(point)
    assert point.min() >= 0
    assert total == pytest.approx(point.sum())
    assert total <= 1 + 1e-12
    corners = np.vstack([np.zeros(len(point)), np.eye(len(point))])
    assert ((corners - point) @ (values - point)).max() <= 1e-9
