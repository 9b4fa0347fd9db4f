"""Nothing can take a result away, and no wait is without an end."""

import json
import os
import resource
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

import adprun
from adprun import cli
from adprun.core import processes
from adprun.runs import extras, folder, launchers
from adprun.runs.launch import launch
from tests.helpers import DATA, ROOT, command, run, sweep

QUEUE = "env=queue", "algo=exact", "eval.baselines=false"
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="only there is the process copied")


def files(path="run"):
    return {each.name for each in Path(path).iterdir()}


def broken(*given):
    raise RuntimeError("it broke")


@pytest.mark.loses_files
@pytest.mark.parametrize("step", ["_write_trace", "_write_rows", "policy_charts", "redraw"])
def test_a_failure_after_the_result_is_a_warning_and_report_makes_it_good(step, capsys):
    run(*QUEUE, "report=true", folder="whole")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(extras, step, broken)
        result = run(*QUEUE, "report=true")
    assert "it broke (RuntimeError). The result is stored" in capsys.readouterr().err
    assert result["gap"] == 0 and adprun.load("run").stop == "converged"
    cli._dispatch(["report", "run"])
    assert files() == files("whole")
    assert Path("run/policy.csv").read_text() == Path("whole/policy.csv").read_text()


def test_a_policy_that_cannot_be_stored_still_leaves_the_answer(monkeypatch, capsys):
    monkeypatch.setattr(folder, "write_arrays", broken)
    with pytest.raises(adprun.InputError, match="The policy could not be stored"):
        run(*QUEUE)
    assert "92.019" in capsys.readouterr().out
    assert "could not be stored" in json.loads(Path("run/result.json").read_text())["notes"][-1]


class Careless(adprun.PlainEnvironment):
    def start(self):
        return 0

    def actions(self, state):
        return [0, 1]

    def outcomes(self, state, action):
        return [(1, 0, action)]

    @adprun.rule
    def failing(self, state):
        return 1 // state


def test_a_rule_that_fails_is_only_a_baseline_the_less():
    result = run("env=tests.guarantees.test_results.Careless")
    assert result["value"] == pytest.approx(20) and "by zero" in result["notes"][0]


def limit_files():
    resource.setrlimit(resource.RLIMIT_FSIZE, (20 * 1024, 20 * 1024))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "is_whole"),
    [
        ({"env": os.environ | {"MPLBACKEND": "module://matplotlib_inline.backend_inline"}}, True),
        ({"env": os.environ | {"MPLBACKEND": "inline"}}, True),
        ({"preexec_fn": lambda: signal.signal(signal.SIGCHLD, signal.SIG_IGN)}, True),
        ({"preexec_fn": limit_files}, False),
    ],
)
def test_a_hostile_setting_costs_no_result(options, is_whole):
    done = command(*QUEUE, "hydra.run.dir=run", **options)
    assert done.returncode == 0 and "92.019" in done.stdout and "Traceback" not in done.stderr
    assert {"result.json", "policy.npz"} <= files() and ("report.html" in files()) == is_whole
    assert command("report", "run").returncode == 0 and {"report.html", "policy.png"} <= files()


@pytest.mark.slow
def test_no_file_of_an_earlier_grid_stands_beside_a_new_summary():
    sweep(*QUEUE, "env.buffer=5,6", "report=true")
    Path("sweep/mine.png").touch()
    assert {"means.csv", "report.html"} <= files("sweep")
    assert [row["env.buffer"] for row in sweep(*QUEUE, "env.buffer=7,8")] == ["7", "8"]
    kept = {name for name in files("sweep") if Path("sweep", name).is_file()}
    assert kept == {"mine.png", "multirun.yaml", "report.json", "summary.csv", "sweep.json"}
    Path("sweep/report.json").unlink()
    cli._dispatch(["report", "sweep"])
    assert "buffer=7" in Path("sweep/means.csv").read_text()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("grid", "key", "value"),
    [
        (["env=bdp", "algo=samw,rpafa", "algo.max_iterations=10"], "max_iterations", 10),
        (["env=queue,flow_control", "algo=exact", "env.buffer=30"], "buffer", 30),
    ],
)
def test_a_sweeps_settings_are_checked_against_its_own_jobs(grid, key, value):
    rows = sweep(*grid, "eval=none")
    results = [json.loads(Path("sweep", row["folder"], "result.json").read_text()) for row in rows]
    group = grid[-1].partition(".")[0]
    assert [result["settings"][group][key] for result in results] == [value, value]


