"""What each listed pair of an event model adds to each quantity, and what its reward rates are."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from adprun.compiling.loops import compiled
from adprun.core.arrays import Array, Floats, Ints, owners
from adprun.models.clock import Clock
from adprun.models.events.interpreted import blamed_on, flowing, weighted_events
from adprun.models.events.statement import Statement
from adprun.models.events.stepping import flow_until_tick
from adprun.models.simulator import CompiledSimulator, outcome
from adprun.tables.space import StateSpace, labelled_pairs


def compiled_amounts(simulator: CompiledSimulator, count: int, space: StateSpace) -> Floats:
    """Return each pair's mean amount of each quantity, counted by the simulator as its reward."""
    ids = space.pair_actions().astype(np.int64)
    listed = np.ascontiguousarray(space.places, np.int64), space.stages(), owners(space.first_pair)
    loop = simulator.filled(_mean_rewards)
    amounts = np.zeros((count, space.pairs))
    for number, out in enumerate(amounts):
        params = simulator.params._replace(counted=number)
        loop(params, simulator.outcomes, *listed, ids, simulator.blank(1)[0], out)
    return simulator.sign * amounts.T


@compiled
def _mean_rewards(
    params: Any,
    outcomes: int,
    states: Array,
    times: Ints,
    owner: Ints,
    ids: Ints,
    room: Ints,
    out: Floats,
) -> None:
    for pair in range(len(ids)):
        state = states[owner[pair]]
        time = times[owner[pair]]
        for number in range(outcomes if ids[pair] < params.actions else 0):
            chance, amount = outcome(params, state, time, ids[pair], number, room)
            out[pair] += chance * amount


def interpreted_amounts(statement: Statement, clock: Clock, space: StateSpace) -> Floats:
    """Return the same for a model that runs as plain Python."""
    amounts = np.zeros((space.pairs, len(statement.quantities)))
    for pair, state, action, stage in _numbered_pairs(statement, space):
        amounts[pair] = mean_amounts(statement, clock, state, action, stage)
    return amounts


def mean_amounts(
    statement: Statement, clock: Clock, state: Any, action: int, stage: int
) -> list[float]:
    """Return what one step adds to each quantity, on average."""
    events = weighted_events(statement, state, action, stage)
    amounts = []
    for name in statement.quantities:
        with blamed_on(statement, state, stage, action):
            if statement.takes(name, "event"):
                met = (w * statement.call(name, state, action, e, stage=stage) for e, w in events)
                amounts.append(clock.lump / clock.rate * sum(met))
            else:
                share = clock.flow if statement.is_timed else 1.0
                amounts.append(share * statement.call(name, state, action, stage=stage))
    return amounts


def _numbered_pairs(statement: Statement, space: StateSpace) -> Iterator[tuple[int, Any, int, int]]:
    """Yield what `labelled_pairs` does, with each action as its position."""
    position = {label: k for k, label in enumerate(statement.labels)}
    for pair, state, label, stage in labelled_pairs(space):
        yield pair, state, position[label], stage


def interpreted_rates(statement: Statement, space: StateSpace) -> Floats:
    """Return each listed pair's reward rate."""
    rates = np.zeros(space.pairs)
    for pair, state, action, _ in _numbered_pairs(statement, space):
        rates[pair] = flowing(statement, state, action)
    return rates


def compiled_rates(simulator: CompiledSimulator, states: Array, actions: Ints) -> Floats:
    """Return the reward rate in each of these states, under its action."""
    rates = np.zeros(len(states))
    simulator.filled(_write_rates)(simulator.params._replace(flow=1.0), states, actions, rates)
    return rates


@compiled
def _write_rates(params: Any, states: Array, actions: Ints, out: Floats) -> None:
    for row in range(len(states)):
        out[row] = flow_until_tick(params, states[row], 0, actions[row])
