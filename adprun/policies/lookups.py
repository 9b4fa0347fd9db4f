"""Reading a table of rules from compiled code."""

from typing import Any, NamedTuple

from adprun.compiling.loops import compiled
from adprun.core.arrays import Array, Floats, Ints
from adprun.models.simulator import allowed
from adprun.tables.index import StateIndex, locate


class Lookup(NamedTuple):
    positions: StateIndex
    first_pair: Ints
    rules: Array


@compiled
def look_up_action(policy: Lookup, params: Any, state: Ints, count: int, phase: int) -> int:
    return int(policy.rules[phase, locate(policy.positions, state)])


@compiled
def look_up_chances(
    policy: Lookup, params: Any, state: Ints, count: int, phase: int, out: Floats
) -> None:
    pair = policy.first_pair[locate(policy.positions, state)]
    for action in range(count):
        feasible = allowed(params, state, action)
        out[action] = policy.rules[phase, pair] if feasible else 0.0
        pair += feasible
