"""Scores a policy on a model, and sets it beside the optimum. No algorithm grades itself."""

from functools import singledispatch

from adprun.evaluation.score import Evaluation, Score
from adprun.evaluation.scorer import Optimum, Scorer, find_optimum
from adprun.models.model import Model

__all__ = ["Evaluation", "Optimum", "Score", "Scorer", "find_optimum", "scorer_class"]


@singledispatch
def scorer_class(model: Model) -> type[Scorer]:
    """Return the class that scores the model's policies. A family may have its own."""
    return Scorer
