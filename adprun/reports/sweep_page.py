"""The report of a sweep: means over seeds, the best settings, learning curves and differences."""

import math
from collections.abc import Iterator
from itertools import combinations
from typing import Any

import numpy as np

from adprun.core.wording import brief, gap_in_words, number, percent
from adprun.numerics.statistics import mean_interval
from adprun.reports.comparing import (
    Across,
    Tuned,
    across_models,
    can_be_told_apart,
    interquartile_mean,
    interval,
    merit,
    paired_difference,
    profile,
    tuned,
)
from adprun.reports.jobs import Groups, Jobs, grouped
from adprun.reports.page import BEST, TIED, Chart, Grid, Page, Panel, Series
from adprun.reports.run_page import objective_name

MOST_PANELS = 12
ALL_PAIRS_UP_TO = 5  # with more methods than this, each is compared with the best alone
MODELS_A_TABLE = 4  # as columns; more would not fit a page
PROFILE_POINTS = 200
BAND = "95% interval of the mean over seeds"


def sweep_page(jobs: Jobs, name: str, most_models: int = MOST_PANELS) -> Page:
    """Return the report. Tables by method, and plots, show only the first so many models."""
    groups = grouped(jobs.finished)
    best, choices = tuned(grouped(jobs))
    across = across_models(best)
    blocks: list[Chart | Grid] = []
    if failed := [job for job in jobs if job.reason]:
        rows = [(job.describe(job.swept), job.reason) for job in failed]
        blocks.append(Grid("Failed jobs", ["job", "reason"], rows))
    if groups:
        blocks += _method_tables(dict(list(best.items())[:most_models]), bool(choices))
        blocks += [*tuned_table(choices), *_across_table(across), means_table(groups)]
        blocks += [*_paired_table(groups), *_charts(groups, best, across, most_models)]
    lead = f"{len(jobs) - len(failed)} of {len(jobs)} jobs finished. "
    lead += "Intervals are 95%, over seeds, plus any error of scoring that the seeds share."
    notes = []
    if len(groups) > most_models:
        notes.append(f"The first table and the plots show {most_models} of {len(groups)} models.")
    if across and across.left_out:
        names = _listed(across.left_out)
        notes.append(f"The summary across models leaves out what has no gap on some: {names}.")
    return Page(name, lead, notes, blocks)


# Tables. The page shows a number with its error as text; the file also has them as numbers.


def _ends(mean: float, error: float) -> tuple[float, float, float]:
    return mean, mean - error, mean + error


def _numeric(*names: str) -> list[str]:
    return [f"{name}_{end}" for name in names for end in ("mean", "low", "high")]


def means_table(groups: Groups) -> Grid:
    every = [(model, *each) for model, methods in groups.items() for each in methods.items()]
    is_bounded = any(job.get("bound") is not None for _, _, jobs in every for job in jobs)
    rows = []
    for model, method, jobs in every:
        value = interval(jobs, "value")
        gap = interval(jobs, "gap")
        optimum = float(jobs.column("optimum").mean())
        seconds = float(jobs.column("seconds.solve").mean())
        texts = [number(*value), number(optimum), percent(*gap), brief(seconds)]
        if jobs[0].get("grid_optimum") is not None:
            texts[1:3] = _on_grid(jobs)
        if is_bounded:
            bound = number(float(jobs.column("bound").mean()), jobs.column("bound_error").max())
            texts += [bound, percent(float(jobs.column("gap_at_most").max()))]
        rows.append((model, method, len(jobs), *texts, *_ends(*value), *_ends(*gap), seconds))
    shown = ["model", "method", "seeds", "value", "optimum", "gap", "seconds"]
    shown += ["bound", "gap at most"] * is_bounded
    columns = [*shown, *_numeric("value", "gap"), "seconds_mean"]
    return Grid("Means over seeds", columns, rows, "means", shown, typeset_as="settings")


def _on_grid(jobs: Jobs) -> list[str]:
    """Return the optimum and the gap in words, where they are only estimated."""
    value, error = interval(jobs, "value")
    on_grid = {key: float(jobs.column(key).mean()) for key in ("grid_optimum", "grid_error")}
    error = float(jobs.column("value_error").max()) if np.isnan(error) else error
    gap = gap_in_words({"value": value, "value_error": error, **on_grid})
    return [f"{number(*on_grid.values())} on the grid", gap or "n/a"]


def tuned_table(choices: list[Tuned]) -> Iterator[Grid]:
    rows = []
    for choice in choices:
        jobs = choice.reported
        value = interval(jobs, "value")
        gap = interval(jobs, "gap")
        seeds = brief(choice.choosing_seeds), brief([job.get("seed") for job in jobs])
        texts = choice.model, choice.family, choice.setting, choice.settings, *seeds
        rows.append((*texts, number(*value), percent(*gap), *_ends(*value), *_ends(*gap)))
    if rows:
        shown = [
            "model",
            "method",
            "best setting",
            "of",
            "chosen on",
            "reported on",
            "value",
            "gap",
        ]
        caption = "Each method's best setting, chosen on some seeds and reported on the others"
        yield Grid(caption, [*shown, *_numeric("value", "gap")], rows, "tuned", shown)


