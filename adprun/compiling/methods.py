"""Compiling a user's methods, which numba cannot do by itself.

In compiled code `self` is a named tuple of the numbers and arrays that the methods read. A compiler
pass replaces its other attributes: a method by its compiled function; text, None, a dict or a
ragged list by a constant.
"""

import array
import enum
import hashlib
import inspect
from collections import deque
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
from numba.core import compiler_machinery, ir, ir_utils

from adprun.compiling.cache import is_from_library, is_namespace, names_in
from adprun.compiling.constants import frozen, is_container, is_record
from adprun.compiling.counts import as_count_law


class Member(NamedTuple):
    """An attribute of `self` that is not data."""

    takes_self: bool
    value: Any


class Binding(NamedTuple):
    """What some methods need of their object."""

    data: Any  # to be passed as `self`
    members: dict[str, Member]
    unusable: dict[str, Any]  # attributes that compiled code cannot hold


def bind(owner: Any, functions: Iterable[Any]) -> Binding:
    """Gather the attributes that these functions, and those that they call, may read."""
    data = {}
    members = {}
    unusable = {}
    waiting = list(functions)
    seen = set()
    while waiting:
        if (function := waiting.pop()) in seen:
            continue
        seen.add(function)
        names, attributes = names_in(function.__code__)
        called = [function.__globals__.get(name) for name in names]
        called += [
            getattr(module, a, None)
            for module in called
            if is_namespace(module)
            for a in attributes
        ]
        for name in filter(partial(hasattr, owner), attributes):
            value = getattr(owner, name)
            if inspect.ismethod(value) and value.__self__ is owner:
                members[name] = Member(True, value.__func__)
            elif value is None or callable(value) or isinstance(value, str | enum.Enum):
                members[name] = Member(False, value)
            elif (usable := _as_data(value)) is not None:
                data[name] = usable
            elif is_container(value) and frozen(value) is not None:
                members[name] = Member(False, value)
            else:
                unusable[name] = value
            called.append(getattr(value, "__func__", value))
        waiting += [
            each for each in called if inspect.isfunction(each) and not is_from_library(each)
        ]
    lists = [name for name in sorted(data) if isinstance(getattr(owner, name), list | tuple)]
    return Binding(record(dict(sorted(data.items())), lists), members, unusable)


def _as_data(value: Any) -> Any:
    """Return a number, or an array for a list, so that a new length needs no compiling."""
    if isinstance(value, bool | int | float | np.number | np.bool_):
        return value
    if law := as_count_law(value):
        return law
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        parts = [_as_data(part) for part in value]
        return None if any(part is None for part in parts) else type(value)(*parts)
    if is_record(value) and not hasattr(value, "build_forms"):  # an environment is not data
        attributes = {name: _as_data(part) for name, part in getattr(value, "__dict__", {}).items()}
        lists = [name for name in attributes if isinstance(getattr(value, name), list | tuple)]
        return record({name: part for name, part in attributes.items() if part is not None}, lists)
    if not _is_positional(value):
        return None
    try:
        numbers = np.asarray(value, order="C").view()
    except ValueError:  # rows of unequal length
        return None
    numbers.flags.writeable = False
    return numbers if numbers.dtype.kind in "biuf" and numbers.ndim else None


def _is_positional(value: Any) -> bool:
    """Return whether `value[k]` is its k-th item, as in an array, and not the one labelled k."""
    if isinstance(value, list | tuple):
        return all(np.isscalar(item) or _is_positional(item) for item in value)
    if hasattr(value, "iloc"):
        return value.ndim == 1 and list(value.index) == list(range(len(value)))
    if isinstance(value, np.matrix | np.ma.MaskedArray):
        return False
    return isinstance(value, np.ndarray | range | array.array | deque)


def record(fields: Mapping[str, Any], lists: Sequence[str] = ()) -> Any:
    """Return a named tuple that allows leading underscores, and whose class can be cached."""
    fields = {"_nothing": 0, **fields}  # numba has no empty one
    name = "Self_" + hashlib.sha256(repr((list(fields), list(lists))).encode()).hexdigest()[:16]
    if name not in globals():
        namespace = {"_fields": tuple(fields), "_lists": tuple(lists), "__module__": __name__}
        globals()[name] = type(name, (_Record,), namespace)
    return globals()[name]._make(fields.values())


def with_field(fields: Any, name: str, value: Any) -> Any:
    return record({**fields._asdict(), name: value}, fields._lists)


class _Record(tuple[Any, ...]):
    """It has what numba recognises a named tuple by."""

    _fields: tuple[str, ...]
    _lists: tuple[str, ...]  # those that are lists or tuples in Python

    @classmethod
    def _make(cls, values: Iterable[Any]) -> Self:
        return cls(values)

    def __getattr__(self, name: str) -> Any:
        if name not in self._fields:
            raise AttributeError(name)
        return self[self._fields.index(name)]

    def _asdict(self) -> dict[str, Any]:
        return dict(zip(self._fields, self, strict=True))


@compiler_machinery.register_pass(mutates_CFG=False, analysis_only=False)
class BindMembers(compiler_machinery.FunctionPass):  # type: ignore[misc]
    _name = "adprun_bind_members"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        function = state.func_ir
        function._definitions = ir_utils.build_definitions(function.blocks)
        owners: dict[str, Any] = {}  # the `self` of each variable that holds a method
        for block in function.blocks.values():
            for statement in block.body:
                _bind_statement(statement, state, owners)
        for block in function.blocks.values():
            for call in block.find_exprs("call"):
                if call.func.name in owners:
                    call.args = [owners[call.func.name], *call.args]
        function._definitions = ir_utils.build_definitions(function.blocks)
        return True


def _bind_statement(statement: Any, state: Any, owners: dict[str, Any]) -> None:
    """If it reads a member of `self`, put the member in its place."""
    read = getattr(statement, "value", None)
    if not (isinstance(statement, ir.Assign) and getattr(read, "op", None) == "getattr"):
        return
    assert read is not None
    origin = ir_utils.guard(ir_utils.get_definition, state.func_ir, read.value)
    if not (isinstance(origin, ir.Arg) and origin.name == "self" and read.attr in state.members):
        return
    takes_self, value = state.members[read.attr]
    target = statement.target
    place = statement.loc
    if takes_self:
        owners[target.name] = read.value
    plain = value is None or isinstance(value, str)
    statement.value = ir.Const(value, place) if plain else ir.Global(read.attr, value, place)
