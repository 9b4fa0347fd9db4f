"""States as a user's NumPy code sees them: many at once, as rows of real numbers.

A simulator writes a state as a *vector* of integers, which may be a table's row number, or hold the
bits of a world. The user's row has the state's coordinates, and then the world's numbers. `Batches`
converts between the two, for the sampler and for the policies that decide in batches.
"""

import zlib
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from adprun.compiling.loops import compiled
from adprun.core.arrays import Array, Bools, Floats, Ints
from adprun.core.environment import Capability
from adprun.core.errors import InputError, require_memory
from adprun.features import Factor, Term, dense, polynomial
from adprun.features.choice import feature_name, listed_features, named_set
from adprun.features.readings import reader
from adprun.models.model import LISTED_STATES, Model
from adprun.models.simulator import feasible
from adprun.tables.index import StateIndex, index_states, locate_all

# Up to this size, asking whether there is room would take longer than the work.
SLIGHT_BYTES = 10_000_000


class _Numbering(NamedTuple):
    """The distinct listed states.

    Each coordinate has a whole number as its *rank*: itself, if all are whole, and otherwise its
    place among the values in its column.
    """

    values: list[Floats] | None  # of each column in order, unless all are whole
    positions: StateIndex  # of the states' ranks
    first_rows: Ints  # where each state first stands in the model's list
    rows: Ints | None  # by stage and state, if the list has layers; -1 where it cannot be


