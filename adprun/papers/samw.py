"""Figures 1 and 2 and Tables I and II of Abdulla and Bhatnagar."""

from dataclasses import replace

import numpy as np

from adprun.api import solve
from adprun.core.arrays import Floats
from adprun.core.wording import percent
from adprun.exact.valuation import policy_values
from adprun.papers.claims import OverSeeds
from adprun.papers.study import Runs, Study, stored_model, stored_policy
from adprun.reports.jobs import Jobs
from adprun.reports.page import Panel, Series
from adprun.reports.sweep_page import BAND, curves

SCALED = "SAMW, scaled (ours)"
RAW = "SAMW as printed"
RPAFA = "RPAFA-2"


def study(runs: Runs, quick: bool) -> Study:
    found = Study()
    progress = []
    for number, env in enumerate(("fab", "flow_control"), 1):
        samw, early = (runs[name].where({"env": env}) for name in ("samw_tables", "samw_at_100"))
        methods = {
            RAW: samw.where({"algo.values": "raw"}),
            SCALED: samw.where({"algo.values": "scaled"}),
            RPAFA: runs["rpafa_tables"].where({"env": env}),
        }
        stopped_early = {
            f"{RAW}, cut short": early.where({"algo.values": "raw"}),
            f"{SCALED}, cut short": early.where({"algo.values": "scaled"}),
            f"{RPAFA}, cut short": runs[f"rpafa_{env}_cut_short"],
        }
        optimal = np.atleast_2d(np.asarray(solve(stored_model(samw[0]).env).values))[0]
        values = {name: _values(jobs) for name, jobs in (methods | stopped_early).items()}
        _figure(found, number, env, optimal, {name: values[name] for name in methods})
        _table(
            found,
            number,
            env,
            methods | stopped_early,
            {n: (optimal - v).max(axis=1) for n, v in values.items()},
        )
        if panel := curves(env, methods, "samples"):
            progress.append(replace(panel, x_label="simulated transitions"))
    caption = f"The gap against simulated transitions. A band is the {BAND}."
    found.figure("error_against_transitions", caption, *progress)
    return found


def _values(jobs: Jobs) -> Floats:
    """Return the exact value of each learned policy: (seeds, states)."""
    model = stored_model(jobs[0])
    return np.array(
        [
            np.atleast_2d(policy_values(model, stored_policy(job, model).cycle).values)[0]
            for job in jobs
        ]
    )


def _figure(
    found: Study, number: int, env: str, optimal: Floats, values: dict[str, Floats]
) -> None:
    order = np.argsort(-optimal) if env == "fab" else np.arange(len(optimal))
    x = np.arange(len(order))
    series = [
        Series(n, x, v.mean(0)[order], v.min(0)[order], v.max(0)[order]) for n, v in values.items()
    ]
    series.append(Series("dynamic programming", x, optimal[order], style="reference"))
    axis = "starting state, by decreasing optimal value" if env == "fab" else "packets in the queue"
    caption = f"The learned policies' exact values on {env}: mean and range over seeds"
    found.figure(f"figure_{number}", caption, Panel(axis, "expected reward", series))


def _table(
    found: Study, number: int, env: str, methods: dict[str, Jobs], errors: dict[str, Floats]
) -> None:
    rows = []
    seconds = {}
    for name, jobs in methods.items():
        iterations = jobs.column("parameters.iterations")
        seconds[name] = np.array([job.trace["seconds"].iloc[-1] for job in jobs])
        found.measured |= {
            f"{env} iterations, {name}": OverSeeds(iterations),
            f"{env} error, {name}": OverSeeds(errors[name]),
        }
        spread = f"{iterations.mean():.0f} ({iterations.min():.0f} to {iterations.max():.0f})"
        rows.append(
            (
                name,
                len(jobs),
                spread,
                round(seconds[name].mean(), 3),
                round(errors[name].mean(), 4),
                percent(jobs.column("gap").mean()),
            )
        )
    for name in (RAW, SCALED):
        found.measured[f"{env} speed-up, {name}"] = OverSeeds(seconds[RPAFA] / seconds[name])
    columns = ["method", "seeds", "iterations", "seconds", "largest error over states", "gap"]
    caption = f"Means on {env}, at the stopping rule and cut short at the paper's iteration counts"
    found.table(f"table_{number}", caption, columns, rows)
