"""Where to compare compiled code with its Python, and what counts as the same answer."""

from typing import Any

import numpy as np

from adprun.core.arrays import Array, Ints

TOLERANCE = 1e-6  # single precision is rounded at other places in the two
LOOKED_AT = 200_000  # numbers, among which to find each coordinate's values


def spread_over(states: Array, count: int, rng: np.random.Generator) -> Ints:
    """Some rows: first each coordinate's extremes, then each of its values, then any."""
    if not count:
        return np.zeros(0, np.int64)
    some = rng.permutation(len(states))[: max(count, LOOKED_AT // states.shape[1])]
    extremes = rng.permutation(np.append(states.argmin(axis=0), states.argmax(axis=0)))
    values = np.concatenate([np.unique(c, return_index=True)[1] for c in states[some].T])
    special = np.append(np.tile(extremes, 4)[: count // 4], some[rng.permutation(values)])
    return np.append(special[: count * 3 // 4], np.resize(some, count))[:count]


def agree(plain: Any, compiled: Any, scale: float = 0.0) -> bool:
    """`scale` is the usual size of such numbers, which may be what is left of a difference."""
    if isinstance(compiled, np.ndarray):
        alike = np.shape(plain) == compiled.shape
        return alike and all(map(agree, np.asarray(plain, float).tolist(), compiled.tolist()))
    if plain == compiled or (plain != plain and compiled != compiled):
        return True
    room = TOLERANCE * min(abs(plain), abs(compiled)) + 1e-9 * scale + 1e-12
    return bool(abs(plain - compiled) <= room)
