"""Policies for a fleet. Each gives its members' actions scores, and `allocation` does the rest."""

import functools
import json
from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from adprun.compiling.intrinsics import Callback, call_back
from adprun.compiling.linking import specialise
from adprun.compiling.loops import Code, compiled, outlined
from adprun.compiling.streams import Stream, stream, uniform
from adprun.core.arrays import Array, Floats, Ints, owners, scratch
from adprun.core.environment import Capability
from adprun.core.errors import InfeasibleError, InputError, TooLargeError, must_fit, require_memory
from adprun.core.settings import imported
from adprun.models.declarations import Rule, checked_parameters, declared_rules
from adprun.models.faults import BAD_CHOICE, POLICY_RAISED, WAITING, fail, first_line, users_line
from adprun.models.fleet.stepping import FleetArrays, Roster, pairs_in
from adprun.models.model import Model
from adprun.models.simulator import Options, copy
from adprun.parts.fleets import action_worths, relaxed_chances
from adprun.parts.prices import Priced
from adprun.policies.allocation import Allocation, allocate, allocation_cost
from adprun.policies.policy import (
    Decider,
    ValueFunction,
    acting_jointly,
    expected_worth,
    held_worth,
)
from adprun.policies.stepping import StepPolicy, TablePolicy
from adprun.tables.space import action_labels

CALL_COST = 100  # of asking Python, in the steps of `step_cost`
WANTED, _EXACT, _INFEASIBLE, _RAISED = range(1, 5)  # what Python answers; 0 if it is not asked


def roster_of(model: Model) -> Roster:
    roster: Roster = model.forms.roster
    return roster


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
        """For one thread: from the rows and the stage to `WANTED` or `_EXACT`, and the pairs."""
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


class _Worths(NamedTuple):
    """For the control variate. At time t, row version[t] holds; and the last from then on."""

    fleet: FleetArrays
    values: Floats
    worths: Floats  # (versions, rows, actions), which look ahead to the next time's values
    version: Ints
    start: float  # the mean of the first values, or NaN under average reward


