"""From sweeps to a paper's table: the statistics, joining sweeps, LaTeX and vector figures."""

import json
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from scipy import stats

import adprun
from adprun import cli
from adprun.reports import comparing, drawing
from adprun.reports.jobs import Job, Jobs, grouped
from adprun.reports.page import Grid, Panel, Series
from adprun.reports.sweep_page import curves, sweep_page
from adprun.reports.typesetting import latex_tables
from tests.helpers import DATA, command, read_rows, run, sweep


def job(env, algo, seed, gap, reason="", **swept):
    """A finished job of a cost whose optimum is 1, with no files."""
    swept = {f"algo.{key}": str(value) for key, value in swept.items()}
    made = Job(Path(), {"env": env, "algo": algo, "seed": seed}, swept | {"seed": ""}, reason)
    errors = dict.fromkeys(["value_error", "gap_error", "shared_error"], 0.0)
    scores = {} if reason else {"value": 1 + gap, "gap": gap, "optimum": 1.0, **errors}
    about = {"sense": "min", "criterion": "average", "seconds": {"solve": 1.0}}
    vars(made)["result"] = made.names | scores | about
    vars(made)["scored_rows"] = np.array(
        [[1, 1 + 2 * gap, 2 * gap, 10, 1], [2, 1 + gap, gap, 99, 2]]
    )
    return made


def table(page, name):
    grid = next(
        b for b in page.blocks if isinstance(b, Grid) and name in (b.name, b.marks and "main")
    )
    return [dict(zip(grid.columns, row, strict=True)) for row in grid.rows], grid


def report(*arguments):
    cli._dispatch(["report", *map(str, arguments)])


GAPS = np.random.default_rng(0).lognormal(-3, 1, (3, 2, 8))  # by model, method and seed
FIXED = Jobs(job(f"m{m}", "ab"[a], s, gap) for (m, a, s), gap in np.ndenumerate(GAPS))


def test_intervals_and_bands_are_scipys():
    page = sweep_page(FIXED, "")
    row = table(page, "means")[0][0]
    due = stats.ttest_1samp(GAPS[0, 0], 0).confidence_interval()
    assert (row["gap_low"], row["gap_high"]) == pytest.approx(due)
    assert (row["value_low"] - 1, row["value_mean"] - 1) == pytest.approx(
        (due.low, GAPS[0, 0].mean())
    )
    pair = table(page, "paired")[0][0]
    first, second = (GAPS[0, "ab".index(pair[key])] for key in ("first", "second"))
    paired = stats.ttest_rel(first, second).confidence_interval()
    assert (pair["difference_low"], pair["difference_high"]) == pytest.approx(paired)
    band = curves("", grouped(FIXED)["m0"], "samples").series[0]
    assert band.high == pytest.approx([200 * due.high, 100 * due.high])


def test_the_interquartile_mean_is_that_of_a_plain_stratified_bootstrap():
    (row,) = (row for row in table(sweep_page(FIXED, ""), "across")[0] if row["method"] == "a")
    assert row["iqm"] == pytest.approx(np.sort(GAPS[:, 0].ravel())[6:18].mean())
    picks = np.random.default_rng(1).integers(8, size=(20_000, 3, 8))
    draws = np.sort(GAPS[np.arange(3)[:, None], 0, picks].reshape(-1, 24))[:, 6:18].mean(axis=1)
    due = np.percentile(draws, [2.5, 97.5])
    assert (row["iqm_low"], row["iqm_high"]) == pytest.approx(due, rel=0.03)
    shares = comparing.profile(
        [np.array([0.1, 0.3]), np.array([0.2] * 3 + [np.inf])], [0.1, 0.2, 9]
    )
    assert shares.tolist() == [0.25, 0.625, 0.875]


def test_on_pure_noise_the_tuned_best_is_no_better_than_the_others():
    rng = np.random.default_rng(0)
    honest, flattering, covers = [], [], []
    for _ in range(300):
        gaps = rng.normal(1, 0.1, (10, 6))
        grid = (job("m", "a", seed, gap, step=k) for (k, seed), gap in np.ndenumerate(gaps))
        _, (choice,) = comparing.tuned(grouped(grid))
        mean, error = comparing.interval(choice.reported, "gap")
        assert choice.setting == f"step={gaps[:, :3].mean(axis=1).argmin()}"
        honest.append(mean)
        covers.append(abs(mean - 1) <= error)
        flattering.append(gaps.mean(axis=1).min())
    assert np.mean(honest) == pytest.approx(1, abs=0.01) and np.mean(flattering) < 0.95
    assert 0.91 < np.mean(covers) < 0.99


