"""A sweep: plan the jobs, launch those without a result, and have them summed up."""

import functools
import math
import re
import shutil
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from adprun.core.errors import InputError
from adprun.core.files import replacing
from adprun.core.progress import say
from adprun.core.settings import checked
from adprun.policies.storage import RESULT_FILE
from adprun.reports.files import read_json
from adprun.reports.jobs import Job, Jobs
from adprun.runs.arguments import axes_of, quoted
from adprun.runs.folder import locked
from adprun.runs.job import OPTIMA, failure, is_finished
from adprun.runs.launchers import launched
from adprun.runs.request import Request, is_outdated
from adprun.runs.summaries import summarise

CONFIGURATION = "multirun.yaml"
OUTDATED = "outdated"
JOBS_NAMED = 3  # of those that failed for one reason


def run_sweep(config: DictConfig, loader: Any, launcher: Any, arguments: Sequence[str]) -> Jobs:
    """Run the jobs that have no result yet, and return all the jobs."""
    root = Path(str(config.hydra.sweep.dir))
    redo = checked("hydra.sweeper.redo_outdated", config.hydra.sweeper.redo_outdated, bool)
    axes = axes_of(arguments, loader)
    _refuse_another_folder(root)
    with locked(root, wait=False):
        planned = _each_once(_plan(config, loader, root, axes, redo))
        with replacing(root / CONFIGURATION) as file:
            file.write(OmegaConf.to_yaml(config))
        waiting = {
            job.folder: [*overrides, *_placed(job.folder)]
            for overrides, job in planned
            if not (job.reason or is_finished(job.folder))
        }
        if repeats := math.prod(map(len, axes.values())) - len(planned):
            say(f"{repeats} of the grid's points would be the same as another, and run once.")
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
    lacked = _lacked_settings(compose, axes)
    choosing = [key for key in axes if _is_a_choice(key)]
    for point in product(*axes.values()):
        chosen = dict(zip(axes, point, strict=True))
        for key in lacked[tuple(chosen[key] for key in choosing)]:
            del chosen[key]
        overrides = _overrides(chosen)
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
        yield (
            overrides,
            Job(request.folder_in(root), request.names, swept, sources=request.sources()),
        )


def _overrides(chosen: dict[str, str]) -> list[str]:
    return [key if key[0] == "~" and v == "null" else f"{key}={v}" for key, v in chosen.items()]


def _is_a_choice(key: str) -> bool:
    """Return whether a key picks a file, which may decide what settings there are."""
    return "." not in key and key.lstrip("+") not in ("seed", "max_samples", "report", "keep")


def _lacked_settings(
    compose: Callable[[list[str]], DictConfig], axes: dict[str, list[str]]
) -> dict[tuple[str, ...], list[str]]:
    """Return, for each choice of environment and algorithm, the given settings that it lacks.

    Those are left out of its jobs, and the user is told. A setting that all lack is kept, so that
    it is refused.
    """
    choosing = [key for key in axes if _is_a_choice(key)]
    settings = [key for key in axes if key.startswith(("env.", "algo."))]
    points = list(product(*(axes[key] for key in choosing)))
    lacked: dict[tuple[str, ...], list[str]] = {point: [] for point in points}
    if len(points) == 1 or not settings:
        return lacked
    owners: dict[str, dict[str, None]] = {key: {} for key in settings}
    for point in points:
        composed = compose(_overrides(dict(zip(choosing, point, strict=True))))
        for key in settings:
            group, name, *_ = key.split(".")
            if name in composed[group].keys():  # noqa: SIM118 - `in` misses one that is yet unset
                owners[key][composed.hydra.runtime.choices[group]] = None
            else:
                lacked[point].append(key)
    for key in settings:
        if owners[key] and any(key in keys for keys in lacked.values()):
            say(f"{key} applies only to {', '.join(owners[key])}.")
    return {point: [key for key in keys if owners[key]] for point, keys in lacked.items()}


def _each_once(planned: Iterable[tuple[list[str], Job]]) -> list[tuple[list[str], Job]]:
    """Return the jobs without those that would only repeat another, and so overstate the seeds."""
    kept: dict[Any, tuple[list[str], Job]] = {}
    for overrides, job in planned:
        kept.setdefault(tuple(overrides) if job.reason else job.folder, (overrides, job))
    return list(kept.values())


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
