"""A function's syntax tree: finding it, asking about it, and making more from templates."""

import ast
import copy
import functools
import linecache
import warnings
from collections.abc import Iterator, Mapping
from contextlib import suppress
from itertools import product
from types import CodeType
from typing import Any, TypeAlias

from adprun.compiling.cache import names_in, nested_code

Definition: TypeAlias = ast.FunctionDef | ast.Lambda
Comprehension: TypeAlias = ast.GeneratorExp | ast.ListComp
Body: TypeAlias = list[ast.stmt]

RESERVED = "_adprun_"  # begins every name that a template brings
BUILT_INS = "len", "list", "range", "sorted", "StopIteration", "ValueError"  # that templates use
_NAME_FIELDS: dict[type, str] = {ast.Name: "id", ast.arg: "arg", ast.FunctionDef: "name"}


def outer_variables(function: Any) -> dict[str, Any]:
    """Return the globals and the variables of enclosing functions that it reads."""
    code = function.__code__
    known = function.__globals__
    found = {name: known[name] for name in names_in(code)[0] if name in known}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # it has not been assigned yet
            found[name] = cell.cell_contents
    return found


def definition_of(function: Any) -> Definition | None:
    """Return a copy of its syntax tree, or None if no source gives the code that it has today.

    The text that Python remembers comes first, since the file may have been edited since it was
    imported. Then comes the file as it stands, since the module may have been reloaded.
    """
    code = function.__code__
    files = dict.fromkeys([code.co_filename, function.__globals__.get("__file__") or ""])
    for is_fresh, file in product((False, True), files):
        if is_fresh:
            linecache.checkcache(file)
        if node := _definition_in("".join(linecache.getlines(file)), code):
            return copy.deepcopy(node)
    return None


@functools.lru_cache(maxsize=1024)
def _definition_in(source: str, code: CodeType) -> Definition | None:
    """Return the definition that compiles to exactly this code; the nearest, if several do."""
    alike = [
        (abs(_first_line(node) - code.co_firstlineno), place, node, statement)
        for place, (node, statement) in enumerate(_definitions(source))
        if getattr(node, "name", "<lambda>") == code.co_name
    ]
    for *_, node, statement in sorted(alike):
        if any(_essence(each) == _essence(code) for each in _compilations(source, statement, node)):
            return node
    return None


@functools.lru_cache(maxsize=32)
def _definitions(source: str) -> list[tuple[Definition, ast.stmt]]:
    """Return every function in the text, each with the statement of the module that holds it."""
    try:
        statements = ast.parse(source).body
    except (SyntaxError, ValueError):
        return []
    return [
        (node, statement)
        for statement in statements
        for node in ast.walk(statement)
        if isinstance(node, Definition)
    ]


def _compilations(source: str, statement: ast.stmt, node: Definition) -> Iterator[CodeType]:
    """Yield its code as an import compiles it, as a notebook does, and as %autoreload does."""
    place = getattr(node, "name", "<lambda>"), _first_line(node)
    for whole in (source, statement):
        found = [each for each in _compiled(whole) if (each.co_name, each.co_firstlineno) == place]
        on_its_line = [each for each in found if _lies_within(each, node)]
        yield from on_its_line if len(found) > 1 else found
    yield from (each for each in _compiled(ast.unparse(node)) if each.co_name == place[0])


@functools.lru_cache(maxsize=64)
def _compiled(text: str | ast.stmt) -> list[CodeType]:
    tree = text if isinstance(text, str) else ast.Module([text], [])
    with suppress(SyntaxError), warnings.catch_warnings(action="ignore"):
        return list(nested_code(compile(tree, "<source>", "exec", dont_inherit=True)))
    return []


def _lies_within(code: CodeType, node: Definition) -> bool:
    """Tell apart some lambdas that share a line, by where the last step of each begins."""
    places = [(line, column) for line, _, column, end in code.co_positions() if line and end]
    span = (node.lineno, node.col_offset), (node.end_lineno, node.end_col_offset)
    return all(span[0] <= place <= span[1] for place in places)


def _first_line(node: Definition) -> int:
    return min(each.lineno for each in [node, *getattr(node, "decorator_list", ())])


def _essence(value: Any) -> Any:
    """Return all that decides what some code does, without its lines, its file or its flags."""
    if isinstance(value, CodeType):
        names = value.co_names, value.co_varnames, value.co_freevars, value.co_cellvars
        return value.co_code, value.co_exceptiontable, names, _essence(value.co_consts)
    if isinstance(value, tuple):
        return tuple(map(_essence, value))
    return sorted(map(repr, value)) if isinstance(value, frozenset) else repr(value)


def as_statement(node: Definition) -> ast.FunctionDef:
    """Return a definition bare of whatever Python works out when it defines the function."""
    statement: Any = template("def function(): pass", node)[0]
    statement.name = getattr(node, "name", "function")
    statement.args = node.args
    is_lambda = isinstance(node, ast.Lambda)
    statement.body = template("return VALUE", node, VALUE=node.body) if is_lambda else node.body
    node.args.defaults = []
    node.args.kw_defaults = [None] * len(node.args.kwonlyargs)
    for argument in ast.walk(node.args):
        if isinstance(argument, ast.arg):
            argument.annotation = None
    return statement


