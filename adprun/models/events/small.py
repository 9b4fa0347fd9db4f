"""A small event model, listed in plain Python sooner than the compiler could start.

`SmallSearch` stands in for the compiled `Search`, and `Reached` sorts either into the same list and
the same table. So the two routes give the same numbers, up to rounding. Whatever is out of the
ordinary makes this one give up, and the compiled route then meets it, and explains it.
"""

import math
import time
from collections.abc import Iterator
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np

from adprun.core.arrays import Array, Bools, Floats, Ints, group_argmax, offsets
from adprun.core.environment import sign_of
from adprun.core.errors import InputError
from adprun.models.clock import Clock
from adprun.models.events.interpreted import allowed_actions, blamed_on, flowing, weighted_events
from adprun.models.events.listing import STATES_BEYOND_HORIZON
from adprun.models.events.statement import Statement
from adprun.models.exploring import Frontier
from adprun.models.model import FEW_STATES
from adprun.models.search import LARGEST_COORDINATE, OutcomeRows
from adprun.tables.backup import ALL, Span, Sweep, TableBackup
from adprun.tables.index import StateIndex, locate_all
from adprun.tables.mdp import LARGEST_REWARD, only_choice

# Python lists this many outcomes in about a second. Loading compiled code takes half as long, and
# compiling it ten times as long.
MOST_OUTCOMES = 100_000
# It gives up after this many seconds of processor time, in case the methods are slow.
MOST_SECONDS = 2.5
# With no horizon, more states than this are solved by compiled sweeps in any case.
MOST_STATES = 1_000
# At the horizon, this many moves are tried for growth without end. Each may cost 18 states' work.
PROBED_MOVES = 4

Row: TypeAlias = tuple[int, ...]  # a state; and then its stage, if the stages are told apart


class _Pair(NamedTuple):
    action: int
    jumps: list[tuple[float, Row, float]]  # each event's chance or rate, successor and reward
    reward_rate: float


class _UnsuitedError(Exception):
    """The model is too large for plain Python, or does what compiled code would refuse."""


class _EndlessError(Exception):
    """Only the horizon keeps the states few."""


