"""Compiling a user's methods, which numba cannot do by itself.

In compiled code `self` is a named tuple of the numbers and arrays that the methods read. A compiler
pass replaces its other attributes: a method by its compiled function, text or None by a constant.
"""

import hashlib
from collections.abc import Iterable, Mapping
from typing import Any, Literal, NamedTuple, Self

from numba.core import compiler, compiler_machinery, ir, ir_utils, untyped_passes


class Member(NamedTuple):
    """An attribute of `self` that is not data."""

    kind: Literal["constant", "method", "property"]
    value: Any


def record(fields: Mapping[str, Any]) -> Any:
    """A named tuple, whose names may begin with an underscore and whose class can be cached."""
    fields = {"_nothing": 0, **fields}  # numba has no empty one
    name = "Self_" + hashlib.sha256(repr(list(fields)).encode()).hexdigest()[:16]
    if name not in globals():
        namespace = {"_fields": tuple(fields), "__module__": __name__}
        globals()[name] = type(name, (_Record,), namespace)
    return globals()[name]._make(fields.values())


class _Record(tuple[Any, ...]):
    """It has what numba recognises a named tuple by."""

    _fields: tuple[str, ...]

    @classmethod
    def _make(cls, values: Iterable[Any]) -> Self:
        return cls(values)

    def _asdict(self) -> dict[str, Any]:
        return dict(zip(self._fields, self, strict=True))


def pipeline_for(members: Mapping[str, Member]) -> type:
    """numba's compiler, with one more pass."""

    class Pipeline(compiler.CompilerBase):  # type: ignore[misc]
        def define_pipelines(self) -> list[Any]:
            self.state.members = members
            passes = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
            passes.add_pass_after(_BindMembers, untyped_passes.InlineClosureLikes)
            passes.finalize()
            return [passes]

    return Pipeline


class _BindMembers(compiler_machinery.FunctionPass):  # type: ignore[misc]
    _name = "adprun_bind_members"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        function = state.func_ir
        function._definitions = ir_utils.build_definitions(function.blocks)
        owners: dict[str, Any] = {}  # the `self` of each variable that holds a method
        for block in function.blocks.values():
            block.body = [new for old in block.body for new in _bound(old, state, owners)]
        for block in function.blocks.values():
            for call in block.find_exprs("call"):
                if call.func.name in owners:
                    call.args = [owners[call.func.name], *call.args]
        function._definitions = ir_utils.build_definitions(function.blocks)
        return True


compiler_machinery.register_pass(mutates_CFG=False, analysis_only=False)(_BindMembers)


def _bound(statement: Any, state: Any, owners: dict[str, Any]) -> list[Any]:
    """What replaces a statement: itself, unless it reads a member of `self`."""
    read = getattr(statement, "value", None)
    if not (isinstance(statement, ir.Assign) and getattr(read, "op", None) == "getattr"):
        return [statement]
    assert read is not None
    origin = ir_utils.guard(ir_utils.get_definition, state.func_ir, read.value)
    if not (isinstance(origin, ir.Arg) and origin.name == "self" and read.attr in state.members):
        return [statement]
    (kind, value), target, place = state.members[read.attr], statement.target, statement.loc
    if kind == "constant" and not callable(value):
        return [ir.Assign(ir.Const(value, place), target, place)]
    found = ir.Global(read.attr, value, place)
    if kind != "property":
        owners.update({target.name: read.value} if kind == "method" else {})
        return [ir.Assign(found, target, place)]
    getter = target.scope.redefine("$getter", place)
    call = ir.Expr.call(getter, [read.value], (), place)
    return [ir.Assign(found, getter, place), ir.Assign(call, target, place)]
