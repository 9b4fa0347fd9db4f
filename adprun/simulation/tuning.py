"""The best parameters of a rule, by a search on common random numbers.

A *point* is a position in each parameter's grid, and its *merit* is the rule's mean return there.
There are three judges of merit, each with longer paths than the last. A coarse lattice of points
finds the region, and its best go on from judge to judge. A pattern search (Hooke and Jeeves, 1961)
then climbs from each survivor with ever shorter strides, and the best finishes under the last
judge. It finds a local optimum, which is the best if there is only one hill.

On a listed model the merit may be cheaper to find exactly. That one judge then stands for all
three.
"""

import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from itertools import product
from typing import Any, TypeAlias

import numpy as np

from adprun.compiling.streams import generator
from adprun.core.environment import Capability
from adprun.core.errors import InfeasibleError
from adprun.core.monitor import Monitor
from adprun.core.samples import SamplesSpentError, meter
from adprun.models.faults import BAD_CHOICE, FaultError
from adprun.models.model import Model
from adprun.policies.stepping import StepPolicy
from adprun.simulation.race import Entrant, Race

# The lattice has about this many points. More would find narrower hills.
LATTICE_POINTS = 64
# Each judge's steps for each point, at an effort of 1.
STEPS = 100_000, 600_000, 4_000_000
# About what all the judges take at an effort of 1, by which max_samples sets the effort.
SAMPLES = 5e7
# This many points survive the first judge and the second. More would guard against their noise.
SURVIVORS = 16, 5
# This many meet the last judge.
FINALISTS = 3
# The last judge wants the limits met by this many errors, so that fresh paths will meet them too.
SPARE = 2.5
# A point that does not meet them has a merit below minus this, and the lower the further it is.
UNMET = 1e200

# To weigh exact merits against simulated ones, all in the steps of a small model: a call of the
# rule in Python, a state's share of solving for its values, and compiling the simulation.
CALL_WORK = 150
SOLVING_WORK = 100
COMPILING_WORK = 3e7
# A search tries about this many points, if the grid has as many.
USUAL_POINTS = 150

Point: TypeAlias = tuple[int, ...]
Judge: TypeAlias = Callable[[Point], float]


def tuned_parameters(
    grids: Mapping[str, Sequence[Any]],
    policy_for: Callable[[dict[str, Any]], StepPolicy],
    model: Model,
    seed: int,
    effort: float,
    monitor: Monitor,
    most_work: float = math.inf,
    is_listed: bool = False,
) -> dict[str, Any]:
    """Return the best value that is found for each parameter, from those in its grid.

    If the work, the samples or the time run out, it returns the best so far. `is_listed` says that
    the model's states may be listed, for exact merits.
    """
    last_work = monitor.work + most_work
    effort = meter().afforded(effort, SAMPLES)

    def parameters(point: Point) -> dict[str, Any]:
        return {name: grid[k] for (name, grid), k in zip(grids.items(), point, strict=True)}

    def judge(steps: float) -> Judge:
        race = Race.costing(model, seed, "tuning", monitor.deadline.limited(effort) * steps)
        margin = SPARE if steps == STEPS[-1] else 0.0

        @functools.cache
        def merit(point: Point) -> float:
            nonlocal last_work
            if monitor.work > last_work or monitor.deadline.has_passed():
                return -np.inf  # which leaves the best so far in the lead
            try:
                placing = race.run(Entrant("", policy_for(parameters(point))))
            except InfeasibleError:
                monitor.tick(candidate=model.signed(-np.inf))
                return -np.inf
            except SamplesSpentError:
                last_work = -math.inf
                return -np.inf
            monitor.spend(placing.work)
            monitor.tick(candidate=model.signed(placing.value))
            shortfall = placing.shortfall(margin)
            return -UNMET * (1 + shortfall) if shortfall else placing.value

        return merit

    @functools.cache
    def exact_merit(point: Point) -> float:
        try:
            value = policy_for(parameters(point)).exact_value(model, None, Monitor()).value
        except InfeasibleError:
            value = -np.inf
        except FaultError as fault:
            if fault.kind != BAD_CHOICE:
                raise
            value = -np.inf
        value = -np.inf if np.isnan(value) else value
        monitor.tick(candidate=model.signed(value))
        return value

    sizes = [len(grid) for grid in grids.values()]
    if math.prod(sizes) == 1:
        return parameters((0,) * len(sizes))
    if is_listed and _is_cheaper_exactly(model, math.prod(sizes), effort):
        best = _best_point(sizes, [exact_merit] * len(STEPS), seed)
        if exact_merit(best) > -np.inf:  # or the rule fails in states that paths may never meet
            return parameters(best)
    return parameters(_best_point(sizes, list(map(judge, STEPS)), seed))


