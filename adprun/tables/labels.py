"""States and actions as the user knows them, and as they are stored."""

import functools
import json
import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from adprun.compiling.linking import specialise
from adprun.core.arrays import Array, Ints, offsets
from adprun.core.errors import must_fit
from adprun.tables.index import StateIndex, find, index_states
from adprun.tables.space import StateSpace


def state_labels(space: StateSpace, states: Ints | Sequence[int]) -> list[Any]:
    """A plain class's own objects, integers from arrays, names from a file, or else tuples."""
    own = space.names if space.state_labels is None else space.state_labels
    if own is None:
        return list(map(tuple, space.places[np.asarray(states, int)].tolist()))
    return [own[state] for state in np.asarray(states).tolist()]


def action_labels(space: StateSpace) -> Sequence[Any]:
    """By action id. A terminal state's is None."""
    return space.action_labels or [name or None for name in space.action_names]


def matching(labels: Sequence[Any]) -> Callable[[Any], int | None]:
    """Finds a label's position. A number also matches its own spelling, and 2.0 matches 2."""
    known: dict[Any, int] = {}
    for position, label in reversed(list(enumerate(labels))):
        known[plain_name(label)] = position
    known |= {label: position for position, label in reversed(list(enumerate(labels)))}

    def position_of(label: Any) -> int | None:
        label = tuple(np.asarray(label).tolist()) if isinstance(label, np.ndarray) else label
        label = tuple(label) if isinstance(label, list) else label
        found = known.get(label) if isinstance(label, Hashable) else None
        return known.get(plain_name(label)) if found is None else found

    return position_of


def plain_name(label: Any) -> str:
    """One spelling for the ways in which a number, or a tuple of numbers, gets written."""
    if (vector := as_vector(label)) is None:
        return " ".join(str(label).split())
    return ",".join(f"{number:.15g}" for number in vector)


def as_vector(label: Any) -> list[float] | None:
    """The numbers in a label such as 3, (1, 2) or "(1, 2)"; None if it holds anything else."""
    if isinstance(label, str):
        label = label.strip(" ()[],").replace(",", " ").split()
    try:
        parts = list(label) if isinstance(label, tuple | list | np.ndarray) else [label]
        vector = [float(part) + 0.0 for part in parts]
    except (TypeError, ValueError):
        return None
    return vector if vector and all(map(math.isfinite, vector)) else None


def state_finder(space: StateSpace) -> Callable[[Any, int], int | None]:
    """From a state's label and the stage to its position in the list."""
    if space.names is None:
        return partial(_find_vector, space, space.index or index_states(space.coordinates))
    bounds = [0, len(space)] if space.layers is None else space.layers.tolist()

    @functools.cache
    def finder(layer: int) -> Callable[[Any], int | None]:
        return matching(state_labels(space, range(*bounds[layer : layer + 2])))

    def position_of(label: Any, stage: int) -> int | None:
        layer = 0 if space.layers is None else stage
        found = finder(layer)(label) if layer < len(bounds) - 1 else None
        return None if found is None else bounds[layer] + found

    return position_of


def _find_vector(space: StateSpace, index: StateIndex, label: Any, stage: int) -> int | None:
    vector = as_vector(label)
    if vector is None or len(vector) != space.places.shape[1] or any(x % 1 for x in vector):
        return None
    found = _finder()(index, np.array(vector, np.int64), stage)
    return found if found >= 0 else None


@functools.cache
def _finder() -> Any:
    return specialise(find)


def stored_space(space: StateSpace) -> dict[str, Array]:
    """What identifies the states and actions, as plain arrays."""
    arrays = {"action_counts": np.diff(space.first_pair).astype(np.int32)}
    text = json.dumps([list(space.names or []), list(space.action_names)]).encode()
    optional = {"action_ids": space.action_ids, "layers": space.layers}
    arrays |= {key: value for key, value in optional.items() if value is not None}
    arrays["names" if space.names else "action_names"] = np.frombuffer(text, np.uint8)
    return arrays if space.names else arrays | {"coordinates": space.coordinates}


def restored_space(arrays: Mapping[str, Array], action_names: Sequence[str] = ()) -> StateSpace:
    """`action_names` stand in for those that were not stored."""
    counts, text = arrays["action_counts"], arrays.get("names", arrays.get("action_names"))
    names, action_names = ([], action_names) if text is None else json.loads(text.tobytes())
    coordinates = np.arange(len(names))[:, None] if names else arrays["coordinates"]
    ids, layers = arrays.get("action_ids"), arrays.get("layers")
    sound = counts.ndim == 1 and counts.min() > 0 and coordinates.shape[:1] == counts.shape
    must_fit(sound and coordinates.ndim == 2, "its table is damaged")
    space = StateSpace(
        coordinates,
        offsets(counts),
        np.zeros(len(counts)),
        action_names,
        ids,
        names or None,
        layers=layers,
    )
    used = space.pair_actions()
    must_fit(used.shape == (space.pairs,) and used.min() >= 0, "its table is damaged")
    must_fit(used.max() < len(action_names), "it was made for other states or actions")
    return space


def is_same_space(one: StateSpace, other: StateSpace) -> bool:
    mine, theirs = stored_space(one), stored_space(other)
    return mine.keys() == theirs.keys() and all(np.array_equal(mine[k], theirs[k]) for k in mine)
