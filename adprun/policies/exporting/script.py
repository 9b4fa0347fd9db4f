"""A Python file under construction, and the user's own methods carried over into it.

Nothing of the user's is pasted into the text as it stands. A label becomes a literal, a name
becomes a plain identifier, and a method is parsed and written out again.
"""

import ast
import builtins
import enum
import inspect
import keyword
import math
import re
import textwrap
from collections.abc import Callable, Iterable
from pprint import pformat
from types import ModuleType
from typing import Any

import numpy as np

from adprun.core.arrays import Array

# An array with more numbers than this goes in the file of arrays.
INLINE_NUMBERS = 100
WIDTH = 100
_MODULES = {"numpy", "math"}
# Those that the generated code uses itself, besides Python's own.
_RESERVED = {"act", "state", "stage", "world", "time", "np", "wanted", "each", "rng", "ARRAYS"}


class NotPortableError(Exception):
    """Something of the model's cannot be written in a file that needs only NumPy."""


def plain(value: Any, strict: bool = False) -> Any:
    """Return a value as Python's own types. Any other object becomes its name, unless `strict`."""
    value = value.item() if isinstance(value, np.generic) else value
    for kind in (bool, int, float, str):
        if isinstance(value, kind):
            return kind(value.value if isinstance(value, enum.Enum) else value)
    for container in (tuple, list, set, frozenset):
        if isinstance(value, container):
            return container(plain(item, strict) for item in value)
    if isinstance(value, dict):
        return {plain(key, strict): plain(item, strict) for key, item in value.items()}
    if value is None or isinstance(value, range):
        return value
    if strict:
        raise NotPortableError(f"it uses a {type(value).__name__}")
    return str(value)


def literal(value: Any) -> str:
    """Return the text of a label, or of a collection of them."""
    return _spelt(plain(value))


def _spelt(value: Any) -> str:
    """Return the text of a plain value, in which a number that is not finite is spelt as a call."""
    text = pformat(value, width=WIDTH - 10, compact=True, sort_dicts=False)
    if not re.search(r"\b(inf|nan)\b", text):
        return text
    tree = ast.parse(text, mode="eval")
    for node in ast.walk(tree):
        if isinstance(node, ast.Name) and node.id in ("inf", "nan"):
            node.id = f"float({node.id!r})"
    return ast.unparse(tree)


class Script:
    """Imports, constants and functions, each with a name of its own. The last added come first."""

    def __init__(self) -> None:
        self.arrays: dict[str, Array] = {}
        self.may_store_arrays = True
        self._imports: set[str] = set()
        self._constants: list[str] = []
        self._functions: list[str] = []
        self._taken = _RESERVED | set(dir(builtins))
        self._carried: dict[Any, str] = {}

    def name(self, wanted: str) -> str:
        """Return an identifier that is like the wanted text, and that nothing else has."""
        name = re.sub(r"[^A-Za-z0-9]+", "_", wanted).strip("_")[:40] or "x"
        name = f"x{name}" if name[0].isdigit() else name
        while name in self._taken or keyword.iskeyword(name):
            name += "_"
        self._taken.add(name)
        return name

    def use_numpy(self) -> None:
        self._imports.add("import numpy as np")

    def assign(self, wanted: str, text: str) -> str:
        """Add a constant with this text, and return its name."""
        name = self.name(wanted.upper())
        indented = text.replace("\n", "\n" + " " * (len(name) + 3))
        self._constants.append(f"{name} = {indented}")
        return name

    def constant(self, wanted: str, value: Any) -> str:
        """Add a constant with this value, once, and return its name."""
        if (key := (wanted, id(value))) not in self._carried:
            is_array = isinstance(value, np.ndarray)
            text = self.array(wanted, value) if is_array else _spelt(plain(value, strict=True))
            self._carried[key] = self.assign(wanted, text)
        return self._carried[key]

    def array(self, wanted: str, array: Array, may_inline: bool = True) -> str:
        """Return an expression for an array."""
        if array.dtype.kind not in "biufU":
            raise NotPortableError(f"{wanted} is an array of objects")
        self.use_numpy()
        if (may_inline and 0 < array.size <= INLINE_NUMBERS) or not self.may_store_arrays:
            return f"np.array({_spelt(array.tolist())}, {array.dtype.str[1:]!r})"
        key = self.name(f"{wanted}_array")
        self.arrays[key] = array
        return f"ARRAYS[{key!r}]"

    def function(self, lines: Iterable[str]) -> None:
        self._functions.append("\n".join(lines))

    def template(self, *functions: Callable[..., Any]) -> None:
        """Add some of our own functions, under their own names."""
        self.use_numpy()
        for function in functions:
            self._taken.add(function.__name__)
            self._functions.append(ast.unparse(_definition(function)))

    def carry(self, function: Any) -> str:
        """Add a user's function or bound method, with all that it reads. Return its name."""
        owner = getattr(function, "__self__", None)
        function = getattr(function, "__func__", function)
        if function not in self._carried:
            definition = _definition(function)
            definition.name = self._carried[function] = self.name(function.__name__)
            _Carrier(self, function, owner, definition).visit(definition)
            self._functions.append(ast.unparse(definition))
        return self._carried[function]

    def module(self, name: str, module: ModuleType) -> None:
        if module.__name__ not in _MODULES:
            raise NotPortableError(f"it uses {module.__name__}")
        alias = "" if name == module.__name__ else f" as {name}"
        self._imports.add(f"import {module.__name__}{alias}")

    def named_tuple(self, wanted: str, fields: Iterable[str]) -> str:
        """Add a class of tuples whose items have these names, once. Return its name."""
        if wanted not in self._carried:
            name = self._carried[wanted] = self.name(wanted)
            items = (
                f"    {field} = property(lambda self: self[{k}])" for k, field in enumerate(fields)
            )
            self.function([f"class {name}(tuple):", *items])
        return self._carried[wanted]

    def text(self) -> str:
        head = ["\n".join(sorted(self._imports))]
        loading = ['ARRAYS = dict(np.load(__file__.removesuffix(".py") + ".npz"))'] * bool(
            self.arrays
        )
        head.append("\n".join([*loading, *self._constants]))
        parts = ["\n\n".join(filter(None, head)), *reversed(self._functions)]
        return "\n\n\n".join(filter(None, parts)) + "\n"


