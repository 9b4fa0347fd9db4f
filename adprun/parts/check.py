"""Checks that a model's parts say what the model does, in every cell that it reaches.

A bound from the parts is only as true as `parts()`. So steps of the whole model are compared with
it, in their rewards, their links and their chances, until they have visited every cell.

A *cell* is a part's state and action, with the shared event and the stage where those count. The
states are all ones that the model reaches, for elsewhere its parts need not describe it. From some
that walks have found, the search goes on to those successors that have cells left to visit.
"""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from adprun.compiling.loops import CHECKED, compiled, constant
from adprun.compiling.streams import Stream, generator, stream
from adprun.core.arrays import Array, Bools, Floats, Ints, offsets, owners
from adprun.core.environment import Capability
from adprun.core.errors import InputError, note
from adprun.models.check import FALSE_ALARM
from adprun.models.faults import shown_state
from adprun.models.model import Model
from adprun.models.simulator import feasible, final_reward, outcome, step
from adprun.numerics.statistics import binomial_tail
from adprun.parts.tables import PartTable, Split
from adprun.tables.index import index_states, locate_all

# The search starts from the ends of this many walks. More would reach remote cells sooner.
WALKED_STATES = 2_400
# A part's state is tried this often, since the other parts may bar one of its actions.
TRIES = 4
# Beyond this many cells of one part, stages that it does not tell apart count as one.
MOST_CELLS = 5_000_000

# The first batch has this many states, whether or not their cells are new.
FIRST_STATES = 60
# It also takes this many steps at random. Only in this batch are the parts compared in pairs.
FIRST_STEPS = 20
# A step with more outcomes than this is sampled instead of listed.
MOST_LISTED = 10_000
# Such a step is drawn this often. More would show smaller faults, and take longer.
DRAWS = 1_000
# If those draws are less likely than this, it is looked at more closely.
SUSPICIOUS = 1e-4
CLOSER_DRAWS = 40_000
# A batch holds this many numbers, which limits the memory.
AT_ONCE = 1_000_000
# The check stops, and says so, after this many numbers in all.
MOST_WORK = 2e8


class States(NamedTuple):
    """Some of the model's states, with a row for each."""

    vectors: Array
    stages: Ints
    events: Ints  # the shared one
    of_parts: Ints  # (states, parts): each part's state

    def take(self, rows: Any) -> "States":
        return States(*(column[rows] for column in self))


