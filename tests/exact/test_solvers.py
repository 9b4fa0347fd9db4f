from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse import linalg

import adprun
from tests.helpers import (
    DATA,
    EXACT_METHODS,
    EXAMPLE_6_3,
    every_policy_value,
    policy_value,
    scored,
    small_models,
)

ORACLE = 1e-9  # the brute force's own rounding

CASES = [
    ("machine", "good", {"discount": 0.9}, 80.183486),
    ("machine", "worn", {"discount": 0.9}, 72.844037),
    ("machine", "broken", {"discount": 0.9}, 57.165138),
    ("machine", "good", {"discount": 0}, 10),
    ("machine", "good", {"criterion": "finite", "horizon": 3}, 26.655),
    ("rounded", "a", {"discount": 0.9}, 18.75),
    ("repeated", "a", {"discount": 0.9}, 5.454545),
    ("zero_rewards", "a", {"discount": 0.9}, 0),
    ("ties", "a", {"discount": 0.999}, 1000),
    ("periodic", "a", {"criterion": "average"}, 3),
    ("multichain", "fork", {"criterion": "average"}, 2),
    ("multichain", "low", {"criterion": "average"}, 1),
    ("shortest_path", "a", {"criterion": "total", "sense": "min"}, 7),
    ("free_loop", "a", {"criterion": "total"}, 5),
]


@pytest.mark.slow
@pytest.mark.parametrize("method", EXACT_METHODS)
@pytest.mark.parametrize(("name", "start", "settings", "answer"), CASES)
def test_known_answers(method, name, start, settings, answer):
    env = adprun.environment("tabular", path=DATA / f"{name}.csv", start=start, **settings)
    solution, score = scored(env, method)
    assert solution.stop == "converged"
    assert solution.estimate == pytest.approx(answer, abs=2e-6)
    assert score.value == pytest.approx(answer, abs=1e-6)
    assert score.gap == 0


@pytest.mark.parametrize("method", EXACT_METHODS)
def test_an_unbounded_model_is_refused_by_naming_a_state(method):
    env = adprun.environment("tabular", path=DATA / "endless.csv", criterion="total")
    with pytest.raises(adprun.InputError, match="state 'a' is unbounded"):
        adprun.solve(env, method)


def check_against_brute_force(arrays, criterion, sense, best):
    settings = {"discount": 0.9} if criterion == "discounted" else {}
    env = adprun.from_arrays(*arrays, criterion=criterion, sense=sense, layout="ass", **settings)
    for method in EXACT_METHODS:
        solution = adprun.solve(env, method)
        own = policy_value(*arrays, solution.policy.rules[0], criterion)
        assert solution.stop == "converged"
        assert solution.error <= 1e-6
        assert np.abs(solution.values - best).max() <= solution.error + ORACLE
        assert np.abs(solution.values - own).max() <= solution.error + ORACLE
        np.testing.assert_allclose(adprun.evaluate(env, solution).values, own, atol=1e-8)


@pytest.mark.parametrize("criterion", ["discounted", "average"])
@given(small_models(), st.sampled_from(["max", "min"]))
def test_all_methods_match_brute_force(criterion, arrays, sense):
    values = every_policy_value(*arrays, criterion)
    check_against_brute_force(arrays, criterion, sense, getattr(values, sense)(axis=0))


@pytest.mark.parametrize("rewards", [(-2, 0), (-3, 1), (0, 1)])
@given(data=st.data())
def test_total_reward_matches_brute_force_or_is_rightly_refused(rewards, data):
    transitions, reward = data.draw(small_models(rewards))
    transitions[:, 0], reward[0] = np.eye(len(reward))[0], 0  # an end, which may be out of reach
    values = every_policy_value(transitions, reward, "total")
    best = np.fmax.reduce(values, axis=0)
    try:
        check_against_brute_force((transitions, reward), "total", "max", best)
    except adprun.InputError as refusal:
        unsettled = "never settles" in str(refusal)
        assert np.isnan(values).any() if unsettled else not np.isfinite(best).all()


@pytest.mark.slow
@given(small_models(), st.integers(1, 3), st.sampled_from([1.0, 0.5]))
def test_finite_horizons_match_a_search_of_the_tree(arrays, horizon, discount):
    transitions, reward = arrays

    def search(state, left, rules=None):
        actions = range(reward.shape[1]) if rules is None else [rules[horizon - left, state]]
        return max(
            reward[state, a]
            + discount
            * sum(
                p * search(to, left - 1, rules)
                for to, p in enumerate(transitions[a, state])
                if p and left > 1
            )
            for a in actions
        )

    env = adprun.from_arrays(
        *arrays, criterion="finite", horizon=horizon, discount=discount, layout="ass"
    )
    for method, state in product(EXACT_METHODS, range(len(reward))):
        solution = adprun.solve(env, method)
        for rules in (None, solution.policy.rules):
            assert (
                abs(solution.values[0, state] - search(state, horizon, rules))
                <= solution.error + ORACLE
            )


