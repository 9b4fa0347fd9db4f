"""The numbers of a model that look-ahead believes in, as named arrays to store with a policy.

Each is named by its path through the nested tuples of `params`. In `model.own.price`, `own` is the
record of the user's settings. Early stored policies number the arrays instead, as `param_0` and so
on, in the order of the simulator's `stored_params`.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from adprun.core.arrays import Array
from adprun.core.errors import must_fit
from adprun.models.simulator import CompiledSimulator

_ROOT = "model"


def leaf_names(params: Any, path: str = _ROOT) -> list[str]:
    return [name for name, _ in _leaves(params, path)]


def named_arrays(params: Any, simulator: CompiledSimulator) -> dict[str, Array]:
    wanted = _stored(simulator)
    return {name: np.asarray(value) for name, value in _leaves(params, _ROOT) if name in wanted}


def believed_params(arrays: Mapping[str, Array], simulator: CompiledSimulator) -> Any:
    """Return the simulator's `params`, with the stored numbers and arrays in place of its own."""
    names = _stored(simulator)
    if "param_0" in arrays:
        stored = {name: arrays.get(f"param_{k}") for k, name in enumerate(names)}
    else:
        stored = {name: arrays.get(name) for name in names}
    return _refilled(simulator.params, _ROOT, stored)


def _stored(simulator: CompiledSimulator) -> Sequence[str]:
    return simulator.stored_params or leaf_names(simulator.params)


def _members(params: tuple[Any, ...], path: str) -> Iterator[tuple[str, Any]]:
    names = getattr(params, "_fields", range(len(params)))
    return ((f"{path}.{name}", value) for name, value in zip(names, params, strict=True))


def _leaves(params: Any, path: str) -> Iterator[tuple[str, Any]]:
    if not isinstance(params, tuple):
        yield path, params
        return
    for name, value in _members(params, path):
        yield from _leaves(value, name)


def _refilled(current: Any, path: str, arrays: Mapping[str, Array | None]) -> Any:
    """Return a part of `params` with each stored array in its place, and of the same type."""
    if isinstance(current, tuple):
        values = [_refilled(value, name, arrays) for name, value in _members(current, path)]
        return getattr(type(current), "_make", tuple)(values)
    if path not in arrays:
        return current
    stored = arrays[path]
    must_fit(
        stored is not None and stored.shape == np.shape(current), "its model had another shape"
    )
    assert stored is not None
    if not np.ndim(current):
        return type(current)(stored)
    array = stored.astype(current.dtype)
    array.flags.writeable = current.flags.writeable  # which is part of its compiled type
    return array
