"""What the user is told when something is wrong, or worth knowing."""

import inspect
import os
import traceback
import warnings
from collections.abc import Sequence
from decimal import Decimal
from pathlib import Path
from typing import Any

from adprun.core.machine import spare_memory


class InputError(ValueError):
    """A setting, file or model that cannot be used. The message names the cause.

    Examples:
        >>> try:
        ...     adprun.environment("queue", buffer=-1)
        ... except adprun.InputError as error:
        ...     print("env.buffer" in str(error))
        True
    """


class TooLargeError(InputError):
    """Work that would not fit, refused before it starts."""


class InfeasibleError(InputError):
    """A policy takes an action that it may not."""


class Note(UserWarning):
    """Something the user should know about a result. Runs print notes and keep them.

    Examples:
        >>> import warnings
        >>> warnings.simplefilter("ignore", adprun.Note)
    """


def note(message: str) -> None:
    """It is put down to the user's own line, and not to one of ours."""
    package = str(Path(__file__).parents[1]) + os.sep
    callers = enumerate(traceback.walk_stack(inspect.currentframe()), 1)
    ours = [depth for depth, (each, _) in callers if each.f_code.co_filename.startswith(package)]
    warnings.warn(message, Note, stacklevel=max(ours, default=1) + 1)


def spell_count(count: int) -> str:
    """A count with separators, or as a power of ten when it is too long to read."""
    return f"{count:,}" if count < 10**21 else f"about {Decimal(count):.1e}"


def require_memory(size: int, what: str) -> None:
    """Refuse work that needs more bytes than this machine can spare."""
    if size > (spare := spare_memory()):
        raise TooLargeError(
            f"{what} would need {Decimal(size) / 10**9:.3g} GB of memory; "
            f"this machine can spare {spare / 1e9:.3g} GB."
        )


def either(options: Sequence[str]) -> str:
    """Options as words: "a, b or c"."""
    return " or ".join(filter(None, [", ".join(options[:-1]), *options[-1:]]))


def must_fit(condition: Any, reason: str) -> None:
    if not condition:
        raise InputError(f"The stored policy does not fit this model: {reason}.")
