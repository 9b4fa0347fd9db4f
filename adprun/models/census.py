"""Showing that a model has too many states by stepping through them, without its table."""

from adprun.compiling.loops import compiled
from adprun.compiling.streams import Stream, stream
from adprun.core.arrays import Array, Ints
from adprun.models.simulator import CompiledSimulator, SimulatorData, action_count, copy, step
from adprun.tables.growing import GrowingIndex, add_state
from adprun.tables.index import StateIndex

DRAWS = (1, 4, 16)  # for each state and action, in successive rounds
STATES_PER_CALL = 100_000


def reaches_more_than(simulator: CompiledSimulator, limit: int) -> bool:
    """True is certain. False may be wrong, since sampling can miss states."""
    found, rng = GrowingIndex(simulator.width), stream(0, "census")
    visit = simulator.checked(_visit)
    for draws in DRAWS:
        done = -len(simulator.data.starts)
        while done < len(found) <= limit:
            last = done + STATES_PER_CALL
            done = visit(
                simulator.data, found.index, found.count, draws, rng, simulator.blank(2), done, last
            )
            if done < min(last, len(found)):
                found.grow()
    return len(found) > limit


@compiled
def _visit(
    simulator: SimulatorData,
    index: StateIndex,
    count: Ints,
    draws: int,
    rng: Stream,
    work: Array,
    first: int,
    last: int,
) -> int:
    """Add some successors of each position, or a start for a negative one. Returns the next."""
    state, successor = work[0], work[1]
    for position in range(first, last):
        if position == count[0]:
            return position
        if position < 0:
            if add_state(index, count, simulator.starts[position]) < 0:
                return position
            continue
        copy(index.states[position], state)
        for attempt in range(draws * action_count(simulator.params, state)):
            step(simulator.params, state, attempt // draws, rng, successor)
            if add_state(index, count, successor) < 0:
                return position
    return last
