"""Reading a table of rules from compiled code."""

from typing import Any, NamedTuple

from adprun.compiling.loops import compiled
from adprun.core.arrays import Array, Ints
from adprun.models.simulator import Options, copy, feasible
from adprun.policies.acting import phase_of
from adprun.tables.index import StateIndex, locate


class Lookup(NamedTuple):
    positions: StateIndex
    first_pair: Ints
    rows: Array  # an id for each state, or a chance for each pair


@compiled
def look_up_action(policy: Lookup, params: Any, state: Ints, time: int, work: Options) -> int:
    row = policy.rows[phase_of(time, len(policy.rows))]
    return int(row[locate(policy.positions, state, time)])


@compiled
def look_up_chances(policy: Lookup, params: Any, state: Ints, time: int, out: Options) -> int:
    row = policy.rows[phase_of(time, len(policy.rows))]
    first = policy.first_pair[locate(policy.positions, state, time)]
    count = feasible(params, state, time, out.ids)
    copy(row[first : first + count], out.chances)
    return count
