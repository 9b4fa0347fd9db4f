"""A paper's claims, and outcomes computed from measurements.

A claim names a `measure` and one test of it: `within` a fraction of the `paper`'s number (of each,
for a list), `at_least` or `at_most`. The measurement *agrees* if its whole interval passes,
*differs* if all of that fails, and is otherwise *unsettled*. A claim with no test is *untestable*.
Whatever the outcome, its basis is *our reading* if it `assumes` anything, and else *as printed*.

A difference has a `cause`, which several claims may share, and perhaps a `why` of its own.
A `note` is always shown. Each may quote a measurement, as {name}.
"""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy import stats

from adprun.core.arrays import Floats
from adprun.core.wording import brief
from adprun.reports.page import Grid

Outcome = Literal["agrees", "differs", "unsettled", "untestable"]
SHOWN = "claim", "paper", "measured", "test", "outcome", "basis"
NO_CAUSE = "We have not found the cause."


class OverSeeds(NamedTuple):
    """A measurement that is random: a number, or a list of them, for each seed."""

    rows: Any


class Judged(NamedTuple):
    claim: str
    paper: str
    measured: str
    verdict: str  # an older summary of the outcome and the basis, which programs may read
    reason: str
    assumes: str
    outcome: str
    basis: str
    test: str
    cause: str


def median_interval(measurement: Any) -> tuple[Floats, Floats, Floats]:
    """Return the median, and order statistics that hold the true one with 95% confidence.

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


def _tested(claim: Mapping[str, Any], measurement: Any) -> tuple[Outcome, str]:
    """Return what the test finds, and the test in words."""
    if "within" in claim:
        printed = np.array(claim["paper"], float)
        room = claim["within"] * np.abs(printed)
        least = printed - room
        most = printed + room
        near = f"within {100 * claim['within']:g}% of" if claim["within"] else "equal to"
        words = f"{near} the paper's"
    elif "at_least" in claim:
        least = claim["at_least"]
        most = np.inf
        words = f"at least {claim['at_least']:g}"
    elif "at_most" in claim:
        least = -np.inf
        most = claim["at_most"]
        words = f"at most {claim['at_most']:g}"
    else:
        return "untestable", ""
    middle, low, high = median_interval(measurement)
    if np.any((high < least) | (low > most)):
        return "differs", words
    passes = np.all((least <= low) & (high <= most) & ~np.isnan(middle))
    return "agrees" if passes else "unsettled", words


def _shown(measurement: Any, unit: str = "") -> str:
    middle, low, high = median_interval(measurement)
    unit = unit if unit[:1] in "%" else f" {unit}"
    if not isinstance(measurement, OverSeeds):
        return brief(middle.tolist(), 7 if np.all(middle % 1 == 0) else 5) + unit
    ends = " to ".join(brief(end.tolist(), 4) for end in (low, high))
    spread = f"; {ends}" if middle.ndim == 0 and np.isfinite(low) else ""
    return f"{brief(middle.tolist(), 4)}{unit} ({len(measurement.rows)} seeds{spread})"


def _quoting(text: str, measurements: Mapping[str, Any]) -> str:
    return re.sub(r"\{(.+?)\}", lambda name: _shown(measurements[name[1]]), text)


def judge(claim: Mapping[str, Any], measurements: Mapping[str, Any]) -> Judged:
    measurement = measurements[claim["measure"]]
    assumes = "; ".join(claim.get("assumes", []))
    outcome, test = _tested(claim, measurement)
    cause = claim.get("cause", NO_CAUSE) if outcome == "differs" else ""
    remarks: list[str] = {
        "agrees": [],
        "differs": [cause, claim.get("why", "")],
        "unsettled": ["The seeds leave it open."],
        "untestable": [claim.get("why", "")],
    }[outcome]
    verdicts = {"agrees": "reproduced"} | ({} if assumes else {"differs": "not reproduced"})
    return Judged(
        claim=claim["claim"],
        paper=brief(claim["paper"], 7),
        measured=_shown(measurement, claim.get("unit", "")),
        verdict=verdicts.get(outcome, "not comparable"),
        reason=_quoting(" ".join(filter(None, [*remarks, claim.get("note")])), measurements),
        assumes=assumes,
        outcome=outcome,
        basis="our reading" if assumes else "as printed",
        test=test,
        cause=_quoting(cause, measurements),
    )


def claims_table(claims: list[Any], measurements: Mapping[str, Any], quick: bool) -> Grid:
    rows = [judge(claim, measurements) for claim in claims]
    if quick:
        rows = [row._replace(verdict="", reason="", outcome="", cause="") for row in rows]
    return Grid("The paper's claims", Judged._fields, rows, "claims", SHOWN)


def remarks_table(claims: Sequence[Judged]) -> Grid:
    rows = [(row.claim, row.reason, row.assumes) for row in claims if row.reason or row.assumes]
    return Grid("Remarks on the claims", ["claim", "remark", "what we assume"], rows)


def beyond_table(variants: list[Any], measurements: Mapping[str, Any], quick: bool) -> Grid:
    """Return our variants, held to the paper's figures. They say nothing for or against it."""
    words = {"agrees": "{}", "differs": "not {}", "unsettled": "unsettled", "untestable": ""}
    rows = [
        (row.claim, row.paper, row.measured, "" if quick else words[row.outcome].format(row.test))
        for row in (judge(variant, measurements) for variant in variants)
    ]
    return Grid("Beyond the paper", ["our variant", "paper", "measured", "outcome"], rows, "beyond")


def causes_table(caption: str, claims: Sequence[Judged]) -> Grid:
    """Return the differences, with those that have one cause in one row."""
    rows = []
    for cause in dict.fromkeys(claim.cause for claim in claims if claim.cause):
        alike = [claim for claim in claims if claim.cause == cause]
        bases = " and ".join(sorted({claim.basis for claim in alike}))
        rows.append((cause, len(alike), bases, "; ".join(claim.claim for claim in alike)))
    return Grid(caption, ["cause", "differences", "basis", "claims"], rows)


def tally(claims: Sequence[Judged]) -> str:
    if not any(claim.outcome for claim in claims):
        return ""
    counts = Counter(claim.outcome for claim in claims)
    printed = Counter(claim.outcome for claim in claims if claim.basis == "as printed")
    words = (
        f"Of {len(claims)} claims, our measurements agree with {counts['agrees']}, differ from "
        f"{counts['differs']} and leave {counts['unsettled'] + counts['untestable']} open."
    )
    if not printed:
        return f"{words} All rest on our reading."
    return (
        f"{words} Of the {printed.total()} that need no reading of ours, they agree with "
        f"{printed['agrees']} and differ from {printed['differs']}."
    )
