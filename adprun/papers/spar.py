"""Tables I and II and Figures 1 and 3 of Nascimento and Powell."""

from collections.abc import Callable
from typing import Any

import numpy as np

from adprun.api import solve
from adprun.core.wording import brief, number, percent
from adprun.envs.forward_contracts import ForwardContracts
from adprun.papers.claims import OverSeeds
from adprun.papers.study import Runs, Study, stored_model
from adprun.reports.jobs import Job, Jobs
from adprun.reports.page import Panel, Series
from adprun.reports.sweep_page import BAND, curves

LEVELS = (10, 1, 0.1, 0.01, 0.001)  # gaps, in percent
PRINTED = "SPAR"
BATCH = "Batch"
RTDP = "RTDP"
UNIFORM = "Uniform"
OURS = "SPAR with our steps"
NAMES = {
    "printed/spar": PRINTED,
    "racing/spar_batch": BATCH,
    **{f"{kind}/spar_rtdp": RTDP for kind in ("printed", "racing")},
    "printed/spar_uniform": UNIFORM,
    "spar": OURS,
}

Race = dict[str, Jobs]  # by method, with a job for each seed


def study(runs: Runs, quick: bool) -> Study:
    found = Study()
    exact = {job.get("env.instance"): job for job in runs["spar_exact"]}
    races = {
        i: {NAMES[algo]: jobs for algo, jobs in runs[f"spar_table_2-{i}"].by("algo").items()}
        for i in exact
    }
    _instances(found, exact)
    _times(found, races, exact)
    panels = [curves(f"instance {i}", race, "seconds") for i, race in races.items()]
    caption = f"The gap against time. A band is the {BAND}."
    found.figure("gap_against_time", caption, *filter(None, panels))
    _figure_1(found, races[min(races)][PRINTED][0])
    _figure_3(found, runs["spar_figure_3"], runs["spar_figure_3-coarse"])
    _accuracy(found, races)
    _speed(found, races, exact)
    return found


def _instances(found: Study, exact: dict[int, Job]) -> None:
    rows = []
    for instance, job in exact.items():
        env = stored_model(job).env
        assert isinstance(env, ForwardContracts)
        described = [
            brief(env.setting(key))
            for key in ("process", "initial_price", "energy_price", "energy_indexed", "demand")
        ]
        rows.append((instance, *described, number(job.get("estimate"))))
    columns = [
        "instance",
        "price process",
        "initial price",
        "energy price",
        "times the last price",
        "demand",
        "optimum",
    ]
    caption = "The instances. A pair is a uniform law, and a lone demand is a Poisson mean"
    found.table("table_1", caption, columns, rows)


def _time_to(job: Job, level: float) -> float:
    """Return the seconds to the first checkpoint within a gap, or infinity if there is none."""
    reached = job.trace["seconds"][100 * job.trace["gap"] <= level]
    return float(reached.min()) if len(reached) else np.inf


def _times(found: Study, races: dict[int, Race], exact: dict[int, Job]) -> None:
    rows: list[tuple[object, ...]] = []
    for instance, race in races.items():
        for name, jobs in race.items():
            times = (float(np.median([_time_to(job, level) for job in jobs])) for level in LEVELS)
            ran = float(np.median([job.trace["seconds"].iloc[-1] for job in jobs]))
            cells = ("not reached" if seconds == np.inf else brief(seconds) for seconds in times)
            rows.append(
                (instance, name, *cells, brief(ran), percent(np.median(jobs.column("gap"))))
            )
        seconds = brief(exact[instance].get("seconds.solve"))
        rows.append((instance, "exact, on the fine grid", *[seconds] * (len(LEVELS) + 1), "0%"))
    columns = ["instance", "method", *(f"{level:g}%" for level in LEVELS), "end", "final gap"]
    caption = "Seconds to the first checkpoint within each gap: medians over seeds"
    found.table("table_2", caption, columns, rows)


