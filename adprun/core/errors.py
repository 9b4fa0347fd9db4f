"""What the user is told when something is wrong, or worth knowing."""

import inspect
import linecache
import os
import traceback
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from decimal import Decimal
from pathlib import Path
from typing import Any

from adprun.core.machine import spare_memory

_PACKAGE = str(Path(__file__).parents[1]) + os.sep
_LEANED_ON = ("numba", "llvmlite", "hydra", "joblib", "submitit")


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


class OutrunError(InputError):
    """A state's rates sum to more than the clock that was chosen for the model."""


class PlacedError(InputError):
    """Its message names the user's line already."""


class Note(UserWarning):
    """Something the user should know about a result. Runs print notes and keep them.

    Examples:
        >>> import warnings
        >>> warnings.simplefilter("ignore", adprun.Note)
    """


_heading = ContextVar("heading", default="")


@contextmanager
def notes_headed(heading: str) -> Iterator[None]:
    """Put a heading before each note, for work on something other than the run's own model."""
    token = _heading.set(f"{heading}: ")
    try:
        yield
    finally:
        _heading.reset(token)


def note(message: str) -> None:
    """Warn with a `Note`, put down to the user's line and not to one of ours."""
    callers = enumerate(traceback.walk_stack(inspect.currentframe()), 1)
    ours = [depth for depth, (each, _) in callers if each.f_code.co_filename.startswith(_PACKAGE)]
    warnings.warn(_heading.get() + message, Note, stacklevel=max(ours, default=1) + 1)


@contextmanager
def naming_missing_internals() -> Iterator[None]:
    """Turn a library's missing private part into an error that says what to install.

    We use private parts of some libraries, which a version beyond our limits may lack.
    """
    try:
        yield
    except (ImportError, AttributeError) as error:
        owner = error.name if isinstance(error, ImportError) else error.obj
        owner = (
            owner if isinstance(owner, str) else getattr(inspect.getmodule(owner), "__name__", "")
        )
        library = owner.partition(".")[0]
        raiser = traceback.extract_tb(error.__traceback__)[-1]
        if library not in _LEANED_ON or not raiser.filename.startswith(_PACKAGE):
            raise
        raise InputError(
            f"The installed {library} lacks something that adprun uses: {error}. Install adprun "
            "again with pip, which then picks a version that has been tested."
        ) from None


class FaultsError(InputError):
    """Several faults of one model, reported at once."""

    def __init__(self, subject: str, faults: Sequence[str]) -> None:
        super().__init__(subject, list(faults))
        self.faults = list(faults)

    def __str__(self) -> str:
        lines = "".join(f"\n- {fault}" for fault in self.faults)
        return f"{self.args[0]} has {len(self.faults)} faults:{lines}"


def one_error(errors: Sequence[InputError | str], subject: str) -> InputError:
    """Return one error that lists all of these faults, each once."""
    each = (error.faults if isinstance(error, FaultsError) else [str(error)] for error in errors)
    faults = list(dict.fromkeys(fault for some in each for fault in some))
    return InputError(faults[0]) if len(faults) == 1 else FaultsError(subject, faults)


def source_line(file: str, line: int) -> str:
    """Return words for a place in the user's code, with its text."""
    text = linecache.getline(file, line).strip()
    return f"{Path(file).name}, line {line}" + f": `{text}`" * bool(text)


def spell_count(count: int) -> str:
    """Return a count with separators, or as a power of ten when it is too long to read."""
    return f"{count:,}" if count < 10**21 else f"about {Decimal(count):.1e}"


def require_memory(size: int, what: str) -> None:
    """Refuse work that needs more bytes than this machine can spare."""
    if size > (spare := spare_memory()):
        raise TooLargeError(
            f"{what} would need {Decimal(size) / 10**9:.3g} GB of memory; "
            f"this machine can spare {spare / 1e9:.3g} GB."
        )


def either(options: Sequence[str]) -> str:
    """Return options as words: "a, b or c"."""
    return " or ".join(filter(None, [", ".join(options[:-1]), *options[-1:]]))


def must_fit(condition: Any, reason: str) -> None:
    """Refuse a stored policy, for this reason, unless the condition holds."""
    if not condition:
        raise InputError(f"The stored policy does not fit this model: {reason}.")
