"""Tables 1-3 and Figures 4-15 of Forootani and others (2020)."""

from typing import Any

import numpy as np

from adprun.compiling.streams import stream
from adprun.core.arrays import Floats
from adprun.core.wording import brief, number, percent
from adprun.papers.study import Runs, Study, model_for, policy_for
from adprun.policies.rollouts import Walks, walk
from adprun.reports.jobs import Job, Jobs
from adprun.reports.page import Panel, Series
from adprun.runs.api import environment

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
    11: "with different matrices S (multiples of the identity)",
    12: "with different sigma",
    13: "with all three changed",
}

Contestants = dict[str, Job]


def study(runs: Runs, quick: bool) -> Study:
    found = Study()
    _state_counts(found)
    small = _contestants(runs["bdp_example_6_1"], runs["bdp_example_6_2"])
    large = _contestants(runs["bdp_example_6_3"], runs["bdp_example_6_3_rules"])
    _weights(found, runs)
    _revenues(found, small, 100, own_terminal=False, figure=4, table=2)
    _revenues(found, small, 100, own_terminal=True, figure=5)
    _revenues(found, large, 200, own_terminal=True, figure=6, table=3)
    _holdings(found, large)
    (weighted,) = runs["bdp_example_6_3_rules"].where({"algo.policy": "inverse_death"})
    pair = {"MG-LSTD": large["MG-LSTD"], "inverse death rate": weighted}
    _revenues(found, pair, 200, own_terminal=True, figure=9)
    _convergence(found, runs)
    _against_lstd(found, runs["bdp_figure_15"], runs["bdp_figure_14"])
    _beyond(found, runs["bdp_example_6_3_exact"][0], runs["bdp_richer_features"])
    return found


def _contestants(learned: Jobs, rules: Jobs) -> Contestants:
    first = learned.where({"algo.averaging": "cumulative"})[0]
    return {"MG-LSTD": first} | {RULES[r]: rules.where({"algo.policy": r})[0] for r in RULES}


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
            found.measured[f"weights_{example}_{name}"] = weights.mean(axis=0)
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
    model = model_for(job)
    return walk(model, policy_for(job, model), count, steps, stream(0, "revenues"))


def _revenues(
    found: Study,
    contestants: Contestants,
    count: int,
    own_terminal: bool,
    figure: int,
    table: int = 0,
) -> None:
    """The paper's protocol: undiscounted revenue, plus a fitted value for the last state."""
    revenues: dict[str, Floats] = {}
    for name, job in contestants.items():
        paths = _paths(job, count, HORIZON + 1)
        weights = np.array(
            (job if own_terminal else contestants["MG-LSTD"]).get("parameters.weights")
        )
        revenues[name] = (
            paths.rewards[:, :-1].sum(axis=1) + weights[0] + paths.states[:, -1] @ weights[1:]
        )
    means = [float(revenue.mean()) for revenue in revenues.values()]
    found.measured[f"lead_{figure}"] = 100 * (means[0] / max(means[1:]) - 1)
    found.measured[f"revenue_{figure}"] = means[0]
    series = [Series(name, range(1, count + 1), y, style="points") for name, y in revenues.items()]
    ending = "each policy's own fitted value" if own_terminal else "MG-LSTD's fitted value"
    caption = f"Revenue over {HORIZON:,} steps, plus {ending} of the last state"
    found.figure(f"figure_{figure}", caption, Panel("experiment", "revenue", series))
    if table:
        rows = [
            (name, round(mean, 1), number(job.get("value")), percent(job.get("gap")))
            for (name, job), mean in zip(contestants.items(), means, strict=True)
        ]
        columns = [
            "policy",
            "mean revenue, by the paper's protocol",
            "true discounted value",
            "gap",
        ]
        found.table(f"table_{table}", "The paper's protocol beside the true values", columns, rows)


def _holdings(found: Study, contestants: Contestants) -> None:
    paths = {name: _paths(job, 100, 100) for name, job in contestants.items()}
    for figure, price in ((7, 2), (8, 3)):
        series = [Series(name, range(100), p.states[0, :, price - 1]) for name, p in paths.items()]
        panel = Panel("time action_index", f"customers at price c{price}", series)
        found.figure(f"figure_{figure}", f"Customers at price c{price} along one path", panel)
    shares = {
        name: np.bincount(p.actions.ravel(), minlength=4) / p.actions.size
        for name, p in paths.items()
    }
    learned = shares.pop("MG-LSTD")
    found.measured["extra_share_of_c2"] = learned[2] - max(share[2] for share in shares.values())
    found.measured["share_of_c3"] = learned[3]


def _norm_series(label: str, job: Job) -> Series:
    return Series(label, job.trace["iteration"], job.trace["weight_norm"])


def _norm_panel(series: list[Series]) -> Panel:
    return Panel("iteration", "norm of the weights", series, x_scale="log")


def _final_norm(job: Job) -> float:
    return float(job.trace["weight_norm"].iloc[-1])


def _convergence(found: Study, runs: Runs) -> None:
    for figure, caption in _CONVERGENCE.items():
        jobs = runs[f"bdp_figure_{figure}"]
        series = [
            _norm_series(job.describe(job.swept).replace("weighting", "S"), job) for job in jobs
        ]
        found.figure(f"figure_{figure}", f"MG-LSTD on Example 6.5, {caption}", _norm_panel(series))
        norms = np.array(list(map(_final_norm, jobs)))
        found.measured[f"spread_{figure}"] = 100 * np.ptp(norms) / norms.mean()


def _settling_time(job: Job) -> float:
    """The last iteration at which the norm is more than 5% from where it ends."""
    away = (job.trace["weight_norm"] / _final_norm(job) - 1).abs() > 0.05
    return float(job.trace["iteration"][away].max())


def _against_lstd(found: Study, by_rates: Jobs, plain: Jobs) -> None:
    original, changed = by_rates[0], by_rates[-1]  # neither list changed, and both
    rules = {job.get("algo.policy"): job for job in plain}
    series = [_norm_series(f"LSTD, {RULES[name]}", job) for name, job in rules.items()]
    found.figure(
        "figure_14", "MG-LSTD and LSTD", _norm_panel([_norm_series("MG-LSTD", original), *series])
    )
    series = [_norm_series("original rates", original), _norm_series("changed rates", changed)]
    found.figure("figure_15", "MG-LSTD under changed birth and death rates", _norm_panel(series))
    found.measured |= {
        "settling_ratio": [_settling_time(job) / _settling_time(original) for job in plain],
        "norm_ratio": [_final_norm(original) / _final_norm(job) for job in plain],
        "value_ratio": [original.get("value") / job.get("value") for job in plain],
        "rate_sensitivity": 100 * abs(_final_norm(changed) / _final_norm(original) - 1),
    }


def _beyond(found: Study, exact: Job, richer: Jobs) -> None:
    found.measured["exact_seconds"] = exact.get("seconds.solve")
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