class SmallSearch:
    """The states that a model's start reaches, with every outcome of every allowed action."""

    def __init__(self, statement: Statement, clock_rate: float | None) -> None:
        self._statement = statement
        self._sign = sign_of(statement.env)
        self.layered = statement.depends_on_stage
        try:
            self._pairs = dict(self._explored())
        except _EndlessError:  # so list only what each stage can reach, as the compiled route would
            self.layered = True
            self._pairs = dict(self._explored())
        self._final = {row: self._terminal_reward(row) for row in self._pairs}
        self._is_dead_end = {row: self._ends_badly(row) for row in self._pairs}
        self.clock = self._clock(clock_rate)

    @classmethod
    def of(cls, statement: Statement, clock_rate: float | None) -> Self | None:
        """Return the search, complete; or None if the model does not suit plain Python."""
        is_listable = statement.law.can_be_listed and statement.layout.is_whole
        if not is_listable or "promising" in statement.methods:
            return None
        try:
            with np.errstate(over="raise", divide="raise", invalid="raise"):
                return cls(statement, clock_rate)
        except (_UnsuitedError, InputError):
            return None

    @property
    def listed_outcomes(self) -> int:
        return sum(len(pair.jumps) + 1 for pairs in self._pairs.values() for pair in pairs)

    def sorted_states(self) -> Array:
        return np.array(sorted(self._pairs), np.int32)

    def choices(self, states: Array) -> tuple[Ints, Ints, Floats, Floats]:
        """Return what `Search.choices` does. A state that has ended has one idle pair."""
        rows = list(map(tuple, states.tolist()))
        none = len(self._statement.labels)
        actions = [[pair.action for pair in self._pairs[row]] or [none] for row in rows]
        first = offsets(np.array(list(map(len, actions))))
        ids = np.concatenate(actions).astype(np.int8 if none < 127 else np.int32)
        return first, ids, np.ones(0), np.array([self._final[row] for row in rows])

    def dead_ends(self, states: Array, ends: Bools) -> Bools:
        return ends & np.array([self._is_dead_end[tuple(row)] for row in states.tolist()])

    def rows(self, index: StateIndex, first: int, last: int, room: int) -> OutcomeRows:
        """Return some states' outcomes, numbered as in the index, with maximised rewards."""
        entries = [
            (position, pair.action, chance, reward, *successor)
            for position, row in enumerate(map(tuple, index.states[first:last].tolist()), first)
            for pair in self._pairs[row]
            for chance, successor, reward in self._steps(row, pair)
        ]
        columns = np.array(entries, float).reshape(-1, 4 + index.states.shape[1])
        return OutcomeRows(
            state=columns[:, 0].astype(np.int32),
            action=columns[:, 1].astype(np.int32),
            successor=locate_all(index, columns[:, 4:]).astype(np.int32),
            probability=columns[:, 2].copy(),
            reward=self._sign * columns[:, 3],
        )

    def _explored(self) -> Iterator[tuple[Row, list[_Pair]]]:
        """Yield each state with its pairs, for as long as the whole list promises to be small."""
        statement = self._statement
        width = statement.width + self.layered
        first = [*((*state, 0) for state in statement.start), *statement.also_listed]
        frontier = Frontier(row[:width] for row in first)
        most_states = FEW_STATES if statement.criterion.horizon else MOST_STATES
        most_calls = MOST_OUTCOMES / statement.call_cost
        calls_a_pair = statement.law.most_events * (1 + statement.varies)
        deadline = time.process_time() + MOST_SECONDS
        if len(statement.labels) * calls_a_pair > most_calls:
            raise _UnsuitedError
        calls = 0
        has_probed = False
        for number, row, depth in frontier:
            pairs = list(self._pairs_of(row))
            is_at_horizon = not self.layered and depth == statement.criterion.horizon > 0
            if is_at_horizon and not has_probed:
                has_probed = True
                if self._grows_on(row, pairs):
                    raise _EndlessError
            for pair in pairs:
                for _, successor, _ in pair.jumps:
                    frontier.number(successor)
            calls += len(statement.labels) + len(pairs) * calls_a_pair
            found = len(frontier.states)
            is_large = found > most_states or calls / (number + 1) * found > most_calls
            if is_large or time.process_time() > deadline:
                raise _UnsuitedError
            yield row, pairs

    def _grows_on(self, row: Row, pairs: list[_Pair]) -> bool:
        """Return whether some move from this state can be repeated until the states are too many.

        It is tried after 1, 2, 4, ... repeats, so a cap on a coordinate is met in a few calls.
        """
        moves = {tuple(np.subtract(to, row)) for pair in pairs for _, to, _ in pair.jumps}
        growing = sorted(move for move in moves if np.dot(move, row) > 0)
        repeats = 2 ** np.arange(STATES_BEYOND_HORIZON.bit_length() + 1)
        return any(
            all(self._can_move(np.add(row, count * np.array(move)), move) for count in repeats)
            for move in growing[:PROBED_MOVES]
        )

    def _can_move(self, state: Ints, move: Row) -> bool:
        """Return whether an allowed action and a possible event add this vector to the state."""
        target = tuple((state + move).tolist())
        try:
            pairs = self._pairs_of(tuple(state.tolist()))
            return any(to == target for pair in pairs for _, to, _ in pair.jumps)
        except (_UnsuitedError, InputError):  # the model need not be defined so far out
            return False

    def _pairs_of(self, row: Row) -> Iterator[_Pair]:
        statement = self._statement
        state, stage = self._split(row)
        if 0 < statement.criterion.horizon <= stage:
            return
        later = (stage + 1,) * self.layered
        for action in allowed_actions(statement, state, stage):
            jumps = []
            for event, weight in weighted_events(statement, state, action, stage):
                with blamed_on(statement, state, stage, action, event):
                    successor, reward = statement.moved(state, action, event, stage)
                if (
                    not abs(reward) <= LARGEST_REWARD
                    or max(map(abs, successor)) > LARGEST_COORDINATE
                ):
                    raise _UnsuitedError
                jumps.append((weight, successor + later, reward))
            reward_rate = flowing(statement, state, action)
            if not math.isfinite(reward_rate):
                raise _UnsuitedError
            yield _Pair(action, jumps, reward_rate)

    def _split(self, row: Row) -> tuple[Row, int]:
        return (row[:-1], row[-1]) if self.layered else (row, 0)

    def _terminal_reward(self, row: Row) -> float:
        """Return what a state is paid at the horizon, maximised, if a path can be there then."""
        statement = self._statement
        state, _ = self._split(row)
        if "terminal_reward" not in statement.methods or (self.layered and self._pairs[row]):
            return 0.0
        with blamed_on(statement, state, statement.criterion.horizon):
            reward = statement.terminal_reward(state)
        if not math.isfinite(reward):
            raise _UnsuitedError
        return self._sign * reward

    def _ends_badly(self, row: Row) -> bool:
        statement = self._statement
        state, stage = self._split(row)
        is_over = 0 < statement.criterion.horizon <= stage
        if self._pairs[row] or is_over or not statement.has_dead_ends:
            return False
        with blamed_on(statement, state, stage):
            return not statement.has_ended(state, stage)

    def _clock(self, given: float | None) -> Clock:
        if not self._statement.is_timed:
            return Clock()
        every_pair = (pair for pairs in self._pairs.values() for pair in pairs)
        fastest = max((sum(rate for rate, _, _ in pair.jumps) for pair in every_pair), default=0.0)
        if given and fastest > given:
            raise _UnsuitedError
        return Clock.ticking_at(given or fastest or 1.0, self._statement.criterion)

    def _steps(self, row: Row, pair: _Pair) -> list[Any]:
        """Return each outcome of one step: in continuous time, of one tick of the clock."""
        if self._statement.is_timed:
            return self.clock.tick(row, pair.jumps, pair.reward_rate)
        return pair.jumps


class SmallBackup(TableBackup):
    """A small table's Bellman operators in NumPy, which needs no compiling."""

    def optimal(self, discount: float, action_indices: Ints) -> Sweep:
        def sweep(values: Floats, out: Floats, shift: float, states: slice = ALL) -> Span:
            mdp = self.mdp if states is ALL else self.mdp.of_states(states)
            worth = mdp.action_values(values, discount)
            action_indices[states] = group_argmax(worth, mdp.first_pair)
            best = worth[mdp.first_pair[:-1] + action_indices[states]]
            change = best - values[states]
            out[states] = best - shift
            return change.min(), change.max()

        return sweep

    def following(self, discount: float, decisions: Array) -> Sweep:
        chain = SmallBackup(only_choice(self.mdp.chain(decisions)))
        return chain.optimal(discount, np.empty(self.mdp.states, np.int32))