def test_failures_flatter_nothing_and_ties_are_marked():
    noise = [0.01, -0.02, 0.03, -0.01]
    jobs = Jobs()
    for model in ("m", "n"):
        for seed, wobble in enumerate(noise):
            jobs += [
                job(model, "best", seed, 0.1),
                job(model, "near", seed, 0.105 + wobble),
                job(model, "far", seed, 0.5 + wobble),
                job(model, "frail", seed, 0.0, reason="diverged" * (seed % 2)),
                job(model, "grid", seed, 0.0, reason="diverged" * (seed == 0), step=1),
                job(model, "grid", seed, 0.3, step=2),
            ]
    page = sweep_page(jobs, "")
    rows, grid = table(page, "main")
    marks = {row["method"]: marked[1] for row, marked in zip(rows, grid.marks, strict=True)}
    assert marks == {"best": "best", "near": "tied", "far": "", "frail": "", "grid": ""}
    assert (
        rows[3]["m"] == "2 of 4 failed" and table(page, "tuned")[0][0]["best setting"] == "step=2"
    )
    assert table(page, "across")[0][-1]["method"] == "frail"


SMALL = "env.buffer=3", "eval.baselines=false", "eval.checkpoints=0"


def test_a_setting_applies_to_those_that_have_it(capsys):
    grid = "env=queue,bdp", "algo=exact,q_learning", "algo.step_size=0.1,0.2", "max_samples=200"
    rows = sweep(*grid, *SMALL, "seed=0,1,1")
    printed = capsys.readouterr().out
    assert len(rows) == 12 and {row["algo.step_size"] for row in rows} == {"", "0.1", "0.2"}
    assert (
        "algo.step_size applies only to q_learning." in printed and "12 jobs, 12 to run" in printed
    )
    assert "env.buffer applies only to queue." in printed and "12 of the grid's points" in printed
    assert [row["reported on"] for row in read_rows_of_report()] == ["[1]", "[1]"]
    with pytest.raises(adprun.InputError, match=r"no setting algo\.step_sise"):
        sweep("algo=exact,q_learning", "algo.step_sise=0.1", folder="other")


def read_rows_of_report():
    blocks = json.loads(Path("sweep/report.json").read_text())["blocks"]
    (grid,) = (block for block in blocks if block["name"] == "tuned")
    return [dict(zip(grid["columns"], row, strict=True)) for row in grid["rows"]]


def test_joined_sweeps_average_only_what_is_alike():
    common = "env=queue", "algo=q_learning", "max_samples=200", *SMALL[1:]
    sweep(*common, "env.buffer=3", "algo.step_size=0.1,1", "seed=0,1", folder="a")
    sweep(*common, "env.buffer=3", "algo.step_size=1.0", "seed=1,2", folder="b")
    sweep(*common, "env.buffer=4", "algo.step_size=1", "algo.paths=2", "seed=0,1", folder="c")
    with pytest.warns(adprun.Note) as heard:
        jobs = adprun.load_sweep("a", "b", "c")
    assert jobs.summary.groupby(["model", "method"]).seed.apply(list).to_dict() == {
        ("queue buffer=3", "q_learning step_size=0.1"): [0, 1],
        ("queue buffer=3", "q_learning step_size=1"): [0, 1, 2],
        ("queue buffer=4", "q_learning step_size=1"): [0, 1],
    }
    notes = " ".join(str(each.message) for each in heard)
    assert "differ in env.buffer, though" in notes and "1 job(s) repeat" in notes
    assert jobs.summary["algo.step_size"].dtype == jobs.summary.gap.dtype == float
    last = jobs.traces.groupby(["model", "method", "seed"], sort=False).gap.last()
    assert last.tolist() == pytest.approx(jobs.summary.gap.tolist())
    with pytest.raises(adprun.InputError, match="not only a report"):
        report("a", "b", "--out", "a")


