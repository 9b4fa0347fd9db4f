"""Every algorithm on every environment that it fits."""

from typing import Any

import numpy as np

from adprun.algos import Algorithm
from adprun.core.wording import brief, number, percent
from adprun.papers.study import Runs, Study
from adprun.reports.page import Panel, Series
from adprun.reports.sweep_page import Jobs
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
    found = Study()
    rows = []
    for env, on_env in Jobs(job for jobs in runs.values() for job in jobs).by("env").items():
        pairs = on_env.by("algo").values()
        ranked = sorted(pairs, key=lambda jobs: (_shortfall(jobs), _seconds(jobs)))
        rows += [
            (env, jobs[0].get("criterion"), jobs[0].get("algo"), *_cells(jobs)) for jobs in ranked
        ]
        found.figure(env, f"{env}: the mean gap against the median time", _panel(env, ranked))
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
    found.table("leaderboard", "Every pair, the best first", columns, rows)
    return found


def _shortfall(jobs: Jobs) -> float:
    """Return the mean gap in percent or, with no optimum, minus the mean value."""
    known = jobs[0].get("optimum") is not None
    return float(100 * jobs.column("gap").mean() if known else -jobs.column("value").mean())


def _seconds(jobs: Jobs) -> float:
    """Return the median time, which leaves out the first job's compiling."""
    return float(np.median(jobs.column("seconds.solve")))


def _cells(jobs: Jobs) -> tuple[Any, ...]:
    gaps = jobs.column("gap")
    return (
        len(jobs),
        number(jobs.column("value").mean()),
        percent(gaps.mean()),
        percent(gaps.max()),
        brief(_seconds(jobs)),
    )


def _panel(env: str, ranked: list[Jobs]) -> Panel:
    known = ranked[0][0].get("optimum") is not None
    several = len({jobs[0].get("criterion") for jobs in ranked}) > 1
    series = [
        Series(
            jobs[0].get("algo") + f" ({jobs[0].get('criterion')})" * several,
            [_seconds(jobs)],
            [_shortfall(jobs) * (1 if known else -1)],
            style="points",
        )
        for jobs in ranked
    ]
    if not known:
        return Panel("seconds", "value", series, title=env, x_scale="log")
    return Panel("seconds", "gap (%)", series, title=env, x_scale="log", y_scale="symlog")
