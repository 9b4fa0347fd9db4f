"""Exact and approximate dynamic programming, with the distance from optimal measured.

The names below are the public interface. Every other module may change.
"""

import importlib
from typing import TYPE_CHECKING, Any

from adprun.core.errors import naming_missing_internals as _naming_missing_internals

if TYPE_CHECKING:
    from adprun.algos import Algorithm
    from adprun.api import (
        environment,
        evaluate,
        from_arrays,
        from_frame,
        load,
        load_sweep,
        q_values,
        sensitivity,
        simulate,
        solve,
        stationary,
        to_gym,
    )
    from adprun.assets.statement import Asset, AssetLaw, Paths
    from adprun.compiling.streams import uniform
    from adprun.core.environment import Capability, Environment
    from adprun.core.errors import InputError, Note
    from adprun.core.monitor import Monitor
    from adprun.evaluation import Score
    from adprun.families import Model
    from adprun.fleets.statement import Fleet
    from adprun.models.choices import Choices
    from adprun.models.declarations import Part, Parts, rule
    from adprun.models.events import EventModel
    from adprun.models.handwritten import Simulator
    from adprun.models.limits import limit
    from adprun.models.measures import measure
    from adprun.models.plain import PlainEnvironment
    from adprun.policies.policy import Policy
    from adprun.policies.scores import ScorePolicy
    from adprun.policies.solution import Solution
    from adprun.policies.stepping import TablePolicy

__all__ = [
    "Algorithm",
    "Asset",
    "AssetLaw",
    "Capability",
    "Choices",
    "Environment",
    "EventModel",
    "Fleet",
    "InputError",
    "Model",
    "Monitor",
    "Note",
    "Part",
    "Parts",
    "Paths",
    "PlainEnvironment",
    "Policy",
    "Score",
    "ScorePolicy",
    "Simulator",
    "Solution",
    "TablePolicy",
    "environment",
    "evaluate",
    "from_arrays",
    "from_frame",
    "limit",
    "load",
    "load_sweep",
    "measure",
    "q_values",
    "rule",
    "sensitivity",
    "simulate",
    "solve",
    "stationary",
    "to_gym",
    "uniform",
]

_HOMES = {
    "algos": ("Algorithm",),
    "compiling.streams": ("uniform",),
    "assets.statement": ("Asset", "AssetLaw", "Paths"),
    "core.environment": ("Capability", "Environment"),
    "core.errors": ("InputError", "Note"),
    "core.monitor": ("Monitor",),
    "evaluation": ("Score",),
    "models.choices": ("Choices",),
    "models.events": ("EventModel",),
    "fleets.statement": ("Fleet",),
    "models.limits": ("limit",),
    "models.measures": ("measure",),
    "families": ("Model",),
    "models.declarations": ("Part", "Parts", "rule"),
    "models.plain": ("PlainEnvironment",),
    "models.handwritten": ("Simulator",),
    "policies.policy": ("Policy",),
    "policies.scores": ("ScorePolicy",),
    "policies.solution": ("Solution",),
    "policies.stepping": ("TablePolicy",),
    "api": (
        "environment",
        "evaluate",
        "from_arrays",
        "from_frame",
        "solve",
        "load",
        "load_sweep",
        "q_values",
        "sensitivity",
        "simulate",
        "stationary",
        "to_gym",
    ),
}


def __getattr__(name: str) -> Any:
    """Import on first use, so that the command line starts without NumPy or numba."""
    for home, names in _HOMES.items():
        if name in names:
            with _naming_missing_internals():
                return getattr(importlib.import_module(f"adprun.{home}"), name)
    raise AttributeError(f"module 'adprun' has no attribute {name!r}")


def __dir__() -> list[str]:
    """The public names too, though they are not imported yet, so that an editor completes them."""
    return sorted({*globals(), *__all__})
