"""A user's function, said again in the Python that numba knows, with the same meaning.

numba has no generators and no stars. So each such expression is *lifted*: it becomes a call of a
new function that takes the local variables which it reads, and runs a plain loop. For example,

    sum(h * x for x in state)      calls      def lifted(h, state):
                                                  found = 0
                                                  for x in state:
                                                      found = found + h * x
                                                  return found

A tuple whose length only shows at run time becomes a list. One that is stored straight into an
array is gathered on the stack, and allocates nothing. Every line keeps its number.
"""

import ast
import copy
import enum
import functools
import linecache
from collections.abc import Callable, Iterator
from contextlib import suppress
from types import CodeType, FunctionType
from typing import Any, TypeAlias

import numpy as np

from adprun.compiling.cache import instructions, names_in
from adprun.compiling.intrinsics import stack_like
from adprun.compiling.sequences import are_equal, as_key, fill, settle

Definition: TypeAlias = ast.FunctionDef | ast.Lambda
_Comprehension = ast.GeneratorExp | ast.ListComp
_Body: TypeAlias = list[ast.stmt]

_HELPERS = {
    "_np_": np,
    "_as_key_": as_key,
    "_are_equal_": are_equal,
    "_fill_": fill,
    "_settle_": settle,
    "_stack_": stack_like,
}
REWRITTEN_CALLS = {"sum", "any", "all", "min", "max", "tuple", "math.prod"}
_REWRITTEN = "_rewritten_"  # among a function's globals
# What begins each, what is done with an item, and what ends it.
_REDUCTIONS = {
    "sum": ("_found_ = START", "_found_ = _found_ + ITEM", "return _found_"),
    "prod": ("_found_ = 1", "_found_ = _found_ * ITEM", "return _found_"),
    "any": ("", "if ITEM: return True", "return False"),
    "all": ("", "if not ITEM: return False", "return True"),
}
_EXTREME = """
_item_ = ITEM
_key_ = KEY
if _key_ != _key_: raise ValueError("min or max is given NaN")
if _none_ or _key_ {} _best_: _none_, _found_, _best_ = False, _item_, _key_
"""
_KINDS = {"int": "int64", "float": "float64", "bool": "bool_"}
_JOINERS = {"concatenate", "hstack"}
_TAKING_ARRAYS = {
    "argmax",
    "argmin",
    "cumsum",
    "dot",
    "max",
    "maximum",
    "mean",
    "min",
    "minimum",
    "prod",
    "sum",
}
_GATHER = """
if _count_ < len(_found_): _found_[_count_] = ITEM
_count_ += 1
"""


def rewritten(function: Any, in_place: bool = False) -> Any:
    """The function itself if it needs no change, or if its source is not at hand.

    With `in_place`, `return next_state, reward` moves the argument after `self` instead.
    """
    if _REWRITTEN in function.__globals__:
        return function
    code, outer = function.__code__, outer_variables(function)
    enums = {name: kind for name, kind in outer.items() if isinstance(kind, enum.EnumType)}
    module = _module(code, code.co_filename, frozenset(outer), frozenset(enums), in_place)
    if module is None:
        return function
    scope = {**outer, **_HELPERS, _REWRITTEN: True, "__name__": function.__module__}
    for name, kind in enums.items():
        scope[f"_{name}_by_value_"] = {member.value: member for member in list[Any](kind)}
    *lifted, main = (each for each in module.co_consts if isinstance(each, CodeType))
    scope |= {each.co_name: FunctionType(each, scope) for each in lifted}
    result = FunctionType(main, scope, None, function.__defaults__)
    result.__kwdefaults__ = function.__kwdefaults__
    return result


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
                module = _compiled([_as_statement(copy.deepcopy(node))], code.co_filename)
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


def _as_statement(node: Definition) -> ast.FunctionDef:
    """Bare of whatever Python works out when it defines the function."""
    statement: Any = _template("def function(): pass", node)[0]
    statement.name, statement.args = getattr(node, "name", "function"), node.args
    is_lambda = isinstance(node, ast.Lambda)
    statement.body = _template("return VALUE", node, VALUE=node.body) if is_lambda else node.body
    node.args.defaults, node.args.kw_defaults = [], [None] * len(node.args.kwonlyargs)
    for argument in ast.walk(node.args):
        if isinstance(argument, ast.arg):
            argument.annotation = None
    return statement


