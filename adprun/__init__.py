"""Exact and approximate dynamic programming, with the distance from optimal measured.

The names below are the public interface. Every other module may change.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from adprun.core.algorithm import Algorithm, Solution
    from adprun.core.asset import Asset, AssetLaw, Paths
    from adprun.core.environment import Capability, Environment
    from adprun.core.errors import InputError, Note
    from adprun.core.plain import PlainEnvironment
    from adprun.core.policy import TablePolicy
    from adprun.core.simulator import Simulator
    from adprun.core.streams import uniform
    from adprun.evaluation import Score
    from adprun.runs.api import environment, evaluate, from_arrays, solve

__all__ = [
    "Algorithm",
    "Asset",
    "AssetLaw",
    "Capability",
    "Environment",
    "InputError",
    "Note",
    "Paths",
    "PlainEnvironment",
    "Score",
    "Simulator",
    "Solution",
    "TablePolicy",
    "environment",
    "evaluate",
    "from_arrays",
    "solve",
    "uniform",
]

_HOMES = {
    "core.algorithm": ("Algorithm", "Solution"),
    "core.asset": ("Asset", "AssetLaw", "Paths"),
    "core.environment": ("Capability", "Environment"),
    "core.errors": ("InputError", "Note"),
    "core.plain": ("PlainEnvironment",),
    "core.policy": ("TablePolicy",),
    "core.simulator": ("Simulator",),
    "core.streams": ("uniform",),
    "evaluation": ("Score",),
    "runs.api": ("environment", "evaluate", "from_arrays", "solve"),
}


def __getattr__(name: str) -> Any:
    """Import on first use, so that the command line starts without NumPy or numba."""
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"adprun.{home}"), name)
    raise AttributeError(f"module 'adprun' has no attribute {name!r}")
