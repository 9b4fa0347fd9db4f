"""Acting in any real state, by what was found for the places of a grid (see `models.mesh`).

    GridPolicy     looks one step ahead from the true state, to the interpolated optimal values
    CornerPolicy   does what a table does at one of the corners around the state, by their weights

The first is far better than the grid's own value suggests. The second is for a table that is not
greedy for any values: an approximate method's, or one that tosses coins to meet a limit. It also
serves where no coordinate is real, and so a state is its own only corner.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import scipy  # which imports its slower parts when they are first used

from adprun.compiling.intrinsics import stack_vector
from adprun.compiling.loops import Code, compiled
from adprun.core.arrays import Array, Floats, Ints, largest, offsets, owners
from adprun.core.errors import TooLargeError, must_fit
from adprun.models.beliefs import believed_params, named_arrays
from adprun.models.events.discretising import Finite
from adprun.models.mesh import (
    CORNERS,
    Mesh,
    as_real,
    corners_of,
    first_place,
    interpolated,
    write_corners,
)
from adprun.models.model import Model
from adprun.models.simulator import Options, feasible
from adprun.policies.foresight import Foresight, foresight, outlook, state_worth
from adprun.policies.greedy import MOST_TRIED
from adprun.policies.policy import ValueFunction, normalised, phase_of, state_value, weighing
from adprun.policies.stepping import StepPolicy, TablePolicy
from adprun.policies.values import LookAheadPolicy

# Where time is continuous, values are kept for this many times. More would hardly change them.
MOST_TIMES = 1_025
# A place that is worth minus infinity counts as this many times the largest finite value.
RUINOUS = 1e6
# Under average reward, a gain that is clearly below the best counts for this many steps.
LASTING_STEPS = 1e4


class _Values(NamedTuple):
    """`GridValues` as compiled loops are given them."""

    mesh: Mesh
    values: Floats
    extends: bool
    rows_a_time: float  # if time is continuous; else 0


@dataclass(frozen=True, eq=False)
class GridValues(ValueFunction):
    """V between the places, and along straight lines beyond the grid's ends.

    `values` has a column for each place. It has one row; or one for each stage; or where time is
    continuous, one for each of some evenly spaced times from 0 to the horizon.
    """

    model: Model
    mesh: Mesh
    values: Floats

    inner_events = 64  # they cost little beside a decision, and their noise is most of what is left
    foresees_rare_events = True

    @classmethod
    def of(cls, listed: Model, values: Floats, bias: Floats | None = None) -> Self:
        """Return them from a finite model's maximised values, or from its gains and its bias."""
        model, finite = listed.origin
        if bias is not None:
            shortfall = values.max() - values
            is_short = shortfall > 1e-5 * (abs(values.max()) + 1e-3 * largest(bias))
            values = bias - LASTING_STEPS * np.where(is_short, shortfall, 0.0)
        is_layered = listed.space.layers is not None
        rows = values.reshape(finite.steps + 1, -1) if is_layered else np.atleast_2d(values)
        if len(rows) < finite.steps:
            raise TooLargeError("The values of all the stages do not fit in memory.")
        stages = np.arange(finite.steps or 1)
        if model.duration:
            stages = np.linspace(0, finite.steps, min(MOST_TIMES, finite.steps + 1)).round()
        kept = [rows[stage, _stand_ins(finite, stage)] for stage in stages.astype(int)]
        return cls(model, finite.mesh, np.array(kept))

    @property
    def cost(self) -> float:
        return 0.3 * (1 + len(self.mesh.strides))

    @property
    def extends(self) -> bool:
        return self._data.extends

    def at(self, states: Array, time: int = 0) -> Floats:
        """Return V of each state; or where the path has ended, what is truly still to come."""
        code, ahead = foresight(self)
        out = np.zeros(len(states))
        self.model.loop(_write_worths, code)(ahead, np.ascontiguousarray(states), time, out)
        return out

    def in_rows(self, states: Array, times: Ints, extends: bool) -> Floats:
        """Return V of each state at its own stage; or at about its time, if that is continuous."""
        layout = self.model.simulator.layout
        rows = times.clip(max=len(self.values) - 1)
        if self._data.rows_a_time:
            rows = np.round(layout.numbers(states)[:, -1] * self._data.rows_a_time).astype(int)
        places, weights = corners_of(self.mesh, layout, states, extends)
        return np.sum(weights * self._data.values[rows[:, None], places], axis=1)

    def greedy(self) -> "GridPolicy":
        return GridPolicy(self, outlook(self.model))

    def program(self) -> tuple[Code, Any]:
        return {state_value: _value}, self._data

    @cached_property
    def _data(self) -> _Values:
        is_finite = np.isfinite(self.values)
        ruin = -RUINOUS * (largest(self.values[is_finite]) or 1.0)
        duration = self.model.duration
        return _Values(
            mesh=self.mesh,
            values=np.ascontiguousarray(np.where(is_finite, self.values, ruin)),
            extends=bool(is_finite.all()),  # a line from ruin would promise the opposite
            rows_a_time=(len(self.values) - 1) / duration if duration else 0.0,
        )