class Batches:
    """The conversions for one model. Get them by `of`, which keeps them."""

    def __init__(self, model: Model) -> None:
        if not model.offers(Capability.SIMULATOR):
            raise InputError(f"This needs {Capability.SIMULATOR.value}, which the model lacks.")
        if not model.lists_actions:
            raise InputError("This needs actions that can be listed, and the model has too many.")
        self.model = model
        self.simulator = model.simulator
        self.actions = self.simulator.actions
        self.is_table = not model.offers(Capability.OWN_STEP)
        self.width = self.places.shape[1] if self.is_table else self.simulator.width

    @classmethod
    def of(cls, model: Model) -> Self:
        found: Self = model.once("batches", lambda: cls(model))
        return found

    @cached_property
    def places(self) -> Floats:
        """The user's row for each listed state. If two would be the same, each gets its number."""
        space = self.model.space
        places = np.ascontiguousarray(space.places, float)
        if not self.is_table:
            return places
        identities = np.arange(len(space)) if space.identities is None else space.identities
        if len(np.unique(places, axis=0)) < len(np.unique(identities)):
            return np.column_stack([places, identities])
        return places

    def states(self, vectors: Array) -> Floats:
        """Return the user's rows for the simulator's vectors."""
        if self.is_table:
            return self.places[vectors[:, 0]]
        layout = self.simulator.layout
        return vectors.astype(float) if layout.is_whole else layout.numbers(vectors)

    def stages(self, times: Any, count: int) -> Ints:
        """Return a stage for each of so many states. Without a horizon, all are 0."""
        if times is None or not self.simulator.horizon:
            return np.zeros(count, np.int64)
        stages = np.asarray(times)
        is_whole = stages.dtype.kind in "iu" or not (stages % 1).any()
        if stages.shape not in ((), (count,)) or not is_whole or stages.min(initial=0) < 0:
            raise InputError(f"stages must be {count} whole numbers from 0 up, one for each state.")
        return np.broadcast_to(stages, count).astype(np.int64)

    def vectors(self, states: Any, stages: Ints | None = None) -> Array:
        """Return the simulator's vectors for the user's rows, or refuse a row that is no state."""
        states = self.checked(states)
        if self.is_table:
            return self._rows(states, stages)[:, None]
        layout = self.simulator.layout
        wholes = states if layout.is_whole else states[:, layout.wholes]
        are_whole = (wholes.astype(np.int64) == wholes).all(axis=1)
        self._require(are_whole, states, "its coordinates are whole numbers")
        return states.astype(np.int64) if layout.is_whole else layout.vectors(states)

    def checked(self, states: Any) -> Floats:
        """Return the user's rows as a matrix of the right width."""
        rows = np.asarray(states, float)
        if rows.ndim != 2 or rows.shape[1] != self.width:
            raise InputError(
                f"states must have a row of {self.width} number(s) for each state, and not the "
                f"shape {rows.shape}."
            )
        if not np.isfinite(rows).all():
            self._require(np.isfinite(rows).all(axis=1), rows, "its coordinates are finite")
        return rows

    def allowed(self, vectors: Array, times: Ints) -> Bools:
        """Return which actions each state allows. One that has ended allows none."""
        if (size := len(vectors) * self.actions) > SLIGHT_BYTES:
            require_memory(size, f"The actions of {len(vectors):,} states")
        allowed = np.zeros((len(vectors), self.actions), bool)
        simulator = self.simulator
        loop = simulator.checked(_mark_allowed)
        vectors = np.ascontiguousarray(vectors, np.int64)
        loop(simulator.params, simulator.horizon, vectors, times, self._ids, allowed)
        return allowed

    def observations(self, states: Floats, stages: Ints) -> Array:
        """Return what an outside agent is shown: the rows, with the stage last under a horizon."""
        columns = [states, stages] if self.simulator.horizon else [states]
        return np.column_stack(columns).astype(np.float32)

    def shown(self, vector: Array) -> str:
        if self.is_table:
            return self.model.space.state_names(vector[:1])[0]
        return self.simulator.shown(vector)

    @cached_property
    def _ids(self) -> Ints:
        return self.simulator.blank_options().ids

    # Where the states are listed.

    @property
    def state_count(self) -> int:
        return len(self._numbering.first_rows)

    def index(self, states: Any) -> Ints:
        """Return each state's number, which is the same at every stage."""
        states = self.checked(states)
        numbering = self._numbering
        ranks, is_known = _ranks(numbering.values, states)
        found = locate_all(numbering.positions, ranks, strict=False)
        self._require(is_known & (found >= 0), states, "it does not list it")
        return found

    @cached_property
    def has_numbered_states(self) -> bool:
        """Whether the states are names, whose only coordinate is their place in a table's list."""
        if not self.is_table or self.model.space.names is None or self.width > 1:
            return False
        rows = self._numbering.first_rows
        names = self.model.space.state_names(rows)
        is_numbered = np.array_equal(self.places[rows, 0], np.arange(len(rows)))
        return is_numbered and list(names) != list(map(str, range(len(rows))))

    @cached_property
    def list_digest(self) -> int:
        """A hash of the listed states in their order, on which `index` depends."""
        rows = self._numbering.first_rows
        space = self.model.space
        names = "" if space.names is None else "\n".join(space.state_names(rows))
        return zlib.crc32(self.places[rows].tobytes() + names.encode())

    @cached_property
    def _numbering(self) -> _Numbering:
        model = self.model
        if not (self.is_table or model.fits(LISTED_STATES)):
            raise InputError(
                f"This method numbers the states, so it needs at most {LISTED_STATES:,} that can "
                "be listed. For this model, use one that works on their coordinates or features."
            )
        space = model.space
        first_rows = np.arange(len(space))
        rows = None
        if space.identities is not None:
            _, first_rows, numbers = np.unique(space.identities, True, True)
            rows = np.full((model.criterion.horizon + 1, len(first_rows)), -1)
            rows[space.stages(), numbers] = np.arange(len(space))
        distinct = self.places[first_rows]
        are_whole = _ranks(None, distinct)[1].all()
        values = None if are_whole else [np.unique(column) for column in distinct.T]
        index = index_states(_ranks(values, distinct)[0])
        return _Numbering(values=values, positions=index, first_rows=first_rows, rows=rows)

    def _rows(self, states: Floats, stages: Ints | None) -> Ints:
        """Return the states' places in the model's list. With no stages, the first of each."""
        numbering = self._numbering
        numbers = self.index(states)
        if numbering.rows is None or stages is None:
            return numbering.first_rows[numbers]
        rows = numbering.rows[stages.clip(max=len(numbering.rows) - 1), numbers]
        self._require(rows >= 0, states, "it is not reached at that stage")
        return rows

    def _require(self, holds: Bools, states: Floats, reason: str) -> None:
        if not holds.all():
            state = states[holds.argmin()].tolist()
            raise InputError(f"The model cannot be in state {state}, since {reason}.")

    # Features.

    def features(self, states: Any, stages: Any = None) -> Floats:
        """Return a row of the model's default features for each state."""
        states = self.checked(states)
        return self._features(states, None if stages is None else self.stages(stages, len(states)))

    @cached_property
    def feature_name(self) -> str:
        if not self.model.has_discrete_states:
            return "own" if self.simulator.features else "quadratic"
        return feature_name(self.model, None)

    @cached_property
    def _features(self) -> Callable[[Floats, Ints | None], Floats]:
        model = self.model
        name = self.feature_name
        if name == "one_hot":
            numbers = np.arange(self.state_count)
            return lambda states, _: 1.0 * (self.index(states)[:, None] == numbers)
        if name == "own" and not self.is_table and self.simulator.features:
            return self._own_features()
        chosen = polynomial(self.width, 2) if name == "quadratic" else named_set(model, name)
        if not callable(chosen):
            return _products(chosen)
        if not self.is_table:
            return lambda states, _: dense(chosen(states))
        matrix = listed_features(model, name, chosen).matrix
        return lambda states, stages: dense(matrix[self._rows(states, stages)])

    def _own_features(self) -> Callable[[Floats, Ints | None], Floats]:
        """Return what gives a constant, and then the features that the model's own code writes."""
        read = reader(self.model)
        count = self.simulator.feature_count

        def features(states: Floats, stages: Ints | None) -> Floats:
            readings = read(self.vectors(states), self.stages(stages, len(states)))
            return np.column_stack([np.ones(len(states)), readings[:, -count:]])

        return features


