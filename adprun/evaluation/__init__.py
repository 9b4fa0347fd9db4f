"""Scoring a policy on a model, and setting it beside the optimum. No algorithm grades itself.

A policy's *value* is its objective from the model's start. Its *gap* is

    (optimum - value) / |optimum|,

with the signs turned for a cost. Where the optimum is out of reach, a *bound* that no policy can
beat takes its place, and gives the most that the gap can be. Each of these numbers has an *error*,
which is the half-width of an interval: proved if the number is exact, and of 95% if it is sampled.

    score      the settings of `eval`, and the `Score` that results
    scorer     choosing between exact evaluation and simulation, and finding the bounds
    optimum    the optimum that a score is set beside
    gaps       from a value and an optimum or a bound to a gap, or to the reason for none
    grids      the estimate that takes their place where a model is solved on a grid
    limits     whether the policy meets the model's limits
    measures   what else the model asks to have reported
    risk       how bad a single path can get
    counts     what is in doubt where the chances were counted
    endings    whether it ends where the model may not have meant it to
    histories  its paths as a table; and in `replay`, along recorded data
"""

from functools import singledispatch

from adprun.evaluation.optimum import Optimum, find_optimum
from adprun.evaluation.score import Evaluation, Score
from adprun.evaluation.scorer import Scorer
from adprun.models.model import Model

__all__ = ["Evaluation", "Optimum", "Score", "Scorer", "find_optimum", "scorer_class"]


@singledispatch
def scorer_class(model: Model) -> type[Scorer]:
    """Return the class that scores the model's policies. A family may have its own."""
    return Scorer
