"""Tables I and II and Figures 1 and 3 of Nascimento and Powell."""

import numpy as np

from adprun.core.wording import brief, number, percent
from adprun.envs.forward_contracts import ForwardContracts
from adprun.papers.study import Runs, Study, model_for, policy_for
from adprun.policies.slopes import SlopePolicy
from adprun.reports.jobs import Job, Jobs
from adprun.reports.page import Panel, Series
from adprun.reports.sweep_page import curves
from adprun.runs.api import solve

LEVELS = (10, 1, 0.1, 0.01, 0.001)  # gaps, in percent
DEFAULT, PRINTED, BATCH, RTDP, UNIFORM = "SPAR", "SPAR as printed", "Batch", "RTDP", "Uniform"

ByMethod = dict[str, Job]


def study(runs: Runs, quick: bool) -> Study:
    found = Study()
    instances = {i: _methods(runs, i) for i in runs["spar_exact"].by("env.instance")}
    exact = {job.get("env.instance"): job for job in runs["spar_exact"]}
    _instances(found, exact)
    _times(found, instances, exact)
    panels = [
        curves(f"instance {i}", {n: Jobs([j]) for n, j in m.items()}, "seconds")
        for i, m in instances.items()
    ]
    found.figure("gap_against_time", "The gap against time", *filter(None, panels))
    _figure_1(found, instances[min(instances)][DEFAULT])
    _figure_3(found, runs["spar_figure_3"])
    _measure(found, instances, exact)
    return found


def _methods(runs: Runs, instance: int) -> ByMethod:
    def only(preset: str, **settings: object) -> Job:
        return runs[preset].where({"env.instance": instance, **settings})[0]

    printed = runs["spar_as_printed"].where({"env.instance": instance})
    return {
        DEFAULT: only("spar_table_2", algo="spar"),
        PRINTED: printed.where({"algo.monotone": instance not in (3, 4)})[0],
        BATCH: only("spar_table_2", algo="spar_batch"),
        RTDP: only("spar_rtdp_table_2"),
        UNIFORM: only("spar_table_2", algo="spar_uniform"),
    }


def _instances(found: Study, exact: dict[int, Job]) -> None:
    rows = []
    for instance, job in exact.items():
        env = model_for(job).env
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
    """Seconds to the first checkpoint within a gap; infinite if there is none."""
    reached = job.trace["seconds"][100 * job.trace["gap"] <= level]
    return float(reached.min()) if len(reached) else np.inf


def _times(found: Study, instances: dict[int, ByMethod], exact: dict[int, Job]) -> None:
    rows: list[tuple[object, ...]] = []
    for instance, methods in instances.items():
        for name, job in methods.items():
            times = (
                "never" if (t := _time_to(job, level)) == np.inf else brief(t) for level in LEVELS
            )
            rows.append((instance, name, *times, percent(job.get("gap"), job.get("gap_error"))))
        rows.append(
            (
                instance,
                "exact, on the fine grid",
                *[brief(exact[instance].get("seconds.solve"))] * len(LEVELS),
                "0%",
            )
        )
    columns = ["instance", "method", *(f"{level:g}%" for level in LEVELS), "final gap"]
    found.table("table_2", "Seconds to the first checkpoint within each gap", columns, rows)


def _figure_1(found: Study, job: Job) -> None:
    model = model_for(job)
    stage, node = model.asset.stages - 1, round(20 / model.asset.step)
    optimal = solve(model.env).policy
    assert isinstance(optimal, SlopePolicy)
    learned, true = (policy.slopes[stage, node] for policy in (policy_for(job, model), optimal))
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


def _figure_3(found: Study, jobs: Jobs) -> None:
    methods = jobs.by("algo")
    gaps = {name: 100 * group.column("gap") for name, group in methods.items()}
    steps = methods["exact"].column("env.price_step")
    against_time = [
        Series(n, g.column("seconds.solve"), gaps[n], style="marked") for n, g in methods.items()
    ]
    against_step = [Series(name, steps, gap, style="marked") for name, gap in gaps.items()]
    panels = (
        Panel(label, "gap (%)", series, x_scale="log", y_scale="log")
        for label, series in (("seconds", against_time), ("price step", against_step))
    )
    found.figure("figure_3", "Quality against time on instance 5, over price steps", *panels)
    times = {name: group.column("seconds.solve") for name, group in methods.items()}
    found.measured["same_grid_time"] = np.min(times["spar"] / times["exact"])
    found.measured["coarse_grid_ratio"] = (gaps["spar"] / gaps["exact"])[steps.argmax()]


def _measure(found: Study, instances: dict[int, ByMethod], exact: dict[int, Job]) -> None:
    def best_gaps(name: str, chosen: tuple[int, ...] = (1, 2, 3, 4, 5, 6)) -> list[float]:
        return [100 * m[name].trace["gap"].min() for i, m in instances.items() if i in chosen]

    def wins(name: str) -> int:
        """The cells of Table II that this method reaches sooner than SPAR."""
        return sum(
            _time_to(m[name], x) < _time_to(m[DEFAULT], x)
            for m in instances.values()
            for x in LEVELS
        )

    found.measured |= {
        "uniform": best_gaps(UNIFORM),
        "default": best_gaps(DEFAULT),
        "printed": best_gaps(PRINTED),
        "default_1_2": best_gaps(DEFAULT, (1, 2)),
        "default_3_4": best_gaps(DEFAULT, (3, 4)),
        "printed_3_4": best_gaps(PRINTED, (3, 4)),
        "default_5_6": best_gaps(DEFAULT, (5, 6)),
        "batch_wins": wins(BATCH),
        "rtdp_wins": wins(RTDP),
        "exact_seconds": [job.get("seconds.solve") for job in exact.values()],
        "exact_to_spar": [
            exact[i].get("seconds.solve") / _time_to(m[DEFAULT], 1) for i, m in instances.items()
        ],
        "states": [
            (asset := model_for(m[DEFAULT]).asset).nodes * asset.capacity
            for m in instances.values()
        ],
    }
