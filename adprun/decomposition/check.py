"""Checks that a model's parts say what the model does, in every cell that it reaches."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from adprun.compiling.loops import compiled
from adprun.compiling.streams import Stream, stream
from adprun.core.arrays import Array, Floats, Ints, offsets, owners
from adprun.core.environment import Capability
from adprun.core.errors import InputError, note
from adprun.decomposition.covering import Cover, States
from adprun.decomposition.split import Split
from adprun.models.faults import shown_state
from adprun.models.model import Model
from adprun.models.simulator import outcome, step
from adprun.models.trials import FALSE_ALARM
from adprun.numerics.statistics import binomial_tail

FIRST_STATES, FIRST_STEPS = 60, 20  # checked whether or not their cells are new
DRAWS = 1_000  # of a step whose outcomes are too many to list
CLOSER_DRAWS, SUSPICIOUS = 40_000, 1e-4  # of a step whose first draws were this unlikely
MOST_LISTED = 10_000
AT_ONCE = 1_000_000  # numbers in one batch
MOST_WORK = 2e8  # numbers in all


class _Steps(NamedTuple):
    states: States
    ids: Ints
    pairs: Ints  # (steps, parts)

    def take(self, rows: Any) -> "_Steps":
        return _Steps(self.states.take(rows), self.ids[rows], self.pairs[rows])


class _Outcomes(NamedTuple):
    """Of some steps, end to end."""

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
    """A merged part is checked as any other, and that shows its two to be independent."""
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
        self._model, self._split, self._cover = model, split, Cover(model, split)
        self._rng, self._work, self._labels = stream(0, "check"), 0, model.simulator.action_labels
        count = model.simulator.outcomes
        self._draws = 0 if 0 < count <= MOST_LISTED else DRAWS
        self._outcomes = self._draws or count
        # A table without layers says what any state would be paid at the horizon.
        self._is_timeless = not model.offers(Capability.OWN_STEP) and model.space.layers is None

    def run(self) -> None:
        simulator, tables = self._model.simulator, self._split.tables
        most = max(1, AT_ONCE // (simulator.actions * len(tables)))
        widest = max(self._outcomes * simulator.width, *(len(table.states) for table in tables))
        size, is_first = max(1, AT_ONCE // widest), True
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
        """All of them, once their links and the terminal rewards have been checked."""
        tables, horizon = self._split.tables, self._model.criterion.horizon
        mask, final = self._cover.feasible(states)
        ended = states.stages == (horizon or -1)
        if horizon:
            due: Any = sum(t.arrays.final[own] for t, own in zip(tables, states.own.T, strict=True))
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
        used: Any = sum(table.arrays.uses[own] for table, own in tables)
        excess = np.where(split.equalities, np.abs(used - split.limits), used - split.limits)
        for k, link in np.argwhere(excess > 1e-9 * np.maximum(1, np.abs(split.limits))):
            raise InputError(
                f"{self._where(steps, k)} is feasible, but its parts use {used[k, link]:g} of "
                f"the link {split.links[link]!r}, whose limit is {split.limits[link]:g}."
            )

    def _compare(self, steps: _Steps, draws: int, in_pairs: bool) -> None:
        found = self._taken(steps, draws)
        self._work += found.successors.vectors.size
        self._cover.wait_on(found.successors)
        for k, fault in self._faults(steps, found, in_pairs).items():
            if draws != DRAWS:
                raise fault
            self._compare(steps.take([k]), CLOSER_DRAWS, in_pairs)

    def _faults(self, steps: _Steps, found: _Outcomes, in_pairs: bool) -> dict[int, InputError]:
        """By step. After few draws, each is only a suspicion."""
        alarm, faults = SUSPICIOUS if found.draws == DRAWS else FALSE_ALARM, {}
        tables = zip(self._split.tables, steps.pairs.T, strict=True)
        shares = np.array([table.arrays.reward[pairs] for table, pairs in tables])
        mean, due = np.bincount(found.owner, found.weights * found.rewards), shares.sum(axis=0)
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
        """What parts() says is drawn independently."""
        split, after = self._split, found.successors
        moves = [
            _next_state(table.arrays, pairs, found.owner, own)
            for table, pairs, own in zip(split.tables, steps.pairs.T, after.own.T, strict=True)
        ]
        event = None if split.shared is None else self._next_event(steps, found)
        for number, own in enumerate(moves[:1] if split.merged else moves):
            whose = "their next states" if split.merged else f"part {number}'s next state"
            yield whose, [own]
            if event:
                yield f"{whose} and shared event", [own, event]
        if split.independent and in_pairs and not split.merged:
            for one, other in itertools.combinations(range(len(moves)), 2):
                cells = moves[one].law.size * moves[other].law.shape[1]
                if other - one < 5 and cells <= AT_ONCE:
                    yield f"the next states of parts {one} and {other}", [moves[one], moves[other]]

    def _next_event(self, steps: _Steps, found: _Outcomes) -> _Factor:
        """At the horizon it no longer matters, and counts as certain."""
        laws, later = self._split.laws, steps.states.stages + 1
        law = np.pad(laws[np.minimum(later, len(laws) - 1)], ((0, 0), (0, 1)))
        ended, events = later == self._model.criterion.horizon, found.successors.events
        law[ended] = np.eye(1, law.shape[1])
        drawn = np.where(events < 0, laws.shape[1], np.minimum(events, laws.shape[1]))
        return _Factor(drawn * ~ended[found.owner], law)

    def _taken(self, steps: _Steps, draws: int) -> _Outcomes:
        simulator, count = self._model.simulator, draws or self._outcomes
        given = steps.states.vectors, steps.states.stages, steps.ids
        vectors, stages, ids = (np.ascontiguousarray(each, np.int64) for each in given)
        after, (weights, rewards) = (
            simulator.blank(len(ids) * count),
            np.zeros((2, len(ids) * count)),
        )
        loop = simulator.checked(_draw_outcomes if draws else _list_outcomes)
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

    def _unequal(self, where: str, what: str, own: float, parts: float) -> InputError:
        own, parts = map(self._model.signed, (own, parts))
        return InputError(
            f"{where}, the model's {what} is {own:.6g}, but its parts' sum to {parts:.6g}."
        )


def _next_state(part: Any, pairs: Ints, owner: Ints, reached: Ints) -> _Factor:
    """The last place in a row is for every state that the part does not lead to."""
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
    """Steps that do not draw these independently, each from its law; and a chance that differs."""
    codes, due = found.owner, np.ones((len(factors[0].law), 1))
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


@compiled
def _list_outcomes(
    params: Any,
    states: Array,
    stages: Ints,
    actions: Ints,
    rng: Stream,
    after: Array,
    weights: Floats,
    rewards: Floats,
) -> None:
    count = len(weights) // len(actions)
    for row in range(len(weights)):
        k, number = divmod(row, count)
        weights[row], rewards[row] = outcome(
            params, states[k], stages[k], actions[k], number, after[row]
        )


@compiled
def _draw_outcomes(
    params: Any,
    states: Array,
    stages: Ints,
    actions: Ints,
    rng: Stream,
    after: Array,
    weights: Floats,
    rewards: Floats,
) -> None:
    count = len(weights) // len(actions)
    for row in range(len(weights)):
        k = row // count
        weights[row], rewards[row] = (
            1 / count,
            step(params, states[k], stages[k], actions[k], rng, after[row]),
        )
