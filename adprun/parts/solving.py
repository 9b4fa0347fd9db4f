"""The best prices for a model's parts, found once.

Prices under average reward, where they need not change with time (Whittle, 1988).

The best prices solve a linear program. The bound is then taken afresh from each part's values, as
the greatest of T h - h, so it does not rest on the solver's accuracy.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from adprun.compiling.linking import specialise
from adprun.compiling.threads import in_parallel
from adprun.core.arrays import Floats, Sparse, largest, offsets, owners, scratch
from adprun.core.environment import is_built_in
from adprun.core.errors import require_memory
from adprun.core.monitor import Progress
from adprun.models.model import Model
from adprun.numerics.linear_programs import ProgramError, minimise
from adprun.parts.check import check_parts
from adprun.parts.prices import (
    MOST_SWEEPS,
    PASSES_A_ROUND,
    ROUNDS,
    Dual,
    Priced,
    Schedule,
    relative_rounding,
    search_prices,
    stationary_values,
)
from adprun.parts.tables import PartTable, Split, merged, split_of

MOST_WORK = 2e10  # outcomes times stages times passes, at an effort of 1
MERGED_PAIRS = 6_000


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


def priced_parts(model: Model, effort: float, progress: Progress) -> Priced:
    return model.once(("prices", effort), lambda: _priced(model, effort, progress))


def _priced(model: Model, effort: float, progress: Progress) -> Priced:
    split = model.once(("split", True), lambda: split_of(model))
    _check(model, split)
    if model.criterion.kind == "average":
        sweeps = int(np.clip(effort * MOST_WORK / 10 / split.work, 1, MOST_SWEEPS))
        return average_priced(split, *average_prices(split), sweeps)
    best = _searched(split, effort, progress)
    if len(split.tables) > 2 and best.usage.any():
        # The two that compete most for the links have most to gain from keeping them exactly.
        first, second = np.argsort(-best.usage)[:2].tolist()
        if coarser := merged(split, first, second, int(MERGED_PAIRS * effort)):
            _check(model, coarser)
            tighter = _searched(coarser, effort, progress, best.prices)
            return min(best, tighter, key=lambda each: each.bound)
    return best


def _check(model: Model, split: Split) -> None:
    if not is_built_in(type(model.env)):
        check_parts(model, split)


def _searched(
    split: Split, effort: float, progress: Progress, prices: Floats | None = None
) -> Priced:
    dual = Dual(split)
    require_memory(
        16 * len(dual.block) * max(table.work for table in split.tables), "A part's values"
    )
    affordable = MOST_WORK / (split.work * len(dual.block) * ROUNDS * PASSES_A_ROUND)
    effort *= min(1.0, affordable)
    return replace(search_prices(dual, effort, progress, prices), settled=effort >= 0.5)
