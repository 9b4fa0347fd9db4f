"""Interpolating between the points of a grid.

A *node* is one point of each real coordinate. A *place* is a node together with values of the whole
coordinates, and is numbered as  (the number of those values) * nodes + node.

With k real coordinates, a state lies in a box of 2**k nodes, and within that in a simplex of k + 1
*corners* (Kuhn, 1960). Their *weights* are at least 0, sum to 1, and have the state as their mean.
So they serve both to interpolate a value, and as chances that keep a next state's mean (Kushner
and Dupuis, 2001). Beyond the grid's ends, the weights are those of the nearest state within it; or
if they *extend*, those of the straight line that goes on from there.
"""

import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from adprun.compiling.intrinsics import stack_vector
from adprun.compiling.linking import specialise
from adprun.compiling.loops import Code, compiled, constant
from adprun.core.arrays import Array, Floats, Ints, offsets
from adprun.core.errors import must_fit
from adprun.models.grids import Grid
from adprun.models.layout import Layout
from adprun.tables.index import StateIndex, find, index_states, nearest

# An axis is cut into this many equal buckets for each point, to start the search for a number.
BUCKETS_PER_POINT = 4
# A number this close to a point, as a share of the interval, is taken to be on it.
DUST = 1e-12

HAS_GRID = constant()
REALS = constant()  # how many coordinates are real
WHOLES = constant()  # and how many are whole
CORNERS = constant()  # REALS + 1
_AXES = constant()  # the positions in a state of the real coordinates, and then of the whole ones


def mesh_code(layout: Layout) -> Code:
    return _code_for(layout.width, tuple(layout.wholes))


def _code_for(width: int, wholes: tuple[int, ...]) -> Code:
    reals = sorted(set(range(width)) - set(wholes))
    return {
        HAS_GRID: bool(reals),
        REALS: len(reals),
        WHOLES: len(wholes),
        CORNERS: len(reals) + 1,
        _AXES: np.array([*reals, *wholes]),
    }


class Mesh(NamedTuple):
    """The places of a grid, as compiled code is given them."""

    points: Floats  # of every real coordinate in turn
    first: Ints  # where each coordinate's begin
    guide: Ints  # for each coordinate, the interval in which each bucket begins
    scales: Floats  # buckets in a unit of each coordinate
    strides: Ints
    nodes: int
    wholes: StateIndex  # the values that the whole coordinates take together

    @classmethod
    def of(cls, grid: Grid | None, wholes: StateIndex | None = None) -> Self:
        axes = grid.axes if grid else []
        sizes = list(map(len, axes))
        buckets = BUCKETS_PER_POINT * max(sizes, default=1)
        guide = np.zeros((len(axes), buckets + 2), np.int32)
        for row, axis in zip(guide, axes, strict=True):
            edges = np.linspace(axis[0], axis[-1], buckets + 1)
            row[:-1] = np.searchsorted(axis[1:-1], edges, "right")
            row[-1] = row[-2]
        return cls(
            points=np.concatenate([np.zeros(0), *axes]),
            first=offsets(np.array(sizes, np.int64)),
            guide=guide,
            scales=np.array([buckets / np.ptp(axis) for axis in axes], float),
            strides=np.array([math.prod(sizes[k + 1 :]) for k in range(len(axes))], np.int64),
            nodes=math.prod(sizes),
            wholes=wholes or index_states(np.zeros((1, 1), np.int32)),
        )

    @property
    def size(self) -> int:
        """How many places there are."""
        return len(self.wholes.states) * self.nodes

    @property
    def axes(self) -> list[Floats]:
        return np.split(self.points, self.first[1:])[:-1]

    def coordinates(self, layout: Layout) -> Floats:
        """Return the level at each place, as the user's numbers."""
        levels = np.zeros((len(self.wholes.states), self.nodes, layout.width))
        levels[:, :, layout.wholes] = self.wholes.states[:, None, : len(layout.wholes)]
        if layout.grid:
            nodes = np.stack(np.meshgrid(*self.axes, indexing="ij"), axis=-1)
            levels[:, :, layout.grid.reals] = nodes.reshape(self.nodes, -1)
        return levels.reshape(-1, layout.width)

    def arrays(self, layout: Layout) -> dict[str, Array]:
        """Return what a stored policy keeps of it."""
        counts = np.zeros(layout.width, np.int64)
        counts[layout.grid.reals if layout.grid else []] = np.diff(self.first)
        return {"points": self.points, "point_counts": counts, "wholes": self.wholes.states}

    @classmethod
    def restore(cls, arrays: Mapping[str, Array], layout: Layout) -> Self:
        """Return the stored mesh, whose points need not be the model's present ones."""
        counts = np.array(arrays["point_counts"], np.int64)
        is_whole = np.isin(np.arange(layout.width), layout.wholes)
        must_fit(np.array_equal(counts == 0, is_whole), "its states had other coordinates")
        points = np.array(arrays["points"], float)
        wholes = arrays["wholes"]
        is_sound = points.shape == (counts.sum(),) and counts[~is_whole].min(initial=2) >= 2
        must_fit(is_sound and wholes.shape[1:] == (max(1, is_whole.sum()),), "its grid is damaged")
        axes = np.split(points, np.cumsum(counts))[:-1]
        is_rising = np.isfinite(points).all() and all((np.diff(axis) > 0).all() for axis in axes)
        must_fit(is_rising and len(wholes) > 0, "its grid is damaged")
        grid = Grid(tuple(axis if len(axis) else None for axis in axes))
        return cls.of(grid, index_states(wholes.astype(np.int32)))


