"""Building a table in plain Python, by exploring from the start."""

import numbers
import random
from abc import ABC, abstractmethod
from array import array
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, TypeAlias, TypeVar

import numpy as np

from adprun.compiling.readings import Readings
from adprun.core.arrays import Array, Ints, owners
from adprun.core.errors import InputError
from adprun.core.monitor import Progress
from adprun.models.hooks import ExploredEnvironment, require_room
from adprun.models.purity import ASKED_AGAIN, require_repeatable
from adprun.tables.build import Outcomes, build_staged_table, build_table
from adprun.tables.mdp import Table
from adprun.tables.space import StateSpace, state_labels

# The memory at the peak of building the table, by which listing is stopped in time.
BYTES_PER_OUTCOME = 130
BYTES_PER_STATE = 300
# The memory and the progress are looked at after this many outcomes.
OUTCOMES_BETWEEN_LOOKS = 5_000
# An excerpt has the rows of about this many states, from walks of this many steps in all.
EXCERPT_STATES = 100
EXCERPT_STEPS = 3_000

Entry: TypeAlias = tuple[Hashable, float, Hashable, float]  # action, chance, successor, reward


class Frontier:
    """Hashable states, numbered as they are met. To iterate is to search them breadth first."""

    def __init__(self, first: Iterable[Hashable] = ()) -> None:
        self.states: list[Any] = list(dict.fromkeys(first))
        self._numbers = {state: number for number, state in enumerate(self.states)}

    def number(self, state: Hashable) -> int:
        """Return a state's number. One that has not been met gets the next."""
        number = self._numbers.setdefault(state, len(self.states))
        if number == len(self.states):
            self.states.append(state)
        return number

    def __iter__(self) -> Iterator[tuple[int, Any, int]]:
        """Yield each state's number, the state and its depth, also of those met meanwhile."""
        depth = 0
        first_deeper = len(self.states)
        for number, state in enumerate(self.states):
            if number == first_deeper:
                depth += 1
                first_deeper = len(self.states)
            yield number, state, depth


class Listing(Frontier, ABC):
    """What an `Explorer` writes its findings to. Its length is its size in outcomes."""

    # A finite horizon may need far fewer states than the model has. Up to here all are listed.
    spare_outcomes: ClassVar[int]
    is_staged = False  # whether each stage was listed by itself

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def add(self, position: int, stage: int, entries: Iterable[Entry]) -> None:
        """Take in a state's entries, and number their successors."""

    @abstractmethod
    def next_layer(self) -> list[int]:
        """Return the successors of the states that were added since the last call."""

    @abstractmethod
    def asked(self) -> list[tuple[Hashable, int]]:
        """Return the states that were added, each with its stage."""


Written = TypeVar("Written", bound=Listing)


