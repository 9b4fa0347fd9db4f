"""From arrays in memory, or from a file, to values with a proved error."""

import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

import adprun
from benchmarks import models, peers
from benchmarks.timing import figure, isolated, timed

ERROR = 1e-3
STORM_ERROR = 1e-6  # relative
# Each peer tries its settings once, and is then timed with the best.
PEERS = {
    "QuantEcon": (peers.quantecon, [5, 20, 50]),
    "mdpsolver": (peers.mdpsolver, [{"algorithm": "vi"}, {"algorithm": "mpi", "parIterLim": 20}]),
}
# The model, its discount, and the size of a small one that loads the compiled code.
DISCOUNTED = {
    "random table": (models.random_table, 0.99, 2_000),
    "grid with walls": (models.walled_grid, 0.999, 2_500),
    "Example 6.3 as a table": (models.pricing_table, 0.996, 12),
}
ENDING = {"layered": models.layered, "cyclic": models.cyclic, "corridor": models.corridor}


class Trial(NamedTuple):
    seconds: float
    values: np.ndarray
    megabytes: float


def _run(
    make: Callable[..., Any], small: int, contestant: Any, *arguments: Any
) -> tuple[float, Any]:
    contestant(make(small), arguments[0] and 0.5, *arguments[1:])()
    return timed(contestant(make(), *arguments))


def _matrix_free(settings: dict[str, Any], error: float) -> tuple[float, Any]:
    adprun.solve(adprun.environment("bdp", **models.EXAMPLE_6_3 | {"resources": 35}), tolerance=1)
    return timed(
        lambda: adprun.solve(adprun.environment("bdp", **settings), tolerance=error).values
    )


def _trial(*call: Any) -> Trial:
    result, megabytes = isolated(*call)
    return Trial(*result, megabytes)


def _medians(calls: dict[str, tuple[Any, ...]], repeats: int) -> dict[str, Trial]:
    rounds = [[_trial(*call) for call in calls.values()] for _ in range(repeats)]
    return {
        name: Trial(median(t.seconds for t in own), own[0].values, median(t.megabytes for t in own))
        for name, own in zip(calls, zip(*rounds, strict=True), strict=True)
    }


def _rows(model: str, trials: dict[str, Trial], error: float) -> Iterator[list[str]]:
    peer = min(trial.seconds for name, trial in trials.items() if not name.startswith("adprun"))
    for name, trial in trials.items():
        difference = np.abs(trial.values - trials["adprun"].values[: len(trial.values)]).max()
        if difference > 2 * error:
            raise AssertionError(f"{name} differs by {difference:.2g} on {model}")
        yield [model, name, *map(figure, (trial.seconds, trial.megabytes, peer / trial.seconds))]


HEADER = ["model", "solver", "seconds", "peak MB", "faster peer / this"]


def discounted(repeats: int) -> Iterator[list[str]]:
    yield HEADER
    for model, (make, discount, small) in DISCOUNTED.items():
        calls = {"adprun": (_run, make, small, peers.ours, discount, ERROR, None)}
        if make is models.pricing_table:
            calls["adprun, matrix-free"] = (_matrix_free, models.EXAMPLE_6_3, ERROR)
        for name, (peer, settings) in PEERS.items():
            if name == "mdpsolver" and make is not models.random_table:
                continue  # it needs minutes for each try
            options = [(_run, make, small, peer, discount, ERROR, each) for each in settings]
            calls[name] = min(options, key=lambda call: _trial(*call).seconds)
        yield from _rows(model, _medians(calls, repeats), ERROR)


def total_reward(repeats: int, chosen: dict[str, Any] = ENDING) -> Iterator[list[str]]:
    """adprun is asked for the error that Storm's default allows at the start."""
    yield HEADER
    for model, make in chosen.items():
        error = STORM_ERROR * peers.ours(make(), None, 1.0, None)()[0]
        calls = {
            "adprun": (_run, make, 4_000, peers.ours, None, error, None),
            "Storm": (_run, make, 4_000, peers.storm, None, error, True),
            "Storm, once built": (_run, make, 4_000, peers.storm, None, error, False),
        }
        yield from _rows(model, _medians(calls, repeats), error)


def scale(repeats: int) -> Iterator[list[str]]:
    yield ["model", "states", "seconds", "microseconds a state", "peak MB"]
    sizes = {"Example 6.3": models.EXAMPLE_6_3, "5 prices, 50 resources": models.FIVE_PRICES}
    calls = {name: (_matrix_free, settings, 1e-6) for name, settings in sizes.items()}
    for name, (seconds, values, megabytes) in _medians(calls, repeats).items():
        figures = len(values), seconds, 1e6 * seconds / len(values), megabytes
        yield [name, f"{len(values):,}", *map(figure, figures[1:])]


def _write_csv(path: Path) -> None:
    model = models.random_table()
    entries = model.transitions.tocoo()
    columns = {
        "state": model.state[entries.row],
        "action": model.action[entries.row],
        "next_state": entries.col,
        "probability": entries.data,
        "reward": model.reward[entries.row].round(4),
    }
    pd.DataFrame(columns).to_csv(path, index=False)


def _our_reading(path: Path) -> tuple[float, Any]:
    env = adprun.environment("tabular", path=str(path), discount=0.99)
    return timed(lambda: adprun.solve(env, tolerance=ERROR).values)


def _plain_reading(path: Path) -> tuple[float, Any]:
    """What a user would write for this one file. It checks nothing."""

    def read_and_solve() -> np.ndarray:
        frame = pd.read_csv(path)
        pair = (10 * frame.state + frame.action).to_numpy()
        matrix = sparse.csr_array((frame.probability, (pair, frame.next_state)))
        reward = np.bincount(pair, frame.probability * frame.reward)
        model = models.Arrays(matrix, reward, *np.divmod(np.arange(len(reward)), 10))
        return peers.quantecon(model, 0.99, ERROR, 20)()

    return timed(read_and_solve)


def long_file(repeats: int) -> Iterator[list[str]]:
    yield HEADER
    with tempfile.TemporaryDirectory() as folder:
        isolated(_write_csv, path := Path(folder, "model.csv"))
        calls = {"adprun": (_our_reading, path), "pandas and QuantEcon": (_plain_reading, path)}
        yield from _rows("ten million rows", _medians(calls, repeats), ERROR)
