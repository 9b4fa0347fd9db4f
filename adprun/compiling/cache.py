"""Compiled loops on disk, one file each, under a name that changes whenever their code does.

A file that is missing, damaged or cannot be written only costs a compilation.
"""

import dis
import enum
import functools
import hashlib
import inspect
import os
import pickle
import sys
import sysconfig
import uuid
import warnings
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from types import CodeType
from typing import Any, NamedTuple

import numba
import numpy as np
from numba.core import caching, serialize
from numba.core.types.containers import BaseTuple
from numba.core.types.misc import CPointer

UNKNOWN = uuid.uuid4().hex  # marks what only this process can recognise

_LIBRARIES = {"llvmlite", "numba", "numpy", "scipy", *sys.stdlib_module_names}
_unknown: dict[int, Any] = {}  # kept alive, so that no other object takes their ids

_CHECKSUM_BYTES = hashlib.sha256().digest_size


def is_from_library(value: Any) -> bool:
    """Return whether a module, function or class changes only with a library's version."""
    name = value.__name__ if inspect.ismodule(value) else getattr(value, "__module__", None)
    package = sys.modules.get(str(name).partition(".")[0])
    if package is None or package.__name__ not in _LIBRARIES:
        return False
    # A user's own queue.py or select.py is no library.
    home = getattr(package, "__file__", None)
    return package.__name__ not in sys.stdlib_module_names or not home or _is_standard(home)


@functools.cache
def _is_standard(file: str) -> bool:
    """Return whether it lies with the standard library, which need not be under Python's prefix."""
    homes = [sysconfig.get_path(name) for name in ("stdlib", "platstdlib")]
    homes += [
        sysconfig.get_config_var("DESTSHARED"),
        str(Path(os.__file__).parent),
        sys.base_prefix,
    ]
    return any(Path(file).resolve().is_relative_to(Path(home).resolve()) for home in homes if home)


def is_users(value: Any) -> bool:
    """Return whether a module, function or class is neither ours nor a library's."""
    name = value.__name__ if inspect.ismodule(value) else getattr(value, "__module__", None)
    return str(name).partition(".")[0] != "adprun" and not is_from_library(value)


def fingerprint(value: Any) -> str:
    """Return text that changes whenever some data or a library's object does.

    For anything else the text contains UNKNOWN.
    """
    if hasattr(type(value), "adprun_fingerprint"):
        return str(value.adprun_fingerprint)
    if isinstance(value, enum.Enum):
        return fingerprint(type(value)) + value.name
    if isinstance(value, enum.EnumType):
        members: Any = value.__members__
        return fingerprint((value.__name__, *((n, m.value) for n, m in members.items())))
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        return f"{value.dtype!r}{value.shape}{hashlib.sha256(value.tobytes()).hexdigest()}"
    if isinstance(value, tuple):
        return f"({getattr(value, '_fields', '')}{','.join(map(fingerprint, value))})"
    if isinstance(value, frozenset):
        return f"{{{','.join(sorted(map(fingerprint, value)))}}}"
    if isinstance(value, int | float | complex | str | bytes | np.generic | np.dtype | None):
        return f"{type(value).__name__}:{value!r}"
    if isinstance(value, CodeType):
        return code_fingerprint(value)
    if inspect.isclass(value) and issubclass(value, tuple | Exception):
        defaults = tuple(getattr(value, "_field_defaults", {}).items())
        return fingerprint(
            (value.__module__, value.__name__, getattr(value, "_fields", ()), defaults)
        )
    if _is_library_object(value):
        name = getattr(value, "__name__", value)
        module = getattr(value, "__module__", "")
        return f"{module}.{name} {np.__version__}"
    _unknown[id(value)] = value
    return f"{UNKNOWN}{id(value)}"


def _is_library_object(value: Any) -> bool:
    """Return whether a library holds it under its own name, so that no user has built it."""
    if inspect.ismodule(value):
        return is_from_library(value)
    if value is Ellipsis or type(value).__module__.startswith("numba.core.types"):
        return True
    home = sys.modules.get(str(getattr(value, "__module__", "numpy")))
    return (
        is_from_library(home) and getattr(home, str(getattr(value, "__name__", "")), None) is value
    )


