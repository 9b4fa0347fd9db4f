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

# Beyond the table's range, a coordinate counts as this far toward that end. At 1 it would act as
# the policy does at the edge; much less would ignore how far out the state is.
INSIDE = 0.75


class _Source(NamedTuple):
    """The table that is carried, as compiled loops are given it."""

    positions: StateIndex
    ranges: Ints  # for each coordinate: the least, the greatest, and what stands for beyond each
    first_pair: Ints
    actions: Ints  # each pair's, as the new model numbers them; -1 for one that it lacks
    chances: Floats  # (period, pairs)
    near: Ints  # work space


def carried_table(table: TablePolicy, model: Model) -> StepPolicy:
    """Return the table itself if it is the model's, and otherwise the same decisions by name."""
    source = table.space
    is_listed = not model.offers(Capability.OWN_STEP) or model.fits(len(source))
    if is_listed and (source is model.space or is_same_space(source, model.space)):
        return TablePolicy(table.cycle, model.space)
    if not (model.offers(Capability.OWN_STEP) and model.compile()):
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
    """A table carried to a model with its own simulator. It is stored as that table."""

    roams = True
    kind = "carried"
    needs_whole_states = True

    def __init__(self, table: TablePolicy, model: Model) -> None:
        simulator = model.simulator
        has_layers = table.space.layers is not None
        self._table = table
        self._source = _source(table, simulator.action_names)
        width = len(self._source.ranges) - has_layers  # a list in layers has the stage last
        must_fit(width == simulator.width, _OTHER)
        must_fit(not has_layers or simulator.horizon, _OTHER)
        self._period = simulator.horizon if has_layers else table.period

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
    """Return the states as rows of whole numbers, with the stage last among layers; or None."""
    if space.names is None:
        return space.coordinates
    rows = [as_vector(name) for name in space.names]
    if any(row is None or len(row) != len(rows[0] or ()) for row in rows):
        return None
    stages = [] if space.layers is None else [owners(space.layers)]
    vectors = np.column_stack([np.array(rows), *stages])
    if (vectors % 1).any() or np.abs(vectors).max() >= 2**31:
        return None
    return vectors.astype(np.int64)


def _renumbered(space: StateSpace, names: Sequence[str]) -> Ints:
    """Return the place of each pair's action among other names, or -1. Some must have a place."""
    places = list(map(matching(names), space.action_names))
    named = zip(places, space.action_names, strict=True)
    must_fit(any(place is not None and name for place, name in named), _OTHER)
    numbers = np.array([-1 if place is None else place for place in places], np.int32)
    return numbers[space.pair_actions()]


def _source(table: TablePolicy, action_names: Sequence[str]) -> _Source:
    vectors = _vectors(table.space)
    must_fit(vectors is not None, _OTHER)
    assert vectors is not None
    low = vectors.min(axis=0).astype(np.int64)
    high = vectors.max(axis=0).astype(np.int64)
    inside = np.ceil(INSIDE * (high - low)).astype(np.int64)
    return _Source(
        positions=index_states(vectors),
        ranges=np.column_stack([low, high, high - inside, low + inside]),
        first_pair=table.space.first_pair,
        actions=_renumbered(table.space, action_names),
        chances=np.array([table.chances(phase) for phase in range(table.period)]),
        near=np.zeros(len(low), np.int64),
    )


def _on_table(table: TablePolicy, space: StateSpace) -> TablePolicy:
    """Return the table on another list of states, matched by name or else by their numbers."""
    origins = _origins(table, space)
    actions = _renumbered(table.space, space.action_names)
    owner = owners(space.first_pair)
    # A pair's key is the table's state and the new list's action, so that the two can be matched.
    width = len(space.action_names) + 1
    keys = owners(table.space.first_pair) * width + actions + 1
    wanted = origins[owner] * width + space.pair_actions() + 1
    order = np.argsort(keys)
    pairs = order[np.searchsorted(keys[order], wanted).clip(max=len(keys) - 1)]
    rules = np.array([table.chances(phase)[pairs] for phase in range(table.period)])
    rules *= keys[pairs] == wanted

    totals = np.add.reduceat(rules, space.first_pair[:-1], axis=1)
    if (np.abs(totals - 1)[:, ~np.asarray(space.terminal)] > 1e-9).any():
        note(_NOTE)
    rules[:, space.first_pair[:-1]] += totals == 0  # the first action, where none is left
    carried = TablePolicy(rules / np.where(totals == 0, 1, totals)[:, owner], space)
    return carried.most_likely() if table.deterministic else carried


def _origins(table: TablePolicy, space: StateSpace) -> Ints:
    """Return for each state its position in the table, or that of its stand-in, or -1."""
    must_fit(table.space.layers is None or space.layers is not None, _OTHER)
    names = space.state_names(range(len(space)))
    found = map(state_finder(table.space), names, space.stages().tolist())
    origins = np.array([-1 if position is None else position for position in found])
    missing = np.flatnonzero((origins < 0) & ~np.asarray(space.terminal))
    if not len(missing):
        return origins
    old = _vectors(table.space)
    new = _vectors(space)
    is_same_kind = old is not None and new is not None and old.shape[1] == new.shape[1]
    must_fit(is_same_kind, f"{_OTHER}, and lacks state {names[missing[0]]!r}")
    assert new is not None
    source = _source(table, space.action_names)
    stand_in = specialise(_stand_in)
    origins[missing] = [stand_in(source, vector, 0) for vector in new[missing].astype(np.int64)]
    note(_NOTE)
    return origins


@compiled
def _stand_in(source: _Source, state: Ints, time: int) -> int:
    """Return the position of the table's state that stands for this one, or -1."""
    for j in range(len(source.ranges)):
        low, high, below, above = source.ranges[j]
        value = state[j] if j < len(state) else time  # a list in layers has the stage last
        source.near[j] = below if value < low else above if value > high else value
    return find(source.positions, source.near, 0)


@compiled
def _weigh(source: _Source, params: Any, state: Ints, time: int, out: Options) -> int:
    position = _stand_in(source, state, time)
    chances = source.chances[phase_of(time, len(source.chances))]
    last = source.first_pair[position + 1] if position >= 0 else 0
    count = 0
    for pair in range(source.first_pair[position], last):
        action = source.actions[pair]
        if chances[pair] > 0 and action >= 0 and is_allowed(params, state, time, action):
            place = min(count, len(out.ids) - 1)
            while place > 0 and out.ids[place - 1] > action:  # into the model's own order
                out.ids[place] = out.ids[place - 1]
                out.chances[place] = out.chances[place - 1]
                place -= 1
            out.ids[place] = action
            out.chances[place] = chances[pair]
            count = min(count + 1, len(out.ids))
    return normalised(params, state, time, count, out)


@compiled
def _act(source: _Source, params: Any, state: Ints, time: int, work: Options) -> int:
    _weigh(source, params, state, time, work)
    return int(work.ids[0])
