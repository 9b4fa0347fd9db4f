"""Finding the actions of a policy that decides for many states at once.

The loop in `paths` follows one path at a time, and a call of NumPy at each step would be a hundred
times slower than the step. So the same paths are first run here, side by side and on the same
random numbers, only to ask the policy. That loop then replays the answers. Every sum, record and
check of a score is so still made in one place.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from adprun.compiling.loops import compiled
from adprun.compiling.streams import Stream
from adprun.core.arrays import Array, Ints
from adprun.features.batches import Batches
from adprun.models.model import Model
from adprun.models.simulator import SimulatorData, copy, step
from adprun.policies.batched import BatchPolicy
from adprun.simulation.origins import Origins, take_up

# At most this many paths run side by side, and their actions or scores fill at most this many
# cells. More would spare calls of the policy, and take memory.
MOST_PATHS = 4_096
MOST_CELLS = 20_000_000
# Progress is reported after this many steps.
STEPS_A_REPORT = 256


class _Paths(NamedTuple):
    """A row for each path that is still going."""

    numbers: Ints  # within the batch
    vectors: Array
    times: Ints
    ends: Ints  # the time at which it stops
    marks: Stream  # where its random stream has got to: a seed, and its place in any script


def paths_at_once(model: Model, steps: int) -> int:
    return int(np.clip(MOST_CELLS // max(steps, model.simulator.actions), 1, MOST_PATHS))


def actions_along(
    model: Model,
    policy: BatchPolicy,
    paths: range,
    steps: int,
    root: Stream,
    origins: Origins,
    altered: Any,
    nature: Stream,
    progress: Callable[[float], None],
) -> Array:
    """Return the policy's actions on these paths: all those of the first, and then the next's.

    The arguments are those of `simulate_returns`. `nature` is work space for the model's stream,
    and `progress` hears the share that is done.
    """
    simulator = model.simulator
    batches = Batches.of(model)
    count = len(paths)
    going = _Paths(
        numbers=np.arange(count),
        vectors=np.zeros((count, simulator.width), np.int64),
        times=np.zeros(count, np.int64),
        ends=np.zeros(count, np.int64),
        marks=np.zeros((count, min(2, nature.size)), np.uint64),
    )
    simulator.filled(_take_up_all)(simulator.data, steps, root, origins, paths.start, nature, going)
    advance = simulator.filled(_advance_all)
    spare = simulator.blank(1)[0]
    longest = origins.span or steps
    taken = np.empty((longest, count), np.int32)  # only the rows that are used take up memory
    lengths = np.zeros(count, np.int64)
    for done in range(longest):
        allowed = batches.allowed(going.vectors, going.times)
        goes_on = allowed.any(axis=1) & (going.times < going.ends)
        if not goes_on.all():
            going = _Paths._make(column[goes_on] for column in going)
            allowed = allowed[goes_on]
        if not len(allowed):
            break
        actions = policy.choices(going.vectors, going.times, allowed)
        taken[done, going.numbers] = actions
        lengths[going.numbers] += 1
        advance(altered, going, actions, nature, spare)
        if done % STEPS_A_REPORT == 0:
            progress(done / longest)
    was_taken = np.arange(lengths.max()) < lengths[:, None]
    return taken[: lengths.max()].T[was_taken]


@compiled
def _take_up_all(
    simulator: SimulatorData,
    steps: int,
    root: Stream,
    origins: Origins,
    first: int,
    nature: Stream,
    out: _Paths,
) -> None:
    for row in range(len(out.numbers)):
        begins, ends = take_up(
            simulator, steps, root, origins, first + row, nature, out.vectors[row]
        )
        out.times[row] = begins
        out.ends[row] = ends
        for k in range(out.marks.shape[1]):
            out.marks[row, k] = nature.flat[k]


@compiled
def _advance_all(params: Any, paths: _Paths, actions: Ints, nature: Stream, spare: Ints) -> None:
    for row in range(len(actions)):
        for k in range(paths.marks.shape[1]):
            nature.flat[k] = paths.marks[row, k]
        step(params, paths.vectors[row], paths.times[row], actions[row], nature, spare)
        copy(spare, paths.vectors[row])
        paths.times[row] += 1
        for k in range(paths.marks.shape[1]):
            paths.marks[row, k] = nature.flat[k]