class Cover:
    """The search for steps of the whole model that between them visit every cell."""

    def __init__(self, model: Model, split: Split) -> None:
        self._model = model
        self._split = split
        self._rng = generator(0, "parts")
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
        """Return these states with each part's state in them, which must be one that it reaches."""
        split = self._split
        places = self._model.places(vectors)
        of_parts = np.empty((len(vectors), len(split.tables)), np.int32, order="F")
        for column, table, index in zip(of_parts.T, split.tables, self._indexes, strict=True):
            column[:] = locate_all(index, places[:, table.coordinates], strict=False)
            if column.min(initial=0) < 0:
                place = places[column.argmin()]
                raise InputError(
                    f"The model comes to state {shown_state(place)}, with "
                    f"{shown_state(place[table.coordinates])} at coordinates {table.coordinates}, "
                    "which their part never reaches."
                )
        events = 0 * stages if split.shared is None else places[:, split.shared]
        return States(vectors, stages, events, of_parts)

    def next_states(self, most: int, any_will_do: bool) -> States | None:
        """Return at most `most` of the waiting states, or None if no cell is left within reach."""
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
        """Queue those successors that have cells left to visit."""
        if len(rows := self._novel(successors)):
            self._waiting.append(successors.take(self._rng.permutation(rows)))

    def feasible(self, states: States) -> tuple[Bools, Floats]:
        """Return which actions each state allows, and its terminal reward."""
        simulator = self._model.simulator
        count = len(states.of_parts)
        mask = np.zeros((count, simulator.actions), bool)
        final = np.zeros(count)
        vectors, stages = (np.ascontiguousarray(each, np.int64) for each in states[:2])
        ids = simulator.blank_options().ids
        simulator.checked(_describe)(simulator.params, vectors, stages, ids, mask, final)
        return mask, final

    def pairs(self, states: States, ids: Ints) -> Ints:
        """Return each part's pair in each step, or -1 if it has none: (steps, parts)."""
        pairs = []
        for table, part_states in zip(self._split.tables, states.of_parts.T, strict=True):
            action = table.action_of[ids]
            rows = table.rows(states.stages, states.events, part_states)
            pairs.append(np.where(action < 0, -1, table.choice[rows, action]))
        return np.column_stack(pairs)

    def visit(self, states: States, ids: Ints, spare: int) -> Ints:
        """Return a few of these steps that visit all their new cells, and `spare` more."""
        order = self._rng.permutation(len(ids))
        cells_by_part = [
            (cells * table.choice.shape[1] + table.action_of[ids])[order]
            for table, cells in zip(self._split.tables, self._cells(states), strict=True)
        ]
        chosen = [np.arange(min(spare, len(ids)))]
        for visited, cells in zip(self._visited, cells_by_part, strict=True):
            visited.flat[cells[np.concatenate(chosen)]] = True
            new = np.flatnonzero(~visited.ravel()[cells])
            chosen.append(new[_one_of_each(cells[new], visited.size)])
        for visited, cells in zip(self._visited, cells_by_part, strict=True):
            visited.flat[cells[np.concatenate(chosen)]] = True
        return order[np.concatenate(chosen)]

    def _shape(self, table: PartTable) -> tuple[int, int, int]:
        """Return how many stages, shared events and states of a part are told apart."""
        events = len(table.group)
        states = len(table.states)
        stages = self._horizon + 1
        is_small = stages * events * states * table.choice.shape[1] <= MOST_CELLS
        return stages if is_small or table.versions > 1 else min(stages, 2), events, states

    def _cells(self, states: States) -> list[Ints]:
        """Return each part's cells in these states, before the action is counted in.

        The horizon is always told apart from the other stages, for its terminal rewards.
        """
        found = []
        for tries, part_states in zip(self._tries, states.of_parts.T, strict=True):
            stages, events, count = tries.shape
            ended = states.stages == (self._horizon or -1)
            stage = states.stages if stages > self._horizon else ended
            found.append((stage * events + states.events.clip(0, events - 1)) * count + part_states)
        return found

    def _novel(self, states: States) -> Ints:
        """Return one row for each state of a part that has an action to visit, and tries left."""
        novel = []
        for part, (table, cells) in enumerate(
            zip(self._split.tables, self._cells(states), strict=True)
        ):
            tries = self._tries[part].ravel()
            visited = self._visited[part]
            rows = np.flatnonzero(tries[cells] < TRIES)
            rows = rows[_one_of_each(cells[rows], len(tries))]
            some = states.take(rows)
            cells = cells[rows]
            offered = (
                table.choice[table.rows(some.stages, some.events, some.of_parts[:, part])] >= 0
            )
            left = (offered & ~visited.reshape(len(tries), -1)[cells]).any(axis=1)
            novel.append(rows[(tries[cells] == 0) | left & (some.stages != (self._horizon or -1))])
        return np.unique(np.concatenate(novel))


def _one_of_each(numbers: Ints, limit: int) -> Ints:
    """Return one position for each distinct number. They are all below the limit."""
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


class _Steps(NamedTuple):
    states: States
    ids: Ints
    pairs: Ints  # (steps, parts)

    def take(self, rows: Any) -> "_Steps":
        return _Steps(self.states.take(rows), self.ids[rows], self.pairs[rows])


