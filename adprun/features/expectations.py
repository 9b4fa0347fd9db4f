"""Compiled features of a state, and three ways to their mean over the next state."""

from typing import Any, NamedTuple

from adprun.compiling.loops import compiled, constant, placeholder
from adprun.compiling.streams import Stream, rewind
from adprun.core.arrays import Array, Floats, Ints
from adprun.models.simulator import (
    feasible,
    final_reward,
    has_ended,
    marginals,
    outcome,
    own_features,
    step,
)

AFFINE = constant()  # the commonest set skips the general machinery
OWN = constant()  # whether the features are the model's own
ENDS = constant()  # whether marginals may lead to a state that ends the path


class Draws(NamedTuple):
    """The fixed draws that stand for a step's outcomes, each with its weight."""

    scripts: Stream
    weights: Floats


class Products(NamedTuple):
    """Features as products of factors, with work space, for compiled code."""

    params: Any
    factors: Ints  # (factors, 3): coordinate, power, cap
    terms: Ints  # (features, 3): positions in `values`
    values: Floats  # 1, then each factor
    listed: int  # outcomes of a step
    outcomes: Ints
    chances: Floats
    successor: Ints
    sample: Floats
    draws: Draws
    closing: Floats  # by stage; empty without a horizon


@placeholder
def look_ahead(features: Products, state: Ints, time: int, action: int, out: Floats) -> float:
    """Write the next state's expected features and return the expected reward."""
    raise NotImplementedError


@compiled
def _factor(features: Products, number: int, coordinate: int) -> float:
    base = float(min(coordinate, features.factors[number, 2]))
    value = base
    for _ in range(features.factors[number, 1] - 1):
        value *= base
    return value


@compiled
def _multiply(features: Products, out: Floats) -> None:
    values = features.values
    terms = features.terms
    values[0] = 1.0
    for k in range(len(terms)):
        out[k] = values[terms[k, 0]] * values[terms[k, 1]] * values[terms[k, 2]]


@compiled
def _write_raw(features: Products, state: Ints, time: int, out: Floats) -> None:
    """Write the state's features, whether or not it ends the path."""
    if OWN:
        out[0] = 1.0
        own_features(features.params, state, time, out[1:])
    elif AFFINE:
        out[0] = 1.0
        for j in range(len(state)):
            out[j + 1] = state[j]
    else:
        for number in range(len(features.factors)):
            coordinate = state[features.factors[number, 0]]
            features.values[number + 1] = _factor(features, number, coordinate)
        _multiply(features, out)


@compiled
def write_computed(features: Products, state: Ints, time: int, out: Floats) -> None:
    _write_raw(features, state, time, out)
    if has_ended(features.params, state, time):
        out[:] = 0.0


@compiled
def _add_successor(features: Products, time: int, chance: float, out: Floats) -> None:
    _write_raw(features, features.successor, time, features.sample)
    for k in range(len(out)):
        out[k] += chance * features.sample[k]


@compiled
def _arrive(features: Products, time: int, chance: float, out: Floats) -> float:
    """Add the successor's features. If it ends the path, return its part of the terminal reward."""
    if not has_ended(features.params, features.successor, time):
        _add_successor(features, time, chance, out)
    elif len(features.closing):
        return chance * features.closing[time] * final_reward(features.params, features.successor)
    return 0.0


@compiled
def by_listing(features: Products, state: Ints, time: int, action: int, out: Floats) -> float:
    """Look ahead exactly, by going through the step's outcomes."""
    out[:] = 0.0
    mean = 0.0
    for number in range(features.listed):
        chance, reward = outcome(features.params, state, time, action, number, features.successor)
        if chance > 0:
            mean += chance * reward + _arrive(features, time + 1, chance, out)
    return mean


@compiled
def by_marginals(features: Products, state: Ints, time: int, action: int, out: Floats) -> float:
    """Look ahead where coordinates move independently: a product's mean is the means' product."""
    outcomes = features.outcomes
    chances = features.chances
    reward = marginals(features.params, state, action, outcomes, chances)
    if AFFINE:
        out[0] = 1.0
        for j in range(len(state)):
            out[j + 1] = chances[j, 0] * outcomes[j, 0] + chances[j, 1] * outcomes[j, 1]
            out[j + 1] += chances[j, 2] * outcomes[j, 2]
    else:
        for number in range(len(features.factors)):
            j = features.factors[number, 0]
            mean = 0.0
            for k in range(3):
                mean += chances[j, k] * _factor(features, number, outcomes[j, k])
            features.values[number + 1] = mean
        _multiply(features, out)
    if ENDS:
        _take_out_ends(features, time + 1, out)
    return reward


@compiled
def _take_out_ends(features: Products, time: int, out: Floats) -> None:
    """Take off the features of the successors that end the path, since those count as zero."""
    successor = features.successor
    for joint in range(3 ** len(successor)):
        chance = 1.0
        digits = joint
        for j in range(len(successor)):
            successor[j] = features.outcomes[j, digits % 3]
            chance = chance * features.chances[j, digits % 3]
            digits = digits // 3
        if chance > 0 and has_ended(features.params, successor, time):
            _add_successor(features, time, -chance, out)


@compiled
def by_sampling(features: Products, state: Ints, time: int, action: int, out: Floats) -> float:
    """Look ahead by the weighted mean over the fixed draws."""
    out[:] = 0.0
    mean = 0.0
    for number, weight in enumerate(features.draws.weights):
        script = features.draws.scripts[number]
        seed = script[0, 0]
        rewind(script, seed)
        mean += weight * step(features.params, state, time, action, script, features.successor)
        rewind(script, seed)
        mean += _arrive(features, time + 1, weight, out)
    return mean


@compiled
def write_all(
    features: Products, states: Array, time: int, ids: Ints, matrix: Floats, counts: Ints
) -> None:
    for row in range(len(states)):
        write_computed(features, states[row], time, matrix[row])
        counts[row] = feasible(features.params, states[row], time, ids)


@compiled
def look_ahead_all(
    features: Products,
    states: Array,
    time: int,
    ids: Ints,
    first: Ints,
    reward: Floats,
    expected: Floats,
) -> None:
    for row in range(len(states)):
        for k in range(feasible(features.params, states[row], time, ids)):
            pair = first[row] + k
            reward[pair] = look_ahead(features, states[row], time, ids[k], expected[pair])
