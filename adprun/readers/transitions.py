"""A transition list: one row for each state, action and next state."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from adprun.core.arrays import Array, Floats, Ints
from adprun.core.criterion import Sense
from adprun.core.errors import InputError, note
from adprun.readers.assembly import read_model
from adprun.readers.columns import Column, Names
from adprun.readers.entries import Entries, Vocabulary
from adprun.readers.gathering import read_columns
from adprun.readers.source import Source
from adprun.tables.labels import matching
from adprun.tables.outcomes import Outcomes
from adprun.tables.sequences import Picked

_NUMBER = re.compile(r"[-+]?(0|[1-9]\d{0,14})([.,]\d{1,15})?")


class Transitions(NamedTuple):
    outcomes: Outcomes
    sense: Sense  # that the header implies
    stage: Ints | None  # of each entry, from 0
    duration: Floats | None
    final: Floats | None  # each state's terminal reward


def read_transitions(source: Source, given: Mapping[str, str]) -> Transitions:
    """`given` says which title has which role, where the reader cannot tell."""
    known = Vocabulary(Names(), Names(), Names())
    entries, sense = read_model(source, given, known)
    names, columns = list(known.states.numbers), entries.columns
    _refuse_near_misses(names, entries)
    order, coordinates = _order(names, columns["state"])
    final = _terminal_column(entries, len(names))
    place, own = np.argsort(order).astype(np.int32), source.frames is not None
    outcomes = Outcomes(
        place[columns.pop("state")],
        columns["action"],
        place[columns.pop("next_state")],
        columns["probability"],
        columns["reward"],
        [names[k] for k in order],
        list(known.actions.numbers),
        coordinates,
        origin=entries.place,
        state_labels=Picked(known.states.first_cells(), order) if own else None,
        action_labels=known.actions.first_cells() if own else None,
    )
    if "duration" in columns:
        entries.refuse(columns["duration"] <= 0, "a duration must be above 0")
    stage = (
        _stages(source, list(known.stages.numbers))[columns["stage"]]
        if "stage" in columns
        else None
    )
    return Transitions(
        outcomes, sense, stage, columns.get("duration"), None if final is None else final[order]
    )


def _stages(source: Source, names: list[str]) -> Ints:
    """Numbers count from the least, and other names in the order in which they come."""
    numbers: Any = [_number(name) for name in names]
    if None in numbers and set(numbers) != {None}:
        odd = names[numbers.index(None)]
        raise InputError(f"{source.path}: the stage {odd!r} is not a number, as others are.")
    if None in numbers:
        note(f"The stages of {source.path} were taken in the order {', '.join(names[:12])}.")
        return np.arange(len(names))
    stages = np.array(numbers) - min(numbers)
    if not np.array_equal(np.unique(stages), np.arange(len(set(numbers)))):
        raise InputError(f"The stages of {source.path} must go up by 1, with none left out.")
    if min(numbers) != 0:
        note(f"In {source.path}, stage {min(numbers):g} was taken to be the first.")
    return stages.astype(int)


def _terminal_column(entries: Entries, states: int) -> Floats | None:
    if (given := entries.columns.get("terminal_reward")) is None:
        return None
    final, filled, state = np.zeros(states), ~np.isnan(given), entries.columns["state"]
    final[state[filled]] = given[filled]
    entries.refuse(filled & (final[state] != given), "the state has two terminal rewards")
    return final


def read_terminal_rewards(source: Source, states: Sequence[str], sense: Sense) -> Floats:
    """From a table of states and amounts. A state that it leaves out is paid nothing."""
    names = Names()
    amounts = ("terminalreward", "terminalcost", "terminalvalue", "salvage", "salvagevalue")
    wanted = {
        "state": Column(("state",), names),
        "reward": Column((*amounts, "reward", "cost", "value"), infinite=True),
    }
    contents = read_columns(source, wanted)
    entries = Entries(contents.columns, contents.place)
    found = list(map(matching(states), names.numbers))
    positions = np.array([-1 if position is None else position for position in found])
    state = positions[contents.columns["state"]]
    entries.refuse(state < 0, "this is not a state of the model")
    title = contents.titles["reward"]
    if ("cost" in title and sense == "max") or ("reward" in title and sense == "min"):
        raise InputError(f"{source.path} and the model must both have rewards, or both costs.")
    final = _terminal_column(
        Entries({"state": state, "terminal_reward": contents.columns["reward"]}, contents.place),
        len(states),
    )
    assert final is not None
    return final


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


def _refuse_near_misses(names: list[str], contents: Entries) -> None:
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
