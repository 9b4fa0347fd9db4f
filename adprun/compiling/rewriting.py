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

The rewriting is hygienic. No variable of an inner scope hides another (`unshadow`), and each use of
a template has variables of its own, so expressions may be nested to any depth.
"""

import ast
import builtins
import copy
import enum
import functools
import inspect
import itertools
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from types import CodeType, FunctionType
from typing import Any, NamedTuple

import numpy as np

from adprun.compiling.cache import is_users, names_in
from adprun.compiling.counts import LAWS, METHODS, law_name
from adprun.compiling.intrinsics import stack_like
from adprun.compiling.sequences import IN_PYTHON, are_equal, as_key, fill, place_in, settle
from adprun.compiling.syntax import (
    BUILT_INS,
    RESERVED,
    Body,
    Comprehension,
    as_statement,
    definition_of,
    expression,
    inner_function,
    is_pair,
    is_repeat,
    is_starred,
    module_of,
    names_used,
    original_name,
    outer_variables,
    own_nodes,
    renamed,
    template,
    temporary,
    unshadow,
    variables_of,
    with_variables_renamed,
)

_HELPERS = {
    "np": np,
    "as_key": as_key,
    "are_equal": are_equal,
    "fill": fill,
    "place_in": place_in,
    "settle": settle,
    "stack": stack_like,
    **LAWS,
    **{name: getattr(builtins, name) for name in BUILT_INS},
}
REWRITTEN_CALLS = {"sum", "any", "all", "min", "max", "next", "tuple", "math.prod"}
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
_modules: dict[Any, CodeType | None] = {}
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


class _Outer(NamedTuple):
    """The names that a function reads from outside."""

    all: frozenset[str]
    enums: frozenset[str]
    mixed: frozenset[str]  # tuples of whole numbers and floats, which cannot be looped over
    tuples: frozenset[str]
    laws: frozenset[tuple[str, str]]  # each dotted name that leads to a law of `counts`, and which


def _is_mixed(value: Any) -> bool:
    return type(value) is tuple and set(map(type, value)) == {int, float}


class _UnliftableError(Exception):
    """An expression binds a name of its function, which a new function could not do."""


def rewritten(function: Any, in_place: bool = False, helpers: Mapping[str, Any] = _HELPERS) -> Any:
    """Return the function itself if it needs no change, or if its source is not at hand.

    With `in_place`, `return next_state, reward` moves the argument after `self` instead.
    """
    if _REWRITTEN in function.__globals__:
        return function
    code = function.__code__
    outer = outer_variables(function)
    enums = {name: kind for name, kind in outer.items() if isinstance(kind, enum.EnumType)}
    mixed = {
        name: tuple(map(float, numbers)) for name, numbers in outer.items() if _is_mixed(numbers)
    }
    names = _Outer(
        all=frozenset(outer),
        enums=frozenset(enums),
        mixed=frozenset(mixed),
        tuples=frozenset(name for name, value in outer.items() if type(value) is tuple),
        laws=laws_in(function),
    )
    module = _module(function, code, names, in_place)
    if module is None:
        return function
    scope = {**outer, _REWRITTEN: True, "__name__": function.__module__}
    scope |= {RESERVED + name: helper for name, helper in helpers.items()}
    scope |= {f"{RESERVED}{name}_floats": floats for name, floats in mixed.items()}
    for name, kind in enums.items():
        scope[f"{RESERVED}{name}_by_value"] = {member.value: member for member in list[Any](kind)}
    *lifted, main = (each for each in module.co_consts if isinstance(each, CodeType))
    scope |= {each.co_name: FunctionType(each, scope) for each in lifted}
    result = FunctionType(main, scope, None, function.__defaults__)
    result.__kwdefaults__ = function.__kwdefaults__
    return result


def laws_in(function: Any) -> frozenset[tuple[str, str]]:
    """Return each dotted name by which a function reads a SciPy law of a count, with the law's."""
    attributes = names_in(function.__code__)[1]
    waiting = list(outer_variables(function).items())
    found = set()
    for name, value in waiting:
        if law := law_name(value):
            found.add((name, law))
        elif inspect.ismodule(value) and value.__name__ in ("scipy", "scipy.stats"):
            held = [each for each in attributes if each in ("stats", *LAWS) and each in vars(value)]
            waiting += [(f"{name}.{each}", vars(value)[each]) for each in held]
    return frozenset(found)


