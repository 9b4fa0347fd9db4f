"""Compiler passes that keep Python's meaning, where numba would give a user's line another.

Python has integers of any size, and raises an error for the root of a negative number. numba wraps
round, and goes on with NaN. A *guard* raises an error instead, at whatever step that happens. Other
lines are mended. What cannot be is made a compile error, so that the function runs as plain Python.
"""

import math
import operator
from collections.abc import Iterator
from types import CodeType
from typing import Any

import numpy as np
from llvmlite import ir as llvm
from numba.core import cgutils, compiler_machinery, ir, ir_utils, lowering, typed_passes, types
from numba.core.errors import TypingError
from numba.core.imputils import impl_ret_borrowed
from numba.extending import intrinsic

from adprun.compiling.cache import code_fingerprint, instructions
from adprun.compiling.constants import holds_former_lists
from adprun.compiling.mixed import reads_whole_entry
from adprun.compiling.sequences import beside
from adprun.core.errors import PlacedError, source_line

FRACTION = (
    "the step writes {} into the state, which holds whole numbers; "
    "count in smaller units, or round with int()"
)
_WHOLE_LIST = "a fraction is put in a list of whole numbers; begin the list with floats, as 0.0"
_OVERFLOW = "a whole number outgrows 64 bits; write one of its factors as a float"
_NEGATIVE_POWER = "a whole number is raised to a negative power; write it as a float"
_UNDEFINED = "a result is not a finite number"
_NAN = "min or max is given NaN"
_MAKERS = {"zeros", "empty", "ones", "full", "array", "arange", "astype"}
_ON_ARRAYS = {
    "sum",
    "dot",
    "minimum",
    "maximum",
    "count_nonzero",
    "any",
    "all",
    "abs",
    "max",
    "min",
}
_LIMIT = 2.0**63

SOURCES: dict[str, CodeType] = {}  # by fingerprint, since cached code outlives its line numbers

_WRITING_METHODS = {"sort", "fill", "put", "itemset", "partition"}


class GuardError(PlacedError):
    """Its arguments are the reason, the fingerprint of the code, and an instruction's position."""

    def __str__(self) -> str:
        reason, fingerprint, position = self.args
        code = SOURCES[fingerprint]
        line = source_line(code.co_filename, instructions(code)[position].line)
        return f"{reason}. See {line}"


def origins(function: Any, variable: Any) -> Iterator[Any]:
    """Yield what defines a variable in numba's IR; then what that is an item or an attribute of."""
    while (found := ir_utils.guard(ir_utils.get_definition, function, variable)) is not None:
        yield found
        if getattr(found, "op", None) not in ("getitem", "static_getitem", "getattr"):
            return
        variable = found.value
    yield variable.name  # it is assigned more than once


class _StoreGuard(lowering.Lower):  # type: ignore[misc]
    """All that is asked of code whose author has compiled it, and so means numba's arithmetic."""

    def lower_inst(self, statement: Any) -> None:
        if isinstance(statement, ir.SetItem | ir.StaticSetItem):
            self._guard_store(statement.target, statement.value)
        super().lower_inst(statement)

    def _guard_store(self, target: Any, value: Any) -> None:
        kind = self.typeof(value.name)
        holder = self.typeof(target.name)
        if not (isinstance(getattr(holder, "dtype", None), types.Integer) and _has_floats(kind)):
            return
        if self._is_made_here(target):  # NumPy rounds as numba does, and it is not the state
            return
        stored = self.loadvar(value.name)
        if isinstance(kind, types.Float):
            floor = self.builder.module.declare_intrinsic("llvm.floor", [stored.type])
            wrong = self.builder.fcmp_unordered("!=", stored, self.builder.call(floor, [stored]))
            wrong = self.builder.or_(wrong, self._exceeds(stored, _LIMIT))
        else:
            test = _array_has_fraction if isinstance(kind, types.Array) else _has_fraction
            wrong = self.context.compile_internal(self.builder, test, types.boolean(kind), [stored])
        is_array = isinstance(holder, types.Array)
        self._refuse(wrong, FRACTION.format("a fraction") if is_array else _WHOLE_LIST)

    def _is_made_here(self, array: Any) -> bool:
        *_, made = origins(self.func_ir, array)
        if getattr(made, "op", None) != "call":
            return False
        maker = next(origins(self.func_ir, made.func))
        return getattr(maker, "op", None) == "getattr" and maker.attr in _MAKERS

    def _exceeds(self, number: Any, limit: float) -> Any:
        """Return whether the number is beyond the limit, or is NaN."""
        size = self.builder.module.declare_intrinsic("llvm.fabs", [number.type])
        bound = llvm.Constant(number.type, limit)
        return self.builder.fcmp_unordered(">=", self.builder.call(size, [number]), bound)

    def _refuse(self, condition: Any, reason: str) -> None:
        code = self.func_ir.func_id.code
        lines = [step.line for step in instructions(code)]
        position = lines.index(self.loc.line) if self.loc.line in lines else 0
        with cgutils.if_unlikely(self.builder, condition):
            self.return_exception(GuardError, (reason, code_fingerprint(code), position))


