from functools import partial

import numpy as np
import pytest

import adprun
from adprun.compiling.streams import stream, uniform
from benchmarks.transcriptions import multi_trajectory
from tests.helpers import DATA, EXAMPLE_6_5, TEN_PRICES, scored

WEIGHTING = [[2, 0.5, 0, 0], [0.5, 1, 0, 0], [0, 0, 3, 1], [0, 0, 1, 1]]


@pytest.mark.parametrize(
    ("algo", "settings", "plain"),
    [
        ("mg_lstd", {}, {}),
        ("mg_lstd", {"averaging": "per_trajectory"}, {"cumulative": False}),
        (
            "mg_lstd",
            {"sigma": 0.5, "weighting": WEIGHTING, "initial": [9, 1, 2, 3]},
            {"sigma": 0.5, "weighting": WEIGHTING, "initial": np.array([9, 1, 2, 3])},
        ),
        ("mg_lspe", {"sigma": 0.01}, {"lspe": True}),
    ],
)
def test_the_compiled_loop_follows_the_transcription_step_for_step(algo, settings, plain):
    env, draw = adprun.environment("bdp", **EXAMPLE_6_5), partial(uniform, stream(3, "training"))
    expected = list(multi_trajectory(env, 5, 40, draw, **plain))
    for trajectories, length in [*((1, steps) for steps in range(1, 41)), (2, 40), (5, 40)]:
        found = adprun.solve(
            env, algo, seed=3, trajectories=trajectories, length=length, **settings
        )
        wanted = expected[trajectories * length - 1]
        np.testing.assert_allclose(found.parameters["weights"], wanted, rtol=1e-6, atol=1e-7)


def test_the_default_run_is_optimal_and_its_weights_are_the_reference_ones():
    runs = [scored(adprun.environment("bdp"), "mg_lstd", seed) for seed in range(10)]
    assert sum(score.gap == 0 for _, score in runs) >= 9
    # About one seed in 17 locks into the dearest price, and its weights are another population.
    mean = np.mean([run.parameters["weights"] for run, score in runs if score.gap == 0], axis=0)
    deviations = np.array([1.3, 1.0, 0.09, 0.03])  # of one seed
    assert (np.abs(mean - [918.9, -2.6, 1.70, 0.37]) < 1.5 * deviations).all()


@pytest.mark.slow
@pytest.mark.parametrize("algo", ["lstd", "lspe"])
@pytest.mark.parametrize(
    ("policy", "fixed_point"),
    [("random", [623.418, 5.027, 5.646, 1.913]), ("always_c1", [781.917, 2.906, 0, 0])],
)
def test_evaluation_approaches_the_projected_fixed_point(algo, policy, fixed_point):
    solution = adprun.solve(adprun.environment("bdp"), algo, policy=policy, length=2_000_000)
    np.testing.assert_allclose(solution.parameters["weights"], fixed_point, rtol=0.02, atol=1e-9)


@pytest.mark.parametrize("trace", [0, 0.8])
@pytest.mark.parametrize(("name", "sense"), [("machine", "max"), ("shortest_path", "min")])
def test_with_a_feature_for_each_state_lstd_finds_the_true_values(name, sense, trace):
    env = adprun.environment("tabular", path=DATA / f"{name}.csv", discount=0.9, sense=sense)
    solution, score = scored(env, "lstd", trace=trace, length=300_000)
    np.testing.assert_allclose(solution.parameters["weights"], score.values, rtol=0.02, atol=1e-9)


@pytest.mark.slow
def test_lspi_keeps_its_best_policy():
    env = adprun.environment("bdp", **EXAMPLE_6_5)
    runs = [scored(env, "lspi", iterations=count, samples=20_000) for count in (1, 3, 9)]
    estimates = [solution.estimate for solution, _ in runs]
    assert estimates == sorted(estimates)
    assert runs[-1][1].gap == 0


@pytest.mark.slow
def test_states_are_never_listed():
    env = adprun.environment("bdp", **TEN_PRICES)
    solution = adprun.solve(env, "mg_lstd", trajectories=5, length=200)
    score = adprun.evaluate(env, solution, paths=20, bound="none")
    assert (score.evaluation, score.optimum, len(solution.parameters["weights"])) == (
        "monte_carlo",
        None,
        11,
    )


@pytest.mark.parametrize("algo", ["mg_lstd", "lspi"])
def test_overflow_is_divergence(algo):
    solution = adprun.solve(adprun.environment("bdp", prices=[1e308] * 3), algo)
    assert (solution.stop, solution.policy) == ("diverged", None)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"initial": [1, 2]}, "needs 4 numbers"),
        ({"weighting": [[1, 2], [2, 1]]}, "positive definite"),
        ({"features": "cubical"}, "affine, quadratic"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(adprun.InputError, match=message):
        adprun.solve(adprun.environment("bdp"), "mg_lstd", **settings)
