"""The policy that is greedy for the sum of the parts' values, among the truly feasible actions.

Without a horizon, the values and prices of every block of stages bound the optimum from any state.
The policy uses the block whose bound is least in the state at hand, so it needs no clock. Under a
horizon it may have several *plans*, each priced from some stage and state, and picks one likewise.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from adprun.compiling.loops import Code, compiled
from adprun.core.arrays import Array, Floats, Ints, offsets, scratch
from adprun.core.environment import Capability
from adprun.core.errors import must_fit
from adprun.models.model import Model
from adprun.models.simulator import Options, is_candidate, write_coordinates
from adprun.parts.prices import Priced
from adprun.parts.tables import MOST_PAIRS, PartTable, Split, merged, split_of
from adprun.policies.policy import Policy, ValueFunction, acting, state_value
from adprun.policies.stepping import StepPolicy
from adprun.tables.index import boxed_index, index_states, locate_all


class _Parts(NamedTuple):
    """All the parts, end to end. Offsets for a part are in its row of `places`."""

    places: Ints  # its columns are named below
    coordinates: Ints  # position in the state, least value, greatest, stride
    state_at: Ints  # of each box cell, or -1
    group: Ints  # (parts, shared events)
    choice: Ints
    reward: Floats
    first_outcome: Ints
    successor: Ints
    chance: Floats
    values: Floats  # (rows, states); under a horizon, a row for each plan and stage
    offsets: Floats
    base: Ints  # each part's most common action
    first_change: Ints  # for each of the model's actions, its run of `changes`
    changes: Ints  # a part, and the action that it takes in place of its base


(
    _FIRST_COORDINATE,
    _LAST_COORDINATE,
    _FIRST_BOX,
    _FIRST_STATE,
    _STATES,
    _FIRST_CELL,
    _STAGE_CELLS,
) = range(7)


class _Pricing(NamedTuple):
    parts: _Parts
    discount: float
    stages: int  # the rows of a plan, or 0 with no horizon
    shared: int  # the position of the shared event, or -1
    # Work space:
    coordinates: Floats
    states: Ints  # each part's own
    worth: Floats  # of each part's actions


@dataclass(frozen=True, eq=False)
class PartValues(ValueFunction):
    """The sum of the parts' values and what the prices add. It is at least the optimal value."""

    model: Model
    priced: Priced

    def at(self, states: Array, time: int = 0) -> Floats:
        places, sums = self.model.places(states), self.priced.offsets[:, None]
        for table, values in zip(self.priced.split.tables, self.priced.values, strict=True):
            own = locate_all(index_states(table.states), places[:, table.coordinates])
            sums = sums + values[:, own]
        horizon = self.model.criterion.horizon
        return (sums[time :: horizon + 1] if horizon else sums).min(axis=0)

    def greedy(self) -> StepPolicy:
        is_own = self.model.offers(Capability.OWN_STEP)
        return self._policy if is_own else self._policy.tabulate(self.model)

    @property
    def cost(self) -> float:
        horizon, rows = self.model.criterion.horizon, len(self.priced.offsets) / 4
        rows = 1 + (rows - (horizon + 1) / 4) / (horizon + 1) if horizon else 1 + rows
        return len(self.priced.values) * rows / 10

    def program(self) -> tuple[Code, Any]:
        return {state_value: _value}, self._policy.program(self.model)[1]

    @cached_property
    def _policy(self) -> "PricedPolicy":
        return PricedPolicy(self.priced.split, np.hstack(self.priced.values), self.priced.offsets)


