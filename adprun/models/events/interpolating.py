"""Compiled code for the finite model that stands for an event model (see `discretising`).

Its states are the places of a mesh, and perhaps two *sinks*. A step is the true model's, from the
place's own state. If the next state has ended, it goes to a sink, and is paid there and then what
it truly has to come. Otherwise it goes to each corner around it, with that corner's weight.
"""

from typing import NamedTuple

import numpy as np

from adprun.compiling.intrinsics import stack_vector
from adprun.compiling.loops import compiled, constant
from adprun.core.arrays import Bools, Floats, Ints
from adprun.models.events.stepping import KEEPS_TIME, TIMED, Events, total_weight
from adprun.models.mesh import (
    CORNERS,
    WHOLES,
    Mesh,
    as_bits,
    first_place,
    write_corners,
    write_place,
    write_wholes,
)
from adprun.models.simulator import (
    end_penalty,
    feasible,
    final_reward,
    has_ended,
    is_candidate,
    outcome,
)
from adprun.tables.index import add_state

VECTOR_WIDTH = constant()  # the length of a simulator's state

# What `explore` keeps count of.
TRIED = 0  # outcomes
FASTEST = 1  # the greatest sum of rates


class Places(NamedTuple):
    """A finite model's states and pairs. Among layers, each stage has them all in turn."""

    params: Events  # whose listed events are the cells, if a law is continuous
    outcomes: int
    mesh: Mesh
    size: int  # the number of places, after which come the sinks
    layer: int  # the number of states at a stage
    is_layered: bool
    discount: float
    tick: float  # the length of a step, if the model keeps time
    first_pair: Ints = np.zeros(1, np.int64)
    ids: Ints = np.zeros(0, np.int32)  # a terminal state's is the number of actions


class Rows(NamedTuple):
    """Room for the sparse rows of some pairs."""

    lengths: Ints
    rewards: Floats
    columns: Ints
    chances: Floats
    entry_of: Ints  # by a state's place in its layer. It is never cleared, but checked.


class Standing(NamedTuple):
    """For each state: how many actions it has, its terminal reward, and if it is a dead end."""

    counts: Ints
    final: Floats
    is_dead_end: Bools


@compiled
def _write_state(places: Places, place: int, stage: int, out: Ints) -> None:
    write_place(places.mesh, place, out)
    if KEEPS_TIME:
        out[-1] = as_bits((stage + 0.5) * places.tick)


@compiled
def explore(
    places: Places,
    used: Ints,
    numbers: tuple[int, int],
    stages: tuple[int, int],
    is_wanted: Bools,
    is_reached: Bools,
    most_tried: float,
    tally: Floats,
) -> int:
    """Add to the mesh all whole values that some of its own lead to, at any of these stages.

    It takes those in a range of `numbers` that are wanted, until so many outcomes are tried. It
    returns the number to go on from, or -1 if the mesh is full.
    """
    params = places.params
    mesh = places.mesh
    state = stack_vector(VECTOR_WIDTH, used)
    successor = stack_vector(VECTOR_WIDTH, used)
    wholes = stack_vector(WHOLES, used)
    number = numbers[0]
    while number < min(numbers[1], used[0]) and tally[TRIED] < most_tried:
        for node in range(mesh.nodes if is_wanted[number] else 0):
            for stage in range(stages[0], stages[1]):
                _write_state(places, number * mesh.nodes + node, stage, state)
                later = stage + 1 if places.is_layered else 0
                for action in range(params.actions):
                    if not is_candidate(params, state, stage, action):
                        continue
                    tally[TRIED] += places.outcomes
                    if TIMED:
                        rate = total_weight(params, state, stage, action)
                        tally[FASTEST] = max(tally[FASTEST], rate)
                    for event in range(places.outcomes if WHOLES else 0):
                        chance, _ = outcome(params, state, stage, action, event, successor)
                        if chance > 0 and not has_ended(params, successor, later):
                            write_wholes(successor, wholes)
                            found = add_state(mesh.wholes, used, wholes, 0)
                            if found < 0:
                                return -1
                            is_reached[found] = True
        number += 1
    return number


