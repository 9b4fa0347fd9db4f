"""A fleet's members as parts, and what the relaxed problem says of each of their actions.

The *relaxed problem* keeps each link only on average, and not on every path. Its optimum is the
Lagrangian bound of `parts.prices`. Members that are alike are solved once, as a table whose start
sums to their number.
"""

from itertools import pairwise

import numpy as np

from adprun.core.arrays import Floats, group_argmax, group_sum, offsets, owners
from adprun.fleets.stepping import Roster
from adprun.parts.prices import Dual, Priced
from adprun.parts.tables import PartArrays, PartTable, Split

# Small kinds are solved side by side, in tables of about this many outcomes. Larger tables have
# less overhead, and share out worse over the threads.
BATCH_OUTCOMES = 4_000


def fleet_split(roster: Roster) -> Split:
    """Return the members as parts. Under average reward each kind is apart, to have its gain."""
    cuts = np.arange(len(roster.first_row))
    if roster.criterion.kind != "average":
        stages = roster.criterion.horizon if roster.is_staged else 1
        first_outcome = offsets(np.array([len(table.chance) for table in roster.members.tables]))
        batch = first_outcome[:-1] // (BATCH_OUTCOMES * stages)
        cuts = cuts[np.diff(batch, prepend=-1, append=-1) != 0]
    edges = roster.first_row[cuts].tolist()
    return Split(
        criterion=roster.criterion,
        tables=[_table(roster, slice(first, last)) for first, last in pairwise(edges)],
        links=roster.links.names,
        limits=roster.links.limits,
        equalities=roster.links.equalities,
        laws=np.ones((1, 1)),  # there is no shared event
        shared=None,
        independent=False,  # they are, but merging two of so many would gain nothing
        within_horizon=False,
        is_declared=False,
    )


def _table(roster: Roster, rows: slice) -> PartTable:
    """Return the kinds in these rows as one part."""
    arrays = roster.arrays
    stages = roster.criterion.horizon if arrays.stride[rows].any() else 1
    by_stage = [roster.pairs_at(stage, rows) for stage in range(stages)]
    pairs = np.concatenate([pairs for pairs, _ in by_stage])
    counts = np.concatenate([np.diff(first) for _, first in by_stage])
    moves = roster.moves[pairs]
    zero = np.zeros(1, np.int64)
    part = PartArrays(
        first_pair=offsets(counts).astype(np.uint32),
        reward=roster.reward[pairs],
        uses=arrays.uses[pairs],
        first_outcome=moves.indptr.astype(np.uint32),
        successor=(moves.indices - rows.start).astype(np.uint32),
        chance=moves.data,
        event=zero,
        mass=np.ones((1, 1)),
        start=roster.start_counts[rows],
        final=arrays.final[rows],
    )
    return PartTable(
        coordinates=[],
        states=np.arange(rows.start, rows.stop)[:, None],
        arrays=part,
        group=zero,
        choice=np.broadcast_to(np.int32(0), (len(counts), counts.max())),  # only its shape is used
        action_of=zero,
    )


def usual_prices(priced: Priced) -> Floats:
    """Return each link's mean price over the stages, each weighed as the criterion weighs it."""
    weights = priced.split.criterion.discount ** np.arange(len(priced.block))
    return weights @ priced.prices[priced.block, 0] / weights.sum()


def relaxed_chances(priced: Priced) -> list[Floats]:
    """Return the chance of each pair, given its row, in the relaxed solution.

    There is an array for each stage of a horizon. With none there is one, for a late stage.
    """
    split = priced.split
    if split.criterion.kind == "average":
        solved = zip(split.tables, priced.flows, priced.values, strict=True)
        return [np.concatenate([_shares(*part, priced.prices[0, 0]) for part in solved])]
    by_table = Dual(split).chances(priced.prices, priced.smoothing)
    found = []
    for stage in range(split.criterion.horizon) or [len(priced.block) // 2]:
        rows = []
        for table, chances in zip(split.tables, by_table, strict=True):
            pair_counts = np.diff(table.arrays.first_pair[:: len(table.states)])  # of each stage
            rows.append(chances[stage, : pair_counts[min(stage, len(pair_counts) - 1)]])
        found.append(np.concatenate(rows))
    return found


def _shares(table: PartTable, flows: Floats, values: Floats, prices: Floats) -> Floats:
    """Return each pair's share of its state's flow in the linear program's solution.

    A state that the solution never visits takes its best action at the prices.
    """
    part = table.arrays
    first = part.first_pair.astype(int)
    later = group_sum(part.chance * values[0, part.successor], part.first_outcome.astype(int))
    flows = np.where(flows > 1e-9 * flows.max(), flows, 0.0)
    best = first[:-1] + group_argmax(part.reward - part.uses @ prices + later, first)
    flows[best] += group_sum(flows, first) == 0
    return flows / group_sum(flows, first)[owners(first)]


def action_worths(roster: Roster, later: Floats, stage: int) -> Floats:
    """Return reward + discount E[later] by row and action, or minus infinity if there is none."""
    pairs, _ = roster.pairs_at(stage)
    worths = roster.reward[pairs] + roster.criterion.discount * (roster.moves[pairs] @ later)
    return roster.by_action(worths, stage, -np.inf)
