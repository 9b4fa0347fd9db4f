"""Scores a policy on a model, and sets it beside the optimum. No algorithm grades itself."""

from adprun.evaluation.score import Evaluation, Score
from adprun.evaluation.scorer import Optimum, Scorer, find_optimum

__all__ = ["Evaluation", "Optimum", "Score", "Scorer", "find_optimum"]