def _compiled(body: _Body, filename: str) -> CodeType:
    module = ast.fix_missing_locations(ast.Module(body, []))
    return compile(module, filename, "exec", dont_inherit=True)


@functools.lru_cache(maxsize=1024)
def _module(
    code: CodeType, filename: str, outer: frozenset[str], enums: frozenset[str], in_place: bool
) -> CodeType | None:
    """The lifted functions, and then the main one."""
    if (node := definition_of(code)) is None:
        return None
    main = _as_statement(node)
    before, rewriter = ast.dump(main), _Rewriter(main, outer, enums)
    if in_place:
        rewriter.move_in_place(main)
    rewriter.generic_visit(main)
    return None if ast.dump(main) == before else _compiled([*rewriter.lifted, main], filename)


def _template(text: str, place: Any, **parts: Any) -> _Body:
    """Statements on the line of `place`, with each name in capitals replaced by its part."""

    class Filler(ast.NodeTransformer):
        def visit_Name(self, node: ast.Name) -> Any:
            return copy.deepcopy(parts.get(node.id, node))

    tree = ast.parse(text)
    for node in ast.walk(tree):
        ast.copy_location(node, place)
    return list(Filler().visit(tree).body)


def _expression(text: str, place: Any, **parts: Any) -> Any:
    statement: Any = _template(text, place, **parts)[0]
    return statement.value


def _names(nodes: Any, context: type) -> set[str]:
    walked = (each for node in nodes for each in ast.walk(node))
    return {n.id for n in walked if isinstance(n, ast.Name) and isinstance(n.ctx, context)}


def _own_nodes(node: ast.AST) -> Iterator[ast.AST]:
    """Those that are not in an inner scope."""
    for child in ast.iter_child_nodes(node):
        yield child
        if not isinstance(child, Definition | _Comprehension):
            yield from _own_nodes(child)


def _is_starred(node: Any) -> bool:
    return isinstance(node, ast.Starred)


def _is_pair(node: Any) -> bool:
    return (
        isinstance(node, ast.Tuple) and len(node.elts) == 2 and not any(map(_is_starred, node.elts))
    )


