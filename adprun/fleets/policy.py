"""Policies for a fleet. Each gives its members' actions scores, and `allocation` does the rest."""

import functools
from abc import abstractmethod
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, NamedTuple, Self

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

CALL_COST = 100  # of asking Python, in the steps of `step_cost`
WANTED, EXACT, _INFEASIBLE, _RAISED = range(1, 5)  # what Python answers; 0 if it is not asked


class Scores(NamedTuple):
    """Member m, in row r, has scores[version, r + shift[m]] for its actions.

    Under a horizon the version is the stage. Otherwise it is the one with the least bound in the
    state at hand, where the bound is `offsets` plus the sum of the members' rows of `bounds`.
    """

    scores: Floats  # (versions, rows, actions)
    shift: Ints
    bounds: Floats  # (rows, versions)
    offsets: Floats
    prices: Floats  # (versions, links)

    @classmethod
    def plain(cls, roster: Roster, scores: Floats, shift: Ints | None = None) -> Self:
        shift = np.zeros(len(roster), np.int64) if shift is None else shift
        prices = np.zeros((len(scores), len(roster.links.names)))
        return cls(np.ascontiguousarray(scores), shift, np.zeros((0, 0)), np.zeros(0), prices)


class _Choosing(NamedTuple):
    """Every fleet's every policy has this one type, and so the loops are compiled only once."""

    table: Scores
    draws: bool  # whether the scores are the chances with which members want their actions
    address: int  # of a function in Python that writes `asked`, or 0
    asked: Ints  # a pair for each member
    work: Allocation
    sums: Floats
    calls: Ints


class FleetPolicy(StepPolicy):
    needs = Capability.FLEET
    deterministic = True

    def __init__(self, model: Model) -> None:
        self.model, self.roster = model, roster_of(model)
        self._callbacks: list[Callback] = []

    @property
    @abstractmethod
    def table(self) -> Scores: ...

    @property
    def period(self) -> int:
        return self.roster.criterion.horizon or 1

    def asker(self) -> Callable[[Ints, int], tuple[int, Ints]] | None:
        """For one thread: from the rows and the stage to `WANTED` or `EXACT`, and the pairs."""
        return None

    def program(self, model: Model) -> tuple[Code, Any]:
        roster, table, address = self.roster, self.table, 0
        asked, ask = scratch(len(roster), dtype=np.int64), self.asker()
        if ask is not None:
            callback = Callback(lambda rows, time: _answer(ask, rows, time, asked), len(roster))
            self._callbacks, address = [*self._callbacks[-64:], callback], callback.address
        work = (
            Allocation.of(roster, table.prices[0]),
            scratch(len(table.offsets)),
            scratch(1, dtype=np.int64),
        )
        return acting_jointly(_choose), _Choosing(
            table, not self.deterministic, address, asked, *work
        )

    def work_done(self, data: Any) -> float:
        return float(data.calls[0] * self.call_cost)

    @cached_property
    def call_cost(self) -> float:
        return allocation_cost(self.roster)

    def pairs(self, states: Array, times: Ints, rng: Stream | None = None) -> Ints:
        """Each member's, in each of some of the fleet's states."""
        out, rows = np.zeros(states.shape, np.int64), np.ascontiguousarray(states, np.int64)
        rng, room = stream(0, "act") if rng is None else rng, self.roster.simulator.blank_options()
        _loop()(self._own_data, self.roster.arrays, rows, np.array(times, np.int64), rng, room, out)
        return out

    def decider(self, model: Model) -> Decider:
        """A policy that draws gives one draw, and another at the next call."""
        roster, rng = self.roster, stream(0, "act")

        def decide(state: Any, stage: int) -> dict[Any, float]:
            (pairs,) = self.pairs(roster.rows_of(state, stage)[None], np.array([stage]), rng)
            return {roster.action_of(pairs): 1.0}

        return decide

    def drawer(self, model: Model) -> Drawer | None:
        roster = self.roster

        def draw(state: Any, stage: int, rng: Any) -> Any:
            draws = stream(int(rng.random() * 2**53), "act")
            (pairs,) = self.pairs(roster.rows_of(state, stage)[None], np.array([stage]), draws)
            return roster.action_of(pairs)

        return None if self.deterministic else draw

    def tabulate(self, model: Model) -> TablePolicy:
        if not self.deterministic:
            raise TooLargeError("A fleet's policy that draws its actions has no table.")
        roster, space = self.roster, model.space
        tables = list(map(roster.table_of, range(len(roster))))
        sizes, labels = [len(table.actions) for table in tables], action_labels(space)[:-1]
        own = [
            [table.action_number(action[m]) for action in labels] for m, table in enumerate(tables)
        ]
        numbers = np.ravel_multi_index(np.array(own, np.int64), sizes)  # which rise with the ids
        keys = owners(space.first_pair) * (len(labels) + 1) + space.pair_actions()
        order, live = np.argsort(keys), np.flatnonzero(~np.asarray(space.terminal))
        stages = self.period if space.layers is None else 1
        require_memory(16 * stages * len(space), "A table of this policy")
        rules, states = (
            np.zeros((stages, len(space)), np.int32),
            space.places[live] + roster.first_rows,
        )
        for stage, rule in enumerate(rules):
            taken = roster.arrays.action[self.pairs(states, space.stages(stage)[live])]
            wanted = live * (len(labels) + 1) + np.searchsorted(
                numbers, np.ravel_multi_index(taken.T, sizes)
            )
            pairs = order[np.searchsorted(keys, wanted, sorter=order)]
            assert (keys[pairs] == wanted).all()
            rule[live] = pairs - space.first_pair[live]
        return TablePolicy(rules, space)

    def for_model(self) -> StepPolicy:
        """A small fleet is a table, and so are its policies."""
        return self if self.model.offers(Capability.OWN_STEP) else self.tabulate(self.model)

    @cached_property
    def _own_data(self) -> _Choosing:
        data: _Choosing = self.program(self.model)[1]
        self._own_callback = self._callbacks[-1:]
        return data


