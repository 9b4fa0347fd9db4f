"""A sweep: plan the jobs, launch those without a result, and sum up whatever happened."""

import functools
import re
import shutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from adprun.core.errors import InputError
from adprun.core.progress import say
from adprun.core.settings import checked
from adprun.policies.storage import RESULT_FILE
from adprun.reports.files import read_json, replacing, write_csv, write_json
from adprun.reports.publish import publish, withdraw
from adprun.reports.sweep_page import Job, Jobs, grouped, means_table, sweep_page
from adprun.runs.arguments import axes_of, quoted
from adprun.runs.extras import Attempts
from adprun.runs.folder import locked
from adprun.runs.job import OPTIMA, failure, is_finished
from adprun.runs.launchers import launched
from adprun.runs.request import Request, is_outdated
from adprun.runs.terminal import aligned, shown_path

FORMAT = 1
MANIFEST = "sweep.json"
ROWS_SHOWN = 40
_KEYS = (
    *("env", "algo", "seed", "criterion", "sense", "stop", "estimate", "value", "value_error"),
    *("evaluation", "optimum", "gap", "gap_error"),
    *("bound", "bound_error", "bound_method", "gap_at_most", "unresolved"),
    *("parameters", "seconds.solve", "seconds.evaluate", "format", "versions"),
)

CONFIGURATION = "multirun.yaml"
OUTDATED = "outdated"
_DRAWN = "means.csv", "paired.csv"  # which go even if the stored report no longer names them
JOBS_NAMED = 3  # of those that failed for one reason


def summarise(root: Path, jobs: Jobs, name: str | None, draw: bool, notes: list[str]) -> None:
    """Print a sweep's table, store its summary, and write its report."""
    for note in notes:
        say(f"warning: {note}", problem=True)
    table = means_table(grouped(Jobs(job for job in jobs if not job.reason)))
    try:
        if table.rows:
            say(aligned([table.columns, *table.rows[:ROWS_SHOWN]]))
        say(f"  folder  {shown_path(root)}")
    finally:  # whoever reads the table may have gone
        _store_summary(root, jobs)
    with Attempts(root).to("write the report"):
        report_sweep(root, jobs, name, draw, notes)


def report_sweep(root: Path, jobs: Jobs, name: str | None, draw: bool, notes: list[str]) -> None:
    swept = list(jobs[0].swept) if jobs else []
    page = sweep_page(jobs, name or f"Sweep over {', '.join(swept) or 'one job'}")
    publish(root, replace(page, notes=[*notes, *page.notes]), draw)


def _store_summary(root: Path, jobs: Jobs) -> None:
    """Write the manifest and summary.csv.

    The folder may hold the report of another grid, which must not stand beside this one.
    """
    withdraw(root)
    for name in _DRAWN:
        (root / name).unlink(missing_ok=True)
    stored = [{**vars(job), "folder": job.folder.relative_to(root).as_posix()} for job in jobs]
    kept = ("folder", "names", "swept", "reason")
    write_json(
        root / MANIFEST, {"format": FORMAT, "jobs": [{k: job[k] for k in kept} for job in stored]}
    )
    swept = list(jobs[0].swept) if jobs else []
    keys = [key for key in _KEYS if key not in swept]
    rows = (
        [
            *job.swept.values(),
            "failed" if job.reason else "ok",
            *map(job.get, keys),
            job.folder.name,
            job.reason,
        ]
        for job in jobs
    )
    write_csv(root / "summary.csv", [*swept, "status", *keys, "folder", "reason"], rows)


def stored_jobs(root: Path) -> Jobs:
    entries = read_json(root / MANIFEST)["jobs"]
    return Jobs(Job(**entry | {"folder": root / entry["folder"]}) for entry in entries)


def run_sweep(config: DictConfig, loader: Any, launcher: Any, arguments: Sequence[str]) -> Jobs:
    """Run the jobs that have no result yet, and return all the jobs."""
    root = Path(str(config.hydra.sweep.dir))
    redo = checked("hydra.sweeper.redo_outdated", config.hydra.sweeper.redo_outdated, bool)
    axes = axes_of(arguments, loader)
    _refuse_another_folder(root)
    with locked(root, wait=False):
        planned = list(_plan(config, loader, root, axes, redo))
        with replacing(root / CONFIGURATION) as file:
            file.write(OmegaConf.to_yaml(config))
        waiting = {
            job.folder: [*overrides, *_placed(job.folder)]
            for overrides, job in planned
            if not (job.reason or is_finished(job.folder))
        }
        say(f"{len(planned)} jobs, {len(waiting)} to run, in {root}")
        reasons = dict(zip(waiting, launched(launcher, list(waiting.values())), strict=True))
        jobs = Jobs(_concluded(job, reasons.get(job.folder, "")) for _, job in planned)
        shutil.rmtree(root / OPTIMA, ignore_errors=True)
        name = config.hydra.runtime.choices.get("experiment")
        draw = config.report is not False
        summarise(root, jobs, name, draw, _mixture(jobs))
    return jobs


