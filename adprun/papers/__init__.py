"""Regenerating a paper: run its presets, draw its figures, and judge its claims.

A paper is a YAML file in experiments/paper, which lists its presets and claims, and a module here
with a function `study`, which turns the stored runs into figures and measurements.
"""

import importlib
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

from adprun.core.errors import InputError, either
from adprun.core.progress import say
from adprun.papers.claims import beyond_table, claims_table, tally
from adprun.papers.study import Pool, Study
from adprun.reports.page import Grid, Page
from adprun.reports.publish import publish
from adprun.runs.arguments import EXPERIMENTS, quoted
from adprun.runs.catalogue import read_yaml
from adprun.runs.launch import launch
from adprun.runs.sweep import stored_jobs

QUICK_NOTE = (
    "This is the quick version. Its samples are too few to judge by, so it gives no verdicts."
)
RULE_NOTE = (
    "A claim is judged on the paper's own set-up, by the median over seeds and its 95% interval. "
    "Where the verdict rests on something of ours, the last column names it, and a failure then "
    "counts as not comparable. The tolerances are ours."
)

Paper = dict[str, Any]


def regenerate(
    name: str, out: Path, quick: bool, extra: Sequence[str] = (), data: Path | None = None
) -> None:
    papers = _chosen(name, data)
    sweeps = {each: _sweeps(each, paper, quick) for each, paper in papers.items()}
    lines = [
        (["--multirun", "report=false", *given, *extra, _placed(out / each / "runs" / key)],)
        for each in sorted(papers, key=lambda each: -papers[each].get("minutes", 0))
        for key, given in sweeps[each].items()
    ]
    launched = any(item.startswith("hydra/launcher=") for item in extra)
    with closing(Pool(alone=launched or name == "testbeds")) as pool:  # test beds use threads
        pool.map("sweeps", launch, lines)
        calls = [(each, papers[each], out / each, list(sweeps[each]), quick) for each in papers]
        tables = dict(zip(papers, pool.map("reports", _report, calls), strict=True))
    for each, claims in tables.items():
        say(" ".join(f"{each}: {tally(claims)} See".split()) + f" {out / each / 'report.html'}")
    if name == "all":
        _gather(out, tables, quick)


def _chosen(name: str, data: Path | None) -> dict[str, Paper]:
    papers = {path.stem: read_yaml(path) for path in sorted((EXPERIMENTS / "paper").glob("*.yaml"))}
    if name == "all":
        return {name: paper for name, paper in papers.items() if "claims" in paper}
    if name not in papers:
        raise InputError(f"There is no paper {name!r}; choose {either([*papers, 'all'])}.")
    return {name: papers[name] | {"data": data}}


def _module(name: str) -> Any:
    return importlib.import_module(f"adprun.papers.{name.replace('-', '_')}")


def _sweeps(name: str, paper: Paper, quick: bool) -> dict[str, list[str]]:
    """The overrides of each. A key such as `preset-3` is one of several sweeps of that preset."""
    if "presets" not in paper:
        return _module(name).sweeps(paper, quick)
    return {
        key: [
            f"experiment={key.partition('-')[0]}",
            f"keep={'policy' if key in paper.get('policies', []) else 'result'}",
            *paper.get("settings", {}).get(key, []),
            *(smaller if quick else []),
        ]
        for key, smaller in paper["presets"].items()
    }


def _placed(folder: Path) -> str:
    return f"hydra.sweep.dir={quoted(folder)}"


def _report(name: str, paper: Paper, folder: Path, sweeps: list[str], quick: bool) -> Grid:
    runs = {key: stored_jobs(folder / "runs" / key) for key in sweeps}
    study: Study = _module(name).study(runs, quick)
    claims = claims_table(paper.get("claims", []), study.measured, quick)
    beyond = beyond_table(paper.get("beyond", []), study.measured, quick)
    blocks = [*(table for table in (claims, beyond) if table.rows), *study.blocks]
    notes = [QUICK_NOTE] if quick else [RULE_NOTE] * bool(claims.rows)
    lead = " ".join([paper["source"], tally(claims)]).strip()
    publish(folder, Page(paper["title"], lead, notes + paper.get("notes", []), blocks))
    return claims


def _gather(out: Path, tables: dict[str, Grid], quick: bool) -> None:
    rows = [(name, *row) for name, table in tables.items() for row in table.rows]
    columns = ["target", *next(iter(tables.values())).columns]
    counts = Grid("Verdicts", ["target", "claims"], [(n, tally(t)) for n, t in tables.items()])
    lead = "The figures, and our own variants of the methods, are in each paper's own report."
    blocks = [counts] * (not quick) + [Grid("Every claim", columns, rows, "claims")]
    publish(out, Page("The papers' claims", lead, [QUICK_NOTE if quick else RULE_NOTE], blocks))
    say(f"All claims: {out / 'report.html'}")
