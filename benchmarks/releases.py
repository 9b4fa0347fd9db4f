"""This checkout beside an earlier commit: whole processes, through the public functions."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from statistics import median

from benchmarks.timing import timed

ROOT = Path(__file__).resolve().parent.parent
LATEST_RELEASE = "846f20a"
PREAMBLE = """
import warnings, adprun
from benchmarks.lost_sales import LostSales
warnings.simplefilter("ignore")
"""
FIRST_RUN = "env = LostSales(lead_time=3); adprun.evaluate(env, adprun.solve(env))"
LONG_RUNS = {
    "an exact solution": "adprun.solve(LostSales(lead_time=6))",
    "a simulated score": "env = LostSales(lead_time=10); "
    "adprun.evaluate(env, lambda state: 4 * (sum(state) < 50), max_states=0, max_steps=100_000)",
    "learning": "adprun.solve(LostSales(lead_time=10), 'rollout_pi', effort=0.3)",
}


def checks(repeats: int) -> Iterator[list[str]]:
    """A user's model, whose checks are part of every run."""
    commit = os.environ.get("BESIDE", LATEST_RELEASE)
    yield ["work", "now (s)", f"{commit} (s)", "difference", "ratio"]
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
        subprocess.run(["tar", "x", "-C", folder], input=archive, check=True)
        trees = ROOT, Path(folder)
        yield _row("a first run", [[_first(tree) for tree in trees] for _ in range(repeats)])
        for name, code in LONG_RUNS.items():
            rounds = [[_seconds(tree, code) for tree in trees] for _ in range(repeats + 1)]
            yield _row(name, rounds[1:])  # the first compiles


def _row(name: str, rounds: list[list[float]]) -> list[str]:
    now, then = map(median, zip(*rounds, strict=True))
    return [name, f"{now:.1f}", f"{then:.1f}", f"{now - then:+.1f}", f"{now / then:.2f}"]


def _first(tree: Path) -> float:
    with tempfile.TemporaryDirectory() as cache:
        return _seconds(tree, FIRST_RUN, NUMBA_CACHE_DIR=cache)


def _seconds(tree: Path, code: str, **variables: str) -> float:
    line, variables = [sys.executable, "-c", PREAMBLE + code], os.environ | variables
    return timed(lambda: subprocess.run(line, cwd=tree, env=variables, check=True))[0]
