"""What a network is shown of a state.

Its *readings* are the coordinates, the stage under a finite horizon, and the model's features.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from adprun.compiling.linking import specialise
from adprun.compiling.loops import Code, compiled, constant
from adprun.core.arrays import Array, Floats, Ints
from adprun.models.model import Model
from adprun.models.simulator import HAS_FEATURES, own_features, write_coordinates

_TIMED = constant()


def reading_code(model: Model) -> Code:
    return {_TIMED: model.criterion.horizon > 0}


def reading_count(model: Model) -> int:
    return model.dimensions + (model.criterion.horizon > 0) + model.simulator.feature_count


def reader(model: Model) -> Callable[[Array, Ints], Floats]:
    """Return a function from the simulator's states, and their times, to their readings."""
    simulator = model.simulator
    loop = specialise(_read_all, {**simulator.code, **reading_code(model)})

    def read(states: Array, times: Ints) -> Floats:
        readings = np.zeros((len(states), reading_count(model)))
        rows = np.ascontiguousarray(states), times.astype(np.int64)
        loop(simulator.params, *rows, model.dimensions, readings)
        return readings

    return read


@compiled
def write_readings(params: Any, state: Ints, time: int, dimensions: int, out: Floats) -> None:
    write_coordinates(params, state, out)
    if _TIMED:
        out[dimensions] = time
    if HAS_FEATURES:
        own_features(params, state, time, out[dimensions + _TIMED :])


@compiled
def _read_all(params: Any, states: Array, times: Ints, dimensions: int, out: Floats) -> None:
    for row in range(len(states)):
        write_readings(params, states[row], times[row], dimensions, out[row])
