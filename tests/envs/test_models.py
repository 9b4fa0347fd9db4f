"""The built-in models against reference values and plain statements of their rules."""

import math
from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import adprun
from adprun.compiling.streams import stream
from adprun.models.model import Model
from adprun.simulation.paths import explored_states
from adprun.tables.backup import TableBackup
from adprun.tables.index import locate_all
from tests.helpers import EXAMPLE_6_5, model, scored


@pytest.mark.parametrize(
    ("name", "settings", "rule", "value"),
    [
        ("bdp", {}, {}, 826.147211),
        ("bdp", {}, {"policy": "always_c1"}, 776.642852),
        ("bdp", {}, {"policy": "random"}, 620.810734),
        ("bdp", {}, {"policy": "cycle"}, 608.015313),
        ("bdp", {}, {"policy": "occupancy"}, 747.461530),
        ("bdp", EXAMPLE_6_5, {}, 97.707117),
        ("bdp", EXAMPLE_6_5, {"policy": "always_c2"}, 94.398848),
        ("bdp", EXAMPLE_6_5, {"policy": "random"}, 54.226259),
        ("bdp", {"criterion": "average"}, {}, 3.385063),
        ("queue", {}, {}, 92.019031),
        ("queue", {"criterion": "discounted"}, {}, 3551.698156),
        ("parking", {}, {}, 35.763923),
        ("parking", {}, {"policy": "threshold", "parameter": 100}, 81.704543),
        ("parking", {}, {"policy": "threshold", "parameter": 36}, 35.775727),
        ("parking", {}, {"policy": "sigmoid", "parameter": 35}, 35.861999),
        ("parking", {}, {"policy": "sigmoid", "parameter": 100}, 81.281747),
        ("parking", {"spaces": 20, "p_free": 0.3, "garage_cost": 15}, {}, 5.579880),
        ("fab", {}, {}, 0.634687),
        ("fab", {"max_switch": 2}, {}, 0.644999),
        ("fab", {}, {"policy": "random"}, 0.448379),
        ("fab", {}, {"policy": "never_switch"}, 0.553902),
        ("flow_control", {}, {}, 0.442617),
        ("flow_control", {"period": 1}, {}, 0.518001),
        ("flow_control", {"period": 15}, {}, 0.291941),
        ("flow_control", {}, {"policy": "random"}, 0.140935),
        ("gym", {}, {}, 0.542026),
        ("gym", {"id": "CliffWalking-v1", "criterion": "total"}, {}, -13),
    ],
)
def test_reference_values(name, settings, rule, value):
    _, score = scored(adprun.environment(name, **settings), "fixed" if rule else "exact", **rule)
    assert score.value == pytest.approx(value, abs=1e-6)


def test_reference_policies():
    assert adprun.solve(adprun.environment("parking")).parameters == {"threshold": 35}
    queue = adprun.solve(adprun.environment("queue"))
    assert (np.flatnonzero(np.diff(queue.policy.rules[0])) + 1).tolist()[:3] == [2, 4, 6]
    assert queue.bias[0] == 0
    assert queue.bias[100] == pytest.approx(1166671.57, abs=0.01)
    flow = adprun.solve(adprun.environment("flow_control")).policy.rules[0]
    assert (np.flatnonzero(np.diff(flow)) + 1).tolist() == [15, 20, 26, 31]