@compiled
def as_real(bits: Any) -> float:
    return np.int64(bits).view(np.float64)


@compiled
def as_bits(number: Any) -> Any:
    return np.float64(number).view(np.int64)


@compiled
def write_wholes(state: Ints, out: Ints) -> None:
    """Write the state's whole coordinates."""
    for k in range(WHOLES):
        word = state[_AXES[REALS + k]]
        out[k] = np.int64(as_real(word)) if HAS_GRID else word


@compiled
def first_place(mesh: Mesh, state: Ints, must_be_listed: bool) -> int:
    """Return the first place with the state's whole coordinates.

    If none has them, that is -1 when they `must_be_listed`, and else the nearest stand for them.
    """
    if not WHOLES:
        return 0
    wholes = stack_vector(WHOLES, state)
    write_wholes(state, wholes)
    number = find(mesh.wholes, wholes, 0) if must_be_listed else nearest(mesh.wholes, wholes)
    return number * mesh.nodes if number >= 0 else -1


@compiled
def write_place(mesh: Mesh, place: int, out: Ints) -> None:
    """Write the level that lies at a place."""
    number, node = divmod(place, mesh.nodes)
    for k in range(WHOLES):
        value = np.int64(mesh.wholes.states[number, k])
        out[_AXES[REALS + k]] = as_bits(value) if HAS_GRID else value
    for k in range(REALS):
        point, node = divmod(node, mesh.strides[k])
        out[_AXES[k]] = as_bits(mesh.points[mesh.first[k] + point])


@compiled
def _interval_of(mesh: Mesh, axis: int, number: float) -> int:
    """Return the interval between two points that holds a number, or else is nearest to it."""
    first = np.uint64(mesh.first[axis])
    scaled = (number - mesh.points[first]) * mesh.scales[axis]
    bucket = np.uint64(np.int64(max(0.0, min(scaled, mesh.guide.shape[1] - 2.0))))
    low = np.int64(mesh.guide[axis, bucket])
    high = np.int64(mesh.guide[axis, bucket + np.uint64(1)])
    while high - low > 1:
        middle = (low + high + 1) >> 1
        if number < mesh.points[first + np.uint64(middle)]:
            high = middle - 1
        else:
            low = middle
    return int(low if number < mesh.points[first + np.uint64(high)] else high)


@compiled
def write_corners(mesh: Mesh, state: Ints, extends: bool, nodes: Ints, weights: Floats) -> None:
    """Write the corners of the simplex around a state, and their weights.

    From the lowest node of the box, each corner goes one point further along one axis. The axes
    come in the order of how far the state lies along them.
    """
    fractions = stack_vector(CORNERS, weights)
    strides = stack_vector(CORNERS, nodes)
    node = 0
    for axis in range(REALS):
        number = as_real(state[_AXES[axis]])
        interval = _interval_of(mesh, axis, number)
        point = np.uint64(mesh.first[axis] + interval)
        low = mesh.points[point]
        fraction = (number - low) / (mesh.points[point + np.uint64(1)] - low)
        if not extends:
            fraction = 0.0 if fraction < DUST else 1.0 if fraction > 1 - DUST else fraction
        node += interval * mesh.strides[axis]
        rank = axis
        while rank > 0 and fractions[rank - 1] < fraction:
            fractions[rank] = fractions[rank - 1]
            strides[rank] = strides[rank - 1]
            rank -= 1
        fractions[rank] = fraction
        strides[rank] = mesh.strides[axis]

    left = 1.0
    for rank in range(REALS):
        nodes[rank] = node
        weights[rank] = left - fractions[rank]
        left = fractions[rank]
        node += strides[rank]
    nodes[REALS] = node
    weights[REALS] = left


@compiled
def interpolated(mesh: Mesh, values: Floats, state: Ints, extends: bool) -> float:
    """Return the value at a state, given that of each place."""
    nodes = stack_vector(CORNERS, state)
    weights = stack_vector(CORNERS, values)
    write_corners(mesh, state, extends, nodes, weights)
    first = first_place(mesh, state, False)
    total = 0.0
    for corner in range(CORNERS):
        if weights[corner]:
            total += weights[corner] * values[np.uint64(first + nodes[corner])]
    return total


def corners_of(
    mesh: Mesh, layout: Layout, states: Array, extends: bool = False
) -> tuple[Ints, Floats]:
    """Return for each of a simulator's states a row of places, and a row of their weights."""
    places = np.zeros((len(states), 1 + len(mesh.strides)), np.int64)
    weights = np.zeros(places.shape)
    loop = _corner_loop(layout.width, tuple(layout.wholes))
    loop(mesh, np.ascontiguousarray(states, np.int64), extends, places, weights)
    return places, weights


@functools.cache
def _corner_loop(width: int, wholes: tuple[int, ...]) -> Any:
    return specialise(_write_all_corners, _code_for(width, wholes))


@compiled
def _write_all_corners(
    mesh: Mesh, states: Ints, extends: bool, places: Ints, weights: Floats
) -> None:
    for row in range(len(states)):
        write_corners(mesh, states[row], extends, places[row], weights[row])
        first = first_place(mesh, states[row], False)
        for corner in range(CORNERS):
            places[row, corner] += first
