"""The states of a model that can list them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from adprun.core.arrays import Array, Bools, Floats, Ints, owners
from adprun.tables.index import StateIndex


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
        return np.where(np.asarray(self.terminal), final * discount**waits, 0.0)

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
