"""Noticing `state = ...`, which gives the name to another array and so moves nothing."""

import sys
from collections.abc import Callable, Iterable
from itertools import pairwise
from types import CodeType, FrameType
from typing import Any

import numpy as np

from adprun.compiling.fingerprints import instructions
from adprun.core.errors import PlacedError, source_line


def watched(transition: Any, helpers: Iterable[Any]) -> Callable[..., Any]:
    """The method, refused where it leaves a next state under the old one's name."""
    main = getattr(transition, "__func__", transition).__code__
    names = {main.co_varnames[min(1, main.co_argcount - 1)], "state"}
    lines = {
        (code, name): line
        for code in (main, *(helper.__code__ for helper in helpers))
        for name in names & set(code.co_varnames[: code.co_argcount])
        if (line := _rebinding(code, name))
    }
    if not lines:
        return transition

    def run(state: Any, *arguments: Any) -> Any:
        lost: list[str] = []

        def look(frame: FrameType, event: str, result: Any) -> None:
            # What a helper returns, its caller may yet store.
            if event == "return" and (frame.f_code is main or result is None):
                for name in names:
                    line = lines.get((frame.f_code, name))
                    if line and _is_another(frame.f_locals.get(name), state):
                        lost.append(source_line(frame.f_code.co_filename, line))

        if sys.getprofile() is not None:
            return transition(state, *arguments)
        sys.setprofile(look)
        try:
            reward = transition(state, *arguments)
        finally:
            sys.setprofile(None)
        if lost:
            raise PlacedError(
                "assigning to the state's name makes a new array, and moves nothing; write "
                f"`state[:] = ...`. See {lost[0]}"
            )
        return reward

    return run


def _rebinding(code: CodeType, name: str) -> int:
    """The line of an assignment to the name, or 0. `state += ...` keeps the array."""
    for before, step in pairwise(instructions(code)):
        named = step.name if isinstance(step.name, tuple) else (step.name,)
        stored = named[:1] if "LOAD" in step.operation else named
        assigns = step.operation.startswith(("STORE_FAST", "STORE_DEREF")) and name in stored
        if assigns and not (before.operation == "BINARY_OP" and before.text.endswith("=")):
            return step.line
    return 0


def _is_another(local: Any, state: Any) -> bool:
    try:
        values = np.ravel(local)
    except ValueError:
        return False
    is_state = values.dtype.kind in "biuf" and values.size == state.size
    return is_state and not np.shares_memory(values, state) and bool((values != state).any())
