"""Everything that is derived from an event model's statement. States are listed only as needed."""

import functools
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from adprun.compiling.linking import COMPILE_ERRORS, specialise
from adprun.compiling.loops import compiled
from adprun.compiling.streams import stream
from adprun.core.arrays import Array, Floats, Ints
from adprun.core.environment import Forms, is_built_in, maximising
from adprun.core.errors import InputError, TooLargeError, note, spell_count
from adprun.core.monitor import Progress
from adprun.models.clock import Clock
from adprun.models.events.audit import Audit, MistranslatedError
from adprun.models.events.backup import EventBackup
from adprun.models.events.compiling import simulator_of, why_not_compiled
from adprun.models.events.counting import (
    compiled_amounts,
    compiled_rates,
    interpreted_amounts,
    interpreted_rates,
)
from adprun.models.events.discretising import Discretisation
from adprun.models.events.interpreted import (
    allowed_actions,
    entries,
    explain,
    first_faults,
    has_more_outcomes,
    interpreted_explorer,
    line_blamed,
    try_out,
    weighted_events,
)
from adprun.models.events.listing import MOST_OUTCOMES_A_STATE, Lister
from adprun.models.events.rare import cut_tails, with_rare_events
from adprun.models.events.scenarios import with_scenarios
from adprun.models.events.small import SmallBackup, SmallSearch
from adprun.models.events.statement import Statement, as_list
from adprun.models.events.stepping import Events, allows, total_weight
from adprun.models.exploring import Entry, size_watcher
from adprun.models.faults import FaultError
from adprun.models.model import LISTED_STATES
from adprun.models.search import Reached
from adprun.models.simulator import CompiledSimulator

# The audit compares this many steps before any work, and this many after each simulation. More
# would find rarer differences between Python and the compiled code.
FIRST_PROBES = 500
SIMULATED_PROBES = 1_000
# The clock's rate is sought among this many states near the start, and the ends of this many walks.
PILOT_STATES = 50_000
PILOT_WALKS = 5_000
# Where the rates were still rising, the clock ticks this many times faster than the fastest seen.
# More makes outrunning it rarer, and wastes more ticks.
MARGIN = 2.0
# And this many times faster, for what may lie between the points or the times that were tried.
BETWEEN_POINTS = 1.1
# A model that cannot be compiled runs as plain Python up to this many outcomes.
UNCOMPILED_OUTCOMES = 1_000_000
# Beyond this many, it lists no state that a finite horizon leaves out of reach.
SPARE_OUTCOMES = 20_000

_Builder: TypeAlias = Callable[[Clock], CompiledSimulator]


def event_forms(
    statement: Statement,
    clock_rate: float | None,
    progress: Progress,
    kernels: Mapping[str, Any] | None = None,
    may_stay_plain: bool = False,
) -> Forms:
    """Return the statement's forms: compiled if that can be done, and else by plain Python.

    A user's model is tried out and audited first. The tests do that for ours, which may also bring
    `kernels` that are tuned by hand. A small one that `may_stay_plain` is listed in Python, and is
    compiled only if it comes to be simulated.
    """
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
    small = SmallSearch.of(statement, clock_rate) if may_stay_plain else None
    if small:
        obstacle = functools.cache(lambda: _obstacle(statement, audit, *tried()))
        forms = _small_forms(statement, small, build(small.clock), audit, obstacle, progress)
    elif is_users and (reason := _obstacle(statement, audit, *tried())):
        forms = _uncompiled_forms(statement, reason, clock_rate, progress)
    else:
        try:
            clock = _clock(statement, build, clock_rate, progress)
        except FaultError as fault:
            raise explained(fault) from None
        forms = _compiled_forms(statement, build(clock), audit, progress)
    if "reward_rate" in statement.methods:
        forms = forms._replace(pair_rates=partial(interpreted_rates, statement))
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
    """Add to an error all the other faults that can be found as quickly, one for each line."""
    try:
        yield
    except InputError as error:
        by_line = {line_blamed(fault): str(fault) for fault in [*first_faults(statement), error]}
        if len(by_line) == 1 and not statement.obstacles:
            raise
        raise statement.refusal(list(by_line.values())) from error


def _obstacle(statement: Statement, audit: Audit, states: Array, times: Ints) -> str:
    """Return why the methods cannot be compiled, or no text if they can."""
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
    """Return the forms that rest on a compiled simulator. States are listed when needed."""
    law = statement.law
    is_users = not is_built_in(type(statement.env))
    simulator = with_rare_events(simulator, law, audit.weights if statement.varies else None)
    simulator = with_scenarios(simulator, statement)
    audited = partial(audit.check, count=SIMULATED_PROBES) if is_users else None
    rates = partial(compiled_rates, simulator) if "reward_rate" in statement.methods else None
    simulated = Forms(
        simulator=lambda: simulator, audit=audited, grid=statement.grid, state_rates=rates
    )
    if statement.world:
        return simulated
    clock = (lambda: simulator.params.clock) if statement.is_timed else None
    amounts = partial(compiled_amounts, simulator, len(statement.quantities))
    discretisation = None
    if law.is_continuous or not statement.layout.is_whole:
        discretisation = Discretisation(statement, simulator, progress)
    if not statement.layout.is_whole:
        return simulated._replace(
            clock=clock,
            criterion=statement.criterion,
            discretisation=discretisation,
            why_unlisted="the state holds real numbers" if statement.grid else "time is continuous",
            labels=statement.labels,
            amounts=amounts,
        )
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
        clock=clock,
        discretisation=discretisation,
        why_unlisted="an event has a continuous law" if law.is_continuous else "",
        restricted="promising" in statement.methods,
        labels=statement.labels,
        audit=audited,
        amounts=amounts,
        state_rates=rates,
    )


