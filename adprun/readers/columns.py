"""The columns that are wanted of a file, and what the titles of its header say that they hold."""

import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

from adprun.core.arrays import Array
from adprun.core.errors import InputError
from adprun.readers.numbers import unwrapped
from adprun.readers.source import Reading, Row, Source, readings

HEADER_ROWS = 100  # how far down the header may be


TOTAL = re.compile(r"(.*\s)?(sub)?(totals?|sum)\W*", re.IGNORECASE)
# What a row of units may hold under a column of names.
UNIT = re.compile(r"|-+|[(\[].*[)\]]|units?|text|name|label|id|n/a", re.IGNORECASE)

NEEDED = ("state", "action", "next_state", "probability", "reward")
# These are used only when env.columns asks for them.
OPTIONAL = ("stage", "duration", "discount", "terminal_reward")
ROLES = (*NEEDED, "cost", *OPTIONAL)

# A file with a title from each of these is read by them alone, and nothing is guessed.
STANDARD = {
    "state": ("state", "idstatefrom", "fromstate", "statefrom"),
    "action": ("action", "idaction"),
    "next_state": ("nextstate", "idstateto", "tostate", "stateto"),
    "probability": ("probability", "prob"),
    "reward": ("reward", "cost"),
}
_COSTS = "cost costs loss losses expense expenses penalty"
_COUNTS = "count counts frequency freq observations observed"
_KEYS = """id idx index unnamed row no number nr path run episode trial seed step date timestamp
    year quarter month week day"""
_SYMBOLS = {
    "state": "s x i st xt s0",
    "action": "a u at ut",
    "next_state": "sprime xprime j y sp s1 s2 st1 xt1 snext",
    "probability": "p pr pij",
    "reward": "r c rt",
    "stage": "t k",
    "duration": "tau dt τ",
}
# The first role with one of the title's words is taken: "probability of next state" is a chance.
_WORDS = {
    "model": "idoutcome idmodel model scenario",
    "terminal_reward": "terminal salvage final",
    "discount": "discount",
    "probability": "probability probabilities prob proba probs chance chances likelihood",
    "reward": f"reward rewards profit profits payoff revenue income gain utility return {_COSTS}",
    "duration": "duration sojourn hours minutes days",
    "stage": "stage period epoch week month year day step time",
    "next_state": "next to new successor destination dest target resulting following after end",
    "action": "action actions decision decisions choice control",
    "state": "state states from current source origin start present before",
}


class Names(dict[Any, int]):
    """Numbers the names in the order they are met. Cells that spell one name share its number."""

    def __init__(self) -> None:
        self.numbers: dict[str, int] = {}

    def first_cells(self) -> list[Any]:
        """Return for each name the first cell that spelt it."""
        cells = {number: cell for cell, number in reversed(self.items())}
        return [cells[number] for number in range(len(self.numbers))]

    def __missing__(self, cell: Any) -> int:
        text = str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)
        name = unicodedata.normalize("NFC", unwrapped(text)).replace("\u00a0", " ")
        self[cell] = self.numbers.setdefault(name, len(self.numbers)) if name else -1
        return self[cell]


@dataclass(frozen=True)
class Column:
    """A column that is wanted: how to know it, and what it may hold."""

    titles: Sequence[str]  # lower case, letters and digits only
    names: Names | None = None  # for a column of names; otherwise it holds numbers
    required: bool = True
    at_most_one: bool = False
    blank: str | None = None  # what an empty cell stands for, if it may be empty
    gaps: bool = False  # whether an empty cell is passed on, as NaN or as the name -1
    infinite: bool = False  # whether it may hold inf


@dataclass(frozen=True, eq=False)
class Contents:
    """The columns that were read."""

    columns: dict[str, Array]
    titles: dict[str, str]  # which title each column had
    place: Callable[[int], str]  # from an entry to its file and line


