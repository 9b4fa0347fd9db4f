"""What a run says beyond its value and its gap: measures, risk, counted data and sensitivity."""

from collections.abc import Iterator, Mapping, Sequence
from numbers import Real
from typing import Any

from adprun.core.wording import best_rule, measure_in_words, number, percent, seeming_gap
from adprun.reports.page import Chart, Grid, Panel, Series

Result = Mapping[str, Any]
SENSITIVITY_FILE = "sensitivity.csv"
ROWS_SHOWN = 30  # of a list that result.json has whole
_RISKS = {"p5": "5% quantile", "p50": "median", "p95": "95% quantile", "worst_5": "worst twentieth"}


def follow_up_rows(result: Result) -> Iterator[tuple[str, str]]:
    """Yield the rows for the terminal that have to wait for the baselines."""
    rule = best_rule(result)
    if rule and rule.get("measures"):
        levels = [f"{name} {measure_in_words(each)}" for name, each in rule["measures"].items()]
        yield "best rule", f"{rule['name']}, with {'; '.join(levels)}"
    if risk := result.get("risk"):
        yield "risk", _risk_in_words(risk)
    for row in result.get("sensitivity") or ():
        yield "vary", f"{row['setting']}={row['level']}: {_change_in_words(row)}"


def _risk_in_words(risk: Result) -> str:
    if risk.get("unresolved"):
        return f"unresolved: {risk['unresolved']}"
    shown = {name: _estimate(risk, name) for name in _RISKS}
    return (
        f"{_total_name(risk)}: 90% from {shown['p5']} to {shown['p95']}, "
        f"worst twentieth {shown['worst_5']}"
    )


def _estimate(risk: Result, name: str) -> str:
    value, error = risk[name], risk[f"{name}_error"]
    is_visible = error > 1e-6 * min(1, abs(value) or 1)
    return number(value, error) if is_visible else f"{value:.6g}"


def _total_name(risk: Result) -> str:
    if not (window := risk["window"]):
        return "a path's total"
    return f"the total over {window:g} {'steps' if isinstance(window, int) else 'units of time'}"


def _change_in_words(row: Result) -> str:
    if row["value"] is None:
        return f"unresolved: {row['unresolved']}"
    text = f"{number(row['value'], row['value_error'])}"
    text += f", a change of {number(row['change'], row['change_error'])}"
    if row["gap"] is not None:
        return f"{text}, gap {'at most ' * (row['optimum'] is None)}{percent(row['gap'])}"
    if row.get("unresolved"):
        return f"{text}, gap unresolved: {row['unresolved']}"
    seeming = seeming_gap(row)
    return f"{text}, gap {seeming} (an estimate)" if seeming else text


def follow_up_blocks(result: Result, objective: str) -> Iterator[Chart | Grid]:
    """Yield the report's tables and charts. `objective` is the name of the value."""
    rule = best_rule(result)
    rivals = {"this policy": result, **({f"best rule ({rule['name']})": rule} if rule else {})}
    if result.get("measures"):
        yield _measures(rivals, objective)
    risks = {name: each["risk"] for name, each in rivals.items() if _has_risk(each)}
    if _has_risk(result):
        yield from _risk(risks, result["sense"])
    if result.get("data"):
        yield from _data(result["data"])
    if rows := result.get("sensitivity"):
        yield Grid("The same policy on changed models", *sensitivity_table(rows))
        yield from _sensitivity_chart(result, objective)


def _has_risk(score: Result) -> bool:
    return bool(score.get("risk")) and not score["risk"].get("unresolved")


def _measures(rivals: Mapping[str, Result], objective: str) -> Grid:
    scores = list(rivals.values())
    rows = [[objective, *(number(score["value"], score["value_error"]) for score in scores)]]
    for name in scores[0]["measures"]:
        found = [(score.get("measures") or {}).get(name) for score in scores]
        rows.append([name, *(measure_in_words(each) if each else "n/a" for each in found)])
    return Grid("Measures", ["", *rivals], rows)


