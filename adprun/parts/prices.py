"""Prices for the links, and the bound that they prove (Hawkins, 2003; Topaloglu, 2009).

For any prices p, at least 0 on an inequality, no policy earns more than

    sum over stages of discount**t E[p_t] . limits + sum over parts of max E[reward - p_t . uses],

because a feasible policy only gains by the prices, and the parts are then free of each other. The
search for good prices smooths the maxima. Every bound is evaluated without smoothing, so it holds
however the search went. A table whose start sums to n stands for n parts.

With smoothing s, the maximum of q becomes s log sum exp(q / s). That is never less, and its
gradient in the prices is minus the expected use of each link under the softmax policy.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy  # which imports its slower parts when they are first used
from scipy import sparse

from adprun.compiling.linking import specialise
from adprun.compiling.loops import compiled, vectorised
from adprun.core.arrays import EPSILON, Array, Floats, Ints, group_max, largest, owners, scratch
from adprun.core.environment import Criterion
from adprun.core.monitor import Progress
from adprun.core.threads import in_parallel
from adprun.exact.sweeps import DAMPING
from adprun.models.simulator import copy
from adprun.parts.tables import PartArrays, PartTable, Split
from adprun.tables.backup import row_product

# An exponent below this counts as a chance of 0, which spares most calls of exp.
NEGLIGIBLE = -20.0
# Under discounting, the stages fall into this many *blocks* that share their prices. More would
# tighten the bound, and slow the search.
BLOCKS = 48
# The search leaves out the stages that weigh less than this. The bound still counts them.
LAST_WEIGHT = 2e-4
# These two limit the time where the discount is near 1, at the cost of a looser bound.
MOST_STAGES = 20_000
MOST_SWEEPS = 20_000
# The search has this many rounds. More would end with less smoothing, and a tighter bound.
ROUNDS = 7
# Each round divides the smoothing by this. More gets there sooner, from a worse start.
SHRINKING = 3.0
# A round evaluates the bound this often, at an effort of 1.
PASSES_A_ROUND = 40
# Polishing multiplies the smoothing by this, which lets a few passes move the prices far.
COARSER = 150.0
# A round that improves the bound by a smaller share ends the search.
ENOUGH = 3e-5


class Schedule(NamedTuple):
    """The prices at every stage, for compiled code."""

    prices: Floats  # (blocks, shared events, links)
    block: Ints  # of each stage
    discount: float
    smoothing: float  # 0 for the true maximum


@compiled
def first_cell(part: PartArrays, stage: int) -> int:
    """Return where a stage's cells begin. A part that ignores the stage has one set for all."""
    cells = len(part.start) * len(part.event)
    return stage * cells if len(part.first_pair) - 1 > cells else 0


@compiled
def ahead(part: PartArrays, pair: Any, later: Floats) -> float:
    """Return the mean of the later values over a pair's successors."""
    return row_product(
        part.first_outcome[pair],
        part.first_outcome[pair + np.uint64(1)],
        part.successor,
        part.chance,
        later,
    )


@vectorised
def _softened(worth: Floats, count: Any, smoothing: float) -> float:
    """Return the smoothed maximum of the first `count`, and replace those by their chances."""
    best = worth[0]
    for k in range(1, count):
        best = max(best, worth[k])
    if smoothing == 0:
        return best
    total = 0.0
    for k in range(count):
        exponent = (worth[k] - best) / smoothing
        worth[k] = 1.0 if exponent == 0 else np.exp(exponent) if exponent > NEGLIGIBLE else 0.0
        total += worth[k]
    if total == 1:
        return best
    for k in range(count):
        worth[k] /= total
    return best + smoothing * np.log(total)


@vectorised
def back_up_part(
    part: PartArrays,
    schedule: Schedule,
    stage: int,
    later: Floats,
    out: Floats,
    chances: Array,
    worth: Floats,
) -> None:
    """Write the values before the stage's shared event; and if there is room, each pair's chance.

    Indices are unsigned, which spares compiled code a test for negative ones.
    """
    mass = part.mass[min(stage, len(part.mass) - 1)]
    states = len(out)
    one = np.uint64(1)
    cell = first_cell(part, stage)
    prices = schedule.prices[schedule.block[stage]]
    origin = np.uint64(part.first_pair[cell])
    out[:] = 0.0
    for group in range(len(mass)):
        price = prices[part.event[group]]
        first = part.first_pair[cell + group * states :]
        for state in range(np.uint64(states if mass[group] > 0 else 0)):
            pair = np.uint64(first[state])
            count = np.uint64(first[state + one] - first[state])
            for k in range(count):
                worth[k] = part.reward[pair + k] + schedule.discount * ahead(part, pair + k, later)
                for link in range(np.uint64(len(price))):
                    worth[k] -= price[link] * part.uses[pair + k, link]
            out[state] += mass[group] * _softened(worth, np.int64(count), schedule.smoothing)
            for k in range(count if len(chances) else np.uint64(0)):
                chances[pair - origin + k] = worth[k]


