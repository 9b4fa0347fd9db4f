"""A failure inside compiled code, carried out with the state and action where it happened."""

import re
import traceback
from collections.abc import Sequence
from pathlib import Path
from typing import Any, cast

import numba
import numpy as np
import scipy

from adprun.compiling.loops import seldom
from adprun.core.arrays import Array, Ints
from adprun.core.errors import InfeasibleError, InputError, source_line

# What went wrong. As NumPy's integers, these share one compilation of `fail`.
_KINDS = cast(list[int], np.arange(9))
RAISED = _KINDS[0]  # one of the model's methods raised an error, or gave NaN
BAD_CHANCE = _KINDS[1]
BAD_SUM = _KINDS[2]  # of the chances
TOO_FAST = _KINDS[3]  # the rates outran the clock
BAD_REWARD = _KINDS[4]
ESCAPED = _KINDS[5]  # a coordinate grew beyond what a list can hold
NO_CHOICE = _KINDS[6]  # no allowed action is promising
BAD_CHOICE = _KINDS[7]  # the policy took an infeasible action
POLICY_RAISED = _KINDS[8]

WAITING: list[BaseException] = []  # raised by Python code that compiled code has called
UNKNOWN_LINE = "the model's own code"


class FaultError(Exception):
    """A failure of some kind, with its place, and the `number` that is to blame.

    The event may be given by its value, or by its number as an outcome.
    """

    def __init__(
        self,
        kind: int,
        state: Ints,
        time: int,
        action: int,
        number: float,
        outcome: int,
        event: Any = None,
    ) -> None:
        self.kind = kind
        self.state = state
        self.time = time
        self.action = action
        self.number = number
        self.outcome = outcome
        self.event = event


@seldom
def fail(kind: int, state: Ints, time: int, action: int, number: float, outcome: int) -> None:
    """Raise a FaultError from compiled code. An action or outcome that is not known is -1."""
    raise FaultError(kind, kept(state), time, action, number, outcome)


@seldom
def kept(vector: Array) -> Array:
    """Return a copy that outlives the compiled call. This compiles far quicker than `copy` does."""
    copy = np.empty(len(vector), vector.dtype)
    for k in range(len(vector)):
        copy[k] = vector[k]
    return copy


def users_line(error: BaseException) -> str:
    """Return the last line of a user's code that an error passed through, or numba names."""
    frames = [(f.filename, f.lineno or 0) for f in traceback.extract_tb(error.__traceback__)]
    # numba's errors have no traceback into the code that it compiles, and give the place as text.
    named = re.findall(r'File "(.*?)", line (\d+)', str(error))
    for name, line in [*named, *reversed(frames)]:
        if not _is_installed(name):
            return source_line(name, int(line))
    return UNKNOWN_LINE


def first_line(function: Any) -> str:
    code = getattr(function, "__code__", None)
    return source_line(code.co_filename, code.co_firstlineno) if code else UNKNOWN_LINE


def _is_installed(filename: str) -> bool:
    homes = [
        Path(home).parent
        for home in (np.__file__, numba.__file__, scipy.__file__, traceback.__file__)
    ]
    return any(map(Path(filename).resolve().is_relative_to, [*homes, Path(__file__).parents[1]]))


def shown_state(state: Array) -> str:
    return str(state[0] if len(state) == 1 else tuple(state.tolist()))


def policy_fault(
    fault: FaultError, state: str, staged: bool, actions: Sequence[Any]
) -> BaseException:
    """Return the error for a policy's fault: the one that Python raised, if one is waiting."""
    waiting = WAITING[-1] if WAITING else None
    WAITING.clear()
    if waiting and (fault.kind == POLICY_RAISED or isinstance(waiting, InfeasibleError)):
        return waiting
    place = f"state {state}, stage {fault.time}" if staged else f"state {state}"
    if fault.kind == POLICY_RAISED:
        return InputError(f"The policy raises an error in {place}.")
    if not 0 <= fault.action < len(actions):
        return InfeasibleError(
            f"In {place}, the policy takes an action that the model does not have."
        )
    action = actions[fault.action]
    return InfeasibleError(
        f"In {place}, the policy takes action {action!r}, which is not feasible."
    )
