"""Numbers as a reader should see them."""

import math
from typing import Any


def number(value: float | None, error: float | None = None) -> str:
    """Six decimals, or no more digits than a visible error supports."""
    if value is None or not math.isfinite(value):
        return "n/a"
    if value != 0 and not 1e-3 <= abs(value) < 1e12:
        return f"{value:.6g}" + (f" ± {error:.2g}" if error and error > abs(value) * 1e-6 else "")
    if error is None or not error > 1e-6:
        return f"{value:.6f}"
    decimals = max(0, min(6, 1 - math.floor(math.log10(min(error, 1e12)))))
    return f"{value:.{decimals}f} ± {error:.{decimals}f}"


def percent(fraction: float | None, error: float | None = None) -> str:
    if fraction is None or not math.isfinite(fraction):
        return "n/a"
    shown = brief(100 * fraction) + "%"
    return f"{shown} ± {100 * error:.2g}%" if error and error > 1e-6 else shown


def brief(value: Any, digits: int = 3) -> str:
    if isinstance(value, list | tuple):
        shown = [brief(item, digits) for item in value[:16]]
        return "[" + ", ".join(shown + ["..."] * (len(value) > 16)) + "]"
    if isinstance(value, float):
        return f"{value:.0f}" if 10**digits <= abs(value) < 1e9 else f"{value:.{digits}g}"
    return "n/a" if value is None else str(value)
