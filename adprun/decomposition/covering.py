"""Steps of the whole model that between them visit every cell of every part.

A *cell* is a part's own state and action, with the shared event and the stage where those count.
The states are all ones that the model reaches, for elsewhere its parts need not describe it. From
some that walks have found, the search goes on to those successors that have cells left to visit.
"""

from typing import Any, NamedTuple

import numpy as np

from adprun.compiling.loops import compiled
from adprun.compiling.streams import generator, stream
from adprun.core.arrays import Array, Bools, Floats, Ints
from adprun.core.errors import InputError
from adprun.decomposition.split import Split
from adprun.decomposition.tables import PartTable
from adprun.models.faults import shown_state
from adprun.models.model import Model
from adprun.models.simulator import feasible, final_reward
from adprun.tables.index import index_states, locate_all

WALKED_STATES = 2_400
TRIES = 4  # of a part's state, since the other parts may bar one of its actions
MOST_CELLS = 5_000_000  # of one part; beyond this, stages that it does not tell apart count as one


class States(NamedTuple):
    """Some of the model's, with a row for each."""

    vectors: Array
    stages: Ints
    events: Ints  # the shared one
    own: Ints  # (states, parts): each part's state

    def take(self, rows: Any) -> "States":
        return States(*(column[rows] for column in self))


