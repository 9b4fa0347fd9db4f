"""Tables 1-3 and Figures 4-15 of Forootani and others (2020)."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from adprun.api import environment
from adprun.compiling.streams import stream
from adprun.core.arrays import Floats
from adprun.core.wording import brief, number, percent
from adprun.papers.claims import OverSeeds
from adprun.papers.overview import exact_seconds
from adprun.papers.study import Runs, Study, stored_model, stored_policy
from adprun.reports.jobs import Job, Jobs
from adprun.reports.page import Panel, Series
from adprun.simulation.paths import Walks, walk

HORIZON = 1_000  # of a revenue experiment; the paper gives none
RULES = {
    "cycle": "policy 1 (cycle)",
    "random": "policy 2 (random)",
    "always_c1": "policy 3 (always c1)",
    "occupancy": "policy 4 (occupancy)",
}
SIZES = [(2, 10), (3, 20), (5, 20), (6, 20), (4, 50), (5, 50)]
_CONVERGENCE = {
    10: "from different initial weights",
    11: "with different diagonal matrices S",
    12: "with different sigma",
    13: "with all three changed",
}

SHOWN = "cumulative"  # the averaging that the figures show
WEIGHTED = {"inverse_death": "inverse death rate"}


class Contest(NamedTuple):
    learned: dict[str, Jobs]  # by averaging, with a job for each seed
    rivals: dict[str, Job]


def study(runs: Runs, quick: bool) -> Study:
    found = Study()
    _state_counts(found)
    _weights(found, runs)
    small = _contest(runs["bdp_example_6_1"], runs["bdp_example_6_2"], RULES)
    large = _contest(runs["bdp_example_6_3"], runs["bdp_example_6_3_rules"], RULES)
    pair = _contest(runs["bdp_example_6_3"], runs["bdp_example_6_3_rules"], WEIGHTED)
    _revenues(found, small, 100, own_terminal=False, figure=4, table=2)
    _revenues(found, small, 100, own_terminal=True, figure=5)
    _revenues(found, large, 200, own_terminal=True, figure=6, table=3)
    _holdings(found, large)
    _revenues(found, pair, 200, own_terminal=True, figure=9)
    _convergence(found, runs)
    _against_lstd(found, runs["bdp_figure_15"], runs["bdp_figure_14"])
    found.measured["exact_seconds"] = exact_seconds(runs)
    _richer(found, runs["bdp_example_6_3_exact"][0], runs["bdp_richer_features"])
    return found


def _contest(learned: Jobs, rules: Jobs, names: dict[str, str]) -> Contest:
    rivals = {label: rules.where({"algo.policy": rule})[0] for rule, label in names.items()}
    return Contest(learned.by("algo.averaging"), rivals)


def _state_counts(found: Study) -> None:
    def count(prices: int, resources: int) -> Any:
        rates = dict.fromkeys(("prices", "birth", "death"), [0.5] * prices)
        size = environment("bdp", resources=resources, **rates).size()
        return size and size.states

    found.measured["state_counts"] = counts = [count(*size) for size in SIZES]
    rows = [(*size, states) for size, states in zip(SIZES, counts, strict=True)]
    found.table("table_1", "Numbers of states", ["prices", "resources", "states"], rows)


def _weights(found: Study, runs: Runs) -> None:
    groups = [
        ("6.1", "bdp_example_6_1", "algo.averaging"),
        ("6.2", "bdp_example_6_2", "algo.policy"),
        ("6.3", "bdp_example_6_3", "algo.averaging"),
    ]
    rows = []
    for example, preset, key in groups:
        for name, jobs in runs[preset].by(key).items():
            weights = jobs.column("parameters.weights")
            found.measured[f"weights_{example}_{name}"] = OverSeeds(weights)
            found.measured[f"value_{example}_{name}"] = np.median(jobs.column("value"))
            summary = (
                brief(part.tolist(), 4) for part in (weights.mean(axis=0), weights.std(axis=0))
            )
            rows.append(
                (
                    example,
                    f"{jobs[0].get('algo')}, {name}",
                    len(jobs),
                    *summary,
                    percent(jobs.column("gap").mean()),
                )
            )
    columns = ["example", "method", "seeds", "mean weights", "standard deviation", "mean gap"]
    found.table("weights", "The weights of Examples 6.1 to 6.3", columns, rows)


def _paths(job: Job, count: int, steps: int) -> Walks:
    model = stored_model(job)
    return walk(model, stored_policy(job, model), count, steps, stream(0, "revenues"))


@cache
def _takings(job: Job, count: int) -> tuple[Floats, Floats]:
    """Return each path's undiscounted revenue, and its last state."""
    paths = _paths(job, count, HORIZON + 1)
    return paths.rewards[:, :-1].sum(axis=1), paths.states[:, -1].copy()


def _protocol(
    learned: Job, rivals: dict[str, Job], count: int, by_its_values: bool
) -> dict[str, Floats]:
    """Return the paper's measure: the revenue plus a fitted value at the end.

    That value is MG-LSTD's, unless each policy is judged `by_its_values`.
    """
    revenues = {}
    for name, job in {"MG-LSTD": learned, **rivals}.items():
        revenue, last = _takings(job, count)
        fitted = job if by_its_values else learned
        constant, *weights = fitted.get("parameters.weights")
        revenues[name] = revenue + constant + last @ weights
    return revenues


