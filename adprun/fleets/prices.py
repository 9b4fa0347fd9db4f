"""A fleet's members as parts, and what the relaxed problem says of each of their actions.

Members that are alike are solved once, as a table whose start sums to their number.
"""

from itertools import pairwise

import numpy as np

from adprun.core.arrays import Floats, group_argmax, group_sum, offsets, owners
from adprun.fleets.stepping import Roster
from adprun.parts.prices import Dual, Priced
from adprun.parts.tables import PartArrays, PartTable, Split

BATCH_OUTCOMES = 4_000


def fleet_split(roster: Roster) -> Split:
    """Small kinds go side by side in one table, unless each needs a gain of its own."""
    cuts = np.arange(len(roster.first_row))
    if roster.criterion.kind != "average":
        sizes = offsets(np.array([len(table.chance) for table in roster.members.tables]))
        batch = sizes[:-1] // (
            BATCH_OUTCOMES * (roster.criterion.horizon if roster.is_staged else 1)
        )
        cuts = cuts[np.diff(batch, prepend=-1, append=-1) != 0]
    tables = [_table(roster, slice(*rows)) for rows in pairwise(roster.first_row[cuts].tolist())]
    names, limits, equalities, _ = roster.links
    return Split(
        roster.criterion,
        tables,
        names,
        limits,
        equalities,
        np.ones((1, 1)),
        None,
        False,
        False,
        is_declared=False,
    )


def _table(roster: Roster, rows: slice) -> PartTable:
    arrays = roster.arrays
    stages = roster.criterion.horizon if arrays.stride[rows].any() else 1
    found = [roster.pairs_at(stage, rows) for stage in range(stages)]
    pairs, counts = (
        np.concatenate([own for own, _ in found]),
        np.concatenate([np.diff(f) for _, f in found]),
    )
    moves, none = roster.moves[pairs], np.zeros(1, np.int64)
    part = PartArrays(
        offsets(counts).astype(np.uint32),
        roster.reward[pairs],
        arrays.uses[pairs],
        moves.indptr.astype(np.uint32),
        (moves.indices - rows.start).astype(np.uint32),
        moves.data,
        none,
        np.ones((1, 1)),
        roster.start_counts[rows],
        arrays.final[rows],
    )
    choice = np.broadcast_to(np.int32(0), (len(counts), counts.max()))  # only its shape is used
    return PartTable([], np.arange(rows.start, rows.stop)[:, None], part, none, choice, none)


def usual_prices(priced: Priced) -> Floats:
    """Of each link: the mean over the stages, each weighed as the criterion weighs it."""
    weights = priced.split.criterion.discount ** np.arange(len(priced.block))
    return weights @ priced.prices[priced.block, 0] / weights.sum()


def relaxed_chances(priced: Priced) -> list[Floats]:
    """Of the pairs in the relaxed solution: at each stage, or else once it has settled."""
    split = priced.split
    if split.criterion.kind == "average":
        return [
            np.concatenate(
                [
                    _shares(*own, priced.prices[0, 0])
                    for own in zip(split.tables, priced.flows, priced.values, strict=True)
                ]
            )
        ]
    chances, found = Dual(split).chances(priced.prices, priced.smoothing), []
    for stage in range(split.criterion.horizon) or [len(priced.block) // 2]:
        sizes = (np.diff(t.arrays.first_pair[:: len(t.states)]) for t in split.tables)
        rows = (
            own[stage, : size[min(stage, len(size) - 1)]]
            for own, size in zip(chances, sizes, strict=True)
        )
        found.append(np.concatenate(list(rows)))
    return found


def _shares(table: PartTable, flows: Floats, values: Floats, prices: Floats) -> Floats:
    """A state that the relaxed solution never visits takes its best action at the prices."""
    part, first = table.arrays, table.arrays.first_pair.astype(int)
    later = group_sum(part.chance * values[0, part.successor], part.first_outcome.astype(int))
    flows = np.where(flows > 1e-9 * flows.max(), flows, 0.0)
    best = first[:-1] + group_argmax(part.reward - part.uses @ prices + later, first)
    flows[best] += group_sum(flows, first) == 0
    return flows / group_sum(flows, first)[owners(first)]


def action_worths(roster: Roster, later: Floats, stage: int) -> Floats:
    """(rows, actions) of reward + discount E[later]; minus infinity where there is no such."""
    pairs = roster.pairs_at(stage)[0]
    worths = roster.reward[pairs] + roster.criterion.discount * (roster.moves[pairs] @ later)
    return roster.by_action(worths, stage, -np.inf)
