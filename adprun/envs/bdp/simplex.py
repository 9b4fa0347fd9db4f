"""Listing the vectors of non-negative integers whose sum is at most a bound."""

import math

import numpy as np

from adprun.core.arrays import Ints
from adprun.tables.index import index_states, locate_all


def simplex_sizes(dimensions: int, bound: int) -> Ints:
    """How many vectors sum to at most 0, 1, ..., bound."""
    return np.array([math.comb(total + dimensions, dimensions) for total in range(bound + 1)])


def graded_order(dimensions: int, bound: int) -> Ints:
    """In order of their sum, so that each smaller simplex is a prefix of the list."""
    vectors = np.zeros((1, 0), np.int32)
    for done in range(dimensions):
        total, rest = _prefixes(vectors, simplex_sizes(done, bound))
        vectors = np.column_stack([total - rest.sum(axis=1, dtype=np.int32), rest])
    return vectors


def slab_order(dimensions: int, bound: int) -> Ints:
    """In slabs of equal first coordinate, with the others in graded order."""
    sizes = simplex_sizes(dimensions - 1, bound)[::-1]
    return np.column_stack(_prefixes(graded_order(dimensions - 1, bound), sizes))


def neighbours(vectors: Ints, bound: int) -> tuple[Ints, Ints]:
    """For each coordinate, the position of each vector one lower and one higher in it.

    Where there is no such vector, the position is the vector's own.
    """
    down, up = np.empty((2, vectors.shape[1], len(vectors)), np.uint32)
    if vectors.size:
        index, room = index_states(vectors), vectors.sum(axis=1) < bound
        for j, unit in enumerate(np.eye(vectors.shape[1], dtype=np.int32)):
            down[j] = locate_all(index, vectors - np.outer(vectors[:, j] > 0, unit))
            up[j] = locate_all(index, vectors + np.outer(room, unit))
    return down, up


def _prefixes(vectors: Ints, sizes: Ints) -> tuple[Ints, Ints]:
    """The prefixes of these sizes one after another, with the number of the prefix of each row."""
    number = np.repeat(np.arange(len(sizes), dtype=np.int32), sizes)
    return number, np.concatenate([vectors[:size] for size in sizes])
