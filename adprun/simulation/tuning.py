"""The best parameters of a rule, by a search on common random numbers.

A coarse lattice finds the region: its best points go on to longer paths, round by round. A pattern
search climbs from each survivor with ever shorter strides, and the best finishes on the longest
paths. It finds a local optimum, which is the best if there is only one hill.
"""

import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from itertools import product
from typing import Any, TypeAlias

import numpy as np

from adprun.compiling.streams import generator
from adprun.core.errors import InfeasibleError
from adprun.core.monitor import Monitor
from adprun.models.model import Model
from adprun.policies.stepping import StepPolicy
from adprun.simulation.race import Entrant, Race

LATTICE_POINTS = 64
STEPS = 100_000, 600_000, 4_000_000  # for each candidate in each round, at an effort of 1
SURVIVORS = 16, 5  # of the first two rounds
FINALISTS = 3
SPARE = 2.5  # errors by which the last round must meet the limits, so that fresh paths will too
UNMET = 1e200  # a candidate that does not is worse than any that does, and better the nearer it is

Point: TypeAlias = tuple[int, ...]  # a position in each parameter's grid


def tuned_parameters(
    grids: Mapping[str, Sequence[Any]],
    policy_for: Callable[[dict[str, Any]], StepPolicy],
    model: Model,
    seed: int,
    effort: float,
    monitor: Monitor,
    most_work: float = math.inf,
) -> dict[str, Any]:
    last_work = monitor.work + most_work

    def parameters(point: Point) -> dict[str, Any]:
        return {name: grid[k] for (name, grid), k in zip(grids.items(), point, strict=True)}

    def judge(steps: float) -> Callable[[Point], float]:
        race = Race.costing(model, seed, "tuning", monitor.deadline.limited(effort) * steps)

        @functools.cache
        def merit(point: Point) -> float:
            if monitor.work > last_work or monitor.deadline.has_passed():
                return -np.inf  # which leaves the best so far in the lead
            try:
                placing = race.run(Entrant("", policy_for(parameters(point))))
                mean, short = placing.value, placing.shortfall(SPARE * (steps == STEPS[-1]))
                monitor.spend(placing.work)
            except InfeasibleError:
                mean, short = -np.inf, 0.0
            monitor.tick(candidate=model.signed(mean))
            return -UNMET * (1 + short) if short else mean

        return merit

    sizes = [len(grid) for grid in grids.values()]
    if math.prod(sizes) == 1:
        return parameters((0,) * len(sizes))
    return parameters(_best_point(sizes, list(map(judge, STEPS)), seed))


def _best_point(sizes: list[int], judges: list[Callable[[Point], float]], seed: int) -> Point:
    side = max(2, int(LATTICE_POINTS ** (1 / sum(size > 1 for size in sizes))))
    (_, rough, fine), points = judges, _lattice(sizes, side, seed)
    for merit, count in zip(judges, SURVIVORS, strict=False):
        points = _best_distinct(points, merit, count)
    climbed, strides = points, [max(1, size // side) for size in sizes]
    while max(strides) > 1:
        coarse = [stride * (stride > 1) for stride in strides]  # or all would reach one plateau
        climbed = [_climbed(point, coarse, sizes, rough) for point in climbed]
        strides = [(stride + 1) // 2 for stride in strides]
    finalists = _best_distinct([*points, *climbed], rough, FINALISTS)
    return _climbed(max(finalists, key=fine), strides, sizes, fine)


def _best_distinct(points: list[Point], merit: Callable[[Point], float], count: int) -> list[Point]:
    distinct = {merit(point): point for point in reversed(points)}  # a tie is the same policy
    return [distinct[value] for value in sorted(distinct, reverse=True)[:count]]


def _lattice(sizes: list[int], side: int, seed: int) -> list[Point]:
    axes = [
        sorted(set(np.linspace(0, n - 1, side + 2).round().astype(int).tolist())) for n in sizes
    ]
    if math.prod(map(len, axes)) <= 4 * LATTICE_POINTS:
        return list(product(*axes))
    rng = generator(seed, "lattice")
    return [tuple(rng.integers(0, sizes).tolist()) for _ in range(4 * LATTICE_POINTS)]


def _climbed(
    point: Point, strides: list[int], sizes: list[int], merit: Callable[[Point], float]
) -> Point:
    """Two parameters may move together, since good values often lie along a ridge."""
    units = np.eye(len(point), dtype=int)
    moves = [
        *units,
        *(a + sign * b for a, b in itertools.combinations(units, 2) for sign in (1, -1)),
    ]
    moves = moves if len(point) <= 4 else list(units)
    while True:
        near = [
            np.clip(point + sign * move * strides, 0, np.subtract(sizes, 1))
            for move in moves
            for sign in (1, -1)
        ]
        best = max((tuple(each.tolist()) for each in near), key=merit)
        if merit(best) <= merit(point):
            return point
        point = best
