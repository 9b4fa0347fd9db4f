"""Numbers as people write them: 0,25 or 25% or 1/4 or (1,234.50) or -$5."""

import math
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from adprun.core.arrays import Floats

_PLAIN = re.compile(r"(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_AMBIGUOUS = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")  # 1,234: a thousand or so, or one and a bit?
_GROUPED = re.compile(
    r"(?P<whole>[1-9]\d{0,2}(?P<by>[., '])(\d{2,3}(?P=by))*\d{3})(?P<rest>[.,]\d*)?"
)
_CURRENCY = "$€£¥₹"
_LOOKALIKES = str.maketrans({"\u2212": "-", "\u2013": "-", "\u2019": "'", "\u2044": "/"})


class BadNumberError(ValueError):
    """Says what is wrong with a cell, as the end of a sentence that begins with the cell."""

    position = 0


def decimal_marks(cells: Iterable[Any]) -> set[str]:
    """Return the marks that these cells prove to be decimal marks."""
    marks = set()
    for cell in {cell for cell in cells if isinstance(cell, str)}:
        digits = re.sub(r"[^\d.,]", "", cell)
        found = re.findall(r"[.,]", digits)
        if found and not _AMBIGUOUS.fullmatch(digits):
            repeated = found.count(found[-1]) > 1
            marks.add({".": ",", ",": "."}[found[-1]] if repeated else found[-1])
    return marks


class NumberReader:
    """Reads cells as numbers.

    `mark` is the file's decimal mark if it is known; otherwise only `presumed` is trusted.
    """

    def __init__(self, mark: str | None, presumed: str | None) -> None:
        self._mark = mark
        self._presumed = presumed

    @property
    def plain_mark(self) -> str | None:
        """The mark that a plain number may have."""
        return self._mark or self._presumed

    def read(
        self,
        cells: Sequence[Any],
        at_most_one: bool = False,
        special: Mapping[Any, float] | None = None,
    ) -> Floats:
        """Return the cells' numbers. `special` gives the values of cells that are not numbers."""
        if (quick := self._read_plain(cells)) is not None:
            return quick
        known: dict[Any, float] = {}
        for position, cell in enumerate(cells):
            try:
                if cell not in known:
                    plain = (
                        unicodedata.normalize("NFKC", str(cell))
                        .translate(_LOOKALIKES)
                        .strip()
                        .casefold()
                    )
                    known[cell] = (
                        special[plain]
                        if special and plain in special
                        else self._cell(cell, at_most_one)
                    )
            except BadNumberError as error:
                error.position = position
                raise
        return np.array([known[cell] for cell in cells])

    def _read_plain(self, cells: Sequence[Any]) -> Floats | None:
        """Return the numbers at the speed of `float`, or None if any cell needs more care."""
        try:
            text = "\n".join(cells)
            if "_" in text or ("." in text and self.plain_mark != "."):
                return None
            plain = text.replace(",", ".").split("\n") if self._mark == "," else cells
            values = np.fromiter(map(float, plain), float)
        except (TypeError, ValueError):
            return None
        return values if len(values) == len(cells) and np.isfinite(values).all() else None

    def _cell(self, cell: Any, at_most_one: bool) -> float:
        if isinstance(cell, str):
            value = self._text(cell, at_most_one)
        elif isinstance(cell, int | float) and not isinstance(cell, bool):
            value = float(cell)
        else:
            raise BadNumberError("is not a number (a spreadsheet may have taken it for a date)")
        if not math.isfinite(value):
            raise BadNumberError("is not a finite number")
        return value

    def _text(self, cell: str, at_most_one: bool) -> float:
        if re.search(r"\d[¼-¾⅐-⅞²³¹]", cell):  # normalising would run the digits together
            raise BadNumberError("is not a number")
        text = unicodedata.normalize("NFKC", unwrapped(cell)).translate(_LOOKALIKES).lstrip("'")
        text, sign = _without_sign(text.strip(_CURRENCY + " "))
        text = text.strip(_CURRENCY + " ")
        if text.endswith("%"):
            return sign * self._unsigned(text[:-1].strip(), at_most_one) / 100
        top, slash, bottom = text.partition("/")
        if not slash:
            return sign * self._unsigned(text, at_most_one)
        if (divisor := self._unsigned(bottom.strip(), False)) == 0:
            raise BadNumberError("divides by zero")
        return sign * self._unsigned(top.strip(), False) / divisor

    def _unsigned(self, text: str, at_most_one: bool) -> float:
        if _AMBIGUOUS.fullmatch(text):
            used = text[-4]
            if not (at_most_one or self._mark or used == self._presumed):
                raise BadNumberError(
                    "could be a decimal or in the thousands; set env.decimal=point or comma"
                )
            decimal = at_most_one or used == self.plain_mark
            return float(text.replace(used, "." if decimal else ""))
        if (grouped := _GROUPED.fullmatch(text)) and grouped["by"] != (grouped["rest"] or "x")[0]:
            text = grouped["whole"].replace(grouped["by"], "") + (grouped["rest"] or "")
        if not _PLAIN.fullmatch(text := text.replace(",", ".")):
            raise BadNumberError("is not a number")
        return float(text)


def unwrapped(cell: str) -> str:
    """Return a cell without padding, invisible marks, or the ="..." that guards it."""
    text = cell.strip().strip("\ufeff\u200b\u200e\u200f").strip()
    return text[2:-1] if len(text) > 3 and text.startswith('="') and text.endswith('"') else text


def _without_sign(text: str) -> tuple[str, int]:
    if text.startswith("(") and text.endswith(")"):
        return text[1:-1], -1
    if text.startswith(("-", "+")):
        return text[1:], -1 if text[0] == "-" else 1
    return (text[:-1], -1) if text.endswith("-") else (text, 1)
