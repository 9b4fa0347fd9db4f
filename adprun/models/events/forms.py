"""Everything that is derived from an event model's statement. States are listed only as needed."""

import functools
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property, partial
from typing import Any, TypeAlias

import numpy as np

from adprun.compiling.intrinsics import stack_like
from adprun.compiling.linking import COMPILE_ERRORS, specialise
from adprun.compiling.loops import compiled
from adprun.compiling.sharing import Hint
from adprun.compiling.streams import stream
from adprun.core.arrays import Array, Floats, Ints
from adprun.core.environment import Forms, is_built_in, maximising
from adprun.core.errors import InputError, TooLargeError, note, spell_count
from adprun.core.machine import spare_memory
from adprun.core.monitor import Forecast, Progress
from adprun.models.clock import Clock
from adprun.models.events.audit import Audit, MistranslatedError
from adprun.models.events.backup import EventBackup
from adprun.models.events.compiling import simulator_of, why_not_compiled
from adprun.models.events.counting import compiled_amounts, interpreted_amounts
from adprun.models.events.interpreted import (
    allowed_actions,
    entries,
    explain,
    first_faults,
    has_more_outcomes,
    interpreted_explorer,
    try_out,
    weighted_events,
)
from adprun.models.events.rare import cut_tails, with_rare_events
from adprun.models.events.scenarios import with_scenarios
from adprun.models.events.statement import Statement, as_list
from adprun.models.events.stepping import Events, allows, total_weight
from adprun.models.exploring import Entry, size_watcher
from adprun.models.faults import TOO_FAST, FaultError, shown_state
from adprun.models.hooks import require_room
from adprun.models.model import LISTED_STATES
from adprun.models.search import LARGEST_COORDINATE, WIDTH, Reached, Search
from adprun.models.simulator import CompiledSimulator, copy, is_candidate, outcome

BYTES_PER_STATE, BYTES_PER_COORDINATE = 110, 8  # the list, and a solver's vectors
MOST_SPARE_BYTES = 500e6  # beyond as much again as those
RUNAWAY_CHECK = 20_000  # states, at which to look for a coordinate that grows without end
# A finite horizon may need far fewer states than the model has. Up to here all are listed anyway.
STATES_BEYOND_HORIZON = 100_000

FIRST_PROBES, SIMULATED_PROBES = 500, 1_000
PILOT_STATES = 50_000
PILOT_WALKS = 5_000
MARGIN = 2.0  # on the fastest rate that was seen, where it was still rising
UNCOMPILED_OUTCOMES = 1_000_000
MOST_OUTCOMES_A_STATE = 500_000_000  # with more, only an exact method that is asked for lists them
MOST_OUTCOMES = 3e9  # the same, of all the states; a higher max_states raises it in proportion
OUTCOMES_A_SECOND = 1e8  # very roughly
LEAST_PASSES = 3  # over them, that an exact solution takes: to list, to record and to sweep

_Builder: TypeAlias = Callable[[Clock], CompiledSimulator]


