"""What a user's methods cost, so that every budget of work can heed it.

Seconds differ from one run to the next, and a seeded result must not. So a method is run in Python
on a few arguments, and the lines that it executes are counted.
"""

import sys
from collections.abc import Callable, Iterable
from contextlib import suppress
from types import FrameType
from typing import Any

# Compiled, this many lines cost as much as a whole step of a small model.
LINES_A_STEP = 200
# Calling a method costs as much as this many lines.
CALL_LINES = 10
# In Python, an ordinary call of a method costs as much as this many lines, with our checks.
LINES_A_PYTHON_CALL = 100
# Counting stops here, after about half a second.
MOST_LINES = 2_000_000


class _EnoughError(BaseException):
    """Stops a call that has run `MOST_LINES`. A user's `except Exception` does not catch it."""


def lines_run(call: Callable[[], Any], functions: Iterable[Any]) -> int:
    """Return how many lines of these functions a call executes, up to its end or to any error."""
    files = {function.__code__.co_filename for function in functions}
    lines = 0

    def count(frame: FrameType, event: str, argument: Any) -> Any:
        nonlocal lines
        lines += event == "line"
        if lines > MOST_LINES:
            raise _EnoughError
        return count

    def enter(frame: FrameType, event: str, argument: Any) -> Any:
        return count if frame.f_code.co_filename in files else None

    previous = sys.gettrace()
    sys.settrace(enter)
    try:
        with suppress(Exception, _EnoughError):  # trying the model out reports its errors
            call()
    finally:
        sys.settrace(previous)
    return lines


def compiled_work(lines: float) -> float:
    """Return the work of a compiled call that runs so many lines, in a small model's steps."""
    return (CALL_LINES + lines) / LINES_A_STEP
