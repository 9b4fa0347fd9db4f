"""Numbers that describe a state, for the methods that keep no table.

Write phi(x) for a state's features. A linear method fits values as phi(x) . w, and acts by *looking
ahead*: it takes the action with the best E[r] + discount E[phi(next state)] . w. So a set of
features offers two things, `at` for phi and `ahead` for those two means. `choice` holds them as a
matrix over listed states; `products` computes them on the fly, by the loops in `expectations`.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from itertools import combinations_with_replacement
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np

from adprun.compiling.loops import Code, placeholder
from adprun.core.arrays import Array, Floats, Ints

DEGREES = {"affine": 1, "quadratic": 2, "cubic": 3}
NO_CAP = 2**62


class Factor(NamedTuple):
    """min(x, cap) ** power, for one coordinate x of the state."""

    coordinate: int
    power: int = 1
    cap: int = NO_CAP


Term: TypeAlias = tuple[Factor, ...]  # a product of at most three, on different coordinates
FeatureSet: TypeAlias = Sequence[Term] | Callable[[Array], Any]


class LookAhead(NamedTuple):
    """One row for each feasible pair of some states."""

    owner: Ints  # positions among those states
    reward: Floats
    expected: Any  # the next state's expected features; dense or sparse


class Features(Protocol):
    """All features of a terminal state are zero. States are given as the simulator writes them."""

    @property
    def count(self) -> int: ...

    def at(self, states: Array, time: int = 0) -> Any: ...

    def ahead(self, states: Array, time: int = 0) -> LookAhead: ...

    def program(self) -> tuple[Code, Any]:
        """Return what fills `write_features`, and its first argument, for one thread's use."""


@placeholder
def write_features(features: Any, state: Ints, time: int, out: Floats) -> None:
    """Write the state's features."""


def polynomial(dimensions: int, degree: int) -> list[Term]:
    """Return every monomial up to a degree: the constant, the coordinates, then their products."""
    return [
        tuple(Factor(coordinate, power) for coordinate, power in Counter(chosen).items())
        for order in range(degree + 1)
        for chosen in combinations_with_replacement(range(dimensions), order)
    ]


def evaluate_terms(terms: Sequence[Term], coordinates: Array) -> Floats:
    """Return a row of these terms for each row of coordinates."""
    matrix = np.ones((len(coordinates), len(terms)))
    for column, term in zip(matrix.T, terms, strict=True):
        for factor in term:
            column *= (
                np.minimum(coordinates[:, factor.coordinate], float(factor.cap)) ** factor.power
            )
    return matrix


def dense(matrix: Any) -> Floats:
    """Return a matrix as a dense array. It is for feature matrices known to be narrow."""
    return np.ascontiguousarray(matrix.toarray() if hasattr(matrix, "toarray") else matrix)
