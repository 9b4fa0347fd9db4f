"""What every policy for a fleet shares, and the one that acts by stored scores.

A policy gives each member's actions a score, and `allocation` finds the best joint action that
keeps the links. It may instead say which action each member *wants*, by a draw or by asking Python.
A wanted action then scores 1 or more and any other 0, and the later members are the first to give
way. All of this is one compiled function, so a fleet's loops are compiled once for all its
policies.
"""

import functools
from abc import abstractmethod
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np

from adprun.compiling.intrinsics import Callback, call_back
from adprun.compiling.linking import specialise
from adprun.compiling.loops import Code, compiled, outlined
from adprun.compiling.streams import Stream, stream, uniform
from adprun.core.arrays import Array, Floats, Ints, owners, scratch
from adprun.core.environment import Capability
from adprun.core.errors import InfeasibleError, TooLargeError, must_fit, require_memory
from adprun.fleets.allocation import Allocation, allocate, allocation_cost
from adprun.fleets.statement import roster_of
from adprun.fleets.stepping import FleetArrays, Roster, pairs_in
from adprun.models.faults import BAD_CHOICE, POLICY_RAISED, WAITING, fail
from adprun.models.model import Model
from adprun.models.simulator import Options, copy
from adprun.policies.policy import (
    Decider,
    Drawer,
    acting_jointly,
)
from adprun.policies.stepping import StepPolicy, TablePolicy
from adprun.tables.space import action_labels

# The work of asking Python once, in the steps of a small model.
CALL_COST = 100

# What Python answers, when a policy asks it.
SILENT = 0  # nothing: the stored scores are to be used
WANTED = 1  # the pairs that the members want, which may not keep the links
EXACT = 2  # the pairs to take
_INFEASIBLE = 3
_RAISED = 4

# From the members' rows and the stage to one of the first three answers, and a pair for each
# member.
Asker: TypeAlias = Callable[[Ints, int], tuple[int, Ints]]


class Scores(NamedTuple):
    """Member m, in row r, has scores[version, r + shift[m]] for its actions.

    Under a horizon the *version* is the stage. Otherwise it is the one with the least bound in the
    state at hand, where the bound is `offsets` plus the sum of the members' rows of `bounds`.
    """

    scores: Floats  # (versions, rows, actions)
    shift: Ints
    bounds: Floats  # (rows, versions)
    offsets: Floats
    prices: Floats  # (versions, links)

    @classmethod
    def plain(cls, roster: Roster, scores: Floats, shift: Ints | None = None) -> Self:
        """Return scores whose version is the stage, with no prices."""
        return cls(
            scores=np.ascontiguousarray(scores),
            shift=np.zeros(len(roster), np.int64) if shift is None else shift,
            bounds=np.zeros((0, 0)),
            offsets=np.zeros(0),
            prices=np.zeros((len(scores), len(roster.links.names))),
        )


class _Choosing(NamedTuple):
    """Any of a fleet's policies as compiled loops are given it, with work space for one thread."""

    table: Scores
    draws: bool  # whether the scores are the chances with which members want their actions
    address: int  # of a function in Python that writes `asked`, or 0
    asked: Ints  # a pair for each member
    work: Allocation
    sums: Floats  # each version's bound
    calls: Ints  # one number: how many decisions it has made


