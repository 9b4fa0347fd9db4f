"""Listing the states that a simulator can reach, and their transitions, in compiled code."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np

from adprun.compiling.linking import specialise
from adprun.compiling.loops import Code, compiled, constant, placeholder
from adprun.compiling.stack import stack_vector
from adprun.core.arrays import Array, Floats, Ints
from adprun.models.faults import BAD_REWARD, BAD_SUM, ESCAPED, fail
from adprun.models.simulator import (
    CompiledSimulator,
    action_count,
    allowed,
    copy,
    final_reward,
    outcome,
    outcome_count,
)
from adprun.tables.growing import GrowingIndex, add_state
from adprun.tables.index import StateIndex, same_state
from adprun.tables.table import LARGEST_REWARD, SILENT_SLACK

LARGEST_COORDINATE = 2**31 - 1  # a list holds 32-bit numbers
OUTCOMES_PER_CALL = 5_000_000
WIDTH = constant()  # of a state; knowing it lets the compiler keep states in registers

TALLY = np.dtype(
    [
        ("outcomes", np.int64),
        ("varied", np.int64),  # bit j % 62 is set if coordinate j was seen to depend on the event
        ("largest_reward", float),
        ("cancelled", float),
    ]
)


class OutcomeRows(NamedTuple):
    """An entry for each outcome, or no room for any if they are only being counted."""

    state: Ints
    action: Ints
    successor: Ints
    probability: Floats
    reward: Floats

    @classmethod
    def blank(cls, count: int) -> Self:
        return cls(*(np.empty(count, kind) for kind in (np.int32,) * 3 + (float,) * 2))


@placeholder
def weigh_actions(chooser: Any, params: Any, state: Ints, count: int, out: Floats) -> None:
    """Write a positive weight for each action that is to be followed, and 0 for the others."""


class Search:
    """Breadth first from the start. It can be stopped at any size, and taken up again."""

    def __init__(
        self, simulator: CompiledSimulator, width: int, chooser: tuple[Code, Any] | None = None
    ) -> None:
        """States are told apart by their first `width` coordinates."""
        self.simulator, self.found, self.done = simulator, GrowingIndex(width), 0
        self.tally = np.zeros(1, TALLY)
        code, data = chooser or ({weigh_actions: _every_action}, 0)
        self._chooser: Any = data
        self._code = {**simulator.code, **code, WIDTH: simulator.width}
        self.found.extend(simulator.data.starts[:, :width])

    @property
    def is_complete(self) -> bool:
        return self.done == len(self.found)

    def advance(self, last: int | None = None) -> None:
        """Follow the actions of some more states, but none from position `last` on."""
        outcomes = self.simulator.actions * self.simulator.data.params.outcomes
        stride = 1 + OUTCOMES_PER_CALL // outcomes
        last = min(self.done + stride, last or self.done + stride)
        index, count = self.found.index, self.found.count
        self.done = self._expand(index, count, self.tally, OutcomeRows.blank(0), self.done, last)
        if self.done < min(last, len(self.found)):
            self.found.grow()

    def rows(self, index: StateIndex, first: int, last: int, room: int) -> OutcomeRows:
        """Some states' outcomes, once the search is complete, numbered as in another index."""
        rows, tally = OutcomeRows.blank(room), np.zeros(1, TALLY)
        self._expand(index, self.found.count, tally, rows, first, last)
        return OutcomeRows(*(column[: tally["outcomes"][0]] for column in rows))

    def choices(self, states: Array) -> tuple[Ints, Ints, Floats, Floats]:
        """For these states: the first pair, each pair's action and weight, and the final reward."""
        loop, actions = specialise(_list_choices, self._code), self.simulator.actions
        arguments = self.simulator.data.params, self._chooser, states, np.zeros(actions)
        first, final = np.zeros(len(states) + 1, np.int64), np.zeros(len(states))
        kind = np.int8 if actions < 127 else np.int32
        loop(*arguments, first, np.zeros(0, kind), np.zeros(0), final[:0])
        weighted = self._code[weigh_actions] is not _every_action
        ids, weights = np.full(first[-1], actions, kind), np.ones(first[-1] * weighted)
        loop(*arguments, first, ids, weights, final[: len(states) * self.simulator.source.staged])
        return first, ids, weights, final

    @cached_property
    def _expand(self) -> Callable[..., int]:
        arguments = self.simulator.data.params, self._chooser, np.zeros(self.simulator.actions)
        return partial(specialise(_expand, self._code), *arguments)


