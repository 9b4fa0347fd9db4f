"""Everything that is derived from an event model's statement."""

import functools
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np

from adprun.compiling.linking import COMPILE_ERRORS, specialise
from adprun.compiling.loops import compiled
from adprun.compiling.streams import stream
from adprun.core.arrays import Array, Floats
from adprun.core.environment import Forms, is_built_in
from adprun.core.errors import InputError, TooLargeError, note, spell_count
from adprun.core.monitor import Progress
from adprun.models.clock import Clock
from adprun.models.events.audit import Audit
from adprun.models.events.backup import EventBackup
from adprun.models.events.compiling import simulator_of, why_not_compiled
from adprun.models.events.interpreted import entries, explain, feasible, try_out, weighted_events
from adprun.models.events.listing import Lister
from adprun.models.events.statement import Statement
from adprun.models.events.stepping import total_weight
from adprun.models.events.tails import deepen_cuts, tail_weight
from adprun.models.events.tilting import with_rare_events
from adprun.models.exploring import Entry, Explorer, size_watcher
from adprun.models.faults import FaultError, shown_state
from adprun.models.hooks import ExploredEnvironment
from adprun.models.model import LISTED_STATES
from adprun.models.reached import Reached
from adprun.models.simulator import CompiledSimulator, action_count, is_permitted

FIRST_PROBES = 500
PILOT_STATES = 50_000
PILOT_WALKS = 5_000
MARGIN = 2.0  # on the fastest rate that was seen, where it was still rising
UNCOMPILED_OUTCOMES = 1_000_000


def event_forms(env: ExploredEnvironment, clock_rate: float | None, progress: Progress) -> Forms:
    statement = Statement(env)
    staged, is_users = statement.criterion.kind == "finite", not is_built_in(type(env))
    tried = np.array([[*step.state, *[step.stage] * staged] for step in try_out(statement)])
    if is_users:
        deepen_cuts(statement, tried)
    statement.law.note_cuts()
    audit = Audit(statement, _compiled(statement, Clock()))
    explained = partial(explain, statement, audit.objection)
    try:
        audit.compile()
    except COMPILE_ERRORS as error:
        reason = why_not_compiled(error, statement)
        forms = _uncompiled_forms(statement, reason, clock_rate, progress)
    else:
        if len(tried) and is_users:
            audit.check(tried, FIRST_PROBES)
        try:
            clock = _clock(statement, clock_rate, progress)
        except FaultError as fault:
            raise explained(fault) from None
        forms = _compiled_forms(statement, clock, audit, progress)
    described = partial(_features, statement) if "features" in statement.methods else None
    near = functools.cache(partial(tail_weight, statement, tried))

    def tails(far: Array | None) -> float:
        return max(near(), 0.0 if far is None else tail_weight(statement, far))

    is_cut = any(part.sides for stage in statement.law.stages for part in stage)
    if is_cut and is_users:
        near()  # a reward without a mean is refused at once
    return forms._replace(features=described, explain=explained, tails=tails if is_cut else None)


def _compiled(statement: Statement, clock: Clock) -> CompiledSimulator:
    sign = 1.0 if statement.env.direction() == "max" else -1.0
    return CompiledSimulator(simulator_of(statement, clock), sign)


def _compiled_forms(statement: Statement, clock: Clock, audit: Audit, progress: Progress) -> Forms:
    simulator, weigh = _compiled(statement, clock), audit.weights if statement.varies else None
    given = with_rare_events(simulator.source, statement.law, weigh)
    check = None if is_built_in(type(statement.env)) else audit.check
    forms = Forms(
        simulator=lambda: given,
        clock=(lambda: clock.rate) if statement.is_timed else None,
        restricted="promising" in statement.methods,
        audit=check,
    )
    lister = functools.cache(lambda: Lister(statement, simulator, progress))

    @functools.cache
    def reached() -> Reached:
        if not statement.law.can_be_listed:
            count = spell_count(statement.law.most_events)
            raise TooLargeError(f"A step has {count} joint events, which are too many to list.")
        if check:
            check(lister().reached.space.coordinates)
        return lister().reached

    return forms._replace(
        table=lambda: reached().table() if simulator.sign > 0 else reached().table().negated(),
        space=lambda: reached().space,
        backup=lambda space: EventBackup(reached(), lister().room),
        exceeds=lambda states: not statement.law.can_be_listed or lister().exceeds(states),
    )