class FleetPolicy(StepPolicy):
    """A subclass gives the scores, and perhaps a function to ask."""

    needs = Capability.FLEET
    deterministic = True

    def __init__(self, model: Model) -> None:
        self.model = model
        self.roster = roster_of(model)
        self._callbacks: list[Callback] = []  # kept alive while a loop may hold their addresses

    @property
    @abstractmethod
    def table(self) -> Scores: ...

    @property
    def period(self) -> int:
        return self.roster.criterion.horizon or 1

    def asker(self) -> Asker | None:
        """Return the function that one thread is to ask at every step, if there is one."""
        return None

    def program(self, model: Model) -> tuple[Code, Any]:
        roster = self.roster
        table = self.table
        asked = scratch(len(roster), dtype=np.int64)
        address = 0
        if (ask := self.asker()) is not None:
            callback = Callback(lambda rows, time: _answer(ask, rows, time, asked), len(roster))
            self._callbacks = [*self._callbacks[-64:], callback]
            address = callback.address
        return acting_jointly(_choose), _Choosing(
            table=table,
            draws=not self.deterministic,
            address=address,
            asked=asked,
            work=Allocation.of(roster, table.prices[0]),
            sums=scratch(len(table.offsets)),
            calls=scratch(1, dtype=np.int64),
        )

    def work_done(self, data: Any) -> float:
        return float(data.calls[0] * self.call_cost)

    @cached_property
    def call_cost(self) -> float:
        """The work of one decision."""
        return allocation_cost(self.roster)

    def pairs(self, states: Array, times: Ints, rng: Stream | None = None) -> Ints:
        """Return each member's pair, in a row for each of some of the fleet's states."""
        out = np.zeros(states.shape, np.int64)
        _loop()(
            self._data_for_asking,
            self.roster.arrays,
            np.ascontiguousarray(states, np.int64),
            np.array(times, np.int64),
            stream(0, "act") if rng is None else rng,
            self.roster.simulator.blank_options(),
            out,
        )
        return out

    def decider(self, model: Model) -> Decider:
        """Return the policy as a function. One that draws gives a new draw at each call."""
        rng = stream(0, "act")
        return lambda state, stage: {self._action(state, stage, rng): 1.0}

    def drawer(self, model: Model) -> Drawer | None:
        def draw(state: Any, stage: int, rng: Any) -> Any:
            return self._action(state, stage, stream(int(rng.random() * 2**53), "act"))

        return None if self.deterministic else draw

    def tabulate(self, model: Model) -> TablePolicy:
        """Return the policy on a small fleet's joint table."""
        if not self.deterministic:
            raise TooLargeError("A fleet's policy that draws its actions has no table.")
        roster = self.roster
        space = model.space
        tables = list(map(roster.table_of, range(len(roster))))
        sizes = [len(table.actions) for table in tables]
        labels = action_labels(space)[:-1]
        by_member = [
            [table.action_number(label[member]) for label in labels]
            for member, table in enumerate(tables)
        ]
        # Each joint action's number in the product of the members' actions. They rise with its id.
        numbers = np.ravel_multi_index(np.array(by_member, np.int64), sizes)
        # A pair is looked up by a key made of its state and its action's id.
        stride = len(labels) + 1
        keys = owners(space.first_pair) * stride + space.pair_actions()
        order = np.argsort(keys)

        live = np.flatnonzero(~np.asarray(space.terminal))
        states = space.places[live] + roster.first_rows
        stages = self.period if space.layers is None else 1
        require_memory(16 * stages * len(space), "A table of this policy")
        rules = np.zeros((stages, len(space)), np.int32)
        for stage, rule in enumerate(rules):
            taken = roster.arrays.action[self.pairs(states, space.stages(stage)[live])]
            ids = np.searchsorted(numbers, np.ravel_multi_index(taken.T, sizes))
            wanted = live * stride + ids
            pairs = order[np.searchsorted(keys, wanted, sorter=order)]
            assert (keys[pairs] == wanted).all()
            rule[live] = pairs - space.first_pair[live]
        return TablePolicy(rules, space)

    def for_model(self) -> StepPolicy:
        """Return the policy itself; or its table, if the fleet is small enough to be one."""
        return self if self.model.offers(Capability.OWN_STEP) else self.tabulate(self.model)

    def _action(self, state: Any, stage: int, rng: Stream) -> tuple[Any, ...]:
        """Return the joint action in a joint state, both as the user's labels."""
        rows = self.roster.rows_of(state, stage)
        (pairs,) = self.pairs(rows[None], np.array([stage]), rng)
        return self.roster.action_of(pairs)

    @cached_property
    def _data_for_asking(self) -> _Choosing:
        data: _Choosing = self.program(self.model)[1]
        self._lasting_callback = self._callbacks[-1:]  # which later programs must not push out
        return data


def _answer(ask: Asker, rows: list[int], time: int, out: Ints) -> int:
    """Write Python's pairs, and return its answer.

    An error cannot pass through compiled code, so it waits for the fault that follows.
    """
    try:
        answer, out[:] = ask(np.array(rows), time)
    except (Exception, KeyboardInterrupt) as error:
        WAITING.append(error)
        return _INFEASIBLE if isinstance(error, InfeasibleError) else _RAISED
    return int(answer)


class ScoredPolicy(FleetPolicy):
    """It takes the best feasible sum of stored scores. So it is the same under other rates."""

    kind = "fleet"

    def __init__(self, model: Model, table: Scores, draws: bool = False) -> None:
        super().__init__(model)
        self._table = table
        self.deterministic = not draws

    @property
    def table(self) -> Scores:
        return self._table

    @property
    def period(self) -> int:
        return super().period if len(self._table.scores) > 1 else 1

    def arrays(self) -> dict[str, Any]:
        table = self._table
        return {
            "scores": table.scores,
            "bounds": table.bounds,
            "offsets": table.offsets,
            "prices": table.prices,
            # Unlike the shift, this does not depend on which members are alike.
            "first_row": table.shift + self.roster.first_rows,
            "draws": not self.deterministic,
            "labels": _digests(self.roster),
        }

    @classmethod
    def restore(cls, arrays: Mapping[str, Array], model: Model) -> StepPolicy:
        table = restored_scores(arrays, roster_of(model))
        return cls(model, table, draws=bool(arrays["draws"])).for_model()


