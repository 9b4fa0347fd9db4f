"""What a sweep leaves at its root: sweep.json, summary.csv and the report."""

from dataclasses import replace
from pathlib import Path

from adprun.reports.files import read_json, write_csv, write_json
from adprun.reports.jobs import Job, Jobs
from adprun.reports.publish import publish
from adprun.reports.sweep_page import grouped, means_table, sweep_page
from adprun.runs.terminal import aligned, say, shown_path

FORMAT = 1
MANIFEST = "sweep.json"
ROWS_SHOWN = 40
_KEYS = (
    *("env", "algo", "seed", "criterion", "sense", "stop", "estimate", "value", "value_error"),
    *("evaluation", "optimum", "gap", "gap_error"),
    *("bound", "bound_error", "bound_method", "gap_at_most", "unresolved"),
    *("parameters", "seconds.solve", "seconds.evaluate", "format", "versions"),
)


def summarise(root: Path, jobs: Jobs, name: str | None, draw: bool, notes: list[str]) -> None:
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
    page = sweep_page(jobs, name or f"Sweep over {', '.join(swept) or 'one job'}")
    publish(root, replace(page, notes=[*notes, *page.notes]), draw)
    for note in notes:
        say(f"warning: {note}", problem=True)
    table = means_table(grouped(Jobs(job for job in jobs if not job.reason)))
    if table.rows:
        say(aligned([table.columns, *table.rows[:ROWS_SHOWN]]))
    say(f"  folder  {shown_path(root)}")


def stored_jobs(root: Path) -> Jobs:
    entries = read_json(root / MANIFEST)["jobs"]
    return Jobs(Job(**entry | {"folder": root / entry["folder"]}) for entry in entries)
