"""The clean bulk of a long text file, parsed by pandas. Anything doubtful is handed back."""

import io
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from adprun.core.arrays import Array, Floats, Ints

FEWEST_CHARACTERS = 4_000_000  # fewer are read sooner than pandas is imported
NAME_BYTES = (8, 24, 72)  # the room for a name, tried in turn


class Coded(NamedTuple):
    """A column of names."""

    distinct: list[str]  # in the order in which they come
    codes: Ints


class Format(NamedTuple):
    delimiter: str
    decimal_mark: str
    width: int  # the cells in a row


def parsed(
    text: str, form: Format, names: Collection[int], numbers: Collection[int]
) -> dict[int, Coded | Floats] | None:
    """Some columns, by position. None unless all rows fit, and all numbers are plain and finite."""
    if "\0" in text or form.delimiter in (" ", form.decimal_mark):
        return None
    for room in NAME_BYTES:  # names stay bytes, so that 01 is not taken for 1
        frame = _frame(text, form, dict.fromkeys(names, f"S{room}"))
        if frame is None or frame.shape[1] != form.width:
            return None
        if not all(frame[k].dtype.kind in "if" and np.isfinite(frame[k]).all() for k in numbers):
            return None
        cells = {k: np.ascontiguousarray(frame[k], f"S{room}") for k in names}
        if not any(each.view(np.uint8)[room - 1 :: room].any() for each in cells.values()):
            values = {k: frame[k].to_numpy(float, copy=True) for k in numbers}
            return values | {k: _coded(each) for k, each in cells.items()}
    return None


def _frame(text: str, form: Format, kinds: dict[int, str]) -> Any:
    import pandas as pd

    rounds_badly = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)  # unless it is asked
    try:
        return pd.read_csv(
            io.BytesIO(text.encode()),
            sep=form.delimiter,
            decimal=form.decimal_mark,
            header=None,
            dtype=kinds,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            low_memory=False,
            **({"float_precision": "round_trip"} if rounds_badly else {}),
        )
    except (ValueError, IndexError):
        return None


def _coded(cells: Array) -> Coded:
    """Tells names apart eight bytes at a time."""
    from pandas import factorize

    first, *others = cells.view(np.uint64).reshape(len(cells), -1).T
    codes = factorize(first)[0]
    for word in others:
        codes = factorize(codes * len(cells) + factorize(word)[0])[0]
    places = np.empty(codes.max() + 1, np.int64)
    places[codes] = np.arange(len(codes))
    return Coded(b"\0".join(cells[places].tolist()).decode().split("\0"), codes)
