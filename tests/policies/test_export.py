"""Exported files must act as their policies do, in a process that cannot import adprun."""

import itertools
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import adprun
from examples.shelf import Shelf
from tests.helpers import DATA, command, run

STATES = 10_000
ALONE = """
import functools, json, math, runpy, sys
sys.modules.update(dict.fromkeys(["adprun", "scipy", "numba", "pandas"]))
globals().update(runpy.run_path("policy.py", run_name="__main__"))
{}
json.dump([act(*each) for each in json.load(open("asked.json"))], open("answers.json", "w"))
"""
# What each file says that a decision needs, with the model written out by hand.
SHELF = """
value = functools.cache(value)
chances = [math.exp(-5) * 5**k / math.factorial(k) for k in range(28)]
def worth(state, order):
    stock, due, *later = state
    total = 0
    for k, p in enumerate(chances):
        left = max(stock - k, 0)
        total += p * (left + 4 * max(k - stock, 0) + value((left + due, *later, order)))
    return total
def act(state):
    return [worth(state, order) for order in range(8) if sum(state) + order <= 60]
"""
BOILER = """
def act(state):
    x = state[0]
    running = x**2 + 0.9 * sum(value([min(5, x + e)]) for e in (0.1, 0.7)) / 2
    return "run" if running <= cleaning else "clean"
cleaning = 6 + 0.9 * (value([0.1]) + value([0.7])) / 2
"""
SWING = """
def act(state, stage, world):
    using = world[0] + (value([state[0] - 1], stage, world) if state[0] > 1 else 0)
    return "use" if using > value(state, stage, world) else "wait"
"""


def answers_alone(solution, asked, deciding=""):
    solution.export("policy.py")
    Path("asked.json").write_text(json.dumps(asked))
    line = [sys.executable, "-c", ALONE.format(deciding)]
    done = subprocess.run(line, capture_output=True, text=True)
    assert done.stdout == "The self-test passed.\n", done.stderr
    return json.loads(Path("answers.json").read_text())


def assert_agrees(solution, asked, deciding=""):
    ours = [solution.act(*each[:2], world=each[2] if each[2:] else None) for each in asked]
    assert answers_alone(solution, asked, deciding) == ours and len(set(ours)) > 1


def shelf_states():
    states = [s for s in itertools.product(range(40), *[range(8)] * 3) if sum(s) <= 60]
    return [[states[k]] for k in np.random.default_rng(0).permutation(len(states))[:STATES]]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("algo", "settings", "kind"),
    [
        ("exact", {}, "table"),
        ("simple_rule", {"max_size": 4}, "simple_rule"),
        ("rollout_pi", {"effort": 0.005}, "network"),
    ],
)
def test_a_file_acts_as_its_policy(algo, settings, kind):
    solution = adprun.solve(Shelf(lead_time=4), algo, **settings)
    assert solution.policy.kind == kind
    assert_agrees(solution, shelf_states())


@pytest.mark.slow
def test_a_value_network_gives_the_values_that_its_policy_acts_on(monkeypatch):
    monkeypatch.setattr("adprun.policies.exporting.LISTED_STATES", 0)  # or a table is written
    solution = adprun.solve(Shelf(lead_time=4), "value_network", effort=0.005)
    asked = shelf_states()
    for (state,), costs in zip(asked, answers_alone(solution, asked, SHELF), strict=True):
        assert costs[solution.act(state)] <= min(costs) + 1e-3  # single precision may break a tie


@pytest.mark.slow
@pytest.mark.parametrize(("name", "deciding"), [("grid", BOILER), ("grid_table", "")])
def test_a_policy_on_a_grid_acts_in_any_real_state(name, deciding):
    asked = [[[x]] for x in np.random.default_rng(0).uniform(0, 5, STATES).tolist()]
    assert_agrees(adprun.load(DATA / "format_1" / name), asked, deciding)


@pytest.mark.slow
def test_a_continuation_value_acts_in_any_world():
    rng = np.random.default_rng(0)
    asked = [[[1 + k % 2], k % 5, [float(rng.lognormal(0, 0.5))]] for k in range(STATES)]
    assert_agrees(adprun.load(DATA / "format_1/continuation"), asked, SWING)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["staged_table", "staged_network", "rule", "simple_rule"])
def test_a_stored_run_acts_in_every_state_and_stage(name):
    solution = adprun.load(DATA / "format_1" / name)
    rows = solution.to_frame()
    asked = list(zip(rows.state, rows.get("stage", [0] * len(rows)), strict=True))
    assert_agrees(solution, asked)


class Driver(adprun.PlainEnvironment):
    discount = 0.5

    def start(self):
        return 0

    def actions(self, state):
        return ["slow", "fast"]

    def outcomes(self, state, action):
        return [(1, 0, 3 if action == "fast" else 1)]

    @adprun.limit(at_most=3.8)
    def fuel(self, state, action):
        return 4 if action == "fast" else 1


def test_a_coin_keeps_its_chances():
    tossing = "import numpy\nact = functools.partial(act, rng=numpy.random.default_rng(0))"
    answers = answers_alone(adprun.solve(Driver()), [[0]] * STATES, tossing)
    assert answers.count("fast") / STATES == pytest.approx(0.3, abs=0.02)


def test_names_stay_text():
    names = ['a"""\nraise SystemExit(1)', "{x} 'inf' \\", "café nan"]
    rows = [(name, name[::-1], names[0], 1.0, 1.0) for name in names]
    frame = pd.DataFrame(rows, columns=["state", "action", "next_state", "probability", "reward"])
    solution = adprun.solve(adprun.from_frame(frame))
    assert_agrees(solution, [[state] for state in solution.to_frame().state])


def test_the_command_exports_and_overwrites_only_its_own_files():
    run("env=queue", "algo=exact")
    assert command("export", "run", "out/policy.py").returncode == 0
    solution = adprun.load("run")
    solution.export("out/policy.py")
    Path("mine.py").write_text("x = 1\n")
    with pytest.raises(adprun.InputError, match="is not an export"):
        solution.export("mine.py")
    with pytest.raises(adprun.InputError, match=r"end in \.py"):
        solution.export("policy.txt")
    assert Path("mine.py").read_text() == "x = 1\n"


def test_a_file_that_would_act_otherwise_is_never_written(monkeypatch):
    solution = adprun.solve(adprun.environment("queue"))
    monkeypatch.setattr("adprun.policies.exporting.kinds.action_labels", lambda space: [9] * 4)
    with pytest.raises(adprun.InputError, match="answers differently"):
        solution.export("policy.py")
    assert not Path("policy.py").exists()
