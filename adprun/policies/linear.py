"""Policies made from features and weights: greedy for a value function, or a softmax."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Self

import numpy as np

from adprun.compiling.loops import Code, compiled, reordered
from adprun.core.arrays import Array, Bools, Floats, Ints, group_argmax, group_max, scratch
from adprun.core.environment import Capability
from adprun.core.errors import must_fit
from adprun.features import Features, write_features
from adprun.features.choice import ListedFeatures
from adprun.features.expectations import look_ahead
from adprun.features.products import ProductFeatures
from adprun.models.model import Model
from adprun.models.simulator import Options, feasible
from adprun.policies.policy import (
    Policy,
    ValueFunction,
    acting,
    phase_of,
    remembering,
    state_value,
    weighing,
)
from adprun.policies.stepping import StepPolicy, TablePolicy

TIE = 1e-11  # relative


@dataclass(frozen=True, eq=False)
class PolicyFamily:
    """Softmax policies: action a has odds exp(weights[a] . features). theta is the free weights."""

    features: Features
    weights: Floats  # (action ids, features); where learning starts
    free: Bools
    likeliest_name: str = "most likely action"
    pace: float = 2.0  # of calibrated steps; larger where theta may have far to go
    # How far calibrated steps may grow again. That suits a best theta at infinity, and would
    # shift the resting point of a finite one.
    recovery: float = 30.0

    def weights_for(self, theta: Floats) -> Floats:
        weights = self.weights.copy()
        weights[self.free] = theta
        return weights

    def policy(self, theta: Floats) -> StepPolicy:
        weights = self.weights_for(theta)
        if isinstance(self.features, ProductFeatures):
            return SoftmaxPolicy(self.features, weights)
        assert isinstance(self.features, ListedFeatures)
        table = self.features.model.table
        first, owner = table.mdp.first_pair, table.mdp.owner
        ids = self.features.model.action_ids.clip(max=len(weights) - 1)  # terminal states' are last
        logits = (self.features.matrix @ weights.T)[owner, ids]
        odds = np.exp(logits - group_max(logits, first)[owner])
        return TablePolicy((odds / np.add.reduceat(odds, first[:-1])[owner])[None], table.space)


@dataclass(frozen=True, eq=False)
class LinearValues(ValueFunction):
    """features . weights. With a horizon H, those have a row for each stage from 0 to H."""

    model: Model
    features: Features
    weights: Floats

    def at(self, states: Array, time: int = 0) -> Floats:
        weights = self.weights[time] if self.weights.ndim == 2 else self.weights
        return self.features.at(states, time) @ weights

    @property
    def cost(self) -> float:
        return 0.5 + self.features.count / 10

    def program(self) -> tuple[Code, Any] | None:
        if not isinstance(self.features, ProductFeatures):
            return None
        code, data = self.features.program()
        own = data, np.atleast_2d(self.weights), scratch(self.features.count)
        return {**code, state_value: _value}, own

    def greedy(self) -> StepPolicy:
        model, features, weights = self.model, self.features, self.weights
        is_staged = weights.ndim == 2
        if isinstance(features, ProductFeatures):
            later = weights[1:] if is_staged else weights
            return GreedyPolicy(features, model.criterion.discount * later)
        assert isinstance(features, ListedFeatures)
        space = model.space
        if not is_staged:
            rows = [features.matrix @ weights]
        elif space.layers is None:
            rows = [
                features.stage_values(stage, weights[stage]) for stage in range(1, len(weights))
            ]
        else:  # each state has its own stage
            layers = enumerate(pairwise(space.layers))
            own = [features.stage_values(t, weights[t])[first:last] for t, (first, last) in layers]
            rows = [np.concatenate(own)]
        return TablePolicy(np.array([_greedy_decisions(model, values) for values in rows]), space)


@compiled
def _value(values: Any, params: Any, state: Ints, time: int) -> float:
    features, weights, room = values
    write_features(features, state, time, room)
    total = 0.0
    for k in range(len(room)):
        total += room[k] * weights[phase_of(time, len(weights)), k]
    return total


def _greedy_decisions(model: Model, values: Floats) -> Ints:
    """A tie goes to the first action: linear programs end at ties, and rounding must not decide."""
    mdp = model.table.mdp
    worth = mdp.action_values(values, model.criterion.discount)
    best = group_max(worth, mdp.first_pair)[mdp.owner]
    return group_argmax(worth >= best - TIE * np.abs(best), mdp.first_pair)


@dataclass(frozen=True, eq=False)
class _LinearPolicy(StepPolicy):
    features: ProductFeatures
    weights: Floats

    def _program(self, own: Code) -> tuple[Code, Any]:
        code, data = self.features.program()
        return {**code, **own}, (data, np.atleast_2d(self.weights), scratch(self.features.count))

    def arrays(self) -> dict[str, Any]:
        return {"weights": self.weights, **self.features.arrays()}


class GreedyPolicy(_LinearPolicy):
    """It keeps the parameters that it looks ahead with, so changed rates do not change it.

    Under a finite horizon, row t of the weights gives the values after stage t.
    """

    kind = "greedy"
    deterministic = True

    @property
    def period(self) -> int:
        return len(np.atleast_2d(self.weights))

    def program(self, model: Model) -> tuple[Code, Any]:
        code, data = self._program({})
        own = (
            (acting(_greedy), data) if self.features.is_quick else remembering(_greedy, data, model)
        )
        return {**code, **own[0]}, own[1]

    @classmethod
    def restore(cls, arrays: Mapping[str, Array], model: Model) -> Self:
        if arrays["weights"].ndim == 1:
            return cls(*_restored(arrays, model))
        return cls(
            *_restored(_without_stage_factors(arrays, model), model, model.criterion.horizon)
        )


class SoftmaxPolicy(_LinearPolicy):
    kind = "softmax"
    deterministic = False

    def program(self, model: Model) -> tuple[Code, Any]:
        return self._program(weighing(_softmax))

    @classmethod
    def restore(cls, arrays: Mapping[str, Array], model: Model) -> Self:
        return cls(*_restored(arrays, model, model.simulator.actions))


Policy.kinds["staged_greedy"] = GreedyPolicy  # its name in the first releases, under a horizon


def _restored(
    arrays: Mapping[str, Array], model: Model, *rows: int
) -> tuple[ProductFeatures, Floats]:
    must_fit(model.offers(Capability.OWN_STEP), "it needs a compiled simulator")
    features, weights = ProductFeatures.restore(arrays, model), arrays["weights"]
    must_fit(weights.shape == (*rows, features.count), "it has another number of actions or stages")
    return features, weights.astype(float)


def _without_stage_factors(arrays: Mapping[str, Array], model: Model) -> Mapping[str, Array]:
    """An event model's stage was once a last coordinate. Its factors go into each row's weights."""
    factors, terms, weights = (arrays[name].copy() for name in ("factors", "terms", "weights"))
    if arrays.get("kind") != "staged_greedy" or not model.simulator.shows_stage:
        return arrays
    stages = np.arange(1.0, len(weights) + 1)[:, None]
    for number in np.flatnonzero(factors[:, 0] == model.simulator.width):
        _, power, cap = factors[number]
        weights[:, (terms == number + 1).any(axis=1)] *= np.minimum(stages, cap) ** power
        terms[terms == number + 1], factors[number, 0] = 0, 0
    return {**arrays, "factors": factors, "terms": terms, "weights": weights}


@reordered
def dot(one: Floats, other: Floats) -> float:
    total = 0.0
    for k in range(len(one)):
        total += one[k] * other[k]
    return total


@compiled
def softmax(weights: Floats, features: Floats, count: int, out: Options) -> None:
    """Write the chances of the first few options."""
    top, total, chances = -np.inf, 0.0, out.chances
    for k in range(count):
        chances[k] = dot(weights[out.ids[k]], features)
        top = max(top, chances[k])
    for k in range(count):
        chances[k] = np.exp(chances[k] - top)
        total += chances[k]
    for k in range(count):
        chances[k] /= total


@compiled
def _softmax(policy: Any, params: Any, state: Ints, time: int, out: Options) -> int:
    features, weights, work = policy
    count = feasible(params, state, time, out.ids)
    write_features(features, state, time, work)
    softmax(weights, work, count, out)
    return count


@compiled
def _greedy(policy: Any, params: Any, state: Ints, time: int, options: Options) -> int:
    features, weights, work = policy
    count, row = feasible(params, state, time, options.ids), weights[phase_of(time, len(weights))]
    best, choice = -np.inf, 0
    for k in range(count if count > 1 else 0):
        worth = look_ahead(features, state, time, options.ids[k], work)
        worth += dot(row, work)
        if k == 0 or worth > best + TIE * abs(best):
            best, choice = worth, k
    return int(options.ids[choice])
