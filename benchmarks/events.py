"""A user's own event model, and the first run of all."""

import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from statistics import median

import adprun
from benchmarks import peers
from benchmarks.lost_sales import LostSales
from benchmarks.timing import figure, isolated, timed

ROOT = Path(__file__).resolve().parent.parent
FIRST_RUNS = {
    "the main job": ["-m", "adprun", "env=bdp", "algo=mg_lstd"],
    "an event model, solved": [
        "-c",
        "import adprun, edited; adprun.solve(edited.LostSales(lead_time=3))",
    ],
    "the same by the command": ["-m", "adprun", "env=edited.LostSales", "env.lead_time=3"],
    "DynaPlex, solved": ["-c", "import benchmarks.peers as p; p.dynaplex(3)"],
}


def _ours(lead_time: int) -> tuple[float, float]:
    return timed(lambda: adprun.solve(LostSales(lead_time=lead_time, max_gigabytes=16)).estimate)


def _theirs(lead_time: int) -> tuple[float, float]:
    return timed(lambda: peers.dynaplex(lead_time))


def _row(solver: str, lead_time: int, repeats: int) -> list[str]:
    trials = [isolated(_ours if solver == "adprun" else _theirs, lead_time) for _ in range(repeats)]
    seconds, megabytes = median(t[0][0] for t in trials), median(t[1] for t in trials)
    return [str(lead_time), solver, figure(seconds), figure(megabytes), f"{trials[0][0][1]:.5f}"]


def lost_sales(repeats: int) -> Iterator[list[str]]:
    """Runs of a minute or more are made once."""
    yield ["lead time", "solver", "seconds", "peak MB", "optimum"]
    isolated(_ours, 6)  # compiles
    rows = [_row("adprun", 6, repeats), _row("DynaPlex", 6, 1)]
    if abs(float(rows[0][-1]) - float(rows[1][-1])) > 1e-4:
        raise AssertionError(f"The optima differ: {rows}")
    yield from rows
    yield _row("adprun", 7, 1)


def lead_time_eight(repeats: int) -> Iterator[list[str]]:
    yield ["lead time", "solver", "seconds", "peak MB", "optimum"]
    yield _row("adprun", 8, 1)


def first_runs(repeats: int) -> Iterator[list[str]]:
    """Whole processes: with no compiled code on disk; after an edit to the model; and again."""
    yield ["work", "first ever (s)", "after an edit (s)", "again (s)", "ratios to the last"]
    rounds = [[_three_runs(arguments) for arguments in FIRST_RUNS.values()] for _ in range(repeats)]
    for name, trials in zip(FIRST_RUNS, zip(*rounds, strict=True), strict=True):
        first, edited, again = map(median, zip(*trials, strict=True))
        ratios = f"{first / again:.2f}, {edited / again:.2f}"
        yield [name, *(f"{seconds:.1f}" for seconds in (first, edited, again)), ratios]


def _three_runs(arguments: list[str]) -> list[float]:
    with tempfile.TemporaryDirectory() as folder:
        return [_run(arguments, folder, penalty) for penalty in (4.0, 4.01, 4.01)]


def many_actions(repeats: int) -> Iterator[list[str]]:
    """Joint replenishment can be listed, but `auto` must see that solving it is too slow."""
    yield ["work", "first ever (s)", "again (s)"]
    arguments = ["-m", "adprun", "env=examples.joint_replenishment.Replenishment"]
    with tempfile.TemporaryDirectory() as folder:
        yield ["joint replenishment", *(f"{_process(arguments, folder):.0f}" for _ in range(2))]


def _run(arguments: list[str], folder: str, penalty: float) -> float:
    source = (ROOT / "benchmarks" / "lost_sales.py").read_text(encoding="utf-8")
    Path(folder, "edited.py").write_text(source.replace("4.0 * lost", f"{penalty:.3f} * lost"))
    shutil.rmtree(Path(folder, "__pycache__"), ignore_errors=True)  # Python may miss a quick edit
    return _process(arguments, folder)


def _process(arguments: list[str], folder: str) -> float:
    """Its seconds, with the folder as its place of work and its cache."""
    variables = os.environ | {"NUMBA_CACHE_DIR": folder, "PYTHONPATH": str(ROOT)}
    options = {"cwd": folder, "env": variables, "check": True, "capture_output": True}
    return timed(lambda: subprocess.run([sys.executable, *arguments], **options))[0]
