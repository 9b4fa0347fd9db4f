"""The states that a simulator can reach: searched in compiled code, and listed as a table.

`Search` goes breadth first, and checks every outcome on its way. It keeps only the states, so it
can tell cheaply that a model is too large. `Reached` sorts them into a `StateSpace`, and goes
through their outcomes a second time only if a table is wanted.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
from scipy import sparse

from adprun.compiling.intrinsics import stack_like, stack_vector
from adprun.compiling.linking import specialise
from adprun.compiling.loops import CHECKED, Code, compiled, constant, placeholder
from adprun.compiling.sharing import Hint
from adprun.compiling.streams import Stream, stream, uniform
from adprun.core.arrays import Array, Bools, Floats, Ints, Sparse, group_sum, offsets
from adprun.core.errors import TooLargeError, require_memory
from adprun.models.faults import BAD_REWARD, BAD_SUM, ESCAPED, fail
from adprun.models.simulator import (
    CompiledSimulator,
    Options,
    SimulatorData,
    begin,
    copy,
    end_penalty,
    explore,
    feasible,
    final_reward,
    outcome,
    step,
)
from adprun.tables.build import expected_reward
from adprun.tables.index import (
    GrowingIndex,
    StateIndex,
    add_state,
    index_states,
    locate_all,
    same_state,
    state_hash,
)
from adprun.tables.mdp import LARGEST_REWARD, SILENT_SLACK, PairOutcomes, Table, with_ends
from adprun.tables.space import StateSpace

LARGEST_COORDINATE = 2**31 - 1  # a list holds 32-bit numbers
# A compiled call tries about this many outcomes. More would delay the progress bar and Ctrl-C.
OUTCOMES_PER_CALL = 5_000_000
# Where outcomes cannot be listed, this many are drawn for each state and action, in successive
# rounds.
SAMPLED_OUTCOMES = (1, 4, 16)
# The length of the walks that try to show a model too large, and the repeats among their ends that
# a model at the limit would give. Longer walks reach more states, and more repeats are surer.
SCATTER_STEPS = 40
DUE_REPEATS = 100
# The memory for each outcome, at the peak of building a table.
BYTES_PER_ROW = 100
# This many outcomes are held at once, before those with the same successor are merged.
OUTCOMES_AT_ONCE = 1_000_000
# A policy's own states are listed up to this many outcomes. Beyond that, simulating it is quicker.
MOST_FOLLOWED_OUTCOMES = 6_000_000
# Up to this many states, NumPy finds the distinct ones sooner than a loop is compiled.
SORTED_BY_NUMPY = 100_000

_SEED = np.zeros(1, np.uint64)
WIDTH = constant()  # of a state, as a `Hint`; it lets the compiler keep states in registers

# What a search has seen so far.
TALLY = np.dtype(
    [
        ("pairs", np.int64),
        ("outcomes", np.int64),  # of those pairs, that have some chance
        ("varied", np.int64),  # bit j % 62 is set if coordinate j was seen to depend on the event
        ("largest_reward", float),  # of a pair's mean size of reward
        ("cancelled", float),  # the same, where the terms of its mean reward mostly cancel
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
        return cls(
            state=np.empty(count, np.int32),
            action=np.empty(count, np.int32),
            successor=np.empty(count, np.int32),
            probability=np.empty(count),
            reward=np.empty(count),
        )


class Expansion(NamedTuple):
    """What the compiled search reads, and its work space."""

    params: Any
    chooser: Any
    example: Ints  # of a state
    options: Options
    outcomes: int
    are_chances: bool  # whether their weights must sum to 1


@placeholder
def actions_to_follow(chooser: Any, params: Any, state: Ints, time: int, out: Options) -> int:
    """Write them, with a policy's chances if it has any, and return their number."""
    raise NotImplementedError


