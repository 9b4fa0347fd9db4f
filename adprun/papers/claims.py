"""A paper's claims, and verdicts computed from measurements.

A claim names a `measure` and one test of it: `within` a fraction of the `paper`'s number (of each,
for a list), `at_least` or `at_most`. A claim with no test cannot be compared, and must say why.
"""

from collections import Counter
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from adprun.core.wording import brief
from adprun.reports.files import plain
from adprun.reports.page import Grid

VERDICTS = ("reproduced", "not reproduced", "not comparable")


class Judged(NamedTuple):
    claim: str
    paper: str
    measured: str
    verdict: str
    reason: str


def judge(claim: Mapping[str, Any], measurements: Mapping[str, Any]) -> Judged:
    measured = np.array(measurements[claim["measure"]], float)
    shown = f"{brief(plain(measurements[claim['measure']]), 5)} {claim.get('unit', '')}".strip()
    row = claim["claim"], brief(claim["paper"], 7), shown
    if "within" in claim:
        printed = np.array(claim["paper"], float)
        holds = np.abs(measured - printed) <= claim["within"] * np.abs(printed)
        test = f"within {100 * claim['within']:g}% of the paper's"
    elif "at_least" in claim:
        holds, test = measured >= claim["at_least"], f"at least {claim['at_least']:g}"
    elif "at_most" in claim:
        holds, test = measured <= claim["at_most"], f"at most {claim['at_most']:g}"
    else:
        return Judged(*row, "not comparable", claim["why"])
    if holds.all():
        return Judged(*row, "reproduced", f"{'Each is' if measured.ndim else 'It is'} {test}.")
    failure = f"{'Not all are' if measured.ndim else 'It is not'} {test}. {claim.get('why', '')}"
    return Judged(*row, "not reproduced", failure.strip())


def claims_table(judged: list[Judged]) -> Grid:
    return Grid("The paper's claims", Judged._fields, judged, "claims")


def tally(claims: Grid) -> str:
    counts = Counter(Judged(*row).verdict for row in claims.rows)
    return ", ".join(f"{counts[verdict]} {verdict}" for verdict in VERDICTS) + "." if counts else ""
