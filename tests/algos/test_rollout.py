"""Policy iteration by rollouts, the tuner and the race."""

from pathlib import Path

import numpy as np
import pytest

import adprun
from adprun.algos.rollout.evidence import Amount, gathered
from adprun.algos.rollout.training import BARRIER, blank_network, gradient
from adprun.compiling.streams import stream
from adprun.features.readings import reader
from adprun.models.model import Model
from adprun.policies.network import Network, NetworkPolicy, Scaling, Weights
from adprun.simulation.baselines import random_policy
from adprun.simulation.paths import explored_states
from tests.events import Independent
from tests.helpers import model, run, scored

pytestmark = pytest.mark.slow


SMALL_STORE = {"lead_time": 2, "penalty": 9}


def random_network(readings, coordinates, actions, kind=np.float32):
    rng, scaling = np.random.default_rng(0), Scaling.of(readings, coordinates)
    blank = blank_network(scaling, actions, rng).weights
    return Network(scaling, Weights._make(rng.normal(0, 0.3, w.shape).astype(kind) for w in blank))


def test_the_gradient_against_differences():
    rng = np.random.default_rng(1)
    readings, advantages = rng.integers(0, 4, (20, 2)).astype(float), rng.normal(size=(20, 3))
    ids = np.array([rng.permutation(5)[:3] for _ in readings])
    ids[::3, 2], advantages[::3, 2] = -1, 0
    scaling, weights = random_network(readings, 2, 5, float)
    inputs = scaling.encoded(readings)

    def loss():
        total = 0.0
        for scores, tried, gains in zip(weights.layers(inputs)[-1], ids, advantages, strict=True):
            odds = np.exp(scores[tried[tried >= 0]])
            p = odds / odds.sum()
            total -= p @ gains[tried >= 0] + 0.2 * (BARRIER * np.log(p).mean() - p @ np.log(p))
        return total / len(ids)

    for layer, slopes in zip(weights, gradient(weights, inputs, ids, advantages, 0.2), strict=True):
        direction, before = 1e-7 * rng.normal(size=layer.shape), loss()
        layer += direction
        assert loss() - before == pytest.approx(np.sum(direction * slopes), rel=1e-4)


def test_the_compiled_network_takes_the_best_feasible_score():
    store = model("lost_sales", **SMALL_STORE)
    states = explored_states(store, 200, stream(0, "test"))
    readings = reader(store)(states, np.zeros(len(states)))
    network = random_network(readings[:50], 2, store.simulator.actions)
    decide = NetworkPolicy(store, network).decider(store)
    for state, scores in zip(states, network.scores(readings), strict=True):
        feasible = [order for order in range(len(scores)) if store.env.promising(state, order)]
        assert decide(tuple(state), 0) == {max(feasible, key=scores.__getitem__): 1.0}


@pytest.mark.parametrize("criterion", ["discounted", "total", "finite"])
def test_rollouts_estimate_the_true_advantages(criterion):
    options = {"discounted": {"discount": 0.7}, "finite": {"horizon": 3, "discount": 0.7}}
    env = Independent(criterion=criterion, **options.get(criterion, {}))
    own = Model(env)
    found = gathered(own, random_policy(own), None, Amount(60, 16, 3000), (0, "test"), lambda: True)
    q = adprun.q_values(env, adprun.solve(env, "fixed", policy="random"))
    places = np.unique(found.readings, axis=0)
    for place in places:
        rows = (found.readings == place).all(axis=1)
        true = q[q.state == tuple(place[:2])]
        true = (true[true.stage == place[2]] if criterion == "finite" else true).sort_values(
            "action"
        )
        order = np.argsort(np.where(found.ids[rows] < 0, 9, found.ids[rows]), axis=1)
        seen = np.take_along_axis(found.advantages[rows], order, axis=1)[:, : len(true)]
        error = 4.5 * seen.std(axis=0) / np.sqrt(len(seen)) + 1e-9
        assert (
            len(seen) < 20 or (np.abs(seen.mean(axis=0) - (true.q - true.q.mean())) <= error).all()
        )
    assert len(places) > 3