class _Rewriter(ast.NodeTransformer):
    def __init__(self, main: ast.FunctionDef, outer: frozenset[str], enums: frozenset[str]) -> None:
        self.lifted: _Body = []
        self._outer, self._enums, self._moved = outer, enums, ""
        self._arguments = [argument.arg for argument in main.args.args]
        self._locals = self._variables_of(main)
        self._sequences: set[str] = set()  # variables that only ever hold a list or a tuple
        self._find_sequences(main)

    def move_in_place(self, main: ast.FunctionDef) -> None:
        returns = [node for node in _own_nodes(main) if isinstance(node, ast.Return)]
        if len(self._arguments) > 1 and any(_is_pair(node.value) for node in returns):
            main.body[:0] = _template(f"_state_ = {self._arguments[1]}", main)
            self._moved = "_state_"
            self._locals.add(self._moved)

    # Scopes

    def visit_FunctionDef(self, node: Any) -> Any:
        saved = self._locals, self._sequences, self._moved
        own = self._variables_of(node)
        self._locals, self._sequences, self._moved = self._locals | own, self._sequences - own, ""
        self.generic_visit(node)
        self._locals, self._sequences, self._moved = saved
        return node

    visit_Lambda = visit_ListComp = visit_GeneratorExp = visit_FunctionDef  # noqa: N815

    @staticmethod
    def _variables_of(node: ast.AST) -> set[str]:
        own = list(_own_nodes(node))
        stored = {n.id for n in own if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
        named = {n.name for n in own if isinstance(n, ast.FunctionDef)}
        return stored | named | {n.arg for n in own if isinstance(n, ast.arg)}

    def _find_sequences(self, main: ast.FunctionDef) -> None:
        """Take every variable for one, and strike out those that are given anything else."""
        own = list(_own_nodes(main))
        given = {node.targets[0]: node.value for node in own if isinstance(node, ast.Assign)}
        starred = {node.value for node in own if isinstance(node, ast.Starred)}
        stores = [n for n in own if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)]
        self._sequences = {name.id for name in stores} - set(self._arguments)
        while others := self._sequences & {
            name.id
            for name in stores
            if not (name in starred or self._is_sequence(given.get(name)))
        }:
            self._sequences -= others

    def _lift(self, body: _Body, place: ast.AST) -> Any:
        """The call of a new function with this body."""
        function: Any = _template("def lifted(): pass", place)[0]
        taken = sorted(_names(body, ast.Load) & self._locals)
        function.args.args, function.body = [ast.arg(name) for name in taken], body
        self.visit_FunctionDef(function)
        function.name = f"_lifted_{len(self.lifted)}_"
        self.lifted.append(function)
        return _expression(f"{function.name}({', '.join(taken)})", place)

    def _builtin(self, node: Any) -> str:
        """The name of the built-in function that it calls, if any."""
        if not isinstance(node, ast.Call):
            return ""
        if ast.unparse(node.func) == "math.prod":
            return "prod"
        name = getattr(node.func, "id", "")
        return "" if name in self._locals or name in self._outer else name

    # Lists and tuples

    def _is_sequence(self, node: Any) -> bool:
        """Whether it is sure to be a list or a tuple in Python, and not an array."""
        match node:
            case ast.Name(id=name):
                return name in self._sequences
            case ast.Subscript(value=whole, slice=ast.Slice()):
                return self._is_sequence(whole)
            case ast.BinOp(left=left, op=ast.Add(), right=right):
                return self._is_sequence(left) and self._is_sequence(right)
            case ast.BinOp(left=ast.List(), op=ast.Mult(), right=ast.Constant()):
                return True
        return isinstance(node, ast.Tuple | ast.List | ast.ListComp) or self._is_conversion(node)

    def _is_state(self, node: Any) -> bool:
        """By its name, or its place after `self`. `as_key` makes sure."""
        name, is_method = getattr(node, "id", ""), self._arguments[:1] == ["self"]
        return name == "state" or (is_method and name in self._arguments[1:2])

    def _is_conversion(self, node: Any) -> bool:
        return self._builtin(node) in ("tuple", "list") and len(node.args) == 1

    def _for_each(self, node: Any, use: Callable[[Any], _Body]) -> _Body:
        """Statements that use each item of an iterable, without building it."""
        if self._is_conversion(node):
            return self._for_each(node.args[0], use)
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add) and self._is_sequence(node):
            return self._for_each(node.left, use) + self._for_each(node.right, use)
        if isinstance(node, ast.Tuple | ast.List):
            return [
                step
                for item in node.elts
                for step in (
                    self._for_each(item.value, use) if isinstance(item, ast.Starred) else use(item)
                )
            ]
        if self._builtin(node) == "map" and len(node.args) == 2:
            text, (function, items) = "(FUNCTION(_each_) for _each_ in ITEMS)", node.args
            node = _expression(text, node, FUNCTION=function, ITEMS=items)
        if not isinstance(node, _Comprehension):
            node = _expression("(_each_ for _each_ in ITEMS)", node, ITEMS=node)
        node = _with_own_variables(node)
        body = use(node.elt)
        for clause in reversed(node.generators):
            for test in reversed(clause.ifs):
                body = [ast.copy_location(ast.If(test, body, []), test)]
            body = [ast.copy_location(ast.For(clause.target, clause.iter, body, []), clause.iter)]
        return body

    def _loop(self, node: Any, first: str, each: str, last: str, **parts: Any) -> Any:
        middle = self._for_each(node, lambda item: _template(each, item, ITEM=item))
        body = [*_template(first, node, **parts), *middle, *_template(last, node, **parts)]
        return self._lift(body, node)

    def _as_list(self, node: Any) -> Any:
        return self._loop(node, "_found_ = []", "_found_.append(ITEM)", "return _found_")

    def _store(self, target: Any, values: Any, stretch: bool) -> Any:
        """All are read before any is written. If it may `stretch`, one value fills the target."""
        first = "_target_ = TARGET; _found_ = _stack_(_target_); _count_ = 0"
        last = f"return _fill_(_target_, _found_, _count_, {stretch})"
        call = self._loop(values, first, _GATHER, last, TARGET=target)
        return ast.copy_location(ast.Expr(call), values)

    def visit_Tuple(self, node: Any) -> Any:
        if any(map(_is_starred, node.elts)) and isinstance(node.ctx, ast.Load):
            return self._as_list(node)
        return self.generic_visit(node)

    visit_List = visit_Tuple  # noqa: N815

    def visit_BinOp(self, node: ast.BinOp) -> Any:
        parts = list(ast.walk(node))
        grows = any(self._is_conversion(n) or isinstance(n, ast.Starred) for n in parts)
        is_open = grows or _names([node], ast.Load) & self._sequences
        if isinstance(node.op, ast.Add) and is_open and self._is_sequence(node):
            return self._as_list(node)
        return self.generic_visit(node)

    def visit_Subscript(self, node: Any) -> Any:
        """A tuple of indices must stay one."""
        node.value, node.slice = self.visit(node.value), self._as_key(node.slice)
        is_tuple = isinstance(node.slice, ast.Tuple | ast.BinOp)
        node.slice = self.generic_visit(node.slice) if is_tuple else self.visit(node.slice)
        return node

    def visit_Compare(self, node: Any) -> Any:
        sides = [node.left, *node.comparators]
        converts = any(map(self._is_conversion, sides))
        if len(sides) == 2 and converts and isinstance(node.ops[0], ast.Eq | ast.NotEq):
            left, right = (n.args[0] if self._is_conversion(n) else n for n in sides)
            if self._is_sequence(sides[0]) and self._is_sequence(sides[1]):
                text = "not " * isinstance(node.ops[0], ast.NotEq) + "_are_equal_(LEFT, RIGHT)"
                return self.visit(_expression(text, node, LEFT=left, RIGHT=right))
        node.left, *node.comparators = map(self._as_key, sides)
        return self.generic_visit(node)

    def _as_key(self, node: Any) -> Any:
        """The state's length is known, so a true tuple can be made of it."""
        if self._builtin(node) == "tuple" and any(map(self._is_state, node.args)):
            return _expression("_as_key_(STATE)", node, STATE=node.args[0])
        return node

    # Statements

    def visit_Assign(self, node: ast.Assign) -> Any:
        match node.targets:
            case [ast.Subscript(value=ast.Name(id=name) as array, slice=ast.Slice() as where)]:
                if name in self._arguments and self._is_sequence(node.value):
                    view = ast.copy_location(ast.Subscript(array, where, ast.Load()), node)
                    return self._store(view, node.value, stretch=True)
            case [ast.Tuple(elts=targets) | ast.List(elts=targets)]:
                if any(map(_is_starred, targets)):
                    return [self.generic_visit(step) for step in _unpacking(targets, node)]
                if isinstance(node.value, ast.GeneratorExp):
                    node.value = self._as_list(node.value)
        return self.generic_visit(node)

    def visit_Return(self, node: Any) -> Any:
        if not self._moved or node.value is None:
            return self.generic_visit(node)
        if not (_is_pair(node.value) and self._is_sequence(node.value.elts[0])):
            value = self.visit(node.value)
            return _template(f"return _settle_({self._moved}, VALUE)", node, VALUE=value)
        following, reward = node.value.elts
        return [
            *_template("_reward_ = REWARD", node, REWARD=self.visit(reward)),
            self._store(_expression(self._moved, node), following, stretch=False),
            *_template("return _reward_", node),
        ]

    # Calls

    def visit_Call(self, node: Any) -> Any:
        name, named = self._builtin(node), {word.arg: word.value for word in node.keywords}
        items: Any = node.args[0] if node.args else None
        is_spelt_out = (
            isinstance(items, _Comprehension | ast.Tuple | ast.List)
            or self._builtin(items) == "map"
        )
        for star in filter(_is_starred, node.args):
            if self._is_state(star.value):
                star.value = _expression("_as_key_(STATE)", star, STATE=star.value)
        if getattr(node.func, "id", "") in self._enums - self._locals and items:
            return _expression(f"_{node.func.id}_by_value_[KEY]", node, KEY=self.visit(items))
        if name in ("any", "all", "prod") or (name == "sum" and (is_spelt_out or named)):
            start = [*node.args[1:], *named.values(), ast.Constant(0)][0]
            if items and not (name == "prod" and named):
                return self._loop(items, *_REDUCTIONS[name], START=start)
        if name in ("min", "max") and len(node.args) == 1 and (is_spelt_out or named):
            return self._extreme(name, items, named)
        if self._is_conversion(node) and (name == "tuple" or is_spelt_out):
            return self._as_list(items)
        if name == "sorted" and isinstance(items, ast.GeneratorExp):
            node.args[0] = self._as_list(items)
        if isinstance(node.func, ast.Attribute):
            self._mend_arguments(node, node.func.attr)
        if name == "zip":
            node.keywords = []
        if name == "enumerate" and "start" in named:
            node.args, node.keywords = [*node.args, named["start"]], []
        return self.generic_visit(node)

    def _mend_arguments(self, node: Any, method: str) -> None:
        """NumPy takes lists for arrays, and Python's types for its own."""

        def kind(given: Any) -> Any:
            own = _KINDS.get(getattr(given, "id", ""))
            return _expression(f"_np_.{own}", given) if own else given

        def array(given: Any) -> Any:
            is_plain = isinstance(given, ast.Tuple) and not any(map(_is_starred, given.elts))
            if is_plain or not self._is_sequence(given):
                return given
            return _expression("_np_.array(ITEMS)", given, ITEMS=given)

        is_numpy = ast.unparse(node.func.value) in ("np", "numpy")
        if method == "get":
            node.args[:1] = map(self._as_key, node.args[:1])
        if is_numpy or method == "astype":
            node.args = list(map(kind, node.args))
            for word in node.keywords:
                word.value = kind(word.value)
        if is_numpy and method in _TAKING_ARRAYS:
            node.args = list(map(array, node.args))
        if is_numpy and method in _JOINERS and hasattr(node.args[0], "elts"):
            parts = list(map(array, node.args[0].elts))
            node.args[0] = ast.copy_location(ast.Tuple(parts, ast.Load()), node)

    def _extreme(self, name: str, items: Any, named: dict[str, Any]) -> Any:
        key = named.get("key")

        def key_of(item: Any) -> Any:
            if isinstance(key, ast.Lambda):
                return _renamed(key.body, {key.args.args[0].arg: "_item_"})
            return _expression("KEY(_item_)" if key else "_item_", item, KEY=key)

        def use(item: Any) -> _Body:
            text = _EXTREME.format("<" if name == "min" else ">")
            return _template(text, item, ITEM=item, KEY=key_of(item))

        example = getattr(items, "elt", items if not hasattr(items, "elts") else items.elts[0])
        zeros = _zero_like(example), _zero_like(getattr(key, "body", None) if key else example)
        empty = "return DEFAULT" if "default" in named else "raise ValueError('it is empty')"
        last = f"if _none_: {empty}\nreturn _found_"
        body = _template(f"_none_, _found_, _best_ = True, {zeros[0]}, {zeros[1]}", items)
        body += self._for_each(items, use)
        return self._lift(body + _template(last, items, DEFAULT=named.get("default")), items)

    # Enums

    def visit_Attribute(self, node: ast.Attribute) -> Any:
        return node if isinstance(node.value, ast.Name) else self.generic_visit(node)

    def visit_Name(self, node: ast.Name) -> Any:
        """An enum that is not asked for a member is iterated over, or counted."""
        is_enum = node.id in self._enums - self._locals
        return _expression(f"_{node.id}_by_value_.values()", node) if is_enum else node


