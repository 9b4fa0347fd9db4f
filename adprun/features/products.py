"""Features computed from a state's coordinates on the fly, so that no state is ever listed."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from adprun.compiling.linking import Code, compiled, constant, placeholder, specialise
from adprun.compiling.streams import Stream, branch
from adprun.core.arrays import Array, Floats, Ints, offsets, owners, scratch
from adprun.core.errors import InputError
from adprun.features.terms import LookAhead, Term, polynomial, write_features
from adprun.models.simulator import CompiledSimulator, action_count, marginals, step

SAMPLED_SUCCESSORS = 32

_AFFINE = constant()  # the commonest set skips the general machinery


class Products(NamedTuple):
    params: Any
    factors: Ints  # (factors, 3): coordinate, power, cap
    terms: Ints  # (features, 3): positions in `values`
    values: Floats  # 1, then each factor
    outcomes: Ints
    chances: Floats
    successor: Ints
    sample: Floats
    root: Stream
    rng: Stream


@placeholder
def look_ahead(features: Products, state: Ints, action: int, out: Floats) -> float:
    """Write the next state's expected features and return the expected reward."""
    raise NotImplementedError


@dataclass(frozen=True, eq=False)
class ProductFeatures:
    simulator: CompiledSimulator
    factors: Ints
    terms: Ints
    params: Any  # those of the model that look-ahead believes in

    @classmethod
    def of(cls, terms: Sequence[Term], simulator: CompiledSimulator) -> "ProductFeatures":
        if any(len({f.coordinate for f in term}) < len(term) or len(term) > 3 for term in terms):
            raise InputError(
                "A feature may multiply at most three factors, of different coordinates."
            )
        factors = list(dict.fromkeys(factor for term in terms for factor in term))
        places = [[1 + factors.index(f) for f in term] + [0] * (3 - len(term)) for term in terms]
        table = np.array(factors, np.int64).reshape(-1, 3)
        if not ((table[:, 0] >= 0) & (table[:, 0] < simulator.blank(1).size)).all():
            raise InputError("A feature uses a coordinate that the states do not have.")
        return cls(simulator, table, np.array(places, np.uint32), simulator.data.params)

    @property
    def count(self) -> int:
        return len(self.terms)

    def program(self) -> tuple[Code, Products]:
        exact = self.simulator.source.marginals is not None
        successor = self.simulator.blank(1)[0]
        affine = ProductFeatures.of(polynomial(len(successor), 1), self.simulator)
        same = np.array_equal(affine.terms, self.terms) and np.array_equal(
            affine.factors, self.factors
        )
        code = {
            write_features: _write_features,
            look_ahead: _exactly if exact else _by_sampling,
            _AFFINE: same,
        }
        return code, Products(
            self.params,
            self.factors,
            self.terms,
            values=scratch(len(self.factors) + 1),
            outcomes=scratch(len(successor), 3, dtype=np.int64),
            chances=scratch(len(successor), 3),
            successor=successor,
            sample=scratch(self.count),
            root=np.zeros(1, np.uint64),
            rng=scratch(1, dtype=np.uint64),
        )

    def at(self, states: Array) -> Floats:
        return self._write_all(states)[0]

    def ahead(self, states: Array) -> LookAhead:
        first = offsets(self._write_all(states)[1])
        reward, expected = np.empty(first[-1]), np.empty((first[-1], self.count))
        self._call(_look_ahead_all, states, first, reward, expected)
        return LookAhead(owners(first), reward, expected)

    def _write_all(self, states: Array) -> tuple[Floats, Ints]:
        matrix, counts = np.empty((len(states), self.count)), np.empty(len(states), np.int64)
        self._call(_write_all, states, matrix, counts)
        return matrix, counts

    def _call(self, loop: Any, states: Array, *outputs: Array) -> None:
        code, data = self.program()
        states = np.ascontiguousarray(states, np.int64)
        specialise(loop, {**self.simulator.code, **code})(data, states, *outputs)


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
def _write_features(features: Products, state: Ints, out: Floats) -> None:
    if _AFFINE:
        out[0] = 1.0
        for j in range(len(state)):
            out[j + 1] = state[j]
    else:
        for number in range(len(features.factors)):
            coordinate = state[features.factors[number, 0]]
            features.values[number + 1] = _factor(features, number, coordinate)
        _multiply(features, out)
    if action_count(features.params, state) == 0:
        out[:] = 0.0


@compiled
def _exactly(features: Products, state: Ints, action: int, out: Floats) -> float:
    """Coordinates move independently, so the mean of a product is the product of the means."""
    reward = marginals(features.params, state, action, features.outcomes, features.chances)
    if _AFFINE:
        out[0], outcomes, chances = 1.0, features.outcomes, features.chances
        for j in range(len(state)):
            out[j + 1] = chances[j, 0] * outcomes[j, 0] + chances[j, 1] * outcomes[j, 1]
            out[j + 1] += chances[j, 2] * outcomes[j, 2]
        return reward
    for number in range(len(features.factors)):
        j, mean = features.factors[number, 0], 0.0
        for k in range(3):
            mean += features.chances[j, k] * _factor(features, number, features.outcomes[j, k])
        features.values[number + 1] = mean
    _multiply(features, out)
    return reward


@compiled
def _by_sampling(features: Products, state: Ints, action: int, out: Floats) -> float:
    """The same draws serve every state and action, so a greedy policy stays deterministic."""
    out[:] = 0.0
    reward = 0.0
    for draw in range(SAMPLED_SUCCESSORS):
        branch(features.rng, features.root, draw + 1)
        reward += step(features.params, state, action, features.rng, features.successor)
        _write_features(features, features.successor, features.sample)
        for k in range(len(out)):
            out[k] += features.sample[k] / SAMPLED_SUCCESSORS
    return reward / SAMPLED_SUCCESSORS


@compiled
def _write_all(features: Products, states: Array, matrix: Floats, counts: Ints) -> None:
    for row in range(len(states)):
        _write_features(features, states[row], matrix[row])
        counts[row] = action_count(features.params, states[row])


@compiled
def _look_ahead_all(
    features: Products, states: Array, first: Ints, reward: Floats, expected: Floats
) -> None:
    for row in range(len(states)):
        for pair in range(first[row], first[row + 1]):
            reward[pair] = look_ahead(features, states[row], pair - first[row], expected[pair])
