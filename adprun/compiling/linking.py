"""Filling a loop's placeholders, and compiling or loading the result.

numba cannot cache a function that takes others as arguments, and does not notice edits to a callee.
So each function is copied with its callees filled in, and named after a digest of all that it can
reach. That name selects the cache file. What has no fingerprint is compiled afresh.
"""

import hashlib
import inspect
import random
import types
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple, cast

import numba
import numpy as np
from numba.core import typed_passes, untyped_passes
from numba.core.compiler import Compiler
from numba.core.errors import NumbaError, UnsupportedBytecodeError
from numba.core.typing.templates import builtin_registry
from numba.extending import is_jitted

from adprun.compiling.cache import LoopCache
from adprun.compiling.fingerprints import (
    UNKNOWN,
    code_fingerprint,
    fingerprint,
    is_from_library,
    is_namespace,
    is_users,
    names_in,
)
from adprun.compiling.guards import SOURCES, GuardArithmetic, GuardStores
from adprun.compiling.inlining import InlinedPipeline, LoopPipeline, QuickDispatcher
from adprun.compiling.loops import CHECKED, MEMBERS, OPTIONS, Code, Function, Placeholder
from adprun.compiling.methods import BindMembers, Member
from adprun.compiling.semantics import MendArithmetic, RefuseOtherMeanings
from adprun.core.errors import InputError

COMPILE_ERRORS = NumbaError, UnsupportedBytecodeError, NotImplementedError
_USER_OPTIONS = {"_nrt": True, "nogil": True, "forceinline": True}
_KEPT_OPTIONS = ("error_model", "fastmath")  # of a function that its user has compiled
_copies: dict[tuple[str, bool], Any] = {}


class Linked(NamedTuple):
    value: Any  # what compiled code is to see
    digest: str  # it contains UNKNOWN if some part has no fingerprint


def specialise(function: Function, code: Code | None = None) -> Function:
    """The compiled function with its placeholders filled, loaded from disk if it was ever built."""
    return cast(Function, _Linker(code or {}).copy(function, entry=True).value)


class _Linker:
    def __init__(self, code: Code) -> None:
        self._code, self._checked = code, bool(code.get(CHECKED))
        self._done: dict[Any, Linked] = {}

    def link(self, value: Any, attributes: Sequence[str] = ()) -> Linked:
        """`attributes` are those that the calling code reads, of whatever object."""
        if isinstance(value, Placeholder):
            return self.link(self._code.get(value))  # one in a dead branch may stay empty
        _refuse_own_randomness(value, attributes)
        if is_namespace(value):
            return self._namespace(value, attributes)
        if not (sources := _python_sources(value)):
            return Linked(value, fingerprint(value))
        if value not in self._done:
            self._done[value] = Linked(value, "itself")  # what a recursive call finds
            self._done[value] = (
                self.copy(value) if _can_copy(value) else self._as_is(value, sources)
            )
        return self._done[value]

    def copy(self, function: Any, entry: bool = False) -> Linked:
        source = getattr(function, "py_func", function)
        names, attributes = names_in(source.__code__)
        present = [name for name in names if name in source.__globals__]
        scope = {name: self.link(source.__globals__[name], attributes) for name in present}
        cells = [self.link(cell.cell_contents, attributes) for cell in source.__closure__ or ()]
        members = self._members(source, attributes)
        options = self._options(function, entry)
        # Printing, and errors that reach the user as they were raised, need the full compiler.
        caught = MEMBERS in self._code and not {"print", "objmode"} & {*names, *attributes}
        inlined = bool(options.get("forceinline")) and (caught or not options["_nrt"])
        lowering = self._lowering(function)
        defaults = source.__defaults__, tuple((source.__kwdefaults__ or {}).items())
        reached = [*scope.values(), *cells, *(linked for _, linked in members.values())]
        kinds = [(name, kind) for name, (kind, _) in members.items()]
        manner = options, present, kinds, inlined, is_users(source), lowering.name()
        parts = [fingerprint((source.__code__, defaults)), repr(manner)]
        SOURCES[code_fingerprint(source.__code__)] = source.__code__
        digest = _digest(*parts, *(linked.digest for linked in reached))
        if (digest, entry) not in _copies:
            bound = {name: Member(kind, linked.value) for name, (kind, linked) in members.items()}
            base = LoopPipeline if entry else InlinedPipeline if inlined else Compiler
            mended = is_users(source) and not is_jitted(function)
            options["pipeline_class"] = _pipeline(base, bound, mended, lowering)
            _copies[digest, entry] = _compiled_copy(function, scope, cells, digest, options)
            if entry and UNKNOWN not in digest:
                with suppress(RuntimeError, OSError):  # numba found no folder that it may write to
                    _copies[digest, entry]._cache = LoopCache(_copies[digest, entry].py_func)
        return Linked(_copies[digest, entry], digest)

    def _as_is(self, value: Any, sources: list[Any]) -> Linked:
        """numba compiles it in a way of its own, from these Python functions."""
        fixed = getattr(value, "types", None) or getattr(value, "nopython_signatures", None)
        frozen = getattr(value, "_frozen", False) or not getattr(value, "_can_compile", True)
        declared = repr((fixed if frozen else None, getattr(value, "locals", None)))
        return Linked(value, _digest(declared, *(self.copy(source).digest for source in sources)))

    def _namespace(self, owner: Any, attributes: Sequence[str]) -> Linked:
        """A stand-in for a user's module or class, which holds what the code reads of it."""
        stand_in, digests = types.ModuleType(f"linked_{owner.__name__}"), []
        for name in attributes:
            if hasattr(owner, name):
                rest = [other for other in attributes if other != name]
                value, digest = self.link(getattr(owner, name), rest)
                setattr(stand_in, name, value)
                digests += [name, digest]
        return Linked(stand_in, _digest(*digests))

    def _members(self, source: Any, attributes: Sequence[str]) -> dict[str, tuple[Any, Linked]]:
        members = self._code.get(MEMBERS, {}) if "self" in source.__code__.co_varnames else {}
        used = {name: members[name] for name in attributes if name in members}
        return {name: (kind, self.link(value)) for name, (kind, value) in used.items()}

    def _lowering(self, function: Any) -> Any:
        if not (is_users(function) and self._code.get(CHECKED, True)):
            return typed_passes.NativeLowering
        return GuardStores if is_jitted(function) else GuardArithmetic

    def _options(self, function: Any, entry: bool) -> dict[str, Any]:
        given = getattr(function, "targetoptions", {})
        if given.get("_nrt", True):
            kept = {name: given[name] for name in _KEPT_OPTIONS if given.get(name)}
            options = {**_USER_OPTIONS, **kept, "boundscheck": self._checked}
        else:
            options = {**OPTIONS, "fastmath": given.get("fastmath", False)}
        if isinstance(options.get("fastmath"), set):
            options["fastmath"] = dict.fromkeys(sorted(options["fastmath"]), True)
        inner = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
        inner["forceinline"] = given.get("forceinline", True)
        return options if entry else options | inner


