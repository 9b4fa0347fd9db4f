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
from adprun.compiling.loops import Code, compiled
from adprun.core.arrays import Array, Floats, Ints, owners
from adprun.core.environment import Capability
from adprun.core.errors import must_fit, note
from adprun.models.model import Model
from adprun.models.simulator import Options, is_allowed
from adprun.policies.policy import Policy, acting, normalised, phase_of, weighing
from adprun.policies.stepping import StepPolicy, TablePolicy
from adprun.tables.index import StateIndex, find, index_states
from adprun.tables.space import StateSpace, as_vector, is_same_space, matching, state_finder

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
        self._source = _source(table, simulator.action_names)
        width = self._source.ranges.shape[0] - (table.space.layers is not None)
        must_fit(width == simulator.width, _OTHER)
        must_fit(table.space.layers is None or simulator.horizon, _OTHER)
        self._period = table.period if table.space.layers is None else simulator.horizon

    @property
    def deterministic(self) -> bool:
        return self._table.deterministic

    @property
    def period(self) -> int:
        return self._period

    def program(self, model: Model) -> tuple[Code, Any]:
        source = self._source._replace(near=self._source.near.copy())
        return acting(_act) if self.deterministic else weighing(_weigh), source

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
        origin[missing] = [
            stand_in(near, vector, 0) for vector in vectors[missing].astype(np.int64)
        ]
        note(_NOTE)
    return origin


@compiled
def _stand_in(source: _Source, state: Ints, time: int) -> int:
    for j in range(len(source.ranges)):
        low, high, below, above = source.ranges[j]
        own = state[j] if j < len(state) else time  # a list in layers has the stage last
        source.near[j] = below if own < low else above if own > high else own
    return find(source.positions, source.near, 0)


@compiled
def _weigh(source: _Source, params: Any, state: Ints, time: int, out: Options) -> int:
    position, count = _stand_in(source, state, time), 0
    chances = source.chances[phase_of(time, len(source.chances))]
    last = source.first_pair[position + 1] if position >= 0 else 0
    for pair in range(source.first_pair[position], last):
        action = source.actions[pair]
        if chances[pair] > 0 and action >= 0 and is_allowed(params, state, time, action):
            place = min(count, len(out.ids) - 1)
            while place > 0 and out.ids[place - 1] > action:  # into the model's own order
                out.ids[place], out.chances[place] = out.ids[place - 1], out.chances[place - 1]
                place -= 1
            out.ids[place], out.chances[place] = action, chances[pair]
            count = min(count + 1, len(out.ids))
    return normalised(params, state, time, count, out)


@compiled
def _act(source: _Source, params: Any, state: Ints, time: int, work: Options) -> int:
    _weigh(source, params, state, time, work)
    return int(work.ids[0])
