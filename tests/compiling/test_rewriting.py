"""Ordinary Python, compiled, against the same function left as it is."""

# ruff: noqa: RUF005, RUF007, SIM401 - written as people write

import math
from collections import namedtuple
from enum import Enum, IntEnum
from types import SimpleNamespace

import numpy as np
import pytest

from adprun.compiling.linking import COMPILE_ERRORS, specialise
from adprun.compiling.loops import CHECKED, MEMBERS, compiled, constant
from adprun.compiling.rewriting import rewritten


class Grade(IntEnum):
    GOOD, WORN, BAD = range(3)


class Shift(Enum):
    DAY, NIGHT = 1, 2


Item = namedtuple("Item", "size worth")
COSTS = [1, 2.5, 4]
MIXED = (1, 2.5, 4)
GRID = [[1, 2, 3], [4, 5, 6], [7, 8, 9]]
TABLE = np.array(GRID)
NEIGHBOURS = [[1], [0, 2], []]
MOVES = [(0, 1), (1, 0), (-1, 0)]
ITEMS = [Item(1, 2.5), Item(2, 3), Item(0, 1.0)]
WALLS = {(0, 1), (2, 2)}
REPAIR = {Grade.WORN: 5, Grade.BAD: 20.5}
PAY = {Shift.DAY: 1.0, Shift.NIGHT: 1.5}
SETTINGS = {"count": 2, "price": 0.5, "sizes": [3, 4, 5]}
FARES = {0: {0: 1.0, 1: 2.0}, 1: {0: 3.0}, 2: {1: 4.0, 2: 5.0}}
LINKS = {0: [1, 2], 1: [], 2: [0]}
DISTANCE = {(0, 1): 3, (1, 2): 4}
SIZES = SimpleNamespace(unit=0.5)
NAMES = ["count", "price"]
RATES = {"count": 1, "price": 0.25}


def sums(s):
    x = s[2]
    nested = sum(sum(x * y for y in s if y != x) for x in s) + x
    return nested + sum((x > 0 for x in s), 10) + math.prod(x + 1 for x in s) + sum([s[0], 0.5])


def whole_sums(s):
    kinds = sum(s) + sum(s[::2], 0.5) + sum(np.asarray(s) > 0) + sum(s[:0]) + sum(range(s[0]))
    return kinds + sum(TABLE[s[1]] / 4) + sum(MOVES[s[2]]) + sum(NEIGHBOURS[s[0]], 3)


def truths(s):
    return any(x > 1 for x in s) + 2 * all(x < y for x, y in zip(s, s[1:], strict=False)) + any(s)


def extremes(s):
    cost, which = min((COSTS[k] * s[k], k) for k in range(3))
    longest = max(range(len(s)), key=lambda k: s[k])
    return cost + 10 * which + 100 * longest + max((x for x in s if x > 1), default=-7)


def counted(s):
    return sum(k * x for k, x in enumerate(s, start=1)) + sum(a * b for a in s for b in s[:2])


def searches(s):
    if s[0] > 9:
        raise ValueError(f"{s[0]:.2f} is too large")
    first = next((k for k, x in enumerate(s) if x == 0), -1)
    up = sorted(range(3), key=lambda k: s[k])
    down = sorted(range(3), key=lambda k: s[k], reverse=True)
    return first + 10 * up[0] + 100 * down[1] + 1000 * sorted(-x for x in s)[0]


def branches(s):
    def weight(k):
        return MIXED[k] * s[k]

    if s[0] == 0:
        following = (0, 1, 2)
    elif s[0] == 1:
        following = (1,) * len(s)
    else:
        following = (*s[[2, 1]], MIXED[0])
    total = sum(weight(k) for k in range(3)) + (s[0], s[1]).count(1) + sum(range(MIXED[2]))
    s[:] = following
    return total


def stars(s):
    first, *rest = s
    *most, last = s
    rest[0] += 5
    joined = [last, *rest] + most
    return first + sum(k * x for k, x in enumerate(joined))


def stores(s):
    s[:] = (s[2], *s[:2])
    s[1:] = [x + 1 for x in s[:-1]]
    s[:2] = tuple(s[1:2]) + (s[0] > 0,)
    return 0


