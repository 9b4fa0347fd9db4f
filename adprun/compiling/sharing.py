"""Loops that many models share, which call a user's few functions through pointers.

Compiling a loop takes seconds, and a user's function a fraction of one. So a loop first runs in a
form that holds nothing of the user's, and is on disk from any earlier model of the same kind.
Only once it has used about as much time as compiling takes is it built with the functions inlined.
Both forms do the same arithmetic, so the moment of the change affects no result.
"""

import functools
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numba
import numpy as np
from numba import types
from numba.core import cgutils
from numba.core.errors import TypingError
from numba.core.registry import cpu_target
from numba.extending import intrinsic

from adprun.compiling.cache import is_at_hand
from adprun.compiling.loops import Code, addressed, compiled, constant
from adprun.core.arrays import Array

PATIENCE = 2.0  # seconds of processor time in the shared form: about what compiling a loop takes
SLOTS = 16  # addresses, after which a block holds the data itself
MOST_BLOCKS = 64  # that a loop keeps

STATE = types.Array(types.int64, 1, "C", readonly=True)
_FUNCTION = constant()
_heavy: set[str] = set()  # the digests of functions that some loop has been worth building for


@dataclass(frozen=True, eq=False)
class Late:
    """Fills a placeholder with `function(own, *others)`, which a shared loop leaves out.

    In that loop's arguments, each `own` gives way to the address of a block: the functions'
    addresses by slot, and then `own` itself. So nothing but these functions may look inside it.
    """

    function: Any
    owner: type  # the class of `own`
    slot: int
    others: tuple[Any, ...]  # their types
    is_test: bool = False  # whether it gives a truth value, and not a real number

    @property
    def result(self) -> Any:
        return types.boolean if self.is_test else types.float64

    @property
    def interface(self) -> tuple[Any, ...]:
        """Return all that a shared loop knows of it."""
        return self.slot, self.others, self.result

    def entry(self) -> tuple[Any, Code]:
        """Return what is compiled for the pointer to lead to, and what fills that."""
        return _test if self.is_test else _number, {_FUNCTION: self.function}


@dataclass(frozen=True)
class Hint:
    """Fills a constant that only makes a loop quicker. A shared loop gets 0, and does without."""

    value: int


