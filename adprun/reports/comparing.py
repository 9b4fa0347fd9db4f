"""The statistics by which methods are compared over seeds, and over models.

Over seeds, a mean has Student's 95% interval, widened by any error of scoring that the seeds share.

The best of several settings looks better than it is, on the seeds that chose it. So it is chosen on
the first half of the seeds, and only the others are reported.

Over models, gaps are summed up as in Agarwal, Schwarzer, Castro, Courville and Bellemare (2021).
The *interquartile mean* is the mean of the middle half of all the runs, and its interval comes from
drawing each model's runs again. A *profile* is the share of runs within each gap.
"""

import math
import warnings
from typing import Any, NamedTuple

import numpy as np

from adprun.core.arrays import Floats
from adprun.core.wording import meets_limits
from adprun.numerics.statistics import mean_interval
from adprun.reports.jobs import Groups, Jobs

# More resamples would steady the interval's last digit. This many are drawn at once, for memory.
RESAMPLES = 2_000
RESAMPLES_AT_ONCE = 100


def interval(jobs: Jobs, key: str) -> tuple[float, float]:
    """Return the mean over seeds, and its error. A lone job has only its own error."""
    mean, error = mean_interval(jobs.column(key))
    errors = jobs.column(f"{key}_error")
    if len(jobs) == 1:
        return mean, float(errors[0])
    with np.errstate(invalid="ignore", divide="ignore"):
        share = np.nan_to_num(_shared(jobs) / jobs.column("value_error"))
    return mean, error + float(np.mean(share * errors))


def _shared(jobs: Jobs) -> Floats:
    """Return the part of each job's error that all seeds share: all of it, if it does not say."""
    shared = jobs.column("shared_error")
    return np.where(np.isnan(shared), jobs.column("value_error"), shared)


def merit(jobs: Jobs) -> float:
    """Return the mean value, maximised; or minus infinity unless each job has one that counts."""
    if any(job.reason or job.get("value") is None or not meets_limits(job.result) for job in jobs):
        return -math.inf
    return float(jobs.column("value").mean()) * (1 if jobs[0].get("sense") == "max" else -1)


def paired_difference(one: Jobs, other: Jobs) -> tuple[int, float, float]:
    """Return how many seeds both have, and the mean difference in value there, with its error."""
    first, second = ({job.get("seed"): job.get("value") for job in jobs} for jobs in (one, other))
    seeds = sorted(first.keys() & second.keys())
    if not seeds:
        return 0, math.nan, math.nan
    mean, error = mean_interval(np.array([first[seed] - second[seed] for seed in seeds]))
    return len(seeds), mean, error + float(_shared(one).mean() + _shared(other).mean())


def can_be_told_apart(one: Jobs, other: Jobs) -> bool:
    """Return whether their values differ beyond chance: seed by seed, or else by their errors."""
    seeds, difference, error = paired_difference(one, other)
    if seeds < 2:
        (first, first_error), (second, second_error) = (
            interval(each, "value") for each in (one, other)
        )
        difference = first - second
        error = first_error + second_error
    return abs(difference) > error


class Tuned(NamedTuple):
    """A method's best setting on one model."""

    model: str
    family: str
    setting: str
    settings: int  # that were tried
    choosing_seeds: list[int]
    reported: Jobs  # on the other seeds


def tuned(groups: Groups) -> tuple[Groups, list[Tuned]]:
    """Return the groups with each method's grid replaced by its best setting, and those choices.

    The groups should hold the failed jobs too, or a setting that often diverges might be chosen.
    A grid with one seed stays as it is, since nothing is left to report on.
    """
    kept: Groups = {}
    choices = []
    for model, methods in groups.items():
        families: dict[str, dict[str, Jobs]] = {}
        for method, jobs in methods.items():
            families.setdefault(jobs[0].family, {})[method] = jobs
        kept[model] = {}
        for family, grid in families.items():
            if choice := _best_setting(model, family, list(grid.values())):
                choices.append(choice)
                kept[model][family] = choice.reported
            else:
                kept[model] |= grid
    return kept, choices


def _best_setting(model: str, family: str, grid: list[Jobs]) -> Tuned | None:
    seeds = sorted(set.intersection(*({job.get("seed") for job in jobs} for jobs in grid)) - {None})
    if len(grid) < 2 or len(seeds) < 2:
        return None
    choosing = set(seeds[: len(seeds) // 2])
    best = max(
        grid, key=lambda jobs: merit(Jobs(job for job in jobs if job.get("seed") in choosing))
    )
    return Tuned(
        model=model,
        family=family,
        setting=best[0].describe(best[0].grid_keys),
        settings=len(grid),
        choosing_seeds=sorted(choosing),
        reported=Jobs(job for job in best if job.get("seed") not in choosing),
    )


class Across(NamedTuple):
    """The gaps of the methods that ran on the same models. A run with none has an infinite one."""

    models: list[str]
    gaps: dict[str, list[Floats]]  # by method, with an array for each model
    left_out: list[str]  # the other methods


def across_models(groups: Groups) -> Across | None:
    """Return the largest full block of methods by models, if it has at least two models."""
    covered: dict[str, list[str]] = {}
    for model, methods in groups.items():
        for method, jobs in methods.items():
            has_gap = any(job.get("gap") is not None for job in jobs)
            covered.setdefault(method, []).extend([model] * has_gap)

    def covering(models: tuple[str, ...]) -> list[str]:
        return [method for method, own in covered.items() if set(models) <= set(own)]

    blocks = [models for models in dict.fromkeys(map(tuple, covered.values())) if len(models) > 1]
    if not blocks:
        return None
    models = max(blocks, key=lambda block: len(block) * len(covering(block)))
    gaps = {name: [_gaps(groups[model][name]) for model in models] for name in covering(models)}
    return Across(list(models), gaps, left_out=[name for name in covered if name not in gaps])


def _gaps(jobs: Jobs) -> Floats:
    gaps = jobs.column("gap")
    counts = [not job.reason and meets_limits(job.result) for job in jobs]
    return np.where(np.isfinite(gaps) & counts, gaps, np.inf)


def interquartile_mean(by_model: list[Floats]) -> tuple[float, float, float]:
    """Return it with both ends of a 95% stratified percentile bootstrap; NaN with too few runs."""
    from scipy import stats

    def statistic(*samples: Floats, axis: int = -1) -> Any:
        return stats.trim_mean(np.concatenate(samples, axis=axis), 0.25, axis=axis)

    with np.errstate(invalid="ignore"):
        middle = float(statistic(*by_model))
        if min(map(len, by_model)) < 2 or not math.isfinite(middle):
            return middle, math.nan, math.nan
        with warnings.catch_warnings(action="ignore"):  # an end may be infinite
            found = stats.bootstrap(
                by_model,
                statistic,
                n_resamples=RESAMPLES,
                batch=RESAMPLES_AT_ONCE,
                vectorized=True,
                method="percentile",
                rng=np.random.default_rng(0),
            )
    low, high = map(float, found.confidence_interval)
    return middle, low, high


def profile(by_model: list[Floats], gaps: Floats) -> Floats:
    """Return the share of runs within each of these gaps. Each model weighs the same."""
    shares = [np.searchsorted(np.sort(runs), gaps, side="right") / len(runs) for runs in by_model]
    return np.mean(shares, axis=0)