def _revenues(
    found: Study, contest: Contest, count: int, own_terminal: bool, figure: int, table: int = 0
) -> None:
    for averaging, jobs in contest.learned.items():
        trials = [_protocol(job, contest.rivals, count, own_terminal).values() for job in jobs]
        means = np.array([[revenue.mean() for revenue in trial] for trial in trials])
        leads = 100 * (means[:, 0] / means[:, 1:].max(axis=1) - 1)
        found.measured[f"lead_{figure}_{averaging}"] = OverSeeds(leads)
        found.measured[f"revenue_{figure}_{averaging}"] = OverSeeds(means[:, 0])
    first = contest.learned[SHOWN][0]
    revenues = _protocol(first, contest.rivals, count, own_terminal)
    series = [Series(name, range(1, count + 1), y, style="points") for name, y in revenues.items()]
    ending = "each policy's own fitted value" if own_terminal else "MG-LSTD's fitted value"
    caption = f"Revenue over {HORIZON:,} steps, plus {ending} of the last state; seed 0"
    found.figure(f"figure_{figure}", caption, Panel("experiment", "revenue", series))
    if table:
        rows = [
            (
                name,
                round(revenue.mean(), 1),
                number(job.get("value"), job.get("value_error")),
                percent(job.get("gap")),
            )
            for (name, revenue), job in zip(
                revenues.items(), [first, *contest.rivals.values()], strict=True
            )
        ]
        columns = [
            "policy",
            "mean revenue, by the paper's protocol",
            "true discounted value",
            "gap",
        ]
        found.table(f"table_{table}", "The paper's protocol beside the true values", columns, rows)


def _holdings(found: Study, contest: Contest) -> None:
    learned = {
        way: [_paths(job, 100, 100) for job in jobs] for way, jobs in contest.learned.items()
    }
    rivals = {name: _paths(job, 100, 100) for name, job in contest.rivals.items()}
    for figure, price in ((7, 2), (8, 3)):
        shown = {"MG-LSTD": learned[SHOWN][0], **rivals}
        series = [Series(name, range(100), p.states[0, :, price - 1]) for name, p in shown.items()]
        panel = Panel("time step", f"customers at price c{price}", series)
        found.figure(f"figure_{figure}", f"Customers at price c{price} along one path", panel)
    most = max(np.mean(paths.actions == 2) for paths in rivals.values())
    for way, seeds in learned.items():
        c2, c3 = (
            np.array([np.mean(paths.actions == price) for paths in seeds]) for price in (2, 3)
        )
        found.measured[f"extra_share_of_c2_{way}"] = OverSeeds(c2 - most)
        found.measured[f"share_of_c3_{way}"] = OverSeeds(c3)


def _norm_series(label: str, job: Job) -> Series:
    return Series(label, job.trace["iteration"], job.trace["weight_norm"])


def _norm_panel(series: list[Series]) -> Panel:
    return Panel("iteration", "norm of the weights", series, x_scale="log")


def _final_norm(job: Job) -> float:
    return float(job.trace["weight_norm"].iloc[-1])


def _convergence(found: Study, runs: Runs) -> None:
    for figure, caption in _CONVERGENCE.items():
        seeds = list(runs[f"bdp_figure_{figure}"].by("seed").values())
        keys = [key for key in seeds[0][0].swept if key != "seed"]
        series = [
            _norm_series(job.describe(keys).replace("weighting", "S"), job) for job in seeds[0]
        ]
        found.figure(f"figure_{figure}", f"MG-LSTD on Example 6.5, {caption}", _norm_panel(series))
        norms = np.array([list(map(_final_norm, jobs)) for jobs in seeds])
        spreads = 100 * np.ptp(norms, axis=1) / norms.mean(axis=1)
        found.measured[f"spread_{figure}"] = OverSeeds(spreads)
        found.measured[f"norms_{figure}"] = np.median(norms, axis=0).round()


def _settling_time(job: Job) -> float:
    """Return the last iteration at which the norm is more than 5% from where it ends."""
    away = (job.trace["weight_norm"] / _final_norm(job) - 1).abs() > 0.05
    return float(job.trace["iteration"][away].max())


def _against_lstd(found: Study, by_rates: Jobs, plain: Jobs) -> None:
    # For each seed: neither list of rates changed, both changed, and LSTD for each rule.
    trials = [
        (jobs[0], jobs[-1], plain.where({"seed": seed}))
        for seed, jobs in by_rates.by("seed").items()
    ]
    original, changed, rules = trials[0]
    series = [_norm_series(f"LSTD, {RULES[job.get('algo.policy')]}", job) for job in rules]
    found.figure(
        "figure_14", "MG-LSTD and LSTD", _norm_panel([_norm_series("MG-LSTD", original), *series])
    )
    series = [_norm_series("original rates", original), _norm_series("changed rates", changed)]
    found.figure("figure_15", "MG-LSTD under changed birth and death rates", _norm_panel(series))
    measures: dict[str, Any] = {
        "settling": _settling_time,
        "norm": _final_norm,
        "value": lambda job: job.get("value"),
    }
    for name, measure in measures.items():
        ratios = [[measure(ours) / measure(job) for job in rules] for ours, _, rules in trials]
        found.measured[f"{name}_ratio"] = OverSeeds(ratios)
    weights = np.array([[job.get("parameters.weights") for job in trial[:2]] for trial in trials])
    shifts = np.abs(weights[:, 1] / weights[:, 0] - 1)
    most_moved = np.median(shifts, axis=0).argmax()
    found.measured["rate_sensitivity"] = OverSeeds(100 * shifts[:, most_moved])


def _richer(found: Study, exact: Job, richer: Jobs) -> None:
    found.measured["richer_gap"] = 100 * richer.column("gap").min()
    rows = [
        (
            job.get("algo"),
            job.get("algo.features"),
            job.get("seed"),
            number(job.get("value")),
            percent(job.get("gap")),
        )
        for job in [exact, *richer]
    ]
    caption = "Beyond the paper: richer features on Example 6.3, where the best fixed price is c2"
    found.table("richer_features", caption, ["method", "features", "seed", "value", "gap"], rows)