def raise_failures(jobs: Jobs) -> None:
    by_reason: dict[str, list[str]] = {}
    for job in filter(lambda job: job.reason, jobs):
        by_reason.setdefault(job.reason, []).append(job.describe(job.swept or ["algo"]))
    lines = [
        f"\n  {'; '.join(names[:JOBS_NAMED])}{'; ...' * (len(names) > JOBS_NAMED)}: {reason}"
        for reason, names in by_reason.items()
    ]
    if failed := sum(map(len, by_reason.values())):
        raise InputError(f"{failed} of {len(jobs)} jobs failed:{''.join(lines)}")


def _refuse_another_folder(root: Path) -> None:
    with suppress(OSError):
        if b"adprun_sweeper" in (root / CONFIGURATION).read_bytes():
            return
    if held := sorted(path.name for path in root.glob("*") if path.suffix != ".part"):
        raise InputError(
            f"{root} holds {held[0]}, and is not one of adprun's sweeps. "
            "Choose another hydra.sweep.dir."
        )


def _plan(
    config: DictConfig,
    loader: Any,
    root: Path,
    axes: dict[str, list[str]],
    redo: bool,
) -> Iterator[tuple[list[str], Job]]:
    """Yield each job of the grid, with its overrides."""
    compose = _composer(config, loader)
    for point in product(*axes.values()):
        chosen = dict(zip(axes, point, strict=True))
        overrides = [
            key if key[0] == "~" and v == "null" else f"{key}={v}" for key, v in chosen.items()
        ]
        try:
            composed = compose(overrides)
        except HydraException as error:
            groups = [
                f"{key}={chosen[key]}" for key in ("env", "algo") if len(axes.get(key, ())) > 1
            ]
            error.add_note(" ".join(groups))  # for the message to name the job
            raise
        swept = {key.lstrip("+"): value for key, value in chosen.items() if len(axes[key]) > 1}
        try:
            request = Request.of(composed, composed.hydra)
        except OmegaConfBaseException as error:
            names = {group: composed.hydra.runtime.choices[group] for group in ("env", "algo")}
            yield overrides, Job(root / "unnamed", names, swept, str(error).splitlines()[0])
            continue
        if redo and _is_outdated(folder := request.folder_in(root)):
            _set_aside(folder)
        yield overrides, Job(request.folder_in(root), request.names, swept)


def _composer(config: DictConfig, loader: Any) -> Callable[[list[str]], DictConfig]:
    """Return what composes a job's configuration.

    Composing takes longer than many a job, so jobs that differ only in their seed share it.
    """
    shared = functools.lru_cache(100)(lambda *rest: loader.load_sweep_config(config, list(rest)))

    def compose(overrides: list[str]) -> DictConfig:
        seeds = [each for each in overrides if re.fullmatch(r"seed=(0|[1-9][0-9]*)", each)]
        composed = shared(
            *(each for each in overrides if each not in seeds), *["seed=0"] * len(seeds)
        )
        if seeds:
            composed.seed = int(seeds[-1].removeprefix("seed="))
        return composed

    return compose


def _placed(folder: Path) -> list[str]:
    """Return the overrides that tell a job its folder.

    An interpolation could mean another folder in the worker.
    """
    return [
        f"hydra.sweep.dir={quoted(folder.parent.absolute())}",
        f"hydra.sweep.subdir={quoted(Path(folder.name))}",
    ]


def _is_outdated(folder: Path) -> bool:
    with suppress(InputError):  # it is not finished, or is damaged
        return is_outdated(read_json(folder / RESULT_FILE))
    return False


def _set_aside(folder: Path) -> None:
    (home := folder.parent / OUTDATED).mkdir(exist_ok=True)
    taken = len(list(home.glob(f"{folder.name}*")))
    folder.rename(home / f"{folder.name}-{taken + 1}")


def _mixture(jobs: Jobs) -> list[str]:
    """Return a warning if some results are from another version."""
    if not (count := sum(_is_outdated(job.folder) for job in jobs)):
        return []
    return [
        f"{count} of {len(jobs)} results are from another version of adprun. "
        "To run those again, add hydra.sweeper.redo_outdated=true."
    ]


def _concluded(job: Job, reason: str) -> Job:
    """Return the job with the reason for its failure, if it failed."""
    if is_finished(job.folder):
        try:
            return replace(job, reason=failure(job.result))
        except InputError as error:
            return replace(job, folder=job.folder / "damaged", reason=str(error))
    shutil.rmtree(job.folder, ignore_errors=True)
    return replace(job, reason=job.reason or reason or "The job left no result.")