class Lister:
    def __init__(
        self, statement: Statement, simulator: CompiledSimulator, progress: Progress
    ) -> None:
        self._statement, self._simulator, self._progress = statement, simulator, progress
        self.search = self._new_search(statement.depends_on_stage)
        self._depth, self._layer_end, self._needed = 0, len(self.search.found), 0
        self._bytes_per_state = BYTES_PER_STATE + BYTES_PER_COORDINATE * statement.width
        self._escape: str | None = None  # how the state escapes, or "" if no way was found

    def exceeds(self, states: int) -> bool:
        """Or whether fewer have so many outcomes that they would take as long."""
        affordable = MOST_OUTCOMES * max(1, states / LISTED_STATES)
        try:
            while not self.search.is_complete and len(self.search.found) <= states:
                if self.search.work > affordable:
                    return True
                self._advance(may_give_up=True)
        except TooLargeError:
            return True
        return len(self.search.found) > states

    @cached_property
    def reached(self) -> Reached:
        each = self._simulator.most_feasible * self._simulator.outcomes
        if each > MOST_OUTCOMES_A_STATE:
            forecast, hours = Forecast(0), 1_000 * each / OUTCOMES_A_SECOND / 3_600
            forecast.warning = (
                f"a state has up to {spell_count(each)} outcomes, so a sweep may take {hours:,.0f} "
                "hour(s) for every thousand states. algo=auto can learn a policy instead."
            )
            self._progress(0, forecast)
        while not self.search.is_complete:
            self._advance()
        return Reached(self.search)

    @property
    def room(self) -> float:
        """The bytes that are left for anything that merely saves time."""
        allowed = min(self._statement.env.max_gigabytes * 1e9, spare_memory())
        return min(allowed, MOST_SPARE_BYTES + 2 * self._size) - self._size

    @property
    def _size(self) -> int:
        return len(self.search.found) * self._bytes_per_state

    def _new_search(self, layered: bool) -> Search:
        has_clock = self._simulator.params.clock < np.inf
        search = Search(self._simulator, layered, are_chances=has_clock)
        if also := self._statement.also_listed:
            search.also_from(np.array(also)[:, : self._statement.width + layered])
        return search

    def _advance(self, may_give_up: bool = False) -> None:
        search, horizon = self.search, self._statement.criterion.horizon
        waiting = len(search.found) - search.done
        if not horizon or search.layered:
            self._require_room()
            try:
                search.advance()
            except FaultError as fault:
                if fault.kind != TOO_FAST or getattr(self._statement.env, "clock_rate", None):
                    raise
                # Had the states been few enough to list, the clock would be fast enough for all.
                raise TooLargeError(
                    "The model's rates have no ceiling; to list it, cap them."
                ) from None
        elif not self._advanced_without_stages(horizon):
            self.search = self._new_search(layered=True)
        done, found = self.search.done, len(self.search.found)
        is_growing = found - done > waiting  # so it may yet prove too large
        self._progress(done, None if may_give_up and is_growing else Forecast(LEAST_PASSES * found))

    def _advanced_without_stages(self, horizon: int) -> bool:
        """False if listing every state costs more, or fails, where the horizon does not go."""
        search = self.search
        if search.done == self._layer_end:
            self._depth, self._layer_end = self._depth + 1, len(search.found)
        if self._depth < horizon:
            self._require_room()
            search.advance(self._layer_end)
            self._needed = len(search.found)
            return True
        try:
            search.advance()
        except FaultError:
            return False
        affordable = max(STATES_BEYOND_HORIZON, 2 * self._needed)
        return search.is_complete or len(search.found) <= affordable

    def _require_room(self) -> None:
        found, statement = self.search.found, self._statement
        if self._escape is None and len(found) > RUNAWAY_CHECK and not statement.criterion.horizon:
            self._escape = self._runaway(
                int(statement.env.max_gigabytes * 1e9 / self._bytes_per_state)
            )
        if self._escape:
            raise TooLargeError(self._escape)
        require_room(statement.env, self._size, f"{len(found):,} states")

    def _runaway(self, limit: int) -> str:
        """Repeat each action and event from the newest state for as long as the state grows."""
        simulator, state = self._simulator, self.search.found.states[-1].astype(np.int64)
        run = specialise(_run_away, {**simulator.code, WIDTH: Hint(len(state))})
        end = state.copy()
        action, number = run(simulator.params, simulator.outcomes, state, end, limit)
        if action < 0:
            return ""
        law = self._statement.law
        event = law.listed.values[law.rows(0, action)][number]
        place = self._statement.place(state, 0, action, event if len(event) > 1 else event[0])
        return (
            f"The state escapes to infinity, or further than env.max_gigabytes allows: from "
            f"{place}, repeated, it grows to {shown_state(end)}. To list the states, cap it."
        )


