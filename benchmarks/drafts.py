"""A new user's first runs, by the command, each beside the wait that it should be close to.

Times are seconds of processor time, of whole processes and their children.
"""

import json
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks.releases import COMMIT, ROOT, both_trees

SOLVING = "import adprun, benchmarks.practice as p; adprun.solve(p.Markdown())"


class Bench:
    """A folder to work in, whose cache of compiled code is empty at first."""

    def __init__(self, folder: str, tree: Path = ROOT) -> None:
        self.folder = Path(folder)
        self._runs = 0
        self._variables = os.environ | {"NUMBA_CACHE_DIR": folder, "PYTHONPATH": str(tree)}

    def run(self, *overrides: str) -> tuple[float, dict[str, Any]]:
        """Run the command, and return its processor time and its result."""
        began = sum(os.times()[2:4])
        with self._started(*self._command(overrides)) as process:
            process.communicate()
        result = self.folder / f"run{self._runs}" / "result.json"
        return sum(os.times()[2:4]) - began, json.loads(result.read_text(encoding="utf-8"))

    def seconds_to_headline(self, *overrides: str) -> float:
        """Run the command, and return the time on the clock until it prints a value."""
        began = time.perf_counter()
        with self._started(*self._command(overrides)) as process:
            next(line for line in process.stdout if line.split()[:1] == ["value"])
            seconds = time.perf_counter() - began
            process.communicate()
        return seconds

    def seconds_of(self, program: str) -> float:
        began = time.perf_counter()
        with self._started("-c", program) as process:
            process.communicate()
        return time.perf_counter() - began

    def _command(self, overrides: tuple[str, ...]) -> tuple[str, ...]:
        self._runs += 1
        return "-m", "adprun", f"hydra.run.dir=run{self._runs}", *overrides

    def _started(self, *arguments: str) -> subprocess.Popen[str]:
        line = [sys.executable, *arguments]
        return subprocess.Popen(
            line, cwd=self.folder, env=self._variables, stdout=subprocess.PIPE, text=True
        )


def first_seconds(repeats: int) -> Iterator[list[str]]:
    """Each row is measured once, since its cache can be empty only once."""
    yield ["work", "seconds", "beside", "seconds", "ratio", "value"]
    for name in ("examples.bus_engine.BusEngine", "benchmarks.practice.Routing"):
        with tempfile.TemporaryDirectory() as folder:
            bench = Bench(folder)
            (first, result), (second, _) = (bench.run(f"env={name}") for _ in range(2))
        yield _row(f"{name}, empty cache", first, "its second run", second, result)

    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(folder)
        _, result = bench.run("env=benchmarks.practice.Markdown")  # which compiles
        headline = bench.seconds_to_headline("env=benchmarks.practice.Markdown")
        solving = bench.seconds_of(SOLVING)
        yield _row("Markdown, to the headline (clock)", headline, "adprun.solve", solving, result)

        exact, _ = bench.run("env=benchmarks.practice.TwoGoods", "algo=exact")
        learned, result = bench.run("env=benchmarks.practice.TwoGoods", "algo=value_network")
        yield _row("TwoGoods, by value_network", learned, "exact", exact, result)

    with both_trees() as trees:
        (now, result), (then, _) = map(_shelf, trees)
    yield _row("the README's shelf, empty cache", now, COMMIT, then, result)


def _shelf(tree: Path) -> tuple[float, dict[str, Any]]:
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    with tempfile.TemporaryDirectory() as folder:
        source = re.findall(r"```python\n(.*?)```", readme, re.DOTALL)[0]
        Path(folder, "shelf.py").write_text(source, encoding="utf-8")
        return Bench(folder, tree).run("env=shelf.Shelf", "env.lead_time=10")


def _row(work: str, seconds: float, beside: str, others: float, result: Any) -> list[str]:
    ratio = f"{seconds / others:.2f}"
    return [work, f"{seconds:.1f}", beside, f"{others:.1f}", ratio, f"{result['value']:.6g}"]
