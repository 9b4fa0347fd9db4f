"""Compiled code is reused until anything that it depends on changes."""

import cProfile
import enum
import subprocess
import sys
import types
from pathlib import Path

import numba
import numpy as np
import pytest
from numba.extending import overload, register_jitable

from adprun.compiling.cache import UNKNOWN
from adprun.compiling.linking import specialise
from adprun.compiling.loops import compiled, placeholder


@placeholder
def own():
    """A user's function."""


@compiled
def loop():
    return own()


SOURCES = {
    "constant": "K = {}\ndef f(): return K",
    "array": "K = np.array([{}])\ndef f(): return K[0]",
    "submodule": "pkg.sub.K = {}\ndef f(): return pkg.sub.K",
    "module function": "def g(): return {}\npkg.sub.g = g\ndef f(): return pkg.sub.g()",
    "class": "class C: K = {}\ndef f(): return C.K",
    "default": "def g(k={}): return k\ndef f(): return g()",
    "enum": "class E(enum.IntEnum): K = {}\ndef f(): return E.K.value",
    "comprehension": "K = {}\ndef f(): return sum([K for _ in range(1)])",
    "inner function": "def f():\n def g(): return {}\n return g()",
    "njit": "@numba.njit\ndef g(): return {}\ndef f(): return g()",
    "signature": "@numba.njit('int64()')\ndef g(): return {}\ndef f(): return g()",
    "register_jitable": "@register_jitable\ndef g(): return {}\ndef f(): return g()",
    "overload": "def g(): pass\n@overload(g)\ndef _g(): return lambda: {}\ndef f(): return g()",
    "vectorize": "@numba.vectorize\ndef g(x): return x * {}\ndef f(): return g(1)",
    "recursion": "def g(n): return {} if n == 0 else g(n - 1)\ndef f(): return g(2)",
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", SOURCES)
def test_an_edit_is_noticed(kind):
    def linked(number):
        pkg = types.ModuleType("pkg")
        pkg.sub = types.ModuleType("pkg.sub")
        scope = {"pkg": pkg, "np": np, "enum": enum, "numba": numba, "overload": overload}
        scope |= {"register_jitable": register_jitable, "__name__": "users_model"}
        exec(SOURCES[kind].format(number), scope)
        return specialise(loop, {own: scope["f"]})

    first = linked(1)
    assert (first(), linked(2)()) == (1, 2)
    assert linked(1) is first


def test_enclosed_values_do_not_run_together():
    def closure(a, b):
        return lambda: 100 * a + b

    assert [specialise(loop, {own: closure(*pair)})() for pair in [(12, 1), (2, 11), (1, 21)]] == [
        1201,
        211,
        121,
    ]


def test_what_has_no_fingerprint_is_never_stored():
    pointer = numba.cfunc("int64()")(lambda: 7)
    linked = specialise(loop, {own: lambda: pointer()})
    assert linked() == 7
    assert UNKNOWN in linked.py_func.__qualname__
    assert linked.stats.cache_path is None


PROGRAM = """
from adprun.compiling.linking import specialise
from adprun.compiling.streams import scramble
import numpy as np

loop = specialise(scramble)
print(loop(np.uint64(0)), sum(loop.stats.cache_hits.values()))
"""


@pytest.mark.slow
def test_a_damaged_or_full_cache_only_costs_a_compilation(monkeypatch):
    def hits(preamble=""):
        return subprocess.check_output(
            [sys.executable, "-c", preamble + PROGRAM], text=True
        ).split()

    monkeypatch.setenv("NUMBA_CACHE_DIR", "cache")
    no_room = "import resource as r; r.setrlimit(r.RLIMIT_FSIZE, (100, 100))"
    assert hits(no_room) == ["0", "0"]
    assert not [path for path in Path("cache").rglob("*") if path.is_file()]
    assert [hits(), hits()] == [["0", "0"], ["0", "1"]]
    (stored,) = Path("cache").rglob("*.nbc")
    stored.write_bytes(stored.read_bytes()[:999] + bytes(99) + stored.read_bytes()[1098:])
    assert hits() == ["0", "0"]


def test_a_missing_internal_of_numba_is_named():
    code = "import numba.core.caching as c, adprun; del c.FunctionCache; adprun.EventModel"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "The installed numba lacks something" in done.stderr.splitlines()[-1]


def test_a_profiler_causes_no_compiling():
    def profiled():
        return "under a profiler"

    first = specialise(profiled)
    first()
    cProfile.Profile().runcall(first)
    assert specialise(profiled) is first
