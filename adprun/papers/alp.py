"""Figure 1 and the counterexample of de Farias and Van Roy (2002), and a check of Theorem 2."""

import numpy as np

from adprun.api import solve
from adprun.compiling.streams import generator
from adprun.core.arrays import Floats
from adprun.core.wording import brief, number, percent
from adprun.exact.chains import long_run_law
from adprun.features.choice import choose_features
from adprun.models.model import Model
from adprun.papers.study import Runs, Study, stored_model
from adprun.reports.jobs import Job, Jobs
from adprun.reports.page import Panel, Series

PERTURBATIONS = 60


def study(runs: Runs, quick: bool) -> Study:
    found = Study()
    (first,) = runs["queue_counterexample"]
    recipe = runs["queue_two_phase"]
    model = stored_model(first)
    exact = solve(model.env)
    assert exact.bias is not None and exact.estimate is not None
    fits = {"first phase": first} | {
        f"second phase, rho = {r}": j[0] for r, j in recipe.by("algo.rho").items()
    }
    features = choose_features(model, None).at(model.states)[:, 1:]
    fitted = {name: features @ job.get("parameters.weights") for name, job in fits.items()}
    _figure_1(found, exact.bias, fitted)
    _counterexample(found, fits)
    _buffers(found, runs["queue_buffers"], runs["queue_buffers_two_phase"])
    _bases(found, runs["queue_bases"])
    _ties(found, model, fitted)
    _theorem_2(found, model, exact.estimate, exact.bias, fitted)
    found.measured["short_queue_share"] = _greedy_law(model, exact.bias)[0][:21].sum()
    return found


def _figure_1(found: Study, true: Floats, fitted: dict[str, Floats]) -> None:
    def panel(length: int, title: str) -> Panel:
        series = [Series(name, range(length), h[:length]) for name, h in fitted.items()]
        series.append(Series("true", range(length), true[:length], style="reference"))
        return Panel("jobs in the queue", "differential cost", series, title=title)

    caption = "The differential cost function and its approximations"
    found.figure("figure_1", caption, panel(len(true), "all states"), panel(21, "short queues"))


def _counterexample(found: Study, fits: dict[str, Job]) -> None:
    rows = [
        (
            name,
            number(job.get("estimate")),
            brief(job.get("parameters.weights"), 6),
            number(job.get("value")),
            percent(job.get("gap")),
        )
        for name, job in fits.items()
    ]
    first, *second = fits.values()
    columns = ["method", "lower bound", "weights", "cost of the greedy policy", "gap"]
    found.table(
        "counterexample",
        f"The counterexample; the optimum is {number(first.get('optimum'))}",
        columns,
        rows,
    )
    best = min(second, key=lambda job: job.get("value"))
    found.measured |= {
        "bound_shortfall": 100 * (1 - first.get("estimate") / first.get("optimum")),
        "first_phase_cost": first.get("value"),
        "best_rho": best.get("algo.rho"),
        "second_phase_cost": best.get("value"),
        "cubic_weight": best.get("parameters.weights")[-1],
    }


def _buffers(found: Study, single: Jobs, two_phase: Jobs) -> None:
    methods = {
        "first phase": single,
        "two phases, the paper's recipe": two_phase.where({"algo.search": False}),
        "two phases, with the search": two_phase.where({"algo.search": True}),
    }
    buffers = single.column("env.buffer")
    optimum = single.column("optimum")
    costs = {name: jobs.column("value") for name, jobs in methods.items()}
    series = [Series(name, buffers, cost, style="marked") for name, cost in costs.items()]
    series.append(Series("optimum", buffers, optimum, style="reference"))
    panel = Panel("buffer size", "average cost", series, x_scale="log", y_scale="log")
    found.figure("cost_against_buffer", "The greedy policy's cost against the buffer size", panel)
    rows = [
        (int(b), *map(number, row))
        for b, *row in zip(buffers, optimum, *costs.values(), strict=True)
    ]
    found.table("buffers", "The same, in numbers", ["buffer", "optimum", *costs], rows)
    shown = np.isin(buffers, (100, 200, 1000))
    first, recipe, searched = (cost[shown] for cost in costs.values())
    found.measured |= {
        "first_phase_growth": first[-1] / first[0],
        "recipe_costs": recipe,
        "searched_gaps": 100 * (searched / optimum[shown] - 1),
    }


def _bases(found: Study, jobs: Jobs) -> None:
    """Measure how much of the counterexample is owed to our choice of basis."""
    rows = []
    for basis, group in jobs.by("algo.features").items():
        shortfalls = 100 * (1 - group.column("estimate") / group.column("optimum"))
        found.measured |= {
            f"{basis}_shortfall": shortfalls[0],
            f"{basis}_costs": group.column("value"),
        }
        rows += [
            (basis, job.get("env.buffer"), f"{shortfall:.3g}%", number(job.get("value")))
            for job, shortfall in zip(group, shortfalls, strict=True)
        ]
    columns = ["basis", "buffer", "bound below the optimum", "cost of the greedy policy"]
    found.table("bases", "The first phase under other bases; ours is busy_cubic", columns, rows)


def _ties(found: Study, model: Model, fitted: dict[str, Floats]) -> None:
    """Measure two costs that say how little the matches with the paper's prove."""
    mdp = model.table.mdp
    last = list(fitted.values())[-1]
    worth = mdp.action_values(-last).reshape(mdp.states, -1)
    tied = np.isclose(worth, worth.max(axis=1, keepdims=True), rtol=1e-9, atol=0)
    rules = {"slowest": np.zeros(mdp.states, int), "faster_tie": tied.cumsum(axis=1).argmax(axis=1)}
    for name, rule in rules.items():
        chain = mdp.chain(rule)
        law = long_run_law(chain.transitions, model.space.start)
        found.measured[f"{name}_cost"] = -law @ chain.reward


def _greedy_law(model: Model, costs: Floats) -> tuple[Floats, float]:
    """Return the stationary law and the average cost of the policy greedy for these costs."""
    chain = model.table.mdp.chain(model.table.mdp.greedy(-costs))
    law = long_run_law(chain.transitions, model.space.start)
    return law, -float(law @ chain.reward)


def _theorem_2(
    found: Study, model: Model, optimum: float, true: Floats, fitted: dict[str, Floats]
) -> None:
    """Plot Theorem 2's bound against the true excess cost.

    The theorem needs h <= h*. Lowering h until that holds leaves its greedy policy alone.
    """
    rng = generator(0, "theorem 2")
    sizes = np.geomspace(30, 3_000, PERTURBATIONS)
    groups = {
        "perturbations of the true function": [true - rng.uniform(0, s, len(true)) for s in sizes],
        "the programs' solutions": list(fitted.values()),
    }
    series = []
    ratios = []
    for name, functions in groups.items():
        points = []
        for h in functions:
            law, cost = _greedy_law(model, h)
            points.append((law @ (true - h + np.max(h - true)), max(cost - optimum, 0)))
        bounds, excess = np.array(points).T
        ratios += list(excess / bounds)
        series.append(Series(name, bounds[excess > 1e-6], excess[excess > 1e-6], style="points"))
    ends = [min(np.min(s.x) for s in series), max(np.max(s.x) for s in series)]
    series.append(Series("the bound", ends, ends, style="reference"))
    panel = Panel(
        "weighted distance from h to h*",
        "excess average cost",
        series,
        x_scale="log",
        y_scale="log",
    )
    found.figure("theorem_2", "Theorem 2: no point may lie above the line", panel)
    found.measured["theorem_2_ratio"] = max(ratios)
