"""Restoring the order of slopes after some have moved."""

from adprun.compiling.loops import compiled, vectorised
from adprun.core.arrays import Floats


@compiled
def raise_before(row: Floats, position: int, floor: float) -> None:
    while position >= 0 and row[position] < floor:
        row[position] = floor
        position -= 1


@compiled
def cut_after(row: Floats, position: int, ceiling: float) -> None:
    while position < len(row) and row[position] > ceiling:
        row[position] = ceiling
        position += 1


@compiled
def restore_concavity(row: Floats, first: int, last: int) -> None:
    """The Level projection, after row[first] and row[last] have moved; they touch or coincide."""
    if row[first] < row[last]:
        row[first] = row[last] = (row[first] + row[last]) / 2
    raise_before(row, first - 1, row[first])
    cut_after(row, last + 1, row[last])


@compiled
def across_prices(table: Floats, node: int, position: int) -> None:
    """Make slopes rise with the price again, after table[node, position] has moved."""
    slope = table[node, position]
    for higher in range(node + 1, len(table)):
        if table[higher, position] >= slope:
            break
        raise_before(table[higher], position, slope)
    for lower in range(node - 1, -1, -1):
        if table[lower, position] <= slope:
            break
        cut_after(table[lower], position, slope)


@vectorised
def row_across_prices(table: Floats, node: int) -> None:
    """The same after a whole row has moved."""
    row = table[node]
    for higher in range(node + 1, len(table)):
        other, changes = table[higher], 0
        for k in range(len(row)):
            changes += other[k] < row[k]
            other[k] = row[k] if other[k] < row[k] else other[k]
        if not changes:
            break
    for lower in range(node - 1, -1, -1):
        other, changes = table[lower], 0
        for k in range(len(row)):
            changes += other[k] > row[k]
            other[k] = row[k] if other[k] > row[k] else other[k]
        if not changes:
            break
