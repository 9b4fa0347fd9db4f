"""Compiled features of a state, and three ways to their mean over the next state."""

from typing import Any, NamedTuple

from adprun.compiling.loops import compiled, constant, placeholder
from adprun.compiling.streams import rewind
from adprun.core.arrays import Array, Floats, Ints
from adprun.features.draws import Draws
from adprun.models.simulator import (
    action_count,
    feasible_action,
    feasible_count,
    final_reward,
    marginals,
    outcome,
    outcome_count,
    own_features,
    step,
)

AFFINE = constant()  # the commonest set skips the general machinery


OWN = constant()  # whether the features are the model's own


ENDS = constant()  # whether marginals may lead to a state that ends the path


class Products(NamedTuple):
    params: Any
    factors: Ints  # (factors, 3): coordinate, power, cap
    terms: Ints  # (features, 3): positions in `values`
    values: Floats  # 1, then each factor
    outcomes: Ints
    chances: Floats
    successor: Ints
    sample: Floats
    draws: Draws
    closing: Floats  # by stage; empty unless the state holds one


@placeholder
def look_ahead(features: Products, state: Ints, action: int, out: Floats) -> float:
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
    values, terms = features.values, features.terms
    values[0] = 1.0
    for k in range(len(terms)):
        out[k] = values[terms[k, 0]] * values[terms[k, 1]] * values[terms[k, 2]]


@compiled
def _write_raw(features: Products, state: Ints, out: Floats) -> None:
    if OWN:
        out[0] = 1.0
        own_features(features.params, state, out[1:])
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
def write_computed(features: Products, state: Ints, out: Floats) -> None:
    _write_raw(features, state, out)
    if action_count(features.params, state) == 0:
        out[:] = 0.0


@compiled
def _add_successor(features: Products, chance: float, out: Floats) -> None:
    _write_raw(features, features.successor, features.sample)
    for k in range(len(out)):
        out[k] += chance * features.sample[k]


@compiled
def _arrive(features: Products, chance: float, out: Floats) -> float:
    """Add the successor's features. If it ends the path, return its part of the terminal reward."""
    successor = features.successor
    if action_count(features.params, successor) > 0:
        _add_successor(features, chance, out)
    elif len(features.closing):
        return chance * features.closing[successor[-1]] * final_reward(features.params, successor)
    return 0.0


@compiled
def by_listing(features: Products, state: Ints, action: int, out: Floats) -> float:
    out[:] = 0.0
    mean = 0.0
    for number in range(outcome_count(features.params)):
        chance, reward = outcome(features.params, state, action, number, features.successor)
        if chance > 0:
            mean += chance * reward + _arrive(features, chance, out)
    return mean


@compiled
def by_marginals(features: Products, state: Ints, action: int, out: Floats) -> float:
    """Coordinates move independently, so the mean of a product is the product of the means."""
    outcomes, chances = features.outcomes, features.chances
    reward = marginals(features.params, state, action, outcomes, chances)
    if AFFINE:
        out[0] = 1.0
        for j in range(len(state)):
            out[j + 1] = chances[j, 0] * outcomes[j, 0] + chances[j, 1] * outcomes[j, 1]
            out[j + 1] += chances[j, 2] * outcomes[j, 2]
    else:
        for number in range(len(features.factors)):
            j, mean = features.factors[number, 0], 0.0
            for k in range(3):
                mean += chances[j, k] * _factor(features, number, outcomes[j, k])
            features.values[number + 1] = mean
        _multiply(features, out)
    if ENDS:
        _take_out_ends(features, out)
    return reward


@compiled
def _take_out_ends(features: Products, out: Floats) -> None:
    """The features of a state that ends the path are zero, whatever its coordinates."""
    successor = features.successor
    for joint in range(3 ** len(successor)):
        chance, digits = 1.0, joint
        for j in range(len(successor)):
            successor[j] = features.outcomes[j, digits % 3]
            chance, digits = chance * features.chances[j, digits % 3], digits // 3
        if chance > 0 and action_count(features.params, successor) == 0:
            _add_successor(features, -chance, out)


@compiled
def by_sampling(features: Products, state: Ints, action: int, out: Floats) -> float:
    out[:] = 0.0
    mean = 0.0
    for number, weight in enumerate(features.draws.weights):
        script = features.draws.scripts[number]
        seed = script[0, 0]
        rewind(script, seed)
        mean += weight * step(features.params, state, action, script, features.successor)
        rewind(script, seed)
        mean += _arrive(features, weight, out)
    return mean


@compiled
def write_all(features: Products, states: Array, matrix: Floats, counts: Ints) -> None:
    for row in range(len(states)):
        write_computed(features, states[row], matrix[row])
        counts[row] = feasible_count(features.params, states[row])


@compiled
def look_ahead_all(
    features: Products, states: Array, first: Ints, reward: Floats, expected: Floats
) -> None:
    for row in range(len(states)):
        for pair in range(first[row], first[row + 1]):
            action = feasible_action(features.params, states[row], pair - first[row])
            reward[pair] = look_ahead(features, states[row], action, expected[pair])
