"""Paths of a world, which are the same under every policy; and the levels that they lead to."""

from typing import Any, NamedTuple, Self

import numpy as np

from adprun.compiling.intrinsics import stack_vector
from adprun.compiling.loops import compiled
from adprun.compiling.streams import Stream, branch
from adprun.core.arrays import Array, Bools, Ints
from adprun.core.errors import TooLargeError, require_memory
from adprun.models.mesh import WHOLES, write_wholes
from adprun.models.model import Model
from adprun.models.simulator import (
    LEVEL_WIDTH,
    WHOLE_WIDTH,
    Forcing,
    SimulatorData,
    begin,
    copy,
    decide,
    draw,
    evolve,
    is_allowed,
)
from adprun.tables.index import NO_BOX, StateIndex, add_state, filled_index

# A fit has an output for each level, and weighs every level with every action in every world. These
# bound its memory and its time.
MOST_LEVELS = 4_096
MOST_PAIRS = 40_000


def world_paths(model: Model, paths: int, stages: int, root: Stream) -> Array:
    """Return states with the axes (stages, paths, width). Each path keeps its first level."""
    simulator = model.simulator
    require_memory(8 * paths * stages * simulator.width, f"{paths:,} paths of the world")
    states = np.zeros((stages, paths, simulator.width), np.int64)
    loop = simulator.filled(_draw_paths)
    loop(simulator.data, root, root.copy(), simulator.blank_event(), states)
    return states


@compiled
def _draw_paths(
    data: SimulatorData, root: Stream, nature: Stream, event: Array, out: Array
) -> None:
    for path in range(out.shape[1]):
        branch(nature, root, 2 * path)
        begin(data, nature, out[0, path])
        for time in range(len(out) - 1):
            draw(data.params, time, nature, event)
            evolve(data.params, out[time, path], time, event, out[time + 1, path])


def forced_worlds(model: Model, states: Array, times: Ints, forcing: Forcing) -> Array:
    """Return the states in their next worlds, after the events that are forced."""
    simulator = model.simulator
    out = np.zeros_like(states)
    loop = simulator.filled(_evolve_each)
    loop(forcing.altered, states, times, forcing.seeds.copy(), simulator.blank_event(), out)
    return out


@compiled
def _evolve_each(
    params: Any, states: Array, times: Ints, seeds: Stream, event: Array, out: Array
) -> None:
    for row in range(len(states)):
        draw(params, times[row], seeds[row : row + 1], event)
        evolve(params, states[row], times[row], event, out[row])


class LevelList(NamedTuple):
    """Levels' whole coordinates in the order of finding. Compiled code adds by `add_state`."""

    found: StateIndex
    used: Ints

    @classmethod
    def with_room(cls, model: Model, room: int) -> Self:
        width = len(model.simulator.layout.wholes)
        rows = np.zeros((room, width), np.int32)
        index = filled_index(rows, 0, 1 << (2 * room).bit_length(), NO_BOX)
        return cls(found=index, used=np.zeros(1 + width, np.int64))

    @property
    def levels(self) -> Ints:
        return self.found.states[: self.used[0]].astype(np.int64)


def most_levels(model: Model) -> int:
    return min(MOST_LEVELS, MOST_PAIRS // model.simulator.actions)


def too_many_levels(model: Model) -> TooLargeError:
    actions = model.simulator.actions
    return TooLargeError(
        f"it weighs every state with every action, and with {actions:,} actions the model has over "
        f"{most_levels(model):,} states"
    )


def reached_levels(model: Model, sources: Ints, states: Array, time: int) -> Ints:
    """Return the whole coordinates that some action leads to, from a source in any such world."""
    reached = LevelList.with_room(model, most_levels(model))
    if not _spread(model, sources, states, time, reached).all():
        raise too_many_levels(model)
    return reached.levels


def lead_to(model: Model, sources: Ints, states: Array, time: int, goals: Ints) -> Bools:
    """Return in which of these states' worlds some action leads from a source level to a goal."""
    listed = LevelList.with_room(model, len(goals))
    listed.found.states[:] = goals
    listed.used[0] = len(goals)  # so it is full, and can take only what it holds already
    index = filled_index(goals, len(goals), len(listed.found.buckets), NO_BOX)
    return _spread(model, sources, states, time, listed._replace(found=index), seeks=True)


def _spread(
    model: Model, sources: Ints, states: Array, time: int, listed: LevelList, seeks: bool = False
) -> Bools:
    """Add each next level to the list. Return for each world whether it took them all.

    If it `seeks`, return instead whether it took any.
    """
    simulator = model.simulator
    out = np.zeros(len(states), bool)
    rows = np.ascontiguousarray(states)
    loop = simulator.filled(_try_actions)
    loop(simulator.params, simulator.actions, sources, rows, time, listed, seeks, out)
    return out


@compiled
def _try_actions(
    params: Any,
    actions: int,
    sources: Ints,
    states: Array,
    time: int,
    listed: LevelList,
    seeks: bool,
    out: Bools,
) -> None:
    """Write what `_spread` returns."""
    state = stack_vector(WHOLE_WIDTH, states)
    following = stack_vector(LEVEL_WIDTH, states)
    wholes = stack_vector(WHOLES, states)
    for row in range(len(states)):
        copy(states[row], state)
        out[row] = not seeks
        for pair in range(len(sources) * actions):
            copy(sources[pair // actions], state)
            if is_allowed(params, state, time, pair % actions):
                decide(params, state, time, pair % actions, following)
                write_wholes(following, wholes)
                if (add_state(listed.found, listed.used, wholes, 0) >= 0) == seeks:
                    out[row] = seeks
                    break
