"""The report of one run, and its summary for the terminal."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from adprun.core.wording import (
    GENERAL,
    brief,
    gap_in_words,
    meets_limits,
    number,
    percent,
    score_rows,
)
from adprun.reports.follow_ups import follow_up_blocks, follow_up_rows
from adprun.reports.frontier import frontier_blocks, is_simple_rule, rule_rows
from adprun.reports.page import Chart, Grid, Page, Panel, Scale, Series

Result = Mapping[str, Any]
Trace = Sequence[Mapping[str, Any]]

LARGE_GAP = 0.01
RACERS_SHOWN = 8
_ABOUT_THE_RUN = "rule", "start", "ended", "winner", "race"  # of the parameters
_GIVEN = "adprun.algos.fixed.Fixed", "adprun.algos.saved.Saved"  # they have nothing to converge to
_PROGRESS: dict[str, tuple[str, Scale]] = {  # the first of these that a trace has is plotted
    "error": ("proved error", "log"),
    "change": ("largest change in a value", "log"),
    "changed_actions": ("actions changed", "linear"),
    "candidate": ("value of each candidate", "linear"),
    "objective": ("objective of the linear program", "linear"),
    "weight_norm": ("norm of the weights", "linear"),
    "theta_0": ("first parameter", "linear"),
    "theta_size": ("largest parameter", "linear"),
    "weight": ("weight of the heaviest policy", "linear"),
    "mean_first_slope": ("mean slope at the first stage", "linear"),
}


def objective_name(result: Result) -> str:
    kind = {"finite": "finite-horizon"}.get(result["criterion"], result["criterion"])
    return f"{kind} {'reward' if result['sense'] == 'max' else 'cost'}"


def title(result: Result) -> str:
    details = [
        f"{key} {result[key]:g}" for key in ("discount", "horizon") if result[key] is not None
    ]
    what = ", ".join([objective_name(result), *details, f"seed {result['seed']}"])
    return f"{result['algo']} on {result['env']} ({what})"


def answer_rows(result: Result) -> Iterator[tuple[str, str]]:
    """Yield the rows of a run's summary that are known once its policy is scored."""
    for name, text in score_rows(result):
        yield name, text + _alarm(result) * (name == "gap")
    if result["estimate"] not in (None, result.get("grid_optimum")):
        shown = number(result["estimate"], result["estimate_error"])
        yield "estimate", f"{shown} ({_standing(result)})"
    if "winner" in result["parameters"]:
        yield "winner", result["parameters"]["winner"]
    if is_simple_rule(result):
        yield from rule_rows(result)
    elif "rule" in (parameters := result["parameters"]):
        values = [
            f"{key}={brief(value, 6)}"
            for key, value in parameters.items()
            if key not in _ABOUT_THE_RUN
        ]
        yield "rule", " ".join([parameters["rule"], *values])
    for name in ("weights", "theta", "threshold"):
        if name in result["parameters"]:
            yield name, brief(result["parameters"][name], 5)


def further_rows(result: Result) -> Iterator[tuple[str, str]]:
    """Yield the rows that have to wait for the baselines."""
    for other in result["comparisons"]:
        if other["kind"] == "companion":
            other = {**other, **{key: result.get(key) for key in ("grid_optimum", "grid_error")}}
            yield (
                other["name"],
                f"{number(other['value'], other['value_error'])}, "
                f"gap {gap_in_words(other) or 'n/a'}",
            )
    yield from _against_the_best_baseline(result)
    yield from follow_up_rows(result)
    if result.get("plain_python"):
        yield "route", "plain Python, since the model is too small to repay compiling"
    seconds = result["seconds"]
    times = f"{seconds['solve']:.2f} s solving, {seconds['evaluate']:.2f} s scoring"
    if result["settings"]["algo"]["_target_"] in _GIVEN:
        yield "time", times.replace("solving", "preparing")
    else:
        yield "stop", f"{result['stop']} ({times})"


def _against_the_best_baseline(result: Result) -> Iterator[tuple[str, str]]:
    """Yield the lead over the best baseline: with no optimum, or from it to the user's rule."""
    known = [o for o in result["comparisons"] if o["kind"] == "baseline" and o["lead"] is not None]
    known = [other for other in known if other["name"] != "random"]  # beating that says nothing
    known = list(filter(meets_limits, known)) if meets_limits(result) else []
    if result["optimum"] is not None:
        known = [other for other in known if result["exact"] and other["name"] not in GENERAL]
    if known:
        best = min(known, key=lambda other: other["lead"])
        size = percent(abs(best["lead"]), best["lead_error"])
        side = "better" if best["lead"] > 0 else "worse"
        same = best["lead"] == 0
        yield (
            "against",
            f"the same as {best['name']}" if same else f"{size} {side} than {best['name']}",
        )


def _alarm(result: Result) -> str:
    if result["gap"] is None or result["gap"] - result["gap_error"] <= LARGE_GAP:
        return ""
    learned = result["stop"] == "converged" and (result["estimate"] is not None)
    return f" (far from optimal{', although the method converged' * learned})"


def _standing(result: Result) -> str:
    """Return what the algorithm's estimate is worth, in words."""
    if result["estimate_error"] is not None:
        return f"proved to {result['estimate_error']:.1e}"
    if result["exact"]:
        return "with no bound on its error"
    return "a proved bound" if result["parameters"].get("proved") else "the algorithm's own belief"


