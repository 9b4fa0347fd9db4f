"""How compiled loops ask a policy for an action."""

from typing import Any, Protocol

import numpy as np

from adprun.compiling.loops import Code, compiled, constant, placeholder
from adprun.compiling.streams import Stream, pick
from adprun.core.arrays import Array, Floats, Ints
from adprun.models.model import Model
from adprun.models.reaching import load
from adprun.models.simulator import action_count, allowed, copy, feasible_below
from adprun.tables.index import same_state, state_hash

REMEMBERED = 1 << 14  # answers that a slow policy keeps, for each thread

_DETERMINISTIC = constant()


class Actor(Protocol):
    """It may randomise, and may cycle with time. The *phase* is the time modulo the period."""

    @property
    def period(self) -> int: ...

    def program(self, model: Model) -> tuple[Code, Any]:
        """Its code, by `acting` or `weighing`, and its data, with work space for one thread."""


@placeholder
def _act(policy: Any, params: Any, state: Ints, count: int, phase: int) -> int:
    """One of the allowed actions below `count`."""
    raise NotImplementedError


@placeholder
def _weigh(policy: Any, params: Any, state: Ints, count: int, phase: int, out: Floats) -> None:
    """Write the chance of each action below `count`."""


def acting(function: Any) -> Code:
    return {_DETERMINISTIC: True, _act: function}


def weighing(function: Any) -> Code:
    return {_DETERMINISTIC: False, _weigh: function}


@compiled
def choose(
    policy: Any, params: Any, state: Ints, count: int, phase: int, rng: Stream, work: Floats
) -> int:
    if _DETERMINISTIC:
        return _act(policy, params, state, count, phase)
    _weigh(policy, params, state, count, phase, work)
    return pick(work, count, rng)


@compiled
def write_rules(
    params: Any,
    policy: Any,
    states: Array,
    first_pair: Ints,
    rules: Array,
    state: Ints,
    work: Floats,
) -> None:
    """The policy's rule for each phase: an action index a state, or a chance a pair."""
    for phase in range(len(rules)):
        for position in range(len(states)):
            load(states, position, state)
            if len(state) > states.shape[1]:
                state[-1] = phase  # the list leaves out the stage
            count, pair = action_count(params, state), first_pair[position]
            if _DETERMINISTIC:
                action = _act(policy, params, state, count, phase) if count > 0 else 0
                rules[phase, position] = feasible_below(params, state, action)
            elif count == 0:
                rules[phase, pair] = 1.0
            else:
                _weigh(policy, params, state, count, phase, work)
                for action in range(count):
                    if allowed(params, state, action):
                        rules[phase, pair] = work[action]
                        pair += 1


@compiled
def write_chances(
    policy: Any, params: Any, state: Ints, count: int, phase: int, out: Floats
) -> None:
    """The chance of each action below `count`, for a policy of either kind."""
    if _DETERMINISTIC:
        out[:] = 0.0
        out[_act(policy, params, state, count, phase)] = 1.0
    else:
        _weigh(policy, params, state, count, phase, out)


@compiled
def chances_in(policy: Any, params: Any, state: Ints, phase: int, out: Floats) -> int:
    """Returns `action_count`."""
    count = action_count(params, state)
    if count > 0:
        write_chances(policy, params, state, count, phase, out)
    return count


@compiled
def weigh_as_policy(policy: Any, params: Any, state: Ints, count: int, out: Floats) -> None:
    """For a search that follows a policy, which can only learn the stage from the state."""
    write_chances(policy, params, state, count, 0, out)


def remembering(function: Any, data: Any, width: int) -> tuple[Code, Any]:
    """The program of a slow deterministic policy, which keeps its latest answers."""
    memory = np.full((REMEMBERED, width + 2), -1)
    return {**acting(_recall), _decide: function}, (data, memory)


_decide: Any = constant()


@compiled
def _recall(policy: Any, params: Any, state: Ints, count: int, phase: int) -> int:
    """A row of the memory holds a state, a phase and the action."""
    data, memory = policy
    row = memory[(state_hash(state) + phase) & (REMEMBERED - 1)]
    if row[-2] != phase or not same_state(state, row):
        row[-1] = _decide(data, params, state, count, phase)
        copy(state, row)
        row[-2] = phase
    return int(row[-1])
