"""A schedule for a fleet in which nothing is random, from one integer program.

Many of such a member's plans tie at the prices. Members that choose alone then crowd into the same
stages, and the greedy policy can be far from a bound that is nearly tight. So the program of
`resolving` is solved once, up to the horizon and in whole members. Its solution is a schedule.
"""

import numpy as np

from adprun.core.arrays import Floats, Ints, offsets
from adprun.fleets.policy import ScoredPolicy, Scores
from adprun.fleets.resolving import linear_program
from adprun.fleets.statement import roster_of
from adprun.fleets.stepping import Roster
from adprun.fleets.values import FleetValues

# A larger program would take longer than the rest of the run.
MOST_UNKNOWNS = 30_000
# The search for whole numbers takes the best schedule of so many nodes. With one link of unit uses
# the first is nearly always enough.
MOST_NODES = 50
# The policy holds scores for each stage and member, and not for each kind: at most so many.
MOST_SCORES = 5_000_000


class PlannedPolicy(ScoredPolicy):
    """Its scores only enforce a schedule, so they are no priorities to show."""


def planned_policy(values: FleetValues) -> ScoredPolicy | None:
    """Return the policy that follows the best schedule found, or None if there is none.

    A member that is off its schedule, as under other settings, is greedy for the values.
    """
    roster = roster_of(values.model)
    schedule = _schedule(roster) if _can_be_planned(roster) else None
    if schedule is None:
        return None
    return PlannedPolicy(values.model, _favouring(schedule, roster, values.worths))


def _can_be_planned(roster: Roster) -> bool:
    arrays = roster.arrays
    has_one_start = len(arrays.start_row) == len(roster)
    has_one_outcome = len(arrays.successor) == len(arrays.action)
    per_row = roster.criterion.horizon * roster.most_actions
    member_rows = np.diff(roster.first_row)[roster.members.kind].sum()
    is_small = per_row * len(arrays.cell) <= MOST_UNKNOWNS and per_row * member_rows <= MOST_SCORES
    return bool(per_row and has_one_start and has_one_outcome and is_small)


def _schedule(roster: Roster) -> list[tuple[Ints, Ints]] | None:
    """Return the members' rows and pairs at each stage, or None if the program finds none."""
    from scipy import optimize

    arrays = roster.arrays
    listed = [roster.pairs_at(stage) for stage in range(roster.criterion.horizon)]
    costs, matrix, lower, upper = linear_program(roster, listed, arrays.final)
    lower[: len(arrays.cell)] = upper[: len(arrays.cell)] = roster.start_counts
    found = optimize.milp(
        costs,
        constraints=optimize.LinearConstraint(matrix, lower, upper),
        integrality=np.ones(len(costs)),
        options={"node_limit": MOST_NODES, "mip_rel_gap": 1e-6},
    )
    if found.x is None:
        return None

    edges = offsets(np.array([len(pairs) for pairs, _ in listed]))
    counts_by_stage = np.split(np.rint(found.x).astype(np.int64), edges[1:-1])
    schedule = []
    rows = arrays.start_row
    for (pairs, _), counts in zip(listed, counts_by_stage, strict=True):
        taken = np.zeros(len(roster), np.int64)
        taken[np.argsort(rows, kind="stable")] = pairs.repeat(counts)
        schedule.append((rows, taken))
        rows = arrays.successor[taken]
    return schedule


def _favouring(schedule: list[tuple[Ints, Ints]], roster: Roster, worths: Floats) -> Scores:
    """Return a copy of the worths for each member, in which its scheduled actions come first."""
    sizes = np.diff(roster.first_row)[roster.members.kind]
    shift = offsets(sizes)[:-1] - roster.first_rows
    scores = worths[:, np.arange(sizes.sum()) - shift.repeat(sizes)]
    bonus = 2 * np.ptp(worths) or 1.0
    for stage, (rows, pairs) in enumerate(schedule):
        scores[stage, rows + shift, roster.arrays.action[pairs]] += bonus
    return Scores.plain(roster, scores, shift)
