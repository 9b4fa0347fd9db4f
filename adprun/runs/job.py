"""What Hydra calls for a single run, and for each job of a sweep."""

import traceback
import warnings
import zipfile
from collections.abc import Callable, Mapping
from contextlib import chdir, closing, nullcontext, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from adprun.core.errors import InputError, Note
from adprun.core.progress import say
from adprun.core.settings import checked
from adprun.evaluation.scorer import Remembered
from adprun.policies.storage import RESULT_FILE
from adprun.reports.files import plain, read_json, write_json
from adprun.reports.images import images_of, images_soon
from adprun.runs.extras import Shown, write_extras
from adprun.runs.folder import Keep, claimed, locked, store_run, write_arrays
from adprun.runs.launchers import in_worker
from adprun.runs.request import Request, seen_from
from adprun.runs.run import Outcome, Run
from adprun.runs.terminal import Bars, Display

OPTIMA = ".optima"
_FIRST_WORDING = "declares something that is not true"  # in results that have no beats_bound


def run_job(config: DictConfig) -> float | None:
    """Run one job and return its policy's value, which a sweeper may optimise.

    A failure is raised.
    """
    hydra = HydraConfig.get()
    if hydra.mode != RunMode.MULTIRUN:
        result = _single_run(config, hydra)
    else:
        result = in_worker(_sweep_job, config, hydra)
    if reason := failure(result):
        raise InputError(reason)
    if hydra.mode == RunMode.MULTIRUN and "direction" in hydra.sweeper:
        _check_objective(result, hydra.sweeper.direction)
    return result["value"]


def _single_run(config: DictConfig, hydra: Any) -> dict[str, Any]:
    folder = Path(hydra.runtime.output_dir)
    try:
        with locked(folder, wait=False), Bars().announcing_compiles() as bars:
            return _perform(config, hydra, folder, lambda find, name, kind: find(), bars)
    finally:
        if not any(override.startswith("hydra.run.dir=") for override in hydra.overrides.hydra):
            with suppress(OSError):
                folder.rmdir()  # succeeds only if the run left nothing


def _check_objective(result: Mapping[str, Any], direction: Any) -> None:
    if result["value"] is None:
        why = result.get("unresolved") or "it was not scored"
        raise InputError(f"The job has no value to optimise: {why}.")
    if (due := f"{result['sense']}imize") not in str(direction):
        say(f"warning: To find the best policy, set hydra.sweeper.direction={due}.", problem=True)


def failure(result: Mapping[str, Any]) -> str:
    """Return why a finished run does not count as a success, or an empty string."""
    if result["stop"] == "diverged":
        return "The run diverged: its numbers overflowed. Try smaller steps, rewards or features."
    for score in (result, *result["comparisons"]):
        if score.get("beats_bound", _FIRST_WORDING in (score.get("unresolved") or "")):
            return f"The bound is wrong: {score['unresolved']}."
    missed = result["stop"] != "converged" and result["exact"]
    return "The exact method missed its tolerance." if missed else ""


def _sweep_job(config: DictConfig, hydra: Any) -> dict[str, Any]:
    """Run one job of a sweep. Any error becomes one that a launcher can send home."""
    try:
        with chdir(hydra.runtime.cwd):
            request = Request.of(config, hydra)
            root = Path(hydra.sweep.dir).absolute()
            folder = root / request.folder_name()
            model = request.model_name()
        if "redo_outdated" in hydra.sweeper and hydra.sweep.subdir != folder.name:
            raise InputError("An input file or a module changed while the sweep was running.")
        with locked(folder):
            if is_finished(folder):  # by another process, while this one waited
                return read_json(folder / RESULT_FILE)
            remembered = partial(_shared, root / OPTIMA / model)
            return _perform(config, hydra, folder, remembered, Bars(shown=False))
    except (InputError, OSError, MemoryError) as error:
        raise InputError(str(error) or "Out of memory.") from None
    except Exception as error:
        if "timed-out" in str(error):  # submitit raises this from its signal handler
            raise InputError("It ran out of time; raise hydra.launcher.timeout_min.") from None
        traceback.print_exc()
        raise InputError(f"{type(error).__name__}: {error}") from None


def is_finished(folder: Path) -> bool:
    return (folder / RESULT_FILE).is_file()


def _perform(
    config: DictConfig, hydra: Any, folder: Path, remembered: Remembered, bars: Bars
) -> dict[str, Any]:
    """Run a job, show its answer, store it, and then write its other files."""
    request = Request.of(config, hydra)
    for group in ("env", "algo"):  # hydra.job.chdir may have moved us
        request.settings[group] = seen_from(Path(hydra.runtime.cwd), request.settings[group])
    draw = checked("report", request.report, bool)
    keep = checked("keep", request.keep, Keep)
    hydra_files = {
        "config.yaml": OmegaConf.to_yaml(config),
        "hydra.yaml": OmegaConf.to_yaml({"hydra": hydra}),
        "overrides.yaml": OmegaConf.to_yaml(hydra.overrides.task),
    }
    is_alone = hydra.mode != RunMode.MULTIRUN
    display = Display(bars, is_shown=is_alone)

    def answer_first(outcome: Outcome) -> None:
        """Show and store the answer, so that no baseline can delay it or take it away."""
        result = plain(outcome.result | {"notes": display.notes})
        try:
            display.show_answer(result, list(outcome.solution.companions))
        finally:  # whoever reads the answer may have gone
            store_run(folder, outcome, result, keep, is_alone=True)

    with display.keeping_notes(), closing(bars):
        run = Run(request)
        bars.advise(request.algo, run.algo.shortened_by())
        drawing = images_soon() if is_alone and draw else nullcontext(images_of)
        with claimed(folder, hydra_files), drawing as images:
            # A sweep takes a job with a result for finished, so its jobs are stored only when
            # whole.
            outcome = run.perform(bars, remembered, is_alone, answer_first if is_alone else None)
            result = plain(outcome.result | {"notes": display.notes})
            if is_alone:
                write_json(folder / RESULT_FILE, result)
                with chdir(hydra.runtime.cwd):
                    display.show_rest(result, folder)
            else:
                store_run(folder, outcome, result, keep, is_alone=False)
            shown = partial(_shown, outcome, keep)
            write_extras(folder, result, plain(outcome.trace), shown, draw, images)
            return result


def _shown(outcome: Outcome, keep: Keep) -> Shown | None:
    policy = outcome.solution.policy
    if policy is None or keep != "everything":
        return None
    return Shown(policy, outcome.model, outcome.valuation, outcome.optimum)


def _shared(home: Path, find: Callable[[], Any], name: str, kind: type) -> Any:
    """Return an optimum or a bound that jobs on one model share.

    The first job on a model computes it; the others wait for that one, and read it.
    """
    path = home / name / "found.npz"
    with locked(path.parent):
        with suppress(OSError, ValueError, zipfile.BadZipFile), np.load(path) as stored:
            fields = {key: array if array.ndim else array.item() for key, array in stored.items()}
            return kind(**fields) if fields else None
        with warnings.catch_warnings(action="ignore", category=Note):  # or one job would differ
            found = find()
        write_arrays(
            path, {k: v for k, v in (vars(found) if found else {}).items() if v is not None}
        )
        return found
