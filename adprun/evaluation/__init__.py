"""Scores a policy on a model, and sets it beside the optimum. No algorithm grades itself."""

from adprun.evaluation.optimum import Optimum, find_optimum
from adprun.evaluation.score import Protocol, Score
from adprun.evaluation.scorer import Scorer

__all__ = ["Optimum", "Protocol", "Score", "Scorer", "find_optimum"]