def test_it_beats_the_best_rule_whatever_the_threads_and_reloads(monkeypatch):
    store = ["env=lost_sales", "env.lead_time=2", "env.penalty=9", "eval.baselines=false"]
    first = run(*store, "algo=rollout_pi", "algo.effort=0.03", folder="first")
    assert first["gap"] < 0.003 < run(*store, "algo=tune", "algo.effort=0.1")["gap"]
    monkeypatch.setenv("NUMBA_NUM_THREADS", "1")
    run(*store, "algo=rollout_pi", "algo.effort=0.03", folder="second")
    one, two = (np.load(f"{folder}/policy.npz") for folder in ("first", "second"))
    assert one["kind"] == "network" and all(np.array_equal(one[k], two[k]) for k in one)
    again = run(*store, "algo=saved", "algo.path=first", folder="again")
    assert again["value"] == pytest.approx(first["value"], abs=2e-6)


@pytest.mark.parametrize(
    "settings",
    [
        {"criterion": "discounted", "discount": 0.9},
        {"criterion": "average"},
        {"criterion": "finite", "horizon": 6},
    ],
)
def test_it_learns_a_table_from_nothing(settings):
    rng = np.random.default_rng(0)
    moves = rng.dirichlet(np.full(12, 0.1), (3, 12))
    rewards = rng.random((12, 3)) + np.arange(12)[:, None]
    env = adprun.from_arrays(moves, rewards, **settings)
    assert (
        scored(env, "rollout_pi", effort=0.02)[1].gap
        < 0.01
        < scored(env, "fixed", policy="myopic")[1].gap
    )


def test_it_keeps_a_start_that_cannot_be_beaten():
    env = adprun.from_arrays(np.full((2, 3, 3), 1 / 3), [[1, 0], [0, 1], [2, 0]], discount=0.5)
    with pytest.warns(adprun.Note, match="No network clearly beat the starting policy, myopic"):
        assert scored(env, "rollout_pi", effort=0.01)[1].gap == 0


def test_the_tuner_finds_the_best_of_all_parameters():
    env = adprun.environment("lost_sales", **SMALL_STORE)
    every = [
        scored(env, "fixed", policy="capped_base_stock", parameters={"level": level, "cap": cap})[
            1
        ].value
        for level in range(17, 23)
        for cap in range(4, 9)
    ]
    assert scored(env, "tune")[1].value == pytest.approx(min(every), rel=1e-3)


def test_auto_is_exact_if_it_can_be_and_else_shows_its_race():
    store = ["env=lost_sales", "env.lead_time=2", "env.penalty=9"]
    assert run(*store, folder="exact")["exact"]
    raced = run(*store, "algo.max_states=0", "algo.effort=0.03", "eval=monte_carlo", "report=true")
    race = raced["parameters"]["race"]
    assert raced["parameters"]["winner"] == race[0]["name"] and not raced["exact"]
    assert race[0]["name"] in ("rollout_pi", "value_network")
    assert {"capped_base_stock", "base_stock", "random"} < {row["name"] for row in race}
    assert Path("run/race.png").is_file()

    rule = next(other for other in raced["comparisons"] if other["name"] == "capped_base_stock")
    env = adprun.environment("lost_sales", **SMALL_STORE)
    true = 1 - adprun.evaluate(env, adprun.load("run")).value / scored(env, "tune")[1].value
    assert abs(rule["lead"] - true) < 2 * rule["lead_error"] < true / 2


@pytest.mark.slow
def test_a_lead_is_measured_on_common_paths():
    store = ["env=lost_sales", "env.lead_time=2", "env.penalty=9", "eval=monte_carlo"]
    own = run(*store, "algo=fixed", "algo.policy=base_stock", "eval.paths=50")
    rule = next(other for other in own["comparisons"] if other["name"] == "capped_base_stock")
    assert 0 < rule["lead_error"] < 0.7 * own["value_error"] / own["value"]
