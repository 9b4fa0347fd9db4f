"""What the pattern of a transition matrix implies, whatever its numbers."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from adprun.core.arrays import Bools, Floats, Ints, Sparse, owners


def recurrent_classes(transitions: Sparse) -> Ints:
    """For each state of a chain its closed class, numbered from 0, or -1 if it is transient."""
    count, component = csgraph.connected_components(transitions, connection="strong")
    source = component[owners(transitions.indptr)]
    closed = np.ones(count, bool)
    closed[source[source != component[transitions.indices]]] = False
    closed[component[np.diff(transitions.indptr) == 0]] = False
    return np.where(closed, np.cumsum(closed) - 1, -1)[component]


def steps_to(transitions: Sparse, targets: Bools) -> Floats:
    """The fewest steps in which each state can reach a target; infinite if it cannot."""
    if not targets.any():
        return np.full(len(targets), np.inf)
    backward = sparse.csr_array(transitions.T)
    backward.indices, backward.indptr = sparse.safely_cast_index_arrays(backward)
    sources = np.flatnonzero(targets)
    return csgraph.dijkstra(backward, indices=sources, unweighted=True, min_only=True)
