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

# What went wrong. As NumPy's integers, they share one compilation of `fail`.
RAISED, BAD_CHANCE, BAD_SUM, TOO_FAST, BAD_REWARD, ESCAPED, NO_CHOICE, BAD_CHOICE, POLICY_RAISED = (
    cast(list[int], np.arange(9))
)

WAITING: list[BaseException] = []  # raised by Python code that compiled code has called
UNKNOWN_LINE = "the model's own code"


class FaultError(Exception):
    """`number` is the culprit. The event may be given by its value or its number as an outcome."""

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
        self.kind, self.state, self.time, self.action = kind, state, time, action
        self.number, self.outcome, self.event = number, outcome, event


@seldom
def fail(kind: int, state: Ints, time: int, action: int, number: float, outcome: int) -> None:
    """For compiled code. An action or outcome that is not known is -1."""
    raise FaultError(kind, kept(state), time, action, number, outcome)


@seldom
def kept(vector: Array) -> Array:
    """A copy that outlives the compiled call. It compiles far quicker than `copy` does."""
    copy = np.empty(len(vector), vector.dtype)
    for k in range(len(vector)):
        copy[k] = vector[k]
    return copy


def users_line(error: BaseException) -> str:
    """The last line of a user's own code that an error passed through, or that numba names."""
    frames = [(f.filename, f.lineno or 0) for f in traceback.extract_tb(error.__traceback__)]
    named = [
        (name, int(line)) for name, line in re.findall(r'File "(.*?)", line (\d+)', str(error))
    ]
    for name, line in [*named, *reversed(frames)]:
        if not _is_installed(name):
            return source_line(name, line)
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
    waiting, WAITING[:] = WAITING[-1:], []
    place = f"state {state}" + f", stage {fault.time}" * staged
    if waiting and (fault.kind == POLICY_RAISED or isinstance(waiting[0], InfeasibleError)):
        return waiting[0]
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