class _Outcomes(NamedTuple):
    """The outcomes of some steps, end to end."""

    owner: Ints
    successors: States
    rewards: Floats
    weights: Floats
    draws: int  # of each step; or 0 if they are listed


class _Factor(NamedTuple):
    """Something that steps draw: each outcome's place in a row of chances for its step."""

    drawn: Ints
    law: Floats


def check_parts(model: Model, split: Split) -> None:
    """Raise an error that names a step in which the parts differ from the model, if one is found.

    A merged part is checked as any other, and that shows its two to be independent.
    """
    try:
        _Check(model, split).run()
    except InputError as error:
        if not split.merged:
            raise
        one, other = sorted(split.merged)
        raise InputError(
            f"parts() says independent=True, but parts {one} and {other} are not. {error}"
        ) from None


class _Check:
    def __init__(self, model: Model, split: Split) -> None:
        self._model = model
        self._split = split
        self._cover = Cover(model, split)
        self._rng = stream(0, "check")
        self._work = 0
        self._labels = model.simulator.action_labels
        count = model.simulator.outcomes
        self._draws = 0 if 0 < count <= MOST_LISTED else DRAWS
        self._outcomes = self._draws or count
        # A table without layers says what any state would be paid at the horizon.
        self._is_timeless = not model.offers(Capability.OWN_STEP) and model.space.layers is None

    def run(self) -> None:
        simulator = self._model.simulator
        tables = self._split.tables
        most = max(1, AT_ONCE // (simulator.actions * len(tables)))
        widest = max(self._outcomes * simulator.width, *(len(table.states) for table in tables))
        size = max(1, AT_ONCE // widest)
        is_first = True
        while states := self._cover.next_states(FIRST_STATES if is_first else most, is_first):
            steps = self._feasible_steps(states)
            steps = steps.take(self._cover.visit(steps.states, steps.ids, FIRST_STEPS * is_first))
            for first in range(0, len(steps.ids), size):
                if self._work > MOST_WORK:
                    return note("parts() has too many cells to check them all; some were checked.")
                self._compare(steps.take(slice(first, first + size)), self._draws, is_first)
                is_first = False
            is_first = False
        return None

    def _feasible_steps(self, states: States) -> _Steps:
        """Return every step from these states, once its links and terminal reward are checked."""
        tables = self._split.tables
        horizon = self._model.criterion.horizon
        mask, final = self._cover.feasible(states)
        ended = states.stages == (horizon or -1)
        if horizon:
            due: Any = sum(
                t.arrays.final[at] for t, at in zip(tables, states.of_parts.T, strict=True)
            )
            wrong = ~np.isclose(final, due, 1e-9, 0) & (ended | self._is_timeless)
            for k in np.flatnonzero(wrong).tolist():
                raise self._unequal(self._place(states, k), "terminal reward", final[k], due[k])
        for k in np.flatnonzero(~ended & ~mask.any(axis=1)).tolist():
            place = self._place(states, k)
            raise InputError(f"{place}, the model ends, which its parts cannot describe.")
        rows, ids = np.nonzero(mask & ~ended[:, None])
        states = states.take(rows)
        steps = _Steps(states, ids, self._cover.pairs(states, ids))
        self._work += steps.pairs.size
        self._check_links(steps)
        return steps

    def _check_links(self, steps: _Steps) -> None:
        split = self._split
        for k, part in np.argwhere(steps.pairs < 0):
            raise InputError(
                f"{self._where(steps, k)}, part {part} lacks the action that action_of gives."
            )
        tables = zip(split.tables, steps.pairs.T, strict=True)
        used: Any = sum(table.arrays.uses[pairs] for table, pairs in tables)
        excess = np.where(split.equalities, np.abs(used - split.limits), used - split.limits)
        for k, link in np.argwhere(excess > 1e-9 * np.maximum(1, np.abs(split.limits))):
            raise InputError(
                f"{self._where(steps, k)} is feasible, but its parts use {used[k, link]:g} of "
                f"the link {split.links[link]!r}, whose capacity is {split.limits[link]:g}."
            )

    def _compare(self, steps: _Steps, draws: int, in_pairs: bool) -> None:
        """Raise the first fault of these steps. A suspicion gets more draws first."""
        found = self._taken(steps, draws)
        self._work += found.successors.vectors.size
        self._cover.wait_on(found.successors)
        for k, fault in self._faults(steps, found, in_pairs).items():
            if draws != DRAWS:
                raise fault
            self._compare(steps.take([k]), CLOSER_DRAWS, in_pairs)

    def _faults(self, steps: _Steps, found: _Outcomes, in_pairs: bool) -> dict[int, InputError]:
        """Return a fault for each step that has one. After few draws, each is only a suspicion."""
        alarm = SUSPICIOUS if found.draws == DRAWS else FALSE_ALARM
        faults = {}
        tables = zip(self._split.tables, steps.pairs.T, strict=True)
        shares = np.array([table.arrays.reward[pairs] for table, pairs in tables])
        mean = np.bincount(found.owner, found.weights * found.rewards)
        due = shares.sum(axis=0)
        room = 1e-9 * (np.abs(mean) + np.abs(shares).sum(axis=0))
        if found.draws:
            spread = found.rewards.reshape(-1, found.draws).std(axis=1)
            room += -special.ndtri(alarm / 2) * spread / np.sqrt(found.draws)
        for k in np.flatnonzero(~(np.abs(mean - due) <= room)).tolist():
            faults[k] = self._unequal(self._where(steps, k), "mean reward", mean[k], due[k])
        for what, factors in self._claims(steps, found, in_pairs):
            for k, seen, stated in _departures(found, factors, alarm):
                words = f"a value of {what} has chance {seen:.4g} in the model, but {stated:.4g}"
                faults.setdefault(k, InputError(f"{self._where(steps, k)}, {words} in parts()."))
        return faults

    def _claims(
        self, steps: _Steps, found: _Outcomes, in_pairs: bool
    ) -> Iterator[tuple[str, list[_Factor]]]:
        """Yield each set of things that parts() says are drawn independently, with its name."""
        split = self._split
        after = found.successors
        moves = [
            _next_state(table.arrays, pairs, found.owner, reached)
            for table, pairs, reached in zip(
                split.tables, steps.pairs.T, after.of_parts.T, strict=True
            )
        ]
        event = None if split.shared is None else self._next_event(steps, found)
        for number, move in enumerate(moves[:1] if split.merged else moves):
            whose = "their next states" if split.merged else f"part {number}'s next state"
            yield whose, [move]
            if event:
                yield f"{whose} and shared event", [move, event]
        if split.independent and in_pairs and not split.merged:
            for one, other in itertools.combinations(range(len(moves)), 2):
                cells = moves[one].law.size * moves[other].law.shape[1]
                if other - one < 5 and cells <= AT_ONCE:
                    yield f"the next states of parts {one} and {other}", [moves[one], moves[other]]

    def _next_event(self, steps: _Steps, found: _Outcomes) -> _Factor:
        """Return the next shared event. At the horizon it does not matter, and counts as sure."""
        laws = self._split.laws
        later = steps.states.stages + 1
        law = np.pad(laws[np.minimum(later, len(laws) - 1)], ((0, 0), (0, 1)))
        ended = later == self._model.criterion.horizon
        events = found.successors.events
        law[ended] = np.eye(1, law.shape[1])
        drawn = np.where(events < 0, laws.shape[1], np.minimum(events, laws.shape[1]))
        return _Factor(drawn * ~ended[found.owner], law)

    def _taken(self, steps: _Steps, draws: int) -> _Outcomes:
        """Return so many draws of each step; or if that is 0, all its outcomes."""
        simulator = self._model.simulator
        count = draws or self._outcomes
        given = steps.states.vectors, steps.states.stages, steps.ids
        vectors, stages, ids = (np.ascontiguousarray(each, np.int64) for each in given)
        after = simulator.blank(len(ids) * count)
        weights, rewards = np.zeros((2, len(after)))
        loop = self._model.loop(_take_steps, {**simulator.code, CHECKED: True, _DRAWN: draws > 0})
        loop(simulator.params, vectors, stages, ids, self._rng, after, weights, rewards)
        kept: Any = slice(None) if draws else weights > 0
        owner = np.repeat(np.arange(len(ids)), count)[kept]
        successors = self._cover.described(after[kept], stages[owner] + (simulator.horizon > 0))
        return _Outcomes(owner, successors, rewards[kept], weights[kept], draws)

    def _place(self, states: States, k: int) -> str:
        (place,) = self._model.places(states.vectors[[k]])
        stage = f", stage {states.stages[k]}" * bool(self._model.criterion.horizon)
        return f"In state {shown_state(place)}{stage}"

    def _where(self, steps: _Steps, k: int) -> str:
        return f"{self._place(steps.states, k)}, action {self._labels[steps.ids[k]]!r}"

    def _unequal(self, where: str, what: str, of_model: float, of_parts: float) -> InputError:
        signed = self._model.signed
        return InputError(
            f"{where}, the model's {what} is {signed(of_model):.6g}, "
            f"but its parts' sum to {signed(of_parts):.6g}."
        )


def _next_state(part: Any, pairs: Ints, owner: Ints, reached: Ints) -> _Factor:
    """Return a part's next state. A row's last place is for every state that it cannot lead to."""
    first = part.first_outcome[pairs].astype(np.int64)
    counts = part.first_outcome[pairs + 1] - first
    rows = owners(offsets(counts))
    columns = np.arange(len(rows)) - offsets(counts)[rows]
    law = np.zeros((len(pairs), counts.max() + 1))
    law[rows, columns] = part.chance[first[rows] + columns]
    places = np.full((len(pairs), len(part.start)), counts.max(), np.int32)
    places[rows, part.successor[first[rows] + columns]] = columns
    return _Factor(places[owner, reached], law)


def _departures(
    found: _Outcomes, factors: list[_Factor], alarm: float
) -> Iterator[tuple[int, float, float]]:
    """Yield the steps that do not draw these factors independently, each from its law.

    With each comes a chance that differs, as it was seen and as it was stated.
    """
    codes = found.owner
    due = np.ones((len(factors[0].law), 1))
    for drawn, law in factors:
        codes = codes * law.shape[1] + drawn
        due = (due[:, :, None] * law[:, None, :]).reshape(len(law), -1).clip(0, 1)
    seen: Array = np.bincount(codes, found.weights, due.size).reshape(due.shape)
    wrong = np.abs(seen - due) > 1e-6
    if found.draws:
        count = np.rint(seen[wrong] * found.draws)
        wrong[wrong] = binomial_tail(count, found.draws, due[wrong]) < alarm
    for k in np.flatnonzero(wrong.any(axis=1)).tolist():
        yield k, seen[k, wrong[k].argmax()], due[k, wrong[k].argmax()]


_DRAWN = constant()  # and not listed; a model may have no listed outcomes to compile


@compiled
def _take_steps(
    params: Any,
    states: Array,
    stages: Ints,
    actions: Ints,
    rng: Stream,
    after: Array,
    weights: Floats,
    rewards: Floats,
) -> None:
    """Write each step's draws, or else its listed outcomes."""
    count = len(weights) // len(actions)
    for row in range(len(weights)):
        k, number = divmod(row, count)
        if _DRAWN:
            weights[row] = 1 / count
            rewards[row] = step(params, states[k], stages[k], actions[k], rng, after[row])
        else:
            weights[row], rewards[row] = outcome(
                params, states[k], stages[k], actions[k], number, after[row]
            )
