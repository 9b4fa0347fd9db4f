"""Each tuned path against the plain one that it stands in for."""

from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse import csgraph

import adprun
from adprun.algos.exact import Exact, ValueIteration
from adprun.compiling.linking import specialise
from adprun.core.errors import InputError
from adprun.exact import ordered
from adprun.exact.components import links
from adprun.exact.howard import Differences
from adprun.exact.ordered import Equation, advantages, successors_first
from adprun.exact.proved import Goal
from adprun.tables import build, matrices
from adprun.tables.backup import Rows
from benchmarks import models
from tests import fractions
from tests.helpers import every_policy_value, policy_value, small_models


def table_of(transitions, reward):
    return adprun.from_arrays(transitions, reward, layout="action_first").table()


@given(small_models(), st.integers(0, 10**6), st.booleans())
def test_adopted_rows_give_the_same_table_as_listed_outcomes(arrays, seed, shuffled):
    (transitions, reward), rng = arrays, np.random.default_rng(seed)
    transitions *= (rng.random(transitions.shape[:2]) < 0.8)[..., None] * (1 + 1e-9 * (seed % 2))
    transitions[0, 0], reward[rng.random(reward.shape) < 0.1] = np.eye(len(reward))[0], -np.inf
    action, state = np.divmod(np.arange(reward.size), len(reward))
    order = rng.permutation(reward.size) if shuffled else np.argsort(state, kind="stable")
    matrix = sparse.csr_array(transitions.reshape(reward.size, -1)[order])
    given_ = matrix, reward.T.ravel()[order], state[order], action[order], "max"
    before = matrix.data.copy()
    quick = matrices.pair_table(*given_)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(matrices, "adopted", lambda *arguments: None)
        plain = matrices.pair_table(*given_)
    assert np.array_equal(matrix.data, before)
    assert abs(quick.mdp.transitions - plain.mdp.transitions).max() < 1e-15
    assert np.array_equal(quick.mdp.reward, plain.mdp.reward)
    for name in ("first_pair", "action_ids", "terminal", "start", "action_labels"):
        assert np.array_equal(getattr(quick.space, name), getattr(plain.space, name))


def test_a_clean_matrix_is_not_copied_and_a_later_change_is_noticed():
    model = models.random_table(20_000)
    env = model.environment(discount=0.5)
    assert np.shares_memory(
        adprun.solve(env)._model.table.mdp.transitions.data, model.transitions.data
    )
    for array, change in [
        (model.transitions.data, np.negative),
        (model.transitions.indices, np.flip),
    ]:
        array[:] = change(array)
        with pytest.raises(InputError, match="transitions"):
            adprun.solve(env)
        array[:] = change(array)
        adprun.solve(env)


@given(st.integers(0, 10**6))
def test_successors_come_first(seed):
    rng = np.random.default_rng(seed)
    steps = rng.integers(-3, 9, (60, 2, 1)) + np.arange(60)[:, None, None]
    columns = rng.permutation(60)[steps.clip(0, 59)] if seed % 2 else steps.clip(0, 59)
    mdp = models._uniform(columns, np.ones(120), np.zeros(120)).environment().table().mdp
    order, graph = successors_first(Rows.of(mdp)), links(mdp, np.ones(120, bool))
    own = np.searchsorted(order.first, order.place, "right")
    count, labels = csgraph.connected_components(graph, connection="strong")
    assert count == len(order.first) - 1 == len(set(zip(own, labels, strict=True)))
    assert np.array_equal(order.states[order.place], np.arange(60))
    assert (own[graph.nonzero()[0]] >= own[graph.nonzero()[1]]).all()


@given(small_models(), st.integers(0, 10**6))
def test_compiled_advantages_are_the_plain_ones(arrays, seed):
    mdp = table_of(arrays[0], arrays[1] + 0.5).mdp
    rows, values = Rows.of(mdp), np.random.default_rng(seed).normal(size=mdp.states)
    equation = Equation(
        rows, rows.first_pair[:-1], rows.first_pair[1:], 0.9, (2 * mdp.terms + 6) * 2.0**-52
    )
    advantage, noise = np.empty((2, len(mdp.reward)))
    specialise(advantages)(equation, mdp.reward, values, advantage, noise)
    plain, its_noise = Differences(mdp, 1 - 0.9).advantage(mdp.reward, values)
    assert (np.abs(advantage - plain) <= its_noise).all() and (noise >= its_noise).all()


@pytest.mark.slow
@pytest.mark.parametrize("tolerance", [1e-8, 0.5])
def test_solving_in_order_agrees_with_brute_force_or_declines(monkeypatch, tolerance):
    monkeypatch.setattr(ordered, "FEWEST_STATES", 0)
    answered = 0
    for seed in range(300):
        rng = np.random.default_rng(seed)
        transitions = rng.integers(1, 9, (2, 5, 5)) * (rng.random((2, 5, 5)) < 0.3) + 0.0
        transitions[..., -1] += transitions.sum(axis=2) == 0
        reward = rng.integers(-3, 2, (5, 2)).astype(float)
        transitions[:, -1], reward[-1] = np.eye(5)[-1], 0
        transitions /= transitions.sum(axis=2, keepdims=True)
        answer = ordered.solve_in_order(table_of(transitions, reward).mdp, 1.0, Goal(tolerance))
        if answer:
            best = every_policy_value(transitions, reward, "total").max(axis=0)
            own = policy_value(transitions, reward, answer.action_indices, "total")
            for truth in (best, own):
                assert (np.abs(answer.found.values - truth) <= answer.found.errors + 1e-10).all()
            answered += 1
    assert 30 < answered < 280