def _stand_ins(finite: Finite, stage: int) -> Ints:
    """Return for each place itself; or if it is not live at this stage, the nearest that is."""
    mesh = finite.mesh
    is_live = finite.is_live[min(stage, len(finite.is_live) - 1)]
    if is_live.all() or not is_live.any():
        return np.arange(mesh.size)
    wholes = mesh.wholes.states
    _, nearest = scipy.spatial.KDTree(wholes[is_live]).query(wholes, p=1)
    numbers = np.flatnonzero(is_live)[nearest]
    return (numbers[:, None] * mesh.nodes + np.arange(mesh.nodes)).ravel()


@compiled
def _write_worths(ahead: Foresight, states: Ints, time: int, out: Floats) -> None:
    for row in range(len(states)):
        out[row] = state_worth(ahead, states[row], time)


@compiled
def _value(data: _Values, params: Any, state: Ints, time: int) -> float:
    row = time if len(data.values) > 1 else 0
    share = 0.0  # of the next row
    if data.rows_a_time:
        scaled = as_real(state[-1]) * data.rows_a_time
        row = min(int(scaled), len(data.values) - 2)
        share = scaled - row
    value = 0.0
    for later in range(2 if share else 1):
        weight = share if later else 1 - share
        value += weight * interpolated(data.mesh, data.values[row + later], state, data.extends)
    return value


@dataclass(frozen=True, eq=False)
class GridPolicy(LookAheadPolicy):
    """It takes the action with the most reward plus discounted interpolated value.

    The mean is over the events that the grid was solved with, which `believed` lists.
    """

    kind = "grid"
    all_tried = MOST_TRIED - 1

    values: GridValues  # type: ignore[assignment]

    @property
    def period(self) -> int:
        return self.values.model.criterion.horizon or 1

    def arrays(self) -> dict[str, Any]:
        values = self.values
        return {
            **_stored_frame(values.model, values.mesh),
            "values": values.values,
            **named_arrays(self.believed.params, self.believed),
        }

    @classmethod
    def restore(cls, arrays: Mapping[str, Array], model: Model) -> Self:
        mesh = _restored_mesh(arrays, model)
        values = np.array(arrays["values"], float)
        is_sound = values.ndim == 2 and values.shape[1] == mesh.size and (values < np.inf).all()
        must_fit(is_sound, "its values are damaged")
        has_rows = (
            len(values) > 1 if model.duration else len(values) == (model.criterion.horizon or 1)
        )
        must_fit(has_rows, "it was made for another horizon")
        simulator = replace(outlook(model, arrays), coarsened=model.simulator.coarsened)
        believed = replace(simulator, params=believed_params(arrays, simulator))
        return cls(GridValues(model, mesh, values), believed)


def _stored_frame(model: Model, mesh: Mesh) -> dict[str, Any]:
    """Return what tells which models a stored policy fits."""
    simulator = model.simulator
    return {
        **mesh.arrays(simulator.layout),
        "duration": model.duration,
        "actions": simulator.actions,
    }


def _restored_mesh(arrays: Mapping[str, Array], model: Model) -> Mesh:
    is_event_model = model.forms.simulator and model.simulator.coarsened is not None
    must_fit(is_event_model and not model.simulator.decide, "it needs an event model with no world")
    must_fit(arrays["duration"] == model.duration, "it was made for another horizon")
    must_fit(arrays["actions"] == model.simulator.actions, "it has another number of actions")
    return Mesh.restore(arrays, model.simulator.layout)


class _Corners(NamedTuple):
    """A table by row and place. Its cell k has the entries first[k]:first[k + 1]."""

    mesh: Mesh
    rows: int
    rows_a_time: float  # if time is continuous; else 0
    first: Ints
    actions: Ints
    chances: Floats