class Cover:
    def __init__(self, model: Model, split: Split) -> None:
        self._model, self._split, self._rng = model, split, generator(0, "parts")
        self._indexes = [index_states(table.states) for table in split.tables]
        self._horizon = model.criterion.horizon
        shapes = [self._shape(table) for table in split.tables]
        self._tries = [np.zeros(shape, np.int8) for shape in shapes]
        self._visited = [
            np.zeros((*shape, table.choice.shape[1]), bool)
            for shape, table in zip(shapes, split.tables, strict=True)
        ]
        simulator = model.simulator
        walked = simulator.wandered(WALKED_STATES, stream(0, "parts"))
        starts = np.pad(simulator.starts[:WALKED_STATES], ((0, 0), (0, 1)))
        ends = np.column_stack([walked.states, walked.times * (self._horizon > 0)])
        found = self._rng.permutation(np.unique(np.vstack([starts, ends]), axis=0))
        self._waiting = [self.described(found[:, :-1], found[:, -1])]

    def described(self, vectors: Array, stages: Ints) -> States:
        model, split = self._model, self._split
        places = model.places(vectors)
        own = np.empty((len(vectors), len(split.tables)), np.int32, order="F")
        for column, table, index in zip(own.T, split.tables, self._indexes, strict=True):
            column[:] = locate_all(index, places[:, table.coordinates], strict=False)
            if column.min(initial=0) < 0:
                place = places[column.argmin()]
                raise InputError(
                    f"The model comes to state {shown_state(place)}, with "
                    f"{shown_state(place[table.coordinates])} at coordinates {table.coordinates}, "
                    "which their part never reaches."
                )
        events = 0 * stages if split.shared is None else places[:, split.shared]
        return States(vectors, stages, events, own)

    def next_states(self, most: int, any_will_do: bool) -> States | None:
        """Up to so many that are waiting; None if no cell is left within reach."""
        while self._waiting:
            waiting = self._waiting.pop()
            if len(waiting.vectors) > most:
                self._waiting.append(waiting.take(slice(most, None)))
            states = waiting.take(slice(most))
            states = states if any_will_do else states.take(self._novel(states))
            for tries, cells in zip(self._tries, self._cells(states), strict=True):
                tries.flat[cells] = np.minimum(tries.flat[cells] + 1, TRIES)
            if len(states.vectors):
                return states
        return None

    def wait_on(self, successors: States) -> None:
        if len(rows := self._novel(successors)):
            self._waiting.append(successors.take(self._rng.permutation(rows)))

    def feasible(self, states: States) -> tuple[Bools, Floats]:
        """For each state, whether each action is; and its terminal reward."""
        simulator, count = self._model.simulator, len(states.own)
        mask, final = np.zeros((count, simulator.actions), bool), np.zeros(count)
        vectors, stages = (np.ascontiguousarray(each, np.int64) for each in states[:2])
        ids = simulator.blank_options().ids
        simulator.checked(_describe)(simulator.params, vectors, stages, ids, mask, final)
        return mask, final

    def pairs(self, states: States, ids: Ints) -> Ints:
        """(steps, parts): each part's pair, or -1 if it has none."""
        pairs = []
        for table, own in zip(self._split.tables, states.own.T, strict=True):
            action, rows = table.action_of[ids], table.rows(states.stages, states.events, own)
            pairs.append(np.where(action < 0, -1, table.choice[rows, action]))
        return np.column_stack(pairs)

    def visit(self, states: States, ids: Ints, spare: int) -> Ints:
        """Of these steps, few that visit all the new cells; and so many more at random."""
        order = self._rng.permutation(len(ids))
        cells = [
            (own * table.choice.shape[1] + table.action_of[ids])[order]
            for table, own in zip(self._split.tables, self._cells(states), strict=True)
        ]
        chosen = [np.arange(min(spare, len(ids)))]
        for visited, own in zip(self._visited, cells, strict=True):
            visited.flat[own[np.concatenate(chosen)]] = True
            new = np.flatnonzero(~visited.ravel()[own])
            chosen.append(new[_one_of_each(own[new], visited.size)])
        for visited, own in zip(self._visited, cells, strict=True):
            visited.flat[own[np.concatenate(chosen)]] = True
        return order[np.concatenate(chosen)]

    def _shape(self, table: PartTable) -> tuple[int, int, int]:
        events, states = len(table.group), len(table.states)
        stages = self._horizon + 1
        is_small = stages * events * states * table.choice.shape[1] <= MOST_CELLS
        return stages if is_small or table.versions > 1 else min(stages, 2), events, states

    def _cells(self, states: States) -> list[Ints]:
        """Without the action. The horizon is always told apart, for its terminal rewards."""
        found = []
        for tries, own in zip(self._tries, states.own.T, strict=True):
            stages, events, count = tries.shape
            ended = states.stages == (self._horizon or -1)
            stage = states.stages if stages > self._horizon else ended
            found.append((stage * events + states.events.clip(0, events - 1)) * count + own)
        return found

    def _novel(self, states: States) -> Ints:
        """One for each state of a part that has an action left to visit, and tries left."""
        novel = []
        for part, (table, cells) in enumerate(
            zip(self._split.tables, self._cells(states), strict=True)
        ):
            tries, visited = self._tries[part].ravel(), self._visited[part]
            rows = np.flatnonzero(tries[cells] < TRIES)
            rows = rows[_one_of_each(cells[rows], len(tries))]
            some, cells = states.take(rows), cells[rows]
            offered = table.choice[table.rows(some.stages, some.events, some.own[:, part])] >= 0
            left = (offered & ~visited.reshape(len(tries), -1)[cells]).any(axis=1)
            novel.append(rows[(tries[cells] == 0) | left & (some.stages != (self._horizon or -1))])
        return np.unique(np.concatenate(novel))


def _one_of_each(numbers: Ints, limit: int) -> Ints:
    """A position for each distinct one. They are all below the limit."""
    if limit > 4 * len(numbers):
        return np.unique(numbers, return_index=True)[1]
    found = np.full(limit, -1)
    found[numbers] = np.arange(len(numbers))
    return found[found >= 0]


@compiled
def _describe(
    params: Any, states: Array, stages: Ints, ids: Ints, mask: Bools, final: Floats
) -> None:
    for row in range(len(states)):
        for k in range(feasible(params, states[row], stages[row], ids)):
            mask[row, ids[k]] = True
        final[row] = final_reward(params, states[row])