def _features(statement: Statement, coordinates: Array) -> Floats:
    rows = coordinates.astype(np.int64).tolist()
    width, staged = statement.width, coordinates.shape[1] > statement.width
    own = [statement.call("features", row[:width], stage=row[-1] * staged) for row in rows]
    return np.column_stack([np.ones(len(rows)), np.array(own, float)])


def _clock(statement: Statement, given: float | None, progress: Progress) -> Clock:
    """It must tick as fast as any state's events, and the simulator refuses one that outruns it."""
    if not statement.is_timed:
        return Clock()
    return Clock.ticking_at(given or _fastest_rate(statement, progress) or 1.0, statement.criterion)


def _fastest_rate(statement: Statement, progress: Progress) -> float:
    simulator = _compiled(statement, Clock(np.inf))
    lister, loop = Lister(statement, simulator, progress), specialise(_fastest, simulator.code)

    def fastest(states: Array) -> float:
        return loop(simulator.data.params, np.ascontiguousarray(states, np.int64))

    if not lister.exceeds(PILOT_STATES):
        return fastest(lister.search.found.states)
    near = lister.search.found.states
    walked = simulator.explored(PILOT_WALKS, stream(0, "clock"))[0]
    seen = max(fastest(near), fastest(walked))
    if fastest(near[: len(near) // 4]) == seen:
        return seen
    if not lister.exceeds(LISTED_STATES):
        return fastest(lister.search.found.states)
    return MARGIN * fastest(walked)


@compiled
def _fastest(params: Any, states: Array) -> float:
    fastest = 0.0
    for state in states:
        for action in range(action_count(params, state)):
            if is_permitted(params, state, action):
                fastest = max(fastest, total_weight(params, state, action))
    return fastest


def _uncompiled_forms(
    statement: Statement, reason: str, clock_rate: float | None, progress: Progress
) -> Forms:
    note(f"The model runs as plain Python, which suits only small ones: {reason}")
    watch = size_watcher(statement.env, progress)

    def check_size(states: int, outcomes: int) -> None:
        if outcomes > UNCOMPILED_OUTCOMES or not statement.law.can_be_listed:
            raise InputError(f"The model is too large to run as plain Python, and {reason}")
        watch(states, outcomes)

    def explorer(steps: Callable[[Any, int], Iterable[Entry]]) -> Explorer:
        check_size(0, 0)
        paid = "terminal_reward" in statement.methods
        return Explorer(
            entries=steps,
            start=dict(statement.start.items()),
            horizon=statement.criterion.horizon,
            staged=statement.depends_on_stage,
            check_size=check_size,
            readings=statement.readings,
            may_change=False,
            final=partial(statement.call, "terminal_reward") if paid else None,
            names=lambda state: shown_state(np.array(state)),
        )

    if not statement.is_timed:
        return Forms(
            table=explorer(partial(entries, statement, Clock())).table, labels=statement.labels
        )
    totals = [0.0]

    def jumps(state: Any, stage: int) -> Iterator[Entry]:
        for action in feasible(statement, state, stage):
            totals.append(sum(rate for _, rate in weighted_events(statement, state, action, stage)))
        yield from entries(
            statement, Clock(max(*totals[-len(statement.labels) :], 1.0)), state, stage
        )

    explorer(jumps).table()
    clock = Clock.ticking_at(max(*totals, clock_rate or 0.0) or 1.0, statement.criterion)
    table = explorer(partial(entries, statement, clock)).table
    return Forms(table=table, clock=lambda: clock.rate, labels=statement.labels)
