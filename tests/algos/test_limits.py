"""Limits, against the linear program over occupation measures."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import adprun
from tests.helpers import run, sweep

CRITERIA = {
    "discounted": {"discount": 0.8},
    "average": {},
    "finite": {"horizon": 3},
    "total": {},
}


def by_program(moves, reward, costs, most, criterion):
    """Rows of `moves` that fall short of 1 end the process. None if it is infeasible."""
    actions, states, _ = moves.shape
    leaving = np.eye(states).repeat(actions, axis=1)
    arriving, start = moves.transpose(2, 1, 0).reshape(states, -1), np.eye(states)[0]
    stages = 3 if criterion == "finite" else 1
    if criterion == "finite":
        flow = np.kron(np.eye(3), leaving) - np.kron(np.eye(3, k=-1), arriving)
        due = np.append(start, np.zeros(2 * states))
    elif criterion == "average":
        flow, due = (
            np.vstack([leaving - arriving, np.ones(states * actions)]),
            np.eye(states + 1)[-1],
        )
    else:
        flow, due = leaving - (0.8 if criterion == "discounted" else 1) * arriving, start
    rows = [np.tile(cost.ravel(), stages) for cost in costs]
    found = optimize.linprog(-np.tile(reward.ravel(), stages), rows, most, flow, due)
    return -found.fun if found.success else None


@given(st.integers(0, 10**6), st.sampled_from(list(CRITERIA)), st.integers(1, 2), st.booleans())
def test_the_optimum_is_the_occupation_programs(seed, criterion, count, is_cost):
    rng = np.random.default_rng(seed)
    states, actions = rng.integers(2, 5), rng.integers(2, 4)
    moves = rng.dirichlet(np.ones(states), (actions, states))
    reward, *costs = rng.integers(0, 6, (1 + count, states, actions)).astype(float)
    if criterion == "total":
        moves = np.pad(0.8 * moves, ((0, 0), (0, 1), (0, 1)))
        moves[:, :-1, -1], moves[:, -1, -1] = 0.2, 1
        reward, *costs = (np.pad(own, ((0, 1), (0, 0))) for own in (reward, *costs))
    steps = {"discounted": 5, "average": 1, "finite": 3, "total": 5}[criterion]
    most, sign = steps * rng.uniform(1, 3, count), -1 if is_cost else 1
    live = (moves[:, :states, :states], sign * reward[:states], [own[:states] for own in costs])
    best, names = by_program(*live, most, criterion), ["fuel", "wear"][:count]
    limits = {
        "costs": dict(zip(names, costs, strict=True)),
        "at_most": dict(zip(names, most, strict=True)),
    }
    settings = {"criterion": criterion, "start": 0, "sense": "min" if is_cost else "max"}
    env = adprun.from_arrays(list(moves), reward, **settings | limits | CRITERIA[criterion])
    if best is None:
        with pytest.raises(adprun.InputError, match="No policy"):
            adprun.solve(env)
        return
    score = adprun.evaluate(env, solution := adprun.solve(env))
    assert score.value == pytest.approx(sign * best, abs=1e-6) and score.gap == 0
    assert sign * solution.bound >= best - 1e-7
    assert all(own["value"] <= own["limit"] + 1e-6 and own["met"] for own in score.limits.values())
    price, eased = (
        score.limits["fuel"]["price"],
        by_program(*live, most + 1e-4 * np.eye(count)[0], criterion),
    )
    assert price == pytest.approx((eased - best) / 1e-4, abs=0.02)


class Stock(adprun.EventModel):
    sense = "min"
    criterion = "average"
    lead_time: int = 2
    fill_rate: float = 0.95

    def check(self):
        self.most = int(stats.poisson(5 * (self.lead_time + 1)).ppf(0.98))

    def start(self):
        return [0] * self.lead_time

    def actions(self):
        return adprun.Choices(range(11))

    def allowed(self, state, order):
        return sum(state) + order <= self.most

    def events(self):
        return np.diff(stats.poisson(5).cdf(range(-1, 22)), append=1)

    def transition(self, state, order, demand):
        left = max(state[0] - demand, 0)
        state[:] = (*state[1:], order)
        state[0] += left
        return left

    @adprun.limit(at_least="fill_rate", per="demanded")
    def sold(self, state, order, demand):
        return min(state[0], demand)

    def demanded(self, state, order, demand):
        return demand

    @adprun.rule(level=lambda env: range(env.most + 1), cap=range(11))
    def capped(self, state, level, cap):
        return min(cap, max(0, level - sum(state)))


class SteadyStock(Stock):
    @adprun.limit(at_most=0.003)
    def large(self, state, order):
        return order > 6


STOCK = "env=tests.algos.test_limits.Stock"


@pytest.mark.slow
def test_a_fill_rate_needs_a_coin_and_has_a_price():
    result = run(STOCK, "report=true")
    sold, others = result["limits"]["sold"], {own["name"]: own for own in result["comparisons"]}
    assert result["value"] == pytest.approx(3.850101, abs=1e-6) and result["gap"] == 0
    assert (sold["value"], sold["price"], sold["met"]) == (
        pytest.approx(0.95),
        pytest.approx(8.279, abs=1e-3),
        True,
    )
    assert 3.851 < others["without a coin"]["value"] < 3.9 < others["capped"]["value"] < 4.2
    assert "probability" in pd.read_csv("run/policy.csv")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("env", "optimum"),
    [
        (Stock(lead_time=3), 4.291400),
        (SteadyStock(lead_time=3), 4.291987),
        (Stock(lead_time=4), 4.634702),
    ],
)
def test_longer_lead_times(env, optimum):
    assert adprun.solve(env).estimate == pytest.approx(optimum, abs=1e-6)


@pytest.mark.slow
def test_a_policy_that_breaks_a_limit_has_no_gap_however_it_is_scored():
    def lean(state):
        return min(5, max(0, 14 - sum(state)))

    exact, drawn = (adprun.evaluate(Stock(), lean, how) for how in ("exact", "monte_carlo"))
    for score in (exact, drawn):
        assert score.value < score.optimum and not score.beats_bound
        assert (score.gap, score.gap_at_most, score.limits["sold"]["met"]) == (None, None, False)
    sold = drawn.limits["sold"]
    assert abs(sold["value"] - exact.limits["sold"]["value"]) < 2 * sold["error"] < 0.002


@pytest.mark.slow
def test_tuning_and_the_race_keep_to_the_limit():
    for algo, more in (("tune", {}), ("auto", {"max_states": 10})):
        score = adprun.evaluate(Stock(), adprun.solve(Stock(), algo, effort=0.2, **more))
        assert score.limits["sold"]["met"] and score.value == pytest.approx(4.129, abs=0.1)


@pytest.mark.slow
def test_what_cannot_be_met_is_refused_with_the_best_level():
    most = adprun.evaluate(Stock(), lambda state: min(10, 23 - sum(state))).limits["sold"]["value"]
    with pytest.raises(adprun.InputError, match=r"at least 0\.9999\. The best.* is 0\.99") as error:
        adprun.solve(Stock(fill_rate=0.9999))
    assert most - 1e-6 <= float(str(error.value).split()[-1][:-1]) < 0.9999
    with pytest.raises(adprun.InputError, match=r"No setting of the rule capped.*reaches 0\.99"):
        adprun.solve(Stock(fill_rate=0.9999), "tune", effort=0.05)
    with pytest.raises(adprun.InputError, match=r"cannot deal with limits.*exact.*tune"):
        adprun.solve(Stock(), "rollout_pi")


@pytest.mark.slow
def test_a_sweep_draws_the_trade_off():
    rows = sweep(STOCK, "env.fill_rate=0.8,0.9,0.95", "eval.baselines=false")
    blocks = json.loads(Path("sweep/report.json").read_text())["blocks"]
    (line,) = next(own for own in blocks if own["name"] == "trade_off")["panels"][0]["series"]
    assert line["x"] == pytest.approx([0.8, 0.9, 0.95])
    assert line["y"] == pytest.approx([float(row["value"]) for row in rows])


class Fork(adprun.PlainEnvironment):
    """One may stay at home for ever, or leave for good."""

    criterion = "average"
    home: str = "start"

    def start(self):
        return "start"

    def actions(self, state):
        return ["stay", "leave"] if state == "start" else ["stay"]

    def outcomes(self, state, action):
        following = "away" if action == "leave" else self.home if state == "start" else state
        return [(1, following, float(state == "away"))]

    @adprun.limit(at_most=0.5)
    def absent(self, state, action, following):
        return following == "away"


def test_a_mixture_that_cannot_be_one_policy_is_owned_up_to():
    with pytest.warns(adprun.Note, match="separate recurrent classes"):
        score = adprun.evaluate(Fork(), adprun.solve(Fork()))
    assert (score.value, score.optimum, score.limits["absent"]["met"]) == (
        0,
        pytest.approx(0.5),
        True,
    )
    assert adprun.evaluate(Fork(home="home"), adprun.solve(Fork(home="home"))).gap == 0


class Desk(adprun.EventModel):
    """A queue in continuous time that may turn callers away."""

    criterion = "average"

    def start(self):
        return [0]

    def actions(self):
        return adprun.Choices([False, True])

    def events(self):
        return ["call", "done"]

    def rate(self, state, admits, event):
        return 1.0 if event == "call" else 2.0 * state[0]

    def transition(self, state, admits, event):
        if event == "done":
            return [0], 1.0
        return [max(state[0], int(admits))], 0.0

    @adprun.limit(at_most=0.2)
    def busy(self, state, admits):
        return state[0]


@pytest.mark.slow
def test_in_continuous_time_a_quantity_with_no_event_is_a_rate():
    solution = adprun.solve(Desk())
    drawn = adprun.evaluate(Desk(), lambda state: True, "monte_carlo").limits["busy"]
    assert solution.estimate == pytest.approx(2 * 0.2) and drawn["value"] == pytest.approx(
        1 / 3, 0.01
    )


def test_a_file_has_limits_on_its_further_columns():
    Path("trip.csv").write_text(
        "state,action,next_state,probability,reward,fuel\na,slow,a,1,1,0\na,fast,a,1,3,4\n"
    )
    result = run(
        "env=tabular", "env.path=trip.csv", "env.criterion=average", "env.at_most={fuel:1}"
    )
    assert (result["value"], result["notes"]) == (pytest.approx(1.5), [])
    assert result["limits"]["fuel"]["price"] == pytest.approx(0.5)
    drawn = run(
        "env=tabular",
        "env.path=trip.csv",
        "env.at_most={fuel:20}",
        "eval=monte_carlo",
        folder="drawn",
    )
    assert drawn["limits"]["fuel"]["value"] == pytest.approx(20, 0.02) and not drawn["beats_bound"]
