"""The report of a sweep: means over seeds, learning curves and paired differences."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from adprun.core.arrays import Floats
from adprun.core.wording import brief, meets_limits, number, percent
from adprun.numerics.statistics import mean_interval
from adprun.policies.storage import RESULT_FILE
from adprun.reports.files import TRACE_FILE, read_json
from adprun.reports.page import Chart, Grid, Page, Panel, Series
from adprun.reports.run_page import objective_name

MOST_PANELS = 12
ALL_PAIRS_UP_TO = 5  # with more methods than this, each is compared with the best alone


@dataclass(frozen=True, eq=False)
class Job:
    folder: Path
    names: dict[str, Any]  # env, algo and seed, which are known even if the job failed
    swept: dict[str, str]  # as they were typed
    reason: str = ""  # why it failed

    @cached_property
    def result(self) -> dict[str, Any]:
        path = self.folder / RESULT_FILE
        return read_json(path) if path.is_file() else dict(self.names)

    @cached_property
    def trace(self) -> pd.DataFrame:
        path = self.folder / TRACE_FILE  # which a full disk may have left unwritten
        return pd.read_csv(path) if path.is_file() else pd.DataFrame()

    def get(self, key: str) -> Any:
        """Return a key of the result such as "seconds.solve", or a setting such as "env.buffer"."""
        group, _, rest = key.partition(".")
        found = (
            self.result.get("settings", {})
            if rest and group in ("env", "algo", "eval")
            else self.result
        )
        for part in key.split("."):
            found = found.get(part) if isinstance(found, dict) else None
        return found

    def describe(self, keys: Iterable[str]) -> str:
        return " ".join(
            self.names[key] if key in ("env", "algo") else f"{key.split('.')[-1]}={self.swept[key]}"
            for key in keys
        )


class Jobs(list[Job]):
    def where(self, conditions: dict[str, Any]) -> "Jobs":
        return Jobs(job for job in self if all(job.get(k) == v for k, v in conditions.items()))

    def by(self, key: str) -> dict[Any, "Jobs"]:
        groups: dict[Any, Jobs] = {}
        for job in self:
            value = job.get(key)
            groups.setdefault(str(value) if isinstance(value, list) else value, Jobs()).append(job)
        return groups

    def column(self, key: str) -> Floats:
        """Return one key of every job, with NaN for what is missing."""
        return np.array([job.get(key) for job in self], float)

    def checkpoints(self, key: str) -> Floats:
        """Return a column of the traces at the scored rows that all jobs reached.

        Its shape is (jobs, checkpoints), and the last checkpoint is each job's own end.
        """
        scored = [
            job.trace.reindex(columns=["iteration", "value", "gap", "samples", "seconds"])
            for job in self
        ]
        scored = [trace[trace["value"].notna()] for trace in scored]
        count = min(map(len, scored))
        rows = [*range(count - 1), -1] if count else []
        return np.array([trace[key].to_numpy(float)[rows] for trace in scored])


Groups = dict[str, dict[str, Jobs]]  # by model, then by method


def sweep_page(jobs: Jobs, name: str) -> Page:
    failed = [job for job in jobs if job.reason]
    groups = grouped(Jobs(job for job in jobs if not job.reason))
    blocks: list[Chart | Grid] = [means_table(groups)] if groups else []
    if failed:
        rows = [(job.describe(job.swept), job.reason) for job in failed]
        blocks.insert(0, Grid("Failed jobs", ["job", "reason"], rows))
    blocks += [*_paired_table(groups), *_charts(groups)]
    lead = (
        f"{len(jobs) - len(failed)} of {len(jobs)} jobs finished. Intervals are 95%, over seeds, "
    )
    lead += "plus any error of scoring that the seeds share."
    hidden = len(groups) > MOST_PANELS
    notes = [f"The plots show the first {MOST_PANELS} of {len(groups)} models."] * hidden
    return Page(name, lead, notes, blocks)


def grouped(jobs: Jobs) -> Groups:
    groups: Groups = {}
    for job in jobs:
        of_model = [key for key in job.swept if key.split(".")[0] in ("env", "eval")]
        of_method = [key for key in job.swept if key not in (*of_model, "seed")]
        model = job.describe(dict.fromkeys(["env", *of_model]))
        method = job.describe(dict.fromkeys(["algo", *of_method]))
        groups.setdefault(model, {}).setdefault(method, Jobs()).append(job)
    return groups


def _interval(jobs: Jobs, key: str) -> tuple[float, float]:
    """Return the mean over seeds and its error, widened by the error that they share.

    A lone job has only its own error.
    """
    mean, error = mean_interval(jobs.column(key))
    errors = jobs.column(f"{key}_error")
    if len(jobs) == 1:
        return mean, float(errors[0])
    with np.errstate(invalid="ignore"):
        share = np.nan_to_num(_shared(jobs) / jobs.column("value_error"))
    return mean, error + float(np.mean(share * errors))


def _shared(jobs: Jobs) -> Floats:
    """Return the part of each job's error that all seeds share: all of it, if it does not say."""
    shared = jobs.column("shared_error")
    return np.where(np.isnan(shared), jobs.column("value_error"), shared)


def means_table(groups: Groups) -> Grid:
    bounded = any(
        j.get("bound") is not None for m in groups.values() for js in m.values() for j in js
    )
    rows = [
        (
            model,
            method,
            len(jobs),
            number(*_interval(jobs, "value")),
            number(float(jobs.column("optimum").mean())),
            percent(*_interval(jobs, "gap")),
            brief(float(jobs.column("seconds.solve").mean())),
            *(
                [
                    number(float(jobs.column("bound").mean()), jobs.column("bound_error").max()),
                    percent(float(jobs.column("gap_at_most").max())),
                ]
                * bounded
            ),
        )
        for model, methods in groups.items()
        for method, jobs in methods.items()
    ]
    columns = ["model", "method", "seeds", "value", "optimum", "gap", "seconds"]
    columns += ["bound", "gap at most"] * bounded
    return Grid("Means over seeds", columns, rows, "means")


