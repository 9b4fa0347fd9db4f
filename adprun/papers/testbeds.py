"""Our policies and bounds on the field's large models, beside the published figures."""

import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from adprun.core.errors import InputError
from adprun.core.wording import gap_in_words, number
from adprun.papers.study import Runs, Study
from adprun.reports.jobs import Job, Jobs
from adprun.reports.publish import safe_name
from adprun.runs.arguments import EXPERIMENTS, quoted
from adprun.runs.catalogue import read_yaml

COLUMNS = ["seeds", "policy", "value", "optimum", "bound", "gap", "seconds"]
LINE_ARRIVAL = 9 / 140
LINE_SERVICE_TIMES = ((8, 2, 4), (6, 7, 1))


def sweeps(beds: dict[str, Any], quick: bool) -> dict[str, list[str]]:
    planned = {}
    examples = str(EXPERIMENTS.parent / "examples")
    sys.path += [examples] * (examples not in sys.path)  # the workers inherit it
    for table, cases in beds["tables"].items():
        for key, _, case in list(_cases(table, cases))[: cases.get("quick", 0) if quick else None]:
            settings = [*case.get("settings", []), *(_line(case["line"]) if "line" in case else [])]
            if "file" in case and beds["data"] is None:
                continue
            if "file" in case:
                settings.append(f"env.path={quoted(_airline_file(beds['data'], case['file']))}")
            planned[key] = [
                *beds["settings"],
                *cases["settings"],
                *settings,
                *beds["quick"] * quick,
            ]
    return planned


def study(runs: Runs, quick: bool) -> Study:
    found = Study()
    beds = read_yaml(EXPERIMENTS / "paper" / "testbeds.yaml")
    for table, cases in beds["tables"].items():
        rows = [
            (name, *case["figures"], len(runs[key]), *_cells(runs[key]))
            for key, name, case in _cases(table, cases)
            if key in runs
        ]
        if rows:
            found.table(table, cases["caption"], ["case", *cases["published"], *COLUMNS], rows)
    return found


def _cases(table: str, cases: dict[str, Any]) -> Iterator[tuple[str, str, dict[str, Any]]]:
    """Yield each case's folder, name and entry."""
    for name, case in cases["cases"].items():
        yield safe_name(f"{table}-{name}"), name, case


def _line(stations: int) -> list[str]:
    """Return the settings of a re-entrant line.

    Each job goes down the line in classes 3 apart; class 0's jobs then go again, as class 1.
    """
    classes = range(3 * stations)
    settings = {
        "arrival": [LINE_ARRIVAL * (k in (0, 2)) for k in classes],
        "service": [1 / LINE_SERVICE_TIMES[k // 3 % 2][k % 3] for k in classes],
        "station": [k // 3 for k in classes],
        "route": [*classes[3:], 1, -1, -1],
    }
    return [f"env.{name}={values}" for name, values in settings.items()]


def _airline_file(folder: Path, name: str) -> Path:
    if not (folder / name).is_file():
        raise InputError(f"{folder} should hold Topaloglu's files, but has no {name}.")
    return (folder / name).resolve()


def _merit(job: Job) -> float:
    value = job.get("value")
    return -float("inf") if value is None else value * (1 if job.get("sense") == "max" else -1)


def _cells(jobs: Jobs) -> list[str]:
    """Return the worst seed's figures, and the slowest's seconds, which pay for shared work."""
    job = min(jobs, key=_merit)
    learned = "rollout_pi" if job.get("parameters.length") else None
    size = job.get("parameters.size")
    rule = f"a rule of size {size}" if size else job.get("parameters.rule")
    policy = job.get("parameters.winner") or learned or rule
    return [
        policy or job.get("parameters.start") or job.get("algo"),
        number(job.get("value"), job.get("value_error")),
        _optimum(job),
        number(job.get("bound"), job.get("bound_error") or None),
        gap_in_words(job.result) or "n/a",
        f"{max(jobs.column('seconds.solve') + jobs.column('seconds.evaluate')):.0f}",
    ]


def _optimum(job: Job) -> str:
    if job.get("grid_optimum") is None:
        return number(job.get("optimum"))
    return f"{number(job.get('grid_optimum'), job.get('grid_error'))} on the grid"