@compiled
def _every_action(chooser: Any, params: Any, state: Ints, count: int, out: Floats) -> None:
    for action in range(count):
        out[action] = allowed(params, state, action)


@compiled
def load(states: Array, position: int, state: Ints) -> None:
    """Copy a listed state. A stage that the list leaves out is taken to be the first."""
    for j in range(len(state)):
        state[j] = states[position, j] if j < states.shape[1] else 0


@compiled
def _expand(
    params: Any,
    chooser: Any,
    weights: Floats,
    index: StateIndex,
    count: Ints,
    tally: Array,
    rows: OutcomeRows,
    first: int,
    last: int,
) -> int:
    """Returns the first position that it has not finished, for want of room or of states."""
    state = stack_vector(WIDTH, count)
    for position in range(first, last):
        if position == count[0]:
            return position
        load(index.states, position, state)
        actions = action_count(params, state)
        if actions > 0:
            weigh_actions(chooser, params, state, actions, weights)
        for action in range(actions):
            if weights[action] <= 0:
                continue
            if not _follow(params, index, count, tally, rows, position, state, action):
                return position
    return last


@compiled
def _follow(
    params: Any,
    index: StateIndex,
    count: Ints,
    tallies: Array,
    rows: OutcomeRows,
    position: int,
    state: Ints,
    action: int,
) -> bool:
    successor, previous = stack_vector(WIDTH, count), stack_vector(WIDTH, count)
    tally, target, total, mean, size = tallies[0], -1, 0.0, 0.0, 0.0
    listed = tally.outcomes
    for number in range(outcome_count(params)):
        chance, reward = outcome(params, state, action, number, successor)
        if chance == 0:
            continue
        if not (reward == -np.inf or chance * abs(reward) <= LARGEST_REWARD):
            fail(BAD_REWARD, state, action, float(reward), number)
        if target < 0 or not same_state(successor, previous):  # neighbouring events often agree
            known, is_first = count[0], target < 0
            target = add_state(index, count, successor)
            if target < 0 or target == known:
                for j in range(WIDTH):
                    if abs(successor[j]) > LARGEST_COORDINATE:
                        fail(ESCAPED, state, action, float(successor[j]), number)
                    tally.varied |= (not is_first and previous[j] != successor[j]) << j % 62
            if target < 0:
                return False
            copy(successor, previous)
        if len(rows.state):
            rows.state[listed], rows.action[listed] = position, action
            rows.successor[listed] = target
            rows.probability[listed], rows.reward[listed] = chance, reward
        listed += 1
        total, mean, size = total + chance, mean + chance * reward, size + chance * abs(reward)
    if abs(total - 1) > SILENT_SLACK and params.clock < np.inf:
        fail(BAD_SUM, state, action, total, -1)
    tally.outcomes = listed
    tally.largest_reward = max(tally.largest_reward, size)
    tally.cancelled = max(tally.cancelled, size if abs(mean) < size / 2 else 0.0)
    return True


@compiled
def _list_choices(
    params: Any,
    chooser: Any,
    states: Array,
    work: Floats,
    first: Ints,
    ids: Ints,
    weights: Floats,
    final: Floats,
) -> None:
    """A state without actions gets one pair, which is left as it is. Empty arrays are skipped."""
    state, pair = stack_vector(WIDTH, first), 0
    for position in range(len(states)):
        load(states, position, state)
        actions = action_count(params, state)
        if actions > 0:
            weigh_actions(chooser, params, state, actions, work)
        for action in range(actions):
            if work[action] > 0 and len(ids):
                ids[pair] = action
            if work[action] > 0 and len(weights):
                weights[pair] = work[action]
            pair += work[action] > 0
        pair += actions == 0
        first[position + 1] = pair
        if len(final) and (actions == 0 or states.shape[1] < WIDTH):
            final[position] = final_reward(params, state)
