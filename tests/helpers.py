"""Shared models, and answers obtained without the package's own solvers."""

import csv
import json
import subprocess
import sys
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from hypothesis import strategies as st

import adprun
from adprun.runs.launch import launch
from benchmarks.models import EXAMPLE_6_3 as EXAMPLE_6_3

ROOT = Path(__file__).resolve().parent.parent
DATA = ROOT / "tests" / "data"
EXACT_METHODS = ["exact", "value_iteration", "policy_iteration", "lp"]
EXAMPLE_6_5 = {"resources": 10, "discount": 0.95}
TEN_PRICES = {
    "resources": 200,
    "prices": [1 + k / 10 for k in range(10)],
    "birth": [0.6 - k / 20 for k in range(10)],
    "death": [0.2] * 10,
}


def model(name, **settings):
    return adprun.Model(adprun.environment(name, **settings))


def slow_if(condition, *values):
    return pytest.param(*values, marks=[pytest.mark.slow] if condition else [])


def scored(env, algo, seed=0, **settings):
    solution = adprun.solve(env, algo, seed=seed, **settings)
    return solution, adprun.evaluate(env, solution)


def command(*arguments, **options):
    """The real command, in a process of its own."""
    line = [sys.executable, "-m", "adprun", *map(str, arguments)]
    return subprocess.run(line, capture_output=True, text=True, timeout=400, **options)


def run(*arguments, folder="run"):
    """One run through Hydra, in this process. Returns its result."""
    launch(["report=false", *map(str, arguments), f"hydra.run.dir={folder}"])
    return json.loads(Path(folder, "result.json").read_text())


def read_rows(path):
    with Path(path).open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def sweep(*arguments, folder="sweep"):
    launch(["-m", "report=false", *arguments, f"hydra.sweep.dir={folder}"])
    return numbers(folder)


def numbers(folder):
    rows = read_rows(Path(folder, "summary.csv"))
    return [
        {key: cell for key, cell in row.items() if not key.startswith("seconds")} for row in rows
    ]


@st.composite
def small_models(draw, rewards=(-3, 3)):
    """P (actions, states, states) and R. Few successors and whole rewards give ties, periodic
    chains, several classes and cycles that cost nothing."""
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    states, actions = draw(st.integers(1, 5)), draw(st.integers(1, 3))
    transitions = np.zeros((actions, states, states))
    for row in transitions.reshape(-1, states):
        np.add.at(row, rng.integers(0, states, rng.integers(1, 3)), rng.integers(1, 4))
    reward = rng.integers(rewards[0], rewards[1] + 1, (states, actions)).astype(float)
    return transitions / transitions.sum(axis=2, keepdims=True), reward


def limit_matrix(chain):
    """The Cesaro limit, by squaring a lazy chain."""
    power = (chain + np.eye(len(chain))) / 2
    for _ in range(40):
        power = power @ power
        power /= power.sum(axis=1, keepdims=True)
    return power


def plain_values(chain, reward, criterion, discount=0.9):
    """Under the total criterion: plus or minus infinity by the gain, or NaN if it never settles."""
    if criterion == "discounted":
        return np.linalg.solve(np.eye(len(chain)) - discount * chain, reward)
    limit = limit_matrix(chain)
    if criterion == "average":
        return limit @ reward
    bias = np.linalg.solve(np.eye(len(chain)) - chain + limit, reward - limit @ reward)
    gain, restless = limit @ reward, limit @ np.abs(reward) > 1e-9
    return np.where(
        np.abs(gain) > 1e-9, np.copysign(np.inf, gain), np.where(restless, np.nan, bias)
    )


def policy_value(transitions, reward, action_indices, criterion):
    states = np.arange(len(reward))
    return plain_values(
        transitions[action_indices, states], reward[states, action_indices], criterion
    )


def every_policy_value(transitions, reward, criterion):
    policies = product(range(reward.shape[1]), repeat=len(reward))
    return np.array([policy_value(transitions, reward, np.array(p), criterion) for p in policies])


def rescoring_error(result):
    """The paths are the same, but what rare events add to their mean may be estimated anew."""
    return 1e-6 + (result.get("shared_error") or 0.0) * (result["evaluation"] == "monte_carlo")
