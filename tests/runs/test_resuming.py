"""A sweep loses nothing of the user's, and mixes nothing in silence."""

import json
import os
import shutil
from pathlib import Path

import pytest

import adprun
from adprun.runs.request import Request
from tests.helpers import DATA, command, numbers, run, sweep

pytestmark = pytest.mark.slow


COIN = """
import adprun

class Base(adprun.PlainEnvironment):
    def start(self): return 0
    def actions(self, state): return ["go"]
    def outcomes(self, state, action): return [(1.0, 0, {reward})]
"""


@pytest.mark.parametrize("name", ["summary.csv", ".jobs/notes.txt", "multirun.yaml"])
def test_a_folder_of_the_users_is_refused_untouched(name):
    (theirs := Path("sweep", name)).parent.mkdir(parents=True)
    theirs.write_text("mine")
    with pytest.raises(adprun.InputError, match="is not one of adprun's sweeps"):
        sweep("algo=exact")
    assert [path for path in Path("sweep").rglob("*") if path.is_file()] == [theirs]
    assert theirs.read_text() == "mine"


def test_a_finished_run_is_refused():
    run("algo=exact", folder="sweep")
    report = Path("sweep/report.json").read_bytes()
    with pytest.raises(adprun.InputError, match="is not one of adprun's sweeps"):
        sweep("algo=exact")
    assert Path("sweep/report.json").read_bytes() == report


def test_an_edit_to_a_base_class_elsewhere_is_another_job():
    Path("library").mkdir()
    Path("library/coin.py").write_text("from base import Base\nclass Coin(Base): pass\n")
    grid = "-m", "env=coin.Coin", "env.discount=0.5", "report=false", "hydra.sweep.dir=sweep"
    for reward in (1, 25):
        Path("library/base.py").write_text(COIN.format(reward=reward))
        done = command(*grid, env=os.environ | {"PYTHONPATH": "library"})
        assert done.returncode == 0, done.stderr
        assert float(numbers("sweep")[0]["value"]) == pytest.approx(2 * reward)


def test_an_edit_to_a_module_that_the_model_imports_is_another_job():
    Path("shop.py").write_text("import tariff" + COIN.format(reward="tariff.prices.FEE"))
    Path("tariff.py").write_text("import prices")
    grid = "-m", "env=shop.Base", "env.discount=0.5", "report=false", "hydra.sweep.dir=sweep"
    for fee in (1, 25):
        Path("prices.py").write_text(f"FEE = {fee}")
        assert command(*grid).returncode == 0
        assert float(numbers("sweep")[0]["value"]) == pytest.approx(2 * fee)


def test_a_job_named_without_its_module_counts_until_that_is_edited(monkeypatch):
    Path("library").mkdir()
    (module := Path("library/older.py")).write_text(COIN.format(reward=1))
    monkeypatch.syspath_prepend("library")
    with monkeypatch.context() as released:
        released.setattr(Request, "_modules", lambda self, find: [])
        (first,) = sweep("env=older.Base")
    assert sweep("env=older.Base") == [first]
    module.write_text(COIN.format(reward=2))
    assert sweep("env=older.Base")[0]["folder"] != first["folder"]


def test_a_released_sweep_resumes_with_a_warning_and_can_be_redone(capsys):
    shutil.copytree(DATA / "first_sweep", "sweep")
    (stored,) = Path("sweep").glob("*/result.json")
    before, grid = stored.read_bytes(), ("algo=exact", "env.resources=2,3")
    sweep(*grid)
    shown = capsys.readouterr()
    assert "2 jobs, 1 to run" in shown.out and "1 of 2 results are from another" in shown.err
    assert "redo_outdated=true" in json.loads(Path("sweep/report.json").read_text())["notes"][0]
    assert stored.read_bytes() == before
    sweep(*grid, "hydra.sweeper.redo_outdated=true")
    shown = capsys.readouterr()
    assert "2 jobs, 1 to run" in shown.out and "another version" not in shown.err
    assert [path.read_bytes() for path in Path("sweep/outdated").glob("*/result.json")] == [before]


def test_an_interpolated_folder_means_one_place():
    done = command("-m", "algo=exact", "seed=1,2", "report=false", "hydra.sweep.dir=at${seed}")
    assert done.returncode == 0, done.stderr
    assert [row["status"] for row in numbers("at0")] == ["ok", "ok"]
    assert [path.name for path in Path().iterdir()] == ["at0"]
