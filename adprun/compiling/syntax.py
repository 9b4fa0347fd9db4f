"""A function's syntax tree: finding it, asking about it, and making more from templates."""

import ast
import copy
import functools
import linecache
from collections.abc import Iterator
from contextlib import suppress
from types import CodeType
from typing import Any, TypeAlias

from adprun.compiling.cache import instructions, names_in

Definition: TypeAlias = ast.FunctionDef | ast.Lambda
Comprehension: TypeAlias = ast.GeneratorExp | ast.ListComp
Body: TypeAlias = list[ast.stmt]


def outer_variables(function: Any) -> dict[str, Any]:
    """The globals and the variables of enclosing functions that it reads."""
    code, known = function.__code__, function.__globals__
    found = {name: known[name] for name in names_in(code)[0] if name in known}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # it has not been assigned yet
            found[name] = cell.cell_contents
    return found


def definition_of(code: CodeType) -> Definition | None:
    """A copy of its syntax tree, unless the file is missing or has been edited since."""
    for node in _definitions("".join(linecache.getlines(code.co_filename))):
        begins = min(each.lineno for each in [node, *getattr(node, "decorator_list", ())])
        if begins == code.co_firstlineno:
            with suppress(SyntaxError):  # it is not valid apart from its surroundings
                module = module_of([as_statement(copy.deepcopy(node))], code.co_filename)
                again = next(each for each in module.co_consts if isinstance(each, CodeType))
                if _gist(again) == _gist(code):
                    return copy.deepcopy(node)
    return None


@functools.lru_cache(maxsize=32)
def _definitions(source: str) -> list[Definition]:
    try:
        return [node for node in ast.walk(ast.parse(source)) if isinstance(node, Definition)]
    except SyntaxError:
        return []


def _gist(code: CodeType) -> list[str]:
    """Its names, constants and operators in order, which do not depend on its surroundings."""
    kinds = "LOAD", "STORE", "BINARY_OP", "COMPARE", "CONTAINS", "UNARY"
    return [
        repr(sorted(map(repr, name)) if isinstance(name, frozenset) else name)
        for step in instructions(code)
        if step.operation.startswith(kinds) and step.operation != "LOAD_CLOSURE"
        for name in (step.name if isinstance(step.name, tuple) else [step.name])
        if not isinstance(name, CodeType)
    ]


def as_statement(node: Definition) -> ast.FunctionDef:
    """Bare of whatever Python works out when it defines the function."""
    statement: Any = template("def function(): pass", node)[0]
    statement.name, statement.args = getattr(node, "name", "function"), node.args
    is_lambda = isinstance(node, ast.Lambda)
    statement.body = template("return VALUE", node, VALUE=node.body) if is_lambda else node.body
    node.args.defaults, node.args.kw_defaults = [], [None] * len(node.args.kwonlyargs)
    for argument in ast.walk(node.args):
        if isinstance(argument, ast.arg):
            argument.annotation = None
    return statement


def module_of(body: Body, filename: str) -> CodeType:
    module = ast.fix_missing_locations(ast.Module(body, []))
    return compile(module, filename, "exec", dont_inherit=True)


def template(text: str, place: Any, **parts: Any) -> Body:
    """Statements on the line of `place`, with each name in capitals replaced by its part."""

    class Filler(ast.NodeTransformer):
        def visit_Name(self, node: ast.Name) -> Any:
            return copy.deepcopy(parts.get(node.id, node))

    tree = ast.parse(text)
    for node in ast.walk(tree):
        ast.copy_location(node, place)
    return list(Filler().visit(tree).body)


def expression(text: str, place: Any, **parts: Any) -> Any:
    statement: Any = template(text, place, **parts)[0]
    return statement.value


def names_used(nodes: Any, context: type) -> set[str]:
    walked = (each for node in nodes for each in ast.walk(node))
    return {n.id for n in walked if isinstance(n, ast.Name) and isinstance(n.ctx, context)}


def own_nodes(node: ast.AST) -> Iterator[ast.AST]:
    """Those that are not in an inner scope."""
    for child in ast.iter_child_nodes(node):
        yield child
        if not isinstance(child, Definition | Comprehension):
            yield from own_nodes(child)


def is_starred(node: Any) -> bool:
    return isinstance(node, ast.Starred)


def is_repeat(node: Any) -> bool:
    """Such as `[0] * n`. A repeated list would be one list many times over, so that is left."""
    match node:
        case ast.BinOp(left=ast.List(elts=[item]) | ast.Tuple(elts=[item]), op=ast.Mult()):
            return isinstance(item, ast.Constant | ast.Name | ast.Attribute | ast.UnaryOp)
    return False


def inner_function(statement: Any) -> str:
    """The name of the inner function that it defines, if any."""
    if isinstance(statement, ast.Assign) and isinstance(statement.value, ast.Lambda):
        return getattr(statement.targets[0], "id", "")
    return statement.name if isinstance(statement, ast.FunctionDef) else ""


def is_pair(node: Any) -> bool:
    return (
        isinstance(node, ast.Tuple) and len(node.elts) == 2 and not any(map(is_starred, node.elts))
    )


def renamed(node: Any, names: dict[str, str]) -> Any:
    node = copy.deepcopy(node)
    for each in ast.walk(node):
        if isinstance(each, ast.Name):
            each.id = names.get(each.id, each.id)
    return node
