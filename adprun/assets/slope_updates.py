"""The one loop of the SPAR family, which moves some slopes and then restores their order."""

from typing import Any, NamedTuple

from adprun.assets.statement import Paths
from adprun.assets.trading import Slopes, node_of, sample_slope, trade
from adprun.compiling.loops import Code, compiled, constant, placeholder, vectorised
from adprun.compiling.streams import Stream, uniform
from adprun.core.arrays import Floats, Ints

_EXPLORES = constant()  # whether purchases are drawn at random


class SlopeLearner(NamedTuple):
    """The slopes that are being learned, with the method's settings."""

    slopes: Slopes
    visits: Ints
    limit: int
    discount: float
    harmonic: float
    monotone: bool
    rng: Stream


class Law(NamedTuple):
    """The market's law, for the one method that takes expectations."""

    transitions: Floats
    first: Ints  # the range of each row that is not negligible
    last: Ints
    buy: Floats
    sell: Floats
    demand: Ints
    loss: Floats
    closing: Floats


class Visit(NamedTuple):
    """A decision that was just taken, and what happened next."""

    stage: int
    node: int
    held: int
    next_node: int
    buy: float
    sell: float
    demand: int
    loss: int


def variation(update: Any, target: Any, explores: bool) -> Code:
    """Return what fills the loop's placeholders, for one method of the family."""
    return {_update: update, _target: target, _EXPLORES: explores}


@placeholder
def _update(learner: SlopeLearner, law: Law, visit: Visit) -> None:
    """Move some slopes at the visited stage and node."""


@placeholder
def _target(learner: SlopeLearner, law: Law, visit: Visit, unit: int) -> float:
    """Return what the unit is worth one stage later."""
    raise NotImplementedError


@compiled
def learn_along(learner: SlopeLearner, law: Law, paths: Paths, first: int, last: int) -> None:
    """Trade along some paths, and update the slopes after each decision."""
    table = learner.slopes.table
    for path in range(first, last):
        held = 0
        node = node_of(learner.slopes, paths.signal[path, 0])
        buy = paths.buy[path]
        sell = paths.sell[path]
        demand = paths.demand[path]
        for t in range(len(table)):
            row = table[t, node]
            sold, bought = trade(row, True, held, buy[t], sell[t], demand[t], learner.limit)
            if _EXPLORES:
                bought = int(uniform(learner.rng) * (learner.limit + 1))
            held = min(held - sold + bought, table.shape[2])
            next_node = node_of(learner.slopes, paths.signal[path, t + 1])
            loss = paths.loss[path, t + 1]
            visit = Visit(t, node, held, next_node, buy[t + 1], sell[t + 1], demand[t + 1], loss)
            _update(learner, law, visit)
            held = max(0, held - loss)
            node = next_node


@compiled
def sampled(learner: SlopeLearner, law: Law, visit: Visit, unit: int) -> float:
    """Return the unit's worth in the market that the path went on to."""
    table = learner.slopes.table
    left = unit - visit.loss
    if visit.stage + 1 == len(table):
        return visit.sell if 0 < left <= visit.demand else 0.0
    row = table[visit.stage + 1, visit.next_node]
    return sample_slope(row, left, visit.buy, visit.sell, visit.demand, learner.limit)


@compiled
def expected(learner: SlopeLearner, law: Law, visit: Visit, unit: int) -> float:
    """Return the unit's mean worth over the markets and the losses that may come next."""
    table = learner.slopes.table
    stage = visit.stage
    total = 0.0
    if stage + 1 == len(table):
        return law.closing[visit.node, unit - 1]
    chances = law.transitions[stage, visit.node]
    later = table[stage + 1]
    for lost in range(len(law.loss)):
        for n in range(law.first[stage, visit.node], law.last[stage, visit.node]):
            slope = sample_slope(
                later[n], unit - lost, law.buy[n], law.sell[n], law.demand[n], learner.limit
            )
            total += law.loss[lost] * chances[n] * slope
    return total


@compiled
def _step_size(learner: SlopeLearner, visit: Visit, held: int) -> float:
    """Count a visit to this holding, and return the harmonic step for that count."""
    learner.visits[visit.stage, visit.node, held] += 1
    return learner.harmonic / (learner.harmonic + learner.visits[visit.stage, visit.node, held] - 1)


@compiled
def _move(
    learner: SlopeLearner, law: Law, visit: Visit, first: int, last: int, size: float
) -> None:
    row = learner.slopes.table[visit.stage, visit.node]
    for k in range(first, last + 1):
        row[k] += size * (learner.discount * _target(learner, law, visit, k + 1) - row[k])


@compiled
def _move_pair(learner: SlopeLearner, law: Law, visit: Visit, size: float) -> None:
    """Move the slopes of the last unit held and of the next, where those exist."""
    row = learner.slopes.table[visit.stage, visit.node]
    first = max(visit.held - 1, 0)
    last = min(visit.held, len(row) - 1)
    _move(learner, law, visit, first, last, size)
    restore_concavity(row, first, last)
    if learner.monotone:
        for k in range(first, last + 1):
            across_prices(learner.slopes.table[visit.stage], visit.node, k)


@compiled
def smooth_pair(learner: SlopeLearner, law: Law, visit: Visit) -> None:
    _move_pair(learner, law, visit, _step_size(learner, visit, visit.held))


@compiled
def replace_pair(learner: SlopeLearner, law: Law, visit: Visit) -> None:
    _move_pair(learner, law, visit, 1.0)


@compiled
def smooth_row(learner: SlopeLearner, law: Law, visit: Visit) -> None:
    row = learner.slopes.table[visit.stage, visit.node]
    _move(learner, law, visit, 0, len(row) - 1, _step_size(learner, visit, 0))
    for k in range(min(visit.loss, len(row) - 1) - 1, -1, -1):  # only lost units break the order
        row[k] = max(row[k], row[k + 1])
    if learner.monotone:
        row_across_prices(learner.slopes.table[visit.stage], visit.node)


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
    """Make a row's slopes fall again, by the Level projection.

    Only row[first] and row[last] have moved, and they are neighbours or the same.
    """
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
    """Make slopes rise with the price again, after the node's whole row has moved."""
    row = table[node]
    for higher in range(node + 1, len(table)):
        other = table[higher]
        changes = 0
        for k in range(len(row)):
            changes += other[k] < row[k]
            other[k] = row[k] if other[k] < row[k] else other[k]
        if not changes:
            break
    for lower in range(node - 1, -1, -1):
        other = table[lower]
        changes = 0
        for k in range(len(row)):
            changes += other[k] > row[k]
            other[k] = row[k] if other[k] > row[k] else other[k]
        if not changes:
            break
