"""Features stored as a matrix over the listed states."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from adprun.compiling.loops import Code, compiled
from adprun.core.arrays import Array, Bools, Floats, Ints, offsets, owners
from adprun.core.errors import require_memory
from adprun.features.terms import LookAhead, dense, write_features
from adprun.models.model import Model
from adprun.models.simulator import copy
from adprun.models.table_simulator import finished_states
from adprun.tables.index import StateIndex, locate, locate_all


@dataclass(frozen=True, eq=False)
class ListedFeatures:
    model: Model
    matrix: Any  # (states, features); dense or sparse

    @property
    def count(self) -> int:
        return int(self.matrix.shape[1])

    def at(self, states: Array, time: int = 0) -> Any:
        return self.matrix[locate_all(self.model.index, states, time)]

    def ahead(self, states: Array, time: int = 0) -> LookAhead:
        mdp, positions = self.model.table.mdp, locate_all(self.model.index, states, time)
        first = offsets(np.diff(mdp.first_pair)[positions])
        owner = owners(first)
        pairs = mdp.first_pair[positions][owner] + np.arange(len(owner)) - first[owner]
        return LookAhead(owner, mdp.reward[pairs], mdp.transitions[pairs] @ self.matrix)

    def stage_values(self, stage: int, weights: Floats) -> Floats:
        """Fitted values under a finite horizon, with the terminal reward where a path has ended."""
        space, criterion = self.model.space, self.model.criterion
        final = np.zeros(len(space)) if space.final is None else space.final
        if stage == criterion.horizon:
            return final
        waiting = criterion.discount ** (criterion.horizon - stage) * final
        return np.where(self._finished, waiting, self.matrix @ weights)

    @cached_property
    def _finished(self) -> Bools:
        return finished_states(self.model.table.mdp)

    def program(self) -> tuple[Code, Any]:
        return {write_features: _write_features}, (self.model.index, self._rows)

    @cached_property
    def _rows(self) -> Floats:
        states, count = self.matrix.shape
        require_memory(8 * states * count, f"{count:,} features for each of {states:,} states")
        return dense(self.matrix)


@compiled
def _write_features(
    features: tuple[StateIndex, Floats], state: Ints, time: int, out: Floats
) -> None:
    index, rows = features
    copy(rows[locate(index, state, time)], out)
