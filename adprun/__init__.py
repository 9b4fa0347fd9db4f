"""Exact and approximate dynamic programming, with the distance from optimal measured.

The names below are the public interface. Every other module may change.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from adprun.algos import Algorithm
    from adprun.compiling.streams import uniform
    from adprun.core.asset import Asset, AssetLaw, Paths
    from adprun.core.environment import Capability, Environment
    from adprun.core.errors import InputError, Note
    from adprun.evaluation import Score
    from adprun.models.plain import PlainEnvironment
    from adprun.models.simulator import Simulator
    from adprun.policies.solution import Solution
    from adprun.policies.stepping import TablePolicy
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
    "algos": ("Algorithm",),
    "compiling.streams": ("uniform",),
    "core.asset": ("Asset", "AssetLaw", "Paths"),
    "core.environment": ("Capability", "Environment"),
    "core.errors": ("InputError", "Note"),
    "evaluation": ("Score",),
    "models.plain": ("PlainEnvironment",),
    "models.simulator": ("Simulator",),
    "policies.solution": ("Solution",),
    "policies.stepping": ("TablePolicy",),
    "runs.api": ("environment", "evaluate", "from_arrays", "solve"),
}


def __getattr__(name: str) -> Any:
    """Import on first use, so that the command line starts without NumPy or numba."""
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"adprun.{home}"), name)
    raise AttributeError(f"module 'adprun' has no attribute {name!r}")