def _method_tables(groups: Groups, has_grids: bool) -> Iterator[Grid]:
    """Yield a paper's table, with a row for each method and a column for each of a few models."""
    caption = (
        "The gap from the optimum in percent, or else the value: the mean over seeds, with its 95% "
        "interval. The best is in bold, and those that cannot be told from it are underlined."
    )
    if has_grids:
        caption += " A method with a grid has the setting that did best on other seeds."
    if any(len(jobs) == 1 for methods in groups.values() for jobs in methods.values()):
        caption += " An entry with one seed has only the error of its score."
    models = [
        model for model, methods in groups.items() if any(j.finished for j in methods.values())
    ]
    for first in range(0, len(models), MODELS_A_TABLE):
        some = {model: groups[model] for model in models[first : first + MODELS_A_TABLE]}
        names = list(dict.fromkeys(name for methods in some.values() for name in methods))
        titles, cells, marks = zip(
            *(_model_column(*each, names) for each in some.items()), strict=True
        )
        yield Grid(
            caption if first == 0 else "The same, continued",
            ["method", *titles],
            list(zip(names, *cells, strict=True)),
            marks=[("", *row) for row in zip(*marks, strict=True)],
            typeset_as="means",
        )


def _model_column(
    model: str, methods: dict[str, Jobs], names: list[str]
) -> tuple[str, list[str], list[str]]:
    """Return a column's title, and the cell and the mark of each named method."""
    first = next(job for jobs in methods.values() for job in jobs.finished)
    has_gaps = bool(first.get("optimum"))
    best = max(methods.values(), key=merit)
    cells = []
    marks = []
    for jobs in map(methods.get, names):
        cell = mark = ""
        if jobs and len(jobs.finished) < len(jobs):
            cell = f"{len(jobs) - len(jobs.finished)} of {len(jobs)} failed"
        elif jobs:
            cell = (
                _gap_cell(*interval(jobs, "gap")) if has_gaps else number(*interval(jobs, "value"))
            )
        if jobs and merit(jobs) > -math.inf:
            is_best = merit(jobs) == merit(best)
            mark = BEST if is_best else "" if can_be_told_apart(best, jobs) else TIED
        cells.append(cell)
        marks.append(mark)
    return model if has_gaps else f"{model} ({objective_name(first.result)})", cells, marks


def _gap_cell(mean: float, error: float) -> str:
    """Return a gap in percent, to the digits that its error supports."""
    if math.isfinite(mean) and error > 1e-6:
        decimals = max(0, 1 - math.floor(math.log10(100 * error)))
        return f"{100 * mean:.{decimals}f} ± {100 * error:.{decimals}f}"
    return percent(mean).removesuffix("%")


def _across_table(across: Across | None) -> Iterator[Grid]:
    if across is None:
        return
    rows = []
    for method, gaps in across.gaps.items():
        middle, low, high = interquartile_mean(gaps)
        ends = "n/a" if math.isnan(low) else f"{percent(low)} to {percent(high)}"
        rows.append((method, sum(map(len, gaps)), percent(middle), ends, middle, low, high))
    shown = ["method", "runs", "interquartile mean", "95% interval"]
    caption = (
        f"The gap across {len(across.models)} models ({_listed(across.models)}), with a stratified "
        "bootstrap interval. A run that failed counts as the worst."
    )
    rows.sort(key=lambda row: row[4])
    yield Grid(caption, [*shown, "iqm", "iqm_low", "iqm_high"], rows, "across", shown)


def _listed(names: list[str]) -> str:
    return ", ".join(names[:MOST_PANELS]) + ", ..." * (len(names) > MOST_PANELS)


def _paired_table(groups: Groups) -> Iterator[Grid]:
    rows = []
    for model, methods in groups.items():
        merits = {name: merit(jobs) for name, jobs in methods.items()}
        ranked = sorted((n for n in methods if merits[n] > -math.inf), key=lambda n: -merits[n])
        with_the_best = [(ranked[0], other) for other in ranked[1:]]
        pairs = combinations(ranked, 2) if len(ranked) <= ALL_PAIRS_UP_TO else with_the_best
        for better, worse in pairs:
            seeds, mean, error = paired_difference(methods[better], methods[worse])
            if seeds:
                clear = "yes" if abs(mean) > error else "no" if seeds > 1 else "n/a"
                rows.append(
                    (model, better, worse, seeds, number(mean, error), clear, *_ends(mean, error))
                )
    if rows:
        shown = ["model", "first", "second", "seeds", "first - second", "clearly not zero"]
        caption = "Paired differences in value, seed by seed, on common random numbers"
        yield Grid(caption, [*shown, *_numeric("difference")], rows, "paired", shown)


