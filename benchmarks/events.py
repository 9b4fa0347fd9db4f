"""A user's own event model, and the first run of all."""

import os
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
    "a new event model": [
        "-c",
        "import adprun, benchmarks.lost_sales as m; adprun.solve(m.LostSales(lead_time=3))",
    ],
    "DynaPlex, the same model": ["-c", "import benchmarks.peers as p; p.dynaplex(3)"],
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
    """Whole processes, with an empty cache of compiled code and then with a full one."""
    yield ["work", "first run (s)", "second run (s)", "difference"]
    for name, arguments in FIRST_RUNS.items():
        first, second = map(median, zip(*(_twice(arguments) for _ in range(repeats)), strict=True))
        yield [name, *(f"{seconds:.1f}" for seconds in (first, second, first - second))]


def _twice(arguments: list[str]) -> list[float]:
    with tempfile.TemporaryDirectory() as folder:
        variables = os.environ | {"NUMBA_CACHE_DIR": folder, "PYTHONPATH": str(ROOT)}
        options = {"cwd": folder, "env": variables, "check": True, "capture_output": True}
        line = [sys.executable, *arguments]
        return [timed(lambda: subprocess.run(line, **options))[0] for _ in range(2)]
