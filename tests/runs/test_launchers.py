"""Lost jobs, on real worker processes and on a stand-in for Slurm's commands."""

import os
import signal
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import pytest

from adprun.core import machine
from tests.helpers import command, numbers

pytestmark = pytest.mark.slow


WORKER = """
import os, time
from pathlib import Path
from adprun.algos.fixed import Fixed

class Worker(Fixed):
    def solve(self, model, seed, monitor):
        Path(f"began-{seed}").write_text(str(os.getpid()))
        if self.parameter == 1 and seed == 0:
            os._exit(9)
        # Seeds 2 and 3 finish only if they run at the same time.
        deadline = time.time() + 60
        while self.parameter == 2 or (seed > 1 and not Path(f"began-{5 - seed}").exists()):
            assert time.time() < deadline
            time.sleep(0.05)
        self.parameter = None
        return super().solve(model, seed, monitor)
"""
JOBLIB = "algo=worker", "hydra/launcher=joblib", "hydra.launcher.n_jobs=2"
SWEEP = "-m", "report=false", "eval=none", "hydra.sweep.dir=sweep"
SLURM = *SWEEP, "algo=fixed", "seed=range(5)", "hydra/launcher=submitit_slurm"


@pytest.fixture
def worker():
    Path("conf/algo").mkdir(parents=True)
    Path("conf/algo/worker.yaml").write_text(
        "_target_: worker.Worker\npolicy: null\nparameter: 0\n"
    )
    Path("worker.py").write_text(WORKER)


@pytest.fixture
def slurm(monkeypatch):
    """Installs commands that note their calls. Every job is in the one given state."""

    def install(state="PENDING", refusal="", forgotten=False):
        refuse = f"echo '{refusal}' >&2; exit 1" if refusal else ""
        bodies = {
            "srun": "",
            "scancel": "",
            "squeue": "echo 'slurm_load_jobs error: Invalid job id specified' >&2; exit 1"
            if forgotten
            else "for k in 0 1 2; do echo 1_$k; echo 2_$k; done",
            "scontrol": "echo 'MaxArraySize            = 3'",
            "sbatch": f'grep -h -e --array "$1" >> arrays; {refuse}\n'
            'echo "Submitted batch job $(wc -l < arrays)"',
            "sacct": "echo 'JobID|State|NodeList'\n"
            f"for k in 1 2; do echo $k'_[0-2]|{state}|node'; done",
        }
        Path("bin").mkdir()
        for name, body in bodies.items():
            Path("bin", name).write_text(f'#!/bin/sh\necho "$@" >> {name}.calls\n{body}\n')
            Path("bin", name).chmod(0o755)
        monkeypatch.setenv("PATH", str(Path("bin").resolve()), prepend=os.pathsep)

    return install


def started(*arguments):
    line = [sys.executable, "-m", "adprun", *arguments]
    listen = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)  # even in a background job
    return subprocess.Popen(line, stderr=subprocess.PIPE, text=True, preexec_fn=listen)


def wait_for(condition, seconds=90):
    deadline = time.time() + seconds
    while not condition():
        assert time.time() < deadline
        time.sleep(0.05)


def test_a_killed_worker_loses_its_own_job_and_the_rest_stay_parallel(worker):
    done = command(*SWEEP, *JOBLIB, "algo.parameter=1", "seed=range(4)")
    assert done.returncode == 1 and "seed=0: Its process was killed" in done.stderr
    assert [row["status"] for row in numbers("sweep")] == ["failed", "ok", "ok", "ok"]


def test_workers_end_with_their_driver(worker):
    def is_running(process):
        status = Path(f"/proc/{process}/stat")
        return status.exists() and ") Z " not in status.read_text()

    with started(*SWEEP, *JOBLIB, "algo.parameter=2", "seed=range(6)") as driver:
        wait_for(lambda: sum(bool(path.read_text()) for path in Path().glob("began-*")) == 2)
        driver.kill()
    workers = [path.read_text() for path in Path().glob("began-*")]
    wait_for(lambda: not any(map(is_running, workers)), seconds=20)


@pytest.mark.parametrize("state", ["CANCELLED by 0", "TIMEOUT"])
def test_a_large_grid_goes_in_arrays_and_a_lost_job_is_not_resubmitted(slurm, state):
    slurm(state)
    done = command(*SLURM)
    assert done.returncode == 1 and f"It ended as {state.split()[0]}" in done.stderr
    assert Path("arrays").read_text().split()[1::2] == ["--array=0-2%3", "--array=0-1%2"]


def test_a_job_that_the_queue_has_forgotten_has_failed(slurm):
    slurm(forgotten=True)
    done = command(*SWEEP, "algo=fixed", "hydra/launcher=submitit_slurm")
    assert done.returncode == 1 and "Slurm no longer knows it" in done.stderr


def test_a_refused_submission_fails_once(slurm):
    slurm(refusal="sbatch: error: invalid partition specified: nowhere")
    done = command(*SLURM)
    assert done.returncode == 1 and done.stderr.count("failed: sbatch: error: invalid") == 1
    assert len(Path("sbatch.calls").read_text().splitlines()) == 1


def test_an_interrupt_cancels_the_array_and_says_so(slurm):
    slurm()
    with started(*SLURM) as driver:
        try:
            wait_for(Path("sacct.calls").exists)
            driver.send_signal(signal.SIGINT)
            assert "Cancelling job 1." in driver.communicate(timeout=60)[1]
        finally:
            driver.kill()
    assert driver.returncode == 130
    wait_for(Path("scancel.calls").exists)
    assert Path("scancel.calls").read_text() == "1\n"


@pytest.mark.parametrize(
    ("own", "files"),
    [
        (
            "0::/job/step",
            {"job/cpu.max": "50000 100000", "job/memory.max": "4000", "job/step/memory.max": "max"},
        ),
        (
            "2:memory:/job\n1:cpu:/job",
            {
                "memory/job/memory.limit_in_bytes": "4000",
                "cpu/job/cpu.cfs_quota_us": "100000",
                "cpu/job/cpu.cfs_period_us": "100000",
            },
        ),
    ],
)
def test_control_groups_limit_cores_and_memory(monkeypatch, own, files):
    for name, text in {"own": own, **files}.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text)
    monkeypatch.setattr(machine, "OWN_GROUPS", Path("own"))
    monkeypatch.setattr(machine, "GROUPS", Path())
    for cached in ("_group_cores", "_group_memory"):
        monkeypatch.setattr(machine, cached, getattr(machine, cached).__wrapped__)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64))
    assert (machine.core_count(), machine.spare_memory()) == (1, 3000)


def test_slurm_and_ulimit_limit_them_too(monkeypatch):
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "1")
    code = "from adprun.core.machine import *; print(core_count(), spare_memory())"
    line = ["sh", "-c", 'ulimit -v 500000; "$0" -c "$1"', sys.executable, code]
    cores, memory = map(int, subprocess.check_output(line).split())
    assert cores == 1 and 2e8 < memory < 4e8
