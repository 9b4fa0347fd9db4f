"""What each listed pair of an event model adds to the quantities of its limits."""

from typing import Any

import numpy as np

from adprun.compiling.loops import compiled
from adprun.core.arrays import Array, Floats, Ints, owners
from adprun.models.clock import Clock
from adprun.models.events.interpreted import blamed_on, weighted_events
from adprun.models.events.statement import Statement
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
    position = {label: k for k, label in enumerate(statement.labels)}
    for pair, state, label, stage in labelled_pairs(space):
        action = position[label]
        events = weighted_events(statement, state, action, stage)
        for number, name in enumerate(statement.quantities):
            with blamed_on(statement, state, stage, action):
                if not statement.takes(name, "event"):
                    share = clock.flow if statement.is_timed else 1.0
                    amounts[pair, number] = share * statement.call(name, state, action, stage=stage)
                else:
                    met = (
                        w * statement.call(name, state, action, e, stage=stage) for e, w in events
                    )
                    amounts[pair, number] = clock.lump / clock.rate * sum(met)
    return amounts
