"""A transition list: one row for each state, action and next state."""

import re

import numpy as np

from adprun.core.arrays import Array, Ints
from adprun.core.criterion import Sense
from adprun.core.errors import InputError
from adprun.readers.columns import Column, Contents, Names, read_columns
from adprun.readers.source import Source
from adprun.tables.table import Outcomes, Table, build_table

_NUMBER = re.compile(r"[-+]?(0|[1-9]\d{0,14})([.,]\d{1,15})?")


def read_transitions(source: Source) -> tuple[Table, Sense]:
    """The table, and the sense that its header implies."""
    states, actions = Names(), Names()
    wanted = {
        "state": Column(("state", "idstatefrom", "fromstate", "statefrom"), states),
        "action": Column(("action", "idaction"), actions),
        "next_state": Column(("nextstate", "idstateto", "tostate", "stateto"), states),
        "probability": Column(("probability", "prob"), at_most_one=True),
        "reward": Column(("reward", "cost")),
    }
    contents = read_columns(source, wanted)
    names, columns = list(states.numbers), contents.columns
    _refuse_near_misses(names, contents)
    order, coordinates = _order(names, columns["state"])
    place = np.argsort(order).astype(np.int32)
    outcomes = Outcomes(
        place[columns.pop("state")],
        columns["action"],
        place[columns.pop("next_state")],
        columns["probability"],
        columns["reward"],
        [names[k] for k in order],
        list(actions.numbers),
        coordinates,
        origin=contents.place,
    )
    return build_table(outcomes), "min" if contents.titles["reward"] == "cost" else "max"


def _number(name: str) -> float | None:
    return float(name.replace(",", ".")) if _NUMBER.fullmatch(name) else None


def _order(names: list[str], state: Ints) -> tuple[Ints, Array | None]:
    """Numbers by size; names in the order of their rows, with terminal states last."""
    numbers = [_number(name) for name in names]
    if None not in numbers:
        order = np.argsort(np.array(numbers), kind="stable")
        return order, np.array(numbers)[order, None]
    first_row = np.full(len(names), len(state))
    np.minimum.at(first_row, state, np.arange(len(state)))
    return np.argsort(first_row, kind="stable"), None


def _refuse_near_misses(names: list[str], contents: Contents) -> None:
    """A next state spelt almost like a state would silently become terminal."""
    live = np.bincount(contents.columns["state"], minlength=len(names)) > 0
    if live.all():
        return

    def plainly(name: str) -> str | float:
        number = _number(name)
        return " ".join(name.casefold().split()) if number is None else number

    spelt = {plainly(names[k]): names[k] for k in np.flatnonzero(live)}
    for end in np.flatnonzero(~live):
        if twin := spelt.get(plainly(names[end])):
            entry = int((contents.columns["next_state"] == end).argmax())
            raise InputError(
                f"{contents.place(entry)}: next state {names[end]!r} has no rows, but {twin!r} "
                "does. Spell them alike, or give the terminal state a clearly different name."
            )
