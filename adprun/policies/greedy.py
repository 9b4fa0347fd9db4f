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

# Up to this many feasible actions are all tried. Beyond that, a search is cheaper but may miss the
# best.
ALL_TRIED = 128
# With more actions than this, the feasible ones are not even counted.
COUNTED = 4_096
# A search stops after trying this many.
MOST_TRIED = 1_024
# It looks among this many scattered cells for this many feasible ones, and starts from their best.
SCATTERED = 512
STARTS = 6
# Its first sweep tries this many points along each axis, to get over small hills.
LINE_POINTS = 6
# It makes at most this many sweeps over the axes.
SWEEPS = 8

_SEARCHES = constant()  # whether the model has enough actions ever to need a search


class Search(NamedTuple):
    """The grid of actions, with work space for one thread."""

    actions: int
    all_tried: int  # up to this many feasible ones
    sizes: Ints  # of the axes
    strides: Ints
    ids: Ints  # of each cell's action, or -1; empty if the ids are the cells
    cells: Ints  # the other way
    scattered: Ints  # ids
    # What was tried in the latest state:
    tried: Ints
    worths: Floats
    number_tried: Ints  # one number


def search_for(model: Model, all_tried: int = ALL_TRIED) -> tuple[Code, Search]:
    """Return the code and the data with which `best_action` searches the model's actions."""
    actions = model.simulator.actions
    searches = actions > all_tried
    grid = model.once("grid", lambda: _grid(model)) if searches else [np.zeros(0, np.int64)] * 5
    sizes, strides, ids, cells, scattered = grid
    room = min(actions, MOST_TRIED)
    return {_SEARCHES: searches}, Search(
        actions=actions,
        all_tried=all_tried,
        sizes=sizes,
        strides=strides,
        ids=ids,
        cells=cells,
        scattered=scattered,
        tried=scratch(room, dtype=np.int64),
        worths=scratch(room),
        number_tried=scratch(1, dtype=np.int64),
    )


def _grid(model: Model) -> list[Ints]:
    """Return the sizes, strides, ids, cells and scattered ids of a `Search`."""
    sizes, cells = action_grid(model.simulator.action_labels)
    strides = [math.prod(sizes[k + 1 :]) for k in range(len(sizes))]
    ids = np.full(math.prod(sizes) if len(cells) else 0, -1)
    ids[cells] = np.arange(len(cells))
    scattered = generator(0, "scattered").integers(model.simulator.actions, size=SCATTERED)
    return [np.array(sizes), np.array(strides), ids, cells, scattered]


@compiled
def best_action(ahead: Foresight, search: Search, params: Any, state: Ints, time: int) -> int:
    """Return the action that is worth most, of those that `params` say are feasible.

    A tie goes to the one that was tried first.
    """
    wanted = search.all_tried + 1 if search.actions <= COUNTED else 1
    count = feasible(params, state, time, search.tried[:wanted])
    if _SEARCHES and count == wanted:
        _search(ahead, search, params, state, time)
    else:
        search.number_tried[0] = count
        search.worths[0] = 0.0  # a lone action need not be weighed
        if count > 1:
            for k in range(count):
                search.worths[k] = action_worth(ahead, state, time, search.tried[k])
    return int(search.tried[best_tried(search)])


@compiled
def best_tried(search: Search) -> int:
    """Return the place of the best among the actions that were tried in the latest state."""
    best = 0
    for k in range(1, search.number_tried[0]):
        if search.worths[k] > search.worths[best]:
            best = k
    return best


@compiled
def _search(ahead: Foresight, search: Search, params: Any, state: Ints, time: int) -> None:
    """Climb from the best scattered cell; then from the first feasible, if that is still best."""
    first = _cell_of(search, search.tried[0])
    search.number_tried[0] = 0
    _tried(ahead, search, params, state, time, first)
    start = first
    best = -np.inf
    for action in search.scattered:
        worth = _tried(ahead, search, params, state, time, _cell_of(search, action))
        if worth > best:
            start = _cell_of(search, action)
            best = worth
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
    """Move along one axis at a time, by ever shorter reaches, until a sweep finds nothing better.

    A `wide` climb first looks along the whole of each axis. A move that is not feasible is also
    tried with the opposite move in each other component, which may make room for it.
    """
    sizes = search.sizes
    strides = search.strides
    best = _tried(ahead, search, params, state, time, cell)
    for sweep in range(SWEEPS):
        began = cell
        for axis in range(len(sizes)):
            spacing = -(-sizes[axis] // LINE_POINTS)
            base = cell - cell // strides[axis] % sizes[axis] * strides[axis]
            for place in range(0, sizes[axis] if wide and sweep == 0 else 1, spacing):
                worth = _tried(ahead, search, params, state, time, base + place * strides[axis])
                if worth > best:
                    cell = base + place * strides[axis]
                    best = worth
            reach = max(2, spacing // 2)
            while reach:
                for move in range(2 * len(sizes)):
                    partner = (axis + move // 2) % len(sizes)
                    distance = -reach if move % 2 else reach
                    other = _moved(search, cell, axis, distance)
                    if partner != axis:
                        if other < 0 or _is_open(search, params, state, time, other):
                            continue
                        other = _moved(search, other, partner, -distance)
                    worth = _tried(ahead, search, params, state, time, other)
                    if worth > best:
                        cell = other
                        best = worth
                reach //= 2
        if cell == began:
            break


@compiled
def _moved(search: Search, cell: int, axis: int, distance: int) -> int:
    """Return the cell that lies so far along an axis, or -1 if that is beyond the grid."""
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
    """Return whether the cell holds a feasible action."""
    action = _id_of(search, cell)
    return action >= 0 and is_candidate(params, state, time, action)


@outlined
def _tried(
    ahead: Foresight, search: Search, params: Any, state: Ints, time: int, cell: int
) -> float:
    """Return a cell's worth, and note it as tried. It is minus infinity if it is not feasible."""
    action = _id_of(search, cell)
    count = search.number_tried[0]
    for k in range(count):
        if search.tried[k] == action:
            return search.worths[k]
    if count == len(search.tried) or not _is_open(search, params, state, time, cell):
        return -np.inf
    search.tried[count] = action
    search.number_tried[0] = count + 1
    search.worths[count] = action_worth(ahead, state, time, action)
    return search.worths[count]
