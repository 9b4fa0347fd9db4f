"""The states of a model that can list them, their labels, and how they are stored."""

import functools
import json
import math
import re
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from adprun.compiling.linking import specialise
from adprun.core.arrays import Array, Bools, Floats, Ints, offsets, owners
from adprun.core.errors import must_fit
from adprun.tables.index import StateIndex, find, index_states


class Picked(Sequence[Any]):
    """Some items of a sequence, repeats allowed, without storing them."""

    def __init__(self, items: Sequence[Any], positions: Ints) -> None:
        self._items, self._positions = items, positions

    def __len__(self) -> int:
        return len(self._positions)

    def __getitem__(self, position: Any) -> Any:
        return self._items[self._positions[position]]


class Spelt(Sequence[str]):
    """The names of some labels, made as they are asked for."""

    def __init__(self, labels: Sequence[Any]) -> None:
        self._labels = labels

    def __len__(self) -> int:
        return len(self._labels)

    def __getitem__(self, position: Any) -> Any:
        return str(self._labels[position])


@dataclass(frozen=True, eq=False)
class StateSpace:
    """States in a fixed order, each with a run of consecutive state-action pairs.

    An action's *index* is its place in that run. A terminal state has one pair, which
    stays put and earns nothing, so that no solver needs a special case for it.
    """

    coordinates: Array  # (states, dimensions): the numbers that features are made from
    first_pair: Ints
    start: Floats
    action_names: Sequence[str]
    action_ids: Ints | None = None  # for each pair; by default action index k is action k
    names: Sequence[str] | None = None  # by default the coordinates
    terminal: Bools | None = None
    dead_ends: Bools | None = None  # terminal states that no policy may risk, if there are any
    final: Floats | None = None  # what each state is paid at a finite horizon
    # Where a model depends on the stage, a state is listed again for each stage at which it can
    # occur, in order of stage. This says where each stage begins; the horizon is the last.
    layers: Ints | None = None
    identities: Ints | None = None  # among layers: a number that a state has at every stage
    pace: Floats | None = None  # the share of its whole action that each pair's step takes
    state_labels: Sequence[Any] | None = None  # the user's own objects, if not the names
    action_labels: Sequence[Any] | None = None
    index: StateIndex | None = None  # of the coordinates, if one was made along the way

    def __len__(self) -> int:
        return len(self.start)

    @property
    def pairs(self) -> int:
        return int(self.first_pair[-1])

    @property
    def places(self) -> Array:
        """The coordinates without the stage, which is the last among layers."""
        return self.coordinates if self.layers is None else self.coordinates[:, :-1]

    @property
    def times(self) -> Ints | None:
        """Each state's stage, if the list tells them apart."""
        return None if self.layers is None else owners(self.layers)

    def stages(self, default: int = 0) -> Ints:
        """Each state's stage: its layer's, or else the default."""
        return np.full(len(self), default) if self.layers is None else owners(self.layers)

    def by_stage(self, row: Array, missing: float) -> Array:
        """From an entry for each state among layers, a row for each stage before the horizon."""
        if self.layers is None or self.identities is None:
            return row
        rows = np.full((len(self.layers) - 1, self.identities.max() + 1), missing, row.dtype)
        rows[owners(self.layers), self.identities] = row.ravel()
        return rows[:-1]

    def at_horizon(self, discount: float) -> Floats:
        """The values that backward induction starts from.

        Among layers, a state that ends early waits for the horizon to be paid.
        """
        final = np.zeros(len(self)) if self.final is None else self.final.copy()
        if self.layers is None:
            return final
        waits = len(self.layers) - 2 - owners(self.layers)
        values = np.where(np.asarray(self.terminal), final * discount**waits, 0.0)
        return values if self.dead_ends is None else np.where(self.dead_ends, -np.inf, values)

    def early_ends(self) -> Bools:
        """Return which states are terminal for another reason than that the horizon has come."""
        ends = np.zeros(len(self), bool) if self.terminal is None else self.terminal.copy()
        if self.layers is not None:
            ends[self.layers[-2] :] = False
        return ends

    def with_dead_ends(self, dead_ends: Bools) -> "StateSpace":
        return replace(self, dead_ends=dead_ends if dead_ends.any() else None)

    def state_names(self, states: Ints | Sequence[int]) -> list[str]:
        if self.names is not None:
            return [self.names[state] for state in states]
        rows = self.places[np.asarray(states, int)].tolist()
        return [str(row[0] if len(row) == 1 else tuple(row)) for row in rows]

    def pair_actions(self) -> Ints:
        """The position in `action_names` of every pair's action."""
        if self.action_ids is not None:
            return self.action_ids
        return np.arange(self.pairs) - np.repeat(self.first_pair[:-1], np.diff(self.first_pair))


