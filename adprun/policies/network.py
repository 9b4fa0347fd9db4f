"""A small neural network that gives each action a score, and the policy that takes the best.

    one = relu(first_bias + inputs @ first)
    two = relu(second_bias + one @ second)
    score of action a = last_bias[a] + two @ last[a]

Its inputs are made from a state's *readings*: the coordinates, the stage and the model's own
features. Each is scaled, and a coordinate also has an indicator for each of its first few values,
because an empty queue is often unlike a short one. `algos.rollout` trains it.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from adprun.compiling.intrinsics import stack_vector
from adprun.compiling.loops import Code, compiled, reordered, vectorised
from adprun.compiling.simd import add_scaled
from adprun.core.arrays import Array, Floats, Ints, scratch
from adprun.core.environment import Capability
from adprun.core.errors import must_fit
from adprun.features.readings import reading_code, reading_count, write_readings
from adprun.models.model import Model
from adprun.models.simulator import Options, first_feasible, is_candidate
from adprun.policies.policy import remembering
from adprun.policies.stepping import StepPolicy

# In each of the two hidden layers. A decision's cost goes as the square of this.
UNITS = 32
# A lone coordinate has up to this many indicators, and each of many has at least this many. More
# can fit finer detail, and more noise.
INDICATORS = 1024
FEWEST_INDICATORS = 3


@compiled
def _tamed(scaled: Any) -> Any:
    """Return a scaled reading, which far out grows as a square root so as not to swamp others."""
    return scaled / np.sqrt(np.sqrt(1 + scaled * scaled / 9))


class Scaling(NamedTuple):
    """How readings become inputs. Coordinate j has `counts[j]` indicators, from `lowest[j]` on."""

    centre: Floats
    spread: Floats
    lowest: Ints
    counts: Ints

    @classmethod
    def of(cls, readings: Floats, coordinates: int) -> Self:
        """Return the scaling that suits a sample, whose first so many readings are coordinates.

        With more coordinates there are fewer samples of each value, and so fewer indicators.
        """
        values = np.floor(readings[:, :coordinates]).astype(int)
        spread = readings.std(axis=0)
        most = max(FEWEST_INDICATORS, INDICATORS // coordinates**3)
        return cls(
            centre=readings.mean(axis=0),
            spread=np.where(spread > 0, spread, 1.0),
            lowest=values.min(axis=0),
            counts=np.minimum(np.ptp(values, axis=0) + 1, most),
        )

    @property
    def inputs(self) -> int:
        return len(self.centre) + int(self.counts.sum())

    def encoded(self, readings: Floats) -> Array:
        """Return a row of inputs for each row of readings: the scaled ones, then the indicators."""
        inputs = np.zeros((len(readings), self.inputs), np.float32)
        inputs[:, : len(self.centre)] = _tamed.py_func((readings - self.centre) / self.spread)  # type: ignore[attr-defined]
        rank = np.floor(readings[:, : len(self.lowest)]).astype(int) - self.lowest
        row, j = np.nonzero((rank >= 0) & (rank < self.counts))
        first = len(self.centre) + np.cumsum(self.counts) - self.counts
        inputs[row, first[j] + rank[row, j]] = 1
        return inputs


class Weights(NamedTuple):
    """The network's layers, in single precision."""

    first: Array  # (inputs, units)
    first_bias: Array
    second: Array  # (units, units)
    second_bias: Array
    last: Array  # (action ids, units)
    last_bias: Array

    @staticmethod
    def shapes(inputs: int, actions: int) -> list[tuple[int, ...]]:
        return [(inputs, UNITS), (UNITS,), (UNITS, UNITS), (UNITS,), (actions, UNITS), (actions,)]

    def layers(self, inputs: Array) -> tuple[Array, Array, Array]:
        """Return both hidden layers and the scores, with a row for each row of inputs."""
        one = np.maximum(inputs @ self.first + self.first_bias, 0)
        two = np.maximum(one @ self.second + self.second_bias, 0)
        return one, two, two @ self.last.T + self.last_bias


class Network(NamedTuple):
    scaling: Scaling
    weights: Weights

    def scores(self, readings: Floats) -> Array:
        return self.weights.layers(self.scaling.encoded(readings))[-1]


def network_policy(model: Model, network: Network) -> StepPolicy:
    """Return the network's policy, as a table if the simulator is made from one."""
    policy = NetworkPolicy(model, network)
    return policy if model.offers(Capability.OWN_STEP) else policy.tabulate(model)


