import pytest

import adprun
from adprun.tables import backup
from tests.helpers import DATA, EXAMPLE_6_5, scored


@pytest.mark.parametrize(
    ("name", "settings", "policy"),
    [
        ("bdp", EXAMPLE_6_5, "random"),
        ("parking", {}, "sigmoid"),
        ("fab", {}, "random"),
        pytest.param("bdp", {"criterion": "average"}, "random", marks=pytest.mark.slow),
        ("queue", {}, "fastest"),
    ],
)
def test_intervals_cover_the_exact_value_95_times_in_100(name, settings, policy):
    env = adprun.environment(name, **settings)
    solution, exact = scored(env, "fixed", policy=policy)
    scores = [
        adprun.evaluate(
            env, solution, "monte_carlo", seed=seed, paths=200, max_states=0, max_steps=1_000
        )
        for seed in range(200)
    ]
    covered = sum(abs(score.value - exact.value) <= score.value_error for score in scores)
    assert 180 <= covered <= 198


def test_policies_meet_the_same_luck():
    env = adprun.environment("bdp")
    policies = adprun.solve(env), adprun.solve(env, "fixed", policy="always_c2")
    table, rule = (
        adprun.evaluate(env, policy, "monte_carlo", paths=50).value for policy in policies
    )
    assert table == rule != adprun.evaluate(env, policies[1], "monte_carlo", paths=50, seed=1).value


def test_results_do_not_depend_on_the_thread_count(monkeypatch):
    monkeypatch.setattr(backup, "WORK_PER_THREAD", 100)
    found = []
    for threads in (1, 2, 3):
        monkeypatch.setattr("adprun.core.threads.core_count", lambda threads=threads: threads)
        pricing = adprun.environment("bdp", resources=20)
        fab = adprun.environment("fab", machines=11, criterion="discounted")
        solution = adprun.solve(pricing)
        simulated = adprun.evaluate(pricing, solution, "monte_carlo", paths=101).value
        found.append((solution.values.tobytes(), adprun.solve(fab).values.tobytes(), simulated))
    assert found[0] == found[1] == found[2]


def test_truncation_is_counted_and_allowed_for():
    env = adprun.environment("bdp")
    with pytest.warns(adprun.Note, match="100 of 100 paths hit"):
        score = adprun.evaluate(env, adprun.solve(env), "monte_carlo", paths=100, max_steps=200)
    assert score.cut_paths == 100
    assert 100 < 826.147211 - score.value <= score.value_error


def test_a_policy_that_never_ends_has_no_total():
    env = adprun.environment(
        "tabular", path=DATA / "shortest_path.csv", criterion="total", sense="min"
    )
    with pytest.warns(adprun.Note, match="never end"):
        _, score = scored(env, "fixed", policy="myopic")
    assert (score.value, score.gap, score.optimum) == (None, None, pytest.approx(7.5 / 1.5))


@pytest.mark.parametrize(
    ("name", "settings"),
    [("forward_contracts", {"instance": 3}), ("inventory", {"loss": [0.8, 0.2]})],
)
def test_three_ways_to_score_an_asset_agree(name, settings):
    env = adprun.environment(name, **settings)
    solution = adprun.solve(env, "spar", iterations=20_000)
    reduced = adprun.evaluate(env, solution, "monte_carlo")
    plain = adprun.evaluate(env, solution, "monte_carlo", variance_reduction=False, seed=1)
    assert abs(reduced.value - plain.value) < 1.5 * (reduced.value_error + plain.value_error)
    assert abs(reduced.gap - plain.gap) < 1.5 * (reduced.gap_error + plain.gap_error)
    assert adprun.evaluate(env, solution, "exact").gap == pytest.approx(reduced.gap, rel=0.05)
    assert adprun.evaluate(env, solution, "common_paths").paths == 800


def test_the_newsvendor_is_close_on_a_random_walk():
    assert scored(adprun.environment("forward_contracts"), "fixed")[1].gap == pytest.approx(
        0.0016, abs=0.0003
    )


def test_a_note_points_at_the_callers_own_line():
    with pytest.warns(adprun.Note, match="plays no part") as caught:
        adprun.environment("queue", horizon=3)
    assert {each.filename for each in caught} == {__file__}