def state_labels(space: StateSpace, states: Ints | Sequence[int]) -> list[Any]:
    """A plain class's own objects, integers from arrays, names from a file, or else tuples."""
    labels = space.names if space.state_labels is None else space.state_labels
    if labels is None:
        return list(map(tuple, space.places[np.asarray(states, int)].tolist()))
    return [labels[state] for state in np.asarray(states).tolist()]


def action_labels(space: StateSpace) -> Sequence[Any]:
    """By action id. A terminal state's is None."""
    return space.action_labels or [name or None for name in space.action_names]


def labelled_pairs(space: StateSpace) -> Iterator[tuple[int, Any, Any, int]]:
    """Each pair of a state that has not ended: its number, its state, its action and its stage."""
    owner, labels = owners(space.first_pair), action_labels(space)
    live = np.flatnonzero(~np.asarray(space.terminal)[owner])
    actions = (labels[action] for action in space.pair_actions()[live].tolist())
    states, stages = state_labels(space, owner[live]), space.stages()[owner[live]].tolist()
    return zip(live.tolist(), states, actions, stages, strict=True)


def matching(labels: Sequence[Any]) -> Callable[[Any], int | None]:
    """Finds a label's position. A number also matches its own spelling, and 2.0 matches 2."""
    known: dict[Any, int] = {}
    for position, label in reversed(list(enumerate(labels))):
        known[plain_name(label)] = position
    known |= {label: position for position, label in reversed(list(enumerate(labels)))}

    def position_of(label: Any) -> int | None:
        label = label.tolist() if isinstance(label, np.ndarray) else label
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
        label = re.sub(r"\w+=", "", label) if label.startswith("(") else label  # a named tuple's
        label = label.strip(" ()[],").replace(",", " ").split()
    try:
        parts = list(label) if isinstance(label, tuple | list | range | np.ndarray) else [label]
        vector = [float(part) + 0.0 for part in parts]
    except (TypeError, ValueError):
        return None
    return vector if vector and all(map(math.isfinite, vector)) else None


def state_finder(space: StateSpace) -> Callable[[Any, int], int | None]:
    """From a state's label and the stage to its position in the list."""
    if space.names is None:
        return partial(_find_vector, space, space.index or index_states(space.coordinates))
    if isinstance(space.state_labels, range) and space.layers is None:
        return partial(_find_number, len(space))
    bounds = [0, len(space)] if space.layers is None else space.layers.tolist()

    @functools.cache
    def finder(layer: int) -> Callable[[Any], int | None]:
        return matching(state_labels(space, range(*bounds[layer : layer + 2])))

    def position_of(label: Any, stage: int) -> int | None:
        layer = 0 if space.layers is None else stage
        found = finder(layer)(label) if layer < len(bounds) - 1 else None
        return None if found is None else bounds[layer] + found

    return position_of


def _find_number(count: int, label: Any, stage: int) -> int | None:
    number, *others = as_vector(label) or [-1]
    return int(number) if not others and number % 1 == 0 and 0 <= number < count else None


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
