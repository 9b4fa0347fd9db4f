"""Solving a model on its grid, or on cells or steps of time, and estimating what those cost.

The finite model (`models.events.discretising`) is solved at a few resolutions. Its optimum's
*change* is how far that moves when every second point is dropped, or the detail is halved. If
doubling the resolution at least halves the error, the change is at least the error. A further
halving shows whether that is so, and guards against a change that is small by luck.

The points and the detail are changed one at a time, since their errors may have opposite signs.
The detail is doubled until it matters less than the points. All this is an estimate, and no proof:
the score is found on the true model.
"""

import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from adprun.core.errors import InputError, Note, TooLargeError
from adprun.core.monitor import Monitor, Stop
from adprun.core.samples import meter
from adprun.models.events.discretising import Discretisation, Finite, Resolution, Room
from adprun.models.limits import LimitSet, UnmetError
from adprun.models.model import LISTED_STATES, Model
from adprun.policies.gridded import CornerPolicy, GridPolicy, GridValues
from adprun.policies.mixture import Mixture
from adprun.policies.policy import Policy
from adprun.policies.solution import Solution
from adprun.policies.stepping import ListedValues, StepPolicy, TablePolicy
from adprun.simulation.race import FINAL_STEPS, Entrant, Race
from adprun.simulation.tuning import SPARE

# A finite model may have this many outcomes at the usual max_states, and more in proportion. They
# take a few seconds, and up to two gigabytes.
MOST_OUTCOMES = 6e7
# One continuous component first gets this many cells, and each of several gets this many.
USUAL_CELLS = 8
CELLS_OF_SEVERAL = 4
# They get more at once while the outcomes stay below these, with a grid and without one. A state of
# whole numbers jumps with the event, and few cells may all miss a jump.
CHEAP_OUTCOMES = 5e5
CHEAP_WHOLE_OUTCOMES = 5e6
# No detail is doubled beyond these.
MOST_DETAIL = {"cells": 512, "steps": 50_000}
MOST_FIRST_CELLS = 128
# Nor once its error is below this share of the optimum, however fine the grid.
FINE_ENOUGH = 2e-4
# If a change is more than this share of the one before, the error is taken to be twice the change.
SLOW = 1 / 3
# So often are the limits tightened, to be met on the true model too.
TIGHTENINGS = 5

GRID_OPTIMUM = "grid optimum"  # what a model keeps it under

# From a finite model, and a monitor, to its exact solution.
Solver: TypeAlias = Callable[[Model, Monitor], Solution]


@dataclass(frozen=True, eq=False, kw_only=True)
class GridOptimum:
    """The finite model's optimum, in the environment's own sense, and what was found with it.

    Attributes:
        errors: The estimated error that is due to the `points`, and to the `cells` or `steps`. It
            is NaN if the coarser model has no optimum.
        is_capped: Whether there was no room for a detail that was wanted.
    """

    value: float
    errors: dict[str, float]
    is_capped: bool
    finite: Finite
    values: GridValues
    policy: StepPolicy
    stop: Stop


def room_for(max_states: int) -> Room:
    return Room(max_states, MOST_OUTCOMES * max(1, max_states / LISTED_STATES))


def first_finite(model: Model, max_states: int = LISTED_STATES, insists: bool = True) -> Finite:
    """Return the finite model to begin with, or raise TooLargeError.

    If the user `insists` on it, only the memory limits the one with the least detail.
    """
    source: Discretisation = model.forms.discretisation
    room = room_for(max_states)
    least = Resolution(detail=source.least_detail)
    try:
        finite = source.at(least, room)
    except TooLargeError:
        if not (insists and model.forms.grid):
            raise
        return source.at(least, Room(100 * room.states, 1_000 * room.outcomes))
    if source.detail_name != "cells":
        return finite

    components = source.continuous_components
    usual = USUAL_CELLS if components == 1 else CELLS_OF_SEVERAL
    cheap = CHEAP_OUTCOMES if model.forms.grid else CHEAP_WHOLE_OUTCOMES
    cells = least.detail
    while cells < MOST_FIRST_CELLS:
        if cells >= usual and finite.work * (2 * cells / least.detail) ** components > cheap:
            break
        cells *= 2
    while cells > least.detail:
        with suppress(TooLargeError):
            return source.at(Resolution(detail=cells), room)
        cells //= 2
        if cells < usual and not (insists or model.forms.grid):
            raise TooLargeError("The model is too large for enough cells.")
    return finite