class PricedPolicy(StepPolicy):
    kind = "priced"
    deterministic = True

    def __init__(self, split: Split, values: Floats, offsets: Floats) -> None:
        self._split = split
        self._parts = _joined(split.tables, values, offsets)

    @property
    def period(self) -> int:
        return self._split.criterion.horizon or 1

    def program(self, model: Model) -> tuple[Code, Any]:
        split, count = self._split, len(self._split.tables)
        return acting(_greedy), _Pricing(
            self._parts,
            split.criterion.discount,
            stages=split.criterion.horizon + 1 if split.criterion.horizon else 0,
            shared=-1 if split.shared is None else split.shared,
            coordinates=scratch(model.dimensions),
            states=scratch(count, dtype=np.int64),
            worth=scratch(count, self._parts.choice.shape[1]),
        )

    def arrays(self) -> dict[str, Any]:
        return {
            "values": self._parts.values,
            "offsets": self._parts.offsets,
            "merged": np.array(self._split.merged, int),
            "within_horizon": self._split.within_horizon,
        }

    @classmethod
    def restore(cls, arrays: Mapping[str, Array], model: Model) -> Policy:
        must_fit(
            model.offers(Capability.PARTS) and model.offers(Capability.OWN_STEP),
            "it needs the model's parts",
        )
        within = bool(arrays.get("within_horizon", False))
        split: Any = model.once(("split", within), lambda: split_of(model, within))
        if len(pair := arrays["merged"]):
            split = merged(split, int(pair[0]), int(pair[1]), MOST_PAIRS)
        values, offsets = arrays["values"].astype(float), arrays["offsets"].astype(float)
        states = sum(len(table.states) for table in split.tables) if split else 0
        stages = model.criterion.horizon + 1
        rows = max(1, len(offsets) // stages) * stages
        must_fit(
            values.shape == (rows, states) and offsets.shape == (rows,),
            "its parts had other states",
        )
        return cls(split, values, offsets)


def _joined(tables: Sequence[PartTable], values: Floats, price_offsets: Floats) -> _Parts:
    coordinates: list[list[int]] = []
    boxes: list[Ints] = []
    places, choices = [], []
    width, pairs, states, cells = max(t.choice.shape[1] for t in tables), 0, 0, 0
    for table in tables:
        index, per_stage = boxed_index(table.states), len(table.states) * len(table.arrays.event)
        span = len(coordinates), len(coordinates) + len(table.coordinates)
        places.append(
            [
                *span,
                sum(map(len, boxes)),
                states,
                len(table.states),
                cells,
                per_stage * (len(table.choice) > per_stage),
            ]
        )
        coordinates += np.column_stack([table.coordinates, index.box]).tolist()
        boxes.append(index.buckets)
        padded = np.pad(
            table.choice, ((0, 0), (0, width - table.choice.shape[1])), constant_values=-1
        )
        choices.append(np.where(padded < 0, -1, padded + pairs))
        pairs = pairs + len(table.arrays.reward)
        states = states + len(table.states)
        cells = cells + len(padded)
    own = np.array([table.action_of for table in tables]).clip(0)
    parts = [table.arrays for table in tables]
    base = np.array([np.bincount(row).argmax() for row in own])
    action, part = np.nonzero(base != own.T)
    return _Parts(
        np.array(places),
        np.array(coordinates),
        np.concatenate(boxes),
        np.array([table.group for table in tables]),
        np.vstack(choices),
        np.concatenate([each.reward for each in parts]),
        offsets(np.concatenate([np.diff(each.first_outcome) for each in parts])),
        np.concatenate(
            [each.successor + row[_FIRST_STATE] for each, row in zip(parts, places, strict=True)]
        ),
        np.concatenate([each.chance for each in parts]),
        np.ascontiguousarray(values),
        price_offsets,
        base,
        offsets(np.bincount(action, minlength=own.shape[1])),
        np.column_stack([part, own[part, action]]),
    )


@compiled
def _locate_parts(parts: _Parts, state: Floats, states: Ints) -> None:
    """A coordinate beyond a part's range counts as the nearest within it."""
    for part in range(len(states)):
        cell = parts.places[part, _FIRST_BOX]
        for k in range(parts.places[part, _FIRST_COORDINATE], parts.places[part, _LAST_COORDINATE]):
            position, low, high, stride = parts.coordinates[k]
            cell += (min(max(int(state[position]), low), high) - low) * stride
        states[part] = max(0, parts.state_at[cell])


@compiled
def _bound(parts: _Parts, states: Ints, row: int) -> float:
    total = parts.offsets[row]
    for part in range(len(states)):
        total += parts.values[row, parts.places[part, _FIRST_STATE] + states[part]]
    return total


@compiled
def _tightest_row(policy: _Pricing, stage: int) -> int:
    """A plan's offset is infinite before the stage that it begins at."""
    parts, states, best, least = policy.parts, policy.states, stage if policy.stages else 0, np.inf
    if len(parts.offsets) == policy.stages:
        return best
    for row in range(best, len(parts.offsets), max(1, policy.stages)):
        bound = _bound(parts, states, row) if parts.offsets[row] < np.inf else np.inf
        if bound < least:
            best, least = row, bound
    return best


@compiled
def _weigh_parts(policy: _Pricing, stage: int) -> None:
    """Write the worth of each part's actions. One that it lacks is worth nothing."""
    parts, discount, stages, shared, state, states, worth = policy
    _locate_parts(parts, state, states)
    later = parts.values[_tightest_row(policy, stage) + (stages > 0)]
    event = min(max(int(state[shared]), 0), parts.group.shape[1] - 1) if shared >= 0 else 0
    for part in range(len(states)):
        place = parts.places[part]
        cell = (
            place[_FIRST_CELL]
            + stage * place[_STAGE_CELLS]
            + parts.group[part, event] * place[_STATES]
        )
        for action in range(worth.shape[1]):
            pair, total = parts.choice[cell + states[part], action], 0.0
            last = parts.first_outcome[pair + 1] if pair >= 0 else 0
            for k in range(parts.first_outcome[pair], last):
                total += parts.chance[k] * later[parts.successor[k]]
            worth[part, action] = parts.reward[pair] + discount * total if pair >= 0 else 0.0


@compiled
def _action_worth(policy: _Pricing, action: int) -> float:
    """Above that of every part taking its base action."""
    parts, worth, total = policy.parts, policy.worth, 0.0
    for k in range(parts.first_change[action], parts.first_change[action + 1]):
        part, own = parts.changes[k]
        total += worth[part, own] - worth[part, parts.base[part]]
    return total


@compiled
def _best(policy: _Pricing, params: Any, state: Ints, time: int) -> tuple[int, float]:
    write_coordinates(params, state, policy.coordinates)
    _weigh_parts(policy, time if policy.stages else 0)
    best, choice = -np.inf, 0
    for action in range(len(policy.parts.first_change) - 1):
        worth = _action_worth(policy, action)
        if worth > best and is_candidate(params, state, time, action):
            best, choice = worth, action
    return choice, best


@compiled
def _greedy(policy: _Pricing, params: Any, state: Ints, time: int, work: Options) -> int:
    return _best(policy, params, state, time)[0]


@compiled
def _value(values: _Pricing, params: Any, state: Ints, time: int) -> float:
    """The parts' values are means over a shared event, so its effect shows only a step ahead."""
    parts, states = values.parts, values.states
    if values.shared < 0:
        write_coordinates(params, state, values.coordinates)
        _locate_parts(parts, values.coordinates, states)
        return _bound(parts, states, _tightest_row(values, time))
    total = _best(values, params, state, time)[1]
    for part in range(len(states)):
        total += values.worth[part, parts.base[part]]
    row = _tightest_row(values, time) + (values.stages > 0)
    if parts.offsets[row] == np.inf:  # the plan is withdrawn at the next stage
        return _bound(parts, states, row - 1)
    return total + values.discount * parts.offsets[row]
