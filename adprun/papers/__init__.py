"""Regenerating a paper: run its presets, draw its figures, and judge its claims.

A paper is a YAML file in experiments/paper, which lists its presets and claims, and a module here
with a function `study`, which turns the stored runs into figures and measurements.
"""

import importlib
import io
from collections.abc import Sequence
from contextlib import closing, redirect_stdout
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from adprun.core.errors import InputError, either
from adprun.core.progress import say
from adprun.papers import overview
from adprun.papers.claims import (
    SHOWN,
    Judged,
    beyond_table,
    causes_table,
    claims_table,
    remarks_table,
    tally,
)
from adprun.papers.study import Pool, Study
from adprun.reports.page import Chart, Grid, Page
from adprun.reports.publish import export, publish
from adprun.runs.arguments import EXPERIMENTS, quoted
from adprun.runs.catalogue import read_yaml
from adprun.runs.launch import launch
from adprun.runs.summaries import stored_jobs

QUICK_NOTE = "This is the quick version. Its samples are too few to judge by, so it judges nothing."
RULE_NOTE = (
    "A claim is judged on the paper's own set-up, by the median over seeds and its 95% interval. "
    "The tests are ours. Where a paper leaves something out, the outcome rests on our reading, "
    "whether it agrees or differs. Such a difference is no proof that the paper is wrong."
)

Paper = dict[str, Any]


class Summary(NamedTuple):
    """What the page for all the papers shows of one."""

    claims: list[Judged]
    overview: list[list[str]]
    figures: list[Chart]
    conclusion: list[str]


def regenerate(
    name: str,
    out: Path,
    quick: bool,
    extra: Sequence[str] = (),
    data: Path | None = None,
    formats: Sequence[str] = (),
) -> None:
    """Run a paper's sweeps, or all the papers', and write the reports."""
    papers = _chosen(name, data)
    sweeps = {each: _sweeps(each, paper, quick) for each, paper in papers.items()}
    lines = [
        (["--multirun", "report=false", *given, *extra, _placed(out / each / "runs" / key)],)
        for each in sorted(papers, key=lambda each: -papers[each].get("minutes", 0))
        for key, given in sweeps[each].items()
    ]
    launched = any(item.startswith("hydra/launcher=") for item in extra)
    with closing(Pool(alone=launched or name == "testbeds")) as pool:  # test beds use threads
        pool.map("sweeps", _launch_quietly, lines)
        calls = [(each, papers[each], out / each, list(sweeps[each]), quick) for each in papers]
        summaries = dict(zip(papers, pool.map("reports", _report, calls), strict=True))
    if name == "all":
        _gather(out, summaries, quick)
    for folder in [*(out / each for each in papers), *[out] * (name == "all")] if formats else ():
        export(folder, formats)
    for each, summary in summaries.items():
        say(f"{each}: see {out / each / 'report.html'}")
        for sentence in summary.conclusion:
            say(f"  {sentence}")


def _launch_quietly(typed: list[str]) -> None:
    """Run a sweep without its tables, which would bury the paper's conclusion."""
    with redirect_stdout(io.StringIO()):
        launch(typed)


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
    """Return each sweep's overrides. A key such as `preset-3` is one of several of a preset."""
    if "presets" not in paper:
        return _module(name).sweeps(paper, quick)
    presets = {
        key: [
            f"experiment={key.partition('-')[0]}",
            f"keep={'policy' if key in paper.get('policies', []) else 'result'}",
            *paper.get("settings", {}).get(key, []),
            *(smaller if quick else []),
        ]
        for key, smaller in paper["presets"].items()
    }
    return presets | overview.sweeps(paper["overview"], quick)


def _placed(folder: Path) -> str:
    return f"hydra.sweep.dir={quoted(folder)}"


def _report(name: str, paper: Paper, folder: Path, sweeps: list[str], quick: bool) -> Summary:
    runs = {key: stored_jobs(folder / "runs" / key) for key in sweeps}
    study: Study = _module(name).study(runs, quick)
    claims = claims_table(paper.get("claims", []), study.measured, quick)
    judged = [Judged(*row) for row in claims.rows]
    about = paper.get("overview", {})
    rows = [overview.overview_row(name, about, runs, quick)] if about else []
    tables = [
        *overview.overview_tables(rows),
        causes_table("Where our measurements differ", judged),
        claims,
        remarks_table(judged),
        beyond_table(paper.get("beyond", []), study.measured, quick),
    ]
    blocks = [*(table for table in tables if table.rows), *study.blocks]
    notes = [QUICK_NOTE] if quick else [RULE_NOTE] * bool(judged)
    lead = " ".join([paper["source"], tally(judged)]).strip()
    publish(folder, Page(paper["title"], lead, notes + paper.get("notes", []), blocks))
    charts = (block for block in study.blocks if isinstance(block, Chart))
    conclusion = [*(overview.in_words(rows[0]) if rows else ()), *study.conclusion]
    conclusion += [QUICK_NOTE] if quick else [tally(judged)] * bool(judged)
    figures = [chart for chart in charts if chart.name == about.get("figure")]
    return Summary(claims=judged, overview=rows, figures=figures, conclusion=conclusion)


def _gather(out: Path, summaries: dict[str, Summary], quick: bool) -> None:
    rows = [row for summary in summaries.values() for row in summary.overview]
    blocks: list[Chart | Grid] = [*overview.overview_tables(rows)]
    for name, (claims, _, figures, _) in summaries.items():
        blocks += [replace(f, name=name, caption=f"{name}. {f.caption}") for f in figures]
        blocks += [causes_table(f"{name}. {tally(claims)}", claims)] * (not quick)
    every = [(name, *claim) for name, summary in summaries.items() for claim in summary.claims]
    columns = ["target", *Judged._fields]
    blocks.append(Grid("Every claim", columns, every, "claims", ["target", *SHOWN]))
    counts = tally([claim for summary in summaries.values() for claim in summary.claims])
    lead = f"{counts} Each paper's own report has its figures, our remarks and variants.".strip()
    publish(out, Page("The five papers", lead, [QUICK_NOTE if quick else RULE_NOTE], blocks))
    say(f"All claims: {out / 'report.html'}")
