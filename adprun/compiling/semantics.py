"""Compiler passes that keep Python's meaning, where numba would give a line another.

What cannot be mended is made a compile error, so that the function runs as plain Python.
"""

import operator
from collections.abc import Iterator
from typing import Any

from numba.core import compiler_machinery, ir, ir_utils, types
from numba.core.errors import TypingError
from numba.core.imputils import impl_ret_borrowed
from numba.extending import intrinsic

from adprun.compiling.guards import origins

_WRITING_METHODS = {"sort", "fill", "put", "itemset", "partition"}


def _typed_read_only(context: Any, array: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return impl_ret_borrowed(context, builder, signature.return_type, arguments[0])

    return array.copy(readonly=True)(array), generate


def _typed_detached(context: Any, value: Any) -> Any:
    kind = types.misc.unliteral(value)
    is_array = isinstance(kind, types.Array)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if is_array:
            return context.compile_internal(builder, lambda a: a.copy(), signature, arguments)
        return impl_ret_borrowed(context, builder, kind, arguments[0])

    return (kind.copy(layout="C", readonly=False) if is_array else kind)(kind), generate


# The same array, under a type that no code which writes to it can be compiled for.
read_only: Any = intrinsic(_typed_read_only)
_detached: Any = intrinsic(_typed_detached)  # a copy of an array; anything else as it is


def _expressions(function: Any, *kinds: str) -> Iterator[tuple[Any, Any]]:
    """The assignments of such expressions, each with its block."""
    function._definitions = ir_utils.build_definitions(function.blocks)
    for block in function.blocks.values():
        for statement in list(block.find_insts(ir.Assign)):
            if getattr(statement.value, "op", None) in kinds:
                yield block, statement


@compiler_machinery.register_pass(mutates_CFG=False, analysis_only=False)
class MendArithmetic(compiler_machinery.FunctionPass):  # type: ignore[misc]
    """Powers such as `2 ** -n` are floats, and `a[1:] += a[:-1]` reads `a` before it writes."""

    _name = "adprun_mend_arithmetic"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        function = state.func_ir
        for block, statement in _expressions(function, "binop", "inplace_binop"):
            expression, place = statement.value, statement.loc

            def before(value: Any, block: Any = block, statement: Any = statement) -> Any:
                variable = block.scope.redefine("$mended", statement.loc)
                position = next(k for k, each in enumerate(block.body) if each is statement)
                block.body.insert(position, ir.Assign(value, variable, statement.loc))
                return variable

            if expression.fn is operator.pow and _is_fractional(function, statement):
                one = before(ir.Const(1.0, place))
                expression.lhs = before(ir.Expr.binop(operator.mul, one, expression.lhs, place))
            elif expression.op == "inplace_binop" and _may_overlap(function, expression):
                detach = before(ir.Global("detached", _detached, place))
                expression.rhs = before(ir.Expr.call(detach, [expression.rhs], (), place))
        function._definitions = ir_utils.build_definitions(function.blocks)
        return True


def _is_fractional(function: Any, power: Any) -> bool:
    """Whether the exponent has a minus sign, or the power is at once part of a division."""
    exponent = next(origins(function, power.value.rhs))
    known = exponent.value if isinstance(exponent, ir.Const) else None
    negated = getattr(exponent, "op", None) == "unary" and exponent.fn is operator.neg
    if negated or (isinstance(known, int) and known < 0):
        return True
    return power.target.is_temp and any(
        division.fn is operator.truediv and power.target in (division.lhs, division.rhs)
        for block in function.blocks.values()
        for division in block.find_exprs("binop")
    )


def _may_overlap(function: Any, expression: Any) -> bool:
    (*_, written), (*_, read) = (origins(function, v) for v in (expression.lhs, expression.rhs))
    return written is read or (isinstance(written, str) and written == read)


@compiler_machinery.register_pass(mutates_CFG=False, analysis_only=True)
class RefuseOtherMeanings(compiler_machinery.AnalysisPass):  # type: ignore[misc]
    """A list on `self` has become an array, and numba lets some writes to a read-only one pass."""

    _name = "adprun_refuse_other_meanings"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        for _, statement in _expressions(state.func_ir, "binop", "inplace_binop", "getattr"):
            expression = statement.value
            if expression.op == "getattr":
                written = expression.value if expression.attr in _WRITING_METHODS else None
            else:
                written = expression.lhs if expression.op == "inplace_binop" else None
                _refuse_list_operation(state, expression)
            kind = written and state.typemap[written.name]
            if isinstance(kind, types.Array) and not kind.mutable:
                raise TypingError("Cannot modify readonly array", loc=statement.loc)
        return False


def _refuse_list_operation(state: Any, expression: Any) -> None:
    """With a true array on its other side, a list does act as one."""
    operands = expression.lhs, expression.rhs
    arrays = [v for v in operands if isinstance(state.typemap[v.name], types.Array)]
    compares = expression.fn in (operator.contains, operator.is_, operator.is_not)
    if arrays and not compares and all(_was_list(state, array) for array in arrays):
        raise TypingError("A list is joined, repeated or compared", loc=expression.loc)


def _was_list(state: Any, variable: Any) -> bool:
    for found in origins(state.func_ir, variable):
        if getattr(found, "op", None) == "getattr":
            owner = getattr(state.typemap[found.value.name], "instance_class", None)
            return found.attr in getattr(owner, "_lists", ())
    return False
