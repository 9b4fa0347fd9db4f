"""A simple rule in a run's summary and report: its text, and the frontier of size against gap."""

from collections.abc import Iterator, Mapping
from typing import Any

from adprun.core.wording import GENERAL, gap_in_words, meets_limits, number, percent
from adprun.reports.page import Chart, Grid, Panel, Series

Result = Mapping[str, Any]
# A longer text is cut down to its function `act` at the terminal.
LINES_SHOWN = 40
_SCORED = "value", "value_error", "gap", "gap_error", "gap_at_most"


def with_scored_frontier(result: Result) -> dict[str, Any]:
    """Return the result's parameters, with each rule of a frontier beside its own score."""
    parameters = dict(result["parameters"])
    if is_simple_rule(result):
        parameters["frontier"] = [
            rule | {key: _score_of(rule, result).get(key) for key in _SCORED}
            for rule in parameters["frontier"]
        ]
    return parameters


def is_simple_rule(result: Result) -> bool:
    return result["settings"]["algo"]["_target_"].endswith(".simple_rule.SimpleRuleSearch")


def _score_of(rule: Result, result: Result) -> Result:
    if rule["size"] == result["parameters"]["size"]:
        return result
    companions = (each for each in result["comparisons"] if each["kind"] == "companion")
    return next((each for each in companions if each["name"] == rule["name"]), {})


def rule_rows(result: Result) -> Iterator[tuple[str, str]]:
    """Yield the summary's rows. The rule comes last, on lines of its own that can be pasted."""
    parameters = result["parameters"]
    if (share := parameters["repaired"]) is not None:
        words = f"about {percent(round(share, 2))}" if share >= 0.005 else "under 1%"
        yield "repaired", f"{words} of its choices, where it asks for what is not allowed"
    text = parameters["rule"].strip()
    if text.count("\n") >= LINES_SHOWN and "def act(" in text:
        act = text[text.index("def act(") :].split("\n\n")[0]
        text = f"{act}\n\n# This is a part. `adprun export` writes the whole."
    yield "rule", f"of size {parameters['size']}:\n\n{text}\n"


def frontier_blocks(result: Result, objective: str) -> Iterator[Chart | Grid]:
    rules = result["parameters"]["frontier"]
    scores = [_score_of(rule, result) for rule in rules]
    shared = {key: result.get(key) for key in ("grid_optimum", "grid_error")}
    rows = [
        [
            rule["size"],
            rule["rule"],
            number(score["value"], score["value_error"]),
            gap_in_words({**score, **shared}) or "n/a",
        ]
        for rule, score in zip(rules, scores, strict=True)
        if score
    ]
    yield Grid("The best rule of each size", ["size", "rule", objective, "gap"], rows, "frontier")

    scored = [
        (rule["size"], s)
        for rule, s in zip(rules, scores, strict=True)
        if s.get("value") is not None
    ]
    if not scored:
        return
    title, height = _heights(result, objective)
    sizes = [size for size, _ in scored]
    series = [Series("simple rules", sizes, [height(score) for _, score in scored], style="marked")]
    ends = [sizes[0] - 0.3, sizes[-1] + 0.3]
    for other in result["comparisons"]:
        is_own = other["kind"] == "baseline" and other["name"] not in (*GENERAL, "random")
        if (
            (is_own or other["name"] == "teacher")
            and other["value"] is not None
            and meets_limits(other)
        ):
            style: Any = "line" if is_own else "reference"
            series.append(Series(other["name"], ends, [height(other)] * 2, style=style))
    scale: Any = "linear" if title == objective else "symlog"
    panel = Panel("size of the rule", title, series, y_scale=scale)
    yield Chart("frontier", "The price of simplicity", [panel])


def _heights(result: Result, objective: str) -> tuple[str, Any]:
    """Return the title of the vertical axis, and a function from a score to its place there."""
    titles = {
        "optimum": "gap (%)",
        "grid_optimum": "estimated gap (%)",
        "bound": "distance from the bound (%)",
    }
    sign = 1 if result["sense"] == "max" else -1
    for key, title in titles.items():
        if best := result.get(key):
            return title, lambda score: 100 * sign * (best - score["value"]) / abs(best)
    return objective, lambda score: score["value"]
