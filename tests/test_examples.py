"""The classics in examples/, each against an answer found without adprun."""

from itertools import product

import numpy as np
import pytest
from scipy import stats

import adprun
from examples.american_put import AmericanPut
from examples.bus_engine import BusEngine
from examples.car_rental import CarRental
from examples.perishable import Perishable

pytestmark = pytest.mark.slow


def test_the_car_rental():
    env, cars, moves, income = CarRental(), np.arange(21), np.zeros((2, 21, 21)), np.zeros((2, 21))
    laws = env.events()
    for lot, held, asked, back in product(range(2), cars, range(12), range(12)):
        chance, rented = laws[lot][asked] * laws[2 + lot][back], min(held, asked)
        moves[lot, held, min(20, held - rented + back)] += chance
        income[lot, held] += 10 * chance * rented
    values, (one, other) = np.zeros((21, 21)), np.meshgrid(cars, cars, indexing="ij")
    for _ in range(250):
        morning = income[0][:, None] + income[1] + 0.9 * moves[0] @ values @ moves[1].T
        options = [
            np.where(
                (-other <= k) & (k <= one),
                morning[(one - k).clip(0, 20), (other + k).clip(0, 20)] - 2 * abs(k),
                -np.inf,
            )
            for k in range(-5, 6)
        ]
        values = np.max(options, axis=0)
    solution = adprun.solve(env)
    np.testing.assert_allclose(solution.values, values.ravel(), atol=1e-6)
    assert [solution.act(state) for state in [(20, 0), (0, 20), (10, 10)]] == [
        5,
        -4,
        0,
    ]  # Figure 4.2


def test_the_bus_engine():
    def cost(threshold):
        mileage = np.where(np.arange(90) < threshold, np.arange(90), 0)
        moves = sum(p * np.eye(90)[np.minimum(mileage + k, 89)] for k, p in enumerate(env.events()))
        paid = env.upkeep * mileage + env.replacement * (np.arange(90) >= threshold)
        return np.linalg.solve(np.eye(90) - 0.9999 * moves, paid)[0]

    env = BusEngine()
    best, solution = min(range(1, 91), key=cost), adprun.solve(env)
    assert solution.estimate == pytest.approx(cost(best), abs=1e-6)
    assert [solution.act([best - 1]), solution.act([best])] == ["keep", "replace"]


def test_the_american_put():
    up, growth = np.exp(0.2 / 200**0.5), np.exp(0.06 / 200)
    rise, values = (growth - 1 / up) / (up - 1 / up), np.zeros(202)
    for step in range(200, -1, -1):
        held = (rise * values[1:] + (1 - rise) * values[:-1]) / growth
        values = np.maximum(held, 40 - 36 * up ** np.arange(-step, step + 1, 2.0))
    assert adprun.solve(AmericanPut()).estimate == pytest.approx(values[0], abs=1e-9)
    assert 4.478 < values[0] < 4.49  # Longstaff and Schwartz (2001) have 4.478 for 50 dates


def test_perishable_stock():
    chances, demand, units = stats.poisson(4).pmf(range(60)), np.arange(60), np.arange(11)
    newsvendor = [chances @ np.maximum(5 * (demand - q), 3 * (q - demand)) for q in units]
    assert adprun.solve(Perishable(life=1)).estimate == pytest.approx(min(newsvendor), abs=1e-6)
    old, order, demand = np.ix_(units, units, demand)
    left, bias = (order - (demand - old).clip(0)).clip(0), np.zeros(11)
    cost = 5 * (demand - old - order).clip(0) + 3 * (old - demand).clip(0) + 0.2 * left
    for _ in range(300):
        bias = ((cost + bias[left] - bias[0]) @ chances).min(axis=1)
    assert adprun.solve(Perishable(life=2)).estimate == pytest.approx(bias[0], abs=1e-6)
