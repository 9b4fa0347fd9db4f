"""Backward induction over a finite horizon. It is exact but for rounding."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np

from adprun.core.arrays import EPSILON, Floats, Ints, group_argmax, group_max
from adprun.core.criterion import Criterion
from adprun.tables.backup import ALL, Rounding, Sweep
from adprun.tables.bounded import Bounded, Goal
from adprun.tables.mdp import Mdp
from adprun.tables.space import StateSpace

# step(stage, states, later values, their errors) gives those states' values and errors.
Step: TypeAlias = Callable[[int, slice, Floats, Any], tuple[Floats, Any]]


def induct(space: StateSpace, criterion: Criterion, step: Step, kept: int, goal: Goal) -> Bounded:
    """The values at the first `kept` stages, a row for each; or in one row if there are layers."""
    values, errors = space.at_horizon(criterion.discount), 0.0
    goal.monitor.due = goal.monitor.ticks + criterion.horizon
    if space.layers is not None:
        return _through_layers(space, values, step, goal)
    rows, row_errors = np.empty((kept, len(space))), []
    for stage in reversed(range(criterion.horizon)):
        values, errors = step(stage, ALL, values, errors)
        goal.monitor.tick(error=float(np.max(errors)))
        if stage < kept:
            rows[stage] = values
            row_errors.append(np.atleast_1d(errors))
    return Bounded(rows, np.array(row_errors[::-1]))


def _through_layers(space: StateSpace, values: Floats, step: Step, goal: Goal) -> Bounded:
    assert space.layers is not None and space.terminal is not None
    errors = len(space.layers) * EPSILON * np.where(np.isinf(values), 0.0, np.abs(values))
    for stage, (first, last) in reversed(list(enumerate(pairwise(space.layers[:-1].tolist())))):
        if first < last:
            states, live = slice(first, last), ~space.terminal[first:last]
            found, error = step(stage, states, values, errors)
            np.copyto(values[states], found, where=live)
            np.copyto(errors[states], error, where=live)
            goal.monitor.tick(error=float(np.max(error)))
    return Bounded(values[None], errors[None])


def sweeping(space: StateSpace, sweep_at: Callable[[int], Sweep], rounding: Rounding) -> Step:
    """A quick step, with one error for all states."""
    buffers = np.empty((2, len(space)))

    def step(stage: int, states: slice, later: Floats, errors: Any) -> tuple[Floats, float]:
        out = buffers[stage % 2]
        sweep_at(stage)(later, out, 0.0, states)
        if space.layers is not None:
            near = slice(states.start, space.layers[stage + 2])
            later, errors = later[near], errors[near].max()
        return out[states], errors + rounding.among(later, out[states])

    return step


def careful_backup(
    mdp: Mdp, discount: float, states: slice, later: Floats, errors: Any
) -> tuple[Floats, Floats, Ints]:
    """These states' values, an error for each, and the best rule. Values may be minus infinity.

    An error counts only through the actions that could be best, so a huge value that no good
    policy comes near does no harm.
    """
    mdp, later = mdp.of_states(states), later if discount else np.zeros(len(later))
    worth, moves = mdp.action_values(later, discount), mdp.transitions
    noise = mdp.blur * (np.abs(mdp.reward) + moves @ np.abs(later))
    noise += mdp.doubt + discount * (moves @ np.broadcast_to(errors, later.shape))
    noise[np.isinf(worth)] = 0.0
    rule = group_argmax(worth, mdp.first_pair)
    values = worth[mdp.first_pair[:-1] + rule]
    with np.errstate(invalid="ignore"):
        errors = group_max(worth - values[mdp.owner] + noise, mdp.first_pair)
    return values, np.where(np.isinf(values), 0.0, errors), rule