def _small_forms(
    statement: Statement,
    search: SmallSearch,
    simulator: CompiledSimulator,
    audit: Audit,
    obstacle: Callable[[], str],
    progress: Progress,
) -> Forms:
    """Return the compiled model's forms, with those that list its states done in plain Python."""
    reached = Reached(search, simulator)
    table = functools.cache(reached.table)

    @functools.cache
    def compile_late() -> str:
        if not obstacle():
            audit.check(reached.space.places, reached.space.times)
        return obstacle()

    def vouch() -> None:
        if reason := compile_late():
            raise InputError(f"The model cannot be simulated, since {reason}")

    return _compiled_forms(statement, replace(simulator, vouch=vouch), audit, progress)._replace(
        table=table,
        space=lambda: reached.space,
        backup=lambda space: SmallBackup(table().mdp),
        exceeds=lambda states: len(reached.space) > states,
        amounts=partial(interpreted_amounts, statement, search.clock),
        compile_late=compile_late,
    )


def _features(statement: Statement, coordinates: Array) -> Floats:
    """Return a constant and the model's own features, in a row for each listed state."""
    width = statement.width
    is_staged = coordinates.shape[1] > width
    rows = [
        statement.call("features", row[:width], stage=row[-1] if is_staged else 0)
        for row in coordinates.astype(np.int64).tolist()
    ]
    return np.column_stack([np.ones(len(rows)), np.array(rows, float)])


def _clock(statement: Statement, build: _Builder, given: float | None, progress: Progress) -> Clock:
    """Return a clock as fast as any state's events. The simulator refuses a faster state."""
    if not statement.is_timed:
        return Clock()
    rate = given or _fastest_rate(statement, build(Clock(np.inf)), progress) or 1.0
    return Clock.ticking_at(rate, statement.criterion)


def _fastest_rate(statement: Statement, simulator: CompiledSimulator, progress: Progress) -> float:
    """Return the greatest sum of rates in any state; or if they are too many, a guess above it."""
    if not statement.layout.is_whole:
        return _fastest_real_rate(statement, simulator, progress)
    lister = Lister(statement, simulator, progress)
    loop = specialise(_fastest, simulator.code)

    def fastest(states: Array) -> float:
        return loop(simulator.params, np.ascontiguousarray(states, np.int64))

    if not lister.exceeds(PILOT_STATES):
        return fastest(lister.search.found.states)
    near = lister.search.found.states
    walked = simulator.explored(simulator.afforded(PILOT_WALKS, 100), stream(0, "clock")).states
    seen = max(fastest(near), fastest(walked))
    if fastest(near[: len(near) // 4]) == seen:
        return seen
    if not lister.exceeds(LISTED_STATES):
        return fastest(lister.search.found.states)
    return MARGIN * fastest(walked)


def _fastest_real_rate(
    statement: Statement, simulator: CompiledSimulator, progress: Progress
) -> float:
    """Return a guess above the greatest sum of rates, where only some states or times are tried."""
    fastest, is_complete = Discretisation(statement, simulator, progress).fastest_rate()
    if is_complete:
        return BETWEEN_POINTS * fastest
    walked = simulator.explored(simulator.afforded(PILOT_WALKS, 100), stream(0, "clock"))
    states = np.ascontiguousarray(walked.states[~walked.ended])
    return MARGIN * max(fastest, specialise(_fastest, simulator.code)(simulator.params, states))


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
    """Return a table that is listed in plain Python, for a small model that cannot be compiled."""
    if not statement.layout.is_whole:
        feature = (
            "a world" if statement.world else "a grid" if statement.grid else "rates over time"
        )
        raise InputError(f"A model with {feature} cannot run as plain Python, and {reason}")
    too_large = InputError(f"The model is too large to run as plain Python, and {reason}")
    if not statement.law.can_be_listed or has_more_outcomes(statement, UNCOMPILED_OUTCOMES):
        raise too_large
    note(f"The model runs as plain Python, which suits only small ones: {reason}")
    watch = size_watcher(statement.env, progress)

    def check_size(states: int, outcomes: int) -> None:
        if outcomes > UNCOMPILED_OUTCOMES:
            raise too_large
        watch(states, outcomes)

    explorer = partial(interpreted_explorer, statement, check_size, spare_outcomes=SPARE_OUTCOMES)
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
