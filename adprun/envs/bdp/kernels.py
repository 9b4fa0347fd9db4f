"""Short cuts for the pricing model, whose classes move independently and fill a simplex."""

from typing import Any

import numpy as np
from scipy import sparse

from adprun.compiling.linking import specialise
from adprun.compiling.loops import compiled
from adprun.compiling.streams import Stream, uniform
from adprun.core.arrays import Floats, Ints
from adprun.models.events.stepping import Events
from adprun.models.simulator import CompiledSimulator, copy, marginals
from adprun.tables.index import StateIndex, index_states, locate
from adprun.tables.mdp import Mdp
from adprun.tables.space import StateSpace
from adprun.tables.table import Table


@compiled
def _mean_reward(model: Events, state: Ints, time: int, action: int, rng: Any, out: Ints) -> float:
    income = 0.0
    for j in range(len(state)):
        income += model.own.prices[j] * state[j]
    return income


@compiled
def _marginals(model: Events, state: Ints, action: int, outcomes: Ints, chances: Floats) -> float:
    for j in range(len(state)):
        up = model.own.birth[j] if j + 1 == action else 0.0
        down = model.own.death[j] if state[j] > 0 else 0.0
        outcomes[j, 0], outcomes[j, 1], outcomes[j, 2] = state[j] - 1, state[j], state[j] + 1
        chances[j, 0], chances[j, 1], chances[j, 2] = down, 1 - up - down, up
    return _mean_reward(model, state, 0, action, None, state)


@compiled
def _explore(model: Events, rng: Stream, out: Ints) -> None:
    """Stars and bars: m distinct places among N + m, kept sorted, leave the gaps h."""
    for drawn in range(len(out)):
        place, rank = int(uniform(rng) * (model.own.resources + len(out) - drawn)), 0
        while rank < drawn and out[rank] <= place:
            place, rank = place + 1, rank + 1
        for j in range(drawn, rank, -1):
            out[j] = out[j - 1]
        out[rank] = place
    for j in range(len(out) - 1, 0, -1):
        out[j] -= out[j - 1] + 1


KERNELS = {
    "mean_reward": _mean_reward,
    "marginals": _marginals,
    "explore": _explore,
    "lists_quickly": False,
    "may_end": False,
    "shows_stage": False,
    "stored_params": [f"model.own.{name}" for name in ("resources", "prices", "birth", "death")],
}


def table_of_marginals(space: StateSpace, simulator: CompiledSimulator) -> Table:
    """Only the events that can happen are listed, which with many classes are few."""
    index, loop = index_states(space.coordinates), specialise(_write_rows, simulator.code)
    ids, width = space.pair_actions(), simulator.width
    # A class may lose a customer if it has any, and one class may gain one.
    longest = 2 ** np.count_nonzero(space.coordinates, axis=1) * (2 * np.diff(space.first_pair) - 1)
    first, reward = np.zeros(space.pairs + 1, np.int64), np.zeros(space.pairs)
    successor, chance = np.empty(longest.sum(), np.int32), np.empty(longest.sum())
    work = (
        *simulator.blank(2),
        np.zeros((width, 3), np.int64),
        np.zeros((width, 3)),
        np.zeros(width, np.int64),
    )
    loop(simulator.params, index, space.first_pair, ids, work, first, successor, chance, reward)
    parts = chance[: first[-1]], successor[: first[-1]], first.astype(np.int32)
    moves = sparse.csr_array(parts, (space.pairs, len(space)))
    moves.sort_indices()
    return Table(space, Mdp(space.first_pair, moves, reward))


@compiled
def _write_rows(
    params: Any,
    index: StateIndex,
    first_pair: Ints,
    ids: Ints,
    work: Any,
    first: Ints,
    successor: Ints,
    chance: Floats,
    reward: Floats,
) -> None:
    state, reached, outcomes, chances, digits = work
    for position in range(len(index.states)):
        copy(index.states[position], state)
        for pair in range(first_pair[position], first_pair[position + 1]):
            reward[pair], entry = (
                marginals(params, state, ids[pair], outcomes, chances),
                first[pair],
            )
            for j in range(len(state)):
                digits[j] = _next_possible(chances[j], -1)
            carried = 0
            while carried < len(state):  # count through the possible outcomes, as an odometer does
                chance[entry] = 1.0
                for j in range(len(state)):
                    reached[j] = outcomes[j, digits[j]]
                    chance[entry] *= chances[j, digits[j]]
                successor[entry], entry, carried = locate(index, reached, 0), entry + 1, 0
                while carried < len(state):
                    digits[carried] = _next_possible(chances[carried], digits[carried])
                    if digits[carried] < 3:
                        break
                    digits[carried] = _next_possible(chances[carried], -1)
                    carried += 1
            first[pair + 1] = entry


@compiled
def _next_possible(chances: Floats, after: int) -> int:
    digit = after + 1
    while digit < len(chances) and chances[digit] <= 0:
        digit += 1
    return digit
