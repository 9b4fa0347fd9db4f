"""Where a simulated path begins, and which random numbers it gets."""

from typing import NamedTuple

import numpy as np

from adprun.compiling.loops import compiled
from adprun.compiling.streams import Stream, branch
from adprun.core.arrays import Array, Ints
from adprun.models.simulator import SimulatorData, begin, copy


class Origins(NamedTuple):
    """Where and when each path is taken up, and for how long. With no rows, all are whole."""

    states: Array
    times: Ints
    span: int
    # Of the model's draws, in place of the stream's. Each is left as it is where its path ends.
    seeds: Stream = np.zeros(0, np.uint64)


FROM_THE_START = Origins(states=np.zeros((0, 1), np.int64), times=np.zeros(0, np.int64), span=0)


@compiled
def take_up(
    simulator: SimulatorData,
    steps: int,
    root: Stream,
    origins: Origins,
    path: int,
    nature: Stream,
    state: Ints,
) -> tuple[int, int]:
    """Set a path's first state and the model's stream. Return the times that it runs between."""
    branch(nature, root, 2 * path)
    begins = 0
    ends = steps
    if len(origins.times):
        copy(origins.states[path], state)
        begins = origins.times[path]
        ends = min(ends, begins + origins.span)
    else:
        begin(simulator, nature, state)
    if len(origins.seeds):
        nature.flat[0] = origins.seeds[path]
    return begins, ends
