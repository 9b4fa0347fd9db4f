"""What is kept of a sweep, and the reports and data frames that are made from one or several."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from adprun.core.errors import InputError
from adprun.core.progress import say
from adprun.policies.storage import RESULT_FILE
from adprun.reports.comparing import tuned
from adprun.reports.files import read_json, write_csv, write_json
from adprun.reports.jobs import Job, Jobs, grouped, merged
from adprun.reports.publish import PAGE_FILE, publish, stored_page, withdraw
from adprun.reports.sweep_page import means_table, sweep_page, tuned_table
from adprun.runs.extras import Attempts
from adprun.runs.terminal import aligned, shown_path

FORMAT = 1
MANIFEST = "sweep.json"
SUMMARY = "summary.csv"
ROWS_SHOWN = 40
_KEYS = (
    *("env", "algo", "seed", "criterion", "sense", "stop", "estimate", "value", "value_error"),
    *("evaluation", "optimum", "gap", "gap_error"),
    *("bound", "bound_error", "bound_method", "gap_at_most", "unresolved"),
    *("grid_optimum", "grid_error"),
    *("parameters", "seconds.solve", "seconds.evaluate", "format", "versions"),
)
_LATER = "risk.p5", "risk.p50", "risk.p95", "risk.worst_5", "measures"  # after the first releases'
_DRAWN = "means.csv", "paired.csv"  # which go even if the stored report no longer names them


def summarise(root: Path, jobs: Jobs, name: str | None, draw: bool, notes: list[str]) -> None:
    """Print a sweep's tables, store its summary, and write its report."""
    try:
        _show(root, jobs, notes)
    finally:  # whoever reads the table may have gone
        _store(root, jobs)
    with Attempts(root).to("write the report"):
        _report(root, jobs, name, draw, notes)


def report_sweeps(folders: Sequence[Path], out: Path) -> None:
    """Write one report on the jobs of some sweeps. `out` may be the folder of a lone sweep."""
    jobs, notes = merged([stored_jobs(folder) for folder in folders])
    name = None if len(folders) == 1 else ", ".join(folder.resolve().name for folder in folders)
    if len(folders) == 1 and (folders[0] / PAGE_FILE).exists():
        name = stored_page(folders[0]).title
    is_in_place = len(folders) == 1 and out.resolve() == folders[0].resolve()
    if not is_in_place:
        clear_for_report(out)
        _write_summary(out, jobs)
    _show(out, jobs, notes)
    withdraw(out)
    _report(out, jobs, name, True, notes)


def clear_for_report(out: Path) -> None:
    """Take a folder for a report on other folders. It must be new, empty or such a report's."""
    held = sorted(path.name for path in out.glob("*"))
    if held and (PAGE_FILE not in held or {MANIFEST, RESULT_FILE, "runs"} & set(held)):
        raise InputError(f"{out} holds {held[0]}, and is not only a report. Choose another --out.")
    out.mkdir(parents=True, exist_ok=True)
    withdraw(out)


def stored_jobs(root: Path) -> Jobs:
    if not (root / MANIFEST).is_file():
        raise InputError(f"{root} is not a finished sweep: it has no {MANIFEST}.")
    try:
        entries = read_json(root / MANIFEST)["jobs"]
        return Jobs(Job(**entry | {"folder": root / entry["folder"]}) for entry in entries)
    except (KeyError, TypeError):
        raise InputError(f"{root / MANIFEST} is not a sweep that adprun wrote.") from None


def _show(root: Path, jobs: Jobs, notes: list[str]) -> None:
    for note in notes:
        say(f"warning: {note}", problem=True)
    if jobs.finished:
        means = means_table(grouped(jobs.finished))
        for table in (means, *tuned_table(tuned(grouped(jobs))[1])):
            first = replace(table, rows=table.rows[:ROWS_SHOWN])
            heading = "" if table is means else f"{table.caption}:\n"
            say(heading + aligned([text for text, _ in row] for row in first.on_page))
    say(f"  folder  {shown_path(root)}")


def _report(root: Path, jobs: Jobs, name: str | None, draw: bool, notes: list[str]) -> None:
    page = sweep_page(jobs, name or f"Sweep over {', '.join(jobs.swept_keys) or 'one job'}")
    publish(root, replace(page, notes=[*notes, *page.notes]), draw)


def _store(root: Path, jobs: Jobs) -> None:
    """Write the manifest and the summary.

    The folder may hold the report of another grid, which must not stand beside this one.
    """
    withdraw(root)
    for name in _DRAWN:
        (root / name).unlink(missing_ok=True)
    entries = [
        {
            "folder": job.folder.relative_to(root).as_posix(),
            "names": job.names,
            "swept": job.swept,
            "reason": job.reason,
            "sources": job.sources,
        }
        for job in jobs
    ]
    write_json(root / MANIFEST, {"format": FORMAT, "jobs": entries})
    _write_summary(root, jobs)


def _write_summary(root: Path, jobs: Jobs) -> None:
    swept = jobs.swept_keys
    rows = ([*map(job.swept.get, swept), *_outcome(job, swept).values()] for job in jobs)
    write_csv(root / SUMMARY, [*swept, *_outcome_columns(swept)], rows)


def _outcome_columns(swept: list[str]) -> list[str]:
    return [
        "status",
        *(key for key in _KEYS if key not in swept),
        "folder",
        "reason",
        "samples",
        *_LATER,
    ]


def _outcome(job: Job, swept: list[str]) -> dict[str, Any]:
    """Return a job's row of the summary, apart from what was swept."""
    own = {
        "status": "failed" if job.reason else "ok",
        "folder": job.folder.name,
        "reason": job.reason,
    }
    return {key: own[key] if key in own else job.get(key) for key in _outcome_columns(swept)}


@dataclass(frozen=True, eq=False, repr=False)
class Sweep:
    """The jobs of one sweep or several. `adprun.load_sweep` describes it for users."""

    _jobs: Jobs

    def __repr__(self) -> str:
        return f"Sweep of {len(self._jobs)} jobs, with .summary and .traces"

    @cached_property
    def summary(self) -> Any:
        swept = self._jobs.swept_keys
        rows = [
            labels | _outcome(job, swept) | {"folder": str(job.folder)}
            for job, labels in self._labelled()
        ]
        return pd.DataFrame(rows)

    @cached_property
    def traces(self) -> Any:
        frames = [job.trace.reset_index(drop=True) for job in self._jobs]
        labels = pd.DataFrame([labels for _, labels in self._labelled()])
        repeated = labels.loc[labels.index.repeat(list(map(len, frames)))].reset_index(drop=True)
        rows = pd.concat(frames, ignore_index=True)
        return pd.concat([repeated, rows.drop(columns=labels.columns, errors="ignore")], axis=1)

    def _labelled(self) -> Iterator[tuple[Job, dict[str, Any]]]:
        """Yield each job with what tells it from the others. A swept number is a number."""
        swept = self._jobs.swept_keys
        for job in self._jobs:
            values = {key: _swept_value(job, key) for key in swept}
            yield job, {"model": job.model, "method": job.method} | values | job.names


def _swept_value(job: Job, key: str) -> Any:
    if key not in job.swept:
        return None
    value = job.get(key)
    return value if isinstance(value, int | float | str) else job.swept[key]