@compiled
def backward(
    part: PartArrays, schedule: Schedule, values: Floats, chances: Array, worth: Floats
) -> None:
    """Fill a row of values for each stage, from the last row, which is given."""
    for stage in range(len(values) - 2, -1, -1):
        back_up_part(part, schedule, stage, values[stage + 1], values[stage], chances[stage], worth)


@vectorised
def forward(
    part: PartArrays, schedule: Schedule, chances: Array, laws: Floats, used: Floats
) -> None:
    """Add the discounted expected use of each link to `used`, which is shaped like the prices."""
    law = laws[0]
    following = laws[1]
    states = len(part.start)
    one = np.uint64(1)
    copy(part.start, law)
    for stage in range(len(chances)):
        mass = part.mass[min(stage, len(part.mass) - 1)]
        cell = first_cell(part, stage)
        origin = np.uint64(part.first_pair[cell])
        taken = chances[stage]
        following[:] = 0.0
        for group in range(len(mass)):
            tally = used[schedule.block[stage], part.event[group]]
            first = part.first_pair[cell + group * states :]
            for state in range(np.uint64(states if mass[group] > 0 else 0)):
                here = law[state] * mass[group]
                last = np.uint64(first[state + one] if here > 1e-14 else 0)
                for pair in range(np.uint64(first[state]), last):
                    flow = here * taken[pair - origin]
                    for link in range(np.uint64(len(tally))):
                        tally[link] += flow * part.uses[pair, link]
                    for k in range(
                        np.uint64(part.first_outcome[pair]),
                        np.uint64(part.first_outcome[pair + one]),
                    ):
                        following[part.successor[k]] += schedule.discount * flow * part.chance[k]
        law, following = following, law


@compiled
def stationary_values(
    part: PartArrays, schedule: Schedule, values: Floats, worth: Floats, sweeps: int
) -> float:
    """Iterate values[0] under the prices of stage 1; return the greatest rise in the last sweep.

    Without a discount the steps are damped, and the values kept near zero.
    """
    old = values[0]
    new = values[1]
    rise = np.inf
    for sweep in range(sweeps):
        back_up_part(part, schedule, 1, old, new, worth[:0], worth)
        rise = -np.inf
        fall = np.inf
        for state in range(len(old)):
            rise = max(rise, new[state] - old[state])
            fall = min(fall, new[state] - old[state])
        if sweep == sweeps - 1 or rise - fall <= 1e-10 * abs(rise):
            break
        for state in range(len(old)):
            step = new[state] - old[state]
            old[state] += step if schedule.discount < 1 else DAMPING * (step - rise)
    return rise


@dataclass(frozen=True, eq=False)
class Priced:
    """A bound, and what the policy needs: at each of some stages, a bound from every state."""

    split: Split
    bound: float
    prices: Floats
    values: list[Floats]  # for each part: (rows, states); a row a stage, or else a row a block
    offsets: Floats  # what the prices add to the parts' values, in each row
    usage: Floats  # how much of the links each part takes
    settled: bool = True  # whether the search ran its course
    # The relaxed solution: the smoothing that the prices suit; or under average reward, how often
    # each part is in each pair.
    smoothing: float = 0.0
    flows: Sequence[Floats] = ()

    @property
    def block(self) -> Ints:
        """The row of the prices for each stage."""
        criterion = self.split.criterion
        return np.zeros(1, np.int64) if criterion.kind == "average" else _blocks(criterion)


