"""One row for a paper: its method's gap on its own example, beside those of the alternatives.

The `overview` in a paper's file gives the words, the `settings` of the example, and a sweep of
simple `rules`. Its `printed` and `repaired` each name a sweep, and the jobs to take from it.
"""

from typing import Any

import numpy as np

from adprun.core.wording import brief, percent
from adprun.papers.study import Runs
from adprun.reports.jobs import Jobs
from adprun.reports.page import Grid

COLUMNS = [
    "paper",
    "what it is for",
    "does it work as printed?",
    "the repair",
    "example",
    "gap as printed",
    "gap repaired",
    "best simple rule",
    "auto",
    "exact, in seconds",
]


def sweeps(overview: dict[str, Any], quick: bool) -> dict[str, list[str]]:
    example = [*overview["settings"], "keep=result", "eval.checkpoints=0", "eval.baselines=false"]
    smaller = [*overview.get("quick", []), "seed=0"] * quick
    return {
        "rules": [*example, "algo=fixed", *overview["rules"], *smaller],
        "solvers": [*example, "algo=exact,auto", "seed=range(3)", *smaller],
    }


def overview_row(name: str, overview: dict[str, Any], runs: Runs, quick: bool) -> list[str]:
    printed, repaired = (
        runs[sweep].where(conditions)
        for sweep, conditions in (overview["printed"], overview["repaired"])
    )
    rule = min(runs["rules"], key=lambda job: job.get("gap"))
    return [
        name,
        overview["purpose"],
        "" if quick else overview["works"],
        overview["repair"],
        overview["example"],
        _gap(printed),
        _gap(repaired),
        f"{percent(rule.get('gap'))} ({rule.get('algo.policy')})",
        _gap(runs["solvers"].by("algo")["auto"]),
        brief(exact_seconds(runs)),
    ]


def in_words(row: list[str]) -> list[str]:
    """Return a paper's row as the sentences that its command ends with."""
    _, _, works, repair, example, printed, repaired, rule, auto, _ = row
    verdict = [f"Does it work as printed? {works}", f"The repair: {repair}"] if works else []
    gaps = (
        f"Its example is {example}. There the gap is {printed} as printed and {repaired} repaired. "
        f"The best simple rule has {rule}, and auto {auto}."
    )
    return [*verdict, gaps]


def exact_seconds(runs: Runs) -> float:
    """Return the median time, which leaves out the first job's compiling."""
    seconds = runs["solvers"].by("algo")["exact"].column("seconds.solve")
    return float(f"{np.median(seconds):.2g}")


def overview_tables(rows: list[list[str]]) -> list[Grid]:
    """Return the overview as two tables, since words and numbers are too wide for one."""
    return [
        Grid("What works", COLUMNS, rows, "overview", COLUMNS[:4]),
        Grid("Gaps from the optimum", COLUMNS, rows, shown=["paper", *COLUMNS[4:]]),
    ]


def _gap(jobs: Jobs) -> str:
    """Return the median gap, and the worst seed's too if that tells another story."""
    gaps = jobs.column("gap")
    if not len(gaps):
        return "not run"
    middle = float(np.median(gaps))
    worst = float(gaps.max())
    return percent(middle) + f" (at worst {percent(worst)})" * (worst > 2 * middle + 0.01)
