"""Every algorithm on every environment that it fits."""

from typing import Any

import numpy as np

from adprun.algos import Algorithm
from adprun.core.wording import brief, number, percent
from adprun.papers.study import Runs, Study
from adprun.reports.comparing import merit
from adprun.reports.jobs import Jobs, grouped, merged
from adprun.reports.page import Grid
from adprun.reports.sweep_page import sweep_page
from adprun.runs.catalogue import classes, environments


def sweeps(board: dict[str, Any], quick: bool) -> dict[str, list[str]]:
    """Return a sweep for each pair, under the environment's criterion or the first that fits."""
    planned = {}
    size = board["quick" if quick else "full"]
    for env, default in environments().items():
        if env not in size.get("envs", [env]):
            continue
        usual = default.criterion
        for algo, method in classes(Algorithm).items():
            criteria = method.criteria_on(default)
            key = f"{env}-{algo}"
            if not criteria or (method.caveat and key not in board["settings"]):
                continue
            settings = [
                item for part in (env, algo, key) for item in board["settings"].get(part, [])
            ]
            criterion = usual if usual in criteria else criteria[0]
            planned[key] = [
                f"env={env}",
                f"algo={algo}",
                f"env.criterion={criterion}",
                *settings,
                *size["settings"],
            ]
    return planned


def study(runs: Runs, quick: bool) -> Study:
    """Return the report that any sweeps get when they are joined, and a table of every pair."""
    jobs, _ = merged(list(runs.values()))  # which keeps apart the criteria of one environment
    groups = grouped(jobs.finished)
    found = Study(blocks=list(sweep_page(jobs, "", most_models=len(groups)).blocks))
    ranked = [
        each
        for methods in groups.values()
        for each in sorted(methods.values(), key=merit, reverse=True)
    ]
    columns = [
        "env",
        "criterion",
        "algo",
        "seeds",
        "mean value",
        "mean gap",
        "worst gap",
        "seconds",
    ]
    found.table("leaderboard", "Every pair, the best first", columns, list(map(_row, ranked)))
    for block in found.blocks:
        if isinstance(block, Grid) and block.name == "across":
            gaps = ", ".join(f"{row[0]} {row[2]}" for row in block.rows)
            found.conclusion.append(f"The interquartile mean of the gap: {gaps}.")
    return found


def _row(jobs: Jobs) -> tuple[Any, ...]:
    gaps = jobs.column("gap")
    seconds = np.median(jobs.column("seconds.solve"))  # which leaves out the first job's compiling
    return (
        *map(jobs[0].get, ("env", "criterion", "algo")),
        len(jobs),
        number(jobs.column("value").mean()),
        percent(gaps.mean()),
        percent(gaps.max()),
        brief(float(seconds)),
    )
