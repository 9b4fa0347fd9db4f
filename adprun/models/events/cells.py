"""Where the value of each of an event model's states is kept during a backup."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from adprun.compiling.loops import compiled, constant
from adprun.core.arrays import Floats, Ints
from adprun.models.reached import Reached
from adprun.models.reaching import WIDTH
from adprun.tables.index import StateIndex, box_between, bucket_of

CELLS_PER_STATE = 8  # up to here values are spread over a box
_BOXED = constant()  # whether the index has a bucket for each cell of a box
_SPREAD = constant()  # whether the values themselves are first copied into a box


class Listing(NamedTuple):
    """What compiled code needs to work out a listed pair's outcomes."""

    params: Any
    outcomes: int
    positions: StateIndex
    first_pair: Ints
    ids: Ints
    strides: Ints  # of the box's coordinates and of time, and then the cell of the origin
    ended: int  # the id of a terminal state's pair


class Cells:
    """A box with a cell for every vector, if the states fill enough of it; or else their list."""

    def __init__(self, reached: Reached) -> None:
        simulator, space, box = reached.search.simulator, reached.space, reached.index.box
        width, varied = simulator.width, reached.search.tally["varied"][0]
        # The coordinates that events vary go last, so that a pair's successors lie together.
        is_varied = [int(varied) & (1 << j % 62) != 0 for j in range(len(box))]
        order = np.argsort(is_varied, kind="stable")
        turned, cells = box_between(*box[order, :2].T)
        staggered = turned[np.argsort(order), 2]
        self._is_spread = len(box) > 0 and space.layers is None
        self._is_spread &= cells <= min(CELLS_PER_STATE * len(space), np.iinfo(np.int32).max)
        steps, self._count = staggered if self._is_spread else box[:, 2], cells
        strides = np.zeros(width + 2, np.int64)
        strides[: len(box)], strides[-1] = steps, -box[:, 0] @ steps
        pairs = space.first_pair, space.pair_actions()
        self.listing = Listing(
            simulator.params, simulator.outcomes, reached.index, *pairs, strides, simulator.actions
        )
        self.code = {**simulator.code, WIDTH: width, _BOXED: len(box) > 0, _SPREAD: self._is_spread}

    def blank(self) -> Floats:
        return np.zeros(self._count * self._is_spread)

    def spread(self, values: Floats, blank: Floats) -> Floats:
        if not self._is_spread:
            return values
        blank[self._places] = values
        return blank

    @cached_property
    def _places(self) -> Ints:
        states, strides = self.listing.positions.states, self.listing.strides
        return strides[-1] + np.einsum("ij,j->i", states, strides[: states.shape[1]])


@compiled
def cell_of(listing: Listing, state: Ints, time: int) -> int:
    if not _BOXED:
        return int(np.int64(listing.positions.buckets[bucket_of(listing.positions, state, time)]))
    cell = listing.strides[WIDTH + 1]
    if not _SPREAD:
        cell += time * listing.strides[WIDTH]
    for j in range(WIDTH):
        cell += state[j] * listing.strides[j]
    return int(cell if _SPREAD else np.int64(listing.positions.buckets[np.uint64(cell)]))