def test_a_sweep_shows_the_settings_of_its_first_job(capsys):
    launch(["-m", "env=bdp", "seed=3,4", "--cfg", "job"])
    assert "seed: 3" in capsys.readouterr().out


@pytest.mark.parametrize("way", [run, sweep])
def test_a_mapping_that_is_given_twice_is_refused(way):
    model = "env=tabular", f"env.path={DATA / 'machine.csv'}"
    with pytest.raises(adprun.InputError, match=r"env\.start is given 2 times"):
        way(*model, "env.start={good:3}", "env.start={worn:1}")


@pytest.mark.parametrize("way", [run, sweep])
def test_a_path_keeps_its_backslashes(way):
    path = r"\\server\share\m.csv"
    with pytest.raises(adprun.InputError) as refusal:
        way("env=tabular", f"env.path={path}")
    assert path in str(refusal.value)


@pytest.mark.slow
def test_without_a_compiler_the_run_is_refused():
    done = command("env=parking", env=os.environ | {"NUMBA_DISABLE_JIT": "1"})
    assert done.returncode == 1 and done.stderr.startswith("adprun: NUMBA_DISABLE_JIT is set")


FITTED = """
from concurrent.futures import ThreadPoolExecutor
from examples.shelf import Shelf

POOL = ThreadPoolExecutor(1)

class Fitted(Shelf):
    def check(self):  # a copy of the process would wait for the pool's thread for ever
        POOL.submit(int).result()
"""


@pytest.mark.slow
def test_a_model_that_has_started_threads_gets_its_bound():
    Path("fitted.py").write_text(FITTED)
    settings = "env.lead_time=3", "eval.max_states=3000", "eval.bound=always", "report=false"
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    done = command("env=fitted.Fitted", *settings, "eval.baselines=false", env=environment)
    assert done.returncode == 0 and "  bound  " in done.stdout


@on_linux
def test_a_process_is_copied_only_while_all_its_threads_are_ours():
    code = """
import threading, time
from adprun.core import processes, threads
threads.in_parallel(abs, [1, 2, 3])
assert processes.may_fork()
threading.Thread(target=time.sleep, args=[60], daemon=True).start()
assert not processes.may_fork()
"""
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@on_linux
def test_a_copy_that_stalls_is_given_up_and_one_that_works_is_not(monkeypatch):
    monkeypatch.setattr(processes, "has_foreign_threads", lambda: False)  # pytest's own
    monkeypatch.setattr(processes, "STALL_POLLS", 4)

    def work():
        while time.process_time() < 1.5:
            continue
        return "done"

    with processes.meanwhile(lambda: time.sleep(3_600)) as found:
        assert found() is None
    with processes.standing_by(lambda: time.sleep(3_600), len) as ask:
        assert ask("long" * 1_000_000) is None
    with processes.meanwhile(work) as found:
        assert found() == "done"


@pytest.mark.slow
def test_a_job_is_isolated_without_a_fork_where_that_is_unsafe(monkeypatch):
    monkeypatch.setenv(launchers.ISOLATED, "1")
    monkeypatch.setattr(sys, "platform", "darwin")
    monkeypatch.setattr(os, "fork", broken)
    assert launchers.in_worker(os.getppid) == os.getpid()


@pytest.mark.slow
def test_auto_on_an_asset_heeds_its_seconds():
    env = adprun.environment("price_paths", path=ROOT / "experiments/data/synthetic_paths.csv")
    with pytest.warns(adprun.Note, match="cut short by algo.seconds"):
        assert adprun.solve(env, "auto", effort=1e6, seconds=0.5).policy is not None
