"""Array types, and helpers for arrays that are cut into consecutive groups."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

# The last three only tell the reader what an array holds: NumPy's own types lose track of that in
# ordinary arithmetic.
Array: TypeAlias = NDArray[Any]
Floats: TypeAlias = Array
Ints: TypeAlias = Array
Bools: TypeAlias = Array
Sparse: TypeAlias = Any  # a scipy.sparse.csr_array; SciPy ships no types

EPSILON = float(np.finfo(float).eps)


def offsets(counts: Array) -> Ints:
    """Return where each group begins, followed by the total."""
    first = np.zeros(len(counts) + 1, np.int64)
    np.cumsum(counts, out=first[1:])
    return first


def owners(first: Ints) -> Ints:
    """Return the group of each element."""
    return np.repeat(np.arange(len(first) - 1), np.diff(first))


def group_max(values: Array, first: Ints) -> Array:
    """Return the largest value in each group. No group may be empty."""
    return np.maximum.reduceat(values, first[:-1])


def group_sum(values: Array, first: Ints) -> Array:
    """Return the sum of each group, which may be empty. The values may be Decimals."""
    sums = np.zeros(len(first) - 1, values.dtype)
    filled = first[:-1] < first[1:]
    sums[filled] = np.add.reduceat(values, first[:-1][filled])
    return sums


def group_argmax(values: Array, first: Ints) -> Ints:
    """Return the position, within its group, of each group's first largest value."""
    best = np.flatnonzero(values == np.repeat(group_max(values, first), np.diff(first)))
    return best[np.searchsorted(best, first[:-1])] - first[:-1]


def largest(values: Array) -> float:
    """Return the maximum norm, without a temporary copy."""
    return float(max(values.max(initial=0), -values.min(initial=0)))


def scratch(*shape: int, dtype: Any = float) -> Array:
    """Return zeros on cache lines of their own, so that threads do not collide on them."""
    return np.zeros(int(np.prod(shape)) + 32, dtype)[16:-16].reshape(shape)