def as_python(function: Any, in_place: bool = False) -> Any:
    """Return the rewritten function, and the user's others that it calls, in a form Python can run.

    Holding that to the original shows whether the rewriting has kept its meaning.
    """
    result = rewritten(function, in_place, _HELPERS | IN_PYTHON)
    if result is function:
        result = FunctionType(
            function.__code__,
            dict(function.__globals__),
            None,
            function.__defaults__,
            function.__closure__,
        )
        result.__kwdefaults__ = function.__kwdefaults__
    for name, value in outer_variables(function).items():
        if isinstance(value, FunctionType) and is_users(value):
            result.__globals__[name] = functools.partial(_call_as_python, value)
    return result


def _call_as_python(function: Any, /, *arguments: Any, **keywords: Any) -> Any:
    return as_python(function)(*arguments, **keywords)


def _module(function: Any, code: CodeType, outer: _Outer, in_place: bool) -> CodeType | None:
    """Return the lifted functions, and then the main one."""
    key = code, code.co_filename, outer, in_place
    if key not in _modules:
        if (node := definition_of(function)) is None:
            return None
        with suppress(_UnliftableError):
            _modules[key] = None
            _modules[key] = _rewritten_module(node, code.co_filename, outer, in_place)
    return _modules[key]


def _rewritten_module(node: Any, filename: str, outer: _Outer, in_place: bool) -> CodeType | None:
    main = as_statement(node)
    tags = itertools.count(1)
    if RESERVED in ast.unparse(main):
        return None
    unshadow(main, variables_of(main) | outer.all | set(vars(builtins)), tags)
    before = ast.dump(main)
    rewriter = _Rewriter(main, outer, tags)
    if in_place:
        rewriter.move_in_place(main)
    rewriter.generic_visit(main)
    used = names_used(main.body, ast.Load)
    main.body = [step for step in main.body if inner_function(step) in {"", *used}] or main.body
    return None if ast.dump(main) == before else module_of([*rewriter.lifted, main], filename)