def fits_on_grid(model: Model, max_states: int) -> bool:
    """Return whether the model has a finite one that is small enough to solve unasked."""
    if model.forms.discretisation is None:
        return False
    with suppress(TooLargeError):
        return first_finite(model, max_states, insists=False) is not None
    return False


def grid_optimum(
    model: Model, solve: Solver, monitor: Monitor, max_states: int = LISTED_STATES
) -> GridOptimum:
    """Return the optimum at a detail that is fine enough, with its estimated errors."""
    ladder = _Ladder(model, solve, monitor, max_states)
    name = model.forms.discretisation.detail_name
    errors = {}
    is_capped = False
    if name:
        by_points = ladder.error_of_points() if model.forms.grid else 0.0
        enough = np.fmax(by_points, FINE_ENOUGH * abs(ladder.optimum()))
        while ladder.error_of_detail() > enough and not is_capped:
            is_capped = not ladder.double_detail()
        errors[name] = ladder.error_of_detail()
    if model.forms.grid:
        errors["points"] = ladder.error_of_points()

    listed, solution = ladder.solved()
    policy: StepPolicy
    if model.limits:
        listed, solution, policy = _within_limits(listed, solution, solve, monitor)
        values = _values_of_policy(listed, solution)
    else:
        values = _optimal_values(listed, solution)
        policy = GridPolicy(values, ladder.finite.believed)
        if not model.forms.grid:  # the table has the true states, so it need not look ahead
            policy = CornerPolicy.of(listed, _table_of(solution.policy, listed))
    return GridOptimum(
        value=ladder.optimum(),
        errors=errors,
        is_capped=is_capped,
        finite=ladder.finite,
        values=values,
        policy=policy,
        stop=solution.stop,
    )


def solved_on_grid(model: Model, solve: Solver, monitor: Monitor, max_states: int) -> Solution:
    """Return what an exact method gives for a model that has a finite one. Nothing is proved."""
    found = grid_optimum(model, solve, monitor, max_states)
    model.once(GRID_OPTIMUM, lambda: found)  # for the score
    return Solution(
        policy=found.policy, stop=found.stop, estimate=found.value, _value_function=found.values
    )


def lifted(found: Solution, listed: Model) -> Solution:
    """Return an approximate method's solution of a finite model as one of the true model.

    What it has proved holds only for the finite one, and so is dropped.
    """

    def on_true_model(policy: Policy | None) -> CornerPolicy:
        return CornerPolicy.of(listed, _table_of(policy, listed))

    return Solution(
        policy=found.policy and on_true_model(found.policy),
        stop=found.stop,
        estimate=found.estimate,
        parameters={name: value for name, value in found.parameters.items() if name != "proved"},
        companions={name: on_true_model(policy) for name, policy in found.companions.items()},
    )


