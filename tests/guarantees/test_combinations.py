"""The manual's table of what combines must say what `adprun check` says, cell by cell."""

import dataclasses
import re
import sys

import pytest
import scipy.stats

import adprun
from adprun.runs.launch import launch
from tests.helpers import ROOT


class Whole(adprun.EventModel):
    """A stock that tends to run out, which ends the process."""

    room: int = 4

    def start(self):
        return [2]

    def actions(self):
        return adprun.Choices([0, 1])

    def ended(self, state):
        return state[0] <= 0

    def events(self):
        return {0: 0.3, 2: 0.7}

    def transition(self, state, order, demand):
        return [max(0, min(self.room, state[0] + order - int(demand)))], 1.0 + order

    def uses(self, state, order):
        return {"van": order}


class Relaxed(Whole):
    def relaxations(self):
        return [dataclasses.replace(self, room=5)]


class Law(Whole):
    def events(self):
        return scipy.stats.uniform(0, 4)


class Grid(Whole):
    def grid(self):
        return [[k / 4 for k in range(17)]]


class World(Whole):
    def world(self):
        return 1.0

    def evolve(self, world, event):
        return 0.5 * world + event

    def transition(self, state, order, world):
        return [max(0, min(self.room, state[0] + 2 * order - 1))], world - order


class GridWorld(Grid, World):
    pass


class Rates(Whole):
    def events(self):
        return [0, 2]

    def rate(self, state, order, demand):
        return 1.0 + demand


class GridRates(Grid, Rates):
    pass


class WorldRates(World, Rates):
    pass


class Budget:
    @adprun.limit(at_most=100)
    def ordered(self, state, order):
        return order


class Many(adprun.Fleet):
    kind: str = "Whole"

    def members(self):
        return [globals()[self.kind]() for _ in range(70)]

    def at_most(self):
        return {"van": 20}


VAST = ["algo.max_states=0", "eval.max_states=0"]
ROWS = {
    "whole numbers, few enough to list": (Whole, []),
    "whole numbers, too many to list": (Whole, VAST),
    "too many, with easier models or parts": (Relaxed, VAST),
    "a continuous law": (Law, []),
    "a grid": (Grid, []),
    "a world": (World, []),
    "a world and a grid": (GridWorld, []),
    "rates": (Rates, []),
    "rates and a grid": (GridRates, []),
    "rates and a world": (WorldRates, []),
}
for kind, _ in ROWS.values():
    name = f"Limited{kind.__name__}"
    setattr(sys.modules[__name__], name, type(name, (Budget, kind), {"__module__": __name__}))


def columns(kind):
    env = f"env={__name__}.{kind.__name__}"
    return [
        [env],
        [env, "env.criterion=finite", "env.horizon=3"],
        [env, "env.criterion=average"],
        [env, "env.criterion=total"],
        [f"env={__name__}.Limited{kind.__name__}"],
        [f"env={__name__}.Many", f"env.kind={kind.__name__}"],
    ]


def manual():
    text = (ROOT / "docs/stating.md").read_text(encoding="utf-8")
    table = text.split("## What combines")[1].split("\n\n|")[1].split("\n\n")[0]
    plain = re.sub(r"\[(.*?)\]\(.*?\)", r"\1", table)
    rows = [[cell.strip() for cell in line.split("|")[1:-1]] for line in plain.splitlines()[2:]]
    return {name: cells for name, *cells in rows}


def answer(settings, capsys):
    try:
        launch(settings, only_check=True)
    except adprun.InputError:
        return "refused"
    return re.search(r"^  gap +(\w+)", capsys.readouterr().out, re.MULTILINE)[1]


def test_the_table_has_these_rows():
    assert list(manual()) == list(ROWS)


@pytest.mark.slow
@pytest.mark.plain
@pytest.mark.parametrize("row", ROWS)
def test_a_row_says_what_the_check_says(row, capsys):
    kind, settings = ROWS[row]
    *alone, as_member = columns(kind)
    found = [answer([*each, *settings], capsys) for each in alone]
    if not settings:  # a member's size is not a setting of the run
        found.append(answer(as_member, capsys))
    assert found == manual()[row][: len(found)]
