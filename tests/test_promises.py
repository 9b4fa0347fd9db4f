"""What a program written against a release may use. Nothing here may ever be removed."""

import importlib
import json

import numpy as np
import pytest
from hydra.utils import get_class

import adprun
from adprun.runs import catalogue
from tests.helpers import DATA

CONFIGURATIONS = json.loads((DATA / "first_release.json").read_text())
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


@pytest.mark.parametrize("choice", CONFIGURATIONS)
def test_a_copy_of_a_released_configuration_still_builds(choice):
    settings = CONFIGURATIONS[choice]
    kind = get_class(settings["_target_"])
    assert settings.keys() <= catalogue.defaults(*choice.split("=")).keys()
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
