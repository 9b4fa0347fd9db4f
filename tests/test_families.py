"""The seam through which a family of models joins the rest."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.helpers import DATA, ROOT, command

ON_PATH = os.environ | {"PYTHONPATH": str(ROOT)}


def printed_by(script):
    """Run a script in a fresh process, and return the JSON that it prints."""
    line = [sys.executable, "-c", f"import json, adprun\n{script}"]
    done = subprocess.run(line, capture_output=True, text=True, env=ON_PATH, timeout=400)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def test_a_family_from_outside_is_solved_scored_stored_and_loaded():
    done = command("env=tests.outside_family.Saver", "hydra.run.dir=run", env=ON_PATH)
    assert done.returncode == 0 and "warning" not in done.stderr, done.stderr
    result = json.loads(Path("run/result.json").read_text())
    found = printed_by(
        "from tests.outside_family import Saver, true_value\n"
        "stored = adprun.load('run')\n"
        "paths = adprun.simulate(Saver(), stored, steps=3, paths=2)\n"
        "poorer = adprun.evaluate(Saver(wealth=2.5), stored)\n"
        "print(json.dumps({'eaten': stored.act(50.5), 'actions': paths.action.tolist(),\n"
        "    'third': true_value(Saver(), 1 / 3), 'poorer': [poorer.value, poorer.value_error]}))"
    )
    # With log utility the best share is 1 - discount, whatever the returns.
    optimum = 10 * 2.302585 + 90 * (0.03 - 0.105361)
    assert found["eaten"] == pytest.approx(5.05, rel=1e-3)
    assert len(found["actions"]) == 6 and found["actions"][0] == pytest.approx(10, rel=1e-3)
    assert result["optimum"] == pytest.approx(optimum, abs=1e-3)
    assert abs(result["value"] - optimum) < 2 * result["value_error"] < 0.25
    assert abs(found["poorer"][0] - (optimum - 10 * 3.688879)) < 2 * found["poorer"][1]
    (baseline,) = result["comparisons"]
    assert abs(baseline["value"] - found["third"]) < 2 * baseline["value_error"]
    assert Path("run/consumption.png").is_file()


def test_every_familys_kinds_of_policy_are_known_to_a_fresh_process():
    kinds = printed_by(
        "adprun.load\n"
        "from adprun.policies.storage import policy_kinds\n"
        "print(json.dumps(list(policy_kinds())))"
    )
    assert {"fleet", "fleet_function", "resolving", "continuation", "slopes"} <= set(kinds)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["fleet", "fleet_function", "resolving", "continuation"])
def test_a_familys_policy_loads_in_a_fresh_process(name):
    folder = DATA / "format_1" / name
    assert printed_by(f"print(json.dumps(adprun.load({str(folder)!r}).policy.kind))") == name
