"""Filling a loop's placeholders, and compiling or loading the result.

numba cannot cache a function that takes others as arguments, and does not notice edits to a callee.
So each function is copied with its callees filled in, and named after a digest of all that it can
reach. That name selects the cache file. What has no fingerprint is compiled afresh.
"""

import functools
import hashlib
import inspect
import random
import threading
import types
from collections import ChainMap, defaultdict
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

from adprun.compiling import functions  # noqa: F401 - it adds to what numba knows
from adprun.compiling.cache import (
    UNKNOWN,
    LoopCache,
    code_fingerprint,
    fingerprint,
    is_from_library,
    is_namespace,
    is_users,
    names_in,
)
from adprun.compiling.constants import frozen, is_container, is_record
from adprun.compiling.guards import (
    SOURCES,
    GuardArithmetic,
    GuardStores,
    MendArithmetic,
    RefuseOtherMeanings,
)
from adprun.compiling.loops import CHECKED, MEMBERS, OPTIONS, Code, Function, Placeholder
from adprun.compiling.methods import BindMembers, Member
from adprun.compiling.pipelines import InlinedPipeline, LoopPipeline, QuickDispatcher
from adprun.compiling.rewriting import rewritten
from adprun.compiling.sequences import settle, total
from adprun.compiling.sharing import Hint, Late, Shared, TieredLoop, caller, mark_heavy, pack
from adprun.core.errors import InputError

COMPILE_ERRORS = NumbaError, UnsupportedBytecodeError, NotImplementedError
_USER_OPTIONS = {"_nrt": True, "nogil": True, "forceinline": True}
_KEPT_OPTIONS = ("error_model", "fastmath")  # of a function that its user has compiled
_copies: dict[tuple[str, bool], Any] = {}
_tiered: dict[str, TieredLoop] = {}
_linking = threading.RLock()  # or a thread could take a copy that has no cache yet, and compile it


class Linked(NamedTuple):
    value: Any  # what compiled code is to see
    digest: str  # it contains UNKNOWN if some part has no fingerprint


def specialise(function: Function, code: Code | None = None) -> Function:
    """Return the compiled function with its placeholders filled, from disk if it was built."""
    if numba.config.DISABLE_JIT:
        raise InputError(
            "NUMBA_DISABLE_JIT is set, but adprun's loops run only as compiled code. Unset it. To "
            "debug a model, call its methods: they are plain Python."
        )
    linker = _Linker(code := code or {})
    with _linking:
        loop, digest = linker.copy(function, entry=True)
        if linker.late and digest not in _tiered:
            shared = functools.partial(_shared, function, dict(code), list(linker.late))
            _tiered[digest] = TieredLoop(loop, shared, list(linker.late.values()))
    return cast(Function, _tiered[digest] if linker.late else loop)


def expect_long_work(code: Code) -> None:
    """Spare this code's loops a shared form that they would only compile, and soon outgrow."""
    linker = _Linker(code)
    with _linking:
        for value in code.values():
            if isinstance(value, Late):
                linker.link(value)
    mark_heavy(linker.late.values())


def _shared(function: Any, code: Code, called: list[Late]) -> Shared:
    def entry(late: Late) -> Any:
        function, filling = late.entry()
        return specialise(function, {**code, **filling})

    with _linking:
        loop = _Linker(code, is_shared=True).copy(function, entry=True).value
    return Shared(
        loop,
        {late: entry(late) for late in called},
        frozenset(value.owner for value in code.values() if isinstance(value, Late)),
        specialise(pack),
    )


