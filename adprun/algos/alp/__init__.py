"""Approximate linear programming. Source: de Farias and Van Roy (2002)."""

from adprun.algos.alp.first_phase import Alp
from adprun.algos.alp.two_phase import TwoPhaseAlp

__all__ = ["Alp", "TwoPhaseAlp"]
