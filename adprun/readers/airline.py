"""An airline's hub-and-spoke network, in the format of Topaloglu (2009).

After comments that begin with #, a file has: the number of periods; the number of legs, and a line
`from to seats` for each; the number of products, and a line `from to class fare` for each; and for
each period its number, followed by `[ from to class ] chance` for each product.
"""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple, NoReturn

import numpy as np

from adprun.core.arrays import Floats, Ints
from adprun.core.errors import InputError
from adprun.readers.source import Source, text_lines

HUB = 0
_ROUNDING = 1e-6  # by which a period's chances may exceed 1


class Airline(NamedTuple):
    seats: Ints  # of each leg
    legs: Ints  # (products, 2): the legs that each uses, or -1
    fares: Floats
    chances: Floats  # (periods, products)


def legs_of(trip: Sequence[Any], flights: Sequence[tuple[Any, Any]]) -> list[int]:
    """Return a trip's two legs, with -1 for none. A trip between two spokes changes at the hub."""
    hops = [(trip[0], trip[1])] if HUB in trip[:2] else [(trip[0], HUB), (HUB, trip[1])]
    return [*map(flights.index, hops), -1][:2]


class _Lines:
    """A file's lines, read one by one, so that an error can name its line."""

    def __init__(self, source: Source) -> None:
        numbered = enumerate(text_lines(source), 1)
        self._lines = (
            (k, text) for k, line in numbered if (text := line.partition("#")[0].strip())
        )
        self._path = source.path
        self._line = 0

    def numbers(self, what: str, count: int | None = None, whole: int = 0) -> list[float]:
        """Return the next line's numbers. The first `whole` of them must be whole."""
        self._line, text = next(self._lines, (self._line + 1, ""))
        try:
            found = [float(word) for word in re.sub(r"[][]", " ", text).split()]
        except ValueError:
            found = []
        fine = found and len(found) == (count or len(found)) and all(0 <= x < 1e15 for x in found)
        if not fine or any(number % 1 for number in found[:whole]):
            self.refuse(f"expected {what}, but found {repr(text[:60]) if text else 'the end'}")
        return found

    def count(self, what: str) -> int:
        if (count := int(self.numbers(f"the number of {what}", 1, 1)[0])) == 0:
            self.refuse(f"there are no {what}")
        return count

    def expect_end(self) -> None:
        if extra := next(self._lines, None):
            self._line = extra[0]
            self.refuse("there are more periods than the first line says")

    def refuse(self, problem: str) -> NoReturn:
        raise InputError(f"{self._path}, line {self._line}: {problem}.")


def read_airline(source: Source) -> Airline:
    lines = _Lines(source)
    periods = lines.count("periods")
    seats: dict[tuple[float, float], float] = {}
    for _ in range(lines.count("legs")):
        origin, destination, count = lines.numbers("a leg: from, to, seats", 3, 3)
        if (origin, destination) in seats:
            lines.refuse("this leg is listed twice")
        seats[origin, destination] = count
    fares, legs = _products(lines, list(seats))
    chances = np.array([_period(lines, period, list(fares)) for period in range(periods)])
    lines.expect_end()
    return Airline(
        np.array([*seats.values()], int), np.array(legs), np.array([*fares.values()]), chances
    )


def _products(lines: _Lines, flights: list[Any]) -> tuple[dict[Any, float], list[list[int]]]:
    fares = {}
    legs = []
    for _ in range(lines.count("products")):
        *product, fare = lines.numbers("a product: from, to, class, fare", 4, 3)
        if tuple(product) in fares:
            lines.refuse("this product is listed twice")
        try:
            legs.append(legs_of(product, flights))
        except ValueError:
            lines.refuse("this product needs a leg that is not listed")
        fares[tuple(product)] = fare
    return fares, legs


def _period(lines: _Lines, period: int, products: list[Any]) -> list[float]:
    what = f"period {period}, then `[ from to class ] chance` for each of {len(products)} products"
    number, *entries = lines.numbers(what, 1 + 4 * len(products))
    chances = {tuple(entries[k : k + 3]): entries[k + 3] for k in range(0, len(entries), 4)}
    if number != period:
        lines.refuse(f"expected period {period}, but found {number:g}")
    if missing := [product for product in products if product not in chances]:
        lines.refuse(f"there is no chance for product [ {' '.join(f'{x:g}' for x in missing[0])} ]")
    if sum(chances.values()) > 1 + _ROUNDING:
        lines.refuse(f"the chances sum to {sum(chances.values()):.6g}, more than 1")
    return [chances[product] for product in products]