@compiled
def list_pairs(places: Places, is_live: Bools, pays: bool, standing: Standing, ids: Ints) -> int:
    """Write every state's standing, and its actions' ids in turn. Return how many those are.

    The model is asked only about whole values that are live, at a stage or at all. If it `pays`
    a terminal reward, that is found wherever a path may come to be paid it.
    """
    params = places.params
    state = stack_vector(VECTOR_WIDTH, standing.counts)
    room = np.int64(params.actions)
    pairs = 0
    for position in range(len(standing.counts)):
        stage, place = divmod(position, places.layer)
        count = 0
        if place < places.size:
            _write_state(places, place, stage, state)
            is_asked = is_live[stage, place // places.mesh.nodes]
            if is_asked:
                count = feasible(params, state, stage, ids[pairs : pairs + room])
                standing.is_dead_end[position] = not count and end_penalty(params, state, stage) < 0
            if pays and (not places.is_layered or (is_asked and not count)):
                standing.final[position] = final_reward(params, state)
        if not count:
            ids[pairs] = params.actions
        standing.counts[position] = count
        pairs += max(count, 1)
    return pairs


@compiled
def _outcome(
    places: Places, state: Ints, stage: int, action: int, event: int, to: Ints, weights: Floats
) -> tuple[float, float]:
    """Return an outcome's chance and reward. Write the places that it is shared among."""
    params = places.params
    successor = stack_vector(VECTOR_WIDTH, state)
    chance, reward = outcome(params, state, stage, action, event, successor)
    if not chance > 0:
        return 0.0, 0.0
    later = stage + 1 if places.is_layered else 0
    if has_ended(params, successor, later):
        is_dead_end = end_penalty(params, successor, later) < 0
        for corner in range(CORNERS):
            to[corner] = places.size + is_dead_end
            weights[corner] = corner == 0
        if params.horizon and not is_dead_end:
            waited = places.discount ** float(params.horizon - stage)
            reward += waited * final_reward(params, successor)
        return chance, reward
    write_corners(places.mesh, successor, False, to, weights)
    first = first_place(places.mesh, successor, False)
    for corner in range(CORNERS):
        to[corner] += first
    return chance, reward


@compiled
def write_rows(places: Places, first: int, last: int, rows: Rows) -> int:
    """Write the rows of some states' pairs, and return how many entries they have."""
    state = stack_vector(VECTOR_WIDTH, places.first_pair)
    to = stack_vector(CORNERS, places.first_pair)
    weights = stack_vector(CORNERS, rows.chances)
    row = 0
    ends = 0
    for position in range(first, last):
        stage, place = divmod(position, places.layer)
        _write_state(places, min(place, places.size - 1), stage, state)
        next_layer = (stage + 1) * places.layer if places.is_layered else 0
        for pair in range(places.first_pair[position], places.first_pair[position + 1]):
            action = int(np.int64(places.ids[pair]))
            begins = ends
            mean = 0.0
            total = 0.0
            for event in range(places.outcomes if action < places.params.actions else 0):
                chance, reward = _outcome(places, state, stage, action, event, to, weights)
                mean += chance * reward
                total += chance
                for corner in range(CORNERS if chance else 0):
                    if weights[corner]:
                        share = chance * weights[corner]
                        ends = _add_entry(rows, begins, ends, to[corner], next_layer, share)
            if not total:  # a terminal state stays put
                total = 1.0
                ends = _add_entry(rows, begins, ends, place, position - place, 1.0)
            for entry in range(np.uint64(begins), np.uint64(ends)):
                rows.chances[entry] /= total
            rows.lengths[row] = ends - begins
            rows.rewards[row] = mean / total
            row += 1
    return ends


@compiled
def _add_entry(rows: Rows, begins: int, ends: int, place: int, layer: int, chance: float) -> int:
    """Add a chance to the row that runs between two entries, and return where that now ends."""
    entry = np.int64(rows.entry_of[np.uint64(place)])
    if begins <= entry < ends and rows.columns[np.uint64(entry)] == layer + place:
        rows.chances[np.uint64(entry)] += chance
        return ends
    rows.entry_of[np.uint64(place)] = ends
    rows.columns[np.uint64(ends)] = layer + place
    rows.chances[np.uint64(ends)] = chance
    return ends + 1


@compiled
def layered_worth(
    places: Places, position: int, pair: int, discount: float, values: Floats
) -> float:
    """Return a pair's reward + discount E[values] among layers, by calling the model."""
    action = int(np.int64(places.ids[pair]))
    if action == places.params.actions:
        return float(discount * values[position])
    state = stack_vector(VECTOR_WIDTH, places.first_pair)
    to = stack_vector(CORNERS, places.first_pair)
    weights = stack_vector(CORNERS, values)
    stage, place = divmod(int(np.int64(position)), places.layer)
    _write_state(places, place, stage, state)
    later = values[(stage + 1) * places.layer :]
    worth = 0.0
    total = 0.0
    for event in range(places.outcomes):
        chance, reward = _outcome(places, state, stage, action, event, to, weights)
        for corner in range(CORNERS if chance else 0):
            if weights[corner]:
                reward += discount * weights[corner] * later[np.uint64(to[corner])]
        worth += chance * reward
        total += chance
    return worth / total