def _answer(ask: Any, rows: list[int], time: int, out: Ints) -> int:
    """An error cannot pass through compiled code, so it waits for the fault that follows."""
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
        self._table, self.deterministic = table, not draws

    @property
    def table(self) -> Scores:
        return self._table

    @property
    def period(self) -> int:
        return super().period if len(self._table.scores) > 1 else 1

    def arrays(self) -> dict[str, Any]:
        own = self._table._replace(shift=self._table.shift + self.roster.first_rows)._asdict()
        own["first_row"] = own.pop("shift")
        return own | {"draws": not self.deterministic, "labels": _digests(self.roster)}

    @classmethod
    def restore(cls, arrays: Mapping[str, Array], model: Model) -> StepPolicy:
        return cls(
            model, restored_scores(arrays, roster_of(model)), bool(arrays["draws"])
        ).for_model()


def _digests(roster: Roster) -> Ints:
    return np.array([table.labels_digest for table in roster.members.tables])[roster.members.kind]


def restored_scores(arrays: Mapping[str, Array], roster: Roster) -> Scores:
    must_fit(np.array_equal(arrays["labels"], _digests(roster)), "it was made for other members")
    scores, bounds, offsets, prices = (
        np.array(arrays[name], float, order="C")
        for name in ("scores", "bounds", "offsets", "prices")
    )
    first, horizon = arrays["first_row"].astype(np.int64), roster.criterion.horizon
    versions, rows, actions = scores.shape
    ends = first + np.diff(roster.first_row)[roster.members.kind]
    must_fit(prices.shape == (versions, len(roster.links.names)), "it was made for other links")
    is_whole = actions == roster.most_actions and first.min() >= 0 and ends.max() <= rows
    is_whole = is_whole and offsets.ndim == 1 and bounds.shape in ((0, 0), (rows, versions))
    is_whole = is_whole and len(offsets) == bounds.shape[1] and np.isfinite(scores).all()
    must_fit(is_whole and versions > 0, "its scores are damaged")
    must_fit(len(offsets) or versions in (1, horizon), "it was made for another horizon")
    return Scores(scores, first - roster.first_rows, bounds, offsets, prices)


def finite_scores(scores: Floats) -> Floats:
    """An action that is missing gets a score far below the rest, in case it is ever allowed."""
    known = scores[np.isfinite(scores)]
    return np.where(np.isfinite(scores), scores, known.min() - 10 * np.ptp(known) - 1)


@outlined
def _choose(
    policy: _Choosing, fleet: FleetArrays, state: Ints, time: int, rng: Stream, out: Options
) -> None:
    table, work, members = policy.table, policy.work, len(state)
    policy.calls[0] += 1
    answer = call_back(policy.address, state, time) if policy.address else 0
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
        work.first[member], work.options[member] = first, last - first
        row = np.uint64(state[member] + table.shift[member])
        for k in range(last - first):
            work.scores[member, k] = scores[row, np.uint64(fleet.action[np.uint64(first + k)])]
    for member in range(members if policy.draws or answer == WANTED else 0):
        own = work.scores[member, : work.options[member]]
        wanted = policy.asked[member] - work.first[member] if answer else _wanted(own, rng)
        for k in range(len(own)):
            own[k] = (k == wanted) * (2 - member / members)
    allocate(fleet, work, out.ids)


@compiled
def _version(table: Scores, state: Ints, time: int, sums: Floats) -> int:
    if not len(sums):
        return min(time, len(table.scores) - 1)
    copy(table.offsets, sums)
    for member in range(len(state)):
        own = table.bounds[state[member] + table.shift[member]]
        for version in range(len(sums)):
            sums[version] += own[version]
    least = 0
    for version in range(len(sums)):
        least = version if sums[version] < sums[least] else least
    return least


@compiled
def _wanted(chances: Floats, rng: Stream) -> int:
    luck, reached, wanted = uniform(rng), 0.0, 0
    for k in range(len(chances) - 1):
        reached += chances[k]
        wanted += reached <= luck
    return wanted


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
