"""The best constants of many forms or tests at once.

A *table* has a row for each state and a column for each output of one node. It holds the weighted
regret of the whole rule, if that node is forced to that output. A *sum* is a count from 0 for each
state, made from some terms. The table is added up over the states with each sum, and accumulated.
Every constant and divisor is then scored without going back to the states.
"""

import functools

import numpy as np

from adprun.compiling.linking import specialise
from adprun.compiling.loops import compiled
from adprun.core.arrays import Floats, Ints

# What a split does on the side where its test fails.
KEEPS = 0
REPLACES = 1

_ready = functools.cache(specialise)


def fit_forms(sums: Ints, table: Floats, divisors: Ints) -> Floats:
    """Return for each row of sums the regret, constant and divisor of its best two forms.

    The first has the first divisor, and the second any other. A test is a form with two outputs.
    """
    fits = np.full((len(sums), 2, 3), np.inf)
    _ready(_write_forms)(sums, table, divisors, _room(sums, table), fits)
    return fits


def fit_splits(sums: Ints, table: Floats) -> Floats:
    """Return for each row of sums its best two splits: the regret, the threshold and two outputs.

    The table's last column is the regret as the node stands. Where the sum reaches the threshold, a
    split takes a constant output. Elsewhere it `KEEPS` the node, or `REPLACES` it by another.
    """
    fits = np.full((len(sums), 2, 4), np.inf)
    _ready(_write_splits)(sums, table, _room(sums, table), fits)
    return fits


def _room(sums: Ints, table: Floats) -> Floats:
    return np.zeros((sums.max(initial=0) + 2, table.shape[1]))


@compiled
def _accumulate(sums: Ints, table: Floats, room: Floats) -> int:
    """Write in row b the total of the states whose sum is below b, and return how many rows."""
    highest = 0
    for level in sums:
        highest = max(highest, level)
    totals = room[: highest + 2]
    for level in range(len(totals)):
        for output in range(table.shape[1]):
            totals[level, output] = 0.0
    for state in range(len(sums)):
        row = totals[sums[state] + 1]
        for output in range(table.shape[1]):
            row[output] += table[state, output]
    for level in range(1, len(totals)):
        for output in range(table.shape[1]):
            totals[level, output] += totals[level - 1, output]
    return len(totals)


@compiled
def _form_regret(totals: Floats, constant: int, divisor: int) -> float:
    """Return the regret of the output (constant + sum) // divisor, clipped to the columns."""
    levels = len(totals) - 1
    last = totals.shape[1] - 1
    output = min(max(constant // divisor, 0), last)
    begins = 0
    regret = 0.0
    while begins < levels:
        ends = levels if output == last else min(levels, (output + 1) * divisor - constant)
        regret += totals[ends, output] - totals[begins, output]
        begins = ends
        output += 1
    return regret


@compiled
def _write_forms(sums: Ints, table: Floats, divisors: Ints, room: Floats, out: Floats) -> None:
    for row in range(len(sums)):
        totals = room[: _accumulate(sums[row], table, room)]
        for place, divisor in enumerate(divisors):
            best = out[row, min(place, 1)]
            # Beyond this range of constants, every state would get the same output.
            for constant in range(divisor + 2 - len(totals), (table.shape[1] - 1) * divisor):
                regret = _form_regret(totals, constant, divisor)
                if regret < best[0]:
                    best[0] = regret
                    best[1] = constant
                    best[2] = divisor


@compiled
def _write_splits(sums: Ints, table: Floats, room: Floats, out: Floats) -> None:
    last = table.shape[1] - 1
    for row in range(len(sums)):
        totals = room[: _accumulate(sums[row], table, room)]
        for threshold in range(1, len(totals) - 1):
            above = below = 0
            for output in range(last):
                gain = totals[-1, output] - totals[threshold, output]
                above = output if gain < totals[-1, above] - totals[threshold, above] else above
                below = output if totals[threshold, output] < totals[threshold, below] else below
            for way in (KEEPS, REPLACES):
                other = last if way == KEEPS else below
                regret = totals[-1, above] - totals[threshold, above] + totals[threshold, other]
                if regret < out[row, way, 0]:
                    out[row, way, 0] = regret
                    out[row, way, 1] = threshold
                    out[row, way, 2] = above
                    out[row, way, 3] = other