def _figure_1(found: Study, job: Job) -> None:
    model = stored_model(job)
    stage = model.asset.stages - 1
    node = round(20 / model.asset.step)
    policies: Any = [
        solve(model.env, "printed/spar", iterations=job.get("algo.iterations")).policy,
        solve(model.env).policy,
    ]
    learned, true = (policy.slopes[stage, node] for policy in policies)
    units = np.arange(1, len(true) + 1)

    def panel(label: str, one: object, other: object) -> Panel:
        return Panel(
            "units held",
            label,
            [Series("learned", units, one), Series("optimal", units, other, style="reference")],
        )

    where = f"instance {job.get('env.instance')} at stage {stage} and price 20"
    caption = f"The optimal value function and SPAR's, which is learned only where it goes: {where}"
    found.figure(
        "figure_1",
        caption,
        panel("value above holding none", learned.cumsum(), true.cumsum()),
        panel("slope", learned, true),
    )


def _figure_3(found: Study, jobs: Jobs, coarse: Jobs) -> None:
    methods = {NAMES.get(algo, algo): group for algo, group in jobs.by("algo").items()}
    gaps = {name: 100 * group.column("gap") for name, group in methods.items()}
    times = {name: group.column("seconds.solve") for name, group in methods.items()}
    steps = methods["exact"].column("env.price_step")
    against_time = [Series(name, times[name], gap, style="marked") for name, gap in gaps.items()]
    against_step = [Series(name, steps, gap, style="marked") for name, gap in gaps.items()]
    panels = (
        Panel(label, "gap (%)", series, x_scale="log", y_scale="log")
        for label, series in (("seconds", against_time), ("price step", against_step))
    )
    found.figure("figure_3", "Quality against time on instance 5, over price steps", *panels)
    learned, exact = (coarse.where({"algo": algo}) for algo in ("printed/spar", "exact"))
    for name, key in (("gap", "gap"), ("time", "seconds.solve")):
        found.measured[f"coarse_{name}_ratio"] = OverSeeds(learned.column(key) / exact.column(key))
    found.measured["coarse_exact_gap"] = 100 * np.median(exact.column("gap"))


def _by_instance(races: dict[int, Race], name: str, measure: Callable[[Job], float]) -> OverSeeds:
    return OverSeeds(np.transpose([list(map(measure, race[name])) for race in races.values()]))


def _accuracy(found: Study, races: dict[int, Race]) -> None:
    for name in (PRINTED, UNIFORM, OURS):
        best = _by_instance(races, name, lambda job: 100 * job.trace["gap"].min()).rows
        found.measured[f"best, {name}"] = OverSeeds(best)
        for first in (1, 3, 5):
            pair = best[:, first - 1 : first + 1]
            found.measured[f"best {first} and {first + 1}, {name}"] = OverSeeds(pair)
    assets = (stored_model(race[PRINTED][0]).asset for race in races.values())
    found.measured["states"] = [asset.nodes * asset.capacity for asset in assets]


def cells_won(job: Job, rival: Job) -> tuple[int, int]:
    """Return how many of the levels that a job reaches it reaches first, and the rival does."""
    times = [(_time_to(job, level), _time_to(rival, level)) for level in LEVELS]
    ended = rival.trace["seconds"].iloc[-1]
    return sum(a < b and a <= ended for a, b in times), sum(b < a < np.inf for a, b in times)


def _speed(found: Study, races: dict[int, Race], exact: dict[int, Job]) -> None:
    for rival in (BATCH, RTDP):
        cells = [list(map(cells_won, race[PRINTED], race[rival])) for race in races.values()]
        won, lost = np.sum(cells, axis=0).T
        found.measured |= {
            f"lead over {rival}": OverSeeds(won - lost),
            f"lost to {rival}": OverSeeds(lost),
        }
    seconds = np.array([job.get("seconds.solve") for job in exact.values()])
    found.measured["exact_seconds"] = seconds.round(1)
    for name in (PRINTED, OURS):
        times = _by_instance(races, name, lambda job: _time_to(job, 1)).rows
        found.measured[f"exact over {name}"] = OverSeeds(seconds / times)
