"""Generic compiled loops, and the placeholders through which they call a model.

A loop calls names such as `step` that stand for code it does not know. `linking.specialise` fills
them and compiles the result, so a long run has no indirection. For short ones, see `sharing`.

Our own compiled code runs without numba's reference counting, which would dominate small loops.
It therefore cannot allocate: callers pass in the work space.
"""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


Code: TypeAlias = Mapping[Any, Any]  # what fills each placeholder: a function or a constant


OPTIONS = {"_nrt": False, "error_model": "numpy", "nogil": True, "no_cfunc_wrapper": True}


class Placeholder:
    """A function or constant that `specialise` supplies."""


# True has users' functions check their indices. False spares them their other guards as well.
CHECKED = Placeholder()
MEMBERS = Placeholder()  # what `self.name` means in users' methods, where it is not data


def placeholder(signature: Function) -> Function:
    """Declare a placeholder. The decorated function gives its signature and meaning."""
    return cast(Function, Placeholder())


def constant() -> Any:
    """Declare a placeholder for a number that is known at compile time."""
    return Placeholder()


def compiled(function: Function) -> Function:
    return cast(Function, numba.njit(**OPTIONS)(function))


def vectorised(function: Function) -> Function:
    """Mark a hot kernel whose numbers are never NaN, which lets minima and maxima use SIMD."""
    return cast(Function, numba.njit(**OPTIONS, fastmath={"contract", "nnan", "nsz"})(function))


def reordered(function: Function) -> Function:
    """Mark a long sum whose terms may be added in any order, which lets it use SIMD."""
    return cast(Function, numba.njit(**OPTIONS, fastmath={"contract", "reassoc"})(function))


def outlined(function: Function) -> Function:
    """Mark a large function with several callers. Inlining it would only slow compiling."""
    return cast(Function, numba.njit(**OPTIONS, forceinline=False)(function))


def addressed(function: Function) -> Function:
    """Mark a function that only compiled code calls, by its address."""
    return cast(Function, numba.njit(**OPTIONS, no_cpython_wrapper=True)(function))


def seldom(function: Function) -> Function:
    """Mark a function that loops call only when they fail. It may allocate."""
    return cast(Function, numba.njit(forceinline=False)(function))
