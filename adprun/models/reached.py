"""The states that a complete search has reached, as a list and as a table."""

from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from adprun.compiling.loops import Code
from adprun.core.arrays import Array, Floats, Ints, Sparse, group_sum, offsets
from adprun.core.errors import TooLargeError, require_memory
from adprun.models.reaching import Search
from adprun.models.simulator import CompiledSimulator
from adprun.tables.growing import GrowingIndex
from adprun.tables.index import index_states, locate_all
from adprun.tables.mdp import with_ends
from adprun.tables.outcomes import expected_reward
from adprun.tables.space import StateSpace
from adprun.tables.table import Table

BYTES_PER_ROW = 100  # at the peak of building a table
OUTCOMES_AT_ONCE = 1_000_000  # before those with the same successor are merged
MOST_FOLLOWED_OUTCOMES = 6_000_000


class Reached:
    """If the search told stages apart, the states are in layers."""

    def __init__(self, search: Search) -> None:
        self.search, simulator, states = search, search.simulator, search.found.take_sorted()
        if search.layered:
            states = states[np.argsort(states[:, -1], kind="stable")]
        self.index = index_states(states)
        first_pair, ids, self.chances, final = search.choices(self.index.states)
        start = np.zeros(len(states))
        start[locate_all(self.index, simulator.starts)] = simulator.start_weights
        self.space = StateSpace(
            self.index.states,
            first_pair,
            start,
            action_names=[*simulator.action_names, ""],
            action_ids=ids,
            terminal=ids[first_pair[:-1]] == simulator.actions,
            final=final if final.any() else None,
            action_labels=[*simulator.action_labels, None],
            index=self.index,
        )
        if search.layered:
            self.space = _in_layers(self.space, simulator.horizon)

    def table(self) -> Table:
        """With rewards to be maximised. The search has checked every outcome already."""
        space, outcomes = self.space, int(self.search.tally["outcomes"][0])
        most = space.first_pair * self.search.simulator.outcomes
        entries = min(outcomes, max(space.pairs * len(space), int(np.diff(most).max())))
        require_memory(BYTES_PER_ROW * entries, f"A table of {entries:,} outcomes")
        cuts = np.append(np.unique(most[:-1] // OUTCOMES_AT_ONCE, return_index=True)[1], len(space))
        parts = [self._merged(a, b, most[b] - most[a]) for a, b in pairwise(cuts.tolist())]
        moves, *columns = zip(*parts, strict=True)
        owner, reward, doubt = map(np.concatenate, columns)
        mdp = with_ends(sparse.vstack(moves, "csr"), owner, reward, doubt if doubt.any() else 0.0)
        return Table(space, mdp)

    def _merged(self, begins: int, ends: int, room: int) -> tuple[Sparse, Ints, Floats, Floats]:
        """The rows of some states, and each row's state, reward and doubt."""
        rows, states = self.search.rows(self.index, begins, ends, room), len(self.space)
        if not len(rows.state):
            return sparse.csr_array((0, states)), rows.state, rows.reward, rows.reward
        changes = (rows.state[1:] != rows.state[:-1]) | (rows.action[1:] != rows.action[:-1])
        first = np.concatenate(
            [[0], np.flatnonzero(changes) + 1, [len(rows.state)]], dtype=np.int32
        )
        chance = rows.probability / np.repeat(group_sum(rows.probability, first), np.diff(first))
        reward, doubt = expected_reward(rows.reward, chance, first)
        moves = sparse.csr_array((chance, rows.successor, first), (len(reward), states))
        moves = moves @ sparse.eye_array(states, format="csr")  # adds up repeats with no sort
        return (
            moves.sorted_indices(),
            rows.state[first[:-1]],
            reward,
            np.broadcast_to(doubt, len(reward)),
        )


def _in_layers(space: StateSpace, horizon: int) -> StateSpace:
    stages, places = space.coordinates[:, -1], space.coordinates[:, :-1]
    distinct = GrowingIndex(places.shape[1])
    distinct.extend(places)
    identities = locate_all(index_states(distinct.take_sorted()), places)
    layers = offsets(np.bincount(stages, minlength=horizon + 1))
    return replace(space, layers=layers, identities=identities)


def followed(
    simulator: CompiledSimulator,
    chooser: tuple[Code, Any],
    also_from: Array | None,
    most_states: float,
) -> Reached:
    """What a policy reaches. Under a finite horizon the stages are told apart."""
    if simulator.outcome is None:
        raise TooLargeError("The outcomes of a step cannot be listed.")
    search = Search(simulator, simulator.horizon > 0, chooser)
    most_states = min(most_states, MOST_FOLLOWED_OUTCOMES / simulator.outcomes)
    if also_from is not None:
        search.also_from(also_from)
    while not search.is_complete:
        search.advance()
        if len(search.found) > most_states:
            raise TooLargeError(
                f"The policy reaches over {len(search.found):,} states, too many to list."
            )
    return Reached(search)