# Charts.


def _charts(
    groups: Groups, best: Groups, across: Across | None, most_models: int
) -> Iterator[Chart]:
    """Yield the charts. Where methods are compared, a grid's curve is its best setting's."""
    jobs = Jobs(job for methods in groups.values() for seeds in methods.values() for job in seeds)
    names = dict.fromkeys(name for job in jobs for name in job.get("limits") or ())
    if trades := [panel for name in names if (panel := _trade_off(groups, name))]:
        yield Chart("trade_off", "What each level costs", trades, band=BAND)

    curved = groups
    if len({job.family for job in jobs}) > 1:
        curved = {
            model: {name: each.finished for name, each in best[model].items() if each.finished}
            for model in groups
        }
    palette = list(dict.fromkeys(name for methods in curved.values() for name in methods))
    models = list(groups)[:most_models]
    if finals := [panel for model in models if (panel := _final(model, groups[model]))]:
        yield Chart("comparison", f"Where each method ends. A bar is the {BAND}.", finals, palette)
    for name, key in (("samples", "samples"), ("time", "seconds")):
        if panels := [p for model in models if (p := curves(model, curved[model], key))]:
            caption = f"Progress against {name}. A band is the {BAND}, as in the tables."
            yield Chart(f"gap_against_{name}", caption, panels, palette, band=BAND)
    if across and (panel := _profiles(across)):
        caption = f"The share of runs within each gap, across {len(across.models)} models"
        yield Chart("profile", caption, [panel], list(dict.fromkeys([*palette, *across.gaps])))


def _profiles(across: Across) -> Panel | None:
    gaps = np.concatenate([runs for by_model in across.gaps.values() for runs in by_model])
    steps = np.unique(gaps[np.isfinite(gaps)])
    if len(steps) < 2:
        return None
    steps = steps[np.unique(np.linspace(0, len(steps) - 1, PROFILE_POINTS).round().astype(int))]
    series = [
        Series(method, 100 * steps, profile(by_model, steps), style="steps")
        for method, by_model in across.gaps.items()
    ]
    return Panel("gap (%)", "share of runs", series, x_scale="symlog", y_range=(-0.03, 1.03))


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
        lines.setdefault(label, []).append((level, *interval(jobs, "value")))
    series = []
    for label, points in lines.items():
        x, y, error = np.array(sorted(points)).T
        series.append(Series(label, x, y, y - error, y + error, "marked"))
    per = first.get("limits")[name]["per"]
    return Panel(name + f" per {per}" * bool(per), objective_name(first.result), series)


def _measure(methods: dict[str, Jobs]) -> tuple[str, float, dict[str, Any]]:
    """Return what to plot: the gap in percent, or the value where there is no optimum."""
    first = next(iter(methods.values()))[0]
    if first.get("optimum"):
        return "gap", 100, {"label": "gap (%)", "scale": "symlog"}
    return "value", 1, {"label": objective_name(first.result), "scale": "linear"}


def _final(model: str, methods: dict[str, Jobs]) -> Panel | None:
    key, factor, axis = _measure(methods)
    mean, error = factor * np.array([interval(jobs, key) for jobs in methods.values()]).T
    if np.isnan(mean).all():
        return None
    low = np.maximum(mean - error, np.minimum(mean, 0)) if key == "gap" else mean - error
    series = Series("", mean, list(methods), low, mean + error)
    bound = next(iter(methods.values()))[0].get("bound") if key == "value" else None
    limit = [] if bound is None else [Series("bound", [bound], [], style="reference")]
    return Panel(axis["label"], "method", [series, *limit], "dots", model, x_scale=axis["scale"])


def curves(model: str, methods: dict[str, Jobs], against: str) -> Panel | None:
    """Return the mean over seeds at each checkpoint, in a band that is its 95% interval."""
    if not methods:
        return None
    key, factor, axis = _measure(methods)
    series = []
    for method, jobs in methods.items():
        x = jobs.checkpoints(against)
        y = jobs.checkpoints(key)
        known = np.isfinite(x + y).all(axis=0) & (x > 0).all(axis=0)
        if not known.any():
            continue
        intervals = [*map(mean_interval, y.T[:-1]), interval(jobs, key)]
        mean, error = factor * np.array(intervals)[known].T
        low = np.maximum(mean - error, np.minimum(mean, 0)) if key == "gap" else mean - error
        # The median leaves out the compiling that only the first job's time may hold.
        series.append(
            Series(method, np.median(x[:, known], axis=0), mean, low, mean + error, "marked")
        )
    if not series:
        return None
    return Panel(against, axis["label"], series, title=model, x_scale="log", y_scale=axis["scale"])