def _digests(roster: Roster) -> Ints:
    """Return a digest of each member's states and actions."""
    return np.array([table.labels_digest for table in roster.members.tables])[roster.members.kind]


def restored_scores(arrays: Mapping[str, Array], roster: Roster) -> Scores:
    """Return stored scores for this fleet, once all that compiled code trusts has been checked."""
    must_fit(np.array_equal(arrays["labels"], _digests(roster)), "it was made for other members")
    scores, bounds, offsets, prices = (
        np.array(arrays[name], float, order="C")
        for name in ("scores", "bounds", "offsets", "prices")
    )
    versions, rows, actions = scores.shape
    must_fit(prices.shape == (versions, len(roster.links.names)), "it was made for other links")
    first = arrays["first_row"].astype(np.int64)
    last = first + np.diff(roster.first_row)[roster.members.kind]
    covers_members = actions == roster.most_actions and first.min() >= 0 and last.max() <= rows
    has_bounds = bounds.shape in ((0, 0), (rows, versions)) and offsets.shape == bounds.shape[1:]
    is_whole = covers_members and has_bounds and versions > 0 and np.isfinite(scores).all()
    must_fit(is_whole, "its scores are damaged")
    fits_horizon = len(offsets) or versions in (1, roster.criterion.horizon)
    must_fit(fits_horizon, "it was made for another horizon")
    shift = first - roster.first_rows
    return Scores(scores=scores, shift=shift, bounds=bounds, offsets=offsets, prices=prices)


def finite_scores(scores: Floats) -> Floats:
    """Return the scores with a missing action's far below the rest, in case it is ever allowed."""
    known = scores[np.isfinite(scores)]
    return np.where(np.isfinite(scores), scores, known.min() - 10 * np.ptp(known) - 1)


@outlined
def _choose(
    policy: _Choosing, fleet: FleetArrays, state: Ints, time: int, rng: Stream, out: Options
) -> None:
    """Write a pair for each member."""
    table = policy.table
    work = policy.work
    members = len(state)
    policy.calls[0] += 1
    answer = call_back(policy.address, state, time) if policy.address else SILENT
    if answer >= _INFEASIBLE:
        fail(BAD_CHOICE if answer == _INFEASIBLE else POLICY_RAISED, state, time, -1, 0.0, -1)
    if answer == EXACT:
        copy(policy.asked, out.ids)
        return

    version = _version(table, state, time, policy.sums)
    scores = table.scores[version]
    copy(table.prices[version], work.prices)
    for member in range(members):
        first, last = pairs_in(fleet, state[member], time)
        work.first[member] = first
        work.options[member] = last - first
        row = np.uint64(state[member] + table.shift[member])
        for k in range(last - first):
            work.scores[member, k] = scores[row, np.uint64(fleet.action[np.uint64(first + k)])]

    if policy.draws or answer == WANTED:
        for member in range(members):
            options = work.scores[member, : work.options[member]]
            wanted = policy.asked[member] - work.first[member] if answer else _drawn(options, rng)
            for k in range(len(options)):
                options[k] = (k == wanted) * (2 - member / members)
    allocate(fleet, work, out.ids)


@compiled
def _version(table: Scores, state: Ints, time: int, sums: Floats) -> int:
    """Return the version of the scores that holds now, as `Scores` describes it."""
    if not len(sums):
        return min(time, len(table.scores) - 1)
    copy(table.offsets, sums)
    for member in range(len(state)):
        bounds = table.bounds[state[member] + table.shift[member]]
        for version in range(len(sums)):
            sums[version] += bounds[version]
    least = 0
    for version in range(len(sums)):
        least = version if sums[version] < sums[least] else least
    return least


@compiled
def _drawn(chances: Floats, rng: Stream) -> int:
    """Draw a place by its chance, without a branch that the processor would have to guess."""
    draw = uniform(rng)
    cumulative = 0.0
    place = 0
    for k in range(len(chances) - 1):
        cumulative += chances[k]
        place += cumulative <= draw
    return place


@compiled
def _choose_all(
    policy: _Choosing,
    fleet: FleetArrays,
    states: Ints,
    times: Ints,
    rng: Stream,
    room: Options,
    out: Ints,
) -> None:
    for row in range(len(states)):
        _choose(policy, fleet, states[row], times[row], rng, room)
        copy(room.ids, out[row])


@functools.cache
def _loop() -> Any:
    return specialise(_choose_all)