class _ArithmeticGuard(_StoreGuard):
    def lower_binop(self, kind: Any, expression: Any, operation: Any) -> Any:
        result = super().lower_binop(kind, expression, operation)
        operands = [expression.lhs, expression.rhs]
        kinds = [self.typeof(operand.name) for operand in operands]
        plain = expression.immutable_fn if expression.op == "inplace_binop" else operation
        if plain is not operation and _holds(kinds[0], types.Integer):
            if _has_floats(kinds[1]) or plain is operator.truediv:
                self._refuse(cgutils.true_bit, FRACTION.format("floats"))
        elif kind == types.int64 and all(isinstance(each, types.Integer) for each in kinds):
            self._guard_whole(plain, expression, result)
        elif isinstance(kind, types.Float) and plain is operator.pow:
            self._refuse(self.builder.fcmp_unordered("uno", result, result), _UNDEFINED)
        return result

    def _guard_whole(self, operation: Any, expression: Any, result: Any) -> None:
        build = self.builder
        left, right = (self._as(v, types.int64) for v in (expression.lhs, expression.rhs))
        if operation is operator.mul:
            self._refuse(build.extract_value(build.smul_with_overflow(left, right), 1), _OVERFLOW)
        elif operation is operator.lshift:
            self._refuse(build.icmp_unsigned(">", right, right.type(63)), _OVERFLOW)
            self._refuse(build.icmp_signed("!=", build.ashr(result, right), left), _OVERFLOW)
        elif operation is operator.pow:
            self._refuse(build.icmp_signed("<", right, right.type(0)), _NEGATIVE_POWER)
            base, power = (self._as(v, types.float64) for v in (expression.lhs, expression.rhs))
            if isinstance(known := expression.static_rhs, int) and known > 0:
                self._refuse(self._exceeds(base, _LIMIT ** (1 / known)), _OVERFLOW)
            else:
                raised = build.module.declare_intrinsic("llvm.pow", [base.type])
                self._refuse(self._exceeds(build.call(raised, [base, power]), _LIMIT), _OVERFLOW)

    def lower_call(self, kind: Any, expression: Any) -> Any:
        result = super().lower_call(kind, expression)
        build = self.builder
        called = self.typeof(expression.func.name)
        function = getattr(called, "typing_key", None)
        floats = [
            self.loadvar(argument.name)
            for argument in expression.args
            if isinstance(self.typeof(argument.name), types.Float)
        ]
        is_math = getattr(function, "__module__", None) == "math"
        rounds = is_math or function is int or function is round
        if function is min or function is max:
            for number in floats:
                self._refuse(build.fcmp_unordered("uno", number, number), _NAN)
        elif isinstance(kind, types.Integer) and rounds and floats:
            self._refuse(self._exceeds(floats[0], _LIMIT), _UNDEFINED)
        elif isinstance(kind, types.Float) and isinstance(function, np.ufunc):
            self._refuse(build.fcmp_unordered("uno", result, result), _UNDEFINED)
        elif isinstance(kind, types.Float) and is_math:
            wrong = self._exceeds(result, math.inf)
            for number in floats:
                wrong = build.and_(wrong, build.not_(self._exceeds(number, math.inf)))
            self._refuse(wrong, _UNDEFINED)
        return result

    def _as(self, variable: Any, kind: Any) -> Any:
        value = self.loadvar(variable.name)
        return self.context.cast(self.builder, value, self.typeof(variable.name), kind)


def _holds(kind: Any, entries: type) -> bool:
    return isinstance(kind, types.Array) and isinstance(kind.dtype, entries)


