"""Q-learning, SARSA and fitted Q-iteration."""

import ast

import numpy as np
import pytest

import adprun
from adprun.textbook import q_learning
from tests.helpers import ROOT
from tests.simulation.test_sampler import Stall

NAMES = "q_learning", "sarsa", "fitted_q"
P = [[[0.9, 0.1, 0], [0, 0.5, 0.5], [0.3, 0, 0.7]], [[0.2, 0.8, 0], [0.8, 0.2, 0], [0, 0, 0]]]
R = [[1.0, 0.0], [0.5, -1.0], [4.0, 0.0]]


@pytest.mark.parametrize("name", NAMES)
def test_a_baseline_uses_only_public_names(name):
    nodes = list(ast.walk(ast.parse((ROOT / f"adprun/textbook/{name}.py").read_text())))
    modules = [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
    modules += [each.name for node in nodes if isinstance(node, ast.Import) for each in node.names]
    assert set(modules) <= {"adprun", "numpy", "numpy.typing", "typing"}
    manual = "".join(
        (ROOT / "docs" / page).read_text()
        for page in ("python.md", "own-algorithms.md", "reference/sampler.md")
    )
    for node in (node for node in nodes if isinstance(node, ast.Attribute)):
        owner = getattr(node.value, "id", "")
        assert not node.attr.startswith("_")
        assert owner != "adprun" or node.attr in adprun.__all__
        if owner in ("model", "monitor", "paths", "criterion"):
            assert f"`{node.attr}" in manual or f".{node.attr}" in manual, node.attr


def test_q_learning_is_its_equations_on_the_steps_that_it_took(monkeypatch):
    steps = []
    sampler = adprun.Model.sampler

    def recording(model, seed, paths):
        made = sampler(model, seed, paths)
        step = made.step

        def recorded(actions):
            state = int(made.states[0, 0])
            rewards, successors, ended = step(actions)
            steps.append((state, int(actions[0]), rewards[0], int(successors[0, 0])))
            return rewards, successors, ended

        made.step = recorded
        return made

    monkeypatch.setattr(adprun.Model, "sampler", recording)
    env = adprun.from_arrays(P, R, discount=0.9)
    found = adprun.solve(env, "q_learning", paths=1, step_size=0.5, max_samples=600)
    q, visits = np.zeros((3, 2)), np.zeros((3, 2))
    for state, action, reward, successor in steps:
        best = q[2, 0] if successor == 2 else max(q[successor])
        rate = 0.5 / (1 + visits[state, action] / q_learning.HALVING)
        q[state, action] += rate * (reward + 0.9 * best - q[state, action])
        visits[state, action] += 1
    assert len(steps) == 600 and visits[:2].min() > 0
    assert found.policy.arrays()["array.q"][0] == pytest.approx(q, rel=1e-12)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("criterion", ["discounted", "average", "finite"])
def test_a_baseline_finds_a_tiny_models_optimum(name, criterion):
    settings = {"discounted": {"discount": 0.9}, "average": {"criterion": "average"}}
    env = adprun.from_arrays(P, R, **settings[criterion]) if criterion in settings else Stall()
    solution = adprun.solve(env, name, max_samples=30_000)
    assert adprun.evaluate(env, solution).gap < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("name", ["fab", "flow_control"])
def test_q_learning_comes_within_one_percent(name):
    env = adprun.environment(name)
    assert adprun.evaluate(env, adprun.solve(env, "q_learning")).gap < 0.01
