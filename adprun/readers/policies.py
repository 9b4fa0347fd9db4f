"""A policy as a table: a row for each state, with its action."""

import re
from contextlib import closing
from itertools import islice, pairwise
from pathlib import Path
from typing import Any

import numpy as np

from adprun.core.errors import InputError
from adprun.readers.columns import (
    HEADER_ROWS,
    STANDARD,
    Column,
    Header,
    Names,
    find_header,
    plain_title,
)
from adprun.readers.gathering import read_below, with_units_left_out
from adprun.readers.numbers import unwrapped
from adprun.readers.source import Source, readings, text_lines

MOST_MEGABYTES = 1_000
_CHANCE = re.compile(r"[\d\s.,/%eE+-]*")


def read_policy_table(path: Path) -> Any:
    """Return a DataFrame of state and action, with stage and probability if the file has them.

    A file with a column of chances for each action keeps those columns.
    """
    import pandas as pd

    states = Names()
    actions = Names()
    wanted = {
        "state": Column(("state", "idstate", *STANDARD["state"]), states),
        "action": Column((*STANDARD["action"], "decision"), actions, blank="(none)"),
        "stage": Column(("stage",), required=False),
        "probability": Column(("probability", "prob", "chance"), required=False, at_most_one=True),
    }
    source = Source(path, MOST_MEGABYTES, setting="algo.policy")
    try:
        header = with_units_left_out(source, find_header(source, wanted))
    except InputError as error:
        header, wanted = _as_matrix(source, wanted, error)
    columns: dict[str, Any] = read_below(source, header, wanted).columns
    for name, known in [("state", states), ("action", actions)][: 1 + ("action" in wanted)]:
        texts = np.array([_unguarded(text) for text in known.numbers], object)
        columns[name] = texts[columns[name]]
    return pd.DataFrame(columns)


def read_action_list(path: Path) -> list[str]:
    """Return the actions of a file that has one on each line, in the order of the states."""
    lines = text_lines(Source(path, MOST_MEGABYTES, setting="algo.policy"))
    texts = [unwrapped(line) for line in lines]
    while texts and not texts[-1]:
        texts.pop()
    if "" in texts or not texts:
        line = texts.index("") + 1 if texts else 1
        raise InputError(f"{path}, line {line}: the action is missing.")
    return texts


def _as_matrix(
    source: Source, wanted: dict[str, Column], error: InputError
) -> tuple[Header, dict[str, Column]]:
    """Return the header and columns of a table with a column of chances for each action.

    `error` is raised unless there are states, and several columns of numbers beside them.
    """
    for reading in readings(source):
        with closing(reading.rows()) as rows:
            sample = [(k, row) for k, row in enumerate(islice(rows, HEADER_ROWS)) if any(row)]
        for (number, cells), (_, below) in pairwise(sample):
            plain = list(map(plain_title, cells))
            first = plain.index("state") if "state" in plain else -bool(plain[0])
            places = {str(c).strip(): k for k, c in enumerate(cells) if plain[k] and k != first}
            are_numbers = all(_CHANCE.fullmatch(str(c)) for k, c in enumerate(below) if k != first)
            if first >= 0 and len(places) > 1 and are_numbers:
                chances = Column((), at_most_one=True, gaps=True)
                columns = {"state": wanted["state"], **dict.fromkeys(places, chances)}
                return Header(reading, number, cells, {"state": first, **places}), columns
    raise error


def _unguarded(text: str) -> str:
    """Return a name without the apostrophe that policy.csv puts before a formula's sign."""
    return text[1:] if text.startswith(("'=", "'+", "'-", "'@")) else text
