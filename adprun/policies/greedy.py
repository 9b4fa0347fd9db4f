"""Finding the action that is worth most, where there may be far too many to try them all.

Few feasible actions are all tried. Otherwise the actions are the *cells* of a grid, with an axis
for each component, and the search climbs one component at a time from the best of a few scattered
cells. It climbs from the first feasible action too, since a fixed cost can make doing nothing a
peak of its own. It finds a local optimum.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from adprun.compiling.loops import Code, compiled, constant, outlined
from adprun.compiling.streams import generator
from adprun.core.arrays import Floats, Ints, scratch
from adprun.models.choices import action_grid
from adprun.models.model import Model
from adprun.models.simulator import feasible, is_candidate
from adprun.policies.foresight import Foresight, action_worth

ALL_TRIED = 128  # up to so many feasible actions
COUNTED = 4_096  # with more actions than this, the feasible ones are not even counted
MOST_TRIED = 1_024
SCATTERED, STARTS = 512, 6  # cells that are asked about, and feasible ones that are tried
LINE_POINTS, SWEEPS = 6, 8  # along an axis in the first sweep; and the most sweeps

_SEARCHES = constant()


class Search(NamedTuple):
    actions: int
    sizes: Ints  # of the axes
    strides: Ints
    ids: Ints  # of each cell's action, or -1; empty if the ids are the cells
    cells: Ints  # the other way
    scattered: Ints  # ids
    # What was tried in the latest state:
    tried: Ints
    worths: Floats
    number_tried: Ints  # one number


def search_for(model: Model) -> tuple[Code, Search]:
    """For one thread."""
    actions, none = model.simulator.actions, np.zeros(0, np.int64)
    grid = model.once("grid", lambda: _grid(model)) if actions > ALL_TRIED else [none] * 5
    room = min(actions, MOST_TRIED)
    work = scratch(room, dtype=np.int64), scratch(room), scratch(1, dtype=np.int64)
    return {_SEARCHES: actions > ALL_TRIED}, Search._make([actions, *grid, *work])


def _grid(model: Model) -> list[Ints]:
    sizes, cells = action_grid(model.simulator.action_labels)
    strides = [math.prod(sizes[k + 1 :]) for k in range(len(sizes))]
    ids = np.full(math.prod(sizes) if len(cells) else 0, -1)
    ids[cells] = np.arange(len(cells))
    scattered = generator(0, "scattered").integers(model.simulator.actions, size=SCATTERED)
    return [np.array(sizes), np.array(strides), ids, cells, scattered]


@compiled
def best_action(ahead: Foresight, search: Search, params: Any, state: Ints, time: int) -> int:
    """A tie goes to the one that was tried first. What is feasible is for `params` to say."""
    wanted = ALL_TRIED + 1 if search.actions <= COUNTED else 1
    count = feasible(params, state, time, search.tried[:wanted])
    if _SEARCHES and count == wanted:
        _search(ahead, search, params, state, time)
    else:
        search.number_tried[0], search.worths[0] = count, 0.0
        for k in range(count if count > 1 else 0):
            search.worths[k] = action_worth(ahead, state, time, search.tried[k])
    return int(search.tried[best_tried(search)])


@compiled
def best_tried(search: Search) -> int:
    best = 0
    for k in range(1, search.number_tried[0]):
        if search.worths[k] > search.worths[best]:
            best = k
    return best


@compiled
def _search(ahead: Foresight, search: Search, params: Any, state: Ints, time: int) -> None:
    first = _cell_of(search, search.tried[0])
    search.number_tried[0] = 0
    _tried(ahead, search, params, state, time, first)
    start, best = first, -np.inf
    for action in search.scattered:
        worth = _tried(ahead, search, params, state, time, _cell_of(search, action))
        if worth > best:
            start, best = _cell_of(search, action), worth
        if search.number_tried[0] > STARTS:
            break
    for climb in range(2):
        _climb(ahead, search, params, state, time, start, climb == 0)
        if best_tried(search) > 0:
            break
        start = first


@compiled
def _climb(
    ahead: Foresight, search: Search, params: Any, state: Ints, time: int, cell: int, wide: bool
) -> None:
    """A step up that is not feasible is tried with a step down in each other component."""
    sizes, strides = search.sizes, search.strides
    best = _tried(ahead, search, params, state, time, cell)
    for sweep in range(SWEEPS):
        began = cell
        for j in range(len(sizes)):
            spacing = -(-sizes[j] // LINE_POINTS)
            base = cell - cell // strides[j] % sizes[j] * strides[j]
            for place in range(0, sizes[j] if wide and sweep == 0 else 1, spacing):
                worth = _tried(ahead, search, params, state, time, base + place * strides[j])
                if worth > best:
                    cell, best = base + place * strides[j], worth
            reach = max(2, spacing // 2)
            while reach:
                for move in range(2 * len(sizes)):
                    k, sign = (j + move // 2) % len(sizes), 1 - move % 2 * 2
                    other = _moved(search, cell, j, sign * reach)
                    if k != j:
                        if other < 0 or _is_open(search, params, state, time, other):
                            continue
                        other = _moved(search, other, k, -sign * reach)
                    worth = _tried(ahead, search, params, state, time, other)
                    if worth > best:
                        cell, best = other, worth
                reach //= 2
        if cell == began:
            break


@compiled
def _moved(search: Search, cell: int, axis: int, distance: int) -> int:
    """-1 beyond the grid."""
    place = cell // search.strides[axis] % search.sizes[axis] + distance
    return cell + distance * search.strides[axis] if 0 <= place < search.sizes[axis] else -1


@compiled
def _cell_of(search: Search, action: int) -> int:
    return int(search.cells[action]) if len(search.cells) else action


@compiled
def _id_of(search: Search, cell: int) -> int:
    return int(search.ids[cell]) if len(search.ids) and cell >= 0 else cell


@compiled
def _is_open(search: Search, params: Any, state: Ints, time: int, cell: int) -> bool:
    action = _id_of(search, cell)
    return action >= 0 and is_candidate(params, state, time, action)


@outlined
def _tried(
    ahead: Foresight, search: Search, params: Any, state: Ints, time: int, cell: int
) -> float:
    """Its worth, which is noted; minus infinity if it is not feasible."""
    action, count = _id_of(search, cell), search.number_tried[0]
    for k in range(count):
        if search.tried[k] == action:
            return search.worths[k]
    if count == len(search.tried) or not _is_open(search, params, state, time, cell):
        return -np.inf
    search.tried[count], search.number_tried[0] = action, count + 1
    search.worths[count] = action_worth(ahead, state, time, action)
    return search.worths[count]