@compiled
def _run_away(params: Events, outcomes: int, first: Ints, end: Ints, limit: int) -> tuple[int, int]:
    """An action and an outcome that lead through more than `limit` states, or -1 twice."""
    state, successor = stack_like(WIDTH, first), stack_like(WIDTH, first)
    budget = 2 * limit
    for action in range(params.actions):
        for number in range(outcomes):
            copy(first, state)
            steps = 0
            while budget > 0 and is_candidate(params, state, 0, action):
                if outcome(params, state, 0, action, number, successor)[0] == 0:
                    break
                if not _size(successor) > _size(state):
                    break
                copy(successor, state)
                steps, budget = steps + 1, budget - 1
                if steps > limit or _size(state) > len(state) * LARGEST_COORDINATE:
                    copy(state, end)
                    return action, number
    return -1, -1


@compiled
def _size(state: Ints) -> int:
    total = 0
    for coordinate in state:
        total += abs(coordinate)
    return total


def event_forms(
    statement: Statement,
    clock_rate: float | None,
    progress: Progress,
    kernels: Mapping[str, Any] | None = None,
) -> Forms:
    """A user's model is tried out and audited first. The tests do that for ours."""
    is_users = not is_built_in(type(statement.env))
    build = partial(simulator_of, statement, kernels or {})
    tried = functools.cache(partial(try_out, statement))
    if is_users:
        with _with_other_faults(statement):
            tried()
    tails = cut_tails(statement, tried, at_once=is_users)
    statement.law.note_cuts()
    if statement.confusion:
        note(statement.confusion)
    audit = Audit(statement, partial(build, Clock()))
    explained = partial(explain, statement, audit.objection)
    if is_users and (reason := _obstacle(statement, audit, *tried())):
        forms = _uncompiled_forms(statement, reason, clock_rate, progress)
    else:
        try:
            clock = _clock(statement, build, clock_rate, progress)
        except FaultError as fault:
            raise explained(fault) from None
        forms = _compiled_forms(statement, build(clock), audit, progress)
    described = partial(_features, statement) if "features" in statement.methods else None
    return forms._replace(
        tails=tails,
        features=described,
        explain=explained,
        marks_ends=statement.ending is not None or not is_users,
        has_dead_ends=statement.has_dead_ends,
        known_end=statement.known_end,
    )


@contextmanager
def _with_other_faults(statement: Statement) -> Iterator[None]:
    """Whoever is told of one fault is told of all that can be found as quickly."""
    try:
        yield
    except InputError as error:
        by_line = {
            text.rpartition("See ")[2]: text for text in [*first_faults(statement), str(error)]
        }
        if len(by_line) == 1 and not statement.obstacles:
            raise
        raise statement.refusal(list(by_line.values())) from error


def _obstacle(statement: Statement, audit: Audit, states: Array, times: Ints) -> str:
    """Why the methods cannot be compiled, if they cannot."""
    if statement.obstacles:
        return f"these lines cannot be compiled:{as_list(statement.obstacles)}"
    try:
        audit.compile()
    except COMPILE_ERRORS as error:
        return why_not_compiled(error, statement)
    try:
        if len(states):
            audit.check(states, times, FIRST_PROBES)
    except MistranslatedError as error:
        return f"compiling it changes an answer. {error}"
    return ""


def _compiled_forms(
    statement: Statement, simulator: CompiledSimulator, audit: Audit, progress: Progress
) -> Forms:
    law, is_users = statement.law, not is_built_in(type(statement.env))
    simulator = with_rare_events(simulator, law, audit.weights if statement.varies else None)
    simulator = with_scenarios(simulator, statement)
    audited = partial(audit.check, count=SIMULATED_PROBES) if is_users else None
    if statement.world:
        return Forms(simulator=lambda: simulator, audit=audited)
    lister = functools.cache(lambda: Lister(statement, simulator, progress))
    is_quick = simulator.actions * law.most_events <= MOST_OUTCOMES_A_STATE
    can_be_listed = law.can_be_listed and simulator.lists_actions and is_quick

    @functools.cache
    def reached() -> Reached:
        if law.is_continuous:
            raise TooLargeError("The model has a continuous law, so its states are not listed.")
        if not simulator.lists_actions:
            raise TooLargeError(f"{spell_count(simulator.actions)} actions are too many to list.")
        if not law.can_be_listed:
            count = spell_count(law.most_events)
            raise TooLargeError(f"A step has {count} joint events, which are too many to list.")
        found = lister().reached
        if is_users:
            audit.check(found.space.places, found.space.times)
        return found

    return Forms(
        simulator=lambda: simulator,
        table=lambda: reached().table(),
        space=lambda: reached().space,
        backup=lambda space: EventBackup(reached(), lister().room, progress),
        exceeds=lambda states: not can_be_listed or lister().exceeds(states),
        clock=(lambda: simulator.params.clock) if statement.is_timed else None,
        restricted="promising" in statement.methods,
        labels=statement.labels,
        audit=audited,
        amounts=partial(compiled_amounts, simulator, len(statement.quantities)),
    )


