"""What a release stored must open in every later one. Never regenerate these folders."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import adprun
from adprun.policies.storage import policy_kinds
from adprun.reports.publish import redraw
from tests.helpers import DATA, rescoring_error, run, slow_if

STORED = sorted(DATA.glob("format_*/*"))
DECIDED = [
    slow_if(not folder.name.endswith(("table", "slopes")), folder)  # the others compile a model
    for folder in STORED
    if (folder / "decisions.json").is_file()
]


@pytest.mark.slow
@pytest.mark.parametrize("stored", STORED, ids=lambda path: path.name)
def test_a_stored_run_rescores_and_redraws(stored):
    shutil.copytree(stored, "stored")
    result = json.loads(Path("stored/result.json").read_text())
    settings = result["settings"]["env"]
    env = [f"env.{key}={json.dumps(value)}" for key, value in settings.items() if key != "_target_"]
    env += ["eval.bound=none"] * (result["settings"]["eval"].get("bound") == "none")
    again = run(
        f"env={result['env']}", *env, "algo=saved", "algo.path=stored", "eval.baselines=false"
    )
    assert again["value"] == pytest.approx(result["value"], abs=rescoring_error(result))
    redraw(Path("stored"))
    assert Path("stored/policy.png").is_file()


@pytest.mark.parametrize("stored", DECIDED, ids=lambda path: path.name)
def test_a_stored_policy_decides_as_its_release_did(stored):
    solution, decisions = adprun.load(stored), json.loads((stored / "decisions.json").read_text())
    for state, stage, action, *world in decisions:
        taken = solution.act(state, stage, world=world[0] if world else None)
        assert (list(taken) if isinstance(taken, tuple) else taken) == action


def test_every_kind_of_policy_has_a_stored_run():
    kinds = {str(np.load(stored / "policy.npz")["kind"]) for stored in STORED}
    assert kinds == set(policy_kinds()) - {"agent"}  # which is stored as a table


@pytest.mark.slow
def test_a_greedy_policy_names_the_numbers_of_its_model():
    run("env=tests.released.Depot", "algo=lspi", "algo.features=quadratic", "algo.samples=2000")
    arrays = np.load("run/policy.npz")
    assert arrays["model.own.price"] == 5 and "param_0" not in arrays
