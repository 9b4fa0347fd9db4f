"""Measures, risk and sensitivity, each against a closed form or a convolution."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import adprun
from adprun.core.wording import number
from adprun.reports.follow_ups import follow_up_blocks
from tests.helpers import run

DEMAND = np.array([0.3, 0.3, 0.2, 0.15, 0.05])
SOLD = np.minimum(np.arange(5), 2)


class Stall(adprun.EventModel):
    """Stock is thrown away each night, so every outcome has the same successor."""

    price: float = 3.0
    criterion = "finite"
    horizon = 6

    def start(self):
        return [0]

    def actions(self):
        return adprun.Choices(range(4))

    def events(self):
        return DEMAND

    def transition(self, state, order, demand):
        return [0], self.price * min(order, demand) - order

    def uses(self, state, order):
        return {"van": order}

    @adprun.measure
    def waste(self, state, order, demand):
        return max(0, order - demand)

    @adprun.measure(per="asked")
    def sold(self, state, order, demand):
        return min(order, demand)

    def asked(self, state, order, demand):
        return demand


class PlainStall(adprun.PlainEnvironment):
    criterion = "finite"
    horizon = 6

    def start(self):
        return 0

    def actions(self, state):
        return range(4)

    def outcomes(self, state, order):
        return [(p, demand % 2, 3 * min(order, demand) - order) for demand, p in enumerate(DEMAND)]

    @adprun.measure
    def odd(self, state, order, following):
        return following


class Market(adprun.Fleet):
    stalls: int = 2
    criterion = "finite"
    horizon = 3

    def members(self):
        return [Stall()] * self.stalls

    def at_most(self):
        return {"van": 2 * self.stalls}


class LargeMarket(Market):
    max_outcomes = 0


def two(state):
    return 2


def assert_is_convolution(risk, days=6, sign=1):
    """The total is 3 for each sale, less 2 a day."""
    law = np.ones(1)
    for _ in range(days):
        law = np.convolve(law, np.bincount(SOLD, DEMAND))
    totals = 3.0 * np.arange(len(law)) - 2 * days
    for name, share in {"p5": 0.05, "p50": 0.5, "p95": 0.95}.items():
        truth = totals[np.searchsorted(law.cumsum(), share)]
        assert abs(risk[name] - truth) <= risk[f"{name}_error"] + 1e-9 <= 3.01
    in_tail = np.diff(np.minimum(law.cumsum(), 0.05), prepend=0)
    assert abs(risk["worst_5"] - totals @ in_tail / 0.05) <= 1.5 * risk["worst_5_error"] < 8


@pytest.mark.parametrize("method", ["exact", "monte_carlo"])
@pytest.mark.parametrize(
    ("settings", "weight"),
    [
        ({}, 6),
        ({"criterion": "discounted", "discount": 0.8, "horizon": None}, 5),
        ({"criterion": "average", "horizon": None}, 1),
    ],
)
def test_measures_equal_their_closed_forms(settings, weight, method):
    found = adprun.evaluate(Stall(**settings), two, method, max_steps=400).measures
    truths = {"waste": weight * 0.9, "sold": (DEMAND @ SOLD) / (DEMAND @ np.arange(5))}
    assert list(found) == list(truths)
    for name, truth in truths.items():
        assert abs(found[name]["value"] - truth) <= 1.5 * found[name]["error"] + 1e-12
        assert found[name]["error"] < (1e-6 if method == "exact" else 0.03 * truth)


@pytest.mark.parametrize("method", ["exact", "monte_carlo"])
@pytest.mark.parametrize("kind", [Stall, PlainStall])
def test_risk_is_that_of_the_convolution_though_outcomes_share_a_successor(kind, method):
    assert_is_convolution(adprun.evaluate(kind(), two, method).risk)
    averaged = kind(criterion="average", horizon=None)
    assert_is_convolution(adprun.evaluate(averaged, two, method, window=6, max_steps=400).risk)


@pytest.mark.parametrize("kind", [Market, LargeMarket])
def test_a_fleet_sums_its_members_measures_and_keeps_their_risk(kind):
    score = adprun.evaluate(kind(), lambda state: (2, 2))
    assert score.measures["waste"]["value"] == pytest.approx(6 * 0.9)
    assert_is_convolution(score.risk)


def test_the_worst_twentieth_of_a_cost_is_its_upper_tail_and_a_rare_loss_widens_it():
    def risk(chance):
        rows = [("a", "go", "end", 1 - chance, 1), ("a", "go", "end", chance, 1 / chance)]
        frame = pd.DataFrame(rows, columns=["state", "action", "next_state", "probability", "cost"])
        with pytest.warns(adprun.Note, match="terminal"):
            return adprun.evaluate(adprun.from_frame(frame, criterion="total"), {"a": "go"}).risk

    assert (risk(0.1)["p50"], risk(0.1)["worst_5"]) == (1, 10)
    unseen = risk(1e-7)
    assert unseen["worst_5"] + unseen["worst_5_error"] >= 20.99


class Lamp(adprun.EventModel):
    """It burns at a cost of 1 until it fails, at the rate 2, which costs `fine`."""

    fine: float = 0.0
    mended: bool = False
    sense = "min"

    def start(self):
        return [0]

    def actions(self):
        return adprun.Choices([0])

    def allowed(self, state, action):
        return state[0] == 0

    def events(self):
        return adprun.Choices([0, 1])

    def rate(self, state, action, event):
        return 2.0 if event == 0 else 1.0

    def reward_rate(self, state, action):
        return 1.0

    def ended(self, state):
        return state[0] == 1

    def transition(self, state, action, event):
        return [int(event == 0 and not self.mended)], self.fine * (event == 0)


@pytest.mark.parametrize(
    ("method", "settings", "quantile"),
    [
        pytest.param(
            "exact", {"criterion": "total"}, stats.expon(scale=0.5).ppf, marks=pytest.mark.plain
        ),
        ("exact", {"discount": math.exp(-1)}, lambda p: 1 - math.sqrt(1 - p)),
        ("auto", {"criterion": "finite", "horizon": 1.0}, lambda p: min(1, -math.log(1 - p) / 2)),
        (
            "exact",
            {"criterion": "average", "mended": True, "fine": 1.0},
            lambda p: 10 + stats.poisson(20).ppf(p),
        ),
    ],
)
def test_risk_in_continuous_time_has_real_waits(method, settings, quantile):
    risk = adprun.evaluate(Lamp(**settings), lambda state: 0, method, window=10).risk
    for name, share in {"p5": 0.05, "p50": 0.5, "p95": 0.95}.items():
        assert abs(risk[name] - quantile(share)) <= 1.5 * risk[f"{name}_error"] + 1e-9
        assert risk[f"{name}_error"] < 0.05 + 0.15 * quantile(share)


def test_simulate_shows_what_each_step_really_added():
    paths = adprun.simulate(Stall(), two, paths=20)
    assert (paths.waste == (2 - paths.event).clip(0)).all()
    assert (paths.asked == paths.event).all()
    assert adprun.simulate(Stall(), two, events=[0, 3, 1]).waste.tolist() == [2, 0, 1]
    plain = adprun.simulate(PlainStall(), two, paths=20)
    assert (plain.odd == plain.next_state).all() and plain.odd.any()


def test_further_columns_of_numbers_are_measures():
    rows = [("up", "run", "up", 0.75, 5, 0, 1, "x"), ("up", "run", "down", 0.25, 5, 8, 2, "y")]
    rows += [("down", "fix", "up", 1, -2, 2, 3, "z")]
    titles = ["state", "action", "next_state", "probability", "reward", "scrap", "id", "remark"]
    env = adprun.from_frame(pd.DataFrame(rows, columns=titles), criterion="average")
    with pytest.warns(adprun.Note, match="left out"):
        solution = adprun.solve(env)
    assert {k: m["value"] for k, m in adprun.evaluate(env, solution).measures.items()} == {
        "scrap": pytest.approx(2.0)
    }
    steps = adprun.simulate(env, solution, steps=50)
    assert set(steps.scrap[steps.next_state == "down"]) == {8}


def test_a_logs_further_column_is_a_measure_though_its_rewards_look_like_chances():
    rows = [("up", "run", "up", 0.5, 2)] * 30 + [("up", "run", "down", 0.25, 10)] * 10
    rows += [("down", "fix", "up", 0.0, 9)] * 10
    log = pd.DataFrame(rows, columns=["state", "action", "next_state", "reward", "fuel"])
    env = adprun.from_frame(log, criterion="average")
    score = adprun.evaluate(env, adprun.solve(env))
    assert score.measures["fuel"]["value"] == pytest.approx(0.8 * 4 + 0.2 * 9)


def test_sensitivity_holds_the_policy_fixed_beside_each_optimum():
    table = adprun.sensitivity(Stall(), adprun.solve(Stall()), price=[1.2, 3, 10])
    profits = np.array(
        [
            [6 * (price * DEMAND @ np.minimum(np.arange(5), order) - order) for order in range(4)]
            for price in table.level
        ]
    )
    assert table.value.tolist() == pytest.approx(profits[:, 2])
    assert table.change.tolist() == pytest.approx(profits[:, 2] - profits[1, 2], abs=1e-8)
    assert table.optimum.tolist() == pytest.approx(profits.max(axis=1), abs=1e-8)
    assert table.gap[2] == pytest.approx(1 - profits[2, 2] / profits[2].max())
    with pytest.raises(adprun.InputError, match=r"prise is not a setting .* price"):
        adprun.sensitivity(Stall(), two, prise=[1])


class Ruled(Stall):
    @adprun.rule
    def by_price(self, state):
        return 2 if self.price < 5 else 3


def test_a_run_sets_all_of_these_beside_the_best_rule(capsys):
    arguments = [f"env={__name__}.Ruled", "algo=fixed", "eval.vary={price:[10]}"]
    result = run(*arguments, "eval=monte_carlo", "report=true")
    assert all(other["measures"]["waste"]["value"] >= 0 for other in result["comparisons"])
    assert [other["name"] for other in result["comparisons"] if other["risk"]] == ["by_price"]
    (row,) = pd.read_csv("run/sensitivity.csv").itertuples()
    assert abs(row.change - 7 * 6 * DEMAND @ SOLD) <= 1.5 * row.change_error < row.value_error * 1.5
    assert {"waste", "risk", "vary", "best"} <= set(capsys.readouterr().out.split())


class Tiny(Stall):
    def transition(self, state, order, demand):
        return [0], 1e-15 * (3 * min(order, demand) - order)


def test_risk_shows_its_errors_in_any_units(capsys):
    run(f"env={__name__}.Tiny", "eval.baselines=false")
    (line,) = [line for line in capsys.readouterr().out.splitlines() if "twentieth" in line]
    assert "±" in line.split("twentieth")[1]


class Thrifty(Stall):
    most: float = 3.0

    @adprun.limit(at_most="most")
    def waste(self, state, order, demand):
        return max(0, order - demand)


def test_a_changed_limit_that_the_policy_breaks_gives_no_gap_and_no_loss(capsys):
    arguments = f"env={__name__}.Thrifty", "eval.vary={most:[1,5]}", "eval.baselines=false"
    result = run(*arguments)
    assert [row["meets_limits"] for row in result["sensitivity"]] == [False, True]
    assert "gap unresolved: it breaks" in capsys.readouterr().out
    *_, chart = follow_up_blocks(result, "value")
    assert chart.panels[1].series[0].x == [3, 5]


def test_a_note_on_a_changed_model_names_the_change():
    solution = adprun.solve(Thrifty())
    with pytest.warns(adprun.Note, match="^With most=1: The gap of the policy is unresolved"):
        adprun.sensitivity(Thrifty(), solution, most=[1])
    with pytest.warns(adprun.Note, match="^The gap of the policy is unresolved"):
        adprun.evaluate(Thrifty(most=1), lambda state: 3)


def test_a_change_that_rounds_to_nothing_has_no_sign():
    assert number(-2e-6, 2.2e-4) == "0.00000 ± 0.00022"


class Put(adprun.EventModel):
    spot: float = 36.0
    criterion = "finite"
    horizon = 11
    discount = math.exp(-0.006)

    def start(self):
        return [1]

    def world(self):
        return self.spot

    def actions(self):
        return adprun.Choices([0, 1])

    def allowed(self, state, exercise):
        return exercise <= state[0]

    def events(self):
        return stats.norm()

    def evolve(self, price, shock):
        return price * math.exp(0.004 + 0.2 * math.sqrt(0.1) * shock)

    def transition(self, state, exercise, price):
        return [state[0] - exercise], exercise * max(0.0, 40 - price)

    @adprun.measure
    def paid(self, state, exercise, price):
        return exercise * max(0.0, 40 - price)


def put_by_tree(spot, between=200):
    """A binomial tree, on which the put may be exercised on the model's eleven dates."""
    steps = 10 * between
    up = math.exp(0.2 / math.sqrt(steps))
    chance = (math.exp(0.06 / steps) - 1 / up) / (up - 1 / up)
    values = np.zeros(steps + 2)
    for step in range(steps, -1, -1):
        values = math.exp(-0.06 / steps) * (chance * values[1:] + (1 - chance) * values[:-1])
        if step % between == 0:
            values = np.maximum(values, 40 - spot * up ** (2.0 * np.arange(step + 1) - step))
    return values[0]


@pytest.mark.slow
def test_a_put_has_the_delta_and_the_exercise_boundary_of_a_tree():
    env = Put()
    solution = adprun.solve(env, "auto", effort=0.3)
    table = adprun.sensitivity(env, solution, spot=[35.5], world=[36.5])
    delta = put_by_tree(36.5) - put_by_tree(35.5)
    assert table.change.diff()[1] == pytest.approx(delta, abs=0.01)
    paid = adprun.evaluate(env, solution).measures["paid"]
    assert abs(paid["value"] - put_by_tree(36)) <= 1.5 * paid["error"] + 0.01

    prices = [30.0, 38.0, 44.0]
    worths = adprun.q_values(env, solution, world=prices, stage=5)
    held = worths[worths.state.map(np.sum) == 1]
    assert held.q[held.action == 1].tolist() == pytest.approx([10, 2, 0], abs=0.02)
    frame = solution.to_frame(world=prices, stage=5)
    frame = frame[frame.state.map(np.sum) == 1]
    assert (
        frame.action.tolist()
        == [solution.act([1], 5, world=price) for price in prices]
        == [1, 0, 0]
    )
    assert frame.value.tolist() == held.groupby("world").q.max().tolist()