class NetworkPolicy(StepPolicy):
    """It takes the feasible action with the best score."""

    kind = "network"
    deterministic = True

    def __init__(self, model: Model, network: Network) -> None:
        self._network = network
        self._horizon = model.criterion.horizon

    @property
    def period(self) -> int:
        return self._horizon or 1

    def program(self, model: Model) -> tuple[Code, Any]:
        # Later actions were never tried, so it has no view on them, and need not ask about them.
        known = len(np.trim_zeros(self._network.weights.last_bias, "b"))
        data = self._network, scratch(reading_count(model)), known
        code, data = remembering(_best_action, data, model)
        return {**code, **reading_code(model)}, data

    def arrays(self) -> dict[str, Any]:
        return self._network.scaling._asdict() | self._network.weights._asdict()

    @classmethod
    def restore(cls, arrays: Mapping[str, Array], model: Model) -> Self:
        must_fit(model.offers(Capability.OWN_STEP), "it needs a compiled simulator")
        scaling = Scaling(
            centre=arrays["centre"].astype(float),
            spread=arrays["spread"].astype(float),
            lowest=arrays["lowest"].astype(np.int64),
            counts=arrays["counts"].astype(np.int64),
        )
        fits_readings = scaling.centre.shape == scaling.spread.shape == (reading_count(model),)
        fits_state = scaling.lowest.shape == scaling.counts.shape == (model.dimensions,)
        must_fit(fits_readings and fits_state, "its states had other coordinates")
        weights = Weights._make(
            np.ascontiguousarray(arrays[name], np.float32) for name in Weights._fields
        )
        must_fit(len(weights.last) == model.simulator.actions, "it has another number of actions")
        shapes = Weights.shapes(scaling.inputs, len(weights.last))
        has_shapes = [layer.shape for layer in weights] == shapes
        must_fit(has_shapes and scaling.counts.min() > 0, "its network is damaged")
        return cls(model, Network(scaling, weights))


@compiled
def _add_row(total: Array, factor: Any, matrix: Array, row: int) -> None:
    add_scaled(UNITS, total, factor, matrix[np.uint64(row)])


@vectorised
def _hidden_layers(network: Network, readings: Floats, two: Array) -> None:
    """Write the second hidden layer for one state, as `Weights.layers` would give it."""
    centre, spread, lowest, counts = network.scaling
    weights = network.weights
    one = stack_vector(UNITS, two)
    zero = np.float32(0)
    for unit in range(UNITS):
        one[unit] = weights.first_bias[unit]
        two[unit] = weights.second_bias[unit]
    for j in range(len(centre)):
        _add_row(one, np.float32(_tamed((readings[j] - centre[j]) / spread[j])), weights.first, j)
    row = len(centre)
    for j in range(len(counts)):
        rank = int(np.floor(readings[j])) - lowest[j]
        indicator = np.float32(np.int64(0 <= rank < counts[j]))
        _add_row(one, indicator, weights.first, row + max(0, min(rank, counts[j] - 1)))
        row += counts[j]
    for unit in range(UNITS):
        _add_row(two, max(one[unit], zero), weights.second, unit)
    for unit in range(UNITS):
        two[unit] = max(two[unit], zero)


@compiled
def _score(weights: Weights, hidden: Array, action: int) -> float:
    return _dot(weights.last[np.uint64(action)], hidden) + weights.last_bias[action]


@reordered
def _dot(row: Array, hidden: Array) -> float:
    total = np.float32(0)
    for unit in range(len(row)):
        total += row[unit] * hidden[unit]
    return total  # type: ignore[return-value]


@compiled
def _best_action(policy: Any, params: Any, state: Ints, time: int, work: Options) -> int:
    network, readings, known = policy
    hidden = stack_vector(UNITS, network.weights.first_bias)
    best = -np.inf
    choice = -1
    is_scored = False
    for action in range(known):
        if not is_candidate(params, state, time, action):
            continue
        if choice < 0:
            choice = action
            continue
        if not is_scored:  # with one feasible action, the network is not needed
            write_readings(params, state, time, len(network.scaling.lowest), readings)
            _hidden_layers(network, readings, hidden)
            best = _score(network.weights, hidden, choice)
            is_scored = True
        score = _score(network.weights, hidden, action)
        if score > best:
            best = score
            choice = action
    return choice if choice >= 0 else first_feasible(params, state, time, work)
