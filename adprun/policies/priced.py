"""The policy that is greedy for the sum of the parts' values, among the truly feasible actions.

With V_i the value of part i when it pays for what it uses of the links (`parts.prices`),

    offset + sum over i of V_i(its state)

bounds the optimum from any state, where the offset is what the links' limits are worth at the
prices. Each set of values with its offset is a *row*. Without a horizon there is a row for every
block of stages. The policy uses the one whose bound is least in the state at hand, so it needs no
clock. Under a horizon it may have several *plans*, each priced from some stage and state, and picks
one likewise.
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
    states: Ints  # that of each part
    worth: Floats  # of each part's actions


@dataclass(frozen=True, eq=False)
class PartValues(ValueFunction):
    """The sum of the parts' values and what the prices add. It is at least the optimal value."""

    model: Model
    priced: Priced

    def at(self, states: Array, time: int = 0) -> Floats:
        places = self.model.places(states)
        sums = self.priced.offsets[:, None]
        for table, values in zip(self.priced.split.tables, self.priced.values, strict=True):
            part_states = locate_all(index_states(table.states), places[:, table.coordinates])
            sums = sums + values[:, part_states]
        horizon = self.model.criterion.horizon
        return (sums[time :: horizon + 1] if horizon else sums).min(axis=0)

    def greedy(self) -> StepPolicy:
        if self.model.offers(Capability.OWN_STEP):
            return self._policy
        return self._policy.tabulate(self.model)

    @property
    def cost(self) -> float:
        """A tenth of a step for each part, and a quarter of that for each row to be compared."""
        horizon = self.model.criterion.horizon
        rows = len(self.priced.offsets) / 4
        if horizon:  # only the further plans are compared, and only at one stage
            rows = (rows - (horizon + 1) / 4) / (horizon + 1)
        return len(self.priced.values) * (1 + rows) / 10

    def program(self) -> tuple[Code, Any]:
        return {state_value: _value}, self._policy.program(self.model)[1]

    @cached_property
    def _policy(self) -> "PricedPolicy":
        return PricedPolicy(self.priced.split, np.hstack(self.priced.values), self.priced.offsets)


