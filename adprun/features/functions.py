"""A user's function from rows of coordinates to rows of features, called on one state at a time."""

from typing import Any

import numpy as np

from adprun.compiling.linking import COMPILE_ERRORS, specialise
from adprun.compiling.loops import Code, compiled, constant
from adprun.core.arrays import Floats, Ints
from adprun.core.errors import InputError
from adprun.core.settings import imported
from adprun.models.faults import users_line
from adprun.models.simulator import CompiledSimulator, own_features

_FUNCTION, _WIDTH = constant(), constant()


def compiled_features(name: str, simulator: CompiledSimulator) -> tuple[Code, int]:
    """What fills `own_features` with the named function, and how many numbers that writes."""
    function, start = imported(name, "algo.features"), simulator.starts[0]
    width = len(start) + simulator.shows_stage
    example = np.asarray(function(np.append(start, 0.0)[None, :width]))
    if example.ndim != 2 or len(example) != 1:
        raise InputError(
            f"algo.features={name} must give a row of numbers for each state; "
            f"for one state it gave shape {example.shape}."
        )
    code = {own_features: _write, _FUNCTION: function, _WIDTH: width}
    try:
        specialise(_write, code)((), start, 0, np.zeros(example.size))
    except COMPILE_ERRORS as error:
        raise InputError(
            f"algo.features={name} must be compiled, since the states cannot be listed, and "
            f"{users_line(error)} cannot be. Keep to NumPy, and give functions such as "
            "np.column_stack a tuple instead of a list."
        ) from None
    return code, example.size


def _first_row(state: Ints, time: int, out: Floats) -> None:
    """Being plain, it is compiled with leave to allocate."""
    rows = np.empty((1, _WIDTH))
    for j in range(_WIDTH):
        rows[0, j] = state[j] if j < len(state) else time
    values = _FUNCTION(rows)
    for k in range(min(values.shape[1], len(out))):
        out[k] = values[0, k]


@compiled
def _write(params: Any, state: Ints, time: int, out: Floats) -> None:
    _first_row(state, time, out)