def run_page(result: Result, trace: Trace, policy_charts: Sequence[Chart | Grid]) -> Page:
    charts = [
        *(frontier_blocks(result, objective_name(result)) if is_simple_rule(result) else ()),
        *_comparison(result),
        *follow_up_blocks(result, objective_name(result)),
        *_race(result),
        *_convergence(result, trace),
        *policy_charts,
    ]
    settings = result["settings"]
    listed = [
        (f"{group}.{key}", "null" if value is None else brief(value, 6))
        for group in ("env", "algo", "eval")
        for key, value in settings[group].items()
    ]
    blocks: list[Chart | Grid] = [
        Grid("Result", ["", objective_name(result)], [*answer_rows(result), *further_rows(result)]),
        *charts,
        Grid("Settings", ["setting", "value"], listed),
    ]
    return Page(title(result), _verdict(result), result["notes"], blocks)


def _verdict(result: Result) -> str:
    if result["stop"] == "diverged":
        return "The run diverged, and left no policy."
    if not meets_limits(result):
        return "The policy is not shown to meet the limits, so it has no gap."
    if result["gap"] is None and result["gap_at_most"] is None:
        if not result["unresolved"] and (gap := gap_in_words(result)):
            return f"The policy is {gap} from optimal. That is an estimate, and no proof."
        return "The distance from optimal is not known for this run."
    if result.get("data"):
        return (
            f"The policy is {gap_in_words(result)} from optimal on the counted model. The true "
            "chances are not known, so it may do worse; see the row `data`."
        )
    if result["gap"] == 0 and result["evaluation"] == "exact":
        return "The policy is optimal, to within the proved errors."
    return f"The policy is {gap_in_words(result)} from optimal."


def _references(result: Result) -> Iterator[tuple[str, float]]:
    if result["optimum"] is not None:
        yield "optimum", result["optimum"]
    if result.get("grid_optimum") is not None:
        yield "grid optimum", result["grid_optimum"]
    if result["bound"] is not None:
        yield f"bound ({result['bound_method']})", result["bound"]


def _dots(label: str, entries: Sequence[Result]) -> Series:
    known = [entry for entry in entries if entry["value"] is not None]
    x = [entry["value"] for entry in known]
    low, high = ([e["value"] + side * (e["value_error"] or 0) for e in known] for side in (-1, 1))
    names = [entry["name"] + " (misses a limit)" * (not meets_limits(entry)) for entry in known]
    return Series(label, x, names, low, high)


def _comparison(result: Result) -> Iterator[Chart]:
    if result["value"] is None:
        return
    others = result["comparisons"]
    of_run = [{**result, "name": result["algo"]}, *(o for o in others if o["kind"] == "companion")]
    series = [
        _dots("this run", of_run),
        _dots("baselines", [o for o in others if o["kind"] == "baseline"]),
    ]
    series += [Series(name, [value], [], style="reference") for name, value in _references(result)]
    panel = Panel(_value_axis(result), "policy", [s for s in series if s.x], kind="dots")
    yield Chart(
        "comparison", "The policy's value beside the best possible and the baselines", [panel]
    )


def _race(result: Result) -> Iterator[Chart]:
    """Yield the race's leaders.

    Stragglers are left out, since they would squeeze the leaders together.
    """
    race = [row for row in result["parameters"].get("race", []) if row["value"] is not None]
    if race:
        best = race[0]["value"]
        near = race[:2] + [row for row in race[2:] if abs(row["value"] - best) < abs(best)]
        leaders = _dots("in the race", near[:RACERS_SHOWN])
        panel = Panel(_value_axis(result), "policy", [leaders], kind="dots")
        yield Chart("race", "The leaders of the race, on the algorithm's own paths", [panel])


def _value_axis(result: Result) -> str:
    better = "higher" if result["sense"] == "max" else "lower"
    return f"{objective_name(result)} ({better} is better)"


def _convergence(result: Result, trace: Trace) -> Iterator[Chart]:
    axis = "samples" if trace and "samples" in trace[0] else "iteration"

    def line(label: str, key: str, style: Any = "line") -> Series:
        rows = [row for row in trace if row.get(key) is not None and row.get(axis)]
        return Series(label, [row[axis] for row in rows], [row[key] for row in rows], style=style)

    panels = []
    scale: Scale = "log" if axis == "samples" else "linear"
    values = [line("true value", "value", "marked"), line("own estimate", "estimate")]
    if values := [series for series in values if len(series.x) > 1]:
        ends = [min(s.x[0] for s in values), max(s.x[-1] for s in values)]
        values += [
            Series(name, ends, [y] * 2, style="reference") for name, y in _references(result)
        ]
        panels.append(Panel(axis, objective_name(result), values, x_scale=scale))
    for key, (label, y_scale) in _PROGRESS.items():
        if (series := line("", key, "marked" if len(trace) < 30 else "line")).x:
            y_scale = y_scale if min(series.y) > 0 else "linear"
            panels.append(Panel(axis, label, [series], x_scale=scale, y_scale=y_scale))
            break
    if panels:
        yield Chart("convergence", "Convergence", panels)
