"""A number never outlives its evidence, and a law or a scale that cannot be used is named."""

import math

import numpy as np
import pytest
import scipy.stats

import adprun
from adprun.evaluation import scorer
from adprun.models.events.laws import EventLaw
from adprun.numerics.statistics import skew_allowance
from tests.helpers import command


class Peaker(adprun.EventModel):
    """Once in ten million days the price spikes. Running whenever it pays is worth 157.5."""

    criterion = "finite"
    horizon = 11
    runs: int = 11
    scale: float = 1.0

    def start(self):
        return [self.runs]

    def world(self):
        return [0.5]

    def actions(self):
        return adprun.Choices([0, 1])

    def allowed(self, state, run):
        return run <= state[0]

    def events(self):
        return {0.5: 0.5, 1.5: 0.5 - 1e-7, 1e8: 1e-7}

    def evolve(self, world, price):
        world[0] = price

    def transition(self, state, run, world):
        return [state[0] - run], self.scale * (5.0 + run * (world[0] - 1))


@pytest.mark.slow
@pytest.mark.parametrize(("runs", "optimum"), [(11, 157.5), (1, 155.0)])
def test_a_bound_allows_for_a_spike_that_the_policy_ignores(runs, optimum):
    score = adprun.evaluate(Peaker(runs=runs), lambda state: 0, bound_effort=0.1)
    assert score.value == pytest.approx(55) and score.bound >= optimum
    assert "bound" in repr(score)


class FarOption(adprun.EventModel):
    """Two rights to buy at 10 what costs about 1. They are worth 0.1187."""

    criterion = "finite"
    horizon = 6

    def start(self):
        return [2]

    def world(self):
        return [0.0]

    def actions(self):
        return adprun.Choices([0, 1])

    def events(self):
        return scipy.stats.norm(0, 0.2)

    def evolve(self, world, shock):
        world[0] += shock

    def ended(self, state):
        return state[0] == 0

    def transition(self, state, used, world):
        return [state[0] - used], 1e6 * used * (math.exp(world[0]) - 10)


@pytest.mark.slow
def test_paths_that_show_nothing_leave_no_bound():
    env = FarOption()
    for policy in (adprun.solve(env, "value_network", effort=0.1), lambda state: 0):
        with pytest.warns(adprun.Note, match="gives no bound: every path gave the same"):
            score = adprun.evaluate(env, policy, bound_effort=0.1)
        assert (score.bound, score.gap_at_most) == (None, None)


@pytest.mark.parametrize("value", [0.1, 57.5, 1 / 3, 1e300])
def test_a_constant_sample_has_no_skew(value):
    assert skew_allowance(np.full(1_001, value)) == 0
    assert math.isfinite(
        skew_allowance(np.append(np.full(9, value), np.nextafter(value, 0)) / 1e200)
    )


COIN = [[[0.5, 0.5], [0.5, 0.5]]], [[1.0], [2.0]]


@pytest.mark.parametrize("error", [math.inf, math.nan])
def test_an_error_that_is_no_number_leaves_nothing_that_rests_on_it(error, monkeypatch):
    env = adprun.from_arrays(*COIN, discount=0.5)
    solution = adprun.solve(env)
    claim = {"policy": solution.policy, "stop": "budget", "_model": solution._model}
    with pytest.warns(adprun.Note, match="no bound .* not a finite number"):
        score = adprun.evaluate(
            env, adprun.Solution(**claim, bound=9.0, bound_error=error), max_states=0
        )
    assert (score.bound, score.gap_at_most) == (None, None) and score.value is not None
    monkeypatch.setattr(scorer, "mean_interval", lambda sample: (sample.mean(), error))
    score = adprun.evaluate(env, solution, "monte_carlo")
    assert (score.value, score.gap, score.gap_at_most) == (None, None, None)
    assert "its error" in repr(score)


@pytest.mark.slow
def test_a_scale_that_a_network_cannot_hold_is_named():
    with pytest.raises(adprun.InputError, match="smaller scale"):
        adprun.solve(Peaker(scale=1e40), "auto", effort=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("algo", ["auto", "fixed"])
def test_a_horizon_too_long_for_a_world_is_refused_at_once(algo):
    done = command("env=swing", "env.horizon=100000000", f"algo={algo}")
    assert done.returncode == 1 and "env.horizon=100,000,000 stages would need" in done.stderr


def histogram(seed):
    counts = np.random.default_rng(seed).integers(0, 4, 12) + np.eye(12, dtype=int)[0]
    return scipy.stats.rv_histogram((counts, np.arange(13.0) ** 2), density=False)


NORMALS = [scipy.stats.Normal(mu=0, sigma=1), scipy.stats.Normal(mu=30, sigma=2)]


@pytest.mark.parametrize(
    "law", [scipy.stats.Mixture(NORMALS, weights=[0.3, 0.7]), *map(histogram, range(20))]
)
def test_mixtures_and_histograms_are_continuous_laws(law):
    ((part,),) = EventLaw.of([law], fixed=True).stages
    middles = np.append((part.values[:-1] + part.values[1:]) / 2, part.values[-1])
    assert part.is_continuous and part.chances @ middles == pytest.approx(law.mean(), abs=0.005)
    assert np.cumsum(part.chances)[:-1] == pytest.approx(law.cdf(part.values[1:]), abs=1e-6)


def test_the_advice_for_a_heavy_tail_works():
    with pytest.raises(adprun.InputError, match="too heavy") as refusal:
        EventLaw.of([scipy.stats.cauchy()], fixed=True)
    advice = str(refusal.value).partition("as in ")[2].rstrip(".")
    assert EventLaw.of([eval(advice, {**vars(scipy.stats), "scipy": scipy})], True).is_continuous