def module_of(body: Body, filename: str) -> CodeType:
    module = ast.fix_missing_locations(ast.Module(body, []))
    return compile(module, filename, "exec", dont_inherit=True)


def template(text: str, place: Any, tag: int = 0, **parts: Any) -> Body:
    """Return statements on the line of `place`, with each name in capitals replaced by its part.

    It is hygienic. A name such as `_found_` is a variable of the template's own, which becomes one
    that no user has, and that only templates with the same `tag` share. A built-in name becomes one
    that no user's variable can hide.
    """

    class Filler(ast.NodeTransformer):
        def visit_Name(self, node: ast.Name) -> Any:
            if node.id in BUILT_INS:
                node.id = RESERVED + node.id
            elif node.id[0] == node.id[-1] == "_":
                node.id = temporary(node.id, tag)
            return copy.deepcopy(parts.get(node.id, node))

    tree = ast.parse(text)
    for node in ast.walk(tree):
        ast.copy_location(node, place)
    return list(Filler().visit(tree).body)


def expression(text: str, place: Any, tag: int = 0, **parts: Any) -> Any:
    statement: Any = template(text, place, tag, **parts)[0]
    return statement.value


def temporary(name: str, tag: int) -> str:
    """Return a name that is like this one, but that no user has."""
    return f"{RESERVED}{original_name(name).strip('_')}_{tag}"


def original_name(name: str) -> str:
    """Return the name that a temporary one was made from; any other as it is."""
    return name.removeprefix(RESERVED).rpartition("_")[0] if name.startswith(RESERVED) else name


def variables_of(scope: ast.AST) -> set[str]:
    """Return the names that a function or a comprehension binds for itself."""
    nodes = list(own_nodes(scope))
    stored = {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
    named = {n.name for n in nodes if isinstance(n, ast.FunctionDef)}
    shared = {name for n in nodes if isinstance(n, ast.Nonlocal | ast.Global) for name in n.names}
    if isinstance(scope, Comprehension):  # `:=` there binds a name of the function
        return names_used([clause.target for clause in scope.generators], ast.Store)
    return (stored | named | {n.arg for n in nodes if isinstance(n, ast.arg)}) - shared


def with_variables_renamed(scope: Any, names: Mapping[str, str]) -> Any:
    """Return a copy of an inner scope in which some of its own variables have other names."""
    copied = renamed(scope, names)
    if isinstance(scope, Comprehension):  # Python works these out in the scope around it
        copied.generators[0].iter = scope.generators[0].iter
    else:
        copied.args.defaults = scope.args.defaults
        copied.args.kw_defaults = scope.args.kw_defaults
    if isinstance(scope, ast.FunctionDef):
        copied.name = scope.name
    return copied


def unshadow(node: ast.AST, taken: set[str], tags: Iterator[int]) -> None:
    """Rename each inner scope's variables that hide a `taken` name, or one of a scope around it.

    After that a name means one thing, so code can be moved from one scope to another.
    """

    class Renamer(ast.NodeTransformer):
        def visit(self, inner: ast.AST) -> Any:
            if not isinstance(inner, Definition | Comprehension):
                return self.generic_visit(inner)
            hiding = sorted(variables_of(inner) & taken)
            inner = with_variables_renamed(inner, {n: temporary(n, next(tags)) for n in hiding})
            unshadow(inner, taken | variables_of(inner), tags)
            return inner

    Renamer().generic_visit(node)


def names_used(nodes: Any, context: type) -> set[str]:
    walked = (each for node in nodes for each in ast.walk(node))
    return {n.id for n in walked if isinstance(n, ast.Name) and isinstance(n.ctx, context)}


def own_nodes(node: ast.AST) -> Iterator[ast.AST]:
    """Yield the nodes that are not in an inner scope."""
    for child in ast.iter_child_nodes(node):
        yield child
        if not isinstance(child, Definition | Comprehension):
            yield from own_nodes(child)


def is_starred(node: Any) -> bool:
    return isinstance(node, ast.Starred)


def is_repeat(node: Any) -> bool:
    """Return whether it is like `[0] * n`. A repeated list is one list many times, and is not."""
    match node:
        case ast.BinOp(left=ast.List(elts=[item]) | ast.Tuple(elts=[item]), op=ast.Mult()):
            return isinstance(item, ast.Constant | ast.Name | ast.Attribute | ast.UnaryOp)
    return False


def inner_function(statement: Any) -> str:
    """Return the name of the inner function that it defines, if any."""
    if isinstance(statement, ast.Assign) and isinstance(statement.value, ast.Lambda):
        return getattr(statement.targets[0], "id", "")
    return statement.name if isinstance(statement, ast.FunctionDef) else ""


def is_pair(node: Any) -> bool:
    return (
        isinstance(node, ast.Tuple) and len(node.elts) == 2 and not any(map(is_starred, node.elts))
    )


def renamed(node: Any, names: Mapping[str, str]) -> Any:
    """Return a copy with other names, where they are bound as well as where they are read."""
    node = copy.deepcopy(node)
    for each in ast.walk(node):
        field = _NAME_FIELDS.get(type(each))
        if field and getattr(each, field) in names:
            setattr(each, field, names[getattr(each, field)])
    return node
