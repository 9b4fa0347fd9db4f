"""Reports that a practitioner must be able to take at face value."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import linprog

import adprun
from tests.helpers import read_rows, run


def charts_of(folder="run"):
    blocks = json.loads(Path(folder, "report.json").read_text())["blocks"]
    return {block["name"]: block for block in blocks if "panels" in block}


class Saver(adprun.EventModel):
    """It is best to draw what the stage says, and to hold stocks only when rich."""

    criterion = "finite"
    horizon: int = 3

    def start(self):
        return {(wealth,): 0.25 for wealth in range(4)}

    def actions(self):
        return adprun.Choices(draw=range(3), stocks=[0.0, 0.5])

    def events(self):
        return [1.0]

    def transition(self, state, action, event, stage):
        return state, action.stocks * (state[0] - 1.5) - abs(action.draw - stage)

    @adprun.rule(draw=range(3))
    def steady(self, state, draw):
        return draw, 0.0


@pytest.mark.plain
def test_a_vector_action_has_a_column_and_a_map_for_each_component(capsys):
    run(f"env={__name__}.Saver", "report=true")
    for row in read_rows("run/policy.csv"):
        assert int(row["action.draw"]) == int(row["stage"])
        assert float(row["action.stocks"]) == 0.5 * (int(row["state"]) > 1)
    draw, stocks = charts_of()["policy"]["panels"]
    assert (draw["x_label"], draw["y_label"]) == ("stage", "state")
    assert draw["series"][0]["y"] == [[0, 1, 2]] * 4
    assert stocks["series"][0]["y"] == [[0] * 3] * 2 + [[0.5] * 3] * 2
    assert "138% better than steady" in capsys.readouterr().out  # 0.75 against -2


@pytest.mark.plain
def test_an_exact_run_values_the_users_rule_exactly_however_large_the_model(monkeypatch):
    monkeypatch.setattr("adprun.evaluation.scorer.SIDE_STATES", 0)
    steady = run(f"env={__name__}.Saver")["comparisons"][0]
    assert (steady["evaluation"], steady["value"]) == ("exact", pytest.approx(-2))


class Van(adprun.EventModel):
    need: int = 5
    leaves: int = 12
    slips: float = 0.0  # the chance that a charge fails

    def start(self):
        return [self.need]

    def events(self):
        return [1 - self.slips, self.slips] if self.slips else [1.0]

    def actions(self):
        return adprun.Choices([0, 1])

    def allowed(self, state, on, stage):
        return not on or (state[0] > 0 and stage < self.leaves)

    def transition(self, state, on, event, stage):
        return [state[0] - on * (1 - event)], on * (2.0 + 0.8 * np.cos(stage * np.pi / 8))

    def terminal_reward(self, state):
        return 8.0 * state[0]

    def uses(self, state, on):
        return {"chargers": on}


class Depot(adprun.Fleet):
    sense = "min"
    criterion = "finite"
    horizon: int = 14
    slips: float = 0.0

    def members(self):
        return [Van(need=2 + k % 4, leaves=11 + k // 4 % 4, slips=self.slips) for k in range(40)]

    def at_most(self):
        return {"chargers": 14}


@pytest.mark.slow
def test_a_fleets_short_run_asks_for_effort_and_its_chart_shows_its_own_policy(capsys):
    result = run(f"env={__name__}.Depot", "env.slips=0.05", "algo.effort=0.1", "report=true")
    assert result["gap_at_most"] > 0.01 and "try algo.effort=1" in capsys.readouterr().err
    charts = charts_of()
    shown = {series["label"]: series["y"] for series in charts["limits"]["panels"][0]["series"]}
    assert shown["this run's policy"] == [pytest.approx(result["value"], rel=0.005)]
    assert max(len(series["x"]) for series in charts["policy"]["panels"][0]["series"]) > 3


@pytest.mark.slow
def test_a_fleet_with_nothing_random_reaches_the_optimum_of_its_assignment_problem():
    """Each unit of need is given a charger at some stage, or is paid for at the end."""
    vans = Depot().members()
    prices = 2.0 + 0.8 * np.cos(np.arange(14) * np.pi / 8)

    def optimum_with(chargers):
        best = linprog(
            np.tile(prices - 8.0, 40),
            A_ub=np.vstack([np.kron(np.eye(40), np.ones(14)), np.kron(np.ones(40), np.eye(14))]),
            b_ub=[van.need for van in vans] + [chargers] * 14,
            bounds=[(0, stage < van.leaves) for van in vans for stage in range(14)],
        )
        return best.fun + 8.0 * sum(van.need for van in vans)

    optimum = optimum_with(14)
    result = run(f"env={__name__}.Depot", "algo.effort=0.1")
    assert result["value"] == pytest.approx(optimum, rel=1e-6)
    charts = charts_of()
    again = charts["limits"]["panels"][0]["series"][0]
    assert again["y"] == pytest.approx(list(map(optimum_with, again["x"])), rel=1e-6)
    priorities = [y for line in charts["policy"]["panels"][0]["series"] for y in line["y"] if y]
    assert np.abs(priorities).max() < 10  # a charge spares at most the fine of 8
    assert adprun.evaluate(Depot(), adprun.load("run").policy).value == pytest.approx(optimum)
