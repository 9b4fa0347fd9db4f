"""The finite model that stands for one with real states, a continuous law or continuous time.

It is one idea, used three times (Kushner and Dupuis, 2001):

    a real coordinate     becomes the points of the grid, between which a next state is shared
    a continuous law      becomes cells (see `cells`)
    rates and a horizon   become steps of time, each with at most one event

The result is an ordinary listed model, which any method can solve. Its *resolution* has two
numbers. The *thinning* keeps one in so many of the grid's points. The *detail* is the number of
cells, or of steps; no model has both.

The values of the whole coordinates are found by exploring from the start. Under a horizon the list
is first tried *wide*, with every value at every stage, so that the policy serves from other starts
too. If the model fails there, or is then too large, only what each stage can reach is *live*.
"""

import functools
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from adprun.compiling.linking import specialise
from adprun.core.arrays import Array, Bools, Floats, Ints, offsets
from adprun.core.environment import Criterion, Forms
from adprun.core.errors import TooLargeError, require_memory, spell_count
from adprun.core.monitor import Progress
from adprun.core.threads import in_parallel, thread_count
from adprun.models.events.backup import WorkedBackup
from adprun.models.events.cells import in_cells
from adprun.models.events.interpolating import (
    FASTEST,
    TRIED,
    VECTOR_WIDTH,
    Places,
    Rows,
    Standing,
    explore,
    layered_worth,
    list_pairs,
    write_rows,
)
from adprun.models.events.laws import JointEvents
from adprun.models.events.scenarios import looking_ahead_over
from adprun.models.events.statement import Statement
from adprun.models.events.stepping import one_outcome
from adprun.models.faults import FaultError
from adprun.models.mesh import Mesh, corners_of
from adprun.models.simulator import CompiledSimulator
from adprun.tables.index import NO_BOX, filled_index, index_states
from adprun.tables.mdp import Mdp, Table
from adprun.tables.space import StateSpace

# A model in layers is gone through only once, so it may have this many times the outcomes.
ONE_PASS = 10
# With more entries than this, its rows are worked out as they are needed, and not stored.
STORED_ENTRIES = 20_000_000
# A thread builds rows with up to this many entries at a time, and explores this many outcomes.
BLOCK_ENTRIES = 2_000_000
BYTES_PER_ENTRY = 24  # at the peak, when the blocks are joined
# Under a horizon, the values of all the stages may number this many times max_states.
STAGE_VALUES = 10
# Halving the steps twice must leave them short enough for one event each.
STEPS_A_TICK = 4
# The rates are tried at this many times, with this many outcomes in all, to find the fastest.
CLOCK_TIMES = 257
CLOCK_OUTCOMES = 2e6


class Resolution(NamedTuple):
    thinning: int = 1
    detail: int = 1


class Room(NamedTuple):
    """The most states that a finite model may have, and the most outcomes over all its pairs."""

    states: int
    outcomes: float


