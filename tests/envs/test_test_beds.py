"""Lost sales, queueing networks and airlines, against published and independent answers."""

from itertools import product
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import adprun
from tests.helpers import scored

pytestmark = pytest.mark.slow


# Zipkin (2008), for lead times 1 to 4.
OPTIMA = {
    ("poisson", 4): [4.04, 4.40, 4.60, 4.73],
    ("poisson", 9): [5.44, 6.09, 6.53, 6.84],
    ("poisson", 19): [6.68, 7.66, 8.36, 8.89],
    ("poisson", 39): [7.84, 9.11, 10.04, 10.79],
    ("geometric", 4): [9.82, 10.24, 10.47, 10.61],
    ("geometric", 9): [14.51, 15.50, 16.14, 16.58],
    ("geometric", 19): [19.22, 20.89, 22.06, 22.95],
    ("geometric", 39): [23.87, 26.21, 27.96, 29.36],
}


@pytest.mark.parametrize(("demand", "penalty"), OPTIMA)
@pytest.mark.parametrize(
    "lead_time", [1, 2, *(pytest.param(n, marks=pytest.mark.slow) for n in (3, 4))]
)
def test_zipkins_optima(demand, penalty, lead_time):
    env = adprun.environment("lost_sales", demand=demand, penalty=penalty, lead_time=lead_time)
    published = OPTIMA[demand, penalty][lead_time - 1]
    assert adprun.solve(env, tolerance=1e-4).estimate == pytest.approx(published, abs=0.0051)


def test_the_best_base_stock_rule_however_it_is_given():
    env = adprun.environment("lost_sales")
    scores = {
        level: adprun.evaluate(env, lambda state, level=level: max(0, level - sum(state)))
        for level in range(23, 28)
    }
    level = min(scores, key=lambda level: scores[level].value)
    assert (round(scores[level].value, 2), round(scores[level].gap, 3)) == (5.20, 0.099)
    assert scores[level].optimum == pytest.approx(4.728525, abs=1e-5)
    assert adprun.solve(env, "tune", policy="base_stock").parameters["level"] == level
    states = [state for state in product(range(level + 1), repeat=4) if sum(state) <= level]
    Path("mine.csv").write_text(
        "state,action\n" + "".join(f'"{s}",{level - sum(s)}\n' for s in states)
    )
    assert scored(env, "fixed", policy="mine.csv")[1].value == pytest.approx(scores[level].value)
    simulated = adprun.evaluate(
        env, lambda state: max(0, level - sum(state)), "monte_carlo", paths=200
    )
    assert abs(simulated.value - scores[level].value) < 2 * simulated.value_error


def test_the_myopic_order_has_the_least_cost_on_arrival():
    env, demand = adprun.environment("lost_sales", lead_time=2, penalty=9), stats.poisson(5)
    act, draws = adprun.solve(env, "fixed", policy="myopic").act, np.indices((30,) * 3)
    chances = demand.pmf(draws).prod(axis=0)
    for stock, due in [(0, 0), (9, 3), (2, 12), (20, 9)]:
        left = np.maximum(np.maximum(stock - draws[0], 0) + due - draws[1], 0) - draws[2]
        costs = [(chances * np.maximum(left + q, -9 * (left + q))).sum() for q in range(12)]
        assert act((stock, due)) == np.argmin(costs)


@pytest.mark.parametrize(
    ("arrival", "second", "optimum"),
    [(0.3, 1.5, 0.6706), (0.3, 1, 0.8432), (0.6, 1.5, 2.0836), (0.6, 1, 2.8288)],
)
def test_criss_cross_optima(arrival, second, optimum):
    rates = {"arrival": [arrival, 0, arrival], "service": [2, second, 2]}
    env = adprun.environment("queue_network", buffer=22, **rates)
    assert adprun.solve(env, tolerance=1e-4).estimate == pytest.approx(optimum, abs=1e-3)


@pytest.mark.parametrize("rule", ["last_buffer", "first_buffer", "c_mu"])
def test_queues_in_tandem_have_their_closed_form(rule):
    line = {
        "arrival": [0.5, 0, 0],
        "service": [1, 2, 1.5],
        "station": [0, 1, 2],
        "route": [1, 2, -1],
    }
    env = adprun.environment("queue_network", **line)
    score = adprun.evaluate(env, adprun.solve(env, "fixed", policy=rule), paths=200, max_states=0)
    assert abs(score.value - (1 + 1 / 3 + 1 / 2)) < 2 * score.value_error < 0.05


def test_a_truncated_models_policy_serves_the_endless_one():
    solution = adprun.solve(adprun.environment("queue_network", buffer=22), tolerance=1e-3)
    with pytest.warns(adprun.Note, match="made for other states"):
        score = adprun.evaluate(
            adprun.environment("queue_network"), solution, paths=300, max_states=0
        )
    assert abs(score.value - 2.8288) < 2 * score.value_error < 0.08


AIRLINE = """# periods
2
2
1 0 1
0 2 1
2
1 0 0 10.0
1 2 0 30.0
0\t[ 1 0 0 ]\t0.5\t[ 1 2 0 ]\t0.25
1\t[ 1 0 0 ]\t0.0\t[ 1 2 0 ]\t5.0E-1
"""


def airline(text):
    Path("airline.txt").write_text(text)
    return adprun.environment("revenue_network", path="airline.txt")


def test_a_tiny_airline_by_hand():
    env = airline(AIRLINE)
    assert adprun.solve(env).estimate == pytest.approx(0.25 * 30 + 0.75 * 15)
    assert scored(env, "fixed", policy="first_come")[1].value == pytest.approx(5 + 7.5 + 0.25 * 15)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0 2 1", "0 2 x", "line 5: expected a leg"),
        ("0 2 1", "0 3 1", "line 8: this product needs a leg"),
        ("0.25", "0.75", "line 9: the chances sum to 1.25"),
        ("\t[ 1 2 0 ]\t5.0E-1", "", "line 10: expected period 1"),
        ("periods\n2", "periods\n3", "line 11: .* found the end"),
        ("periods\n2", "periods\n1", "line 10: there are more periods"),
    ],
)
def test_a_damaged_airline_is_refused_with_its_line(old, new, message):
    with pytest.raises(adprun.InputError, match=message):
        airline(AIRLINE.replace(old, new))