@functools.lru_cache(maxsize=4096)
def code_fingerprint(code: CodeType) -> str:
    """Return text that changes whenever some code does, but not its line or its file."""
    flags = code.co_flags | inspect.CO_OPTIMIZED  # numba clears that one under a profiler
    signature = code.co_argcount, code.co_kwonlyargcount, flags, code.co_varnames
    parts = code.co_code, code.co_exceptiontable, code.co_names, code.co_freevars, code.co_consts
    return hashlib.sha256(fingerprint((signature, parts)).encode()).hexdigest()


@functools.lru_cache(maxsize=4096)
def names_in(code: CodeType) -> tuple[list[str], list[str]]:
    """Return the globals and the attributes that some code reads, inner functions included."""
    steps = instructions(code)
    attributes = {step.name for step in steps if step.operation in ("LOAD_ATTR", "LOAD_METHOD")}
    names = {step.name for step in steps if step.operation == "LOAD_GLOBAL"}
    return sorted(names), sorted(attributes)


class Instruction(NamedTuple):
    operation: str
    name: Any  # of the variable or attribute, where it has one
    text: str  # the same as `dis` shows it, such as an operator's sign
    line: int


@functools.lru_cache(maxsize=4096)
def instructions(code: CodeType) -> list[Instruction]:
    """Return some code's instructions, with those of its inner functions."""
    return [
        Instruction(step.opname, step.argval, step.argrepr, step.positions.lineno or 0)
        for part in nested_code(code)
        for step in dis.get_instructions(part)
        if step.positions
    ]


def nested_code(code: CodeType) -> Iterator[CodeType]:
    """Yield it, and that of every function inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from nested_code(constant)


def is_namespace(value: Any) -> bool:
    """Return whether it is a user's module or class, of which code only reads attributes."""
    if inspect.isclass(value):
        special = issubclass(value, tuple | enum.Enum | Exception) or hasattr(value, "class_type")
        return not (special or is_from_library(value))
    return inspect.ismodule(value) and not is_from_library(value)


class LoopCache(caching.FunctionCache):  # type: ignore[misc]
    """Uses numba's choice of folder and its format, but not its index, which processes race for."""

    def load_overload(self, argument_types: Any, context: Any) -> Any:
        context.refresh()
        with suppress(Exception):
            stored = self._path(argument_types, context.codegen()).read_bytes()
            checksum = stored[:_CHECKSUM_BYTES]
            payload = stored[_CHECKSUM_BYTES:]
            if hashlib.sha256(payload).digest() == checksum:
                loop = self._impl.rebuild(context, pickle.loads(payload))
                return loop if loop.signature.args == tuple(argument_types) else None
        return None

    def save_overload(self, argument_types: Any, loop: Any) -> None:
        path = self._path(argument_types, loop.codegen)
        partial = path.with_suffix(f".{os.getpid()}.part")
        with suppress(Exception), warnings.catch_warnings(action="ignore"):
            if self._impl.check_cachable(loop):
                payload = serialize.dumps(self._impl.reduce(loop))
                partial.write_bytes(hashlib.sha256(payload).digest() + payload)
                partial.replace(path)
        with suppress(OSError):
            partial.unlink(missing_ok=True)

    def holds(self, argument_types: Any, codegen: Any) -> bool:
        return os.access(self._path(argument_types, codegen), os.R_OK)

    def _path(self, argument_types: Any, codegen: Any) -> Path:
        key = [*map(_layout, argument_types), codegen.magic_tuple(), numba.__version__, sys.version]
        key.append(_compiler_digest())
        digest = hashlib.sha256(repr(key).encode()).hexdigest()[:16]
        return Path(self.cache_path, f"{self._py_func.__qualname__}-{digest}.nbc")


def is_at_hand(loop: Any, arguments: tuple[Any, ...]) -> bool:
    """Return whether calling it would need no compiling."""
    kinds = tuple(map(loop.typeof_pyval, arguments))
    cache = loop._cache
    is_stored = isinstance(cache, LoopCache) and cache.holds(kinds, loop.targetctx.codegen())
    return is_stored or kinds in loop.overloads


@functools.cache
def _compiler_digest() -> str:
    """Return a digest of this package, which decides how the same code is compiled."""
    sources = (path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    return hashlib.sha256(b"".join(sources)).hexdigest()


def _layout(kind: Any) -> Any:
    """Return a type's description, with the order of its fields, which its name leaves out."""
    if isinstance(kind, CPointer):
        return "pointer", _layout(kind.dtype)
    if not isinstance(kind, BaseTuple):
        return str(kind)
    origin = getattr(kind, "instance_class", tuple)
    return origin.__module__, origin.__name__, getattr(kind, "fields", ()), *map(_layout, kind)
