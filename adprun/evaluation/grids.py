"""A true value, set beside the optimum on a grid. Nothing here is proved.

The grid's *error* estimates how far its optimum is from the true one. It is the sum of

    points, cells, steps    what each of those is estimated to cost (`algos.gridding`)
    outside                 what the ends of the grid cut off, on the paths that go beyond them
    fit                     with a world, how little is known of the grid's own optimum

A value on the true model may show that estimate to be too small. It is then widened.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from adprun.algos.gridding import GridOptimum
from adprun.compiling.streams import stream
from adprun.core.arrays import Bools, Ints
from adprun.core.errors import note
from adprun.core.wording import meets_limits, percent
from adprun.evaluation.score import Score
from adprun.models.model import Model
from adprun.policies.stepping import StepPolicy
from adprun.simulation.paths import Plan, Walks, plan_for, walk
from adprun.simulation.sampling import CLEAR

# The walks that look for states beyond the grid try about this many outcomes, within a range of
# steps. None is longer than the third number, and there are at least as many as the fourth.
OUTCOMES = 2e7
FEWEST_STEPS = 2_000
MOST_STEPS = 200_000
LONGEST_WALK = 2_000
FEWEST_WALKS = 4
# The user is warned if more than this share of the steps lie beyond it, or if that is most of an
# error above this share of the optimum.
NOTICEABLE_SHARE = 0.01
NOTICEABLE_ERROR = 1e-3

# No advice is given on an error that the policy's shortfall exceeds this many times.
DECISIVE = 5

# What to change, by the cause of most of the doubt.
_ADVICE = {
    "points": "most of the doubt is the grid's, so give grid() more points",
    "outside": "most of the doubt is from beyond the grid's ends, so widen grid()",
    "fit": "most of the doubt is the fit's, so raise algo.effort and eval.bound_effort",
    "cells": "most of the doubt is the cells', so raise algo.max_states to allow more",
    "steps": "most of the doubt is the steps', so raise algo.max_states to allow more",
}


@dataclass(frozen=True, kw_only=True)
class GridEstimate:
    """The optimum on a grid, in the environment's own sense.

    Attributes:
        errors: By their cause.
        sizes: The numbers of `points`, and of `cells` or `steps`.
        outside: The share of steps that lie beyond the grid's ends.
        settled: The causes whose errors were already made as small as was worth while.
    """

    value: float
    errors: dict[str, float]
    sizes: dict[str, Any]
    outside: float | None = None
    settled: tuple[str, ...] = ()


def grid_estimate(model: Model, found: GridOptimum) -> GridEstimate:
    """Return the estimate for a solved finite model, with what its ends cost."""
    finite = found.finite
    name = finite.source.detail_name
    estimate = GridEstimate(
        value=found.value,
        errors=found.errors,
        sizes={name: finite.resolution.detail} if name else {},
        settled=() if found.is_capped else (name,),
    )
    if model.forms.grid is None:
        return estimate

    a_step = model.simulator.actions * finite.places.outcomes if found.policy.is_slow else 1
    walks, plan = walked(model, found.policy, OUTCOMES / a_step)
    is_outside = outside_grid(model, walks.states) & (walks.actions >= 0)
    states = walks.states[is_outside]
    times = walks.times[is_outside]
    values = found.values
    cut_off = values.in_rows(states, times, values.extends) - values.in_rows(states, times, False)
    counted = walks.actions.size if model.criterion.kind == "average" else len(walks.actions)
    error = float(np.abs(cut_off) @ plan.discount**times) / counted
    return with_outside(estimate, model, walks, error)


def walked(model: Model, policy: StepPolicy, steps: float) -> tuple[Walks, Plan]:
    """Return walks of about so many steps in all, and the plan that they follow."""
    plan = plan_for(model.criterion, LONGEST_WALK, negligible=1e-2)
    steps = np.clip(steps, FEWEST_STEPS, MOST_STEPS)
    paths = max(FEWEST_WALKS, int(steps / plan.steps))
    walks = walk(model, policy, paths, plan.steps, stream(0, "outside"))
    length = np.count_nonzero(walks.actions >= 0) / paths
    if 0 < length < plan.steps / 4:  # most end early, so more can be afforded
        plan = plan._replace(steps=min(plan.steps, math.ceil(4 * length)))
        walks = walk(model, policy, int(steps / length), plan.steps, stream(0, "outside"))
    return walks, plan


def outside_grid(model: Model, states: Ints) -> Bools:
    """Return which of the simulator's states lie beyond an end of the grid."""
    grid = model.forms.grid
    numbers = model.simulator.layout.numbers(states)[..., grid.reals]
    low, high = np.transpose([axis[[0, -1]] for axis in grid.axes])
    rounding = 1e-9 * (high - low)
    return np.any((numbers < low - rounding) | (numbers > high + rounding), axis=-1)


def with_outside(estimate: GridEstimate, model: Model, walks: Walks, error: float) -> GridEstimate:
    """Return the estimate with what these walks show of the ends, and warn if that matters."""
    grid = model.forms.grid
    states = walks.states[walks.actions >= 0]
    share = float(outside_grid(model, states).mean()) if len(states) else 0.0
    is_costly = error > max(NOTICEABLE_ERROR * abs(estimate.value), *estimate.errors.values())
    if share > NOTICEABLE_SHARE or is_costly:
        numbers = model.simulator.layout.numbers(states)
        names = model.names()[0] or [f"state[{j}]" for j in range(len(grid.points))]
        ranges = [
            f"{names[j]} went from {numbers[:, j].min():.4g} to {numbers[:, j].max():.4g}, and its "
            f"points run from {axis[0]:.4g} to {axis[-1]:.4g}"
            for j, axis in zip(grid.reals, grid.axes, strict=True)
            if numbers[:, j].min() < axis[0] or numbers[:, j].max() > axis[-1]
        ]
        note(f"{percent(share)} of the steps leave the grid: {'; '.join(ranges)}. Widen grid().")
    return replace(
        estimate,
        errors={**estimate.errors, "outside": error},
        sizes={"points": list(map(len, grid.axes)), **estimate.sizes},
        outside=share,
    )


def with_grid(score: Score, estimate: GridEstimate, sign: float, greedy: Score | None) -> Score:
    """Return the score with the grid's optimum, its estimated error, and advice on lessening that.

    No value can beat the true optimum. And that of the `greedy` policy, which the grid's own values
    give, should be near it; if it is not, the grid may flatter.
    """
    errors = estimate.errors
    error = sum(errors.values())
    cause = max(errors, key=lambda name: np.nan_to_num(errors[name], nan=np.inf))
    for witness in (greedy, score):
        if witness is None or witness.value is None or not meets_limits(vars(witness)):
            continue
        assert witness.value_error is not None
        excess = sign * (witness.value - estimate.value)
        distance = abs(excess) if witness is greedy else excess
        if distance > error + CLEAR * witness.value_error:
            note(
                f"On the true model, a policy does {'better' if excess > 0 else 'worse'} than the "
                "grid foretold, by more than the estimated error. So that was widened: the points "
                "or the cells miss something."
            )
            error = distance + witness.value_error
    is_gap_clear = score.value is not None and abs(score.value - estimate.value) > DECISIVE * error
    matters = not (error <= (score.value_error or 0.0) or is_gap_clear or cause in estimate.settled)
    details = {
        **estimate.sizes,
        "outside": estimate.outside,
        "advice": _ADVICE[cause] if matters else None,
    }
    return replace(
        score,
        grid_optimum=estimate.value,
        grid_error=None if math.isnan(error) else float(error),
        grid=details,
    )