def _risk(risks: Mapping[str, Result], sense: str) -> Iterator[Chart | Grid]:
    total = _total_name(next(iter(risks.values())))
    rows = [
        [title, *(_estimate(risk, name) for risk in risks.values())]
        for name, title in _RISKS.items()
    ]
    yield Grid(f"Risk: {total}", ["", *risks], rows, typeset_as="risk")
    curves = []
    for name, risk in risks.items():
        count = len(risk["quantiles"])
        curves.append(Series(name, risk["quantiles"], [(k + 0.5) / count for k in range(count)]))
    better = "higher" if sense == "max" else "lower"
    panel = Panel(f"{total} ({better} is better)", "chance of that or less", curves, y_range=(0, 1))
    yield Chart("risk", f"The distribution of {total}", [panel])


def _data(data: Result) -> Iterator[Grid]:
    lists = {
        "The decisions that rest on the fewest observations": data["decisions"],
        "Actions that were never tried, and so cannot be chosen": data["untried"],
    }
    for caption, records in lists.items():
        if records:
            more = f" (the first {ROWS_SHOWN}; result.json has more)" * (len(records) > ROWS_SHOWN)
            rows = [list(record.values()) for record in records[:ROWS_SHOWN]]
            titles = [
                title.replace("stays_best", "share of draws in which it is best")
                for title in records[0]
            ]
            yield Grid(caption + more, titles, rows)


def sensitivity_table(rows: Sequence[Result]) -> tuple[list[str], list[list[Any]]]:
    """Return the titles and the rows of sensitivity.csv."""
    columns = list(dict.fromkeys(key for row in rows for key in row))
    return columns, [[row.get(key) for key in columns] for row in rows]


def _sensitivity_chart(result: Result, objective: str) -> Iterator[Chart]:
    """Yield a row of two panels for each setting: the value, and the loss by not solving again."""
    panels = []
    for setting, usual in result["usual_levels"].items():
        rows = [row for row in result["sensitivity"] if row["setting"] == setting]
        if all(row["level"] != usual for row in rows):
            rows.append({**result, "level": usual})
        rows = [row for row in rows if row["value"] is not None]
        if rows:
            panels += _sensitivity_panels(setting, rows, objective, result["sense"])
    if panels:
        caption = "How the value moves with each setting, and what is lost by not solving again"
        is_simulated = result["evaluation"] == "monte_carlo"
        yield Chart("sensitivity", caption, panels, band="95% errors" * is_simulated)


def _sensitivity_panels(
    setting: str, rows: list[Result], objective: str, sense: str
) -> list[Panel]:
    are_numbers = all(isinstance(row["level"], Real) for row in rows)
    rows = sorted(rows, key=lambda row: row["level"]) if are_numbers else rows
    places = [row["level"] if are_numbers else k for k, row in enumerate(rows)]
    ticks = [] if are_numbers else [str(row["level"]) for row in rows]

    def held(values: list[float], errors: list[float], x: list[Any]) -> Series:
        low, high = (
            [v + side * e for v, e in zip(values, errors, strict=True)] for side in (-1, 1)
        )
        return Series("the policy, held fixed", x, values, low, high, style="marked")

    fixed = held([row["value"] for row in rows], [row["value_error"] for row in rows], places)
    keys = [
        key
        for key in ("optimum", "grid_optimum", "bound")
        if any(r.get(key) is not None for r in rows)
    ]
    if not keys:
        return [Panel(setting, objective, [fixed], x_ticks=ticks)]
    best = keys[0]
    known = [
        (place, row) for place, row in zip(places, rows, strict=True) if row.get(best) is not None
    ]
    x = [place for place, _ in known]
    ideal = Series(best.replace("_", " "), x, [row[best] for _, row in known], style="reference")
    sign = 1 if sense == "max" else -1
    # A policy that breaks a limit could seem to beat the optimum.
    judged = [(place, row) for place, row in known if row.get("meets_limits", True)]
    losses = [sign * (row[best] - row["value"]) for _, row in judged]
    errors = [row["value_error"] + (row.get("grid_error") or 0) for _, row in judged]
    lost = held(losses, errors, [place for place, _ in judged])
    label = "lost by not solving again" + ", at most" * (best == "bound")
    return [
        Panel(setting, objective, [fixed, ideal], x_ticks=ticks),
        Panel(setting, label, [lost], x_ticks=ticks),
    ]
