"""The best prices for a model's parts, found once.

Under average reward they need not change with time (Whittle, 1988), and solve a linear program. The
bound is then taken afresh from each part's values, as the greatest of T h - h, so it does not rest
on the solver's accuracy.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import singledispatch

import numpy as np
import scipy  # which imports its slower parts when they are first used
from scipy import sparse

from adprun.compiling.linking import specialise
from adprun.core.arrays import Floats, Sparse, largest, offsets, owners, scratch
from adprun.core.environment import Kind, is_built_in
from adprun.core.errors import require_memory
from adprun.core.monitor import Progress, unwatched
from adprun.core.threads import in_parallel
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
    polished_prices,
    relative_rounding,
    search_prices,
    stationary_values,
)
from adprun.parts.tables import PartTable, Split, merged, split_of

PRICED_KINDS: tuple[Kind, ...] = "discounted", "average", "finite"
# The search may cost this many outcomes times stages times passes, at an effort of 1.
MOST_WORK = 2e10
# Two parts are merged if that gives at most this many pairs. It tightens the bound, and costs time.
MERGED_PAIRS = 6_000
# Beyond this many tables, or this many outcomes, the linear program gets a sample of them.
MOST_PROGRAMMED = 1_000
LARGEST_PROGRAM = 1_000_000
# Prices for other limits come from the program up to this many outcomes, and else from a search.
QUICK_PROGRAM = 30_000
# Each step of that search makes this many sweeps. More would judge its prices more truly.
QUICK_SWEEPS = 300


def average_prices(split: Split) -> tuple[Floats, list[Floats], list[Floats]]:
    """Return the best prices under average reward, each part's h, and its pairs' dual variables.

    The program minimises the sum of the parts' gains g and of E[prices] . limits, subject to

        g + h(x) >= sum over groups of mass u(group, x),   u(group, x) >= r - prices . uses + P h

    for each part. The dual variables say how often the relaxed solution is in each pair.
    """
    shape = (split.laws.shape[1], len(split.links))
    price_count = math.prod(shape)
    blocks = (_constraints(table, shape) for table in split.tables)
    of_prices, of_parts, lower = zip(*blocks, strict=True)
    at_least_zero = np.tile(~split.equalities, shape[0])
    signs = sparse.eye_array(price_count, format="csr")[at_least_zero]
    matrix = sparse.block_array(
        [[sparse.vstack(of_prices), sparse.block_diag(of_parts)], [signs, None]], format="csr"
    )
    first = price_count + offsets(np.array([columns.shape[1] for columns in of_parts]))
    objective = np.zeros(first[-1])
    objective[:price_count] = np.outer(split.laws[-1], split.limits).ravel()
    objective[first[:-1]] = [table.arrays.start.sum() for table in split.tables]
    floors = np.concatenate([*lower, np.zeros(signs.shape[0])])
    try:
        point, duals = minimise(objective, matrix, floors, "HIGHS")
    except ProgramError:  # any prices give a bound
        point = np.zeros(len(objective))
        duals = np.zeros(matrix.shape[0])

    prices = point[:price_count].reshape(1, *shape)
    duals_by_part = np.split(duals, np.cumsum(list(map(len, lower))))
    biases = []
    flows = []
    for number, table in enumerate(split.tables):
        states = len(table.states)
        biases.append(point[first[number] + 1 :][:states])
        flows.append(duals_by_part[number][states:])
    return np.where(split.equalities, prices, prices.clip(0)), biases, flows


def _constraints(table: PartTable, shape: tuple[int, int]) -> tuple[Sparse, Sparse, Floats]:
    """Return a part's rows: their columns for the prices, those for g, h and u, and the floors."""
    part = table.arrays
    states = len(table.states)
    pairs = len(part.reward)
    cell = owners(part.first_pair.astype(int))
    moves = sparse.csr_array((part.chance, part.successor, part.first_outcome), (pairs, states))
    averaged = sparse.kron(part.mass[-1:], sparse.eye_array(states))
    of_part = sparse.block_array(
        [
            [np.ones((states, 1)), sparse.eye_array(states), -averaged],
            [None, -moves, sparse.eye_array(len(part.first_pair) - 1, format="csr")[cell]],
        ]
    )
    pair, link = np.nonzero(part.uses)
    places = states + pair, part.event[cell[pair] // states] * shape[1] + link
    size = states + pairs, math.prod(shape)
    of_prices = sparse.csr_array((part.uses[pair, link], places), size)
    return of_prices, of_part, np.append(np.zeros(states), part.reward)


def average_priced(split: Split, prices: Floats, biases: Sequence[Floats], sweeps: int) -> Priced:
    """Return the bound that these prices prove under average reward, after some sweeps of each h.

    The program leaves h loose where its policy never goes, and the sweeps mend that.
    """
    schedule = Schedule(prices, np.zeros(2, np.int64), 1.0, 0.0)
    loop = specialise(stationary_values)

    def solve(number: int) -> tuple[float, Floats]:
        table = split.tables[number]
        values = np.array([biases[number]] * 2)
        gain = loop(table.arrays, schedule, values, scratch(table.choice.shape[1]), sweeps)
        size = largest(values) + largest(table.arrays.reward)
        return (gain + rounding * size) * table.arrays.start.sum(), values[:1]

    rounding = relative_rounding(split, 2)
    gains, values = zip(*in_parallel(solve, range(len(split.tables))), strict=True)
    due = float(split.laws[-1] @ prices[0] @ split.limits)
    bound = sum(gains) + due + rounding * abs(due)
    return Priced(split, bound, prices, list(values), np.zeros(1), np.zeros(len(values)))


@singledispatch
def parts_of(model: Model) -> Split:
    """Return the model's parts as tables: by default those that its `parts()` declares."""
    return split_of(model)


def priced_parts(model: Model, effort: float, progress: Progress) -> Priced:
    """Return the best prices and their bound, which allows for the cut tails of the laws."""

    def find() -> Priced:
        priced = _priced(model, effort, progress)
        return replace(priced, bound=priced.bound + model.tail_error())

    return model.once(("prices", effort), find)


def _priced(model: Model, effort: float, progress: Progress) -> Priced:
    split = model.once(("split", True), lambda: parts_of(model))
    _check(model, split)
    if model.criterion.kind == "average":
        most = min(
            MOST_PROGRAMMED, max(20, len(split.tables) * effort * LARGEST_PROGRAM / split.work)
        )
        return _averaged(split, effort, math.inf if split.is_declared else most)
    best = _searched(split, effort, progress)
    if len(split.tables) > 2 and best.usage.any():
        # The two that compete most for the links have most to gain from keeping them exactly.
        first, second = np.argsort(-best.usage)[:2].tolist()
        if coarser := merged(split, first, second, int(MERGED_PAIRS * effort)):
            _check(model, coarser)
            tighter = _searched(coarser, effort, progress, best.prices)
            return min(best, tighter, key=lambda each: each.bound)
    return best


def replanned(
    priced: Priced, stage: int, states: Sequence[int], until: int, effort: float
) -> Priced:
    """Return the prices with a further plan, which is the best from this stage and these states.

    Its rows follow those of the others. Like theirs, they bound the optimum from any state. It is
    on offer only before the stage `until`, since each plan costs a policy time at every step.
    """
    split = priced.split
    stages = priced.split.criterion.horizon + 1

    def from_there(table: PartTable, state: int) -> PartTable:
        part = table.arrays
        cells = len(table.states) * len(table.arrays.event)
        first_pair = part.first_pair[min(stage, table.versions - 1) * cells :]
        start = np.eye(1, len(part.start), state)[0]
        mass = part.mass[min(stage, len(part.mass) - 1) :]
        return replace(table, arrays=part._replace(first_pair=first_pair, mass=mass, start=start))

    rest = replace(
        split,
        criterion=replace(split.criterion, horizon=stages - 1 - stage),
        tables=list(map(from_there, split.tables, states)),
        laws=split.laws[min(stage, len(split.laws) - 1) :],
    )
    found = polished_prices(Dual(rest), priced.prices[stage:], priced.smoothing, effort)
    values = [
        np.vstack([old, old[:stage], new])
        for old, new in zip(priced.values, found.values, strict=True)
    ]
    found.offsets[until - stage : -1] = np.inf
    offsets = np.concatenate([priced.offsets, np.full(stage, np.inf), found.offsets])
    return replace(priced, values=values, offsets=offsets)


def repriced(priced: Priced, limits: Floats) -> Priced:
    """Return rougher prices for other limits on the same links, starting from these."""
    split = replace(priced.split, limits=limits)
    if split.criterion.kind != "average":
        return _searched(split, 0.25, unwatched, priced.prices)
    if split.work <= QUICK_PROGRAM and len(split.tables) <= MOST_PROGRAMMED / 10:
        return _averaged(split, 1.0, math.inf)
    unit = np.abs(priced.prices).mean() or 1e-3 * largest(split.tables[0].arrays.reward)
    best = average_priced(split, priced.prices, [rows[0] for rows in priced.values], QUICK_SWEEPS)

    def bound(point: Floats) -> float:
        nonlocal best
        prices = priced.prices + unit * point
        prices = np.where(split.equalities, prices, prices.clip(0))
        other = average_priced(split, prices, [rows[0] for rows in best.values], QUICK_SWEEPS)
        best = min(best, other, key=lambda each: each.bound)
        return other.bound

    # A tighter limit has a higher price, so the first steps go that way.
    direction = np.sign(priced.split.limits - limits + 1e-9)
    corners = np.eye(len(limits) + 1, len(limits), -1) * direction
    options = {"initial_simplex": 0.3 * corners, "maxfev": 12 * len(limits)}
    scipy.optimize.minimize(bound, corners[0], method="Nelder-Mead", options=options)
    return best


def _averaged(split: Split, effort: float, most_tables: float) -> Priced:
    """Return the bound under average reward.

    Of very many parts, the program gets a sample, whose prices are nearly as good.
    """
    sweeps = int(np.clip(effort * MOST_WORK / 10 / split.work, 1, MOST_SWEEPS))
    if len(split.tables) <= most_tables:
        prices, biases, flows = average_prices(split)
        return replace(average_priced(split, prices, biases, sweeps), flows=flows)
    prices = average_prices(_sampled(split, int(most_tables)))[0]
    return average_priced(split, prices, [np.zeros(len(t.states)) for t in split.tables], sweeps)


def _sampled(split: Split, count: int) -> Split:
    """Return about `count` tables that stand for all. They are spread evenly, in a rough order."""
    tables = sorted(
        split.tables,
        key=lambda table: (len(table.states), table.arrays.reward.sum(), table.arrays.chance[0]),
    )
    ends = np.cumsum([table.arrays.start.sum() for table in tables])
    places = np.searchsorted(ends, (np.arange(count) + 0.5) / count * ends[-1])
    kept = []
    for place, times in zip(*np.unique(places, return_counts=True), strict=True):
        part = tables[place].arrays
        start = part.start / part.start.sum() * times * ends[-1] / count
        kept.append(replace(tables[place], arrays=part._replace(start=start)))
    return replace(split, tables=kept)


def _check(model: Model, split: Split) -> None:
    if split.is_declared and not is_built_in(type(model.env)):
        check_parts(model, split)


def _searched(
    split: Split, effort: float, progress: Progress, prices: Floats | None = None
) -> Priced:
    """Return the bound under a horizon or a discount, with the effort cut to what is affordable."""
    dual = Dual(split)
    require_memory(
        16 * len(dual.block) * max(table.work for table in split.tables), "A part's values"
    )
    affordable = MOST_WORK / (split.work * len(dual.block) * ROUNDS * PASSES_A_ROUND)
    effort *= min(1.0, affordable)
    return replace(search_prices(dual, effort, progress, prices), settled=effort >= 0.5)