class _Ladder:
    """The optima of one model at several resolutions. `finite` is the finest so far."""

    def __init__(self, model: Model, solve: Solver, monitor: Monitor, max_states: int) -> None:
        self._model = model
        self._solve = solve
        self._monitor = monitor
        self._room = room_for(max_states)
        self._source: Discretisation = model.forms.discretisation
        self._optima: dict[Resolution, float] = {}
        self._latest: tuple[Model, Solution] | None = None
        self.finite = first_finite(model, max_states)

    def solved(self) -> tuple[Model, Solution]:
        """Return the finest model, and its solution."""
        if self._latest is None:
            self._latest = self._solution_of(self.finite)
            self._optima[self.finite.resolution] = float(self._latest[1].estimate or 0.0)
        return self._latest

    def optimum(self, thinning: int = 1, halvings: int = 0) -> float:
        """Return that of the finest model, or of a coarser one. Where that has none, it is NaN."""
        resolution = Resolution(thinning, self.finite.resolution.detail >> halvings)
        if resolution == self.finite.resolution:
            self.solved()
        elif resolution not in self._optima:
            self._optima[resolution] = self._coarse_optimum(resolution)
        return self._optima[resolution]

    def error_of_points(self) -> float:
        return _error(*(self.optimum(thinning) for thinning in (1, 2, 4)))

    def error_of_detail(self) -> float:
        """Return it as the coarser grid shows it, which is cheaper, if that has an optimum."""
        thinning = 2 if self._model.forms.grid and not math.isnan(self.optimum(2)) else 1
        return _error(*(self.optimum(thinning, halvings) for halvings in range(3)))

    def double_detail(self) -> bool:
        """Return whether there was room to do so."""
        detail = 2 * self.finite.resolution.detail
        if detail > MOST_DETAIL[self._source.detail_name]:
            return False
        try:
            self.finite = self._source.at(Resolution(detail=detail), self._room)
        except TooLargeError:
            return False
        self._latest = None
        return True

    def _coarse_optimum(self, resolution: Resolution) -> float:
        if not resolution.detail:
            return math.nan
        finite = self.finite
        spacious = Room(states=2 * finite.mesh.size * (1 + finite.steps), outcomes=2 * finite.work)
        spacious = Room(*np.maximum(spacious, self._room).astype(int).tolist())
        with suppress(InputError), warnings.catch_warnings(action="ignore", category=Note):
            _, found = self._solution_of(self._source.at(resolution, spacious))
            return math.nan if found.failed else float(found.estimate or 0.0)
        return math.nan

    def _solution_of(self, finite: Finite) -> tuple[Model, Solution]:
        listed = self._model.discretised(finite)
        with self._monitor.aside() as side:
            return listed, self._solve(listed, side)


def _error(fine: float, coarse: float, coarser: float) -> float:
    """Return an estimate of the first optimum's error, from those at a half and a quarter."""
    change = abs(fine - coarse)
    before = abs(coarse - coarser)
    return max(change, before / 4) if change <= SLOW * before else 2 * change


def _optimal_values(listed: Model, solution: Solution) -> GridValues:
    found = solution._value_function
    if not isinstance(found, ListedValues):  # as where states have different gains
        return _values_of_policy(listed, solution)
    if listed.criterion.kind != "average":
        return GridValues.of(listed, found.values)
    return GridValues.of(listed, listed.signed(solution.values), bias=found.values)


def _values_of_policy(listed: Model, solution: Solution) -> GridValues:
    found = _table_of(solution.policy, listed).exact_value(listed, None, Monitor())
    assert found.values is not None
    return GridValues.of(listed, found.values, found.bias)


def _table_of(policy: Policy | None, listed: Model) -> TablePolicy:
    """Return a finite model's policy as a table. Of a mixture, that is its likelier side."""
    if isinstance(policy, Mixture):
        return policy.tables[int(np.argmax(policy.chances))]
    if not isinstance(policy, StepPolicy):
        raise InputError("On a grid, the method's policy must take one action at each step.")
    return policy.tabulate(listed)


def _within_limits(
    listed: Model, solution: Solution, solve: Solver, monitor: Monitor
) -> tuple[Model, Solution, StepPolicy]:
    """Return a policy that meets the limits on the true model, and the solution that it is from.

    The finite model's optimum meets them exactly, and so may just break the true ones. Each limit
    that the true paths do not clearly meet is tightened by as much, and the model is solved again.
    """
    model = listed.origin.model
    effort = meter().afforded(
        1.0, 2 * (1 + TIGHTENINGS) * FINAL_STEPS * len(model.limits.quantities)
    )
    race = Race.costing(model, 0, "limits", effort * FINAL_STEPS)
    for tries_left in reversed(range(1 + TIGHTENINGS)):
        policy = CornerPolicy.of(listed, _table_of(solution.policy, listed))
        placing = race.run(Entrant("", policy))
        found = placing.limits
        if found is None or not (found.shortfall(SPARE) and tries_left):
            break
        excesses = found.excesses + SPARE * found.errors
        steps = np.where(excesses > 0, excesses + found.errors / 2, 0.0)
        _, divisors = model.limits.parts(found.means)
        listed.limits = LimitSet(
            limit._replace(level=limit.level - limit.side * step / (divisor or 1.0))
            for limit, step, divisor in zip(listed.limits, steps, divisors, strict=True)
        )
        try:
            with monitor.aside() as side:
                solution = solve(listed, side)
        except UnmetError:  # there is no room to spare, so the score will have to tell
            break
    return listed, solution, policy
