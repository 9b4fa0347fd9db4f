"""This checkout beside an earlier commit, in turns. Set BESIDE to name another commit."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from statistics import median

from benchmarks.timing import timed

ROOT = Path(__file__).resolve().parent.parent
COMMIT = os.environ.get("BESIDE", "cd5b258")  # the latest release
HEADER = ["work", "now (s)", f"{COMMIT} (s)", "difference", "ratio"]

PREAMBLE = """
import sys, time, warnings, adprun
from benchmarks.lost_sales import LostSales
warnings.simplefilter("ignore")
"""
FIRST_RUNS = {
    "first run, a user's model": "e = LostSales(lead_time=3); adprun.evaluate(e, adprun.solve(e))",
    "first run, the main job": "e = adprun.environment('bdp'); "
    "adprun.evaluate(e, adprun.solve(e, 'mg_lstd'))",
}
# Each is an expression, which is timed whenever a line comes in.
USERS_RUNS = {
    "an exact solution": "adprun.solve(LostSales(lead_time=6))",
    "a simulated score": "adprun.evaluate(LostSales(lead_time=10), "
    "lambda state: 4 * (sum(state) < 50), max_states=0, max_steps=100_000)",
    "learning": "adprun.solve(LostSales(lead_time=10), 'rollout_pi', effort=0.2)",
}
SECTIONS = {
    "exact": "adprun.solve(random_table.environment(discount=0.99), tolerance=1e-3)",
    "total": "adprun.solve(layered.environment(criterion='total'))",
    "scale": "adprun.solve(adprun.environment('bdp', **models.EXAMPLE_6_3))",
    **{
        f"loops: {method}": f"simulation._ours({method!r})[0]()"
        for method in ("mg_lstd", "pg_two_timescale", "samw", "spar", "Monte Carlo scoring")
    },
}
FAMILIES = {
    "10,000 machines, from the statement to the bound": "scored(Plant(machines=10_000, crews=500))",
    "10,000 machines, read": "adprun.Model(Plant(machines=10_000, crews=500))",
    "1,000 members with Poisson demand, read": "adprun.Model(Stalls())",
    "a limit, solved exactly": "scored(ServedShelf(lead_time=3))",
    "a limit, by a tuned rule": "scored(ServedShelf(lead_time=10), 'tune', bound='none')",
}
SERVER = """
sys.path.append("examples")
from plant import Plant
from served_shelf import ServedShelf
from benchmarks import models, simulation
import scipy.stats

class Stall(adprun.EventModel):
    mean: float = 1.0
    def start(self): return [0]
    def actions(self): return adprun.Choices(range(3))
    def allowed(self, state, made): return state[0] + made <= 5
    def events(self): return scipy.stats.poisson(self.mean)
    def uses(self, state, made): return {"line": made}
    def transition(self, state, made, demand):
        sold = min(state[0] + made, demand)
        return [state[0] + made - sold], 3.0 * sold - made - 0.1 * (demand - sold)

class Stalls(adprun.Fleet):
    def members(self): return [Stall(mean=1 + k / 1_000) for k in range(1_000)]
    def at_most(self): return {"line": 900}

def scored(env, algo="auto", **settings):
    return adprun.evaluate(env, adprun.solve(env, algo), **settings)

random_table, layered = models.random_table(), models.layered()
for line in sys.stdin:
    began = time.perf_counter()
    eval(line)
    print(time.perf_counter() - began, flush=True)
"""


def checks(repeats: int) -> Iterator[list[str]]:
    """A user's model is checked in every run. First runs are whole processes, with no cache."""
    yield HEADER
    with both_trees() as trees:
        for name, code in FIRST_RUNS.items():
            yield _row(name, [[_first(tree, code) for tree in trees] for _ in range(repeats)])
        yield from _in_turns(trees, USERS_RUNS, repeats)


def sections(repeats: int) -> Iterator[list[str]]:
    """adprun's own part of the other sections."""
    yield HEADER
    with both_trees() as trees:
        yield from _in_turns(trees, SECTIONS, repeats)


def families(repeats: int) -> Iterator[list[str]]:
    """Fleets and limits. Each round takes several minutes."""
    yield HEADER
    with both_trees() as trees:
        yield from _in_turns(trees, FAMILIES, repeats)


def many_outcomes(repeats: int) -> Iterator[list[str]]:
    """Whole processes, in seconds of processor time. The earlier commit only solves, and once."""
    yield HEADER
    program = ROOT / "benchmarks" / "platelets.py"
    solving = program.read_text(encoding="utf-8").partition("    print(adprun.evaluate")[0]
    with both_trees() as (now, then), tempfile.TemporaryDirectory() as cache:
        before, optimum = _spent(then, solving, cache)
        for name in ("first ever", "again"):
            seconds, own = _spent(now, program.read_text(encoding="utf-8"), cache)
            if abs(own - optimum) > 1e-5:
                raise AssertionError(f"The optima differ: {own} and {optimum}")
            yield _row(f"platelets, solved and a rule scored: {name}", [[seconds, before]])


def _spent(tree: Path, program: str, cache: str) -> tuple[float, float]:
    """Its processor time, and the first number that it prints."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "program.py").write_text(program, encoding="utf-8")
        variables = os.environ | {"NUMBA_CACHE_DIR": cache, "PYTHONPATH": str(tree)}
        began = sum(os.times()[2:4])
        printed = subprocess.check_output([sys.executable, "program.py"], cwd=folder, env=variables)
    return sum(os.times()[2:4]) - began, float(printed.split()[0])


@contextmanager
def both_trees() -> Iterator[tuple[Path, Path]]:
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", COMMIT], cwd=ROOT)
        subprocess.run(["tar", "x", "-C", folder], input=archive, check=True)
        yield ROOT, Path(folder)


def _in_turns(trees: tuple[Path, Path], work: dict[str, str], repeats: int) -> Iterator[list[str]]:
    line, pipe = [sys.executable, "-c", PREAMBLE + SERVER], subprocess.PIPE
    now, then = (subprocess.Popen(line, cwd=t, stdin=pipe, stdout=pipe, text=True) for t in trees)
    with now, then:
        for name, code in work.items():
            rounds = [[_asked(now, code), _asked(then, code)] for _ in range(repeats + 1)]
            yield _row(name, rounds[1:])  # the first compiles


def _asked(server: subprocess.Popen[str], code: str) -> float:
    print(code, file=server.stdin, flush=True)
    return float(server.stdout.readline())


def _first(tree: Path, code: str) -> float:
    with tempfile.TemporaryDirectory() as cache:
        line = [sys.executable, "-c", PREAMBLE + code]
        variables = os.environ | {"NUMBA_CACHE_DIR": cache}
        return timed(lambda: subprocess.run(line, cwd=tree, env=variables, check=True))[0]


def _row(name: str, rounds: list[list[float]]) -> list[str]:
    now, then = map(median, zip(*rounds, strict=True))
    return [name, f"{now:.2f}", f"{then:.2f}", f"{now - then:+.2f}", f"{now / then:.2f}"]
