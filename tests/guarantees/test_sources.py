"""What is compiled is the code that the user has today."""

import ast
import importlib
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

import adprun
from adprun.compiling import cache, rewriting
from adprun.compiling.syntax import definition_of

SHELF = """
import adprun

class Shelf(adprun.EventModel):
    sense = "min"
    def start(self): return [0, 0]
    def actions(self): return adprun.Choices(range(3))
    def allowed(self, state, order): return sum(state) + order <= 6
    def events(self): return [0.3, 0.4, 0.3]
    def transition(self, state, order, demand):
        left, lost = max(state[0] - demand, 0), max(demand - state[0], 0)
        fee = 0.0
        if lost > 0 and order > 0:
            fee = 5.0
        state[:] = (*state[1:], order)
        state[0] += left
        return left + 4.0 * lost + fee
"""


def compiled_optimum(env):
    solution = adprun.solve(env)
    assert solution._model.offers(adprun.Capability.OWN_STEP)
    return solution.estimate


@pytest.fixture
def module(monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    Path("edited.py").write_text(SHELF)
    yield importlib.import_module("edited")
    del sys.modules["edited"]


def test_a_reloaded_module_is_read_again(module):
    old = module.Shelf
    assert compiled_optimum(old()) == pytest.approx(42.806469)
    Path("edited.py").write_text(SHELF.replace(" and ", " or "))
    assert compiled_optimum(old()) == pytest.approx(42.806469)
    assert compiled_optimum(importlib.reload(module).Shelf()) == pytest.approx(84.599080)


def test_a_method_that_is_patched_as_autoreload_does_is_read_again(module):
    env, text = module.Shelf(), "\n\n" + SHELF.replace(" and ", " or ")
    assert compiled_optimum(env) == pytest.approx(42.806469)
    Path("edited.py").write_text(text)
    method, scope = ast.unparse(ast.parse(text).body[-1].body[-1]), {}
    exec("class Patch:\n" + textwrap.indent(method, "    "), vars(module), scope)
    module.Shelf.transition.__code__ = scope["Patch"].transition.__code__
    assert compiled_optimum(env) == pytest.approx(84.599080)


class Crew(adprun.EventModel):
    sense = "min"
    discount = 0.9

    def start(self):
        return [0, 1, 2]

    def actions(self):
        return adprun.Choices([0, 1, 2])

    def events(self):
        return [0.5, 0.5]

    def centre(self, state):
        return min(range(3), key=lambda i: max(abs(state[i] - state[j]) for j in range(3)))

    def transition(self, state, action, event):
        cost = float(self.centre(state))
        state[action] = (state[action] + event) % 3
        return cost


class Ranked(Crew):
    def centre(self, state):
        return sorted(range(3), key=lambda i: max(abs(state[i] - state[j]) for j in range(3)))[0]


@pytest.mark.parametrize("kind", [Crew, pytest.param(Ranked, marks=pytest.mark.slow)])
def test_nested_loops_compile(kind):
    assert compiled_optimum(kind()) == pytest.approx(20 / 11)


def test_a_generator_may_read_a_variable_of_the_function_around_its_class():
    def made(rate):
        class Charged(Crew):
            def centre(self, state):
                return sum(rate * x for x in state)

        return Charged()

    assert definition_of(type(made(0.5)).centre) is not None
    assert compiled_optimum(made(0.5)) == pytest.approx(compiled_optimum(made(1.0)) / 2)


def test_lambdas_on_one_line_are_told_apart():
    pair = (lambda s: sum(x for x in s)), (lambda s: max(x for x in s))
    assert [rewriting.as_python(each)([1, 2]) for each in pair] == [3, 2]


def test_a_fault_of_our_own_is_not_put_down_to_the_user(monkeypatch):
    class Summed(Crew):
        def centre(self, state):
            return sum(2 * x for x in state) // 2

    wrong = "_found_ = START", "_found_ = _found_ - ITEM", "return _found_"
    right = adprun.solve(Summed()).estimate
    monkeypatch.setitem(rewriting._REDUCTIONS, "sum", wrong)
    monkeypatch.setattr(rewriting, "_modules", {})
    with pytest.warns(adprun.Note, match="The fault is adprun's") as caught:
        assert adprun.solve(Summed()).estimate == pytest.approx(right)
    assert not any("NumPy" in str(each.message) for each in caught)


def test_the_standard_library_need_not_lie_under_the_prefix(monkeypatch):
    monkeypatch.setattr(sys, "base_prefix", "/opt/elsewhere")
    cache._is_standard.cache_clear()
    assert all(cache.is_from_library(importlib.import_module(n)) for n in ("math", "heapq", "sys"))
    assert not cache._is_standard(str(Path("queue.py").resolve()))


def test_the_public_names_can_be_completed_before_they_are_imported():
    code = "import adprun; assert set(adprun.__all__) <= set(dir(adprun))"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
