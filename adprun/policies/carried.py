"""A table of one model's states, used on another model with the same kind of state.

A state that the table lists keeps its action. In any other, a coordinate beyond the table's range
counts as three quarters of the way to that end, because near its edges a truncated model's policy
exploits the truncation. If that state is not listed either, or its action is not feasible, the
first feasible action is taken.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from adprun.compiling.linking import specialise
from adprun.compiling.loops import Code, compiled, constant
from adprun.core.arrays import Array, Floats, Ints, owners, scratch
from adprun.core.environment import Capability
from adprun.core.errors import must_fit, note
from adprun.models.model import Model
from adprun.models.simulator import feasible_action, is_permitted
from adprun.policies.acting import acting, weighing
from adprun.policies.policy import Policy
from adprun.policies.stepping import StepPolicy, TablePolicy
from adprun.tables.index import StateIndex, find, index_states
from adprun.tables.labels import as_vector, is_same_space, matching, state_finder
from adprun.tables.space import StateSpace

INSIDE = 0.75


class _Source(NamedTuple):
    positions: StateIndex
    ranges: Ints  # for each coordinate: the least, the greatest, and what stands for beyond each
    first_pair: Ints
    actions: Ints  # each pair's, as the new model numbers them; -1 for one that it lacks
    chances: Floats  # (period, pairs)
    near: Ints  # work space


def carried_table(table: TablePolicy, model: Model) -> StepPolicy:
    """The table itself if it is the model's; else the same decisions by name."""
    source = table.space
    listed = not model.offers(Capability.OWN_STEP) or model.fits(len(source))
    if listed and (source is model.space or is_same_space(source, model.space)):
        return TablePolicy(table.cycle, model.space)
    if not model.offers(Capability.OWN_STEP):
        return _on_table(table, model.space)
    carried = CarriedPolicy(table, model)
    note(_NOTE)
    return carried


_NOTE = (
    "The policy was made for other states. Beyond its range a coordinate counts as three quarters "
    "of the way to that end, and an action that is not feasible gives way to the first that is."
)
_OTHER = "it was made for other states or actions"


class CarriedPolicy(StepPolicy):
    """For a model with its own simulator. It is stored as the table that it came from."""

    roams = True
    kind = "carried"

    def __init__(self, table: TablePolicy, model: Model) -> None:
        self._table, simulator = table, model.simulator
        self._source = _source(table, simulator.source.action_names)
        width = self._source.ranges.shape[0] - (table.space.layers is not None)
        must_fit(width == simulator.own_width, _OTHER)
        must_fit(table.space.layers is None or simulator.source.staged, _OTHER)
        self._by_stage = simulator.source.staged and table.period > 1

    @property
    def deterministic(self) -> bool:
        return self._table.deterministic

    @property
    def period(self) -> int:
        return 1 if self._by_stage else self._table.period

    @property
    def reads_stage(self) -> bool:
        return self._by_stage or self._table.space.layers is not None

    def program(self, model: Model) -> tuple[Code, Any]:
        source = self._source._replace(near=self._source.near.copy())
        work = scratch(model.simulator.actions)
        code = acting(_act) if self.deterministic else weighing(_weigh)
        return {**code, _BY_STAGE: self._by_stage}, (source, work)

    def arrays(self) -> dict[str, Any]:
        return self._table.arrays()

    @classmethod
    def restore(cls, arrays: Mapping[str, Array], model: Model) -> Policy:
        return carried_table(TablePolicy.restore(arrays, model), model)


def _vectors(space: StateSpace) -> Array | None:
    """The states as whole numbers, with the stage last among layers."""
    if space.names is None:
        return space.coordinates
    rows = [as_vector(name) for name in space.names]
    if any(row is None or len(row) != len(rows[0] or ()) for row in rows):
        return None
    stages = [] if space.layers is None else [owners(space.layers)]
    vectors = np.column_stack([np.array(rows), *stages])
    return (
        None if (vectors % 1).any() or np.abs(vectors).max() >= 2**31 else vectors.astype(np.int64)
    )