class _Rewriter(ast.NodeTransformer):
    def __init__(self, main: ast.FunctionDef, outer: _Outer, tags: Iterator[int]) -> None:
        self.lifted: Body = []
        self._tags = tags  # each use of a template takes one
        self._outer = outer
        self._moved = ""
        self._inner = {
            name: copy.deepcopy(step) for step in main.body if (name := inner_function(step))
        }
        names = [inner_function(step) for step in main.body]
        self._redefined = {name for name in self._inner if names.count(name) > 1}
        self._arguments = [argument.arg for argument in main.args.args]
        self._locals = variables_of(main)
        self._read_outside = {n.id for n in own_nodes(main) if isinstance(n, ast.Name)}
        self._sequences: set[str] = set()  # variables that only ever hold a list or a tuple
        self._find_sequences(main)

    def move_in_place(self, main: ast.FunctionDef) -> None:
        returns = [node for node in own_nodes(main) if isinstance(node, ast.Return)]
        if len(self._arguments) > 1 and any(is_pair(node.value) for node in returns):
            main.body[:0] = template(f"_state_ = {self._arguments[1]}", main)
            self._moved = temporary("state", 0)
            self._locals.add(self._moved)

    # Scopes

    def visit_FunctionDef(self, node: Any) -> Any:
        saved = self._locals, self._sequences, self._moved
        inner = variables_of(node)
        self._locals = self._locals | inner
        self._sequences = self._sequences - inner
        self._moved = ""
        self.generic_visit(node)
        self._locals, self._sequences, self._moved = saved
        return node

    visit_Lambda = visit_ListComp = visit_FunctionDef  # noqa: N815

    def visit_GeneratorExp(self, node: ast.GeneratorExp) -> Any:
        """Work out at once a generator for which no loop has been made."""
        return self._as_list(node)

    def visit_Raise(self, node: Any) -> Any:
        """Drop the message. Python raises the error again for the user to read."""
        if isinstance(node.exc, ast.Call):
            node.exc.args = list(map(_unformatted, node.exc.args))
        return self.generic_visit(node)

    def visit_Assert(self, node: Any) -> Any:
        node.msg = _unformatted(node.msg)
        return self.generic_visit(node)

    def _find_sequences(self, main: ast.FunctionDef) -> None:
        """Find the variables that always hold a list or a tuple, by striking out the others."""
        nodes = list(own_nodes(main))
        given = {node.targets[0]: node.value for node in nodes if isinstance(node, ast.Assign)}
        starred = {node.value for node in nodes if isinstance(node, ast.Starred)}
        stores = [n for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)]
        self._sequences = {name.id for name in stores} - set(self._arguments)
        while others := self._sequences & {
            name.id
            for name in stores
            if not (name in starred or self._is_sequence(given.get(name)))
        }:
            self._sequences -= others
        grown = (name for name in stores if name in starred or self._grows(given.get(name)))
        self._lists = self._sequences & {name.id for name in grown}  # then each value must be one

    def _grows(self, node: Any) -> bool:
        """Return whether its length shows only at run time."""
        parts = list(ast.walk(node)) if node else []
        is_open = any(isinstance(part, ast.List | ast.ListComp | ast.Starred) for part in parts)
        return is_open or any(self._is_conversion(part) or is_repeat(part) for part in parts)

    def _lift(self, body: Body, place: ast.AST) -> Any:
        """Return the call of a new function with this body."""
        function: Any = template("def lifted(): pass", place)[0]
        # An inner function cannot be handed on, so it is defined again, as are those that it calls.
        copied: set[str] = set()
        while called := (names_used(body, ast.Load) & self._inner.keys()) - copied:
            body = [copy.deepcopy(self._inner[name]) for name in sorted(called)] + body
            copied |= called
        nodes = (node for step in body for node in ast.walk(step))
        if copied & self._redefined or any(map(self._rebinds, nodes)):
            raise _UnliftableError
        taken = sorted(names_used(body, ast.Load) & self._locals - self._inner.keys())
        function.args.args = [ast.arg(name) for name in taken]
        function.body = body
        self.visit_FunctionDef(function)
        function.name = temporary("lifted", len(self.lifted))
        self.lifted.append(function)
        call = expression(f"{function.name}()", place)
        call.args = [ast.copy_location(ast.Name(name, ast.Load()), place) for name in taken]
        return call

    def _rebinds(self, node: ast.AST) -> bool:
        """Return whether it assigns to a variable that the function reads elsewhere, or may."""
        if isinstance(node, ast.NamedExpr):
            return node.target.id in self._locals or node.target.id in self._read_outside
        return isinstance(node, ast.Nonlocal)

    def _builtin(self, node: Any) -> str:
        """Return the name of the built-in function that it calls, if any."""
        if not isinstance(node, ast.Call):
            return ""
        if ast.unparse(node.func) == "math.prod":
            return "prod"
        name = getattr(node.func, "id", "")
        if name.removeprefix(RESERVED) in BUILT_INS and name.startswith(RESERVED):
            return name.removeprefix(RESERVED)
        return "" if name in self._locals or name in self._outer.all else name

    # Lists and tuples

    def _is_sequence(self, node: Any) -> bool:
        """Return whether it is sure to be a list or a tuple in Python, and not an array."""
        match node:
            case ast.Name(id=name):
                return name in self._sequences
            case ast.Subscript(value=whole, slice=ast.Slice()):
                return self._is_sequence(whole)
            case ast.BinOp(left=left, op=ast.Add(), right=right):
                return self._is_sequence(left) and self._is_sequence(right)
        is_display = isinstance(node, ast.Tuple | ast.List | ast.ListComp)
        return is_display or is_repeat(node) or self._is_conversion(node)

    def _is_state(self, node: Any) -> bool:
        """Return whether it is the state, by its name or its place. `as_key` makes sure."""
        name = original_name(getattr(node, "id", ""))
        is_method = self._arguments[:1] == ["self"]
        return name == "state" or (is_method and name != "world" and name in self._arguments[1:2])

    def _is_conversion(self, node: Any) -> bool:
        return self._builtin(node) in ("tuple", "list") and len(node.args) == 1

    def _for_each(self, node: Any, use: Callable[[Any], Body]) -> Body:
        """Return statements that use each item of an iterable, without building it."""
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
        if is_repeat(node):
            text = "(ITEM for _each_ in range(COUNT))"
            node = expression(
                text, node, next(self._tags), ITEM=node.left.elts[0], COUNT=node.right
            )
        if self._builtin(node) == "map" and len(node.args) == 2:
            text = "(FUNCTION(_each_) for _each_ in ITEMS)"
            function, items = node.args
            node = expression(text, node, next(self._tags), FUNCTION=function, ITEMS=items)
        if not isinstance(node, Comprehension):
            node = expression("(_each_ for _each_ in ITEMS)", node, next(self._tags), ITEMS=node)
        # Its variables are its own, and must stay so once it is a loop.
        names = {name: temporary(name, next(self._tags)) for name in sorted(variables_of(node))}
        node = with_variables_renamed(node, names)
        body = use(node.elt)
        for clause in reversed(node.generators):
            for test in reversed(clause.ifs):
                body = [ast.copy_location(ast.If(test, body, []), test)]
            body = [ast.copy_location(ast.For(clause.target, clause.iter, body, []), clause.iter)]
        return body

    def _loop(self, node: Any, first: str, each: str, last: str, **parts: Any) -> Any:
        tag = next(self._tags)
        middle = self._for_each(node, lambda item: template(each, item, tag, ITEM=item))
        body = [*template(first, node, tag, **parts), *middle, *template(last, node, tag, **parts)]
        return self._lift(body, node)

    def _as_list(self, node: Any) -> Any:
        return self._loop(node, "_found_ = []", "_found_.append(ITEM)", "return _found_")

    def _store(self, target: Any, values: Any, stretch: bool) -> Any:
        """Return a store that reads all values before it writes any.

        If it may `stretch`, one value fills the target.
        """
        first = "_target_ = TARGET; _found_ = _adprun_stack(0, _target_); _count_ = 0"
        last = f"return _adprun_fill(_target_, _found_, _count_, {stretch})"
        call = self._loop(values, first, _GATHER, last, TARGET=target)
        return ast.copy_location(ast.Expr(call), values)

    def visit_Tuple(self, node: Any) -> Any:
        if any(map(is_starred, node.elts)) and isinstance(node.ctx, ast.Load):
            return self._as_list(node)
        return self.generic_visit(node)

    visit_List = visit_Tuple  # noqa: N815

    def visit_BinOp(self, node: ast.BinOp) -> Any:
        is_open = self._grows(node) or names_used([node], ast.Load) & self._lists
        if is_open and self._is_sequence(node):
            return self._as_list(node)
        return self.generic_visit(node)

    def visit_Subscript(self, node: Any) -> Any:
        """A tuple of indices must stay one, and a list of them is an array."""
        if isinstance(node.slice, ast.List):
            node.slice = expression("_adprun_np.array(ITEMS)", node, ITEMS=node.slice)
        if isinstance(node.value, ast.Name) and not names_used([node.slice], ast.Load):
            return node
        node.value = self.visit(node.value)
        node.slice = self._as_key(node.slice)
        is_tuple = isinstance(node.slice, ast.Tuple | ast.BinOp)
        node.slice = self.generic_visit(node.slice) if is_tuple else self.visit(node.slice)
        return node

    def visit_Compare(self, node: Any) -> Any:
        sides = [node.left, *node.comparators]
        converts = any(map(self._is_conversion, sides))
        if len(sides) == 2 and converts and isinstance(node.ops[0], ast.Eq | ast.NotEq):
            left, right = (n.args[0] if self._is_conversion(n) else n for n in sides)
            if self._is_sequence(sides[0]) and self._is_sequence(sides[1]):
                text = (
                    "not " * isinstance(node.ops[0], ast.NotEq) + "_adprun_are_equal(LEFT, RIGHT)"
                )
                return self.visit(expression(text, node, LEFT=left, RIGHT=right))
        node.left, *node.comparators = map(self._as_key, sides)
        return self.generic_visit(node)

    def _as_key(self, node: Any) -> Any:
        """Return the state as a true tuple, which its known length allows."""
        if self._builtin(node) == "tuple" and any(map(self._is_state, node.args)):
            return expression("_adprun_as_key(STATE)", node, STATE=node.args[0])
        return node

    # Statements

    def visit_Assign(self, node: ast.Assign) -> Any:
        match node.targets:
            case [ast.Subscript(value=ast.Name(id=name) as array, slice=ast.Slice() as where)]:
                if name in self._arguments and self._is_sequence(node.value):
                    view = ast.copy_location(ast.Subscript(array, where, ast.Load()), node)
                    return self._store(view, node.value, stretch=True)
            case [ast.Tuple(elts=targets) | ast.List(elts=targets)]:
                if any(map(is_starred, targets)):
                    return [
                        self.generic_visit(step)
                        for step in _unpacking(targets, node, next(self._tags))
                    ]
                if getattr(node.value, "id", "") in self._outer.mixed:
                    return node
            case [ast.Name(id=name)] if name in self._lists and isinstance(node.value, ast.Tuple):
                node.value = self._as_list(node.value)
        return self.generic_visit(node)

    def visit_Return(self, node: Any) -> Any:
        if not self._moved or node.value is None:
            return self.generic_visit(node)
        if not (is_pair(node.value) and self._is_sequence(node.value.elts[0])):
            value = self.visit(node.value)
            return template(f"return _adprun_settle({self._moved}, VALUE)", node, VALUE=value)
        following, reward = node.value.elts
        return [
            *template("_reward_ = REWARD", node, REWARD=self.visit(reward)),
            self._store(expression(self._moved, node), following, stretch=False),
            *template("return _reward_", node),
        ]

    # Calls

    def visit_Call(self, node: Any) -> Any:
        node = self._with_our_law(node)
        name = self._builtin(node)
        named = {word.arg: word.value for word in node.keywords}
        items: Any = node.args[0] if node.args else None
        is_spelt_out = (
            isinstance(items, Comprehension | ast.Tuple | ast.List) or self._builtin(items) == "map"
        )
        for star in filter(is_starred, node.args):
            if self._is_state(star.value):
                star.value = expression("_adprun_as_key(STATE)", star, STATE=star.value)
        if getattr(node.func, "id", "") in self._outer.enums - self._locals and items:
            return expression(
                f"{RESERVED}{node.func.id}_by_value[KEY]", node, KEY=self.visit(items)
            )
        if name in ("any", "all", "prod") or (name == "sum" and (is_spelt_out or named)):
            start = [*node.args[1:], *named.values(), ast.Constant(0)][0]
            if items and not (name == "prod" and named):
                return self._loop(items, *_REDUCTIONS[name], START=start)
        if name in ("min", "max") and len(node.args) == 1 and (is_spelt_out or named):
            return self._extreme(name, items, named)
        if self._is_conversion(node) and (name == "tuple" or is_spelt_out):
            return self._as_list(items)
        if name == "next" and isinstance(items, ast.GeneratorExp):
            last = "return DEFAULT" if node.args[1:] else "raise StopIteration"
            return self._loop(items, "", "return ITEM", last, DEFAULT=node.args[-1])
        if name == "sorted" and isinstance(named.get("key"), ast.Lambda):
            return self._sorted(items, named)
        if self._searches_tuple(node):
            text = "_adprun_place_in(ITEMS, WANTED)"
            return self.generic_visit(expression(text, node, ITEMS=node.func.value, WANTED=items))
        if isinstance(node.func, ast.Attribute):
            self._mend_arguments(node, node.func.attr)
        if name == "zip":
            node.keywords = []
        if name == "enumerate" and "start" in named:
            node.args = [*node.args, named["start"]]
            node.keywords = []
        return self.generic_visit(node)

    def _searches_tuple(self, node: Any) -> bool:
        """Return whether it calls `index` on a constant tuple, which numba mistypes."""
        if not (getattr(node.func, "attr", "") == "index" and len(node.args) == 1):
            return False
        searched = node.func.value
        is_constant = getattr(searched, "id", "") in self._outer.tuples - self._locals
        return is_constant or isinstance(searched, ast.Tuple)

    def _with_our_law(self, node: Any) -> Any:
        """Return a call of a SciPy law as one of ours: `law.pmf(k, mu)` as `law(mu).pmf(k)`."""
        laws = dict(self._outer.laws)
        called = ast.unparse(node.func)
        owner, _, method = called.rpartition(".")
        if called.partition(".")[0] in self._locals:
            return node
        if called in laws:
            node.func = expression(RESERVED + laws[called], node)
        elif owner in laws and method in METHODS:
            law = expression(f"{RESERVED}{laws[owner]}()", node)
            law.args = node.args[1:]
            law.keywords = [word for word in node.keywords if word.arg != "k"]
            node.args = [*node.args[:1], *(w.value for w in node.keywords if w.arg == "k")]
            node.keywords = []
            node.func.value = law
        return node

    def _mend_arguments(self, node: Any, method: str) -> None:
        """Give NumPy arrays for lists, and its types for Python's, as it takes them in Python."""

        def kind(given: Any) -> Any:
            numpy_kind = _KINDS.get(getattr(given, "id", ""))
            return expression(f"_adprun_np.{numpy_kind}", given) if numpy_kind else given

        def array(given: Any) -> Any:
            is_plain = isinstance(given, ast.Tuple) and not any(map(is_starred, given.elts))
            if is_plain or not self._is_sequence(given):
                return given
            return expression("_adprun_np.array(ITEMS)", given, ITEMS=given)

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

    def _sorted(self, items: Any, named: dict[str, Any]) -> Any:
        """Return a sort in which each item's place follows its key, so ties keep their order."""
        tag = next(self._tags)
        back = named.get("reverse", ast.Constant(False))
        key = _key_of_item(named["key"], items, tag)
        each = "_item_ = ITEM; _place_ += -1 if BACK else 1; _all_.append((KEY, _place_, _item_))"
        body = template("_all_ = []; _place_ = 0", items, tag)
        body += self._for_each(
            items, lambda it: template(each, it, tag, ITEM=it, KEY=key, BACK=back)
        )
        rows = self._lift(body + template("return _all_", items, tag), items)
        text = "(_row_[2] for _row_ in sorted(ROWS, reverse=BACK))"
        return self._as_list(expression(text, items, tag, ROWS=rows, BACK=back))

    def _extreme(self, name: str, items: Any, named: dict[str, Any]) -> Any:
        tag = next(self._tags)
        key = _key_of_item(named.get("key"), items, tag)
        each = _EXTREME.format("<" if name == "min" else ">")
        example = getattr(items, "elt", None) or next(iter(getattr(items, "elts", ())), items)
        zeros = _zero_like(example), _zero_like(key if "key" in named else example)
        empty = "return DEFAULT" if "default" in named else "raise ValueError('it is empty')"
        last = f"if _none_: {empty}\nreturn _found_"
        body = template(f"_none_, _found_, _best_ = True, {zeros[0]}, {zeros[1]}", items, tag)
        body += self._for_each(items, lambda item: template(each, item, tag, ITEM=item, KEY=key))
        return self._lift(body + template(last, items, tag, DEFAULT=named.get("default")), items)

    # Constants

    def visit_Attribute(self, node: ast.Attribute) -> Any:
        return node if isinstance(node.value, ast.Name) else self.generic_visit(node)

    def visit_Name(self, node: ast.Name) -> Any:
        """An enum that is not asked for a member is looped over, or counted. So is a tuple."""
        if node.id in self._outer.mixed - self._locals:
            return expression(f"{RESERVED}{node.id}_floats", node)
        is_enum = node.id in self._outer.enums - self._locals
        return expression(f"{RESERVED}{node.id}_by_value.values()", node) if is_enum else node