class Dual:
    """The bound as a function of the prices, for a finite horizon or a discount."""

    def __init__(self, split: Split) -> None:
        self.split = split
        self.discount = split.criterion.discount
        self.block = _blocks(split.criterion)
        stages = np.arange(len(self.block))
        self._stage_weights = (
            self.discount ** stages[:, None] * split.laws[stages.clip(max=len(split.laws) - 1)]
        )
        self.weights = np.zeros((self.block[-1] + 1, split.laws.shape[1]))
        np.add.at(self.weights, self.block, self._stage_weights)
        self.shape = (*self.weights.shape, len(split.links))
        self._backward = specialise(backward)
        self._forward = specialise(forward)
        self._stationary_values = specialise(stationary_values)

    def smoothed(self, prices: Floats, smoothing: float) -> tuple[float, Floats, Floats]:
        """Return the smoothed bound on the first stages, its gradient, and what each part pays."""
        schedule = Schedule(prices, self.block, self.discount, smoothing)

        def solve(table: PartTable) -> tuple[float, Floats]:
            part = table.arrays
            used = np.zeros(self.shape)
            chances = self._room_for_chances(table)
            values = self._values(table, schedule, part.final, chances)
            self._forward(part, schedule, chances, np.empty((2, len(part.start))), used)
            return float(part.start @ values[0]), used

        values, used = zip(*in_parallel(solve, self.split.tables), strict=True)
        due = self.weights[:, :, None] * self.split.limits
        worth = np.array([np.sum(np.abs(prices * each)) for each in used])
        return sum(values) + float(np.sum(prices * due)), due - sum(used), worth

    def chances(self, prices: Floats, smoothing: float) -> list[Array]:
        """Return for each part the chance of each of its pairs, in a row for each stage."""
        schedule = Schedule(prices, self.block, self.discount, smoothing)
        found = [self._room_for_chances(table) for table in self.split.tables]
        for table, chances in zip(self.split.tables, found, strict=True):
            self._values(table, schedule, table.arrays.final, chances)
        return found

    def priced(self, prices: Floats, smoothing: float = 0.0) -> Priced:
        """Return the bound that these prices prove.

        Under discounting, the stages beyond the search keep one block's prices for ever.
        """
        split = self.split
        is_finite = split.criterion.kind == "finite"
        stages = len(self.block)
        tail = prices[self.block[min(stages - 1, max(1, stages // 2))]]
        schedule = Schedule(prices, self.block, self.discount, smoothing)
        rows = self._rows()

        def solve(table: PartTable) -> Floats:
            last = table.arrays.final if is_finite else self._for_ever(table, tail)
            no_chances = np.empty((stages, 0), np.float32)
            return self._values(table, schedule, last, no_chances)[rows]

        values = in_parallel(solve, split.tables)

        # What the links' limits are worth at these prices, from each stage on.
        laws = split.laws[np.arange(stages).clip(max=len(split.laws) - 1)]
        offsets = np.append(np.sum(laws * (prices @ split.limits)[self.block], axis=1), 0.0)
        if not is_finite:
            offsets[-1] = split.laws[-1] @ tail @ split.limits / (1 - self.discount)
        for stage in reversed(range(stages)):
            offsets[stage] += self.discount * offsets[stage + 1]

        solved = list(zip((table.arrays.start for table in split.tables), values, strict=True))
        at_start = sum(float(start @ found[0]) for start, found in solved)
        sizes = largest(offsets) + sum(start.sum() * largest(found) for start, found in solved)
        return Priced(
            split=split,
            bound=at_start + offsets[0] + relative_rounding(split, stages) * sizes,
            prices=prices,
            values=values,
            offsets=offsets[rows],
            usage=np.zeros(len(values)),
        )

    def _room_for_chances(self, table: PartTable) -> Array:
        part = table.arrays
        pairs = np.diff(part.first_pair[:: len(part.start) * len(part.event)]).max()
        return np.empty((len(self.block), pairs), np.float32)

    def _rows(self) -> Ints:
        """Return the stages whose values are kept: all of them, or the first of each block."""
        if self.split.criterion.kind == "finite":
            return np.arange(len(self.block) + 1)
        return np.unique(self.block, return_index=True)[1]

    def _values(self, table: PartTable, schedule: Schedule, last: Floats, chances: Array) -> Floats:
        values = np.empty((len(self.block) + 1, len(last)))
        values[-1] = last
        self._backward(table.arrays, schedule, values, chances, scratch(table.choice.shape[1]))
        return values

    def _for_ever(self, table: PartTable, prices: Floats) -> Floats:
        """Return at least the part's values if these prices hold for ever, by MacQueen's bound."""
        schedule = Schedule(prices[None].copy(), np.zeros(2, np.int64), self.discount, 0.0)
        values = np.zeros((2, len(table.states)))
        sweeps = min(MOST_SWEEPS, len(self.block))
        work = scratch(table.choice.shape[1])
        rise = self._stationary_values(table.arrays, schedule, values, work, sweeps)
        return values[1] + self.discount / (1 - self.discount) * rise


def relative_rounding(split: Split, stages: float) -> float:
    """Return how far rounding can move a bound over these stages, as a share of its terms."""
    terms = max(int(np.diff(table.arrays.first_outcome).max()) for table in split.tables)
    stages += 0 if split.criterion.discount >= 1 else 1 / (1 - split.criterion.discount)
    stages *= split.criterion.growth
    return (terms + split.laws.shape[1] + len(split.links) + 6) * EPSILON * stages


def _blocks(criterion: Criterion) -> Ints:
    """Return each stage's block. Under discounting, each block is a little longer than the last."""
    if criterion.kind == "finite":
        return np.arange(criterion.horizon)
    stages = math.log(LAST_WEIGHT) / math.log(max(criterion.discount, LAST_WEIGHT))
    share = np.arange(min(MOST_STAGES, math.ceil(stages) + 1)) / stages
    block = np.ceil(BLOCKS * np.log1p(30 * share) / np.log(31))
    return np.unique(block, return_inverse=True)[1]


def search_prices(
    dual: Dual, effort: float, progress: Progress, prices: Floats | None = None
) -> Priced:
    """Return the tightest bound found by L-BFGS, in rounds of ever less smoothing.

    Given prices to start from, it skips the first rounds.
    """
    first_smoothing = _first_smoothing(dual)
    first_round = 0 if prices is None else 2
    if prices is None:
        prices = np.zeros(dual.shape)
    best = dual.priced(prices)
    if not (first_smoothing and prices.size):
        return best
    passes = max(1, round(effort * PASSES_A_ROUND))
    done = itertools.count(first_round * passes + 1)

    def report() -> None:
        progress(min(next(done), ROUNDS * passes), ROUNDS * passes)

    for number in range(first_round, ROUNDS):
        smoothing = first_smoothing / SHRINKING**number
        prices, usage = _descended(dual, prices, smoothing, passes, report)
        found = replace(dual.priced(prices), usage=usage, smoothing=smoothing)
        gain = best.bound - found.bound
        best = min(found, best, key=lambda each: each.bound)
        if number > 2 and gain < ENOUGH * abs(best.bound):
            break
    return best


def polished_prices(dual: Dual, prices: Floats, smoothing: float, effort: float) -> Priced:
    """Return the bound after one round, from prices that suited a problem like this one."""
    passes = max(1, round(effort * PASSES_A_ROUND))
    return dual.priced(_descended(dual, prices, COARSER * smoothing, passes, lambda: None)[0])


def _first_smoothing(dual: Dual) -> float:
    """Return a share of what choosing well is worth in a typical state, when links are free."""
    free = dual.priced(np.zeros(dual.shape))
    spreads = []
    for table, values in zip(dual.split.tables, free.values, strict=True):
        part = table.arrays
        moves = sparse.csr_array(
            (part.chance, part.successor, part.first_outcome), (len(part.reward), len(part.start))
        )
        worth = part.reward + dual.discount * (moves @ values[len(values) // 2])
        first = part.first_pair.astype(int)
        spreads.append(group_max(worth, first) + group_max(-worth, first))
    spread = np.concatenate(spreads)
    return 0.2 * float(spread[spread > 0].mean()) if spread.any() else 0.0


def _descended(
    dual: Dual, prices: Floats, smoothing: float, passes: int, report: Callable[[], None]
) -> tuple[Floats, Floats]:
    """Return better prices for the smoothed bound, and what each part pays at them.

    Each price is measured in units that give the bound about the same curvature along all.
    """
    split = dual.split
    sizes = np.zeros(dual.shape[1:])
    for table in split.tables:
        np.maximum(sizes, _sizes(table), out=sizes)
    free = (dual.weights[:, :, None] > 0) & (sizes > 0)
    unit = (smoothing / np.sqrt(dual.weights[:, :, None].clip(1e-100)) / sizes.clip(1e-100))[free]
    prices = prices.copy()
    usage = np.zeros(len(split.tables))

    def objective(point: Floats) -> tuple[float, Floats]:
        prices[free] = point * unit
        value, gradient, usage[:] = dual.smoothed(prices, smoothing)
        report()
        return value / smoothing, gradient[free] * unit / smoothing

    if free.any():
        floor = np.broadcast_to(np.where(split.equalities, -np.inf, 0.0), dual.shape)[free]
        options = {"maxfun": passes, "maxiter": passes, "ftol": 1e-13, "gtol": 0.0, "maxcor": 20}
        bounds = None if split.equalities.all() else scipy.optimize.Bounds(floor, np.inf)
        found = scipy.optimize.minimize(
            objective,
            prices[free] / unit,
            jac=True,
            method="L-BFGS-B",
            bounds=bounds,
            options=options,
        )
        prices[free] = np.maximum(np.nan_to_num(found.x), floor) * unit
    return prices, usage


def _sizes(table: PartTable) -> Floats:
    """Return how much the part's use of each link varies: (shared events, links)."""
    part = table.arrays
    group = owners(part.first_pair.astype(int)) // len(table.states) % len(part.event)
    sizes = []
    for number in range(len(part.event)):
        uses = part.uses[group == number]
        sizes.append(uses.std(axis=0) + 1e-3 * np.abs(uses).max(axis=0, initial=0))
    return np.array(sizes)[table.group]
