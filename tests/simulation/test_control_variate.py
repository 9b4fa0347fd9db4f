"""Any value function leaves a score unbiased, and a good one makes it sharp."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.stats

import adprun
from adprun.compiling.streams import stream
from adprun.numerics.network import Network
from adprun.numerics.statistics import mean_interval
from adprun.policies.foresight import outlook
from adprun.policies.values import NetworkValues
from adprun.simulation.paths import plan_for, simulate_returns
from examples.shelf import Shelf
from tests.helpers import slow_if


class Stall(adprun.EventModel):
    """Its two wide demands are far more events than a decision weighs. It may close for good."""

    discount = 0.8
    fee: float = 0.0
    closing: int = 99  # a first demand of so many ends it

    def start(self):
        return [0]

    def actions(self):
        return adprun.Choices(range(0, 40, 2))

    def allowed(self, state, order):
        return state[0] >= 0 and state[0] + order <= 40

    def events(self):
        return [scipy.stats.randint(0, 20)] * 2

    def transition(self, state, order, demand):
        stock, total = state[0] + order, demand[0] + demand[1]
        state[0] = -1 if demand[0] >= self.closing else max(stock - total, 0) // 2
        return 30.0 * (abs(stock - total) <= 1) - 0.1 * order + self.fee


def nonsense(model, size):
    zero, rng = NetworkValues.zero(model), np.random.default_rng(0)
    first_knot, knots = zero.network[:2]
    weights = [rng.normal(0, 0.4, own.shape).astype(own.dtype) for own in zero.network[2:]]
    net = Network(first_knot, 12 * knots, *weights)
    return replace(zero, network=net._replace(last=size * net.last), offsets=zero.offsets + 50)


CRITERIA = [
    {"criterion": "discounted"},
    {"criterion": "average"},
    {"criterion": "total", "closing": 17, "discount": None},
    {"criterion": "finite", "horizon": 5},
]


@pytest.mark.parametrize(
    "settings",
    [slow_if(each["criterion"] in ("average", "finite"), each) for each in CRITERIA],
    ids=lambda settings: settings["criterion"],
)
def test_a_bad_value_function_leaves_no_bias(settings):
    model = adprun.Model(Stall(**settings))
    policy, plan = NetworkValues.zero(model).greedy(), plan_for(model.criterion, 120)
    truth = policy.exact_value(model, None, adprun.Monitor()).value
    found = simulate_returns(
        model, policy, plan, 10_000, stream(0, "test"), control=nonsense(model, 8)
    )
    mean, error = mean_interval(found.narrowed)
    assert abs(mean - truth) < 1.5 * error < 0.12 * truth
    assert found.control_terms.std() > found.totals.std() / 2  # so the control was at work


def test_a_score_never_uses_the_events_that_chose_the_action():
    """On those, the myopic action seems to earn far more than any policy can."""
    env = Stall()
    solution = adprun.solve(env, "fixed", policy="myopic")
    events = outlook(solution._model).params.listed
    (order,), exact = [solution.act([0])], adprun.evaluate(env, solution)
    seeming = events.chances @ [env.transition([0], order, event) for event in events.values]
    every = np.ndindex(20, 20)
    assert seeming > 1.2 * np.mean([env.transition([0], order, event) for event in every])
    score = adprun.evaluate(env, solution, "monte_carlo", paths=1_000)
    plain = adprun.evaluate(env, solution, "monte_carlo", paths=1_000, variance_reduction=False)
    assert abs(score.value - exact.value) < 1.5 * score.value_error
    assert score.value_error < 0.5 * plain.value_error


@pytest.mark.slow
def test_narrowed_intervals_hold_their_confidence():
    env = Shelf()
    learned = adprun.solve(env, "value_network", effort=0.02)
    truth, settings = adprun.evaluate(env, learned).value, {"paths": 32, "max_steps": 400}
    scores = [adprun.evaluate(env, learned, "monte_carlo", seed=k, **settings) for k in range(60)]
    plain = adprun.evaluate(env, learned, "monte_carlo", variance_reduction=False, **settings)
    assert sum(abs(score.value - truth) > score.value_error for score in scores) <= 7
    assert np.median([score.value_error for score in scores]) < plain.value_error / 10


@pytest.mark.slow
def test_a_score_goes_on_until_it_is_precise_or_its_share_of_the_work_is_spent():
    env = Stall(fee=20)
    solution = adprun.solve(env, "fixed", policy="best_constant")

    def score(work, **settings):
        return adprun.evaluate(env, replace(solution, _work=work), "monte_carlo", **settings)

    steps = plan_for(env.objective(), 20_000).steps
    assert score(0).paths == 2_000 and score(1e12, paths=500).paths == 500
    assert score(4 * 30_000 * steps).paths == pytest.approx(28_000, rel=0.05)
    precise = score(1e12)
    assert 5e-4 < precise.value_error / precise.value <= 1e-3


@pytest.mark.slow
def test_the_parts_values_narrow_the_lagrangian_policys_score():
    env = adprun.environment("revenue_network", spokes=2, horizon=12)
    solution = adprun.solve(env, "lagrangian")
    score, truth = adprun.evaluate(env, solution, "monte_carlo"), adprun.evaluate(env, solution)
    plain = adprun.evaluate(env, solution, "monte_carlo", variance_reduction=False)
    assert abs(score.value - truth.value) < 1.5 * score.value_error < plain.value_error / 2


@pytest.mark.slow
def test_linear_values_narrow_a_score():
    env = adprun.environment("bdp")
    solution = adprun.solve(env, "mg_lstd")
    score, truth = adprun.evaluate(env, solution, "monte_carlo"), adprun.evaluate(env, solution)
    assert abs(score.value - truth.value) < 1.5 * score.value_error


class Plant(adprun.EventModel):
    """A rare fire shuts it for ten dear days. No path meets one, so V knows nothing of those."""

    sense, criterion = "min", "average"

    def start(self):
        return [5, 0]

    def actions(self):
        return adprun.Choices(range(8))

    def allowed(self, state, order):
        return state[0] + order <= 20

    def events(self):
        return [scipy.stats.binom(12, 1 / 3), {0: 1 - 1e-9, 1: 1e-9}]

    def transition(self, state, order, event):
        if state[1] > 0:
            state[1] -= 1
            return 1e6
        left = state[0] + order - event[0]
        state[:] = max(left, 0), 10 * event[1]
        return 3 * (order > 0) + max(left, 0) + 6 * max(-left, 0)


@pytest.mark.slow
def test_a_narrow_interval_allows_for_what_the_values_never_met():
    env = Plant()
    solution = adprun.solve(env, "value_network", effort=0.02)
    truth = adprun.evaluate(env, solution).value
    score = adprun.evaluate(env, solution, "monte_carlo", max_states=0, paths=32, max_steps=2_000)
    assert 0.005 < abs(score.value - truth) <= score.value_error < 0.05
