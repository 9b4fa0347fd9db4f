"""Noticing that a setting has been changed in place."""

import numbers
import zlib
from typing import Any

import numpy as np

from adprun.core.arrays import Array

CHECKSUM_COLUMNS = 4_093  # a prime, so that no regular layout lines up with it


def snapshot(value: Any) -> Any:
    """Something to compare later, to see whether a setting has been changed in place."""
    if isinstance(value, dict):
        return snapshot(list(value.items()))
    if isinstance(value, list | tuple):
        return [snapshot(item) for item in value]
    if hasattr(value, "nnz"):
        return snapshot([getattr(value, part, None) for part in ("data", "indices", "indptr")])
    if isinstance(value, np.ndarray):
        return snapshot(value.tolist()) if value.dtype.hasobject else _checksum(value)
    return repr(value) if isinstance(value, numbers.Number | str | None) else id(value)


def _checksum(array: Array) -> int:
    """Of a large array, only the column sums are hashed, which is several times quicker.

    Its words are read four bytes late, or pairs of changed signs would overflow and cancel.
    """
    raw = array.ravel().view(np.uint8)
    end = 4 + (len(raw) - 4) // (8 * CHECKSUM_COLUMNS) * 8 * CHECKSUM_COLUMNS
    if end < 8 * CHECKSUM_COLUMNS**2 // 16:
        return zlib.crc32(raw.data)
    sums = raw[4:end].view(np.uint64).reshape(-1, CHECKSUM_COLUMNS).sum(axis=0)
    return zlib.crc32(b"".join(part.tobytes() for part in (raw[:4], sums, raw[end:])))
