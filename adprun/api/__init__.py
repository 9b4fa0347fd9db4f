"""Building, solving, scoring, querying and loading from Python, without Hydra's global state."""

from adprun.api.loading import load, load_sweep
from adprun.api.models import environment, from_arrays, from_frame, to_gym
from adprun.api.queries import q_values, simulate, stationary
from adprun.api.solving import evaluate, sensitivity, solve

__all__ = [
    "environment",
    "evaluate",
    "from_arrays",
    "from_frame",
    "load",
    "load_sweep",
    "q_values",
    "sensitivity",
    "simulate",
    "solve",
    "stationary",
    "to_gym",
]
