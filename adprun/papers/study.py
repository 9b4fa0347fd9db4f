"""What the papers' modules share, and running their sweeps side by side, one on each core."""

import multiprocessing
import os
import signal
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, as_completed
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from adprun.core.arrays import Floats
from adprun.core.environment import Environment
from adprun.core.errors import InputError
from adprun.core.processes import end_with
from adprun.core.threads import thread_count
from adprun.models.model import Model
from adprun.policies.storage import POLICY_FILE, read_policy
from adprun.reports.jobs import Job, Jobs
from adprun.reports.page import Chart, Grid, Panel, Series
from adprun.runs.catalogue import build, target
from adprun.runs.run import model_of
from adprun.runs.terminal import Bars

Runs = dict[str, Jobs]  # by preset


@dataclass
class Study:
    blocks: list[Chart | Grid] = field(default_factory=list)
    measured: dict[str, Any] = field(default_factory=dict)
    conclusion: list[str] = field(default_factory=list)  # for the command to end with

    def figure(self, name: str, caption: str, *panels: Panel) -> None:
        self.blocks.append(Chart(name, _captioned(name, caption), panels))

    def table(self, name: str, caption: str, columns: list[str], rows: list[Any]) -> None:
        self.blocks.append(Grid(_captioned(name, caption), columns, rows, name))


def _captioned(name: str, caption: str) -> str:
    numbered = name.startswith(("figure_", "table_"))
    return f"{name.replace('_', ' ').capitalize()}. {caption}" if numbered else caption


def stored_model(job: Job) -> Any:
    settings = job.get("settings")["env"]
    return model_of(build(target(settings, Environment), settings))


def stored_policy(job: Job, model: Model) -> Any:
    return read_policy(job.folder / POLICY_FILE, model)


def traced(jobs: Jobs, column: str) -> Floats:
    """Return one column of traces that all have the same rows: (jobs, rows)."""
    return np.array([job.trace[column] for job in jobs], float)


def horizontal_line(label: str, x: Any, y: float) -> Series:
    """Return a horizontal reference line across x."""
    return Series(label, [np.min(x), np.max(x)], [y, y], style="reference")


class Pool:
    """With one core, or `alone`, calls are made in this process."""

    def __init__(self, alone: bool) -> None:
        context = multiprocessing.get_context("spawn")
        cores = 1 if alone else thread_count()
        self._workers = (
            ProcessPoolExecutor(cores, context, _prepare, (os.getpid(),)) if cores > 1 else None
        )

    def map(
        self, label: str, function: Callable[..., Any], calls: Sequence[tuple[Any, ...]]
    ) -> list[Any]:
        if self._workers is None:
            return [function(*call) for call in calls]
        futures = [self._workers.submit(function, *call) for call in calls]
        with closing(Bars()) as bars:
            try:
                for done, future in enumerate(as_completed(futures), 1):
                    future.result()
                    bars(label)(done, len(futures))
            except BrokenExecutor:
                raise InputError("A worker was killed. Repeat the command to resume.") from None
        return [future.result() for future in futures]

    def close(self) -> None:
        if self._workers:
            self._workers.shutdown(cancel_futures=True)


def _prepare(parent: int) -> None:
    """Set up a worker, so that the parent alone speaks and hears Ctrl-C."""
    end_with(parent)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    os.environ["OMP_NUM_THREADS"] = "1"
    sys.stdout = sys.stderr = Path(os.devnull).open("w")  # noqa: SIM115 - for the process's life