@dataclass(frozen=True, eq=False)
class CornerPolicy(StepPolicy):
    """It picks a corner by its weight, among those whose action is feasible in the true state.

    If none is, it takes the feasible action whose number is nearest to the heaviest corner's.
    """

    kind = "grid_table"
    deterministic = False

    model: Model
    table: _Corners

    @classmethod
    def of(cls, listed: Model, table: TablePolicy) -> Self:
        """Return the policy for the true model, from a table on its finite one."""
        model, finite = listed.origin
        space = table.space
        is_layered = space.layers is not None
        rows = finite.steps if is_layered else table.period
        layer = len(space) // (finite.steps + 1) if is_layered else len(space)
        is_real = space.pair_actions() < model.simulator.actions
        by_phase = [
            scipy.sparse.csr_array(
                (
                    table.chances(phase) * is_real,
                    space.pair_actions().copy(),
                    space.first_pair.copy(),
                ),
                (len(space), model.simulator.actions + 1),
            )
            for phase in range(table.period)
        ]
        for chances in by_phase:
            chances.eliminate_zeros()
        cells = [row * layer + _stand_ins(finite, row) for row in range(rows)]
        chosen = scipy.sparse.vstack(by_phase, "csr")[np.concatenate(cells)]
        return cls._made(model, finite.mesh, np.diff(chosen.indptr), chosen.indices, chosen.data)

    @classmethod
    def _made(cls, model: Model, mesh: Mesh, counts: Ints, actions: Ints, chances: Floats) -> Self:
        rows = len(counts) // mesh.size
        table = _Corners(
            mesh=mesh,
            rows=rows,
            rows_a_time=rows / model.duration if model.duration else 0.0,
            first=offsets(counts),
            actions=np.array(actions, np.int64),
            chances=np.array(chances, float),
        )
        return cls(model, table)

    @property
    def period(self) -> int:
        return 1 if self.model.duration else self.table.rows

    @property
    def entries(self) -> tuple[Ints, Ints, Ints, Floats]:
        """The row, the place, the action and the chance of each thing that the table may do."""
        table = self.table
        return *np.divmod(owners(table.first), table.mesh.size), table.actions, table.chances

    def program(self, model: Model) -> tuple[Code, Any]:
        return weighing(_weigh), self.table

    def arrays(self) -> dict[str, Any]:
        table = self.table
        return {
            **_stored_frame(self.model, table.mesh),
            "entry_counts": np.diff(table.first).astype(np.int32).reshape(table.rows, -1),
            "entry_actions": table.actions.astype(np.int32),
            "entry_chances": table.chances,
        }

    @classmethod
    def restore(cls, arrays: Mapping[str, Array], model: Model) -> Self:
        mesh = _restored_mesh(arrays, model)
        counts, actions, chances = (arrays[f"entry_{n}"] for n in ("counts", "actions", "chances"))
        has_shape = counts.shape[1:] == (mesh.size,) and len(counts) and (counts >= 0).all()
        has_entries = has_shape and actions.shape == chances.shape == (counts.sum(),)
        must_fit(has_entries and ((chances >= 0) & (chances <= 2)).all(), "its table is damaged")
        stages = (1, model.criterion.horizon) if model.criterion.horizon else (len(counts),)
        must_fit(len(counts) in stages, "it was made for another horizon")
        return cls._made(model, mesh, counts.ravel(), actions, chances)


@compiled
def _weigh(table: _Corners, params: Any, state: Ints, time: int, out: Options) -> int:
    row = phase_of(time, table.rows)
    if table.rows_a_time:
        row = min(int(as_real(state[-1]) * table.rows_a_time), table.rows - 1)
    mesh = table.mesh
    nodes = stack_vector(CORNERS, state)
    weights = stack_vector(CORNERS, table.chances)
    write_corners(mesh, state, False, nodes, weights)
    first = row * len(mesh.wholes.states) * mesh.nodes + first_place(mesh, state, False)

    count = feasible(params, state, time, out.ids)
    for k in range(count):
        out.chances[k] = 0.0
    total = 0.0
    heaviest = 0.0
    stand_in = 0
    for corner in range(CORNERS):
        cell = first + nodes[corner]
        for entry in range(table.first[cell], table.first[cell + 1]):
            chance = weights[corner] * table.chances[entry]
            k = _nearest_id(out.ids, count, table.actions[entry])
            if out.ids[k] == table.actions[entry]:
                out.chances[k] += chance
                total += chance
            if chance > heaviest:
                heaviest = chance
                stand_in = k
    if not total:
        out.chances[stand_in] = 1.0
    return normalised(params, state, time, count, out)


@compiled
def _nearest_id(ids: Ints, count: int, action: int) -> int:
    """Return the place of the nearest among so many rising ids."""
    low = 0
    high = count - 1
    while high - low > 1:
        middle = (low + high) // 2
        if ids[middle] <= action:
            low = middle
        else:
            high = middle
    return low if action - ids[low] <= ids[high] - action else high
