"""Nested expressions, rewritten for the compiler, against the originals: all in plain Python."""

import ast
import importlib.util
import itertools
import random
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from adprun.compiling.rewriting import as_python, rewritten

# Few, so that they hide one another; and some are those of the rewriter's own templates.
NAMES = "i", "x", "_item_", "_key_", "_found_", "_each_", "len"
STATES = [np.array(state) for state in ([0, 1, 2], [2, 2, 0], [1, 0, 1])]
_modules = itertools.count()


def number(rng, names, depth):
    """The text of a whole number, from the variables in scope."""
    if depth <= 0:
        return rng.choice([*names, *names, f"s[{rng.choice(names)} % 3]", "2"])

    def inner(*more):
        return number(rng, [*names, *more], depth - 1 - rng.randrange(2))

    def some():
        return items(rng, names, depth - 1)

    name, extreme = rng.choice(NAMES), rng.choice(["min", "max"])
    forms = [
        lambda: f"({inner()} {rng.choice('+-*')} {inner()}) % 11",
        lambda: f"sum({inner(name)} for {name} in {some()})",
        lambda: f"sum([{inner(name)} for {name} in {some()} if {inner(name)} != 1], {inner()})",
        lambda: f"{extreme}({inner(name)} for {name} in {some()})",
        lambda: f"{extreme}({some()}, key=lambda {name}: {inner(name)})",
        lambda: (
            f"{extreme}(({name} for {name} in {some()} if {inner(name)} > 1), default={inner()})"
        ),
        lambda: f"int({rng.choice(['any', 'all'])}({inner(name)} > 1 for {name} in {some()}))",
        lambda: f"next(({inner(name)} for {name} in {some()} if {inner(name)} < 1), {inner()})",
        lambda: f"[*{some()}][{rng.choice([0, -1])}]",
        lambda: f"helper({inner()})",
    ]
    return rng.choice(forms)()


def items(rng, names, depth):
    """The text of an iterable with at least one number."""
    if depth <= 0:
        return rng.choice(["s", "range(3)", f"({rng.choice(names)}, 1)"])

    def inner(*more):
        return number(rng, [*names, *more], depth - 1)

    def some():
        return items(rng, names, depth - 1)

    name, other = rng.choice(NAMES), rng.choice(NAMES)
    forms = [
        lambda: f"({inner(name)} for {name} in {some()})",
        lambda: f"[{inner(name, other)} for {name} in {some()} for {other} in ({name}, 2)]",
        lambda: f"sorted({some()}, key=lambda {name}: {inner(name)}, reverse=bool({inner()} % 2))",
        lambda: f"map(lambda {name}: {inner(name)}, {some()})",
        lambda: f"(*{some()}, {inner()})",
        lambda: f"(list({some()}) + [{inner()}])",
        lambda: f"tuple({some()})",
    ]
    return rng.choice(forms)()


def function_from(text):
    path = Path(f"nested_{next(_modules)}.py").resolve()
    path.write_text(text)
    spec = importlib.util.spec_from_file_location(path.stem, path)
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    return module.function


class NotInlined(ast.NodeTransformer):
    """Python 3.13 inlines list comprehensions, and itself confuses some names that they shadow."""

    def visit_ListComp(self, node):
        self.generic_visit(node)
        items = ast.Starred(ast.GeneratorExp(node.elt, node.generators), ast.Load())
        return ast.List([items], ast.Load())


@settings(max_examples=200)
@given(st.integers(0, 10**9))
def test_a_nested_expression_keeps_its_meaning(seed):
    rng = random.Random(seed)
    first, second = rng.sample(NAMES, 2)
    text = (
        "def function(s):\n"
        f"    {first}, *rest, {second} = s\n"
        "    def helper(k):\n"
        f"        return (k + {first}) % 5\n"
        f"    s[:] = (*(j + 1 for j in rest), {number(rng, [first, second], 2)}, {first})\n"
        f"    return {number(rng, [first, second], 4)}\n"
    )
    original = function_from(text)
    reference = function_from(ast.unparse(NotInlined().visit(ast.parse(text))))
    assert rewritten(original) is not original, text
    for state in STATES:
        one, other = state.copy(), state.copy()
        assert as_python(original)(one) == reference(other), text
        assert one.tolist() == other.tolist(), text


@pytest.mark.parametrize(
    "body",
    [
        "t = 0\n    return sum((t := t + x) for x in s) + t",
        "f = lambda k: k\n    a = sum(f(x) for x in s)\n    f = lambda k: 2 * k\n    return a",
        "t = 1\n    def f(k):\n        nonlocal t\n        t += k\n        return t\n"
        "    return sum(f(x) for x in s) + t",
        "def f(k): return g(k)\n    def g(k): return 2 * k\n    return sum(f(x) for x in s)",
        "return max([], default=3) + min((x for x in s), key=None)",
        "_adprun_found_1 = 5\n    return sum(x * _adprun_found_1 for x in s)",
    ],
)
def test_what_cannot_be_moved_stays_as_it_is(body):
    original = function_from(f"def function(s):\n    {body}\n")
    assert [as_python(original)(s) for s in STATES] == [original(s) for s in STATES]
