"""Building a table in plain Python, by exploring from the start."""

import numbers
import random
from array import array
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from adprun.compiling.readings import Readings
from adprun.core.arrays import Array, Ints
from adprun.core.errors import InputError
from adprun.core.monitor import Progress
from adprun.models.hooks import ExploredEnvironment, require_room
from adprun.models.purity import require_repeatable, require_unchanged
from adprun.tables.build import Outcomes, build_staged_table, build_table
from adprun.tables.mdp import Table
from adprun.tables.space import StateSpace, state_labels

BYTES_PER_OUTCOME, BYTES_PER_STATE = 130, 300  # at the peak of building the table
# A finite horizon may need far fewer states than the model has. Up to here all are listed anyway.
OUTCOMES_BEYOND_HORIZON = 2_000_000
OUTCOMES_BETWEEN_LOOKS = 5_000
EXCERPT_STEPS, EXCERPT_STATES = 3_000, 100

Entry: TypeAlias = tuple[Hashable, float, Hashable, float]  # action, chance, successor, reward


class Frontier:
    """Hashable states, numbered as they are met. To iterate is to search them breadth first."""

    def __init__(self, first: Iterable[Hashable] = ()) -> None:
        self.states: list[Any] = list(dict.fromkeys(first))
        self._numbers = {state: number for number, state in enumerate(self.states)}

    def number(self, state: Hashable) -> int:
        number = self._numbers.setdefault(state, len(self.states))
        if number == len(self.states):
            self.states.append(state)
        return number

    def __iter__(self) -> Iterator[tuple[int, Any, int]]:
        """Each state's number, itself and its depth. Those that are met meanwhile come too."""
        depth, deeper = 0, len(self.states)
        for number, state in enumerate(self.states):
            if number == deeper:
                depth, deeper = depth + 1, len(self.states)
            yield number, state, depth