def cancelling_cycle(prize):
    transitions = np.zeros((2, 3, 3))
    transitions[0, 0, 1] = transitions[0, 1, 0] = transitions[1, 0, 2] = 1
    return adprun.from_arrays(transitions, [[1, prize], [-1, 0], [0, 0]], criterion="total")


def test_a_cycle_whose_rewards_cancel_is_left_when_that_is_best():
    np.testing.assert_allclose(adprun.solve(cancelling_cycle(5)).values, [5, 4, 0], atol=1e-9)
    with pytest.raises(adprun.InputError, match="never settles"):
        adprun.solve(cancelling_cycle(0.5))


def large_model(kind, states=3_000):
    rng, rows = np.random.default_rng(1), np.repeat(np.arange(states), 3)
    matrices = []
    for drift in (-1, 1):
        near = np.clip(rows + np.tile([drift, 0, -drift], states), 0, states - 1)
        columns = near if kind == "chain" else rng.integers(0, states, len(rows))
        matrices.append(
            sparse.csr_array((np.tile([0.6, 0.3, 0.1], states), (rows, columns)), (states, states))
        )
    return matrices, rng.random((states, 2))


@pytest.mark.parametrize("discount", [0.95, 0.9999])
@pytest.mark.parametrize("kind", ["chain", "scattered"])
def test_large_tables_satisfy_the_bellman_equation(kind, discount):
    matrices, reward = large_model(kind)
    solution = adprun.solve(adprun.from_arrays(matrices, reward, discount=discount))
    action_indices, states = solution.policy.rules[0], np.arange(len(reward))
    chain = sparse.vstack(matrices, "csr")[action_indices * len(reward) + states]
    own = linalg.spsolve(
        (sparse.eye_array(len(reward)) - discount * chain).tocsc(), reward[states, action_indices]
    )
    backed_up = (reward + discount * np.column_stack([m @ own for m in matrices])).max(axis=1)
    assert solution.stop == "converged"
    assert np.abs(solution.values - own).max() <= solution.error + 1e-7
    assert (backed_up - own).max() <= 2 * solution.error + 1e-7


@pytest.mark.parametrize("kind", ["chain", "scattered"])
def test_large_tables_have_one_gain_by_two_methods(kind):
    env = adprun.from_arrays(*large_model(kind), criterion="average")
    solution, score = scored(env, "exact")
    assert solution.stop == "converged"
    assert score.value == pytest.approx(solution.estimate, abs=2e-6)
    if kind == "scattered":
        assert adprun.solve(env, "value_iteration").estimate == pytest.approx(score.value, abs=2e-6)


@pytest.mark.slow
def test_a_long_gamblers_ruin_has_its_closed_form():
    size = 5_000
    fair = sparse.diags_array([0.5, 0.5], offsets=[-1, 1], shape=(size + 1, size + 1)).tolil()
    fair[[0, size]] = 0
    wait = sparse.diags_array(np.r_[0, np.ones(size - 1), 0])
    reward = np.zeros((size + 1, 2))
    reward[size - 1, 0] = 0.5
    solution = adprun.solve(adprun.from_arrays([fair.tocsr(), wait], reward, criterion="total"))
    assert solution.stop == "converged"
    assert np.abs(solution.values[:-1] - np.arange(size) / size).max() <= solution.error


def test_the_large_pricing_example():
    solution = adprun.solve(adprun.environment("bdp", **EXAMPLE_6_3))
    assert solution.estimate == pytest.approx(9035.255794, abs=1e-5)
    assert solution.values.mean() == pytest.approx(10928.212608, abs=1e-5)


def test_a_missed_tolerance_is_a_failure():
    solution = adprun.solve(adprun.environment("bdp"), "value_iteration", max_iterations=5)
    assert (solution.stop, solution.failed) == ("budget", True)
    assert 1e-6 < abs(solution.estimate - 826.147211) <= solution.error


@pytest.mark.parametrize("method", ["exact", "value_iteration"])
def test_a_tolerance_that_rounding_forbids_is_widened_and_said_so(method):
    with pytest.warns(adprun.Note, match="widened"):
        solution = adprun.solve(adprun.environment("bdp"), method, tolerance=1e-16)
    assert solution.stop == "converged"
    assert 1e-16 < solution.error < 1e-7


def test_a_model_too_large_is_refused_with_its_count_and_the_alternatives():
    settings = dict.fromkeys(("prices", "birth", "death"), [0.3] * 10)
    with pytest.raises(adprun.InputError, match=r"36,976,937,738,226,486 states.*mg_lstd"):
        adprun.solve(adprun.environment("bdp", resources=200, **settings))
