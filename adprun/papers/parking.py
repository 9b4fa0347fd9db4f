"""Figures 1-4 of He, Fu and Marcus, and both estimators against the exact gradient."""

from collections.abc import Callable
from typing import Any

import numpy as np

from adprun.algos.gradient.estimator import cycle_moments
from adprun.algos.gradient.exact import exact_gradient
from adprun.api import evaluate
from adprun.compiling.streams import stream
from adprun.core.arrays import Floats
from adprun.models.model import Model
from adprun.papers.claims import OverSeeds
from adprun.papers.study import Runs, Study, horizontal_line, stored_model, traced
from adprun.policies.linear import PolicyFamily
from adprun.reports.jobs import Jobs
from adprun.reports.page import Panel, Series
from adprun.simulation.baselines import baseline

METHODS = {2: "regenerative", 3: "every-update", 4: "two-timescale"}
STRAYED = 200  # beyond the first space
SHOWN_THETAS = (0, 120)


def study(runs: Runs, quick: bool) -> Study:
    found = Study()
    model = stored_model(runs["parking_figure_2"][0])
    family = model.env.policy_family(model)
    assert family is not None
    cost = _figure_1(found, model, family, quick)
    for figure in METHODS:
        _learning(found, runs, figure, cost)
    _finals(found, runs)
    _estimators(found, model, family, 200_000 if quick else 30_000_000)
    found.measured["printed_sign_cost"] = OverSeeds(_hard_costs(runs["parking_printed_sign"]))
    return found


def _figure_1(
    found: Study, model: Model, family: PolicyFamily, quick: bool
) -> Callable[[Floats], Floats]:
    """Returns the cost of the hard threshold at theta, which is what the paper's costs are."""
    thresholds = np.arange(0, 201, 5 if quick else 1)
    thetas = np.arange(-10, 215, 5 if quick else 0.5)
    hard = np.array(
        [
            evaluate(model.env, baseline(model, "threshold", float(s)), "exact", max_states=0).value
            for s in thresholds
        ]
    )
    soft = np.array([exact_gradient(model, family, np.array([t])).value for t in thetas])
    panels = []
    for title, low, high in (("all thresholds", 0, 200), ("near the optimum", 25, 50)):
        shown = [
            (name, x, y, (low <= x) & (x <= high))
            for name, x, y in (("hard threshold", thresholds, hard), ("sigmoid", thetas, soft))
        ]
        series = [Series(name, x[kept], y[kept]) for name, x, y, kept in shown]
        panels.append(Panel("theta", "expected cost", series, title=title))
    found.figure("figure_1", "The expected cost against the threshold", *panels)
    found.measured |= {
        "best_threshold": thresholds[hard.argmin()],
        "best_cost": hard.min(),
        "cost_at_100": hard[thresholds == 100][0],
        "best_sigmoid_cost": soft.min(),
    }
    return lambda theta: np.interp(np.floor(theta), thresholds, hard)


def _spread(label: str, x: Floats, paths: Floats) -> Series:
    mean = paths.mean(axis=0)
    deviation = paths.std(axis=0, ddof=1)
    return Series(label, x, mean, mean - deviation, mean + deviation)


def _panel(title: str, y_label: str, series: list[Series], optimum: float, **options: Any) -> Panel:
    series = [*series, horizontal_line("optimum", series[0].x, optimum)]
    return Panel("million epochs", y_label, series, title=title, **options)