def _definition(function: Any) -> ast.FunctionDef:
    """Return a function's parsed source, without its decorators and annotations."""
    try:
        definition = ast.parse(textwrap.dedent(inspect.getsource(function))).body[0]
    except (OSError, TypeError, SyntaxError):
        raise NotPortableError(f"the source of {function.__name__} cannot be read") from None
    if not isinstance(definition, ast.FunctionDef):
        raise NotPortableError(f"{function.__name__} is not an ordinary function")
    definition.decorator_list = []
    definition.returns = None
    for node in ast.walk(definition):
        if isinstance(node, ast.arg):
            node.annotation = None
    return definition


class _Carrier(ast.NodeTransformer):
    """Rewrites a method as a function. What it reads of `self` or its module joins the script."""

    def __init__(
        self, script: Script, function: Any, owner: Any, definition: ast.FunctionDef
    ) -> None:
        self._script = script
        self._owner = owner
        self._self = definition.args.args.pop(0).arg if owner is not None else None
        cells = (cell.cell_contents for cell in function.__closure__ or ())
        self._outside = function.__globals__ | dict(
            zip(function.__code__.co_freevars, cells, strict=True)
        )
        nodes = list(ast.walk(definition))
        self._locals = {node.arg for node in nodes if isinstance(node, ast.arg)}
        self._locals |= {
            n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)
        }
        if any(isinstance(node, ast.Import | ast.ImportFrom | ast.Global) for node in nodes):
            raise NotPortableError(f"{function.__name__} imports something, or sets a global")

    def visit_Attribute(self, node: ast.Attribute) -> Any:
        if isinstance(node.value, ast.Name):
            if node.value.id == self._self:
                return self._standing_for(node.attr, getattr(self._owner, node.attr))
            if isinstance(kind := self._read(node.value.id), enum.EnumType):
                return self._standing_for(node.attr, getattr(kind, node.attr))
        return self.generic_visit(node)

    def visit_Name(self, node: ast.Name) -> Any:
        if node.id == self._self:
            raise NotPortableError("it hands the model itself to other code")
        if node.id in self._locals or node.id not in self._outside:
            return node
        if isinstance(value := self._outside[node.id], ModuleType):
            self._script.module(node.id, value)
            return node
        return self._standing_for(node.id, value)

    def _read(self, name: str) -> Any:
        return None if name in self._locals else self._outside.get(name)

    def _standing_for(self, name: str, value: Any) -> ast.expr:
        if getattr(math, name, None) is value:
            self._script.module("math", math)
            return ast.Name(f"math.{name}")
        is_function = inspect.isfunction(value) or inspect.ismethod(value)
        new = self._script.carry(value) if is_function else self._script.constant(name, value)
        if new in self._locals:
            raise NotPortableError(f"it has two things named {new}")
        return ast.Name(new)


def needs_array(function: Any, argument: str) -> bool:
    """Return whether a function does more with an argument than a tuple could bear."""
    definition = _definition(getattr(function, "__func__", function))
    harmless = set()
    for node in ast.walk(definition):
        match node:
            case ast.Subscript(ctx=ast.Load(), slice=ast.Constant() | ast.UnaryOp() | ast.BinOp()):
                harmless.add(node.value)
            case ast.Call(func=ast.Name(id="sum" | "len" | "min" | "max" | "zip")):
                harmless |= {a.value if isinstance(a, ast.Subscript) else a for a in node.args}
    uses = (n for n in ast.walk(definition) if isinstance(n, ast.Name) and n.id == argument)
    return not harmless.issuperset(uses)
