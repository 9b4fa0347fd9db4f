"""Catching `state = ...` in a transition that is meant to move the state in place.

Such a line makes a new array and leaves the caller's as it was, so the model would stand still with
no error. The bytecode shows where the name is assigned. A profiling hook then sees, as the function
returns, whether the name holds a state that has been lost.
"""

import sys
from collections.abc import Callable, Iterable
from itertools import pairwise
from types import CodeType, FrameType
from typing import Any

import numpy as np

from adprun.compiling.cache import instructions
from adprun.core.errors import PlacedError, source_line


def watched(
    transition: Callable[..., Any], main: CodeType, name: str, helpers: Iterable[Any]
) -> Callable[..., Any]:
    """Return the transition, refused where it leaves a next state under the old one's name.

    `main` is the method's own code, in which `name` is the state.
    """
    names = {name, "state"}
    lines = {
        (code, name): line
        for code in (main, *(helper.__code__ for helper in helpers))
        for name in names & set(code.co_varnames[: code.co_argcount])
        if (line := rebinding_line(code, name))
    }
    if not lines:
        return transition

    def run(state: Any, *arguments: Any) -> Any:
        lost: list[str] = []

        def look(frame: FrameType, event: str, result: Any) -> None:
            # What a helper returns, its caller may yet store.
            is_last = frame.f_code is main and not isinstance(result, tuple)
            if event == "return" and (is_last or result is None):
                for name in names:
                    line = lines.get((frame.f_code, name))
                    if line and _is_another(frame.f_locals.get(name), state):
                        lost.append(source_line(frame.f_code.co_filename, line))

        if sys.getprofile() is not None:  # the user's own profiler is left alone
            return transition(state, *arguments)
        sys.setprofile(look)
        try:
            reward = transition(state, *arguments)
        finally:
            sys.setprofile(None)
        if lost and not isinstance(reward, tuple):
            raise PlacedError(
                "assigning to the state's name makes a new array, and moves nothing; write "
                f"`state[:] = ...`, or `return state, reward`. See {lost[0]}"
            )
        return reward

    return run


def rebinding_line(code: CodeType, name: str) -> int:
    """Return the line of an assignment to the name, or 0. `state += ...` keeps the array."""
    for before, step in pairwise(instructions(code)):
        named = step.name if isinstance(step.name, tuple) else (step.name,)
        stored = named[:1] if "LOAD" in step.operation else named  # newer Pythons fuse two steps
        assigns = step.operation.startswith(("STORE_FAST", "STORE_DEREF")) and name in stored
        if assigns and not (before.operation == "BINARY_OP" and before.text.endswith("=")):
            return step.line
    return 0


def _is_another(local: Any, state: Any) -> bool:
    """Return whether a variable holds what could be a state, and differs from the caller's."""
    try:
        values = np.ravel(local)
    except ValueError:
        return False
    is_state = values.dtype.kind in "biuf" and values.size == state.size
    return is_state and not np.shares_memory(values, state) and bool((values != state).any())
