"""Running a sweep's jobs under each of Hydra's launchers, so that a lost job costs no other."""

import multiprocessing
import os
import re
import subprocess
import time
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from contextlib import closing, suppress
from typing import Any, TypeAlias, TypeVar
from unittest import mock

from hydra.core.utils import JobStatus

from adprun.core.errors import InputError
from adprun.core.machine import core_count, variables
from adprun.core.processes import POLL_SECONDS, end_with, may_fork
from adprun.core.progress import say
from adprun.runs.terminal import Bars

DRIVER = "ADPRUN_DRIVER"  # in a worker's environment: the process id of its sweep
ISOLATED = "ADPRUN_ISOLATED"  # there too: whether each job gets a process of its own

Result = TypeVar("Result")

USUAL_ARRAY = 1_000  # jobs, where Slurm does not tell its MaxArraySize
# Slurm's queue is asked about a job after this many seconds, and then ever less often, up to the
# last. Asking more often would burden the scheduler.
FIRST_PATIENCE = 5.0
LAST_PATIENCE = 30.0

Batch: TypeAlias = Sequence[Sequence[str]]  # each job's overrides


def in_worker(job: Callable[..., Result], *arguments: Any) -> Result:
    """Run a job in a launcher's worker, or in a process of its own if the sweep asks for that."""
    for driver in set(variables(DRIVER)) - {os.getpid()}:
        end_with(driver)
    if not variables(ISOLATED):
        return job(*arguments)
    context = multiprocessing.get_context("fork" if may_fork() else "spawn")
    with ProcessPoolExecutor(1, context, end_with, (os.getpid(),)) as pool:
        try:
            return pool.submit(job, *arguments).result()
        except BrokenExecutor:
            raise InputError("Its process was killed, perhaps for lack of memory.") from None


def launched(launcher: Any, jobs: Batch) -> list[str]:
    """Run the jobs, and return why each failed, or an empty string.

    After a refusal, nothing more is submitted.
    """
    run, size = _way(type(launcher).__name__, len(jobs))
    reasons: list[str] = []
    with closing(Bars()) as bars:
        for first in range(0, len(jobs), size):
            bars("jobs")(first, len(jobs))
            try:
                reasons += run(launcher, jobs[first : first + size], first)
            except Exception as error:
                return reasons + [f"The launcher failed: {_gist(error)}"] * (len(jobs) - first)
    return reasons


def _way(name: str, jobs: int) -> tuple[Callable[[Any, Batch, int], list[str]], int]:
    """Return how to run a batch, and how large one may be."""
    if name == "SlurmLauncher":
        return _on_submitit, _largest_array()
    if name == "LocalLauncher":  # it starts a whole batch at once, with no limit on threads
        os.environ.setdefault("OMP_NUM_THREADS", "1")
        return _on_submitit, core_count()
    if name == "JoblibLauncher":
        return _on_joblib, max(1, jobs)
    return _plainly, 1 if name == "BasicLauncher" else max(1, jobs)


def _plainly(launcher: Any, batch: Batch, first: int) -> list[str]:
    return list(map(_reason, launcher.launch(list(map(list, batch)), initial_job_idx=first)))


def _on_joblib(launcher: Any, batch: Batch, first: int) -> list[str]:
    """Run a batch under joblib.

    A killed worker takes down the pool. The batch then runs again with a process for each job,
    which is slower to start.
    """
    from joblib.externals.loky import BrokenProcessPool

    with mock.patch.dict(os.environ, {DRIVER: str(os.getpid())}):
        with suppress(BrokenProcessPool):
            return _plainly(launcher, batch, first)
        say("warning: A worker died. Each job now gets a process of its own.", problem=True)
        isolated = f"++hydra.job.env_set.{ISOLATED}='1'"
        return _plainly(launcher, [[*job, isolated] for job in batch], first)


def _on_submitit(launcher: Any, batch: Batch, first: int) -> list[str]:
    """Run a batch under submitit.

    Hydra would stop waiting at the first lost job, so it only submits them, and we wait.
    """
    from submitit import AutoExecutor

    submit = AutoExecutor.map_array
    jobs = list[Any]()

    def keep(*arguments: Any) -> list[Any]:
        jobs.extend(submit(*arguments))
        return []

    try:
        with mock.patch.object(AutoExecutor, "map_array", keep):
            _plainly(launcher, batch, first)
        return list(map(_awaited, jobs))
    except KeyboardInterrupt:
        if jobs:
            _cancel(jobs)
        raise


def _awaited(job: Any) -> str:
    """Wait for a job, and return why it failed, or an empty string."""
    patience = FIRST_PATIENCE
    asked = time.monotonic()
    was_gone = False
    while not job.done():
        time.sleep(POLL_SECONDS)
        if type(job).__name__ == "SlurmJob" and time.monotonic() - asked > patience:
            # Twice running, since a result may be slow to appear on a shared disk.
            if (is_gone := _is_forgotten(job.job_id)) and was_gone:
                if job.done(force_check=True):
                    break
                return "Slurm no longer knows it; it may have been cancelled."
            patience = FIRST_PATIENCE if is_gone else min(2 * patience, LAST_PATIENCE)
            asked = time.monotonic()
            was_gone = is_gone
    if not job.paths.result_pickle.exists() and job.state != "COMPLETED":
        return f"It ended as {job.state.split()[0]}; see the logs in {job.paths.folder.parent}."
    try:
        return _reason(job.results()[0])
    except RuntimeError as error:
        return _gist(error)


def _is_forgotten(job_id: str) -> bool:
    """Return whether Slurm's queue no longer holds a job.

    Accounting may never hear of a task that was cancelled while pending.
    """
    command = [
        "squeue",
        "--noheader",
        "--array",
        "--format=%i",
        f"--jobs={job_id.partition('_')[0]}",
    ]
    try:
        asked = subprocess.run(command, capture_output=True, text=True, timeout=60, check=False)
    except (OSError, subprocess.SubprocessError):
        return False
    if asked.returncode:
        return "Invalid job id" in asked.stderr
    return job_id not in asked.stdout.split()


def _cancel(jobs: list[Any]) -> None:
    arrays = sorted({job.job_id.partition("_")[0] for job in jobs})
    say(f"\nCancelling job {', '.join(arrays)}. Repeat the command to resume.", problem=True)
    if type(jobs[0]).__name__ == "SlurmJob":  # one call, which a second Ctrl-C does not reach
        subprocess.Popen(["scancel", *arrays], start_new_session=True).wait()
    else:
        for job in jobs:
            job.cancel(check=False)


def _largest_array() -> int:
    with suppress(OSError, subprocess.SubprocessError):
        shown = subprocess.check_output(["scontrol", "show", "config"], text=True, timeout=60)
        if found := re.search(r"MaxArraySize\s*=\s*(\d+)", shown):
            return max(1, int(found[1]))
    return USUAL_ARRAY


def _reason(returned: Any) -> str:
    return "" if returned.status == JobStatus.COMPLETED else str(returned._return_value)


def _gist(error: Exception) -> str:
    """Return the last line of a traceback that the message quotes, or else its first line."""
    lines = str(error).strip().splitlines() or [type(error).__name__]
    errors = [line for line in lines if re.match(r"[\w.]+Error: ", line)]
    return errors[-1] if errors else lines[0]
