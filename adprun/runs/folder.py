"""The folder of one run. result.json is written last, so its presence means a finished run."""

import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import chain
from pathlib import Path
from typing import Any, Literal

import numpy as np

from adprun.core.errors import InputError
from adprun.policies.policy import Policy
from adprun.policies.rows import policy_rows
from adprun.policies.storage import POLICY_FILE, RESULT_FILE, policy_arrays
from adprun.reports.files import TRACE_FILE, plain, replacing, write_csv, write_json
from adprun.reports.images import Images, images_of
from adprun.reports.page import Chart, Grid
from adprun.reports.policy_charts import policy_charts
from adprun.reports.publish import PAGE_FILE, publish
from adprun.reports.run_page import run_page
from adprun.runs.run import Outcome

_PLOTS = (
    "comparison",
    "race",
    "convergence",
    "policy",
    "visited",
    "path",
    "profit",
    "limits",
    "value_function",
)
_FILES = (
    TRACE_FILE,
    "policy.csv",
    POLICY_FILE,
    PAGE_FILE,
    "report.html",
    *(f"{p}.png" for p in _PLOTS),
)
Keep = Literal["everything", "policy", "result"]
_CLAIM = ".hydra"
COMPRESSED_BYTES = 40_000_000  # larger policies are stored plain, for speed


@contextmanager
def locked(folder: Path, wait: bool = True) -> Iterator[None]:
    """One process at a time. The system frees the lock even after kill -9."""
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
    taken = [name for name in (RESULT_FILE, *(() if ours else _FILES)) if (folder / name).exists()]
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


def _clear(folder: Path) -> None:
    with suppress(OSError):
        for path in [*(folder / name for name in _FILES), *folder.glob(".*.part")]:
            path.unlink(missing_ok=True)
    shutil.rmtree(folder / _CLAIM, ignore_errors=True)


def write_run(
    folder: Path,
    outcome: Outcome,
    notes: list[str],
    draw: bool,
    keep: Keep = "everything",
    images: Images = images_of,
) -> dict[str, Any]:
    """Returns the result as it was stored."""
    result, trace = plain(outcome.result | {"notes": notes}), plain(outcome.trace)
    columns = list(
        dict.fromkeys(["iteration", "samples", "seconds", *(k for r in trace for k in r)])
    )
    write_csv(folder / TRACE_FILE, columns, ([row.get(key) for key in columns] for row in trace))
    policy = outcome.solution.policy
    charts: Sequence[Chart | Grid] = []
    if policy and keep != "result":
        write_arrays(folder / POLICY_FILE, policy_arrays(policy, outcome.model))
    if policy and keep == "everything":
        _write_rows(folder / "policy.csv", policy, outcome)
        charts = policy_charts(
            policy, outcome.model, outcome.valuation, outcome.optimum, result["seed"]
        )
    publish(folder, run_page(result, trace, charts), draw, images)
    write_json(folder / RESULT_FILE, result)
    return result


def _write_rows(path: Path, policy: Policy, outcome: Outcome) -> None:
    if batches := policy_rows(policy, outcome.model, outcome.valuation, True):
        first = next(batches)
        rows = (
            row for batch in chain([first], batches) for row in zip(*batch.values(), strict=True)
        )
        write_csv(path, list(first), rows)


def write_arrays(path: Path, arrays: dict[str, Any]) -> None:
    assert not any(np.asarray(array).dtype.hasobject for array in arrays.values())  # no pickles
    small = sum(np.asarray(array).nbytes for array in arrays.values()) <= COMPRESSED_BYTES
    with replacing(path, "wb") as file:
        (np.savez_compressed if small else np.savez)(file, **arrays)
