"""How compiled loops ask a policy for an action."""

from typing import Any, Protocol

from adprun.compiling.loops import Code, compiled, constant, placeholder
from adprun.compiling.streams import Stream, pick
from adprun.core.arrays import Array, Floats, Ints
from adprun.models.model import Model
from adprun.models.simulator import action_count, allowed, copy, feasible_below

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
            copy(states[position], state)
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
