"""Generic compiled loops, specialised for each model and cached on disk.

A loop calls *placeholders*: names such as `step` that stand for code it does not know. `specialise`
fills them and compiles the result. numba cannot cache a function that takes other functions as
arguments, and does not notice edits to a callee's file; so each copy is named after a digest of
everything that it calls, and that name selects its cache file.

Our own compiled code runs without numba's reference counting, which would dominate small loops.
It therefore cannot allocate: callers pass in the work space.
"""

import functools
import hashlib
import inspect
import types
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, TypeAlias, TypeVar, cast

import numba
import numpy as np
from numba.extending import is_jitted

Function = TypeVar("Function", bound=Callable[..., Any])
Code: TypeAlias = Mapping[Any, Any]  # what fills each placeholder: a function or a constant

_OPTIONS = {"_nrt": False, "error_model": "numpy", "nogil": True, "no_cfunc_wrapper": True}
_USER_OPTIONS = {"_nrt": True, "nogil": True, "forceinline": True}
_copies: dict[tuple[str, bool], Any] = {}


class Placeholder:
    """A function or constant that `specialise` supplies."""


CHECKED = Placeholder()  # fill it with True to have users' functions check their indices


def placeholder(signature: Function) -> Function:
    """Declare a placeholder. The decorated function gives its signature and meaning."""
    return cast(Function, Placeholder())


def constant() -> Any:
    """Declare a placeholder for a number that is known at compile time."""
    return Placeholder()


def compiled(function: Function) -> Function:
    return cast(Function, numba.njit(**_OPTIONS)(function))


def vectorised(function: Function) -> Function:
    """For hot kernels whose numbers are never NaN: that lets minima and maxima use SIMD."""
    return cast(Function, numba.njit(**_OPTIONS, fastmath={"contract", "nnan", "nsz"})(function))


def reordered(function: Function) -> Function:
    """For long sums, which use SIMD only if their terms may be added in another order."""
    return cast(Function, numba.njit(**_OPTIONS, fastmath={"contract", "reassoc"})(function))


def specialise(function: Function, code: Code | None = None) -> Function:
    """The compiled function with its placeholders filled, loaded from disk if it was ever built."""
    return cast(Function, _link(function, code or {}, entry=True)[0])


def _link(function: Any, code: Code, entry: bool = False) -> tuple[Any, str]:
    source = getattr(function, "py_func", function)
    scope = dict(source.__globals__)
    digest = hashlib.sha256(_file_digest(__file__) + _file_digest(source.__code__.co_filename))
    digest.update(source.__qualname__.encode() + source.__code__.co_code)
    digest.update(repr([c for c in source.__code__.co_consts if not inspect.iscode(c)]).encode())
    for name, value in _references(source):
        if isinstance(value, Placeholder):
            value = scope[name] = code.get(value)  # one in a dead branch may stay empty
        if value is not function and (is_jitted(value) or _is_own_helper(value, source, code)):
            linked, value = _link(value, code)
            if name in scope:
                scope[name] = linked
        digest.update(_constant_bytes(value))
    checked = code.get(CHECKED, False)
    tag = digest.hexdigest()[:16] + "_checked" * checked
    if (tag, entry) not in _copies:
        _copies[tag, entry] = _compile_copy(function, scope, tag, entry, checked)
    return _copies[tag, entry], tag


def _is_own_helper(value: Any, caller: Any, code: Code) -> bool:
    """Whether this is a user's plain function that fills a placeholder, or that one calls."""
    if not inspect.isfunction(value) or value is caller:
        return False
    return value in code.values() or value.__module__ == caller.__module__


def _references(source: Any) -> Iterator[tuple[str, Any]]:
    """The globals, module attributes and enclosed values that numba would freeze."""
    names = source.__code__.co_names
    for name in names:
        value = source.__globals__.get(name)
        if inspect.ismodule(value):
            if value.__name__ not in ("math", "numba", "numpy"):
                yield from (("", getattr(value, n)) for n in names if hasattr(value, n))
        elif value is not None:
            yield name, value
    yield from (("", cell.cell_contents) for cell in source.__closure__ or ())


def _constant_bytes(value: Any) -> bytes:
    if isinstance(value, np.ndarray):
        return repr((value.dtype, value.shape)).encode() + value.tobytes()
    if isinstance(value, tuple):
        return b"|".join(map(_constant_bytes, value))
    return repr(value).encode() if isinstance(value, int | float | str | np.generic) else b""


def _compile_copy(
    function: Any, scope: dict[str, Any], tag: str, entry: bool, checked: bool
) -> Any:
    source = getattr(function, "py_func", function)
    copy = types.FunctionType(source.__code__, scope, None, source.__defaults__, source.__closure__)
    copy.__qualname__ = f"{source.__name__}_{tag}"
    if getattr(function, "targetoptions", {}).get("_nrt", True):
        return numba.njit(**_USER_OPTIONS, boundscheck=checked)(copy)
    options = {**_OPTIONS, "fastmath": function.targetoptions.get("fastmath", False)}
    if not entry:
        return numba.njit(**options, forceinline=True, no_cpython_wrapper=True)(copy)
    try:
        return numba.njit(**options, cache=True)(copy)
    except RuntimeError:  # numba found no folder that it may write its cache to
        return numba.njit(**options)(copy)


@functools.cache
def _file_digest(filename: str) -> bytes:
    path = Path(filename)
    return hashlib.sha256(path.read_bytes()).digest() if path.is_file() else b""