class Search:
    """A search from the start, breadth first. It can be stopped at any size, and taken up again.

    Args:
        simulator: One that can list a step's outcomes.
        layered: Whether a state at another time is another state. If not, the time stays 0.
        chooser: Code for `actions_to_follow` and its data, if not every action is to be followed.
        are_chances: Whether the outcomes' weights must sum to 1.

    Attributes:
        found: The states so far, in the order of finding.
        done: How many of them have had their actions followed.
    """

    def __init__(
        self,
        simulator: CompiledSimulator,
        layered: bool = False,
        chooser: tuple[Code, Any] | None = None,
        are_chances: bool = True,
    ) -> None:
        self.simulator = simulator
        self.layered = layered
        self.found = GrowingIndex(simulator.width + layered)
        self.done = 0
        self.tally = np.zeros(1, TALLY)
        self._has_chances = chooser is not None
        code, data = chooser or ({actions_to_follow: _every_action}, 0)
        self._expansion = Expansion(
            params=simulator.params,
            chooser=data,
            example=simulator.blank(1)[0],
            options=simulator.blank_options(),
            outcomes=simulator.outcomes,
            are_chances=are_chances,
        )
        self._code = {**simulator.code, **code, WIDTH: Hint(simulator.width)}
        if simulator.handwritten:
            self._code[CHECKED] = True
        self.also_from(simulator.starts)

    def also_from(self, states: Array) -> None:
        """Add more states to start from, at time 0 unless their rows end with another."""
        missing = self.found.states.shape[1] - states.shape[1]
        self.found.extend(np.pad(states, ((0, 0), (0, missing))))

    @property
    def is_complete(self) -> bool:
        return self.done == len(self.found)

    @property
    def work(self) -> float:
        """The outcomes to try in a pass over the states so far, if all are like the first."""
        pairs = self.tally["pairs"][0] / max(1, self.done) * len(self.found)
        return float(pairs * self.simulator.outcomes)

    @property
    def listed_outcomes(self) -> int:
        """How many outcomes have some chance, in the states that are done."""
        return int(self.tally["outcomes"][0])

    def sorted_states(self) -> Array:
        """Return the states in dictionary order. The search gives up their memory."""
        return self.found.take_sorted()

    def advance(self, last: int | None = None) -> None:
        """Follow the actions of some more states, but none from position `last` on."""
        stride = 1 + OUTCOMES_PER_CALL // (self.simulator.most_feasible * self.simulator.outcomes)
        last = min(self.done + stride, last or self.done + stride)
        index = self.found.index
        count = self.found.count
        self.done = self._expand(index, count, self.tally, OutcomeRows.blank(0), self.done, last)
        if self.done < min(last, len(self.found)):
            self.found.grow()

    def rows(self, index: StateIndex, first: int, last: int, room: int) -> OutcomeRows:
        """Return some states' outcomes after the search, numbered as in another index."""
        rows = OutcomeRows.blank(room)
        tally = np.zeros(1, TALLY)
        self._expand(index, self.found.count, tally, rows, first, last)
        return OutcomeRows(*(column[: tally["outcomes"][0]] for column in rows))

    def choices(self, states: Array) -> tuple[Ints, Ints, Floats, Floats]:
        """Return these states' first pairs, each pair's action and chance, and final rewards."""
        loop = partial(specialise(_list_choices, self._code), self._expansion, states)
        first = np.zeros(len(states) + 1, np.int64)
        final = np.zeros(len(states))
        kind = np.int8 if self.simulator.actions < 127 else np.int32
        loop(first, np.zeros(0, kind), np.zeros(0), final[:0])  # only counts the pairs
        ids = np.full(first[-1], self.simulator.actions, kind)
        chances = np.ones(first[-1] if self._has_chances else 0)
        loop(first, ids, chances, final if self.simulator.horizon else final[:0])
        return first, ids, chances, final

    def dead_ends(self, states: Array, ends: Bools) -> Bools:
        """Return which of these listed states are dead ends. Only those in `ends` can be."""
        found = ends.copy()
        specialise(_keep_dead_ends, self._code)(self._expansion, states, found)
        return found

    @cached_property
    def _expand(self) -> Callable[..., int]:
        return partial(specialise(_expand, self._code), self._expansion)


@compiled
def _every_action(chooser: Any, params: Any, state: Ints, time: int, out: Options) -> int:
    return feasible(params, state, time, out.ids)


@compiled
def load(states: Array, position: int, state: Ints) -> int:
    """Copy a listed state, and return its time: that of its layer, or else 0."""
    for j in range(len(state)):
        state[j] = states[position, j]
    return int(np.int64(states[position, len(state)])) if states.shape[1] > len(state) else 0


@compiled
def _expand(
    expansion: Expansion,
    index: StateIndex,
    count: Ints,
    tally: Array,
    rows: OutcomeRows,
    first: int,
    last: int,
) -> int:
    """Follow some states' actions. Return the first that is not done, for want of room."""
    state = stack_like(WIDTH, expansion.example)
    options = expansion.options
    for position in range(first, last):
        if position == count[0]:
            return position
        time = load(index.states, position, state)
        actions = actions_to_follow(expansion.chooser, expansion.params, state, time, options)
        for k in range(actions):
            action = options.ids[k]
            if not _follow(expansion, index, count, tally, rows, position, state, time, action):
                return position
    return last