@dataclass(frozen=True, eq=False, kw_only=True)
class Explorer:
    entries: Callable[[Any, int], Iterable[Entry]]  # of a state at a stage
    start: Mapping[Hashable, float]
    horizon: int  # 0 if there is none
    staged: bool
    check_size: Callable[[int, int], None]  # hears the states and outcomes so far, and may refuse
    readings: Readings  # of the functions behind `entries`, before they were asked
    may_change: bool = True  # whether they may keep counts, say, that make no difference
    included: Sequence[Hashable] = ()  # even if the start cannot reach them
    final: Callable[[Any], float] | None = None
    is_meant_to_end: Callable[[Any, int], Any] | None = None  # given if there may be dead ends
    names: Callable[[Any], str] = str

    def table(self) -> Table:
        found = None if self.staged else self._all_states()
        listing, stages = found or self._by_stage()
        if self.readings.functions:
            if not self.may_change:
                require_unchanged(self.readings)
            require_repeatable(self.readings, listing.asked(stages), lambda q: self.entries(*q))
        return self._table(listing, stages)

    def excerpt(self) -> Table:
        """The rows of some states along walks that hold each action a while; the others end."""
        visited: dict[Any, list[Entry]] = {}
        rng, state, choice = random.Random(0), None, 0.0
        for step in range(EXCERPT_STEPS):
            if state is None or rng.random() < 0.002:
                state = rng.choices(list(self.start), list(self.start.values()))[0]
            entries = visited[state] = visited.get(state) or list(self.entries(state, 0))
            choice = rng.random() if step == 0 or rng.random() < 0.01 else choice
            own = [e for e in entries if e[0] == entries[int(choice * len(entries))][0]]
            state = rng.choices([e[2] for e in own], [e[1] for e in own])[0] if own else None
        listing = _Transitions([*self.start])
        for state in list(visited)[:: 1 + len(visited) // EXCERPT_STATES]:
            listing.add(listing.number(state), visited[state])
        return self._table(listing, None)

    def _all_states(self) -> tuple["_Transitions", None] | None:
        """None if the horizon has cut the search short."""
        listing = _Transitions([*self.included, *self.start])
        for position, state, depth in listing:
            unneeded = 0 < self.horizon <= depth
            try:
                listing.add(position, self.entries(state, 0))
                self.check_size(len(listing.states), len(listing))
            except InputError:
                if unneeded:
                    return None
                raise
            if unneeded and len(listing) > OUTCOMES_BEYOND_HORIZON:
                return None
        return listing, None

    def _by_stage(self) -> tuple["_Transitions", Ints]:
        listing = _Transitions([*self.included, *self.start])
        layer, counts, listed = list(range(len(listing.states))), [], 0
        for stage in range(self.horizon):
            before, listed = len(listing), listed + len(layer)
            for position in layer:
                listing.add(position, self.entries(listing.states[position], stage))
                self.check_size(listed, len(listing))
            counts.append(len(listing) - before)
            layer = sorted(set(map(int, listing.rows[5 * before + 2 :: 5])))
        return listing, np.repeat(np.arange(self.horizon), counts)

    def _table(self, listing: "_Transitions", stage: Ints | None) -> Table:
        outcomes = listing.outcomes(self.names)
        states = outcomes.state_labels or []
        law = np.array([self.start.get(state, 0.0) for state in states])
        if stage is None:
            table = build_table(outcomes)
        else:
            table = build_staged_table(outcomes, stage, self.horizon, np.flatnonzero(law))
            law = law[table.space.identities] * (table.space.coordinates[:, -1] == 0)
        final = np.array([self.final(state) for state in states], float) if self.final else None
        table = table.starting_from(law / law.sum()).paying(final)
        return replace(table, space=self._with_dead_ends(table.space))

    def _with_dead_ends(self, space: StateSpace) -> StateSpace:
        if self.is_meant_to_end is None:
            return space
        dead_ends = space.early_ends()
        ends = np.flatnonzero(dead_ends)
        places = zip(state_labels(space, ends), space.stages()[ends].tolist(), strict=True)
        dead_ends[ends] = [not self.is_meant_to_end(state, stage) for state, stage in places]
        return space.with_dead_ends(dead_ends)


class _Transitions(Frontier):
    """States and actions, numbered as they are met, and a row of five numbers for each outcome."""

    def __init__(self, first: list[Hashable]) -> None:
        super().__init__(first)
        self._actions: dict[Hashable, int] = {}
        self.rows = array("d")

    def __len__(self) -> int:
        return len(self.rows) // 5

    def add(self, position: int, entries: Iterable[Entry]) -> None:
        for action, chance, successor, reward in entries:
            kind = self._actions.setdefault(action, len(self._actions))
            self.rows.extend((position, kind, self.number(successor), chance, reward))

    def asked(self, stages: Ints | None) -> list[tuple[Hashable, int]]:
        """Each state that has outcomes, with its stage."""
        positions = np.frombuffer(self.rows)[::5].astype(np.int64)
        stages = np.zeros_like(positions) if stages is None else stages
        first = np.flatnonzero(np.diff(positions, prepend=-1) | np.diff(stages, prepend=-1))
        return [(self.states[positions[row]], int(stages[row])) for row in first]

    def outcomes(self, names: Callable[[Any], str]) -> Outcomes:
        """Numeric states are sorted, so that plots and features get their natural order."""
        coordinates, rows = _coordinates(self.states), np.frombuffer(self.rows).reshape(-1, 5)
        order = (
            np.arange(len(self.states)) if coordinates is None else np.lexsort(coordinates.T[::-1])
        )
        place, states = np.argsort(order), [self.states[position] for position in order]
        state, action, successor = rows[:, :3].astype(np.int32).T
        return Outcomes(
            place[state],
            action,
            place[successor],
            probability=rows[:, 3],
            reward=rows[:, 4],
            state_names=list(map(names, states)),
            action_names=[str(action) for action in self._actions],
            coordinates=None if coordinates is None else coordinates[order],
            state_labels=states,
            action_labels=list(self._actions),
        )


def _coordinates(states: list[Any]) -> Array | None:
    rows = [state if isinstance(state, tuple) else (state,) for state in states]
    numeric = all(isinstance(number, numbers.Real) for row in rows for number in row)
    return np.array(rows, float) if numeric and len(set(map(len, rows))) == 1 else None


def size_watcher(env: ExploredEnvironment, progress: Progress) -> Callable[[int, int], None]:
    """Now and then, reports how many states there are, and refuses to outgrow the memory."""
    looked_at = 0

    def watch(states: int, outcomes: int) -> None:
        nonlocal looked_at
        if abs(outcomes - looked_at) >= OUTCOMES_BETWEEN_LOOKS:
            looked_at = outcomes
            progress(states, None)
            size = BYTES_PER_STATE * states + BYTES_PER_OUTCOME * outcomes
            require_room(env, size, f"{states:,} states and {outcomes:,} outcomes")

    return watch