@st.composite
def pricing_models(draw):
    classes, rng = draw(st.integers(1, 5)), np.random.default_rng(draw(st.integers(0, 1000)))
    birth = rng.integers(0, 11, classes)
    rates = {"birth": birth / 10, "death": rng.integers(0, 11 - birth) / 10}
    return model(
        "bdp", resources=draw(st.integers(1, 24 // classes)), prices=rng.random(classes), **rates
    )


@given(pricing_models())
def test_the_pricing_table_is_the_product_of_independent_classes(pricing):
    env, mdp, held = pricing.env, pricing.table.mdp, pricing.space.coordinates
    position = {tuple(state): k for k, state in enumerate(held.tolist())}
    assert (
        len(position)
        == math.comb(env.resources + held.shape[1], env.resources)
        == env.size().states
    )
    assert mdp.transitions.nnz <= env.size().transitions
    for pair in range(0, len(mdp.reward), 7):
        state = held[mdp.owner[pair]]
        action = pair - mdp.first_pair[mdp.owner[pair]]
        expected = np.zeros(len(held))
        moves = [
            ((1, b * (action == j + 1)), (-1, d * (state[j] > 0)))
            for j, (b, d) in enumerate(zip(env.birth, env.death, strict=True))
        ]
        for outcome in product(*([*own, (0, 1 - own[0][1] - own[1][1])] for own in moves)):
            if (chance := math.prod(p for _, p in outcome)) > 0:
                expected[position[tuple(state + [move for move, _ in outcome])]] += chance
        np.testing.assert_allclose(mdp.transitions[[pair]].toarray()[0], expected, atol=1e-14)


@given(pricing_models())
def test_the_matrix_free_backup_agrees_with_the_table(pricing):
    rng, mdp = np.random.default_rng(0), pricing.table.mdp
    values, odds = rng.normal(size=mdp.states), rng.random(len(mdp.reward))
    mixed = odds / np.add.reduceat(odds, mdp.first_pair[:-1])[mdp.owner]
    action_indices, out = np.zeros(mdp.states, np.int32), np.zeros(mdp.states)
    pure, worth = rng.integers(0, np.diff(mdp.first_pair)), mdp.action_values(values, 0.9)
    best = np.maximum.reduceat(worth, mdp.first_pair[:-1])
    for backup in (pricing.backup, TableBackup(mdp)):
        sweeps = [
            (backup.optimal(0.9, action_indices), best),
            (backup.following(0.9, pure), worth[mdp.first_pair[:-1] + pure]),
            (backup.following(0.9, mixed), np.add.reduceat(mixed * worth, mdp.first_pair[:-1])),
        ]
        for sweep, expected in sweeps:
            span = sweep(values, out, 0.25)
            np.testing.assert_allclose(out + 0.25, expected, atol=1e-12)
            np.testing.assert_allclose(
                span, [(expected - values).min(), (expected - values).max()], atol=1e-12
            )
        np.testing.assert_allclose(worth[mdp.first_pair[:-1] + action_indices], best, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [{}, {"resources": 3, "prices": [1, 2, 4], "birth": [0.5, 0, 1], "death": [0.5, 0.3, 0]}],
)
def test_the_pricing_models_short_cuts_agree_with_its_statement(settings):
    tuned = model("bdp", **settings)
    stated = Model(tuned.env, _forms=adprun.EventModel.build_forms(tuned.env))
    places = locate_all(tuned.index, stated.states)
    values, out = np.random.default_rng(0).normal(size=(2, len(tuned.space)))
    due = stated.table.mdp.action_values(values[places], 0.9)
    first, counts = stated.space.first_pair, np.diff(stated.space.first_pair)
    pairs = np.arange(len(due)) + np.repeat(tuned.space.first_pair[places] - first[:-1], counts)
    np.testing.assert_allclose(tuned.table.mdp.action_values(values, 0.9)[pairs], due)
    tuned.backup.optimal(0.9, np.zeros(len(out), np.int32))(values, out, 0.0)
    np.testing.assert_allclose(out[places], np.maximum.reduceat(due, first[:-1]))


def test_the_pricing_simulator_explores_uniformly():
    pricing = model("bdp")
    _, counts = np.unique(
        explored_states(pricing, 35_000, stream(0, "test")), axis=0, return_counts=True
    )
    assert len(counts) == 35
    assert stats.chisquare(counts).pvalue > 1e-3


@pytest.mark.parametrize("criterion", ["discounted", "average"])
def test_matrix_free_and_tabled_solvers_agree_on_a_middling_model(criterion):
    env = adprun.environment("bdp", resources=18, criterion=criterion)
    assert adprun.solve(env).estimate == pytest.approx(
        adprun.solve(env, "policy_iteration").estimate, abs=2e-6
    )
    exact = scored(env, "fixed", policy="cycle")[1]
    simulated = adprun.evaluate(
        env, adprun.solve(env, "fixed", policy="cycle"), "monte_carlo", paths=400
    )
    assert abs(exact.value - simulated.value) < 2 * simulated.value_error


@pytest.mark.parametrize(
    ("name", "settings", "message"),
    [
        ("bdp", {"prices": [1, 2]}, "same length"),
        ("bdp", {"birth": [0.9, 0.5, 0.3]}, r"0.9 \+ 0.2 for price 1"),
        ("bdp", {"discount": 1}, "below 1"),
        ("bdp", {"discount": float("nan")}, "env.discount must be a number"),
        ("bdp", {"resources": -1}, "env.resources must be a whole number at least 1"),
        ("bdp", {"resources": 2.5}, "env.resources"),
        ("bdp", {"prices": [1, "x", 2]}, "env.prices"),
        ("bdp", {"criterion": "total"}, "makes no sense"),
        ("bdp", {"criterion": "finite"}, "needs env.horizon"),
        ("bdp", {"resource": 3}, "no setting env.resource"),
        ("queue", {"arrival": 0.5}, "at most 1"),
        ("parking", {"costs": [1, 2]}, "2 items for 200"),
        ("fab", {"demand_b": [0.3, 1]}, "multiples of 0.5"),
        ("flow_control", {"buffer": 10}, "exceeds env.buffer"),
        ("forward_contracts", {"instance": 7}, "between 1 and 6"),
        ("forward_contracts", {"demand": [9, 3]}, "low, high"),
        ("inventory", {"loss": [0.5]}, "sum to 1"),
    ],
)
def test_bad_settings_are_named(name, settings, message):
    with pytest.raises(adprun.InputError, match=message):
        adprun.environment(name, **settings)


@pytest.mark.parametrize(
    ("name", "message"), [("CartPole-v1", "not tabular"), ("Nowhere-v0", "cannot make")]
)
def test_gym_environments_that_cannot_be_solved(name, message):
    with pytest.raises(adprun.InputError, match=message):
        adprun.solve(adprun.environment("gym", id=name))