def _has_floats(kind: Any) -> bool:
    is_sequence = isinstance(kind, types.Array | types.containers.UniTuple | types.containers.List)
    return isinstance(kind.dtype if is_sequence else kind, types.Float)


def _has_fraction(values: Any) -> bool:
    found = False
    for value in values:
        found |= value % 1 != 0
    return found


def _array_has_fraction(values: Any) -> bool:
    found = False
    for value in values.flat:
        found |= value % 1 != 0
    return found


@compiler_machinery.register_pass(mutates_CFG=True, analysis_only=False)
class GuardStores(typed_passes.NativeLowering):  # type: ignore[misc]
    _name = "adprun_guard_stores"
    lowering_class = _StoreGuard


@compiler_machinery.register_pass(mutates_CFG=True, analysis_only=False)
class GuardArithmetic(typed_passes.NativeLowering):  # type: ignore[misc]
    _name = "adprun_guard_arithmetic"
    lowering_class = _ArithmeticGuard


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
    """Yield the assignments of such expressions, each with its block."""
    function._definitions = ir_utils.build_definitions(function.blocks)
    for block in function.blocks.values():
        for statement in list(block.find_insts(ir.Assign)):
            if getattr(statement.value, "op", None) in kinds:
                yield block, statement


@compiler_machinery.register_pass(mutates_CFG=False, analysis_only=False)
class MendArithmetic(compiler_machinery.FunctionPass):  # type: ignore[misc]
    """Powers such as `2 ** -n` are floats, and `a[1:] += a[:-1]` reads `a` before it writes.

    An argument that is a tuple, such as an action, acts as an array where NumPy meets it. A whole
    coordinate of a state with real ones is read as an integer.
    """

    _name = "adprun_mend_arithmetic"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        function = state.func_ir
        kinds = "binop", "inplace_binop", "call", "getitem", "static_getitem"
        for block, statement in _expressions(function, *kinds):
            expression = statement.value
            place = statement.loc

            def before(value: Any, block: Any = block, statement: Any = statement) -> Any:
                variable = block.scope.redefine("$mended", statement.loc)
                position = next(k for k, each in enumerate(block.body) if each is statement)
                block.body.insert(position, ir.Assign(value, variable, statement.loc))
                return variable

            def widened(value: Any, other: Any = None, place: Any = place) -> Any:
                if not _is_tuple_argument(state, value):
                    return value
                operands = [value, other or before(ir.Const(None, place))]
                call = ir.Expr.call(before(ir.Global("beside", beside, place)), operands, (), place)
                return before(call)

            if expression.op.endswith("getitem"):
                if reads_whole_entry(function, state.args, expression):
                    as_whole = before(ir.Global("int64", np.int64, place))
                    statement.value = ir.Expr.call(as_whole, [before(expression)], (), place)
                continue
            if expression.op == "call":
                if getattr(next(origins(function, expression.func)), "attr", "") in _ON_ARRAYS:
                    expression.args = list(map(widened, expression.args))
                continue
            if expression.fn is not operator.contains:
                left = expression.lhs
                right = expression.rhs
                expression.lhs = widened(left, right)
                expression.rhs = widened(right, left)
            if expression.fn is operator.pow and _is_fractional(function, statement):
                one = before(ir.Const(1.0, place))
                expression.lhs = before(ir.Expr.binop(operator.mul, one, expression.lhs, place))
            elif expression.op == "inplace_binop" and _may_overlap(function, expression):
                detach = before(ir.Global("detached", _detached, place))
                expression.rhs = before(ir.Expr.call(detach, [expression.rhs], (), place))
        function._definitions = ir_utils.build_definitions(function.blocks)
        return True


def _is_tuple_argument(state: Any, variable: Any) -> bool:
    found = next(origins(state.func_ir, variable))
    kind = state.args[found.index] if isinstance(found, ir.Arg) else None
    return isinstance(kind, types.containers.BaseTuple) and all(
        isinstance(k, types.Number) for k in kind
    )


def _is_fractional(function: Any, power: Any) -> bool:
    """Return whether the exponent has a minus sign, or the power is at once part of a division."""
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
    """Refuse arithmetic on a list, unless its other side is a true array.

    Only then does a list act as an array in Python too.
    """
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
        if isinstance(found, ir.Global | ir.FreeVar):
            return holds_former_lists(found.value)
    return False
