"""`adprun check`, and a run whose answer comes before all else."""

import json
import sys
from pathlib import Path

import pytest

import adprun
from adprun import cli
from adprun.simulation import baselines
from tests.helpers import run

HERE = f"env={__name__}"


class Stock(adprun.PlainEnvironment):
    discount = 0.9

    def start(self):
        return 0

    def actions(self, stock):
        return range(6 - stock)

    def outcomes(self, stock, order):
        sales = [min(stock + order, demand) for demand in range(4)]
        return [(0.25, stock + order - sold, 5 * sold - stock - 3 * (order > 0)) for sold in sales]

    @adprun.rule(level=range(6))
    def top_up(self, stock, level):
        return max(0, level - stock)


class Slipping(Stock):
    @adprun.rule
    def divided(self, stock):
        return 1 // stock


class Faulty(adprun.EventModel):
    def start(self):
        return [0.5]

    def actions(self, state):
        return [0, 1]

    def events(self):
        return [0.5, 0.4]

    def transition(self, state, action, event):
        return 0.0

    @adprun.rule
    def untuned(self, state, level):
        return 0


@pytest.fixture
def check(monkeypatch, capsys):
    def printed(*settings):
        monkeypatch.setattr(cli, "_stop_promptly_on_interrupt", lambda: None)
        monkeypatch.setattr(sys, "argv", ["adprun", "check", *settings])
        try:
            cli.main()
        except SystemExit as exit:
            return exit.code, "".join(capsys.readouterr())
        return 0, "".join(capsys.readouterr())

    return printed


def test_it_says_what_lies_ahead_and_writes_nothing(check):
    code, text = check(f"{HERE}.Stock")
    assert code == 0 and not list(Path().iterdir())
    for words in ("6 states and 21 state-action pairs", "solve it exactly", "proved", "seconds"):
        assert words in text


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ("env=bdp env.resources=500 algo=auto", ["too many to list", "learners", "Lagrangian"]),
        ("env=max_call", ["real numbers", "backward", "information relaxation", "algo.effort"]),
        ("env=queue eval=monte_carlo", ["statistical, beside the optimum"]),
        ("env=bdp env.resources=500 eval.bound=none", ["mg_lstd", "none, since", "trajectories"]),
    ],
)
def test_it_tells_the_method_and_the_kind_of_gap(check, settings, words):
    code, text = check(*settings.split())
    assert code == 0 and [each for each in words if each not in text] == []


def test_it_reports_every_fault_at_once(check):
    code, text = check(f"{HERE}.Faulty", "algo=spar")
    assert code == 1 and "5 faults" in text
    for words in ("does not fit", "whole numbers", "takes no state", "sum to 0.9", "needs values"):
        assert words in text


def test_a_run_makes_the_same_checks_before_it_solves():
    with pytest.raises(adprun.InputError, match=r"(?s)4 faults.*needs values"):
        run(f"{HERE}.Faulty")


def test_a_rule_that_fails_is_a_warning(check):
    code, text = check(f"{HERE}.Slipping")
    assert code == 0 and "The rule divided fails" in text and "top_up" not in text


def test_the_answer_is_shown_and_stored_before_any_baseline(monkeypatch, capsys):
    def interrupted(*arguments, **named):
        raise KeyboardInterrupt

    monkeypatch.setattr(baselines, "tuned_parameters", interrupted)
    with pytest.raises(KeyboardInterrupt):
        run(f"{HERE}.Stock")
    optimum = adprun.solve(Stock()).estimate
    assert f"{optimum:.6f} (exact)" in capsys.readouterr().out
    assert json.loads(Path("run/result.json").read_text())["value"] == pytest.approx(optimum)
    assert adprun.load("run").act(0) == adprun.solve(Stock()).act(0)


def test_an_exact_run_is_set_beside_the_best_setting_of_the_users_rule(monkeypatch, capsys):
    monkeypatch.setattr("adprun.simulation.race.Race.run", None)  # nothing may be simulated
    result = run(f"{HERE}.Stock")
    values = [adprun.evaluate(Stock(), lambda s, k=k: max(0, k - s)).value for k in range(6)]
    assert result["comparisons"][0]["value"] == pytest.approx(max(values))
    assert "better than top_up" in capsys.readouterr().out
    assert adprun.solve(Stock(), "tune").parameters["level"] == values.index(max(values))
