"""The numbers of the model that look-ahead believes in, as named arrays to store with a policy."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from adprun.core.arrays import Array
from adprun.core.errors import must_fit

_ROOT = "model"


def named_arrays(params: Any) -> dict[str, Array]:
    """Each is named by its path through the nested tuples, such as `model.own.price`."""
    return {name: np.asarray(value) for name, value in _leaves(params, _ROOT)}


def refilled(params: Any, arrays: Mapping[str, Array]) -> Any:
    """Nested tuples like the current ones, with the stored numbers and arrays."""
    if "param_0" in arrays:  # the first releases numbered them
        names = (name for name, _ in _leaves(params, _ROOT))
        arrays = {n: arrays[f"param_{k}"] for k, n in enumerate(names) if f"param_{k}" in arrays}
    return _refilled(params, _ROOT, arrays)


def _members(params: tuple[Any, ...], path: str) -> Iterator[tuple[str, Any]]:
    names = getattr(params, "_fields", range(len(params)))
    return ((f"{path}.{name}", value) for name, value in zip(names, params, strict=True))


def _leaves(params: Any, path: str) -> Iterator[tuple[str, Any]]:
    if not isinstance(params, tuple):
        yield path, params
        return
    for name, value in _members(params, path):
        yield from _leaves(value, name)


def _refilled(current: Any, path: str, arrays: Mapping[str, Array]) -> Any:
    if isinstance(current, tuple):
        values = [_refilled(value, name, arrays) for name, value in _members(current, path)]
        return getattr(type(current), "_make", tuple)(values)
    stored = arrays.get(path)
    must_fit(
        stored is not None and stored.shape == np.shape(current), "its model had another shape"
    )
    assert stored is not None
    if not np.ndim(current):
        return type(current)(stored)
    array = stored.astype(current.dtype)
    array.flags.writeable = current.flags.writeable  # which is part of its compiled type
    return array
