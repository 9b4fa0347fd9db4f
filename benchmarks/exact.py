"""Exact solvers against QuantEcon and mdpsolver, at a proved error of 1e-3 in the values."""

from collections.abc import Callable, Iterator
from itertools import pairwise
from statistics import median
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

import adprun
from adprun.tables.mdp import Mdp
from adprun.tables.space import StateSpace
from adprun.tables.table import Table
from benchmarks.models import EXAMPLE_6_3, FIVE_PRICES, TABLES, random_table
from benchmarks.timing import isolated, timed

ERROR = 1e-3
PRICING = "Example 6.3 as a table"
# Each peer tries these once, and is then timed with its best.
SETTINGS = {
    "adprun": [None],
    "QuantEcon": [5, 20, 50],  # sweeps between improvements; its other methods are far slower
    "mdpsolver": [{"algorithm": "vi"}, {"algorithm": "mpi", "parIterLim": 20}],
}
HOPELESS = 4  # a peer this many times slower than the other is timed once only


class Trial(NamedTuple):
    solve: float
    build: float
    values: np.ndarray
    megabytes: float = 0.0


class Prebuilt(adprun.Environment):
    mdp: Any

    def table(self) -> Table:
        states = np.arange(self.mdp.states)[:, None]
        return Table(
            StateSpace(states, self.mdp.first_pair, np.eye(1, len(states))[0], []), self.mdp
        )


def _adprun(mdp: Mdp, discount: float, setting: None) -> Callable[[], np.ndarray]:
    return lambda: adprun.solve(Prebuilt(mdp=mdp, discount=discount), tolerance=ERROR).values


def _quantecon(mdp: Mdp, discount: float, sweeps: int) -> Callable[[], np.ndarray]:
    from quantecon.markov import DiscreteDP

    action_indices = np.arange(len(mdp.owner)) - mdp.first_pair[mdp.owner]
    problem = DiscreteDP(
        mdp.reward, sparse.csr_matrix(mdp.transitions), discount, mdp.owner, action_indices
    )
    # Its values are within epsilon / 2.
    return lambda: problem.solve("mpi", epsilon=2 * ERROR, max_iter=10**6, k=sweeps).v


def _mdpsolver(mdp: Mdp, discount: float, options: dict[str, Any]) -> Callable[[], np.ndarray]:
    import mdpsolver

    def nested(flat: np.ndarray, *levels: np.ndarray) -> list[Any]:
        lists = flat.tolist()
        for first in levels:
            lists = [lists[a:b] for a, b in pairwise(first.tolist())]
        return lists

    problem, levels = mdpsolver.model(), (mdp.transitions.indptr, mdp.first_pair)
    problem.mdp(
        discount=discount,
        rewards=nested(mdp.reward, mdp.first_pair),
        tranMatProbs=nested(mdp.transitions.data, *levels),
        tranMatColumns=nested(mdp.transitions.indices, *levels),
    )

    def solve() -> np.ndarray:
        problem.solve(tolerance=2 * ERROR, makeFinalCheck=False, **options)
        return np.array(problem.getValueVector())

    return solve


SOLVERS = {"adprun": _adprun, "QuantEcon": _quantecon, "mdpsolver": _mdpsolver}


def _table_trial(solver: str, table: str, setting: Any) -> Trial:
    make, discount = TABLES[table]
    SOLVERS[solver](random_table(2_000), 0.5, setting)()  # compile, or load what is compiled
    SOLVERS[solver](TABLES["grid world"][0](40), 0.5, setting)()
    build, solve = timed(lambda: SOLVERS[solver](make(), discount, setting))
    seconds, values = timed(solve)
    return Trial(seconds, build, values)


def _pricing_trial(settings: dict[str, Any], tolerance: float) -> Trial:
    """The time includes listing the states; there is nothing else to build."""
    adprun.solve(adprun.environment("bdp"), "value_iteration")
    seconds, solution = timed(
        lambda: adprun.solve(adprun.environment("bdp", **settings), tolerance=tolerance)
    )
    return Trial(seconds, 0.0, solution.values)


def _measure(function: Callable[..., Trial], *arguments: Any) -> Trial:
    trial, megabytes = isolated(function, *arguments)
    return trial._replace(megabytes=megabytes)


def _typical(trials: list[Trial]) -> Trial:
    solve, build, megabytes = (
        median(getattr(t, f) for t in trials) for f in ("solve", "build", "megabytes")
    )
    return Trial(solve, build, trials[0].values, megabytes)


def _contest(table: str, repeats: int) -> dict[str, Trial]:
    tried = {
        solver: min(
            ((_measure(_table_trial, solver, table, s), s) for s in settings),
            key=lambda pair: pair[0].solve,
        )
        for solver, settings in SETTINGS.items()
    }
    fastest = min(trial.solve for solver, (trial, _) in tried.items() if solver != "adprun")
    entries = {
        solver: (_table_trial, solver, table, setting)
        for solver, (trial, setting) in tried.items()
        if trial.solve < HOPELESS * fastest
    }
    if table == PRICING:
        entries["adprun, matrix-free"] = (_pricing_trial, EXAMPLE_6_3, ERROR)
    rounds = [{name: _measure(*entry) for name, entry in entries.items()} for _ in range(repeats)]
    once = {solver: trial for solver, (trial, _) in tried.items()}
    return once | {name: _typical([trials[name] for trials in rounds]) for name in entries}


def against_peers(repeats: int) -> Iterator[list[str]]:
    yield ["model", "solver", "solve (s)", "with building (s)", "peak MB", "faster peer / this"]
    for table in TABLES:
        trials = _contest(table, repeats)
        peer = min(trials["QuantEcon"].solve, trials["mdpsolver"].solve)
        for solver, trial in trials.items():
            difference = np.abs(trial.values - trials["adprun"].values).max()
            if difference > 2 * ERROR:
                raise AssertionError(f"{solver} differs by {difference:.2g} on {table}")
            times = (f"{seconds:.3g}" for seconds in (trial.solve, trial.solve + trial.build))
            yield [table, solver, *times, f"{trial.megabytes:.0f}", f"{peer / trial.solve:.2g}"]


def five_prices(repeats: int) -> Iterator[list[str]]:
    yield ["model", "tolerance", "states", "seconds", "microseconds a state", "peak MB"]
    models = {"Example 6.3": EXAMPLE_6_3, "5 prices, 50 resources": FIVE_PRICES}
    for tolerance in (ERROR, 1e-6):
        rounds = [
            {n: _measure(_pricing_trial, m, tolerance) for n, m in models.items()}
            for _ in range(repeats)
        ]
        for name in models:
            trial = _typical([trials[name] for trials in rounds])
            states = len(trial.values)
            speed = f"{trial.solve:.3g}", f"{1e6 * trial.solve / states:.2f}"
            yield [name, f"{tolerance:g}", f"{states:,}", *speed, f"{trial.megabytes:.0f}"]