@dataclass(frozen=True, eq=False)
class FleetValues(ValueFunction):
    """The sum of the members' values when they pay the prices."""

    model: Model
    priced: Priced

    def at(self, states: Array, time: int = 0) -> Floats:
        return self.rows[self._version(time)][states].sum(axis=1)

    @cached_property
    def rows(self) -> Floats:
        return np.hstack(self.priced.values)

    @property
    def settled_rows(self) -> Floats:
        """Under a horizon, all. Otherwise the one that holds once the start is forgotten."""
        late = self._version(len(self.priced.block) // 2)
        return self.rows if self.model.criterion.horizon else self.rows[late : late + 1]

    @cached_property
    def worths(self) -> Floats:
        """Of each action, looking ahead to each row of values; under a horizon, from the second."""
        roster, horizon = roster_of(self.model), self.model.criterion.horizon
        require_memory(24 * self.rows.size * roster.most_actions, "The members' scores")
        later = enumerate(self.rows[1:]) if horizon else ((0, row) for row in self.rows)
        return finite_scores(np.array([action_worths(roster, row, stage) for stage, row in later]))

    @cached_property
    def table(self) -> Scores:
        """The prices are inside the values, and are not charged on today's use."""
        table = Scores.plain(roster_of(self.model), self.worths)
        table = table._replace(prices=np.ascontiguousarray(self.priced.prices[:, 0]))
        if self.model.criterion.kind != "discounted":
            return table
        following = np.concatenate([self.worths[1:], self.worths[-1:]])
        bounds = np.ascontiguousarray(self.rows.T)
        return table._replace(scores=following, bounds=bounds, offsets=self.priced.offsets)

    def greedy(self) -> StepPolicy:
        return ScoredPolicy(self.model, self.table).for_model()

    def drawing(self) -> ScoredPolicy:
        """Each member draws what it wants as in the relaxed solution, and the last give way.

        This is the ID policy of Hong, Xie, Chen and Wang (2024).
        """
        roster, chances = roster_of(self.model), relaxed_chances(self.priced)
        rows = [roster.by_action(own, stage, 0.0) for stage, own in enumerate(chances)]
        return ScoredPolicy(self.model, Scores.plain(roster, np.array(rows)), draws=True)

    def program(self) -> tuple[Code, Any] | None:
        if not self.model.offers(Capability.OWN_STEP):
            return None
        roster, criterion = roster_of(self.model), self.model.criterion
        version = np.array(list(map(self._version, range(len(self.priced.block) + 1))))
        start = np.nan if criterion.kind == "average" else self.rows[0] @ roster.start_counts
        data = _Worths(roster.arrays, self.rows, self.worths, version, float(start))
        return _CONTROL, data

    def _version(self, time: int) -> int:
        block = self.priced.block
        return time if self.model.criterion.horizon else int(block[min(time, len(block) - 1)])


def control_program(model: Model, values: ValueFunction | None) -> tuple[Code, Any]:
    """With no values it has the same type, and is never called."""
    if program := values and values.program():
        return program
    blank = np.zeros((0, 0)), np.zeros((0, 0, 0)), np.zeros(0, np.int64), 0.0
    return _CONTROL, _Worths(roster_of(model).arrays, *blank)


class AskedPolicy(FleetPolicy):
    """A user's function, or a fleet's rule, from the fleet's state to its action. It is Python."""

    kind = "fleet_function"
    is_slow = True

    def __init__(self, model: Model, choose: Callable[[Any, int], Any], stored: dict[str, Any]):
        super().__init__(model)
        self._choose, self._stored = choose, stored

    @classmethod
    def of_function(cls, model: Model, function: Any, staged: bool, name: str) -> Self:
        stored = {"function": name, "staged": staged}
        return cls(model, lambda state, stage: function(state, *[stage] * staged), stored)

    @classmethod
    def of_rule(cls, model: Model, rule: Rule, parameters: Mapping[str, Any]) -> Self:
        values = [parameters[name] for name in rule.grids]
        stored = {"rule": rule.name, "parameters": json.dumps(parameters), "staged": rule.staged}
        return cls(
            model, lambda state, stage: rule.method(state, *values, *[stage] * rule.staged), stored
        )

    @property
    def table(self) -> Scores:
        return Scores.plain(self.roster, np.zeros((1, 0, 0)))

    @property
    def period(self) -> int:
        return super().period if self._stored["staged"] else 1

    @cached_property
    def call_cost(self) -> float:
        return 5 * CALL_COST + 10 * len(self.roster)

    def asker(self) -> Callable[[Ints, int], tuple[int, Ints]]:
        roster = self.roster

        def ask(rows: Ints, time: int) -> tuple[int, Ints]:
            try:
                action = self._choose(
                    roster.state_of(rows.tolist()), time * bool(roster.criterion.horizon)
                )
            except Exception as error:
                cause = f"{error} ({type(error).__name__}). See {users_line(error)}"
                raise InputError(f"The policy fails at step {time}: {cause}.") from error
            return _EXACT, roster.pairs_of(action, rows, time)

        return ask

    def arrays(self) -> dict[str, Any]:
        return self._stored

    @classmethod
    def restore(cls, arrays: Mapping[str, Array], model: Model) -> StepPolicy:
        if "rule" not in arrays:
            name = str(arrays["function"])
            return cls.of_function(
                model, imported(name, "algo.policy"), bool(arrays["staged"]), name
            ).for_model()
        rule = declared_rules(model.env).get(str(arrays["rule"]))
        must_fit(rule, f"it needs the rule {arrays['rule']}")
        assert rule is not None
        return fleet_rule(
            model, rule, checked_parameters(rule, json.loads(str(arrays["parameters"])))
        )


def myopic_policy(model: Model) -> StepPolicy:
    """For this step's rewards and the best of the next, since a repair pays only then."""
    roster = roster_of(model)
    horizon, nothing = roster.criterion.horizon, np.zeros(len(roster.arrays.cell))
    scores = []
    for stage in range(horizon or 1):
        is_last = stage + 1 == horizon
        later = (
            roster.arrays.final
            if is_last
            else action_worths(roster, nothing, stage + 1).max(axis=1)
        )
        scores.append(action_worths(roster, later, stage))
    return ScoredPolicy(model, Scores.plain(roster, finite_scores(np.array(scores)))).for_model()


def fleet_rule(model: Model, rule: Rule, parameters: Mapping[str, Any]) -> StepPolicy:
    if not rule.scores:
        return AskedPolicy.of_rule(model, rule, parameters).for_model()
    roster, values = roster_of(model), [parameters[name] for name in rule.grids]
    twins, own = np.unique(roster.members.twin, return_inverse=True)
    stages = range(roster.criterion.horizon if rule.staged or roster.is_staged else 1)
    blocks = [
        [_rule_scores(roster, rule, values, member, stage) for member in twins.tolist()]
        for stage in stages
    ]
    first = np.cumsum([0, *map(len, blocks[0])])[own]
    scores = finite_scores(np.array([np.vstack(block) for block in blocks]))
    return ScoredPolicy(model, Scores.plain(roster, scores, first - roster.first_rows)).for_model()


def _rule_scores(roster: Roster, rule: Rule, values: list[Any], member: int, stage: int) -> Floats:
    """A priority is the score of every action that uses a link. The step's reward breaks ties."""
    table, given, arrays = roster.table_of(member), roster.members.given[member], roster.arrays
    first_row, out = (
        roster.first_rows[member],
        np.full((len(table.states), roster.most_actions), -np.inf),
    )
    rest = *values, *[stage] * rule.staged
    for number, state in enumerate(table.states):
        cell = arrays.cell[first_row + number] + stage * arrays.stride[first_row + number]
        pairs = np.arange(*arrays.first_pair[cell : cell + 2])
        actions = [table.actions[action] for action in arrays.action[pairs]]
        if len(pairs) == 1:
            out[number, arrays.action[pairs]] = 0.0
            continue
        try:
            if rule.scores == "actions":
                scores = np.array(
                    [rule.method(given, state, action, *rest) for action in actions], float
                )
            else:
                priority, rewards = float(rule.method(given, state, *rest)), roster.reward[pairs]
                uses, tiny = arrays.uses[pairs].any(axis=1), 1e-9 * abs(priority) or 1e-300
                best = np.where(uses, *(rewards[own].max(initial=-np.inf) for own in (uses, ~uses)))
                scores = priority * uses - tiny * (best - rewards) / (np.ptp(rewards) or 1)
        except Exception as error:
            cause = f"{error} ({type(error).__name__}). See {users_line(error)}"
            raise InputError(f"The rule {rule.name} fails in state {state!r}: {cause}.") from error
        if not np.isfinite(scores).all():
            raise InputError(
                f"In state {state!r}, a rule's number is not finite. See {first_line(rule.method)}."
            )
        out[number, arrays.action[pairs]] = scores
    return out


@outlined
def _choose(
    policy: _Choosing, fleet: FleetArrays, state: Ints, time: int, rng: Stream, out: Options
) -> None:
    table, work, members = policy.table, policy.work, len(state)
    policy.calls[0] += 1
    answer = call_back(policy.address, state, time) if policy.address else 0
    if answer >= _INFEASIBLE:
        fail(BAD_CHOICE if answer == _INFEASIBLE else POLICY_RAISED, state, time, -1, 0.0, -1)
    if answer == _EXACT:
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


@compiled
def _held(values: _Worths, state: Ints, time: int) -> float:
    own, total = values.values[values.version[min(time, len(values.version) - 1)]], 0.0
    for row in state:
        total += own[np.uint64(row)]
    return total


@compiled
def _expected(values: _Worths, state: Ints, time: int, action: Options, rng: Stream) -> float:
    """Exactly. The first step's is less the luck of the start."""
    later = values.version[min(time + 1, len(values.version) - 1)]
    worths, total = values.worths[later - (len(values.values) > len(values.worths))], 0.0
    for member in range(len(state)):
        own = values.fleet.action[np.uint64(action.ids[member])]
        total += worths[np.uint64(state[member]), np.uint64(own)]
    if time == 0 and values.start == values.start:
        total -= _held(values, state, 0) - values.start
    return total


_CONTROL = {expected_worth: _expected, held_worth: _held}
