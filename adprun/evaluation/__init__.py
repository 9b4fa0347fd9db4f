"""Scores a policy on a model, and sets it beside the optimum. No algorithm grades itself."""

from functools import singledispatch

from adprun.core.environment import Capability
from adprun.evaluation.fleets import FleetScorer
from adprun.evaluation.score import Evaluation, Score
from adprun.evaluation.scorer import Optimum, Scorer, find_optimum
from adprun.evaluation.worlds import WorldScorer
from adprun.models.model import Model

__all__ = ["Evaluation", "Optimum", "Score", "Scorer", "find_optimum", "scorer_class"]


@singledispatch
def scorer_class(model: Model) -> type[Scorer]:
    """A family of models may be scored in a way of its own."""
    if model.offers(Capability.FLEET):
        return FleetScorer
    return WorldScorer if model.offers(Capability.WORLD) else Scorer
