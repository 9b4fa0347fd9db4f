import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

import adprun
from adprun.evaluation import find_optimum
from tests.helpers import DATA, command, numbers, read_rows, sweep

pytestmark = pytest.mark.slow


GRID = ["-m", "env=bdp", "algo=mg_lstd,mg_lspe", "seed=0,1", "report=false"]


def finished_files(folder="sweep"):
    jobs = [result.parent for result in Path(folder).glob("*/result.json")]
    return {
        path: (path.stat().st_mtime_ns, path.read_bytes())
        for job in jobs
        for path in job.rglob("*")
        if path.is_file()
    }


@pytest.mark.parametrize("launcher", ["joblib", "submitit_local"])
def test_launchers_give_the_same_numbers(launcher):
    expected = sweep(*GRID)
    done = command(*GRID, f"hydra/launcher={launcher}", "hydra.sweep.dir=other")
    assert done.returncode == 0, done.stderr
    assert len(expected) == 4
    assert numbers("other") == expected


def test_the_report_compares_methods_seed_by_seed():
    rows = sweep(
        "algo=fixed",
        "algo.policy=always_c1,always_c2",
        "seed=0,1,2",
        "eval=monte_carlo",
        "eval.paths=50",
        "report=true",
    )
    values = [float(row["value"]) for row in rows]
    (pair,) = read_rows("sweep/paired.csv")
    assert (pair["first"], pair["clearly not zero"]) == ("fixed policy=always_c2", "yes")
    assert float(pair["first - second"].split()[0]) == pytest.approx(
        (sum(values[3:]) - sum(values[:3])) / 3, abs=0.5
    )
    assert {"report.html", "gap_against_time.png", "comparison.png"} <= {
        path.name for path in Path("sweep").iterdir()
    }


def test_a_failing_job_loses_nothing_else():
    with pytest.raises(adprun.InputError, match=r"(?s)2 of 4 jobs failed.*does not fit"):
        sweep("algo=spar,exact", "env.resources=2,3")
    rows = numbers("sweep")
    assert [row["status"] for row in rows] == ["failed", "failed", "ok", "ok"]
    assert "concave asset" in rows[0]["reason"]


def test_a_killed_sweep_resumes_to_the_same_summary():
    grid = [*GRID, "seed=range(6)"]
    line = [sys.executable, "-m", "adprun", *grid, "hydra.sweep.dir=sweep"]
    with subprocess.Popen(line, stdout=subprocess.DEVNULL) as process:
        while len(list(Path("sweep").glob("*/result.json"))) < 3 and process.poll() is None:
            time.sleep(0.01)
        os.kill(process.pid, signal.SIGKILL)
    before = finished_files()
    assert not Path("sweep/summary.csv").exists()
    assert sweep(*grid) == sweep(*grid, folder="undisturbed")
    assert before.items() < finished_files().items()


def test_an_extended_or_reordered_grid_keeps_its_results():
    first = sweep("algo=exact", "env.resources=2,3")
    before = finished_files()
    second = sweep("env.resources=4,3,2", "algo=exact")
    assert second[:0:-1] == first
    assert before.items() < finished_files().items()


def test_an_edited_input_file_is_another_job():
    text, grid = (DATA / "machine.csv").read_text(), ["env=tabular", "env.path=model.csv"]
    Path("model.csv").write_text(text)
    (first,) = sweep(*grid)
    Path("model.csv").write_text(text.replace(",10", ",20"))
    assert float(sweep(*grid)[0]["value"]) > float(first["value"])


def test_the_optimum_is_computed_once_a_model(monkeypatch):
    calls = []
    monkeypatch.setattr(
        "adprun.evaluation.scorer.find_optimum",
        lambda *given: calls.append(1) or find_optimum(*given),
    )
    sweep("algo=fixed", "env.resources=2,3", "seed=0,1,2")
    assert len(calls) == 2