class _Linker:
    def __init__(self, code: Code, is_shared: bool = False) -> None:
        self._code = code
        self._checked = bool(code.get(CHECKED))
        self._is_shared = is_shared
        self.late: dict[Late, str] = {}  # those that were met, and their digests
        self._done: dict[Any, Linked] = {}

    def link(self, value: Any, attributes: Sequence[str] = ()) -> Linked:
        """Return a value as compiled code will see it.

        `attributes` are those that the calling code reads, of whatever object.
        """
        if isinstance(value, Placeholder):
            return self.link(self._code.get(value))  # one in a dead branch may stay empty
        if isinstance(value, Late):
            return self._late(value)
        if isinstance(value, Hint):
            return self.link(0 if self._is_shared else value.value)
        _refuse_own_randomness(value, attributes)
        if is_namespace(value) or is_record(value):
            return self._namespace(value, attributes)
        if is_container(value) and (constant := frozen(value)) is not None:
            return Linked(constant, fingerprint(constant))
        if not (sources := _python_sources(value)):
            return Linked(value, fingerprint(value))
        if (
            inspect.isfunction(value)
            and value.__module__ == settle.__module__
            and _overloads(value)
        ):
            return Linked(value, value.__name__)  # it changes only with this package
        if value not in self._done:
            self._done[value] = Linked(value, "itself")  # what a recursive call finds
            self._done[value] = (
                self.copy(value) if _can_copy(value) else self._as_is(value, sources)
            )
        return self._done[value]

    def copy(self, function: Any, entry: bool = False) -> Linked:
        if mended := is_users(function) and not is_jitted(function):
            function = rewritten(function)
        source = getattr(function, "py_func", function)
        names, attributes = names_in(source.__code__)
        outer = ChainMap(source.__globals__, {"sum": total})
        present = [name for name in names if name in outer]
        scope = {name: self.link(outer[name], attributes) for name in present}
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
            options["pipeline_class"] = _pipeline(base, bound, mended, lowering)
            _copies[digest, entry] = _compiled_copy(function, scope, cells, digest, options)
            if entry and UNKNOWN not in digest:
                with suppress(RuntimeError, OSError):  # numba found no folder that it may write to
                    _copies[digest, entry]._cache = LoopCache(_copies[digest, entry].py_func)
        return Linked(_copies[digest, entry], digest)

    def _late(self, late: Late) -> Linked:
        if self._is_shared:
            return Linked(caller(*late.interface), repr(late.interface))
        function, self.late[late] = self.link(late.function)
        return Linked(function, _digest(self.late[late], repr(late.interface), late.owner.__name__))

    def _as_is(self, value: Any, sources: list[Any]) -> Linked:
        """Link a value that numba compiles in its own way, from these Python functions."""
        fixed = getattr(value, "types", None) or getattr(value, "nopython_signatures", None)
        is_fixed = getattr(value, "_frozen", False) or not getattr(value, "_can_compile", True)
        declared = repr((fixed if is_fixed else None, getattr(value, "locals", None)))
        return Linked(value, _digest(declared, *(self.copy(source).digest for source in sources)))

    def _namespace(self, owner: Any, attributes: Sequence[str]) -> Linked:
        """Return a stand-in for a user's module, class or record, with what is read of it."""
        stand_in = types.ModuleType(f"linked_{getattr(owner, '__name__', 'record')}")
        digests = []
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
        outer = {"no_cpython_wrapper": given.get("no_cpython_wrapper", False)}
        return options | (outer if entry else inner)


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
    code, defaults = _without_keyword_only(source)
    copy = types.FunctionType(code, names, None, defaults, closure)
    copy.__qualname__ = f"{source.__name__}_{digest}"
    copy.__kwdefaults__ = source.__kwdefaults__ if code.co_kwonlyargcount else None
    dispatcher = numba.njit(**options)(copy)
    dispatcher.__class__ = QuickDispatcher if is_jitted(dispatcher) else type(dispatcher)
    names.update({name: dispatcher for name, value in names.items() if value is function})
    return dispatcher


def _without_keyword_only(source: Any) -> tuple[types.CodeType, Any]:
    """Return its code and defaults with any arguments after `*` made ordinary, for numba's sake.

    One that has no default gets None, which no call that Python accepts would use.
    """
    code = source.__code__
    if not code.co_kwonlyargcount or code.co_flags & inspect.CO_VARARGS:
        return code, source.__defaults__
    count = code.co_argcount + code.co_kwonlyargcount
    given = source.__kwdefaults__ or {}
    defaults = [given.get(name) for name in code.co_varnames[code.co_argcount : count]]
    ordinary = code.replace(co_argcount=count, co_kwonlyargcount=0)
    SOURCES[code_fingerprint(ordinary)] = ordinary
    return ordinary, (*(source.__defaults__ or ()), *defaults)


def _python_sources(value: Any) -> list[Any]:
    """Return the Python functions from which numba builds a user's callable, or ours."""
    if is_jitted(value):
        return [value.py_func]
    if inspect.isfunction(value):
        return [] if is_from_library(value) else _overloads(value) or [value]
    inner = getattr(getattr(value, "_dispatcher", None), "py_func", None)  # of `vectorize`
    inner = inner or (getattr(value, "_defn", None) if is_from_library(type(value)) else None)
    return [inner] if inspect.isfunction(inner) else []


def _overloads(function: Any) -> list[Any]:
    """Return a `register_jitable` helper itself, or what chooses an `overload`'s code."""
    found = [
        template._overload_func
        for kind in _registered(len(builtin_registry.globals)).get(id(function), ())
        for template in getattr(kind, "templates", ())
        if hasattr(template, "_overload_func")
    ]
    return [function if is_from_library(chooser) else chooser for chooser in found]


@functools.lru_cache(maxsize=1)
def _registered(count: int) -> dict[int, list[Any]]:
    """Return numba's types for its first `count` functions, by their ids."""
    kinds = defaultdict(list)
    for target, kind in builtin_registry.globals[:count]:
        kinds[id(target)].append(kind)
    return kinds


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