def _learning(found: Study, runs: Runs, figure: int, cost: Callable[[Floats], Floats]) -> None:
    jobs = runs[f"parking_figure_{figure}"]
    printed = jobs.where({"algo.c": jobs[0].get("algo.c")}).by("algo.estimator")
    x = traced(jobs, "samples")[0] / 1e6
    thetas = {name: traced(group, "theta_0") for name, group in printed.items()}
    best = found.measured["best_threshold"], found.measured["best_cost"]
    panels = [
        _panel(
            "(a) mean and standard deviation",
            "theta",
            [_spread(n, x, t) for n, t in thetas.items()],
            best[0],
            y_range=SHOWN_THETAS,
        ),
        _panel(
            "(b) the same for the hard threshold's cost",
            "expected cost",
            [_spread(n, x, cost(t)) for n, t in thetas.items()],
            best[1],
            y_range=(25, 100),
        ),
    ]
    for letter, preset in (("c", "gains"), ("d", "decays")):
        panels.append(_sensitivity(letter, runs[f"parking_figure_{figure}_{preset}"], x, best[0]))
    strays = sum(int((paths[:, -1] > STRAYED).sum()) for paths in thetas.values())
    remark = f". {strays} run(s) jumped to where the gradient vanishes, which widens the spread"
    found.figure(
        f"figure_{figure}", f"The {METHODS[figure]} algorithm" + remark * (strays > 0), *panels
    )
    for estimator, paths in thetas.items():
        early = cost(paths[:, np.abs(x - 1).argmin()])
        found.measured[f"early_{figure}_{estimator}"] = OverSeeds(100 * (early / best[1] - 1))


def _sensitivity(letter: str, jobs: Jobs, x: Floats, optimum: float) -> Panel:
    keys = [key for key in jobs[0].swept if key != "seed"] or ["algo"]
    groups: dict[str, Jobs] = {}
    for job in jobs:
        groups.setdefault(job.describe(keys), Jobs()).append(job)
    series = [
        Series(name, x, np.median(traced(group, "theta_0"), axis=0))
        for name, group in groups.items()
    ]
    names = " and ".join(key.split(".")[-1] for key in keys)
    return _panel(f"({letter}) sensitivity to {names}, unbiased", "median theta", series, optimum)


def _hard_costs(jobs: Jobs) -> Floats:
    return np.array([job.get("comparisons")[0]["value"] for job in jobs])


def _finals(found: Study, runs: Runs) -> None:
    rows = []
    for figure, method in METHODS.items():
        for number, (c, same_c) in enumerate(runs[f"parking_figure_{figure}"].by("algo.c").items()):
            for estimator, jobs in same_c.by("algo.estimator").items():
                theta = jobs.column("parameters.theta")[:, 0]
                hard = _hard_costs(jobs)
                key = f"{figure}_{estimator}" + "_other_c" * (number > 0)
                found.measured |= {f"theta_{key}": OverSeeds(theta), f"cost_{key}": OverSeeds(hard)}
                medians = (float(np.median(each)) for each in (theta, hard, jobs.column("value")))
                spread = f"{theta.mean():.2f} ± {theta.std(ddof=1):.2f}"
                rows.append((method, c, estimator, len(jobs), spread, *medians))
    columns = ["method", "c", "estimator", "seeds", "theta, mean ± sd", "median theta"]
    columns += ["median cost, hard", "median cost, sigmoid"]
    found.table("final_values", "Where the runs end", columns, rows)


def _estimators(found: Study, model: Model, family: PolicyFamily, epochs: int) -> None:
    grid = np.arange(10, 121, 2.0)
    tried = np.array([20.0, 35, 50, 65, 80, 100, 115])
    exact = [exact_gradient(model, family, np.array([theta])) for theta in grid]
    series = []
    for name in ("unbiased", "literal"):
        moments = [
            cycle_moments(
                model, family, np.array([t]), epochs, stream(k, name), literal=name == "literal"
            )
            for k, t in enumerate(tried)
        ]
        mean = model.signed(np.array([m.mean[0] for m in moments]))
        error = np.array([m.deviation[0] / np.sqrt(m.cycles) for m in moments])
        true = np.array([exact_gradient(model, family, np.array([t])).gradient[0] for t in tried])
        series.append(Series(f"{name}, simulated", tried, mean, style="points"))
        found.measured[f"{name}_standard_errors"] = np.max(np.abs(mean - true) / error)
    series.append(Series("exact gradient", grid, [e.gradient[0] for e in exact], style="reference"))
    biased = [e.gradient[0] + e.literal_bias[0] for e in exact]
    series.append(Series("exact mean of the literal one", grid, biased, style="reference"))
    found.measured["literal_rest"] = np.interp(0, biased, grid)
    caption = "The mean of each estimator over a cycle, against the exact gradient"
    found.figure("estimators", caption, Panel("theta", "gradient of the cost", series))
