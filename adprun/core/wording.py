"""Numbers as a reader should see them."""

import math
from collections.abc import Iterator, Mapping, Sequence
from html import escape
from typing import Any

GENERAL = "myopic", "best_constant"  # baselines that any model has


def number(value: float | None, error: float | None = None) -> str:
    """Return a value with six decimals, or with no more digits than a visible error supports."""
    if value is None or not math.isfinite(value):
        return "n/a"
    is_lost_in_error = error is not None and abs(value) < 1e-3 and 1e-4 <= error < math.inf
    if value != 0 and not 1e-3 <= abs(value) < 1e12 and not is_lost_in_error:
        return f"{value:.6g}" + (f" ± {error:.2g}" if error and error > abs(value) * 1e-6 else "")
    if error is not None and math.isinf(error):
        return "n/a"
    if error is None or not error > 1e-6:
        return f"{value:.6f}"
    decimals = max(0, min(6, 1 - math.floor(math.log10(min(error, 1e12)))))
    return f"{value:z.{decimals}f} ± {error:.{decimals}f}"


def percent(fraction: float | None, error: float | None = None) -> str:
    if fraction is None or not math.isfinite(fraction):
        return "n/a"
    shown = brief(100 * fraction) + "%"
    return f"{shown} ± {brief(100 * error, 2)}%" if error and error > 1e-6 else shown


def brief(value: Any, digits: int = 3) -> str:
    if isinstance(value, list | tuple):
        shown = [brief(item, digits) for item in value[:16]]
        return "[" + ", ".join(shown + ["..."] * (len(value) > 16)) + "]"
    if isinstance(value, float):
        return f"{value:.0f}" if 10**digits <= abs(value) < 1e9 else f"{value:.{digits}g}"
    return "n/a" if value is None else str(value)


def gap_in_words(result: Mapping[str, Any]) -> str | None:
    """Return a result's gap as text, or None if it has none.

    A gap that cannot be told from zero is given by its upper end, unless that is negligible.
    """
    gap, error, most = (result.get(key) for key in ("gap", "gap_error", "gap_at_most"))
    blurred = gap is None or (result["evaluation"] != "exact" and gap <= (error or 0))
    if blurred and most is not None and (most > 0 or gap is None):
        return f"at most {percent(_rounded_up(most))}"
    if gap is None:
        return "unresolved" if result.get("unresolved") else seeming_gap(result)
    return percent(gap, error)


def seeming_gap(result: Mapping[str, Any]) -> str | None:
    """Return the distance from the grid's optimum, in words that do not call it proved."""
    optimum, grid_error = result.get("grid_optimum"), result.get("grid_error")
    if result.get("value") is None or optimum is None or grid_error is None:
        return None
    if not (abs(optimum) > grid_error and math.isfinite(result["value"] + result["value_error"])):
        return None
    distance = abs(optimum - result["value"])
    error = grid_error + result["value_error"]
    if distance <= 2 * error:
        return f"probably under {percent(_rounded_up((distance + error) / abs(optimum)))}"
    return f"about {percent(distance / abs(optimum), error / abs(optimum))}"


def _grid_in_words(score: Mapping[str, Any]) -> str:
    grid = score["grid"]
    sizes = [f"{' by '.join(map(str, grid['points']))} points"] if "points" in grid else []
    sizes += [f"{grid[name]:,} {name}" for name in ("cells", "steps") if name in grid]
    sizes += [f"{percent(grid['outside'])} of steps outside"] if grid["outside"] else []
    error = score["grid_error"]
    if error is None:
        standing = "its error is unknown, since a coarser grid has no optimum"
    else:
        standing = "the error is an estimate"
    return f"{number(score['grid_optimum'], error)} ({', '.join(sizes)}; {standing})"


def _rounded_up(fraction: float) -> float:
    unit = 10.0 ** (math.floor(math.log10(fraction)) - 1) if fraction > 0 else 1.0
    return math.ceil(fraction / unit - 1e-9) * unit


def as_lines(title: str, rows: Sequence[tuple[str, str]]) -> str:
    width = max((len(name) for name, _ in rows), default=0)
    return "\n".join([title, *(f"  {name:{width}}  {text}" for name, text in rows)])


def as_html(title: str, rows: Sequence[tuple[str, str]]) -> str:
    cells = (f"<tr><th>{escape(name)}</th><td>{escape(text)}</td></tr>" for name, text in rows)
    return f"<table><caption>{escape(title)}</caption>{''.join(cells)}</table>"