def _unformatted(message: Any) -> Any:
    is_formatted = isinstance(message, ast.JoinedStr)
    return (
        ast.copy_location(ast.Constant(ast.unparse(message)), message) if is_formatted else message
    )


def _zero_like(node: Any) -> str:
    """Return a zero of the same shape, since numba wants a first value."""
    return f"({'0, ' * len(node.elts)})" if isinstance(node, ast.Tuple) else "0"


def _key_of_item(key: Any, place: Any, tag: int) -> Any:
    """Return the expression for the key of a template's `_item_`. A plain lambda is inlined."""
    if key is None or (isinstance(key, ast.Constant) and key.value is None):
        return expression("_item_", place, tag)
    if isinstance(key, ast.Lambda) and len(variables_of(key)) == len(key.args.args) == 1:
        return renamed(key.body, {key.args.args[0].arg: temporary("item", tag)})
    return expression("KEY(_item_)", place, tag, KEY=key)


def _unpacking(targets: list[Any], node: ast.Assign, tag: int) -> Body:
    """Return statements for `first, *middle, last = values`.

    The values are copied, since a target may be among them.
    """
    star = next(k for k, target in enumerate(targets) if isinstance(target, ast.Starred))
    after = len(targets) - star - 1
    whole = temporary("whole", tag)
    steps = template(f"{whole} = list(VALUES)", node, VALUES=node.value)
    steps += template(f"if len({whole}) < {star + after}: raise ValueError('too few')", node)
    for k, target in enumerate(targets):
        where = f"{star}:len({whole}) - {after}" if k == star else k - len(targets) * (k > star)
        target = target.value if k == star else target
        steps += template(f"TARGET = {whole}[{where}]", node, TARGET=target)
    return steps
