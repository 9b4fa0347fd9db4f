"""Simulated annealing with multiplicative weights. Source: Abdulla and Bhatnagar (2007)."""

from adprun.algos.samw.actor_critic import Samw
from adprun.algos.samw.meta import MetaSamw
from adprun.algos.samw.rpafa import Rpafa

__all__ = ["MetaSamw", "Rpafa", "Samw"]