class PricedPolicy(StepPolicy):
    """It has a row of `values` for each of the `offsets`, with all the parts' states end to end."""

    kind = "priced"
    deterministic = True

    def __init__(self, split: Split, values: Floats, offsets: Floats) -> None:
        self._split = split
        self._parts = _joined(split.tables, values, offsets)

    @property
    def period(self) -> int:
        return self._split.criterion.horizon or 1

    def program(self, model: Model) -> tuple[Code, Any]:
        split = self._split
        count = len(split.tables)
        return acting(_greedy), _Pricing(
            parts=self._parts,
            discount=split.criterion.discount,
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
        has_parts = model.offers(Capability.PARTS) and model.offers(Capability.OWN_STEP)
        must_fit(has_parts, "it needs the model's parts")
        within = bool(arrays.get("within_horizon", False))
        split: Any = model.once(("split", within), lambda: split_of(model, within))
        if len(pair := arrays["merged"]):
            split = merged(split, int(pair[0]), int(pair[1]), MOST_PAIRS)
        values = arrays["values"].astype(float)
        offsets = arrays["offsets"].astype(float)
        states = sum(len(table.states) for table in split.tables) if split else 0
        stages = model.criterion.horizon + 1
        rows = max(1, len(offsets) // stages) * stages
        has_shapes = values.shape == (rows, states) and offsets.shape == (rows,)
        must_fit(has_shapes, "its parts had other states")
        return cls(split, values, offsets)


def _joined(tables: Sequence[PartTable], values: Floats, price_offsets: Floats) -> _Parts:
    """Return the parts' arrays end to end, so that one compiled loop serves any number of parts."""
    width = max(table.choice.shape[1] for table in tables)
    coordinates: list[list[int]] = []
    boxes: list[Ints] = []
    places = []
    choices = []
    successors = []
    pairs = states = cells = 0  # of the parts so far
    for table in tables:
        index = boxed_index(table.states)
        stage_cells = len(table.states) * len(table.arrays.event)
        place = [0] * 7
        place[_FIRST_COORDINATE] = len(coordinates)
        place[_LAST_COORDINATE] = len(coordinates) + len(table.coordinates)
        place[_FIRST_BOX] = sum(map(len, boxes))
        place[_FIRST_STATE] = states
        place[_STATES] = len(table.states)
        place[_FIRST_CELL] = cells
        place[_STAGE_CELLS] = stage_cells if len(table.choice) > stage_cells else 0
        places.append(place)
        coordinates += np.column_stack([table.coordinates, index.box]).tolist()
        boxes.append(index.buckets)
        margin = (0, 0), (0, width - table.choice.shape[1])
        padded = np.pad(table.choice, margin, constant_values=-1)
        choices.append(np.where(padded < 0, -1, padded + pairs))
        successors.append(table.arrays.successor + states)
        pairs += len(table.arrays.reward)
        states += len(table.states)
        cells += len(padded)

    # Most actions leave most parts at their commonest action, so only the others are listed.
    part_actions = np.array([table.action_of for table in tables]).clip(0)
    base = np.array([np.bincount(row).argmax() for row in part_actions])
    action, part = np.nonzero(base != part_actions.T)
    arrays = [table.arrays for table in tables]
    return _Parts(
        places=np.array(places),
        coordinates=np.array(coordinates),
        state_at=np.concatenate(boxes),
        group=np.array([table.group for table in tables]),
        choice=np.vstack(choices),
        reward=np.concatenate([each.reward for each in arrays]),
        first_outcome=offsets(np.concatenate([np.diff(each.first_outcome) for each in arrays])),
        successor=np.concatenate(successors),
        chance=np.concatenate([each.chance for each in arrays]),
        values=np.ascontiguousarray(values),
        offsets=price_offsets,
        base=base,
        first_change=offsets(np.bincount(action, minlength=part_actions.shape[1])),
        changes=np.column_stack([part, part_actions[part, action]]),
    )


@compiled
def _locate_parts(parts: _Parts, state: Floats, states: Ints) -> None:
    """Write each part's state. A coordinate beyond its range counts as the nearest within it."""
    for part in range(len(states)):
        cell = parts.places[part, _FIRST_BOX]
        for k in range(parts.places[part, _FIRST_COORDINATE], parts.places[part, _LAST_COORDINATE]):
            position, low, high, stride = parts.coordinates[k]
            cell += (min(max(int(state[position]), low), high) - low) * stride
        states[part] = max(0, parts.state_at[cell])


@compiled
def _bound(parts: _Parts, states: Ints, row: int) -> float:
    """Return one row's bound on the optimum, from these states of the parts."""
    total = parts.offsets[row]
    for part in range(len(states)):
        total += parts.values[row, parts.places[part, _FIRST_STATE] + states[part]]
    return total


@compiled
def _tightest_row(policy: _Pricing, stage: int) -> int:
    """Return the row whose bound is least. A plan's offset is infinite where it is not on offer."""
    parts = policy.parts
    best = stage if policy.stages else 0
    if len(parts.offsets) == policy.stages:
        return best
    least = np.inf
    for row in range(best, len(parts.offsets), max(1, policy.stages)):
        bound = _bound(parts, policy.states, row) if parts.offsets[row] < np.inf else np.inf
        if bound < least:
            best = row
            least = bound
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
        cell = place[_FIRST_CELL] + stage * place[_STAGE_CELLS]
        cell += parts.group[part, event] * place[_STATES] + states[part]
        for action in range(worth.shape[1]):
            pair = parts.choice[cell, action]
            last = parts.first_outcome[pair + 1] if pair >= 0 else 0
            total = 0.0
            for k in range(parts.first_outcome[pair], last):
                total += parts.chance[k] * later[parts.successor[k]]
            worth[part, action] = parts.reward[pair] + discount * total if pair >= 0 else 0.0


@compiled
def _action_worth(policy: _Pricing, action: int) -> float:
    """Return how much more the model's action is worth than every part taking its base action."""
    parts = policy.parts
    total = 0.0
    for k in range(parts.first_change[action], parts.first_change[action + 1]):
        part, part_action = parts.changes[k]
        total += policy.worth[part, part_action] - policy.worth[part, parts.base[part]]
    return total


@compiled
def _best(policy: _Pricing, params: Any, state: Ints, time: int) -> tuple[int, float]:
    """Return the best feasible action, and its `_action_worth`."""
    write_coordinates(params, state, policy.coordinates)
    _weigh_parts(policy, time if policy.stages else 0)
    best = -np.inf
    choice = 0
    for action in range(len(policy.parts.first_change) - 1):
        worth = _action_worth(policy, action)
        if worth > best and is_candidate(params, state, time, action):
            best = worth
            choice = action
    return choice, best


@compiled
def _greedy(policy: _Pricing, params: Any, state: Ints, time: int, work: Options) -> int:
    return _best(policy, params, state, time)[0]


@compiled
def _value(values: _Pricing, params: Any, state: Ints, time: int) -> float:
    """Return the tightest bound, as V for a control variate.

    The parts' values are means over a shared event. So where the state shows one, V looks a step
    ahead, to count its effect.
    """
    parts = values.parts
    states = values.states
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