def _renumbered(space: StateSpace, names: Sequence[str]) -> Ints:
    """Each pair's action among other names, or -1."""
    found = list(map(matching(names), space.action_names))
    must_fit(
        any(k is not None and name for k, name in zip(found, space.action_names, strict=True)),
        _OTHER,
    )
    return np.array([-1 if k is None else k for k in found], np.int32)[space.pair_actions()]


def _source(table: TablePolicy, action_names: Sequence[str]) -> _Source:
    vectors = _vectors(table.space)
    must_fit(vectors is not None, _OTHER)
    assert vectors is not None
    low, high = vectors.min(axis=0).astype(np.int64), vectors.max(axis=0).astype(np.int64)
    inside = np.ceil(INSIDE * (high - low)).astype(np.int64)
    return _Source(
        index_states(vectors),
        np.column_stack([low, high, high - inside, low + inside]),
        table.space.first_pair,
        _renumbered(table.space, action_names),
        np.array([table.chances(phase) for phase in range(table.period)]),
        np.zeros(len(low), np.int64),
    )


def _on_table(table: TablePolicy, space: StateSpace) -> TablePolicy:
    """Match the states by name, or else by their numbers."""
    origin, theirs = _origins(table, space), _renumbered(table.space, space.action_names)
    width, owner = len(space.action_names) + 1, owners(space.first_pair)
    keys = owners(table.space.first_pair) * width + theirs + 1
    order, wanted = np.argsort(keys), origin[owner] * width + space.pair_actions() + 1
    pair = order[np.searchsorted(keys[order], wanted).clip(max=len(keys) - 1)]
    rules = np.array([table.chances(phase)[pair] for phase in range(table.period)])
    rules *= keys[pair] == wanted
    totals = np.add.reduceat(rules, space.first_pair[:-1], axis=1)
    if (np.abs(totals - 1)[:, ~np.asarray(space.terminal)] > 1e-9).any():
        note(_NOTE)
    rules[:, space.first_pair[:-1]] += totals == 0
    carried = TablePolicy(rules / np.where(totals == 0, 1, totals)[:, owner], space)
    return carried.most_likely() if table.deterministic else carried


def _origins(table: TablePolicy, space: StateSpace) -> Ints:
    """For each state the table's own, or the one that stands in for it, or -1."""
    find = state_finder(table.space)
    stages = space.stages()
    must_fit(table.space.layers is None or space.layers is not None, _OTHER)
    found = map(find, space.state_names(range(len(space))), stages.tolist())
    origin = np.array([-1 if position is None else position for position in found])
    if len(missing := np.flatnonzero((origin < 0) & ~np.asarray(space.terminal))):
        source, vectors = _vectors(table.space), _vectors(space)
        same_kind = (
            source is not None and vectors is not None and source.shape[1] == vectors.shape[1]
        )
        must_fit(same_kind, f"{_OTHER}, and lacks state {space.state_names(missing[:1])[0]!r}")
        assert vectors is not None
        near, stand_in = _source(table, space.action_names), specialise(_stand_in)
        origin[missing] = [stand_in(near, vector) for vector in vectors[missing].astype(np.int64)]
        note(_NOTE)
    return origin


_BY_STAGE = constant()


@compiled
def _stand_in(source: _Source, state: Ints) -> int:
    for j in range(len(source.ranges)):
        low, high, below, above = source.ranges[j]
        source.near[j] = below if state[j] < low else above if state[j] > high else state[j]
    return find(source.positions, source.near)


@compiled
def _weigh(policy: Any, params: Any, state: Ints, count: int, phase: int, out: Floats) -> None:
    source, total = policy[0], 0.0
    position, row = _stand_in(source, state), state[len(state) - 1] if _BY_STAGE else phase
    out[:] = 0.0
    last = source.first_pair[position + 1] if position >= 0 else 0
    for pair in range(source.first_pair[position], last):
        action = source.actions[pair]
        if 0 <= action < count and is_permitted(params, state, action):
            out[action] = source.chances[row, pair]
            total += out[action]
    if total == 0:
        out[feasible_action(params, state, 0)] = total = 1.0
    for action in range(count):
        out[action] /= total


@compiled
def _act(policy: Any, params: Any, state: Ints, count: int, phase: int) -> int:
    _weigh(policy, params, state, count, phase, policy[1])
    return int(policy[1].argmax())