@pytest.mark.parametrize("make", [models.layered, models.cyclic, models.corridor])
def test_large_models_that_end_need_no_policy_iteration(make):
    env = make(4_000).environment(criterion="total", start=0)
    answer = ordered.solve_in_order(env.table().mdp, 1.0, Goal(1e-6, env.table().space.start))
    plain = adprun.solve(env, "policy_iteration")
    assert answer.found.error <= 1e-6
    assert (np.abs(answer.found.values - plain.values) <= answer.found.errors + plain.error).all()


def test_a_free_cycle_in_a_large_model_is_collapsed_first():
    model = models.corridor(2_000)
    moves = model.transitions.tolil()
    moves[20], moves[22], model.reward[[20, 22]] = np.eye(1, 2_001, 11), np.eye(1, 2_001, 10), 0
    env = model._replace(transitions=moves.tocsr()).environment(criterion="total", start=0)
    assert ordered.solve_in_order(env.table().mdp, 1.0, Goal(1e-6)) is None
    plain = adprun.solve(env, "policy_iteration").values
    np.testing.assert_allclose(adprun.solve(env).values, plain, atol=1e-8)


def test_parts_that_never_meet_are_solved():
    env = models.walled_grid(6_400).environment(discount=0.999)
    quick, plain = adprun.solve(env, tolerance=1e-4), adprun.solve(env, "policy_iteration")
    assert np.abs(quick.values - plain.values).max() <= quick.error + plain.error <= 1.1e-4


def test_a_long_random_walk_is_left_to_elimination():
    steps = np.arange(1, 5_000)[:, None, None] + np.array([[-1, 1]] * 2)
    columns = np.concatenate([np.zeros((1, 2, 2), int), steps % 5_000])
    model = models._uniform(columns, np.full(columns.size, 0.5), np.arange(10_000) // 2 > 0)
    env = model.environment(criterion="total", start=2_500)
    assert ordered.solve_in_order(env.table().mdp, 1.0, Goal(1e-6)) is None
    assert adprun.solve(env).estimate == pytest.approx(2_500**2, rel=1e-9)


@pytest.mark.parametrize(
    ("criterion", "discount"), [("total", 1.0), ("discounted", fractions.DISCOUNT)]
)
def test_errors_hold_in_exact_arithmetic_on_wild_models(monkeypatch, criterion, discount):
    monkeypatch.setattr(ordered, "FEWEST_STATES", 0)
    answered = 0
    for seed in range(150):
        arrays = fractions.wild_model(seed, criterion)
        if answer := ordered.solve_in_order(table_of(*arrays).mdp, discount, Goal(np.inf)):
            rows, (found, rule) = fractions.exact_rows(*arrays), answer
            best = fractions.optimal_values(rows, criterion)[0]
            own = fractions.rule_values(rows, [rule], criterion)
            for value, error, *truths in zip(found.values, found.errors, best, own, strict=True):
                assert all(abs(Fraction(value) - truth) <= error for truth in truths), seed
            answered += 1
    assert answered > 30


@pytest.mark.parametrize("death", [[0.1, 0.4], [0.4, 0.7]])
def test_momentum_saves_sweeps_even_where_its_first_share_swings(death):
    env = adprun.environment("bdp", resources=100, prices=[1, 2], birth=[0.6, 0.3], death=death)
    counts, values = [], []
    for kind in (Exact, ValueIteration):
        monitor = adprun.Monitor()
        found = kind(tolerance=1e-4, max_iterations=10**5).solve(adprun.Model(env), 0, monitor)
        counts.append(monitor.ticks)
        values.append(found.values)
    assert counts[0] < 0.85 * counts[1]
    assert values[0] == pytest.approx(values[1], abs=2e-4)


@pytest.mark.parametrize("fault", [None, "negative", "nan", "short", "repeat", "zero", "rounded"])
def test_a_large_matrix_is_checked_as_a_small_one_is(fault, monkeypatch):
    def outcome():
        columns, data = np.array([0, 1, 1, 2, 0, 2]), np.tile([0.25, 0.75], 3)
        changes = {"negative": [-1, 2], "nan": [np.nan, 1], "short": [0.2, 0.7], "zero": [0, 1]}
        data[4:] = (changes | {"rounded": [0.25, 0.7500001]}).get(fault, data[4:])
        columns[4] = 2 * (fault == "repeat")
        found = build._stochastic(sparse.csr_array((data, columns, [0, 2, 4, 6])))
        return None if found is None else (found.data.tolist(), found.indices.tolist())

    small = outcome()
    monkeypatch.setattr(build, "MANY_ENTRIES", 0)
    assert outcome() == small and (small is None) == (fault in ("negative", "nan", "short"))