class Discretisation:
    """Makes the finite models of one statement."""

    def __init__(self, statement: Statement, simulator: CompiledSimulator, progress: Progress):
        self.statement = statement
        self.simulator = simulator
        self.progress = progress
        self._found: dict[tuple[Resolution, Room], Finite | TooLargeError] = {}
        self.events = functools.cache(self._events)
        self.loop = functools.cache(lambda loop: specialise(loop, self.code))

    @property
    def code(self) -> dict[Any, Any]:
        simulator = replace(self.simulator, outcome=self.simulator.outcome or one_outcome)
        return {**simulator.code, VECTOR_WIDTH: self.simulator.width}

    @property
    def detail_name(self) -> str:
        """What the detail counts, or no text if the model has only a grid."""
        statement = self.statement
        return "steps" if statement.duration else "cells" if statement.law.is_continuous else ""

    @property
    def least_detail(self) -> int:
        """The least whose error can be estimated, by halving it."""
        if self.statement.duration:
            return STEPS_A_TICK * math.ceil(self.simulator.params.clock * self.statement.duration)
        return 2 if self.statement.law.is_continuous else 1

    @property
    def continuous_components(self) -> int:
        return max(sum(part.is_continuous for part in law) for law in self.statement.law.stages)

    def at(self, resolution: Resolution, room: Room) -> "Finite":
        """Return the finite model, of which nothing is built yet; or raise TooLargeError."""
        if (resolution, room) not in self._found:
            try:
                self._found[resolution, room] = self._listed(resolution, room)
            except TooLargeError as error:
                self._found[resolution, room] = error  # finding this out can take seconds
        found = self._found[resolution, room]
        if isinstance(found, TooLargeError):
            raise found
        return found

    def fastest_rate(self) -> tuple[float, bool]:
        """Return the greatest sum of rates at any place, and whether every place was tried."""
        stages = CLOCK_TIMES if self.statement.duration else 1
        places = self.places(Resolution(1, stages), is_layered=stages > 1)
        room = Room(10**6, ONE_PASS * CLOCK_OUTCOMES)
        with suppress(TooLargeError):
            search = _Search(self, places._replace(params=self.simulator.params), stages, room)
            with suppress(TooLargeError):
                search.widely(depth=0)
                return float(search.tally[FASTEST]), True
            return float(search.tally[FASTEST]), False
        return 0.0, False

    def places(self, resolution: Resolution, is_layered: bool) -> Places:
        """Return what compiled code needs, before the whole values and the pairs are listed."""
        statement = self.statement
        events = self.events(resolution.detail)
        params = self.simulator.params._replace(listed=events)
        tick = statement.duration / resolution.detail
        if tick:
            params = params._replace(clock=1 / tick, flow=tick)
        return Places(
            params=params,
            outcomes=int(np.diff(events.first).max()) + statement.is_timed,
            mesh=Mesh.of(statement.grid and statement.grid.thinned(resolution.thinning)),
            size=0,
            layer=0,
            is_layered=is_layered,
            discount=float(statement.criterion.discount),
            tick=tick,
        )

    def _events(self, detail: int) -> JointEvents:
        law = self.statement.law
        law = in_cells(law, detail, self.statement.has_dead_ends) if law.is_continuous else law
        if not law.can_be_listed:
            count = spell_count(law.most_events)
            raise TooLargeError(f"A step has {count} joint events, which are too many to list.")
        return law.listed._replace(values=law.listed.values.astype(self.statement.law.kind))

    def _listed(self, resolution: Resolution, room: Room) -> "Finite":
        statement = self.statement
        if not self.simulator.lists_actions:
            raise TooLargeError(f"{spell_count(self.simulator.actions)} actions are too many.")
        steps = resolution.detail if statement.duration else statement.criterion.horizon
        is_layered = statement.duration > 0 or statement.depends_on_stage
        places = self.places(resolution, is_layered)
        stages = steps if is_layered else 1
        room = Room(
            states=room.states // stages // (1 if is_layered else 1 + steps // STAGE_VALUES),
            outcomes=room.outcomes * (ONE_PASS if is_layered else 1),
        )
        search = _Search(self, places, stages, room)
        if not statement.layout.wholes:
            is_live = np.ones((1, 1), bool)
            search.tally[TRIED] = search.nodes * stages * self.simulator.actions * places.outcomes
            search.require_room()
        else:
            try:
                is_live = search.widely(depth=steps)
            except (FaultError, TooLargeError):
                if not is_layered:
                    raise
                search = _Search(self, places, stages, room)
                is_live = search.narrowly()
        places = places._replace(mesh=search.mesh(), size=search.count * search.nodes)
        return Finite(self, resolution, places, steps, is_live, work=float(search.tally[TRIED]))


