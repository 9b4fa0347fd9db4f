"""The stationary law of an irreducible chain, even one that spans hundreds of orders of magnitude.

The elimination of Grassmann, Taksar and Heyman (1985) never subtracts, so each probability has a
small relative error however ill-conditioned the chain is (O'Cinneide, 1993).
"""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from adprun.compiling.linking import specialise
from adprun.compiling.loops import compiled
from adprun.core.arrays import EPSILON, Bools, Floats, Ints, Sparse, owners

# Elimination is given up beyond this many operations, or this many entries in the band.
MOST_WORK = 5e9
MOST_ENTRIES = 1e7


def recurrent_classes(transitions: Sparse) -> Ints:
    """Return each state's closed class, numbered from 0, or -1 if it is transient."""
    count, component = csgraph.connected_components(transitions, connection="strong")
    source = component[owners(transitions.indptr)]
    closed = np.ones(count, bool)
    closed[source[source != component[transitions.indices]]] = False
    closed[component[np.diff(transitions.indptr) == 0]] = False
    return np.where(closed, np.cumsum(closed) - 1, -1)[component]


def steps_to(transitions: Sparse, targets: Bools) -> Floats:
    """Return the fewest steps in which each state can reach a target; infinity if it cannot."""
    if not targets.any():
        return np.full(len(targets), np.inf)
    backward = sparse.csr_array(transitions.T)
    backward.indices, backward.indptr = sparse.safely_cast_index_arrays(backward)
    sources = np.flatnonzero(targets)
    return csgraph.dijkstra(backward, indices=sources, unweighted=True, min_only=True)


def eliminated_law(transitions: Sparse) -> tuple[Floats, float] | None:
    """Return the law and a bound on its relative error, or None if the band is too wide."""
    size = transitions.shape[0]
    place = np.argsort(csgraph.reverse_cuthill_mckee(transitions, symmetric_mode=False))
    rows = place[owners(transitions.indptr)]
    columns = place[transitions.indices]
    width = int(np.abs(rows - columns).max())
    if size * width**2 > MOST_WORK or size * width > MOST_ENTRIES:
        return None
    band = np.zeros((size, 2 * width + 1))
    band[rows, columns - rows + width] = transitions.data
    logs = np.zeros(size)
    specialise(_eliminate)(band, width, logs)
    if not np.isfinite(logs).all():
        return None
    law = np.exp(logs - logs.max())[place]
    return law / law.sum(), 4 * EPSILON * size * ((width + 2) ** 2 + float(np.abs(logs).max()))


@compiled
def _eliminate(band: Floats, width: int, logs: Floats) -> None:
    """Write the law's logarithms, up to a constant.

    band[i, j - i + width] is the chance of a move from i to j.
    """
    for k in range(len(band) - 1, 0, -1):
        leaving = 0.0
        for j in range(max(0, k - width), k):
            leaving += band[k, j - k + width]
        for i in range(max(0, k - width), k):
            band[i, k - i + width] /= leaving
            for j in range(max(0, k - width), k):
                band[i, j - i + width] += band[i, k - i + width] * band[k, j - k + width]
    for k in range(1, len(band)):
        logs[k] = -np.inf
        for i in range(max(0, k - width), k):
            logs[k] = np.logaddexp(logs[k], logs[i] + np.log(band[i, k - i + width]))
