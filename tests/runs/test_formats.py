"""What a release stored must open in every later one. Never regenerate these folders."""

import json
import shutil
from pathlib import Path

import pytest

from adprun.reports.publish import redraw
from tests.helpers import DATA, run


@pytest.mark.parametrize("stored", sorted(DATA.glob("format_*/*")), ids=lambda path: path.name)
def test_a_stored_run_rescores_and_redraws(stored):
    shutil.copytree(stored, "stored")
    result = json.loads(Path("stored/result.json").read_text())
    settings = result["settings"]["env"]
    env = [f"env.{key}={json.dumps(value)}" for key, value in settings.items() if key != "_target_"]
    again = run(
        f"env={result['env']}", *env, "algo=saved", "algo.path=stored", "eval.baselines=false"
    )
    assert again["value"] == pytest.approx(result["value"], abs=1e-6)
    redraw(Path("stored"))
    assert Path("stored/policy.png").is_file()
