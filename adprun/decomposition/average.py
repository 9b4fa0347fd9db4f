"""Prices under average reward, where they need not change with time (Whittle, 1988).

The best prices solve a linear program. The bound is then taken afresh from each part's values, as
the greatest of T h - h, so it does not rest on the solver's accuracy.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from adprun.compiling.linking import specialise
from adprun.compiling.threads import in_parallel
from adprun.core.arrays import Floats, Sparse, largest, offsets, owners, scratch
from adprun.decomposition.prices import Priced, relative_rounding
from adprun.decomposition.recursion import Schedule, stationary_values
from adprun.decomposition.split import Split
from adprun.decomposition.tables import PartTable
from adprun.numerics.linear_programs import ProgramError, minimise


def average_prices(split: Split) -> tuple[Floats, list[Floats]]:
    """Minimise the sum of the parts' gains g and of E[prices] . limits, subject to, for each part,

    g + h(x) >= sum over groups of mass u(group, x),   u(group, x) >= r - prices . uses + P h.
    """
    shape = (split.laws.shape[1], len(split.links))
    pricing, own, lower = zip(*(_constraints(table, shape) for table in split.tables), strict=True)
    signed = sparse.eye_array(math.prod(shape), format="csr")[np.tile(~split.equalities, shape[0])]
    matrix = sparse.block_array(
        [[sparse.vstack(pricing), sparse.block_diag(own)], [signed, None]], format="csr"
    )
    first = math.prod(shape) + offsets(np.array([each.shape[1] for each in own]))
    objective = np.zeros(first[-1])
    objective[: first[0]] = np.outer(split.laws[-1], split.limits).ravel()
    objective[first[:-1]] = 1.0
    try:
        floors = np.concatenate([*lower, np.zeros(signed.shape[0])])
        point = minimise(objective, matrix, floors, "HIGHS").point
    except ProgramError:
        point = np.zeros(len(objective))
    prices = point[: first[0]].reshape(1, *shape)
    biases = [point[k + 1 :][: len(t.states)] for k, t in zip(first, split.tables, strict=False)]
    return np.where(split.equalities, prices, prices.clip(0)), biases


def _constraints(table: PartTable, shape: tuple[int, int]) -> tuple[Sparse, Sparse, Floats]:
    """The columns of the prices; those of g, h and u; and the right-hand side."""
    part, states = table.arrays, len(table.states)
    cell, pairs = owners(part.first_pair.astype(int)), len(part.reward)
    moves = sparse.csr_array((part.chance, part.successor, part.first_outcome), (pairs, states))
    averaged = sparse.kron(part.mass[-1:], sparse.eye_array(states))
    own = sparse.block_array(
        [
            [np.ones((states, 1)), sparse.eye_array(states), -averaged],
            [None, -moves, sparse.eye_array(len(part.first_pair) - 1, format="csr")[cell]],
        ]
    )
    pair, link = np.nonzero(part.uses)
    places = states + pair, part.event[cell[pair] // states] * shape[1] + link
    pricing = sparse.csr_array((part.uses[pair, link], places), (states + pairs, math.prod(shape)))
    return pricing, own, np.append(np.zeros(states), part.reward)


def average_priced(split: Split, prices: Floats, biases: Sequence[Floats], sweeps: int) -> Priced:
    """The program leaves h loose where its policy never goes, and the sweeps mend that."""
    schedule = Schedule(prices, np.zeros(2, np.int64), 1.0, 0.0)
    loop = specialise(stationary_values)

    def solve(number: int) -> tuple[float, Floats]:
        table, values = split.tables[number], np.array([biases[number]] * 2)
        gain = loop(table.arrays, schedule, values, scratch(table.choice.shape[1]), sweeps)
        size = largest(values) + largest(table.arrays.reward)
        return gain + relative_rounding(split, 2) * size, values[:1]

    gains, values = zip(*in_parallel(solve, range(len(split.tables))), strict=True)
    due = float(split.laws[-1] @ prices[0] @ split.limits)
    bound = sum(gains) + due + relative_rounding(split, 2) * abs(due)
    return Priced(split, bound, prices, list(values), np.zeros(1), np.zeros(len(values)))
