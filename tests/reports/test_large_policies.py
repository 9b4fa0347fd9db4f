"""What a run says and shows of a policy on a model that it cannot list."""

import json
import os
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import scipy.stats

import adprun
from adprun.algos.learning import Rounds
from adprun.core.processes import meanwhile
from adprun.core.progress import Lines
from adprun.reports.run_page import further_rows
from examples.shelf import Shelf
from tests.helpers import run

pytestmark = pytest.mark.slow


class Pipeline(adprun.EventModel):
    """The weather is noise. The lamp costs nothing."""

    sense, criterion = "min", "average"

    def start(self):
        return [0, 0, 0, 0]

    def coordinate_names(self):
        return ["weather", "stock", "due soon", "due later"]

    def actions(self):
        return adprun.Choices(order=range(9), lamp=["off", "on"])

    def events(self):
        return [scipy.stats.uniform(0, 40), scipy.stats.randint(0, 9)]

    def transition(self, state, action, event):
        weather, demand = int(event[0]), int(event[1])
        left, lost = max(state[1] - demand, 0), max(demand - state[1], 0)
        state[:] = weather, left + state[2], state[3], action.order
        return left + 4.0 * lost


def up_to_16(state):
    return min(8, max(0, 16 - sum(state[1:]))), "on" if state[0] < 10 else "off"


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    folder = tmp_path_factory.mktemp("large") / "run"
    settings = [f"env={__name__}.Pipeline", "algo=fixed", f"algo.policy={__name__}.up_to_16"]
    result = run(*settings, folder=folder)
    blocks = json.loads(Path(folder, "report.json").read_text())["blocks"]
    return result, {block["name"]: block for block in blocks if "panels" in block}


def test_each_component_is_shown_against_what_explains_it(report):
    order, lamp = report[1]["policy"]["panels"]
    assert (order["x_label"], lamp["x_label"]) == ("sum from stock to due later", "weather")
    (line,) = order["series"]
    assert line["y"] == pytest.approx(np.clip(16 - np.array(line["x"]), 0, 8))
    assert {band["label"]: band["y"] for band in lamp["series"]}["lamp=on"] == [1] * 10 + [0] * 30


def test_the_sample_path_is_the_policys_and_shares_its_colours(report):
    charts = report[1]
    states, orders, _ = charts["path"]["panels"]
    position = np.array(states["series"][0]["y"])
    assert orders["series"][0]["y"] == pytest.approx(np.clip(16 - position, 0, 8))
    assert charts["path"]["palette"] == charts["policy"]["palette"]
    assert {"order", "lamp=on", "lamp=off"} <= set(charts["path"]["palette"])


def test_with_no_rule_the_best_constant_is_the_yardstick(report):
    result, env = report[0], Pipeline()
    others = {other["name"]: other["value"] for other in result["comparisons"]}
    assert list(others) == ["random", "best_constant", "myopic"]
    assert dict(further_rows(result))["against"].endswith("than best_constant")
    stock = np.zeros((9, 400))  # of each constant order, on 400 paths
    costs, rng = np.zeros(9), np.random.default_rng(0)
    for day in range(2_000):
        net = stock + np.arange(9)[:, None] - rng.integers(0, 9, 400)
        stock = net.clip(0)
        costs += (day >= 1_000) * (stock + 4 * (-net).clip(0)).mean(axis=1) / 1_000
    assert others["best_constant"] == pytest.approx(costs.min(), rel=0.02)
    assert adprun.solve(env, "fixed", policy="best_constant").act([0] * 4).order == costs.argmin()


def test_random_is_never_the_headline(report):
    only_random = report[0] | {"comparisons": report[0]["comparisons"][:1]}
    assert "against" not in dict(further_rows(only_random))


def test_away_from_a_terminal_progress_appears_soon_and_then_twice_a_minute(monkeypatch, capsys):
    clock = [0.0]
    monkeypatch.setattr(time, "monotonic", lambda: clock[0])
    progress = Lines()("auto")
    for second in range(1, 101):
        clock[0] = second
        progress(second, 200 + second % 2)
    lines = capsys.readouterr().err.splitlines()
    assert lines == [f"auto: {s // 2}% done, {s} s into the run." for s in (8, 38, 68, 98)]


@pytest.mark.skipif(sys.platform != "linux", reason="only there is the process copied")
def test_work_meanwhile_is_done_elsewhere_and_never_outlives_its_use(monkeypatch):
    monkeypatch.setattr("adprun.core.processes.has_foreign_threads", lambda: False)  # pytest's own
    with meanwhile(os.getpid, lambda: None) as found:
        child = found()
    assert child not in (None, os.getpid())
    with pytest.raises(ProcessLookupError):
        os.kill(child, 0)
    with meanwhile(lambda: 1 / 0, lambda: None) as found:
        assert found() is None
    with meanwhile(lambda: time.sleep(3_600), lambda: None):
        pass  # and the test ends


def test_a_bound_that_is_found_meanwhile_is_the_same(monkeypatch):
    monkeypatch.setattr(Rounds, "advance", lambda *arguments: None)
    shelf = "env=examples.shelf.Shelf", "algo=value_network", "eval.baselines=false"
    result = run(*shelf, "eval.max_states=100", "algo.effort=0.01", "keep=result")
    assert result["bound"] == pytest.approx(adprun.solve(Shelf(lead_time=1)).estimate, rel=1e-4)
