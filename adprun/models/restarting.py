"""The same model from another start."""

import copy
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from adprun.core.arrays import Floats
from adprun.core.environment import Environment
from adprun.core.errors import InputError, either
from adprun.tables.space import StateSpace, state_finder

Env = TypeVar("Env", bound=Environment)


class Restart(NamedTuple):
    """Another start. The model's starting states stay in its list, so its policies fit."""

    start: Any = None  # as `start()` would give it; None for the model's own
    also: Sequence[tuple[Hashable, int]] = ()  # states to list as well, each with its stage
    world: Any = None  # the first, if it is not the model's own


def restarted(env: Env, restart: Restart) -> Env:
    other = copy.copy(env)
    vars(other)["_restart"] = restart
    return other


def restart_of(env: Environment) -> Restart:
    found: Restart = vars(env).get("_restart", Restart())
    return found


def listed_law(space: StateSpace, start: Any, setting: str) -> Floats:
    """Return each listed state's chance of being the first.

    `start` is a state, a list of them, a mapping to their weights, or a weight for every state.
    """
    find = state_finder(space)
    law = np.zeros(len(space))
    count = len(space) if space.layers is None else int(space.layers[1])
    is_many = isinstance(start, list | np.ndarray | range)
    weights: list[tuple[Any, Any]] = []
    if hasattr(start, "items"):
        weights = list(start.items())
    elif is_many and _are_weights(start, count, find):
        law[:count] = np.array(start, float)
    else:
        is_one = not is_many or (space.names is None and find(start, 0) is not None)
        weights = [(state, None) for state in ([start] if is_one else start)]
    for state, weight in weights:
        if (position := find(state, 0)) is None:
            examples = either(list(map(repr, space.state_names(range(min(count, 5))))))
            raise InputError(f"{setting}={state} is not a state of the model, such as {examples}.")
        law[position] = 1.0 if weight is None else law[position] + _number(weight)
    if not (law.min() >= 0 and 0 < law.sum() < np.inf):
        raise InputError(f"The weights of {setting} must be numbers, none negative and not all 0.")
    return law / law.sum()


def _are_weights(numbers: Any, count: int, find: Any) -> bool:
    """Return whether numbers are a weight for each state. If they name states, they are those."""
    values = np.array(list(map(_number, numbers)))
    if len(values) != count or np.isnan(values).any():
        return False
    places = [find(number, 0) for number in numbers]
    return None in places or (len(set(places)) < count and abs(values.sum() - 1) < 1e-6)


def _number(value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError):
        return np.nan
