"""A sweep: plan the jobs, launch those without a result, and sum up whatever happened."""

import os
import shutil
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.utils import JobStatus
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from adprun.compiling.threads import core_count
from adprun.core.errors import InputError
from adprun.reports.jobs import Job, Jobs
from adprun.runs.folder import locked
from adprun.runs.job import OPTIMA, failure, is_finished
from adprun.runs.request import Request
from adprun.runs.summary import summarise
from adprun.runs.terminal import Bars, say


def run_sweep(config: DictConfig, loader: Any, launcher: Any, arguments: Sequence[str]) -> None:
    root = Path(config.hydra.sweep.dir)
    planned = dict(_plan(config, loader, root, arguments))
    with locked(root, wait=False):
        (root / "multirun.yaml").write_text(OmegaConf.to_yaml(config), encoding="utf-8")
        waiting = {
            job.folder: o
            for o, job in planned.items()
            if not (job.reason or is_finished(job.folder))
        }
        say(f"{len(planned)} jobs, {len(waiting)} to run, in {root}")
        reasons = dict(zip(waiting, _launch(launcher, list(waiting.values())), strict=True))
        jobs = Jobs(_concluded(job, reasons.get(job.folder, "")) for job in planned.values())
        for scratch in (OPTIMA, ".jobs"):
            shutil.rmtree(root / scratch, ignore_errors=True)
        summarise(
            root,
            jobs,
            config.hydra.runtime.choices.get("experiment"),
            draw=config.report is not False,
        )
    if failed := [job for job in jobs if job.reason]:
        listed = "".join(
            f"\n  {job.describe(job.swept or ['algo'])}: {job.reason}" for job in failed
        )
        raise InputError(f"{len(failed)} of {len(jobs)} jobs failed:{listed}")


def _plan(
    config: DictConfig, loader: Any, root: Path, arguments: Sequence[str]
) -> Iterator[tuple[tuple[str, ...], Job]]:
    """The grid. A later argument replaces an earlier one, so the command line beats a preset."""
    axes: dict[str, list[str]] = {}
    for override in OverridesParser.create(config_loader=loader).parse_overrides(list(arguments)):
        if override.is_sweep_override() and not override.is_discrete_sweep():
            raise InputError(
                f"{override.input_line}: a sweep takes lists and ranges, not intervals."
            )
        swept = override.is_sweep_override()
        values = (
            override.sweep_string_iterator() if swept else [override.get_value_element_as_str()]
        )
        axes[override.get_key_element()] = list(values)
    for point in product(*axes.values()):
        chosen = dict(zip(axes, point, strict=True))
        overrides = tuple(
            key if key[0] == "~" and v == "null" else f"{key}={v}" for key, v in chosen.items()
        )
        composed = loader.load_sweep_config(config, list(overrides))
        swept_values = {
            key.lstrip("+"): value for key, value in chosen.items() if len(axes[key]) > 1
        }
        try:
            request = Request.of(composed, composed.hydra)
            yield overrides, Job(root / request.folder_name(), request.names, swept_values)
        except OmegaConfBaseException as error:
            names = {group: composed.hydra.runtime.choices[group] for group in ("env", "algo")}
            yield overrides, Job(root / "unnamed", names, swept_values, str(error).splitlines()[0])


def _launch(launcher: Any, jobs: list[tuple[str, ...]]) -> list[str]:
    """Why each job failed, or an empty string."""
    name = type(launcher).__name__
    size = {"BasicLauncher": 1, "LocalLauncher": core_count()}.get(name, max(1, len(jobs)))
    if name == "LocalLauncher":  # submitit starts a whole batch at once, with no limit on threads
        os.environ.setdefault("OMP_NUM_THREADS", "1")
    reasons: list[str] = []
    bars = Bars()
    for first in range(0, len(jobs), size):
        bars("jobs")(first, len(jobs))
        reasons += _launch_batch(launcher, jobs[first : first + size], first)
    bars.close()
    return reasons


def _launch_batch(launcher: Any, batch: list[tuple[str, ...]], first: int) -> list[str]:
    try:
        returned = launcher.launch([list(job) for job in batch], initial_job_idx=first)
    except Exception as error:
        if len(batch) == 1:
            return [f"The launcher lost the job: {str(error).strip().splitlines()[0]}"]
        # A killed worker takes its whole batch down. Finished jobs return at once.
        return [
            reason
            for k, job in enumerate(batch)
            for reason in _launch_batch(launcher, [job], first + k)
        ]
    return [
        r.return_value if r.status == JobStatus.COMPLETED else repr(r._return_value)
        for r in returned
    ]


def _concluded(job: Job, reason: str) -> Job:
    if is_finished(job.folder):
        try:
            return replace(job, reason=failure(job.result))
        except InputError as error:
            return replace(job, folder=job.folder / "damaged", reason=str(error))
    shutil.rmtree(job.folder, ignore_errors=True)
    return replace(job, reason=job.reason or reason or "The job left no result.")
