"""Work is estimated before it is spent, and long work says how long."""

import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import adprun
from adprun.algos.exact import ValueIteration
from adprun.core import progress
from adprun.core.monitor import Forecast, Snapshot
from adprun.core.progress import WORK_CLOCK, Lines
from adprun.models.events import listing
from adprun.runs.terminal import Bars


class Crowd(adprun.EventModel):
    """Few states, and many events that lead to each in no order."""

    discount: float = 0.9
    size: int = 1_500

    def start(self):
        return [0]

    def actions(self):
        return range(2)

    def events(self):
        return np.arange(1, 301) / (150 * 301)

    def transition(self, state, action, event):
        reward = np.cos(state[0] * (action + 1)) + event / 300
        state[0] = (state[0] + 1 + event % (5 + action) * 97) % self.size
        return reward


@pytest.fixture
def clock(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(time, "monotonic", lambda: now[0])
    monkeypatch.setattr(WORK_CLOCK, "_paused", 0.0)
    return now


@pytest.mark.slow
def test_events_that_lead_to_one_state_are_merged_and_the_values_stay_right():
    env, chances, here = Crowd(), Crowd().events(), np.arange(1_500)
    moves, rewards = np.zeros((2, 1_500, 1_500)), np.zeros((2, 1_500))
    for action in range(2):
        for event, chance in enumerate(chances):
            moves[action, here, (here + 1 + event % (5 + action) * 97) % 1_500] += chance
            rewards[action] += chance * (np.cos(here * (action + 1)) + event / 300)
    values, out = np.random.default_rng(0).normal(size=1_500), np.empty(1_500)
    backup = adprun.Model(env).backup
    backup.optimal(0.9, np.zeros(1_500, np.int64))(values, out, 0.0)
    assert out == pytest.approx((rewards + 0.9 * moves @ values).max(axis=0), abs=1e-12)
    assert np.diff(backup._kernel[1].patterns.first).max() <= 6


def test_a_model_of_few_states_and_much_work_is_left_to_others_unless_asked(monkeypatch):
    monkeypatch.setattr(listing, "MOST_OUTCOMES", 500_000)  # it has 900,000
    assert not adprun.Model(Crowd()).fits(4_000_000)
    assert adprun.Model(Crowd()).fits(8_000_000)
    assert adprun.Model(Crowd(size=800)).fits(4_000_000)


def test_long_work_says_how_long_and_again_only_if_that_doubles(clock, capsys):
    report = Lines()("listing states")
    advice = progress.SHORTER["listing states"]
    for second, total in enumerate([600] * 6 + [900] * 3 + [20_000]):
        clock[0] = second
        report(second, Forecast(total))
    assert capsys.readouterr().err.splitlines() == [
        "listing states: very roughly 10 more minute(s) at this pace. " + advice,
        "listing states: very roughly 6 more hours at this pace.",
    ]


def test_long_compiling_is_announced_once(clock, capsys):
    with Bars().announcing_compiles():
        for second in (3, 6, 9):
            with WORK_CLOCK.paused():
                clock[0] = second
            assert capsys.readouterr().err.startswith("compiling: ") == (second == 6)


def test_a_state_that_takes_long_is_announced_before_it_is_tried(monkeypatch, capsys):
    adprun.solve(Crowd(size=20))
    assert "outcomes" not in capsys.readouterr().err
    monkeypatch.setattr(listing, "MOST_OUTCOMES_A_STATE", 100)
    adprun.solve(Crowd(size=20))
    assert capsys.readouterr().err.count("600 outcomes, so a sweep may take") == 1


def test_compiling_is_not_taken_for_the_pace(clock, capsys):
    report = Lines()("samw")
    report(0, 100)
    with WORK_CLOCK.paused():
        clock[0] = 20.0
    report(1, 100)
    assert capsys.readouterr().err == ""


def test_sweeps_foresee_their_own_end():
    heard = []
    model = adprun.Model(adprun.environment("bdp", resources=25))
    method = ValueIteration(tolerance=1e-6, max_iterations=10**6)
    method.solve(model, 0, adprun.Monitor(lambda done, total: heard.append(total)))
    assert heard[len(heard) // 2] == pytest.approx(len(heard), rel=0.5)


def test_python_is_not_silent_either(monkeypatch, capsys):
    monkeypatch.setattr(progress, "QUIET", 0.0)
    solution = adprun.solve(Crowd(size=50), "fixed", policy="random")
    capsys.readouterr()
    solution.to_frame()
    assert "listing states: " in capsys.readouterr().err
    adprun.solve(adprun.environment("flow_control"), "samw", max_iterations=3)
    assert "samw: 100% done" in capsys.readouterr().err


@pytest.mark.skipif(sys.platform != "linux", reason="only there is the process copied")
def test_the_score_is_rehearsed_elsewhere_while_a_method_compiles(monkeypatch, capfd):
    monkeypatch.setattr("adprun.core.monitor.thread_count", lambda: 2)
    monkeypatch.setattr("adprun.core.processes.has_foreign_threads", lambda: False)  # pytest's own
    heard, scored = Path("heard"), []

    def rehearse(policy):
        os.write(1, b"noise")
        scored.append(policy)
        Path("part").write_text(policy)
        Path("part").replace(heard)
        time.sleep(3_600)  # and the method does not wait for it

    def advance(first, last):
        deadline = time.monotonic() + 60
        while not heard.exists() and time.monotonic() < deadline:
            time.sleep(0.01)

    monitor = adprun.Monitor(_rehearse=rehearse)
    monitor.drive(1, advance, lambda done: Snapshot(done, {}, lambda: f"after {done}"))
    assert (heard.read_text(), scored, capfd.readouterr().out) == ("after 0", [], "")


@pytest.mark.slow
def test_a_run_imports_no_slow_library_that_it_does_not_use():
    slow = {"cvxpy", "pandas", "scipy.optimize", "scipy.stats"}
    code = f"import sys, adprun.cli; adprun.cli.main(); print({slow} & set(sys.modules))"
    printed = subprocess.check_output([sys.executable, "-c", code, "env=bdp"], text=True)
    assert printed.splitlines()[-1] == "set()"
