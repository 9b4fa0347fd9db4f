"""A paper's claims, and verdicts computed from measurements.

A claim names a `measure` and one test of it: `within` a fraction of the `paper`'s number (of each,
for a list), `at_least` or `at_most`. It lists what of ours it `assumes`. It is

- reproduced, if it passes its test;
- not reproduced, if it fails and assumes nothing;
- not comparable, if it fails under an assumption, or has no test, or the seeds do not settle it.

Its `why` explains a failure, and its `note` is always shown.
Both may quote a measurement, as {name}.
"""

import re
from collections import Counter
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy import stats

from adprun.core.arrays import Floats
from adprun.core.wording import brief
from adprun.reports.page import Grid

VERDICTS = ("reproduced", "not reproduced", "not comparable")
Finding = Literal["passes", "fails", "unsettled", "untested"]


class OverSeeds(NamedTuple):
    """A measurement that is random: a number, or a list of them, for each seed."""

    rows: Any


class Judged(NamedTuple):
    claim: str
    paper: str
    measured: str
    verdict: str
    reason: str
    assumes: str


def median_interval(measurement: Any) -> tuple[Floats, Floats, Floats]:
    """The median, and order statistics that hold the true one with 95% confidence.

    Five seeds give their whole range, and 94%. Fewer give no interval.
    """
    if not isinstance(measurement, OverSeeds):
        exact = np.array(measurement, float)
        return exact, exact, exact
    rows = np.sort(np.array(measurement.rows, float), axis=0)
    middle = np.median(rows, axis=0)
    if len(rows) < 5:
        return middle, np.full_like(middle, -np.inf), np.full_like(middle, np.inf)
    outer = max(0, int(stats.binom.ppf(0.025, len(rows), 0.5)) - 1)
    return middle, rows[outer], rows[-1 - outer]


def _tested(claim: Mapping[str, Any], measurement: Any) -> tuple[Finding, str]:
    """What the test finds, and the test in words."""
    if "within" in claim:
        printed = np.array(claim["paper"], float)
        room = claim["within"] * np.abs(printed)
        least, most = printed - room, printed + room
        near = f"within {100 * claim['within']:g}% of" if claim["within"] else "equal to"
        words = f"{near} the paper's"
    elif "at_least" in claim:
        least, most, words = claim["at_least"], np.inf, f"at least {claim['at_least']:g}"
    elif "at_most" in claim:
        least, most, words = -np.inf, claim["at_most"], f"at most {claim['at_most']:g}"
    else:
        return "untested", ""
    middle, low, high = median_interval(measurement)
    if np.any((high < least) | (low > most)):
        return "fails", words
    passes = np.all((least <= low) & (high <= most) & ~np.isnan(middle))
    return "passes" if passes else "unsettled", words


def _shown(measurement: Any, unit: str = "") -> str:
    middle, low, high = median_interval(measurement)
    unit = unit if unit[:1] in "%" else f" {unit}"
    if not isinstance(measurement, OverSeeds):
        return brief(middle.tolist(), 7 if np.all(middle % 1 == 0) else 5) + unit
    ends = " to ".join(brief(end.tolist(), 4) for end in (low, high))
    spread = f"; {ends}" if middle.ndim == 0 and np.isfinite(low) else ""
    return f"{brief(middle.tolist(), 4)}{unit} ({len(measurement.rows)} seeds{spread})"


def judge(claim: Mapping[str, Any], measurements: Mapping[str, Any]) -> Judged:
    measurement, assumes = measurements[claim["measure"]], "; ".join(claim.get("assumes", []))
    finding, test = _tested(claim, measurement)
    why = claim.get("why", "")
    several = np.ndim(median_interval(measurement)[0]) > 0
    verdict, reason = {
        "passes": ("reproduced", f"{'Each is' if several else 'It is'} {test}."),
        "fails": (
            "not comparable" if assumes else "not reproduced",
            f"{'Not all are' if several else 'It is not'} {test}. {why}",
        ),
        "unsettled": ("not comparable", f"The runs do not settle whether it is {test}."),
        "untested": ("not comparable", why),
    }[finding]
    reason = f"{reason} {claim.get('note', '')}"
    reason = re.sub(r"\{(.+?)\}", lambda name: _shown(measurements[name[1]]), reason)
    shown = _shown(measurement, claim.get("unit", ""))
    return Judged(
        claim["claim"], brief(claim["paper"], 7), shown, verdict, " ".join(reason.split()), assumes
    )


def claims_table(claims: list[Any], measurements: Mapping[str, Any], quick: bool) -> Grid:
    judged = [judge(claim, measurements) for claim in claims]
    rows = [row._replace(verdict="", reason="") for row in judged] if quick else judged
    return Grid("The paper's claims", Judged._fields, rows, "claims")


def beyond_table(variants: list[Any], measurements: Mapping[str, Any], quick: bool) -> Grid:
    """Our own variants, held to the paper's figures. They say nothing for or against the paper."""
    words = {"passes": "{}", "fails": "not {}", "unsettled": "unsettled", "untested": ""}
    rows = []
    for variant in variants:
        finding, test = _tested(variant, measurements[variant["measure"]])
        rows.append(
            (*judge(variant, measurements)[:3], "" if quick else words[finding].format(test))
        )
    return Grid("Beyond the paper", ["our variant", "paper", "measured", "outcome"], rows, "beyond")


def tally(claims: Grid) -> str:
    counts = Counter(Judged(*row).verdict for row in claims.rows)
    judged = set(counts) - {""}
    return ", ".join(f"{counts[verdict]} {verdict}" for verdict in VERDICTS) + "." if judged else ""