@dataclass
class Header:
    """A file's row of titles, and the position of each column that is wanted."""

    reading: Reading
    row: int
    cells: Row
    positions: dict[str, int] = field(default_factory=dict)
    is_extra: Callable[[Row], bool] = lambda row: False  # a row that is not data, such as totals

    @property
    def key(self) -> int:
        """The first column that is read."""
        return min(self.positions.values())

    @property
    def width(self) -> int:
        return 1 + max(k for k, cell in enumerate(self.cells) if str(cell).strip())


def plain_title(cell: Any) -> str:
    """Return a title without case, punctuation, or a unit in brackets."""
    text = re.sub(r"[(\[].*?[)\]]", "", unicodedata.normalize("NFKC", str(cell)))
    return re.sub(r"[\W_]", "", text.casefold())


def find_header(source: Source, wanted: Mapping[str, Column]) -> Header:
    """Return the one header that has all the required columns, or say what is lacking."""
    required = [name for name, column in wanted.items() if column.required]
    best = []
    for reading in readings(source):
        best.append(_best_header(reading, wanted))
        if not reading.sheet and set(required) <= best[-1].positions.keys():
            break  # under another delimiter, a good file could look broken
    complete = [header for header in best if set(required) <= header.positions.keys()]
    if not complete:
        closest = max(best, key=lambda header: len(header.positions))
        missing = ", ".join(name for name in required if name not in closest.positions)
        raise InputError(
            f"{source.path} needs a header with the columns {', '.join(required)}; "
            f"it lacks {missing}."
        )
    header = complete[0]
    if header.reading.sheet and len(complete) > 1:
        sheets = [header.reading.sheet for header in complete]
        raise InputError(f"{source.path} has a model on each of {sheets}; choose with env.sheet.")
    for name in header.positions:
        if (
            len(same := [cell for cell in header.cells if plain_title(cell) in wanted[name].titles])
            > 1
        ):
            raise InputError(f"{source.path} has more than one column for the {name}: {same}.")
    return header


def _best_header(reading: Reading, wanted: Mapping[str, Column]) -> Header:
    best = Header(reading, 0, [])
    with closing(reading.rows()) as rows:
        for number, cells in enumerate(islice(rows, HEADER_ROWS)):
            titles = list(enumerate(map(plain_title, cells)))
            found = {name: k for name, c in wanted.items() for k, t in titles if t in c.titles}
            if len(found) > len(best.positions):
                best = Header(reading, number, cells, found)
    return best


def role_of(cell: Any) -> str | None:
    """Return the role that a title suggests, such as `next_state`, or None."""
    plain = plain_title(cell)
    symbol = plain_title(re.sub("['\u2019\u2032]", "prime", str(cell)))
    for role, titles in STANDARD.items():
        if plain in titles:
            return "next_state" if role == "state" and symbol != plain else role
    matches = [role for role, symbols in _SYMBOLS.items() if symbol in symbols.split()]
    words = _words(cell) | {plain, plain.removesuffix("state")}
    matches += [role for role, known in _WORDS.items() if words & set(known.split())]
    if matches[:1] == ["terminal_reward"] and "state" in words:
        return "next_state"
    return "state" if {"from", "to"} <= words else next(iter(matches), None)


def may_be_amount(cell: Any) -> bool:
    """Return whether a spare column could be worth summing, by its title."""
    is_key = role_of(cell) not in (None, "reward", "duration") or _words(cell) & set(_KEYS.split())
    return bool(plain_title(cell)) and not is_key


def is_cost(cell: Any) -> bool:
    return plain_title(cell) == "c" or bool(_words(cell) & set(_COSTS.split()))


def is_count(cell: Any) -> bool:
    return bool(_words(cell) & set(_COUNTS.split()))


def _words(cell: Any) -> set[str]:
    text = re.sub(r"[(\[].*?[)\]]", " ", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(cell)))
    return set(re.findall(r"[^\W_]+", text.casefold()))
