"""The simulation methods against plain code, against bespoke loops, and against themselves."""

import os
import random
from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np

import adprun
from adprun.compiling.linking import specialise
from adprun.compiling.streams import generator, stream, uniform
from benchmarks import bespoke, transcriptions
from benchmarks.models import EXAMPLE_6_3
from benchmarks.timing import alternating, isolated, timed

STEPS = 5_171  # of a simulated path at a discount of 0.996

# The environment, its settings, the budget's name, a budget, and the samples in one unit of it.
WORK: dict[str, tuple[str, dict[str, Any], str, int, int]] = {
    "mg_lstd": ("bdp", EXAMPLE_6_3, "trajectories", 200, 20_000),
    "pg_two_timescale": ("parking", {}, "epochs", 10_000_000, 1),
    "samw": ("flow_control", {}, "max_iterations", 5_000, 5_100),
    "spar": ("forward_contracts", {}, "iterations", 1_000_000, 1),
    "Monte Carlo scoring": ("bdp", EXAMPLE_6_3, "paths", 5_000, STEPS),
}
FIXED = {
    "mg_lstd": {"length": 20_000},
    "samw": {"tolerance": 0},
    "pg_two_timescale": {"a": 20, "b": 22},
}


def _ours(method: str, times: float = 1) -> tuple[Callable[[], Any], int]:
    name, settings, key, budget, samples = WORK[method]
    env, size = adprun.environment(name, **settings), {key: int(times * budget)}
    if key == "paths":
        policy = adprun.solve(env, "fixed", policy="always_c2")
        work = partial(
            adprun.evaluate, env, policy, "monte_carlo", max_states=0, bound="none", **size
        )
    else:
        work = partial(adprun.solve, env, method, **size, **FIXED.get(method, {}))
    return work, size[key] * samples


def _flow_arrays() -> tuple[np.ndarray, np.ndarray]:
    transitions = adprun.environment("flow_control").table().mdp.transitions.toarray()
    return transitions.reshape(51, 5, 51), 0.1 / np.maximum(np.abs(np.arange(51) - 25), 1)


def _plain() -> dict[str, tuple[Callable[[], Any], int]]:
    pricing, parking = adprun.environment("bdp", **EXAMPLE_6_3), adprun.environment("parking")
    asset = adprun.environment("forward_contracts").asset()
    rng = generator(0, "bench")
    draw = random.random
    flow = _flow_arrays()
    return {
        "mg_lstd": (
            lambda: deque(transcriptions.multi_trajectory(pricing, 1, 20_000, draw), 1),
            20_000,
        ),
        "pg_two_timescale": (
            lambda: transcriptions.parking_gradient_descent(parking, 3_000_000, draw),
            3_000_000,
        ),
        "samw": (lambda: transcriptions.samw_discounted(*flow, 0.9, 300, rng), 300 * 5_100),
        "spar": (
            lambda: transcriptions.spar_forward_contracts(asset, asset.draw(rng, 5_000)),
            5_000,
        ),
        "Monte Carlo scoring": (
            lambda: [transcriptions.pricing_return(pricing, 2, STEPS, draw) for _ in range(30)],
            30 * STEPS,
        ),
    }


def _check_mg_lstd() -> None:
    pricing = adprun.environment("bdp", **EXAMPLE_6_3)
    draw = partial(uniform, stream(0, "training"))
    (plain,) = deque(transcriptions.multi_trajectory(pricing, 2, 5_000, draw), 1)
    ours = adprun.solve(pricing, "mg_lstd", trajectories=2, length=5_000).parameters["weights"]
    np.testing.assert_allclose(ours, plain, rtol=1e-5)


def _rates(repeats: int, *contestants: tuple[Callable[[], Any], int]) -> list[float]:
    seconds = alternating(repeats, *(work for work, _ in contestants))
    return [samples / time for (_, samples), time in zip(contestants, seconds, strict=True)]


def against_plain_code(repeats: int) -> Iterator[list[str]]:
    _check_mg_lstd()
    yield ["method", "samples a second", "plain Python or NumPy", "ratio"]
    for method, plain in _plain().items():
        ours, theirs = _rates(repeats, _ours(method), plain)
        yield [method, f"{ours:,.0f}", f"{theirs:,.0f}", f"{ours / theirs:.0f}"]


def _bespoke() -> dict[str, tuple[Callable[[], Any], int]]:
    rng, rates = (
        stream(0, "bench"),
        adprun.Model(adprun.environment("bdp", **EXAMPLE_6_3)).simulator.params.own,
    )
    asset, shape = adprun.environment("forward_contracts").asset(), (51, 5, 51)
    draws = generator(0, "bench")
    aliases = draws.random(shape), draws.integers(0, 51, shape), _flow_arrays()[1]
    tables = np.tile(np.linspace(0.2, 1, 5), (51, 1)), *np.zeros((2, 51, 5))

    def spar() -> None:
        slopes = asset.blank_slopes(asset.nodes)
        visits = np.zeros((10, asset.nodes, 401), np.uint32)
        for _ in range(250):
            paths = asset.sample(draws, 4_000)
            market = np.ascontiguousarray(paths.buy), paths.sell[:, -1], paths.demand[:, -1]
            specialise(bespoke.forward_spar)(slopes, visits, asset.step, *market)

    pricing = rates, 1, 0.996, STEPS, rng, np.zeros(4, int), np.zeros(5_000)
    return {
        "pg_two_timescale": (
            partial(specialise(bespoke.parking_two_timescale), 200, 0.05, 100.0, 10**7, rng),
            10**7,
        ),
        "samw": (
            partial(specialise(bespoke.flow_control_critic), *aliases, *tables, 10**5, rng),
            255 * 10**5,
        ),
        "spar": (spar, 10**6),
        "Monte Carlo scoring": (
            partial(specialise(bespoke.pricing_returns), *pricing),
            5_000 * STEPS,
        ),
    }


def against_bespoke_loops(repeats: int) -> Iterator[list[str]]:
    yield ["method, on one thread", "samples a second", "bespoke loop", "time, generic / bespoke"]
    with patch.dict(os.environ, OMP_NUM_THREADS="1"):
        for method, special in _bespoke().items():
            ours, theirs = _rates(repeats, _ours(method), special)
            yield [method, f"{ours:,.0f}", f"{theirs:,.0f}", f"{theirs / ours:.2f}"]


def _seconds(method: str, times: int) -> float:
    _ours(method, 0.01)[0]()
    return timed(_ours(method, times)[0])[0]


def ten_times_the_samples(repeats: int) -> Iterator[list[str]]:
    yield [
        "method",
        "seconds",
        "with ten times the samples",
        "ratio",
        "peak MB",
        "peak MB at ten times",
    ]
    for method in WORK:
        rounds = [[isolated(_seconds, method, times) for times in (1, 10)] for _ in range(repeats)]
        (once, small), (tenfold, large) = np.median(rounds, axis=0)
        yield [
            method,
            f"{once:.2f}",
            f"{tenfold:.2f}",
            f"{tenfold / once:.1f}",
            f"{small:.0f}",
            f"{large:.0f}",
        ]