def _paired_table(groups: Groups) -> Iterator[Grid]:
    rows = []
    for model, methods in groups.items():
        scored = {
            name: jobs
            for name, jobs in methods.items()
            if np.isfinite(jobs.column("value")).all()
            and all(meets_limits(job.result) for job in jobs)
        }
        ranked = sorted(scored, key=lambda name: -_merit(scored[name]))
        pairs = list(combinations(ranked, 2))
        for better, worse in pairs if len(ranked) <= ALL_PAIRS_UP_TO else pairs[: len(ranked) - 1]:
            one, other = (
                {j.get("seed"): j.get("value") for j in scored[n]} for n in (better, worse)
            )
            if seeds := sorted(one.keys() & other.keys()):
                mean, error = mean_interval(np.array([one[seed] - other[seed] for seed in seeds]))
                error += sum(float(_shared(scored[name]).mean()) for name in (better, worse))
                clear = "yes" if abs(mean) > error else "no" if len(seeds) > 1 else "n/a"
                rows.append((model, better, worse, len(seeds), number(mean, error), clear))
    if rows:
        columns = ["model", "first", "second", "seeds", "first - second", "clearly not zero"]
        caption = "Paired differences in value, seed by seed, on common random numbers"
        yield Grid(caption, columns, rows, "paired")


def _merit(jobs: Jobs) -> float:
    return float(jobs.column("value").mean()) * (1 if jobs[0].get("sense") == "max" else -1)


def _charts(groups: Groups) -> Iterator[Chart]:
    jobs = Jobs(job for methods in groups.values() for seeds in methods.values() for job in seeds)
    names = dict.fromkeys(name for job in jobs for name in job.get("limits") or ())
    if trades := [panel for name in names if (panel := _trade_off(groups, name))]:
        yield Chart("trade_off", "What each level costs", trades)
    shown = list(groups.items())[:MOST_PANELS]
    if finals := [panel for model, methods in shown if (panel := _final(model, methods))]:
        yield Chart("comparison", "Where each method ends", finals)
    for name, key in (("samples", "samples"), ("time", "seconds")):
        if panels := [p for model, methods in shown if (p := curves(model, methods, key))]:
            yield Chart(f"gap_against_{name}", f"Progress against {name}", panels)


def _trade_off(groups: Groups, name: str) -> Panel | None:
    """Return the value against the level that is reached, if the sweep varies this limit."""
    every = ((method, jobs) for methods in groups.values() for method, jobs in methods.items())
    limited = [
        (method, jobs)
        for method, jobs in every
        if all(name in (j.get("limits") or ()) for j in jobs)
    ]
    asked = [jobs[0].get("limits")[name]["limit"] for _, jobs in limited]
    if len(set(asked)) < 2:
        return None
    first = limited[0][1][0]
    lines = dict[str, list[tuple[float, ...]]]()
    keys = [
        key for key in first.swept if key.startswith("env") and name not in first.swept[key] + key
    ]
    others = [key for key in keys if [jobs[0].get(key) for _, jobs in limited] != asked]
    for method, jobs in limited:
        level = np.array([job.get("limits")[name]["value"] for job in jobs], float).mean()
        label = f"{method} {jobs[0].describe(others)}".strip()
        lines.setdefault(label, []).append((level, *_interval(jobs, "value")))
    series = []
    for label, points in lines.items():
        x, y, error = np.array(sorted(points)).T
        series.append(Series(label, x, y, y - error, y + error, "marked"))
    per = first.get("limits")[name]["per"]
    return Panel(name + f" per {per}" * bool(per), objective_name(first.result), series)


def _measure(methods: dict[str, Jobs]) -> tuple[str, float, dict[str, Any]]:
    """Return what to plot: the gap in percent, or the value where there is no optimum."""
    first: Job = next(iter(methods.values()))[0]
    if first.get("optimum"):
        return "gap", 100, {"label": "gap (%)", "scale": "symlog"}
    return "value", 1, {"label": objective_name(first.result), "scale": "linear"}


def _final(model: str, methods: dict[str, Jobs]) -> Panel | None:
    key, factor, axis = _measure(methods)
    mean, error = factor * np.array([_interval(jobs, key) for jobs in methods.values()]).T
    if np.isnan(mean).all():
        return None
    low = np.maximum(mean - error, np.minimum(mean, 0)) if key == "gap" else mean - error
    series = Series("", mean, list(methods), low, mean + error)
    bound = next(iter(methods.values()))[0].get("bound") if key == "value" else None
    limit = [] if bound is None else [Series("bound", [bound], [], style="reference")]
    return Panel(axis["label"], "method", [series, *limit], "dots", model, x_scale=axis["scale"])


def curves(model: str, methods: dict[str, Jobs], against: str) -> Panel | None:
    """Return means over seeds at each checkpoint, in a band from the lowest seed to the highest."""
    key, factor, axis = _measure(methods)
    series = []
    for method, jobs in methods.items():
        x = jobs.checkpoints(against)
        y = factor * jobs.checkpoints(key)
        if len(known := np.flatnonzero(np.isfinite(x + y).all(axis=0) & (x > 0).all(axis=0))):
            x = x[:, known]
            y = y[:, known]
            series.append(Series(method, x.mean(0), y.mean(0), y.min(0), y.max(0), "marked"))
    if not series:
        return None
    return Panel(against, axis["label"], series, title=model, x_scale="log", y_scale=axis["scale"])