def copies(s):
    own = list(s)
    own[0], own[2] = own[2], own[0]
    own = own[: s[0]] + [float(s[1] > 0) > 0] + own[s[0] + 1 :]
    s[:] = tuple(own)
    return (tuple(s) == (0, 1, 2)) + 2 * (list(s) != [2, 2, 2])


def lists(s):
    dx, dy = MOVES[s[0]]
    near = sum(GRID[s[0]][k] for k in NEIGHBOURS[s[1]])
    return dx - dy + near + ITEMS[s[2]].worth + GRID[ITEMS[s[2]].size][0] + ((s[0], s[1]) in WALLS)


def dicts(s):
    total = REPAIR.get(s[0], 0) + (REPAIR[s[1]] if s[1] in REPAIR else -1) + len(LINKS[s[2]])
    total += sum(SETTINGS["price"] * SETTINGS["sizes"][k] for k in range(SETTINGS["count"]))
    total += sum(k * fare for k, fare in FARES[s[0]].items()) + DISTANCE.get((s[0], s[1]), 9)
    return total + sum(RATES[name] for name in NAMES) + sum(k for k in LINKS) + FARES[2][1]


def enums(s):
    total = s[Grade.WORN] + sum(g * s[g] for g in Grade) + len(Grade) + Grade(s[0]).value
    s[Grade.GOOD] = Grade.BAD
    return (
        total + PAY[Shift(1 + s[1] % 2)] + (Grade(s[2]) is Grade.BAD) + len(NEIGHBOURS[Grade(s[1])])
    )


def library(s):
    total = math.comb(4, s[0]) + math.comb(s[1], 2) + math.factorial(20 + s[1]) / 1e18
    total += np.clip(s[0] - s[1], 0, 1) + np.dot(COSTS, s) + s @ s + (TABLE @ s)[1]
    for k, x in enumerate(reversed(range(1, 2 + 3 * s[2], 2))):
        total += k * x + SIZES.unit
    counts = np.zeros(3, dtype=int) + (np.array(s, dtype=float) / 2).astype(int) + np.array(s)
    s[:] = np.concatenate([[np.argmax([x % 2 for x in s.tolist()])], s[:-1]])
    return (
        total
        + sum(map(abs, s))
        + sum(abs(s - 1))
        + counts.sum()
        + sum(k * x for k, x in enumerate(reversed(s)))
    )


_FUNCTION = constant()


@compiled
def _call(state):
    return 1.0 * _FUNCTION(state)


def as_compiled(function):
    return specialise(_call, {_FUNCTION: function, CHECKED: True, MEMBERS: {}})


@pytest.mark.parametrize(
    "function",
    [
        sums,
        whole_sums,
        truths,
        extremes,
        counted,
        branches,
        pytest.param(searches, marks=pytest.mark.slow),
        stars,
        stores,
        copies,
        lists,
        pytest.param(dicts, marks=pytest.mark.slow),
        enums,
        pytest.param(library, marks=pytest.mark.slow),
    ],
)
def test_it_means_what_python_means(function):
    loop = as_compiled(function)
    for state in np.ndindex(3, 3, 3):
        mine, theirs = np.array(state), np.array(state)
        assert loop(mine) == pytest.approx(function(theirs)), state
        assert mine.tolist() == theirs.tolist()


def too_few(s):
    s[:] = (*s[1:],)
    return 0


def fractional(s):
    s[:] = [x / 2 for x in s]
    return 0


def missing(s):
    return REPAIR[s[0]]


def empty(s):
    return min(x for x in s if x > 5)


@pytest.mark.parametrize("function", [too_few, fractional, missing, empty])
def test_it_does_not_go_on_past_an_error(function):
    loop = as_compiled(function)
    loop.compile("(int64[::1],)")
    with pytest.raises(Exception):  # noqa: B017
        loop(np.arange(3))


def test_a_list_is_not_added_as_an_array():
    with pytest.raises(COMPILE_ERRORS):
        as_compiled(lambda s: len(COSTS + COSTS))(np.arange(3))


def test_a_file_that_was_edited_since_is_not_believed(tmp_path):
    path, scope = tmp_path / "edited.py", {"__name__": "edited"}
    path.write_text("def f(s):\n    return sum(2 * x for x in s)\n")
    exec(compile("def f(s):\n    return sum(3 * x for x in s)\n", str(path), "exec"), scope)
    assert rewritten(scope["f"]) is scope["f"]