class _Search:
    """Finds the values that the whole coordinates take together."""

    def __init__(self, source: Discretisation, places: Places, stages: int, room: Room) -> None:
        self._source = source
        self._stages = stages
        self._room = room
        self.nodes = places.mesh.nodes
        self.tally = np.zeros(2)

        simulator = source.simulator
        wholes = simulator.layout.wholes
        starts = np.zeros((1, 1))
        if wholes:
            starts = np.unique(simulator.layout.numbers(simulator.starts)[:, wholes], axis=0)
        affordable = room.outcomes / self.nodes / stages / places.outcomes
        most = int(min(room.states // self.nodes, max(affordable * stages, len(starts))))
        if most < len(starts):
            raise TooLargeError(
                f"The grid has {spell_count(self.nodes)} points, which is too many."
            )
        rows = np.zeros((most if wholes else 1, starts.shape[1]), np.int32)
        rows[: len(starts)] = starts
        index = filled_index(rows, len(starts) * bool(wholes), 2 << len(rows).bit_length(), NO_BOX)
        self._places = places._replace(mesh=places.mesh._replace(wholes=index))
        self._used = np.zeros(1 + rows.shape[1], np.int64)
        self._used[0] = len(starts)

    @property
    def count(self) -> int:
        return int(self._used[0])

    def mesh(self) -> Mesh:
        mesh = self._places.mesh
        return mesh._replace(wholes=index_states(mesh.wholes.states[: self.count].copy()))

    def widely(self, depth: int) -> Bools:
        """Follow each value at all stages, for so many steps from the start, or to the end if 0.

        Return in one row which were followed.
        """
        everything = np.ones(len(self._places.mesh.wholes.states), bool)
        followed = 0
        for _ in range(depth or 1):
            last = self.count if depth else len(everything)
            followed = self._follow((followed, last), (0, self._stages), everything, everything)
            if followed == self.count:
                break
        return (np.arange(self.count) < followed)[None]

    def narrowly(self) -> Bools:
        """Follow only what each stage can reach, and return a row of that for each stage."""
        room = len(self._places.mesh.wholes.states)
        rows = [np.ones(self.count, bool)]
        for stage in range(self._stages):
            is_reached = np.zeros(room, bool)
            self._follow((0, len(rows[-1])), (stage, stage + 1), rows[-1], is_reached)
            rows.append(is_reached[: self.count].copy())
        return np.array([np.pad(row, (0, self.count - len(row))) for row in rows])

    def require_room(self, growth: float = 1.0) -> None:
        """Refuse to go on if the outcomes, once they have grown by this factor, are too many."""
        if (outcomes := self.tally[TRIED] * growth) > self._room.outcomes:
            raise TooLargeError(f"The model has over {spell_count(int(outcomes))} outcomes.")

    def _follow(
        self, numbers: tuple[int, int], stages: tuple[int, int], is_wanted: Bools, is_reached: Bools
    ) -> int:
        """Call `explore` until it is done, and return the number after the last that it took."""
        loop = self._source.loop(explore)
        number, last = numbers
        while number < min(last, self.count):
            most_tried = self.tally[TRIED] + BLOCK_ENTRIES
            marks = is_wanted, is_reached
            number = loop(
                self._places, self._used, (number, last), stages, *marks, most_tried, self.tally
            )
            if number < 0:
                raise TooLargeError(f"The model has over {self.count * self.nodes:,} states.")
            is_wide = is_wanted is is_reached  # then all that are found will cost as much
            self.require_room(self.count / number if is_wide else 1.0)
            self._source.progress(number * self.nodes, None)
        return number


class _EndsError(Exception):
    """A next state has ended, and the list has no sinks."""


@dataclass(frozen=True, eq=False)
class Finite:
    """One finite model.

    Attributes:
        steps: Its horizon, or 0.
        is_live: Whether the model is asked about each whole value: in one row, or in one a stage.
        work: The number of outcomes over all its pairs.
    """

    source: Discretisation
    resolution: Resolution
    places: Places
    steps: int
    is_live: Bools
    work: float

    @property
    def mesh(self) -> Mesh:
        return self.places.mesh

    @cached_property
    def believed(self) -> CompiledSimulator:
        """The true model, with this one's events for its listed outcomes."""
        return looking_ahead_over(self.source.simulator, self.places.params.listed)

    def vectors(self, coordinates: Floats, stages: Ints) -> Ints:
        """Return the true simulator's states for some levels, each at its stage."""
        if self.places.tick:
            times = np.minimum(stages + 0.5, self.steps - 0.5) * self.places.tick
            coordinates = np.column_stack([coordinates, times])
        return self.source.simulator.layout.vectors(coordinates)

    def forms(self) -> Forms:
        """Return its forms. It has sinks only if it needs them, and layers only if it must."""
        if self.places.is_layered:
            return _Built(self, is_layered=True, has_sinks=True).forms()
        with suppress(_EndsError):
            return _Built(self, is_layered=False, has_sinks=False).forms()
        statement = self.source.statement
        # What an early end is paid would then depend on how long it has to wait.
        waits = "terminal_reward" in statement.methods and statement.criterion.discount != 1
        return _Built(self, is_layered=waits, has_sinks=True).forms()


class _Built:
    """A finite model's listed states and pairs, and the ways to its transitions."""

    def __init__(self, finite: Finite, is_layered: bool, has_sinks: bool) -> None:
        self._finite = finite
        self._source = source = finite.source
        self._statement = statement = source.statement
        sinks = has_sinks * (1 + statement.has_dead_ends)
        self._layers = finite.steps + 1 if is_layered else 1
        places = finite.places._replace(layer=finite.places.size + sinks, is_layered=is_layered)

        states = places.layer * self._layers
        room = states * source.simulator.actions
        require_memory(4 * room + 60 * states, f"Listing {spell_count(states)} states")
        is_live = np.broadcast_to(finite.is_live, (self._layers, finite.is_live.shape[1])).copy()
        if is_layered and not statement.duration:
            is_live[-1] = False  # the last step is paid its true terminal reward
        standing = Standing(np.zeros(states, np.int64), np.zeros(states), np.zeros(states, bool))
        ids = np.empty(room, np.int32)
        pays = "terminal_reward" in statement.methods
        pairs = source.loop(list_pairs)(places, is_live, pays, standing, ids)
        standing.is_dead_end.reshape(self._layers, -1)[:, places.size + 1 :] = True
        first_pair = offsets(standing.counts.clip(1))
        self._places = places._replace(first_pair=first_pair, ids=ids[:pairs].copy())
        self._space = self._listed_space(standing)

    def forms(self) -> Forms:
        statement = self._statement
        simulator = self._source.simulator
        table = functools.cache(self._table)
        if not self._places.is_layered:
            table()  # which finds out whether it needs sinks
        entries = self._space.pairs * self._entries_a_pair
        is_stored = not self._places.is_layered or entries <= STORED_ENTRIES or statement.limits
        is_uniformised = statement.is_timed and not statement.duration
        return Forms(
            table=table,
            space=lambda: self._space,
            backup=None if is_stored else lambda space: self._backup(),
            features=self._features if "features" in statement.methods else None,
            clock=(lambda: simulator.params.clock) if is_uniformised else None,
            criterion=Criterion("finite", 1.0, self._finite.steps) if statement.duration else None,
            amounts=lambda space: self._amounts(),
            has_dead_ends=statement.has_dead_ends,
            labels=statement.labels,
        )

    @property
    def _entries_a_pair(self) -> int:
        corners = 1 + len(self._places.mesh.strides)
        return min(self._places.outcomes * corners, self._places.layer)

    def _listed_space(self, standing: Standing) -> StateSpace:
        places = self._places
        simulator = self._source.simulator
        levels = places.mesh.coordinates(simulator.layout)
        coordinates = levels[np.arange(places.layer).clip(max=places.size - 1)]
        layers = identities = None
        if places.is_layered:
            layers = places.layer * np.arange(self._layers + 1)
            identities = np.tile(np.arange(places.layer), self._layers)
            stages = np.arange(self._layers).repeat(places.layer)
            coordinates = np.column_stack([coordinates[identities], stages])
        corners, weights = corners_of(places.mesh, simulator.layout, simulator.starts)
        chances = weights * simulator.start_weights[:, None]
        space = StateSpace(
            coordinates=coordinates,
            first_pair=places.first_pair,
            start=np.bincount(corners.ravel(), chances.ravel(), len(coordinates)),
            action_names=[*simulator.action_names, ""],
            action_ids=places.ids,
            terminal=standing.counts == 0,
            final=standing.final if self._finite.steps else None,
            layers=layers,
            identities=identities,
            action_labels=[*simulator.action_labels, None],
        )
        return space.with_dead_ends(standing.is_dead_end)

    def _table(self) -> Table:
        lengths, rewards, columns, chances = self._rows(self._places)
        states = len(self._space)
        first = offsets(lengths)
        first = first.astype(np.int32) if first[-1] < 2**31 else first
        transitions = sparse.csr_array((chances, columns, first), (len(rewards), states))
        transitions.sort_indices()
        return Table(self._space, Mdp(self._places.first_pair, transitions, rewards))

    def _amounts(self) -> Floats:
        """Return what each pair adds to each quantity, counted by the simulator as its reward."""
        columns = []
        for number in range(len(self._statement.quantities)):
            params = self._places.params._replace(counted=number)
            columns.append(self._rows(self._places._replace(params=params))[1])
        return self._source.simulator.sign * np.column_stack(columns)

    def _rows(self, places: Places) -> list[Array]:
        """Return every pair's length and reward, and then the columns and chances of all."""
        loop = self._source.loop(write_rows)
        states = len(self._space)
        work = self._space.pairs * self._entries_a_pair
        blocks = min(states, max(thread_count(), math.ceil(work / BLOCK_ENTRIES)))
        cuts = np.linspace(0, states, blocks + 1).astype(int).tolist()

        def block(number: int) -> list[Array]:
            first, last = cuts[number : number + 2]
            pairs = int(places.first_pair[last] - places.first_pair[first])
            room = pairs * (self._entries_a_pair + 2)
            rows = Rows(
                lengths=np.empty(pairs, np.int64),
                rewards=np.empty(pairs),
                columns=np.empty(room, np.int32),
                chances=np.empty(room),
                entry_of=np.zeros(places.size + 2, np.int32),
            )
            count = loop(places, first, last, rows)
            if rows.columns[:count].max() >= states:
                raise _EndsError
            return [rows.lengths, rows.rewards, rows.columns[:count], rows.chances[:count]]

        found: list[list[Array]] = []
        for first in range(0, blocks, 2 * thread_count()):
            last = min(first + 2 * thread_count(), blocks)
            found += in_parallel(block, range(first, last))
            entries = sum(len(columns) for _, _, columns, _ in found) * blocks // last
            if last < blocks:
                require_memory(BYTES_PER_ENTRY * entries // 2, "A table of the model on its grid")
            self._source.progress(cuts[last], states)
        return [np.concatenate(parts) for parts in zip(*found, strict=True)]

    def _backup(self) -> WorkedBackup:
        places = self._places
        terms = 3 * self._entries_a_pair + 6
        work = self._space.pairs * places.outcomes
        return WorkedBackup(places, layered_worth, self._source.code, terms, work)

    def _features(self, coordinates: Array) -> Floats:
        """Return a constant and the model's own features, in a row for each listed state."""
        width = self._statement.width
        stages = coordinates[:, width:].sum(axis=1).astype(int)
        states = self._finite.vectors(coordinates[:, :width], stages).tolist()
        call: Callable[..., Any] = functools.partial(self._statement.call, "features")
        rows = [call(state, stage=stage) for state, stage in zip(states, stages, strict=True)]
        return np.column_stack([np.ones(len(rows)), np.array(rows, float)])
