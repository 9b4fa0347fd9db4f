"""Easier models and hindsight, against exact optima and brute force."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import adprun
from adprun.assets.scoring import best_profits
from adprun.core.asset import Paths
from adprun.evaluation import scorer_class
from adprun.evaluation.score import Evaluation
from adprun.runs.catalogue import build, defaults
from tests.helpers import ROOT, model, read_rows, run


def bound_of(own, max_states=10_000, effort=1.0):
    settings = defaults("eval", "auto") | {
        "max_states": max_states,
        "bound_effort": effort,
        "bound": "always",
    }
    return scorer_class(own)(own, build(Evaluation, settings), 0).bound


@settings(max_examples=12)
@given(
    st.integers(2, 3),
    st.floats(0.5, 20),
    st.floats(0.3, 2),
    st.sampled_from(["poisson", "geometric"]),
    st.sampled_from([{}, {"criterion": "discounted", "discount": 0.9}]),
)
def test_a_shorter_lead_time_costs_no_more(lead_time, penalty, mean, demand, criterion):
    own = model(
        "lost_sales", lead_time=lead_time, penalty=penalty, mean=mean, demand=demand, **criterion
    )
    assert bound_of(own).value <= adprun.solve(own.env).estimate + 1e-5


def test_the_bound_is_the_largest_easier_model_that_fits():
    own = model("lost_sales", lead_time=10)
    assert bound_of(own, 200).value == pytest.approx(4.40, abs=0.005)
    assert 4.7284 < bound_of(own, 10_000).value <= 4.728526


@pytest.mark.slow
@settings(max_examples=10)
@given(st.floats(0.1, 0.8), st.floats(0.3, 2.0))
def test_finite_buffers_cost_no_more_than_a_jackson_network(load, faster):
    line = {"arrival": [load, 0], "service": [1, 1 + faster], "station": [0, 1], "route": [1, -1]}
    found = bound_of(model("queue_network", **line), 5_000).value
    # With idling allowed the optimum is at most that of never idling, which it equals here.
    jackson = load / (1 - load) + load / (1 + faster - load)
    assert 0.99 * jackson <= found <= jackson


class Ladder(adprun.PlainEnvironment):
    pay: float = 1.0
    easier: float | None = 2.0

    def start(self):
        return 0

    def actions(self, state):
        return ["climb"]

    def outcomes(self, state, action):
        return [(1.0, (state + 1) % 3, self.pay)]

    def relaxations(self):
        return [replace(self, pay=self.easier)]


def test_a_policy_that_beats_a_bound_shows_the_declaration_to_be_false():
    true, false = (Ladder(discount=0.5, easier=pay) for pay in (2.0, 0.5))
    score = adprun.evaluate(true, lambda state: "climb", bound="always")
    assert (score.bound, score.bound_method) == (pytest.approx(4, abs=1e-4), "easier model")
    with pytest.warns(adprun.Note, match=r"relaxations\(\) declares something that is not true"):
        score = adprun.evaluate(false, lambda state: "climb", bound="always")
    assert score.bound is None and score.gap_at_most is None


def test_an_easier_model_must_share_the_criterion():
    class Other(Ladder):
        def relaxations(self):
            return [replace(self, discount=0.9)]

    with pytest.raises(adprun.InputError, match="same criterion"):
        adprun.evaluate(Other(discount=0.5), lambda state: "climb", bound="always")


def test_a_model_without_structure_is_told_how_to_add_some():
    env = adprun.environment("queue", buffer=20)
    with pytest.warns(adprun.Note, match=r"parts\(\) or relaxations\(\)"):
        score = adprun.evaluate(env, adprun.solve(env, "fixed"), max_states=0, paths=50)
    assert score.bound is None and score.gap_at_most is None


def best_by_brute_force(asset, path, discount):
    buy, sell, demand, loss = path.buy[0], path.sell[0], path.demand[0], path.loss[0]
    profits, moves = {0: 0.0}, range(asset.capacity + 1)
    for t in range(asset.stages):
        following = {}
        for (held, profit), sold, bought in product(profits.items(), moves, moves):
            after = held - sold + bought
            if sold <= min(held, demand[t]) and bought <= asset.max_purchase and after in moves:
                total = profit + discount**t * (sell[t] * sold - buy[t] * bought)
                kept = max(0, after - loss[t + 1])
                following[kept] = max(total, following.get(kept, -np.inf))
        profits = following
    last = discount**asset.stages * sell[-1]
    return max(profit + last * min(held, demand[-1]) for held, profit in profits.items())


@given(st.integers(0, 10**6), st.integers(1, 5), st.integers(1, 5), st.sampled_from([1.0, 0.8]))
def test_hindsight_finds_the_best_trades(seed, capacity, most, discount):
    rng, asset = np.random.default_rng(seed), model("forward_contracts").asset
    asset = replace(asset, capacity=capacity, max_purchase=min(most, capacity), stages=3)
    columns = {name: rng.integers(0, 4, (1, 4)) for name in Paths._fields}
    prices = {"buy": rng.random((1, 4)), "sell": rng.random((1, 4))}
    path = Paths(**{**columns, **prices, "loss": rng.integers(0, 2, (1, 4))})
    found = best_profits(asset, path, discount)[0]
    assert found == pytest.approx(best_by_brute_force(asset, path, discount))


def test_hindsight_lies_above_a_known_optimum():
    env = adprun.environment("forward_contracts", price_step=1, capacity=20, demand=10)
    score = adprun.evaluate(env, adprun.solve(env), bound="always")
    assert score.bound_method == "hindsight" and score.bound - score.bound_error > score.optimum


def test_a_sweep_reports_the_bound_of_recorded_paths():
    from adprun.runs.launch import launch

    paths = "env=price_paths", f"env.path={ROOT / 'experiments/data/synthetic_paths.csv'}"
    result = run(*paths, "algo=fixed")
    assert result["value"] < result["bound"] and 0 < result["gap_at_most"] < 1
    launch(["-m", *paths, "algo=fixed", "seed=0,1", "report=false", "hydra.sweep.dir=sweep"])
    assert {float(row["bound"]) for row in read_rows("sweep/summary.csv")} == {result["bound"]}