@functools.cache
def caller(slot: int, others: tuple[Any, ...], result: Any) -> Any:
    """Return what stands for a late function in a shared loop. Errors pass through it."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        convention = context.call_conv
        kinds = [types.voidptr, types.Tuple(others)]
        block = builder.inttoptr(values[0], cgutils.intp_t.as_pointer())
        address = builder.load(cgutils.gep(builder, block, slot))
        callee = builder.inttoptr(address, convention.get_function_type(result, kinds).as_pointer())
        params = builder.bitcast(cgutils.gep(builder, block, SLOTS), cgutils.voidptr_t)
        status, value = convention.call_function(
            builder, callee, result, kinds, [params, values[1]]
        )
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return value

    def typed(context: Any, block: Any, *given: Any) -> Any:
        if not all(map(context.can_convert, (block, *given), (types.int64, *others))):
            return None
        return result(types.int64, types.StarArgTuple(others)), generate

    return intrinsic(typed)


def _typed_load(context: Any, pointer: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return context.unpack_value(builder, pointer.dtype, values[0])

    return pointer.dtype(pointer), generate


def _typed_store(context: Any, params: Any, block: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        words = context.make_array(block)(context, builder, values[1]).data
        kind = context.get_data_type(params).as_pointer()
        place = builder.bitcast(cgutils.gep(builder, words, SLOTS), kind)
        context.pack_value(builder, params, values[0], place)

    return types.none(params, block), generate


_load: Any = intrinsic(_typed_load)
_store: Any = intrinsic(_typed_store)


@addressed
def _test(params: Any, others: Any) -> bool:
    return bool(_FUNCTION(_load(params), *others))


@addressed
def _number(params: Any, others: Any) -> float:
    return float(1.0 * _FUNCTION(_load(params), *others))


@compiled
def pack(params: Any, block: Array) -> None:
    _store(params, block)


@dataclass(frozen=True, eq=False)
class Shared:
    loop: Any
    entries: Mapping[Late, Any]  # of the late functions that it may call
    owners: frozenset[type]
    pack: Any


def mark_heavy(digests: Iterable[str]) -> None:
    """Record that loops which call these functions are worth building with them inlined."""
    _heavy.update(digests)


class TieredLoop:
    """Calls the shared form of a loop until the special one is at hand, or worth building."""

    def __init__(self, special: Any, shared: Callable[[], Shared], digests: Sequence[str]) -> None:
        self.special = special
        self._shared = functools.cache(shared)
        self._digests = digests
        self._blocks: dict[int, tuple[Any, Array]] = {}  # by the id of `own`, which they keep alive
        self._seconds: float | None = None

    def __call__(self, *arguments: Any) -> Any:
        if self._seconds is None:
            self._seconds = 0.0 if self._begins_shared(arguments) else np.inf
        if self._seconds >= PATIENCE:
            mark_heavy(self._digests)
            return self.special(*arguments)
        in_use: list[Any] = []
        loop = self._shared().loop
        erased = self._erased(arguments, in_use)
        forms = len(loop.overloads)
        began = time.thread_time()
        found = loop(*erased)
        spent = time.thread_time() - began
        self._seconds += spent if len(loop.overloads) == forms else 0.0  # compiling is not work
        return found

    def _begins_shared(self, arguments: tuple[Any, ...]) -> bool:
        """Return whether to begin in the shared loop. Heavy work is spared compiling twice."""
        if is_at_hand(self.special, arguments):
            return False
        loop = self._shared().loop
        erased = self._erased(arguments, [])
        if _heavy.intersection(self._digests) and not is_at_hand(loop, erased):
            return False
        try:
            loop.compile(tuple(map(loop.typeof_pyval, erased)))
        except TypingError:  # it calls a function with other types than the pointer takes
            return False
        return True

    def _erased(self, value: Any, in_use: list[Any]) -> Any:
        if type(value) in self._shared().owners:
            in_use.append(kept := self._blocks.get(id(value)) or self._block(value))
            return kept[1].ctypes.data
        if not isinstance(value, tuple):
            return value
        parts = (self._erased(part, in_use) for part in value)
        return getattr(type(value), "_make", tuple)(parts)

    def _block(self, params: Any) -> tuple[Any, Array]:
        kind = numba.typeof(params)
        context = cpu_target.target_context
        shared = self._shared()
        block = np.zeros(SLOTS + 1 + context.get_abi_sizeof(context.get_data_type(kind)) // 8, "u8")
        for late, entry in shared.entries.items():
            if late.owner is type(params):
                block[late.slot] = _address(entry, late, kind)
        shared.pack(params, block)
        if len(self._blocks) >= MOST_BLOCKS:
            self._blocks = {}
        return self._blocks.setdefault(id(params), (params, block))


def with_first_arguments(loop: Any, first: tuple[Any, ...], others: tuple[Any, ...]) -> Any:
    """Return a loop with its first arguments given, for calls that are many and very short.

    Finding the arguments' types would take longer than such a call, so that is done once, here.
    The later arguments must always have the types of `others`.
    """
    special = loop.special if isinstance(loop, TieredLoop) else loop
    entry = special.compile(tuple(map(special.typeof_pyval, (*first, *others))))
    return functools.partial(entry, *first)


def _address(entry: Any, late: Late, params: Any) -> int:
    kinds = types.CPointer(params), types.Tuple(late.others)
    entry.compile(kinds)
    built = entry.overloads[kinds]
    assert built.signature.return_type == late.result
    return int(built.library.get_pointer_to_function(built.fndesc.llvm_func_name))