def _pipeline(base: Any, members: dict[str, Member], mended: bool, lowering: Any) -> type:
    class Pipeline(base):  # type: ignore[misc]
        def define_pipelines(self) -> list[Any]:
            self.state.members = members
            (passes,) = super().define_pipelines()
            if mended:
                passes.add_pass_after(MendArithmetic, untyped_passes.InlineClosureLikes)
                passes.add_pass_after(RefuseOtherMeanings, typed_passes.NopythonTypeInference)
            if members:
                passes.add_pass_after(BindMembers, untyped_passes.InlineClosureLikes)
            passes.passes = [
                (lowering if each is typed_passes.NativeLowering else each, purpose)
                for each, purpose in passes.passes
            ]
            passes.finalize()
            return [passes]

    return Pipeline


def _digest(*parts: str) -> str:
    text = "|".join(parts)
    return hashlib.sha256(text.encode()).hexdigest()[:16] + UNKNOWN * (UNKNOWN in text)


def _compiled_copy(
    function: Any, scope: dict[str, Linked], cells: list[Linked], digest: str, options: Any
) -> Any:
    source = getattr(function, "py_func", function)
    names = {"__name__": __name__} | {name: linked.value for name, linked in scope.items()}
    closure = tuple(types.CellType(linked.value) for linked in cells)
    copy = types.FunctionType(source.__code__, names, None, source.__defaults__, closure)
    copy.__qualname__, copy.__kwdefaults__ = f"{source.__name__}_{digest}", source.__kwdefaults__
    dispatcher = numba.njit(**options)(copy)
    dispatcher.__class__ = QuickDispatcher if is_jitted(dispatcher) else type(dispatcher)
    names.update({name: dispatcher for name, value in names.items() if value is function})
    return dispatcher


def _python_sources(value: Any) -> list[Any]:
    """The Python functions from which numba builds a user's callable, or ours."""
    if is_jitted(value):
        return [value.py_func]
    if inspect.isfunction(value):
        return [] if is_from_library(value) else _overloads(value) or [value]
    inner = getattr(getattr(value, "_dispatcher", None), "py_func", None)  # of `vectorize`
    inner = inner or (getattr(value, "_defn", None) if is_from_library(type(value)) else None)
    return [inner] if inspect.isfunction(inner) else []


def _overloads(function: Any) -> list[Any]:
    """For a helper made by `register_jitable`, itself; by `overload`, what chooses its code."""
    found = [
        template._overload_func
        for target, kind in builtin_registry.globals
        if target is function
        for template in getattr(kind, "templates", ())
        if hasattr(template, "_overload_func")
    ]
    return [function if is_from_library(chooser) else chooser for chooser in found]


def _can_copy(value: Any) -> bool:
    if is_jitted(value):
        return bool(value._can_compile and not value.locals)
    return inspect.isfunction(value) and set(_overloads(value)) <= {value}


def _refuse_own_randomness(value: Any, attributes: Sequence[str]) -> None:
    generator = getattr(value, "__self__", value) if inspect.isroutine(value) else value
    if (
        isinstance(generator, np.random.RandomState | np.random.Generator | random.Random)
        or value is random
        or value is np.random
        or (value is np and "random" in attributes)
    ):
        raise InputError(
            "The model draws from np.random or random, which `seed` does not fix and policies "
            "cannot share. In a compiled step, use adprun.uniform(rng); in an event model, "
            "put the randomness in events()."
        )