def _zero_like(node: Any) -> str:
    """numba wants a first value of the right shape."""
    return f"({'0, ' * len(node.elts)})" if isinstance(node, ast.Tuple) else "0"


def _renamed(node: Any, names: dict[str, str]) -> Any:
    node = copy.deepcopy(node)
    for each in ast.walk(node):
        if isinstance(each, ast.Name):
            each.id = names.get(each.id, each.id)
    return node


def _with_own_variables(node: Any) -> Any:
    """A comprehension's variables are its own, and must stay so once it is a loop."""
    own = _names([clause.target for clause in node.generators], ast.Store)
    renamed = _renamed(node, {name: f"{name}_{node.lineno}_{node.col_offset}_" for name in own})
    renamed.generators[0].iter = node.generators[0].iter  # which Python works out beforehand
    return renamed


def _unpacking(targets: list[Any], node: ast.Assign) -> _Body:
    """For `first, *middle, last = values`. The values are copied, as a target may be among them."""
    star = next(k for k, target in enumerate(targets) if isinstance(target, ast.Starred))
    after, whole = len(targets) - star - 1, f"_whole_{node.lineno}_"
    steps = _template(f"{whole} = list(VALUES)", node, VALUES=node.value)
    steps += _template(f"if len({whole}) < {star + after}: raise ValueError('too few')", node)
    for k, target in enumerate(targets):
        where = f"{star}:len({whole}) - {after}" if k == star else k - len(targets) * (k > star)
        target = target.value if k == star else target
        steps += _template(f"TARGET = {whole}[{where}]", node, TARGET=target)
    return steps