def meets_limits(score: Mapping[str, Any]) -> bool:
    return all(level["met"] for level in (score.get("limits") or {}).values())


def best_rule(result: Mapping[str, Any]) -> Any:
    """Return the best baseline that meets the limits, or None. The model's own come first."""
    known = [
        other
        for other in result["comparisons"]
        if other["kind"] == "baseline" and other["name"] != "random"
        if other["value"] is not None and meets_limits(other)
    ]
    sign = 1 if result["sense"] == "max" else -1
    return max(known, key=lambda o: (o["name"] not in GENERAL, sign * o["value"]), default=None)


def measure_in_words(measure: Mapping[str, Any]) -> str:
    if measure["value"] is None:
        return "unresolved" + (f": {measure['unresolved']}" if "unresolved" in measure else "")
    ratio = f" per {measure['per']}" if measure["per"] else ""
    return number(measure["value"], measure["error"]) + ratio


def _shortfall_in_words(score: Mapping[str, Any]) -> str | None:
    """Return the gap in the model's own units, or None if there is none to speak of."""
    shortfall, most = score.get("shortfall"), score.get("shortfall_at_most")
    if not most or score["gap"] == 0:
        return None
    if shortfall is None or shortfall <= most / 2:
        return f"at most {brief(_rounded_up(most))}"
    return number(shortfall, most - shortfall)


def _data_rows(data: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    """Yield the rows that say what counted chances leave in doubt."""
    text = f"the chances were counted from {data['observations']:,} observations"
    if data["value_low"] is None:
        yield "data", f"{text}, and {data['unresolved']}"
    else:
        ends = f"{brief(data['value_low'], 4)} to {brief(data['value_high'], 4)}"
        gap = "" if data["gap_high"] is None else f", and the gap up to {percent(data['gap_high'])}"
        yield "data", f"{text}; in truth the value may be from {ends}{gap} (95%)"
    if data["few"]:
        least = data["decisions"][0]
        example = f"action {least['action']} in state {least['state']}, on {least['observations']}"
        yield "thin", f"{data['few']:,} decision(s) rest on few observations, such as {example}"
    if untried := data["untried"]:
        example = f"action {untried[0]['actions'][0]} in state {untried[0]['state']}"
        yield "untried", f"some actions were never tried, such as {example}"


def _limit_in_words(level: Mapping[str, Any]) -> str:
    doubt = "unresolved" if level["value"] is None else "too close to tell"
    verdict = {True: "met", False: "broken", None: doubt}[level["met"]]
    price = "" if level["price"] is None else f", price {level['price']:.4g}"
    ratio = f" per {level['per']}" if level["per"] else ""
    terms = f"{level['side']} {level['limit']:g}"
    if "range" in level:
        terms = "from {:g} to {:g}".format(*level["range"])
    return f"{number(level['value'], level['error'])}{ratio} ({terms}: {verdict}{price})"


def score_rows(score: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    """Yield the rows that show a value, what it is held against, and its gap."""
    how = f"Monte Carlo, {score['paths']:,} paths, 95%" if score["paths"] else score["evaluation"]
    if score["value"] is not None:
        yield "value", f"{number(score['value'], score['value_error'])} ({how})"
    elif score["unresolved"]:
        yield "value", f"unresolved: {score['unresolved']}"
    for name, level in (score.get("limits") or {}).items():
        yield name, _limit_in_words(level)
    for name, measure in (score.get("measures") or {}).items():
        if name not in (score.get("limits") or {}):
            yield name, measure_in_words(measure)
    if score["optimum"] is not None:
        yield "optimum", number(score["optimum"], score["optimum_error"])
    elif score.get("grid"):
        yield "grid optimum", _grid_in_words(score)
    elif score["value"] is not None and not score["unresolved"] and score["bound"] is None:
        yield "optimum", "out of reach"
    if score["bound"] is not None:
        yield (
            "bound",
            f"{number(score['bound'], score['bound_error'] or None)} ({score['bound_method']})",
        )
    if score["value"] is not None and (gap := gap_in_words(score)):
        if score["unresolved"]:
            gap += f": {score['unresolved']}"
        elif score["gap"] is None and score["gap_at_most"] is None:
            gap += " (an estimate, and no proof)"
        yield "gap", gap
    if shortfall := _shortfall_in_words(score):
        yield "shortfall", shortfall
    if score.get("data"):
        yield from _data_rows(score["data"])
    if advice := (score.get("grid") or {}).get("advice"):
        yield "advice", advice
