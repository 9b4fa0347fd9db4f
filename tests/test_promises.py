"""What a program written against a release may use. Nothing here may ever be removed."""

import importlib
import inspect
import json
import re

import numpy as np
import pytest
from hydra.utils import get_class

import adprun
from adprun.evaluation import Evaluation
from adprun.runs import catalogue
from tests.helpers import DATA, ROOT, run

RELEASES = "first", "second", "third"
CONFIGURATIONS = {
    f"{release} {choice}": settings
    for release in RELEASES
    for choice, settings in json.loads((DATA / f"{release}_release.json").read_text()).items()
}
# Each public name's arguments, in order. A star marks one that is given by keyword alone.
ARGUMENTS = {
    f"{release} {name}": arguments
    for release in RELEASES[1:]
    for name, arguments in json.loads((DATA / f"{release}_release_names.json").read_text()).items()
}
MEMBERS = {
    "Algorithm": "solve run",
    "Capability": "TABLE BACKUP SIMULATOR LISTED_SIMULATOR MATRIX_FREE OWN_STEP RULES PARTS "
    "RELAXATIONS ASSET ASSET_LAW LIMITS FLEET WORLD",
    "Fleet": "members at_most exactly",
    "Policy": "exact_value decider arrays restore",
    "Environment": "capabilities objective baselines feature_sets positions coordinate_names size",
    "Model": "table space signed start_value",
    "Monitor": "tick",
    "Solution": "act to_frame failed",
    "TablePolicy": "kind rules",
}
TARGETS = "run test test-slow test-all lint docs oldest bench testbeds papers"
NAMES = {
    "adprun": "Algorithm Asset AssetLaw Capability Environment InputError Note Paths "
    "PlainEnvironment Score Simulator Solution TablePolicy environment evaluate from_arrays solve "
    "uniform",
    "adprun.core.arrays": "Floats Ints",
    "adprun.core.asset": "Asset AssetLaw Paths",
    "adprun.core.environment": "Environment",
    "adprun.core.errors": "InputError require_memory",
    "adprun.core.settings": "Count Natural Probability",
    "hydra_plugins.adprun_sweeper": "ResumingSweeper",
}


@pytest.mark.parametrize("module", NAMES)
def test_names(module):
    assert [
        n for n in NAMES[module].split() if not hasattr(importlib.import_module(module), n)
    ] == []


@pytest.mark.parametrize("entry", ARGUMENTS)
def test_arguments_and_members(entry):
    name = entry.split()[1]
    public, released = getattr(adprun, name), ARGUMENTS[entry]
    now = inspect.signature(public).parameters if released else {}
    in_order = [each for each in released if each[0] != "*"]
    assert list(now)[: len(in_order)] == in_order
    assert {each.lstrip("*") for each in released} <= now.keys()
    assert [each for each in MEMBERS.get(name, "").split() if not hasattr(public, each)] == []


def test_make_targets():
    now = re.findall(r"(?m)^([a-z-]+):", (ROOT / "Makefile").read_text())
    assert set(TARGETS.split()) <= set(now)
    assert "PAPERS := mg-lstd alp parking samw spar" in (ROOT / "Makefile").read_text()
    assert "$(PAPERS) leaderboard:" in (ROOT / "Makefile").read_text()


@pytest.mark.parametrize("choice", CONFIGURATIONS)
def test_a_copy_of_a_released_configuration_still_builds(choice):
    settings = CONFIGURATIONS[choice]
    group, name = choice.split()[1].split("=")
    assert settings.keys() <= catalogue.defaults(group, name).keys()
    if group == "eval":
        assert catalogue.build(Evaluation, settings).method == settings["method"]
        return
    kind = get_class(settings["_target_"])
    assert set(kind.setting_names(required=True)) <= settings.keys()
    assert settings.keys() - {"_target_"} <= set(kind.setting_names())


class Sweeps(adprun.Algorithm):
    """It uses all that the manual offers to an algorithm."""

    needs = {adprun.Capability.TABLE: ("discounted",)}

    def solve(self, model, seed, monitor):
        mdp, criterion = model.table.mdp, model.criterion
        assert (criterion.kind, criterion.horizon) == ("discounted", 0)
        values = np.zeros(mdp.states)
        for _ in range(100):
            worth = mdp.reward + criterion.discount * (mdp.transitions @ values)
            assert np.allclose(worth, mdp.action_values(values, criterion.discount))
            values = np.maximum.reduceat(worth, mdp.first_pair[:-1])
            monitor.tick(value=values[0])
        policy = adprun.TablePolicy(mdp.greedy(values, criterion.discount)[None], model.space)
        estimate = model.signed(model.start_value(values))
        return adprun.Solution(policy=policy, stop="budget", estimate=estimate)


def test_a_released_algorithm_and_the_fields_of_its_results():
    moves, costs = [[[1, 0], [0, 1]], [[0, 1], [1, 0]]], [[3, 4], [1, 9]]
    env = adprun.from_arrays(moves, costs, discount=0.5, sense="min", start=0, layout="ass")
    solution = adprun.solve(env, Sweeps(), seed=1)
    score = adprun.evaluate(env, solution, "exact", seed=1)
    assert (solution.estimate, score.value, score.gap) == pytest.approx((5, 5, 0))
    for name in [
        "policy",
        "stop",
        "estimate",
        "parameters",
        "companions",
        "values",
        "error",
        "bias",
    ]:
        assert hasattr(solution, name)
    fields = "value_error optimum optimum_error gap_error evaluation paths cut_paths values bias"
    assert all(hasattr(score, name) for name in fields.split())


@pytest.mark.slow
def test_make_run_gives_the_answer_that_it_gave():
    result = run("env=bdp", "algo=mg_lstd", "eval.baselines=false", "eval.checkpoints=0")
    found = result["value"], result["gap"], result["estimate"]
    assert found == pytest.approx((826.147211, 0, 921.017815), abs=1e-6)
