"""Taking over a sparse matrix that already has a row for each state-action pair.

Nothing is sorted entry by entry, and a clean matrix is not even copied. Whatever needs a note,
an error or a second thought is left to `build_table`, which gives the same table more slowly.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from adprun.core.arrays import EPSILON, Ints, Sparse, largest
from adprun.tables.sequences import Numerals
from adprun.tables.table import LARGEST_REWARD, SILENT_SLACK, Labels, PairRows, Table, table_of

SUMS_TO_ONE = 4 * EPSILON  # `Mdp.terms` allows for this much


def adopted(rows: PairRows, actions: Sequence[object]) -> Table | None:
    """None unless the rows are plainly sound. `actions` are their labels."""
    if (order := _feasible_in_order(rows, len(actions))) is None:
        return None
    matrix = _normalised(rows.transitions if isinstance(order, slice) else rows.transitions[order])
    rows = PairRows(matrix, rows.state[order], rows.action[order], rows.reward[order])
    if matrix is None or not largest(rows.reward) <= LARGEST_REWARD:
        return None
    states = range(matrix.shape[1])
    return table_of(rows, Labels(Numerals(len(states)), list(map(str, actions)), states, actions))


def _feasible_in_order(rows: PairRows, actions: int) -> Ints | slice | None:
    """By state. None if a pair comes twice or out of turn, or a state has only ruinous ones."""
    listed = np.diff(rows.transitions.indptr) > 0
    feasible, order = listed & ~np.isinf(rows.reward), slice(None)
    keys = rows.state * np.int64(actions) + rows.action
    if feasible.all() and (keys[1:] > keys[:-1]).all():
        return order
    if ((np.bincount(rows.state, listed) > 0) != (np.bincount(rows.state, feasible) > 0)).any():
        return None
    picked = np.flatnonzero(feasible)
    picked = picked[np.argsort(rows.state[picked], kind="stable")]
    return picked if len(picked) and (np.diff(keys[picked]) > 0).all() else None


def _normalised(matrix: Sparse) -> Sparse | None:
    """With rows that sum to 1, and no zero or repeat. None if they are not near enough."""
    excess, least = np.add.reduceat(matrix.data, matrix.indptr[:-1]) - 1, matrix.data.min()
    if not (least >= 0 and largest(excess) <= SILENT_SLACK):
        return None
    data = np.ascontiguousarray(matrix.data)
    if largest(excess) > SUMS_TO_ONE:
        totals = np.repeat(1 + excess, np.diff(matrix.indptr))
        data = np.divide(data, totals, out=totals)
    indices = map(np.ascontiguousarray, sparse.safely_cast_index_arrays(matrix))
    matrix = sparse.csr_array((data, *indices), matrix.shape)
    if least == 0 or not matrix.has_canonical_format:
        matrix = matrix.copy()  # the user's own arrays stay as they are
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
    return matrix