def test_an_edited_file_and_another_version_are_pointed_out():
    for folder, reward, seeds in (("a", 1, "0,1"), ("b", 2, "2,3")):
        Path("m.csv").write_text(f"state,action,next_state,probability,reward\n0,0,0,1,{reward}\n")
        sweep("env=tabular", "env.path=m.csv", "env.discount=0.5", f"seed={seeds}", folder=folder)
    stored = next(Path("b").glob("*/result.json"))
    stored.write_text(re.sub(r'"adprun": "[^"]*"', '"adprun": "0.1"', stored.read_text()))
    report("a", "b", "--out", "joined")
    assert [float(row["value_mean"]) for row in read_rows("joined/means.csv")] == pytest.approx(
        [2, 4]
    )
    page = Path("joined/report.html").read_text()
    assert "differ in env.source" in page and "1 from 0.1" in page


AWKWARD = ["[a]_b & 50% #1 $x^2$ {y} ~z \\input{x} --", 'café \u03b1 東 <>|"', "*"]


def test_users_text_stays_text_in_latex():
    grid = Grid(AWKWARD[0], ["name", "x"], [(text, "-1.5 ± 0.2") for text in AWKWARD] * 20)
    text = latex_tables([grid], "t")
    assert text.isascii() and r"\input" not in text and r"caf\'{e} $\alpha$ (U+6771)" in text
    assert r"{[a]\_b \& 50\% \#1 \$x\textasciicircum{}2\$ \{y\}" in text and r"$-$1.5 $\pm$" in text
    assert all(line.count(" & ") == 1 for line in text.splitlines() if line.endswith(r"\\"))
    if shutil.which("pdflatex"):
        start = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
        Path("t.tex").write_text(start + text + r"\end{document}")
        subprocess.run(["pdflatex", "-halt-on-error", "t.tex"], check=True, capture_output=True)


@pytest.mark.slow
def test_runs_and_released_sweeps_are_made_for_print():
    shutil.copytree(DATA / "first_sweep", "old")
    report("old")
    run("env=queue", "env.buffer=3", "algo=exact")
    for folder, figure, name in (("old", "comparison", "means"), ("run", "policy", "result")):
        report(folder, "--format", "pdf,svg,tex")
        assert r"\toprule" in Path(folder, f"{name}.tex").read_text()
        drawn = Path(folder, f"{figure}.svg").read_text()
        assert 'width="237.6pt"' in drawn and "<text" in drawn
        pdf = Path(folder, f"{figure}.pdf").read_bytes()
        assert b"/FontFile2" in pdf and b"/Type3" not in pdf
    sweep("env=queue", "env.buffer=3", "algo=exact", "seed=0,1", folder="old")
    assert not [path for path in Path("old").iterdir() if path.suffix in (".pdf", ".svg", ".tex")]


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.sampled_from([0.01, 0.3, 3]), st.booleans())
def test_curves_have_three_ticks_and_are_not_flattened_by_a_band(seed, decades, has_zero):
    rng = np.random.default_rng(seed)
    x = np.sort(10 ** (rng.uniform(0, 6) + decades * rng.random(6)))
    y = 10 ** (rng.uniform(-1, 2) - decades * rng.random(6)) * [1, 1, 1, 1, 1, not has_zero]
    series = Series("m", x, y, 0 * y, 2 * y, "marked")
    axes = Figure((3.3, 2)).add_subplot()
    drawing._draw_panel(axes, Panel("", "", [series], x_scale="log", y_scale="symlog"), [], True)
    for axis, shown in ((axes.xaxis, x), (axes.yaxis, y)):
        low, high = axis.get_view_interval()
        ticks = [tick for tick in axis.get_majorticklocs() if low <= tick <= high]
        assert len(set(axis.get_major_formatter().format_ticks(ticks))) >= 3
        assert low <= shown.min() and shown.max() <= high
    heights = (axes.transScale + axes.transLimits).transform(np.column_stack([x, y]))[:, 1]
    assert np.ptp(heights) > 0.4 or y.max() < 3 * y.min()


@pytest.mark.slow
def test_help_gives_comments_and_real_defaults():
    shown = command("env=flow_control", "algo=mg_lstd", "--help").stdout
    assert re.search(r"\n  discount: 0.9 +# ", shown) and re.search(
        r"trajectories: 200 +# Q", shown
    )
    assert [
        line for line in shown.splitlines()[1:] if re.fullmatch(r" *[a-z]\w*: [^#]*", line)
    ] == []
    own = command("env=tests.reports.test_plain_reports.Van", "--help", cwd=DATA.parents[1]).stdout
    assert re.search(r"slips: 0.0 +# the chance that a charge fails", own)