@compiled
def _follow(
    expansion: Expansion,
    index: StateIndex,
    count: Ints,
    tallies: Array,
    rows: OutcomeRows,
    position: int,
    state: Ints,
    time: int,
    action: int,
) -> bool:
    """Check one pair's outcomes, and add their successors. Return False if the index is full."""
    successor = stack_like(WIDTH, state)
    previous = stack_like(WIDTH, state)
    tally = tallies[0]
    listed = tally.outcomes
    target = -1  # the number of the latest successor
    total = mean = size = 0.0
    for number in range(expansion.outcomes):
        chance, reward = outcome(expansion.params, state, time, action, number, successor)
        if chance == 0:
            continue
        if not (reward == -np.inf or chance * abs(reward) <= LARGEST_REWARD):
            fail(BAD_REWARD, state, time, action, float(reward), number)
        if target < 0 or not same_state(successor, previous):  # neighbouring events often agree
            known = count[0]
            is_first = target < 0
            target = add_state(index, count, successor, time + 1)
            if target < 0 or target == known:  # it is new
                for j in range(len(state)):
                    if abs(successor[j]) > LARGEST_COORDINATE:
                        fail(ESCAPED, state, time, action, float(successor[j]), number)
                    tally.varied |= (not is_first and previous[j] != successor[j]) << j % 62
            if target < 0:
                return False
            copy(successor, previous)
        if len(rows.state):
            rows.state[listed] = position
            rows.action[listed] = action
            rows.successor[listed] = target
            rows.probability[listed] = chance
            rows.reward[listed] = reward
        listed += 1
        total += chance
        mean += chance * reward
        size += chance * abs(reward)
    if abs(total - 1) > SILENT_SLACK and expansion.are_chances:
        fail(BAD_SUM, state, time, action, total, -1)
    tally.pairs += 1
    tally.outcomes = listed
    tally.largest_reward = max(tally.largest_reward, size)
    tally.cancelled = max(tally.cancelled, size if abs(mean) < size / 2 else 0.0)
    return True


@compiled
def _list_choices(
    expansion: Expansion, states: Array, first: Ints, ids: Ints, chances: Floats, final: Floats
) -> None:
    """Write what `Search.choices` returns, skipping any array that is empty.

    A state without actions gets one pair, which is left as it is.
    """
    state = stack_like(WIDTH, expansion.example)
    options = expansion.options
    for position in range(len(states)):
        time = load(states, position, state)
        pair = first[position]
        count = actions_to_follow(expansion.chooser, expansion.params, state, time, options)
        if len(ids):
            copy(options.ids[:count], ids[pair:])
        if len(chances):
            copy(options.chances[:count], chances[pair:])
        first[position + 1] = pair + max(count, 1)
        if len(final) and (count == 0 or states.shape[1] == len(state)):
            final[position] = final_reward(expansion.params, state)


@compiled
def _keep_dead_ends(expansion: Expansion, states: Array, ends: Bools) -> None:
    state = stack_like(WIDTH, expansion.example)
    for position in range(len(states)):
        if ends[position]:
            time = load(states, position, state)
            ends[position] = end_penalty(expansion.params, state, time) < 0


def reaches_more_than(
    simulator: CompiledSimulator,
    limit: int,
    rounds: Sequence[int] = SAMPLED_OUTCOMES,
    layered: bool = False,
) -> bool:
    """Return whether drawn outcomes lead to more states than this. They may miss some."""
    for draws in rounds:
        sampled = replace(simulator, outcome=_sampled, outcomes=draws)
        search = Search(sampled, layered, are_chances=False)
        while not search.is_complete:
            search.advance()
            if len(search.found) > limit:
                return True
    return False


def scatters_beyond(simulator: CompiledSimulator, limit: int, layered: bool = False) -> bool:
    """Return whether random walks end in so many different states that there are over `limit`.

    This is the birthday problem. Among n independent draws from m states, about n^2 / 2m repeat an
    earlier one if all are equally likely, and more if they are not. We take n so that this is
    `DUE_REPEATS` at m = limit, and say yes if under half as many are seen. For a model within the
    limit that has a chance of about 1e-8, and could only cost it the exact solution.
    """
    walks = math.ceil(math.sqrt(2 * DUE_REPEATS * limit))
    ends = simulator.explored(walks, stream(0, "scatter"), {explore: _scatter})
    places = np.column_stack([ends.states, ends.times]) if layered else ends.states
    repeats = walks - len(np.unique(places, axis=0))
    return repeats < DUE_REPEATS / 2


