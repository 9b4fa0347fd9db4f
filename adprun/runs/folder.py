"""The folder of one run. result.json follows the policy, so its presence means a finished run."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Literal

import numpy as np

from adprun.core.errors import InputError, note
from adprun.core.files import replacing
from adprun.policies.policy import UnstorableError
from adprun.policies.storage import POLICY_FILE, RESULT_FILE, policy_arrays
from adprun.reports.files import TRACE_FILE, write_json
from adprun.reports.follow_ups import SENSITIVITY_FILE
from adprun.reports.page import CHART_NAMES
from adprun.reports.publish import PAGE_FILE, UNFINISHED
from adprun.runs.extras import cause_of
from adprun.runs.run import Outcome

_FILES = (
    TRACE_FILE,
    SENSITIVITY_FILE,
    "frontier.csv",
    "policy.csv",
    POLICY_FILE,
    PAGE_FILE,
    UNFINISHED,
    "report.html",
)
Keep = Literal["everything", "policy", "result"]
_CLAIM = ".hydra"
COMPRESSED_BYTES = 40_000_000  # larger policies are stored plain, for speed


@contextmanager
def locked(folder: Path, wait: bool = True) -> Iterator[None]:
    """Hold a folder for one process at a time. The system frees the lock even after kill -9."""
    folder.mkdir(parents=True, exist_ok=True)
    if os.name != "posix":
        yield
        return
    import fcntl

    handle = os.open(folder, os.O_RDONLY)
    try:
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
        except BlockingIOError:
            raise InputError(
                f"Another run is writing to {folder}; choose another folder."
            ) from None
        except OSError:  # some network file systems cannot lock
            pass
        yield
    finally:
        os.close(handle)


@contextmanager
def claimed(folder: Path, hydra_files: dict[str, str]) -> Iterator[None]:
    """Take a folder for a run. If the run does not finish, what it wrote is removed."""
    ours = (folder / _CLAIM).is_dir()
    taken = [
        name for name in (RESULT_FILE, *(() if ours else _run_files())) if (folder / name).exists()
    ]
    if taken:
        raise InputError(
            f"{folder} already holds {taken[0]}, which would be lost. Choose another hydra.run.dir."
        )
    _clear(folder)
    (folder / _CLAIM).mkdir()
    try:
        for name, text in hydra_files.items():
            (folder / _CLAIM / name).write_text(text, encoding="utf-8")
        yield
    finally:
        if not (folder / RESULT_FILE).exists():
            _clear(folder)


def _run_files() -> list[str]:
    """Return the name of every file that a run may write, apart from its result."""
    return [*_FILES, *(f"{name}.png" for name in sorted(CHART_NAMES))]


def _clear(folder: Path) -> None:
    with suppress(OSError):
        for path in [*(folder / name for name in _run_files()), *folder.glob(".*.part")]:
            path.unlink(missing_ok=True)
    shutil.rmtree(folder / _CLAIM, ignore_errors=True)


def store_run(
    folder: Path, outcome: Outcome, result: dict[str, Any], keep: Keep, is_alone: bool
) -> None:
    """Write the policy and then the result, before any file that could be made from those.

    If the policy cannot be stored that is an error. A run that `is_alone` keeps its result even so,
    whereas a sweep's job is left to be run again. A policy that could never be stored whole is
    only noted, since another try would do no better.
    """
    policy = outcome.solution.policy
    (folder / UNFINISHED).touch()
    try:
        if policy and keep != "result":
            stored = policy.stored_form(outcome.model)
            write_arrays(folder / POLICY_FILE, policy_arrays(stored, outcome.model))
    except UnstorableError as error:
        loss = f"The policy is not stored, since {error}."
        note(loss)
        result["notes"] = [*result["notes"], loss]
    except Exception as error:
        loss = f"The policy could not be stored: {cause_of(error)}."
        if is_alone:
            write_json(folder / RESULT_FILE, result | {"notes": [*result["notes"], loss]})
        raise InputError(loss) from error
    write_json(folder / RESULT_FILE, result)


def write_arrays(path: Path, arrays: dict[str, Any]) -> None:
    assert not any(np.asarray(array).dtype.hasobject for array in arrays.values())  # no pickles
    small = sum(np.asarray(array).nbytes for array in arrays.values()) <= COMPRESSED_BYTES
    with replacing(path, "wb") as file:
        (np.savez_compressed if small else np.savez)(file, **arrays)
