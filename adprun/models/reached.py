"""The states that a complete search has reached, as a list and as a table."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from adprun.compiling.loops import Code
from adprun.core.arrays import Array, group_sum, offsets
from adprun.core.errors import TooLargeError, require_memory
from adprun.models.model import Model
from adprun.models.reaching import Search
from adprun.tables.index import GrowingIndex, index_states, locate_all
from adprun.tables.mdp import with_ends
from adprun.tables.space import StateSpace
from adprun.tables.table import Table, expected_reward

BYTES_PER_ROW = 100  # at the peak of building a table
MOST_FOLLOWED_OUTCOMES = 6_000_000


class Reached:
    """If the search told stages apart, the states are in layers."""

    def __init__(self, search: Search, horizon: int) -> None:
        self.search, simulator, states = search, search.simulator, search.found.take_sorted()
        layered = simulator.source.staged and states.shape[1] == simulator.blank(1).size
        if layered:
            states = states[np.argsort(states[:, -1], kind="stable")]
        self.index = index_states(states)
        first_pair, ids, self.weights, final = search.choices(self.index.states)
        start = np.zeros(len(states))
        start[locate_all(self.index, simulator.data.starts)] = simulator.start_weights
        labels = simulator.source.action_labels
        self.space = StateSpace(
            self.index.states,
            first_pair,
            start,
            action_names=[*simulator.source.action_names, ""],
            action_ids=ids,
            terminal=ids[first_pair[:-1]] == simulator.actions,
            final=final if final.any() else None,
            action_labels=None if labels is None else [*labels, None],
            index=self.index,
        )
        if layered:
            self.space = _in_layers(self.space, horizon)

    def table(self) -> Table:
        """With rewards to be maximised. The search has checked every outcome already."""
        space, outcomes = self.space, int(self.search.tally["outcomes"][0])
        require_memory(BYTES_PER_ROW * outcomes, f"A table of {outcomes:,} outcomes")
        rows = self.search.rows(self.index)
        changes = (np.diff(rows.state, prepend=-1) != 0) | (np.diff(rows.action, prepend=-1) != 0)
        first = np.append(np.flatnonzero(changes), len(changes)).astype(np.int32)
        chance = rows.probability / np.repeat(group_sum(rows.probability, first), np.diff(first))
        reward, doubt = expected_reward(rows.reward, chance, first)
        owner = rows.state[first[:-1]]
        moves = sparse.csr_array((chance, rows.successor, first), (len(reward), len(space)))
        moves.sum_duplicates()
        return Table(space, with_ends(moves, owner, reward, doubt))


def _in_layers(space: StateSpace, horizon: int) -> StateSpace:
    stages, places = space.coordinates[:, -1], space.coordinates[:, :-1]
    distinct = GrowingIndex(places.shape[1])
    distinct.extend(places)
    identities = locate_all(index_states(distinct.take_sorted()), places)
    layers = offsets(np.bincount(stages, minlength=horizon + 1))
    return replace(space, layers=layers, identities=identities)


def followed(model: Model, chooser: tuple[Code, Any], also_from: Array | None) -> Reached:
    """What a policy reaches. Under a finite horizon the stages are told apart."""
    search = Search(model.simulator, model.simulator.blank(1).size, chooser)
    if also_from is not None:
        search.found.extend(also_from)
    while not search.is_complete:
        search.advance()
        if len(search.found) * model.simulator.data.params.outcomes > MOST_FOLLOWED_OUTCOMES:
            raise TooLargeError(
                f"The policy reaches over {len(search.found):,} states, too many to list."
            )
    return Reached(search, model.criterion.horizon)