@dataclass(frozen=True, eq=False, kw_only=True)
class Explorer:
    """Lists a model by asking it about every state that its start leads to."""

    entries: Callable[[Any, int], Iterable[Entry]]  # of a state at a stage
    start: Mapping[Hashable, float]
    horizon: int  # 0 if there is none
    staged: bool
    check_size: Callable[[int, int], None]  # hears the states and outcomes so far, and may refuse
    readings: Readings  # of the functions behind `entries`, before they were asked
    may_change: bool = True  # whether they may keep counts, say, that make no difference
    asked_again: int = ASKED_AGAIN  # states, to see whether they give the same answers
    spare_outcomes: int | None = None  # in place of the listing's, if `entries` is slow
    included: Sequence[Hashable] = ()  # even if the start cannot reach them
    final: Callable[[Any], float] | None = None
    is_meant_to_end: Callable[[Any, int], Any] | None = None  # given if there may be dead ends
    names: Callable[[Any], str] = str

    def table(self) -> Table:
        return self._table(self.walk(_Transitions))

    def walk(self, new_listing: Callable[[list[Hashable]], Written]) -> Written:
        """List all that the start leads to, and see that the model would say the same again."""
        first = [*self.included, *self.start]
        listing = new_listing(first)
        if self.staged or not self._list_all_states(listing):
            listing = new_listing(first)
            self._list_by_stage(listing)
        if self.readings.functions:
            require_repeatable(
                self.readings,
                listing.asked(),
                lambda question: self.entries(*question),
                may_change=self.may_change,
                count=self.asked_again,
            )
        return listing

    def excerpt(self) -> Table:
        """Return the rows of some states along walks that hold each action a while; others end."""
        visited: dict[Any, list[Entry]] = {}
        rng = random.Random(0)
        state = None
        choice = 0.0  # the action's place, as a share of the state's entries
        for step in range(EXCERPT_STEPS):
            if state is None or rng.random() < 0.002:
                state = rng.choices(list(self.start), list(self.start.values()))[0]
            entries = visited[state] = visited.get(state) or list(self.entries(state, 0))
            if step == 0 or rng.random() < 0.01:
                choice = rng.random()
            state = None
            if entries:
                held = entries[int(choice * len(entries))][0]
                moves = [(to, chance) for action, chance, to, _ in entries if action == held]
                successors, chances = zip(*moves, strict=True)
                state = rng.choices(successors, chances)[0]
        listing = _Transitions([*self.start])
        for state in list(visited)[:: 1 + len(visited) // EXCERPT_STATES]:
            listing.add(listing.number(state), 0, visited[state])
        return self._table(listing)

    def _list_all_states(self, listing: Listing) -> bool:
        """List them with no regard to the stage.

        Return False if that costs much more than the horizon needs, or fails where it does not go.
        """
        most_outcomes = self.spare_outcomes or listing.spare_outcomes
        for position, state, depth in listing:
            unneeded = 0 < self.horizon <= depth
            try:
                listing.add(position, 0, self.entries(state, 0))
                self.check_size(len(listing.states), len(listing))
            except InputError:
                if unneeded:
                    return False
                raise
            if unneeded and len(listing) > most_outcomes:
                return False
        return True

    def _list_by_stage(self, listing: Listing) -> None:
        """List each stage's states in turn, up to the horizon."""
        listing.is_staged = True
        layer = list(range(len(listing.states)))
        listed = 0
        for stage in range(self.horizon):
            listed += len(layer)
            for position in layer:
                listing.add(position, stage, self.entries(listing.states[position], stage))
                self.check_size(listed, len(listing))
            layer = listing.next_layer()

    def _table(self, listing: "_Transitions") -> Table:
        outcomes = listing.outcomes(self.names)
        states = outcomes.state_labels or []
        law = np.array([self.start.get(state, 0.0) for state in states])
        if not listing.is_staged:
            table = build_table(outcomes)
        else:
            table = build_staged_table(
                outcomes, listing.stages(), self.horizon, np.flatnonzero(law)
            )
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


class _Transitions(Listing):
    """States and actions, numbered as they are met, and a row of five numbers for each outcome."""

    spare_outcomes = 2_000_000

    def __init__(self, first: list[Hashable]) -> None:
        super().__init__(first)
        self._actions: dict[Hashable, int] = {}
        self.rows = array("d")
        self._layers = [0]  # the row at which each stage begins

    def __len__(self) -> int:
        return len(self.rows) // 5

    def add(self, position: int, stage: int, entries: Iterable[Entry]) -> None:
        for action, chance, successor, reward in entries:
            kind = self._actions.setdefault(action, len(self._actions))
            self.rows.extend((position, kind, self.number(successor), chance, reward))

    def next_layer(self) -> list[int]:
        self._layers.append(len(self))
        return sorted(set(map(int, self.rows[5 * self._layers[-2] + 2 :: 5])))

    def stages(self) -> Ints:
        """Return that of each row, if the stages were listed one by one."""
        return owners(np.array(self._layers))

    def asked(self) -> list[tuple[Hashable, int]]:
        positions = np.frombuffer(self.rows)[::5].astype(np.int64)
        stages = self.stages() if self.is_staged else np.zeros_like(positions)
        first = np.flatnonzero(np.diff(positions, prepend=-1) | np.diff(stages, prepend=-1))
        return [(self.states[positions[row]], int(stages[row])) for row in first]

    def outcomes(self, names: Callable[[Any], str]) -> Outcomes:
        """Return the rows. Numeric states are sorted, so that plots get their natural order."""
        coordinates = _coordinates(self.states)
        order = np.arange(len(self.states))
        if coordinates is not None:
            order = np.lexsort(coordinates.T[::-1])
        place = np.argsort(order)
        states = [self.states[position] for position in order]
        rows = np.frombuffer(self.rows).reshape(-1, 5)
        state, action, successor = rows[:, :3].astype(np.int32).T
        return Outcomes(
            state=place[state],
            action=action,
            successor=place[successor],
            probability=rows[:, 3],
            reward=rows[:, 4],
            state_names=list(map(names, states)),
            action_names=[str(action) for action in self._actions],
            coordinates=None if coordinates is None else coordinates[order],
            state_labels=states,
            action_labels=list(self._actions),
        )


def _coordinates(states: list[Any]) -> Array | None:
    """Return the states as rows of numbers, if they are numbers or tuples of one length."""
    rows = [state if isinstance(state, tuple) else (state,) for state in states]
    numeric = all(isinstance(number, numbers.Real) for row in rows for number in row)
    return np.array(rows, float) if numeric and len(set(map(len, rows))) == 1 else None


def size_watcher(env: ExploredEnvironment, progress: Progress) -> Callable[[int, int], None]:
    """Return a function that now and then reports the states so far, and minds the memory."""
    looked_at = 0

    def watch(states: int, outcomes: int) -> None:
        nonlocal looked_at
        if abs(outcomes - looked_at) >= OUTCOMES_BETWEEN_LOOKS:
            looked_at = outcomes
            progress(states, None)
            size = BYTES_PER_STATE * states + BYTES_PER_OUTCOME * outcomes
            require_room(env, size, f"{states:,} states and {outcomes:,} outcomes")

    return watch
