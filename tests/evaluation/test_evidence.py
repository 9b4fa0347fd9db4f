"""A score says no more than its evidence supports."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest

import adprun
from adprun.core.wording import gap_in_words
from adprun.evaluation import Evaluation, Scorer
from adprun.evaluation.gaps import with_gap
from adprun.features.choice import choose_features
from adprun.models.model import Model
from adprun.policies.occupancy import OccupancyPolicy
from adprun.runs.catalogue import build, defaults
from tests.helpers import DATA, ROOT, command, read_rows, run, scored
from tests.models.test_own_models import FastWalk

pytestmark = pytest.mark.slow


def step(params, state, action, rng, out):
    """Action 0 costs 1. Action 1 risks a loss, on one of three draws. The state counts time."""
    low, high, loss, which, growth, ends = params
    draw = (adprun.uniform(rng), adprun.uniform(rng), adprun.uniform(rng))[which]
    out[0] = state[0] + (growth != 1 or ends > 0)
    return growth ** state[0] * (loss * (low <= draw < high) if action else 1.0)


def action_count(params, state):
    return 0 if 0 < params[5] <= state[0] else 2


class Insurance(adprun.Environment):
    sense = "min"
    low: float = 0.0
    high: float = 0.02
    loss: float = 1000.0
    which: int = 0
    growth: float = 1.0
    ends: int = 0

    def simulator(self):
        return adprun.Simulator(
            step=step,
            action_count=action_count,
            action_names=["insure", "risk"],
            starts=[[0]],
            params=(self.low, self.high, self.loss, self.which, self.growth, self.ends),
        )

    def baselines(self, model, parameter):
        return {
            "risk": lambda: OccupancyPolicy.always(1, 2),
            "insure": lambda: OccupancyPolicy.always(0, 2),
        }


@pytest.mark.parametrize("algo", ["lspi", "alp"])
@pytest.mark.parametrize(
    "risk",
    [
        {},
        {"low": 0.98, "high": 1, "which": 2},
        {"low": 0.4, "high": 0.42},
        {"high": 1e-5, "loss": 1e7, "which": 1},
    ],
)
def test_look_ahead_sees_a_rare_risk(algo, risk):
    budget = {"iterations": 1, "trial_paths": 2} if algo == "lspi" else {}
    for seed in range(3):
        score = scored(Insurance(**risk), algo, seed, features="affine", samples=200, **budget)[1]
        assert score.value == pytest.approx(20)


def test_sampled_look_ahead_has_the_right_means():
    walk = Model(FastWalk(length=10**9))
    ahead = choose_features(walk, "quadratic").ahead(np.array([[10]]))
    np.testing.assert_allclose(ahead.expected, [[1, 10.5, 110.5], [1, 11, 121]], rtol=2e-3)


@pytest.mark.parametrize(
    ("settings", "policy", "reason"),
    [
        ({"high": 1e-12, "loss": 1e15}, "risk", "every path gave the same return"),
        ({"criterion": "total", "ends": 10**6}, "risk", "hit eval.max_steps before they ended"),
        ({"discount": 0.9999}, "risk", "no known bound"),
        ({"growth": 1.06}, "insure", "grow about as fast"),
        ({"criterion": "average", "growth": 1.0001}, "risk", "still drifting"),
        ({"criterion": "average", "growth": 1.0001}, "insure", "still drifting"),
    ],
)
def test_paths_that_cannot_support_a_value_give_none(settings, policy, reason):
    env = Insurance(**settings)
    with pytest.warns(adprun.Note, match=reason):
        score = adprun.evaluate(env, adprun.solve(env, "fixed", policy=policy), paths=200)
    assert (score.value, score.gap) == (None, None)
    assert reason in score.unresolved


def test_a_tables_rare_loss_is_in_the_error():
    options = {"path": DATA / "hard/rare_loss.csv", "criterion": "total"}
    env = adprun.environment("tabular", **options)
    score = adprun.evaluate(env, adprun.solve(env), "monte_carlo", paths=100)
    assert score.optimum == pytest.approx(-9.0001)
    assert 1 < abs(score.value - score.optimum) <= score.value_error
    cliff = adprun.environment("gym", id="CliffWalking-v1", criterion="total")
    assert adprun.evaluate(cliff, adprun.solve(cliff), "monte_carlo").value == -13


def test_baselines_get_the_same_care():
    def slowest(*more):
        result = run("env=queue", "env.buffer=30000", "eval.paths=100", *more, folder=more[0][5:])
        return next(other for other in result["comparisons"] if other["name"] == "slowest")

    assert slowest("algo=exact")["value"] == pytest.approx(9.0e8, rel=1e-3)
    simulated = slowest("algo=fixed", "eval.max_states=0", "eval=monte_carlo")
    assert simulated["value"] is None
    assert "still drifting" in simulated["unresolved"]


def test_checkpoints_get_the_same_care():
    run("env=parking", "algo.epochs=100", "eval=monte_carlo", "eval.max_steps=3")
    assert any("hit eval.max_steps" in row["unresolved"] for row in read_rows("run/trace.csv"))


def test_a_gap_allows_for_an_outcome_that_no_path_met():
    transitions = np.zeros((1, 4, 4))
    transitions[0, 0, 1:] = 0.5, 0.5 - 1e-7, 1e-7
    env = adprun.from_arrays(
        transitions, np.broadcast_to([0, 1, 2, -1e8], (1, 4, 4)), criterion="total"
    )
    with pytest.warns(adprun.Note, match="rare events"):
        score = adprun.evaluate(env, adprun.solve(env, "fixed"), "monte_carlo")
    assert abs(score.value - score.optimum) <= score.value_error


def test_beating_the_optimum_or_a_bound_is_a_contradiction():
    found = {"value": 2, "value_error": 0.1, "optimum": 1, "optimum_error": 0}
    score = with_gap(adprun.Score(evaluation="exact", **found), 1.0, lambda: 0.0)
    assert score.beats_bound and score.gap is None
    pricing = adprun.environment("bdp")
    scorer = Scorer(Model(pricing), build(Evaluation, defaults("eval", "auto")), 0)
    assert scorer.score(adprun.solve(pricing, "alp")).unresolved is None
    assert scorer.score(replace(adprun.solve(pricing, "alp"), bound=800)).beats_bound


@pytest.mark.parametrize(
    ("value", "error", "optimum", "words"),
    [
        (100, 1e-9, 100, "0%"),
        (100, 2, 100, "at most 4.1%"),
        (0, 4e7, 0, "unresolved"),
        (90, 0, 100, "10%"),
    ],
)
def test_a_gap_is_zero_only_if_the_errors_show_it(value, error, optimum, words):
    score = adprun.Score(
        evaluation="exact", value=value, value_error=error, optimum=optimum, optimum_error=error
    )
    assert gap_in_words(vars(with_gap(score, 1.0, lambda: 0.0))) == words


class Lots(adprun.Environment):
    """One chance to buy at 5. The closing sale may be misreported to the exact method."""

    criteria = ("finite",)
    criterion: str = "finite"
    default_horizon = 1
    closing: list[float]
    sells_at: float = 0.0

    def asset(self):
        def sample(rng, count):
            return adprun.Paths(0, 5, self.sells_at + rng.random((count, 2)) - 0.5, [0, 3], 0)

        return adprun.Asset(stages=1, capacity=3, max_purchase=3, nodes=1, sample=sample)

    def asset_law(self, step):
        one = np.ones(1)
        return adprun.AssetLaw(
            start=one,
            transition=None,
            buy=5 * one,
            sell=0 * one,
            demand=0 * one,
            closing=[self.closing],
        )


@pytest.mark.parametrize(("closing", "best"), [([0, 0, 12], 0), ([0, 0, 17], 2), ([9, 6, 0], 5)])
def test_an_asset_need_not_be_concave(closing, best):
    solution, score = scored(Lots(closing=closing), "exact")
    assert (solution.estimate, score.value) == pytest.approx((best, best))


def test_an_assets_value_is_checked_against_its_profits():
    env = Lots(closing=[9, 9, 9], sells_at=8)
    score = adprun.evaluate(env, adprun.solve(env), "monte_carlo")
    assert (score.value, score.gap) == (pytest.approx(9, abs=0.02), None)
    coarse = adprun.environment("forward_contracts", drift=-0.04, volatility=0.002)
    with pytest.warns(adprun.Note, match="finer env.price_step"):
        score = scored(coarse, "exact")[1]
    assert (score.gap, score.optimum) == (None, None)
    assert abs(score.value - 7082.24) < 1.5 * score.value_error


def test_an_assets_error_covers_its_grid():
    coarse, fine = (
        adprun.environment("forward_contracts", price_step=1, reference_step=step)
        for step in (None, 0.1)
    )
    solution = adprun.solve(coarse)
    rough, sharp = adprun.evaluate(coarse, solution), adprun.evaluate(fine, solution)
    assert 3 * sharp.value_error < abs(rough.value - sharp.value) <= rough.value_error


def test_errors_allow_for_rounding():
    stay = adprun.from_arrays([[[1.0]]], [0.1], criterion="finite", horizon=1_000)
    staged = adprun.solve(stay)
    assert 0 < abs(Fraction(staged.estimate) - 1_000 * Fraction(0.1)) <= staged.error
    asset = adprun.solve(Lots(closing=[1e9 + 0.1, 7.7, 5.0001]))
    truth = sum(map(Fraction, [1e9 + 0.1, 7.7, 5.0001, -15]))
    assert 0 < abs(Fraction(asset.estimate) - truth) <= asset.error


def test_a_sweeps_interval_holds_the_error_that_its_seeds_share():
    paths = f"env.path={ROOT / 'experiments/data/synthetic_paths.csv'}"
    options = "algo.iterations=20000", "seed=0,1,2", "report=false", "hydra.sweep.dir=sweep"
    assert command("-m", "env=price_paths", paths, *options).returncode == 0
    assert command("report", "sweep").returncode == 0
    error = float(read_rows("sweep/means.csv")[0]["value"].split("±")[1])
    assert error >= min(float(row["value_error"]) for row in read_rows("sweep/summary.csv")) - 0.5


def test_the_seed_fixes_a_games_own_randomness():
    def optimum(seed, algo):
        random_map = "env.kwargs={desc:null,map_name:null}"
        result = run("env=gym", random_map, f"seed={seed}", f"algo={algo}", folder=f"{algo}{seed}")
        return result["optimum"]

    assert optimum(1, "exact") == optimum(1, "lp") != optimum(2, "exact")