def _products(terms: Sequence[Term]) -> Callable[[Floats, Ints | None], Floats]:
    """Return what gives these terms in a few calls of NumPy, which suits many small batches."""
    one = Factor(coordinate=0, power=0)
    factors = list(dict.fromkeys([one, *(factor for term in terms for factor in term)]))
    coordinates, powers, caps = np.array(factors).T
    depth = max(1, *map(len, terms))
    places = np.array([[*map(factors.index, term), *[0] * (depth - len(term))] for term in terms])

    def features(states: Floats, stages: Ints | None) -> Floats:
        capped = np.minimum(states.T[coordinates], caps[:, None])
        values = np.ones_like(capped)
        for power in range(powers.max()):
            values[powers > power] *= capped[powers > power]
        return values[places.T].prod(axis=0).T

    return features


def _ranks(values: list[Floats] | None, states: Floats) -> tuple[Array, Bools]:
    """Return the rank of each coordinate, and for each state whether all of them have one."""
    if values is None:
        ranks = states.clip(-(2**30), 2**30).astype(np.int32)
        return ranks, (ranks == states).all(axis=1)
    ranks = np.empty(states.shape, np.int32)
    is_known = np.ones(len(states), bool)
    for j, known in enumerate(values):
        ranks[:, j] = known[:-1].searchsorted(states[:, j])
        is_known &= known[ranks[:, j]] == states[:, j]
    return ranks, is_known


@compiled
def _mark_allowed(
    params: Any, horizon: int, vectors: Array, times: Ints, ids: Ints, out: Bools
) -> None:
    for row in range(len(vectors)):
        if not 0 < horizon <= times[row]:
            for k in range(feasible(params, vectors[row], times[row], ids)):
                out[row, ids[k]] = True
