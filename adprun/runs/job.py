"""What Hydra calls for a single run, and for each job of a sweep."""

import traceback
import warnings
import zipfile
from collections.abc import Callable, Mapping
from contextlib import closing, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from adprun.core.errors import InputError, Note
from adprun.core.settings import checked
from adprun.evaluation.bounds import DECLARATION
from adprun.policies.storage import RESULT_FILE
from adprun.runs.folder import claimed, locked, write_arrays, write_run
from adprun.runs.request import Request
from adprun.runs.run import Remembered, Run, explaining
from adprun.runs.terminal import Bars, show_result

OPTIMA = ".optima"


def run_job(config: DictConfig) -> str:
    """In a sweep, returns why the job failed, or an empty string."""
    hydra = HydraConfig.get()
    if hydra.mode == RunMode.MULTIRUN:
        return _sweep_job(config, hydra)
    folder = Path(hydra.runtime.output_dir)
    try:
        with locked(folder, wait=False):
            result = _perform(config, hydra, folder, lambda find, name, kind: find(), Bars())
    finally:
        if not any(override.startswith("hydra.run.dir=") for override in hydra.overrides.hydra):
            with suppress(OSError):
                folder.rmdir()  # succeeds only if the run left nothing
    show_result(result, folder)
    if reason := failure(result):
        raise InputError(reason)
    return ""


def failure(result: Mapping[str, Any]) -> str:
    """Why a finished run does not count as a success."""
    if result["stop"] == "diverged":
        return "The run diverged: its numbers overflowed. Try smaller steps, rewards or features."
    for score in (result, *result["comparisons"]):
        if DECLARATION in (score.get("unresolved") or ""):
            return f"The bound is wrong: {score['unresolved']}."
    missed = result["stop"] != "converged" and result["exact"]
    return "The exact method missed its tolerance." if missed else ""


def _sweep_job(config: DictConfig, hydra: Any) -> str:
    try:
        request, root = Request.of(config, hydra), Path(hydra.runtime.cwd, hydra.sweep.dir)
        folder = root / request.folder_name()
        with locked(folder):
            if is_finished(folder):  # by another process, while this one waited
                return ""
            remembered = partial(_shared, root / OPTIMA / request.model_name())
            _perform(config, hydra, folder, remembered, Bars(shown=False))
    except (InputError, OSError, MemoryError) as error:
        return str(error) or "Out of memory."
    except Exception as error:
        traceback.print_exc()
        return f"{type(error).__name__}: {error}"
    return ""


def is_finished(folder: Path) -> bool:
    return (folder / RESULT_FILE).is_file()


def _perform(
    config: DictConfig, hydra: Any, folder: Path, remembered: Remembered, bars: Bars
) -> dict[str, Any]:
    request = Request.of(config, hydra)
    draw = checked("report", request.report, bool)
    hydra_files = {
        "config.yaml": OmegaConf.to_yaml(config),
        "hydra.yaml": OmegaConf.to_yaml({"hydra": hydra}),
        "overrides.yaml": OmegaConf.to_yaml(hydra.overrides.task),
    }
    with warnings.catch_warnings(record=True) as caught, closing(bars):
        warnings.simplefilter("always", Note)
        run = Run(request)
        with claimed(folder, hydra_files):
            outcome = run.perform(bars, remembered)
            notes = dict.fromkeys(str(w.message) for w in caught if w.category is Note)
            with explaining(outcome.model):
                return write_run(folder, outcome, list(notes), draw)


def _shared(home: Path, find: Callable[[], Any], name: str, kind: type) -> Any:
    """The first job on a model computes it; the others wait for that one, and read it."""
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