@compiled
def _scatter(data: SimulatorData, rng: Stream, out: Ints, spare: Ints, options: Options) -> int:
    """Write the end of a walk that takes a random action at each step, and return its time."""
    begin(data, rng, out)
    for time in range(SCATTER_STEPS):
        if 0 < data.horizon <= time:
            return time
        count = feasible(data.params, out, time, options.ids)
        if count == 0:
            return time
        step(data.params, out, time, options.ids[int(uniform(rng) * count)], rng, spare)
        copy(spare, out)
    return SCATTER_STEPS


@compiled
def _sampled(
    params: Any, state: Ints, time: int, action: int, number: int, out: Ints
) -> tuple[float, float]:
    """Stand for an outcome with a draw that depends only on the state, action and number."""
    rng = stack_vector(1, _SEED)
    rng[0] = np.uint64(state_hash(state, number * 1_000_003 + action, True))
    step(params, state, time, action, rng, out)
    return 1.0, 0.0


class CompleteSearch(Protocol):
    """What `Reached` asks of a search. `Search` says what each method does."""

    layered: bool

    @property
    def listed_outcomes(self) -> int: ...

    def sorted_states(self) -> Array: ...

    def choices(self, states: Array) -> tuple[Ints, Ints, Floats, Floats]: ...

    def dead_ends(self, states: Array, ends: Bools) -> Bools: ...

    def rows(self, index: StateIndex, first: int, last: int, room: int) -> OutcomeRows: ...


class Reached:
    """A complete search's states, sorted. If it told the stages apart, they are in layers."""

    def __init__(self, search: CompleteSearch, simulator: CompiledSimulator) -> None:
        self.search: Any = search
        self._simulator = simulator
        states = search.sorted_states()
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
        if simulator.end_penalty and (ends := self.space.early_ends()).any():
            self.space = self.space.with_dead_ends(search.dead_ends(self.index.states, ends))

    def table(self) -> Table:
        """Return the table, with rewards to be maximised. The search has checked every outcome."""
        space = self.space
        outcomes = self.search.listed_outcomes
        most = space.first_pair * self._simulator.outcomes  # before each state, at most
        entries = min(outcomes, max(space.pairs * len(space), int(np.diff(most).max())))
        require_memory(BYTES_PER_ROW * entries, f"A table of {entries:,} outcomes")
        cuts = np.append(np.unique(most[:-1] // OUTCOMES_AT_ONCE, return_index=True)[1], len(space))
        parts = [self._merged(a, b, most[b] - most[a]) for a, b in pairwise(cuts.tolist())]
        moves, *columns, unmerged = zip(*parts, strict=True)
        owner, reward, reward_error = map(np.concatenate, columns)
        mdp = with_ends(
            sparse.vstack(moves, "csr"), owner, reward, reward_error if reward_error.any() else 0.0
        )
        return Table(space, mdp, unmerged=unmerged[0] and unmerged[0].with_ends(space))

    def _merged(
        self, begins: int, ends: int, room: int
    ) -> tuple[Sparse, Ints, Floats, Floats, PairOutcomes | None]:
        """Return the sparse rows of some states, and each row's state, reward and its rounding.

        If they are all the states, their outcomes come last.
        """
        rows = self.search.rows(self.index, begins, ends, room)
        states = len(self.space)
        if not len(rows.state):
            return sparse.csr_array((0, states)), rows.state, rows.reward, rows.reward, None
        changes = (rows.state[1:] != rows.state[:-1]) | (rows.action[1:] != rows.action[:-1])
        first = np.concatenate(
            [[0], np.flatnonzero(changes) + 1, [len(rows.state)]], dtype=np.int32
        )
        chance = rows.probability / np.repeat(group_sum(rows.probability, first), np.diff(first))
        reward, reward_error = expected_reward(rows.reward, chance, first)
        moves = sparse.csr_array((chance, rows.successor, first), (len(reward), states))
        moves = moves @ sparse.eye_array(states, format="csr")  # adds up repeats with no sort
        return (
            moves.sorted_indices(),
            rows.state[first[:-1]],
            reward,
            np.broadcast_to(reward_error, len(reward)),
            PairOutcomes(first, rows.successor, chance, rows.reward)
            if ends - begins == states
            else None,
        )


def _in_layers(space: StateSpace, horizon: int) -> StateSpace:
    """Return a list whose last coordinate is the stage, marked with where each stage begins."""
    stages = space.coordinates[:, -1]
    places = space.coordinates[:, :-1]
    if len(places) <= SORTED_BY_NUMPY:
        identities = np.unique(places, axis=0, return_inverse=True)[1].ravel()
    else:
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
    """Return the states that a policy reaches. Under a finite horizon the stages are told apart."""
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
    return Reached(search, simulator)
