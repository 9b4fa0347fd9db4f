"""Regenerating a paper: run its presets, draw its figures, and judge its claims.

A paper is a YAML file in experiments/paper, which lists its presets and claims, and a module here
with a function `study`, which turns the stored runs into figures and measurements.
"""

import importlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from adprun.core.errors import InputError, either
from adprun.papers.claims import claims_table, judge, tally
from adprun.papers.study import Study
from adprun.reports.jobs import Jobs
from adprun.reports.page import Grid, Page
from adprun.reports.publish import publish
from adprun.runs.arguments import quoted
from adprun.runs.catalogue import read_yaml
from adprun.runs.launch import launch
from adprun.runs.locations import EXPERIMENTS
from adprun.runs.summary import stored_jobs
from adprun.runs.terminal import say

QUICK_NOTE = "This is the quick version. Its samples are too few for the verdicts to mean anything."


def regenerate(
    name: str, out: Path, quick: bool, extra: Sequence[str] = (), data: Path | None = None
) -> None:
    papers = {path.stem: read_yaml(path) for path in sorted((EXPERIMENTS / "paper").glob("*.yaml"))}
    if name == "all":
        claimed = {name: paper for name, paper in papers.items() if "claims" in paper}
        tables = {
            name: _one(name, paper, out / name, quick, extra) for name, paper in claimed.items()
        }
        _gather(out, tables, quick)
    elif name in papers:
        _one(name, papers[name] | {"data": data}, out / name, quick, extra)
    else:
        raise InputError(f"There is no paper {name!r}; choose {either([*papers, 'all'])}.")


def _one(name: str, paper: dict[str, Any], folder: Path, quick: bool, extra: Sequence[str]) -> Grid:
    module = importlib.import_module(f"adprun.papers.{name.replace('-', '_')}")
    if "presets" in paper:
        sweeps = {
            preset: [f"experiment={preset}", *(smaller if quick else [])]
            for preset, smaller in paper["presets"].items()
        }
    else:
        sweeps = module.sweeps(paper, quick)
    runs = {key: _sweep(folder / "runs" / key, [*given, *extra]) for key, given in sweeps.items()}
    study: Study = module.study(runs, quick)
    claims = claims_table([judge(claim, study.measured) for claim in paper.get("claims", [])])
    blocks = [claims, *study.blocks] if claims.rows else study.blocks
    lead = " ".join([paper["source"], tally(claims)]).strip()
    publish(
        folder, Page(paper["title"], lead, [QUICK_NOTE] * quick + paper.get("notes", []), blocks)
    )
    say(f"{name}: {tally(claims)} See {folder / 'report.html'}")
    return claims


def _sweep(folder: Path, arguments: list[str]) -> Jobs:
    launch(["--multirun", "report=false", *arguments, f"hydra.sweep.dir={quoted(folder)}"])
    return stored_jobs(folder)


def _gather(out: Path, tables: dict[str, Grid], quick: bool) -> None:
    rows = [(name, *row) for name, table in tables.items() for row in table.rows]
    columns = ["target", *next(iter(tables.values())).columns]
    counts = Grid("Verdicts", ["target", "claims"], [(n, tally(t)) for n, t in tables.items()])
    lead = (
        "Each verdict is computed from a measurement. The figures are in each paper's own report."
    )
    blocks = [counts, Grid("Every claim", columns, rows, "claims")]
    publish(out, Page("The papers' claims", lead, [QUICK_NOTE] * quick, blocks))
    say(f"All claims: {out / 'report.html'}")