def _is_cheaper_exactly(model: Model, points: int, effort: float) -> bool:
    """Return whether exact merits would take less work than simulated ones, on a listed model."""
    if model.limits or model.forms.restricted:  # a rule may go beyond a restricted list
        return False
    tried = min(points, USUAL_POINTS)
    is_compiled = model.offers(Capability.OWN_STEP) and not model.is_plain
    state_work = SOLVING_WORK + (model.simulator.outcomes if is_compiled else CALL_WORK)
    exact = tried * len(model.space) * model.decision_stages * state_work
    judged = tried, min(tried, 2 * SURVIVORS[0]), min(tried, 3 * FINALISTS)
    return bool(exact <= COMPILING_WORK + effort * np.dot(judged, STEPS))


def _best_point(sizes: list[int], judges: list[Judge], seed: int) -> Point:
    """Search grids of these sizes, as the module describes."""
    _, rough, fine = judges
    free_parameters = sum(size > 1 for size in sizes)
    side = max(2, int(LATTICE_POINTS ** (1 / free_parameters)))
    survivors = _lattice(sizes, side, seed)
    for merit, count in zip(judges, SURVIVORS, strict=False):
        survivors = _best_distinct(survivors, merit, count)

    climbed = survivors
    strides = [max(1, size // side) for size in sizes]
    while max(strides) > 1:
        # Strides of 1 wait for the last judge, or all the climbs would reach one plateau.
        coarse = [stride if stride > 1 else 0 for stride in strides]
        climbed = [_climbed(point, coarse, sizes, rough) for point in climbed]
        strides = [(stride + 1) // 2 for stride in strides]
    finalists = _best_distinct([*survivors, *climbed], rough, FINALISTS)
    return _climbed(max(finalists, key=fine), strides, sizes, fine)


def _best_distinct(points: list[Point], merit: Judge, count: int) -> list[Point]:
    """Return the best few. Points that tie are taken to be one policy, so only the first counts."""
    distinct = {merit(point): point for point in reversed(points)}
    return [distinct[value] for value in sorted(distinct, reverse=True)[:count]]


def _lattice(sizes: list[int], side: int, seed: int) -> list[Point]:
    """Return evenly spaced points, with each grid's ends; or random ones if those are too many."""
    axes = [
        sorted(set(np.linspace(0, size - 1, side + 2).round().astype(int).tolist()))
        for size in sizes
    ]
    most_points = 4 * LATTICE_POINTS
    if math.prod(map(len, axes)) <= most_points:
        return list(product(*axes))
    rng = generator(seed, "lattice")
    return [tuple(rng.integers(0, sizes).tolist()) for _ in range(most_points)]


def _climbed(point: Point, strides: list[int], sizes: list[int], merit: Judge) -> Point:
    """Move to the best neighbour at these strides until none is better, and return that point.

    With few parameters two may move together, since good values often lie along a ridge.
    """
    moves = list(np.eye(len(point), dtype=int))
    if len(point) <= 4:
        pairs = itertools.combinations(moves, 2)
        moves += [one + sign * other for one, other in pairs for sign in (1, -1)]
    while True:
        neighbours = [
            np.clip(point + sign * move * strides, 0, np.subtract(sizes, 1))
            for move in moves
            for sign in (1, -1)
        ]
        best = max((tuple(each.tolist()) for each in neighbours), key=merit)
        if merit(best) <= merit(point):
            return point
        point = best