def _features(statement: Statement, coordinates: Array) -> Floats:
    rows = coordinates.astype(np.int64).tolist()
    width, staged = statement.width, coordinates.shape[1] > statement.width
    own = [statement.call("features", row[:width], stage=row[-1] * staged) for row in rows]
    return np.column_stack([np.ones(len(rows)), np.array(own, float)])


def _clock(statement: Statement, build: _Builder, given: float | None, progress: Progress) -> Clock:
    """It must tick as fast as any state's events, and the simulator refuses one that outruns it."""
    if not statement.is_timed:
        return Clock()
    rate = given or _fastest_rate(statement, build(Clock(np.inf)), progress) or 1.0
    return Clock.ticking_at(rate, statement.criterion)


def _fastest_rate(statement: Statement, simulator: CompiledSimulator, progress: Progress) -> float:
    lister, loop = Lister(statement, simulator, progress), specialise(_fastest, simulator.code)

    def fastest(states: Array) -> float:
        return loop(simulator.params, np.ascontiguousarray(states, np.int64))

    if not lister.exceeds(PILOT_STATES):
        return fastest(lister.search.found.states)
    near = lister.search.found.states
    walked = simulator.explored(PILOT_WALKS, stream(0, "clock")).states
    seen = max(fastest(near), fastest(walked))
    if fastest(near[: len(near) // 4]) == seen:
        return seen
    if not lister.exceeds(LISTED_STATES):
        return fastest(lister.search.found.states)
    return MARGIN * fastest(walked)


@compiled
def _fastest(params: Events, states: Array) -> float:
    fastest = 0.0
    for row in range(len(states)):
        for action in range(params.actions):
            if allows(params, states[row], 0, action):
                fastest = max(fastest, total_weight(params, states[row], 0, action))
    return fastest


def _uncompiled_forms(
    statement: Statement, reason: str, clock_rate: float | None, progress: Progress
) -> Forms:
    if statement.world:
        raise InputError(f"A model with a world cannot run as plain Python, and {reason}")
    too_large = InputError(f"The model is too large to run as plain Python, and {reason}")
    if not statement.law.can_be_listed or has_more_outcomes(statement, UNCOMPILED_OUTCOMES):
        raise too_large
    note(f"The model runs as plain Python, which suits only small ones: {reason}")
    watch = size_watcher(statement.env, progress)

    def check_size(states: int, outcomes: int) -> None:
        if outcomes > UNCOMPILED_OUTCOMES:
            raise too_large
        watch(states, outcomes)

    explorer = partial(interpreted_explorer, statement, check_size)

    if not statement.is_timed:
        return Forms(
            table=maximising(statement.env, explorer(partial(entries, statement, Clock())).table),
            labels=statement.labels,
            amounts=partial(interpreted_amounts, statement, Clock()),
        )
    totals = [0.0]

    def jumps(state: Any, stage: int) -> Iterator[Entry]:
        for action in allowed_actions(statement, state, stage):
            totals.append(sum(rate for _, rate in weighted_events(statement, state, action, stage)))
        yield from entries(
            statement, Clock(max(*totals[-len(statement.labels) :], 1.0)), state, stage
        )

    explorer(jumps).table()
    clock = Clock.ticking_at(max(*totals, clock_rate or 0.0) or 1.0, statement.criterion)
    table = maximising(statement.env, explorer(partial(entries, statement, clock)).table)
    amounts = partial(interpreted_amounts, statement, clock)
    return Forms(table=table, clock=lambda: clock.rate, labels=statement.labels, amounts=amounts)
