"""The lines of a model that cannot be compiled, found by reading them: all at once, and quickly.

Only what is certain is reported. A clash of types shows later, when the compiler meets it.
"""

import ast
import builtins
import enum
import inspect
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any

from numba.core.registry import cpu_target

from adprun.compiling.cache import is_from_library, is_namespace, is_users
from adprun.compiling.constants import frozen, is_container, is_record
from adprun.compiling.counts import METHODS, law_name
from adprun.compiling.methods import bind
from adprun.compiling.rewriting import REWRITTEN_CALLS
from adprun.compiling.syntax import definition_of, outer_variables
from adprun.core.errors import source_line

BEFOREHAND = "work it out beforehand in check(), and store the numbers on self"
_SYNTAX = {
    ast.Import: "an import cannot be compiled; move it to the top of the file",
    ast.ImportFrom: "an import cannot be compiled; move it to the top of the file",
    ast.ClassDef: "a class cannot be made here; move it to the top of the file",
    ast.SetComp: "a set cannot be built by a comprehension; use a list, or count in an array",
}
_MENDS = {
    "super": "call the base class by name, as in Base.transition(self, state, action, event)",
    "itertools": "write the loops out, or make the list in check() and store it on self",
    "copy": "use state.copy(), or list(state)",
    "deque": "use a list, or slices of the state",
    "Counter": "count in an array from np.zeros",
    "comb": "use math.comb",
    "factorial": "use math.factorial",
}
_ABSENT = object()


def obstacles(owner: Any, methods: Iterable[Any]) -> list[str]:
    """Return each such line of these methods and their helpers, with why and what to write."""
    waiting = [getattr(method, "__func__", method) for method in methods]
    waiting = [function for function in waiting if inspect.isfunction(function)]
    unusable = bind(owner, waiting).unusable
    seen = set()
    found: set[tuple[str, int, str]] = set()
    while waiting:
        if (function := waiting.pop(0)) in seen or not is_users(function):
            continue
        seen.add(function)
        reader = _Reader(function, owner, unusable)
        for line, reason in reader.faults():
            found.add((function.__code__.co_filename, line, reason))
        waiting += reader.helpers
    return [f"{source_line(name, line)}: {reason}." for name, line, reason in sorted(found)]


class _Reader:
    """Reads one function's source, and notes the `helpers` that it calls."""

    def __init__(self, function: Any, owner: Any, unusable: dict[str, Any]) -> None:
        self.helpers: list[Any] = []
        self._code = function.__code__
        self._unusable = unusable
        self._definition = definition_of(function)
        self._known = {**vars(builtins), **outer_variables(function)}
        for node in ast.walk(self._definition) if self._definition else ():
            is_stored = isinstance(getattr(node, "ctx", None), ast.Store)
            if is_stored or isinstance(node, ast.arg | ast.FunctionDef):
                names = (getattr(node, key, "") for key in ("id", "arg", "name"))
                self._known.pop("".join(names), None)
        if "self" in function.__code__.co_varnames[:1]:
            self._known["self"] = owner
        self._owner = owner

    def faults(self) -> Iterator[tuple[int, str]]:
        body = self._definition.body if self._definition else []
        for node in body if isinstance(body, list) else [body]:
            yield from self._faults_in(node)

    def _faults_in(self, node: Any) -> Iterator[tuple[int, str]]:
        parts: list[Any] = list(ast.iter_child_nodes(node))
        if isinstance(node, ast.Name | ast.Attribute) and isinstance(node.ctx, ast.Load):
            if (value := self._value(node)) is not _ABSENT:
                parts = []
                if reason := self._objection(node, value):
                    yield node.lineno, reason
        elif type(node) in _SYNTAX:
            yield node.lineno, _SYNTAX[type(node)]
        elif isinstance(node, ast.FormattedValue) and node.format_spec:
            yield node.lineno, "a number cannot be formatted; leave the format out"
        elif isinstance(node, ast.With) and "objmode" not in ast.unparse(node.items[0]):
            yield node.lineno, "`with` cannot be compiled; leave it out"
        elif isinstance(node, ast.ExceptHandler) and node.type:
            parts = node.body
            if node.name or ast.unparse(node.type) != "Exception":
                yield node.lineno, "one kind of error cannot be caught; test for the case with `if`"
        elif (
            isinstance(node, ast.If | ast.IfExp) and self._may_be_pruned(node.test)
        ) or isinstance(node, ast.Raise | ast.Assert | ast.With | ast.arguments):
            parts = []
        elif isinstance(node, ast.AnnAssign):
            parts = [node.value] if node.value else []
        for part in parts:
            yield from self._faults_in(part)

    def _may_be_pruned(self, test: ast.expr) -> bool:
        """Return whether a test is about constants, so that the compiler may never see a branch."""
        read = [node for node in ast.walk(test) if isinstance(node, ast.Name | ast.Attribute)]
        values = [(node, self._value(node)) for node in read]
        return all(value is not _ABSENT for _, value in values) and any(
            isinstance(value, str | None) or (isinstance(node, ast.Name) and value in (True, False))
            for node, value in values
            if isinstance(value, str | int | None)
        )

    def _value(self, node: Any) -> Any:
        """Return the value of a dotted name that leads through modules, classes or `self`."""
        if isinstance(node, ast.Name):
            return self._known.get(node.id, _ABSENT)
        if not isinstance(node, ast.Attribute):
            return _ABSENT
        base = self._value(node.value)
        if base is self._owner or inspect.ismodule(base) or is_namespace(base):
            with suppress(Exception):
                return getattr(base, node.attr)
        return _ABSENT

    def _objection(self, node: Any, value: Any) -> str:
        """Return why compiled code cannot use what a name holds, or no text if it can."""
        name = ast.unparse(node)
        is_chance = inspect.ismethod(value) and value.__name__ in METHODS
        if law_name(value) or (is_chance and law_name(value.__self__)):
            return ""
        function = getattr(value, "__func__", value)
        if inspect.isfunction(function) and not is_from_library(function):
            self.helpers.append(function)
            if is_users(function) and not _is_installed_with(function, "pandas"):
                return ""
        if name.startswith("self.") and name.count(".") == 1 and not callable(value):
            if node.attr not in self._unusable:
                return ""
        elif value is self._owner or name in REWRITTEN_CALLS or _can_be_compiled(value):
            return ""
        if is_container(value):
            return f"{name} mixes kinds of item; keep to numbers, or to tuples of one length"
        if not callable(value):
            mend = ".to_numpy()" if hasattr(value, "iloc") else "the numbers that you need of it"
            return f"{name} is a {type(value).__name__}; in check(), store {mend} on self"
        words = [*name.split(".")[::-1], str(getattr(value, "__module__", ""))]
        mend = next((_MENDS[word] for word in words if word in _MENDS), BEFOREHAND)
        return f"{name} cannot be compiled; {mend}"


def _is_installed_with(function: Any, package: str) -> bool:
    return str(function.__module__).partition(".")[0] == package


def _can_be_compiled(value: Any) -> bool:
    if is_namespace(value) or is_record(value) or isinstance(value, enum.Enum | enum.EnumType):
        return True
    if is_container(value):
        return frozen(value) is not None
    if inspect.isfunction(value) and _is_installed_with(value, "adprun"):
        return True
    context = cpu_target.typing_context
    for _ in range(2):  # numba learns most of what it knows only when asked to
        with suppress(Exception):
            return context.resolve_value_type(value) is not None
        context.refresh()
        cpu_target.target_context.refresh()
    return False
