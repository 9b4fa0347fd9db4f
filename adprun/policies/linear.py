"""Policies made from features f(x) and weights: greedy for a value function, or a softmax.

    greedy:   take the a with the most  E[ reward + discount * weights . f(next state) ]
    softmax:  take a with odds  exp(weights[a] . f(x))

Features that compiled code can find give a policy that needs no list of states. Listed features
give a table.
"""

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

# Worths that differ by less than this share are tied, so that rounding does not decide.
TIE = 1e-11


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
        """Return all the weights, with theta in the places that are free."""
        weights = self.weights.copy()
        weights[self.free] = theta
        return weights

    def policy(self, theta: Floats) -> StepPolicy:
        weights = self.weights_for(theta)
        if isinstance(self.features, ProductFeatures):
            return SoftmaxPolicy(self.features, weights)
        assert isinstance(self.features, ListedFeatures)
        table = self.features.model.table
        first = table.mdp.first_pair
        owner = table.mdp.owner
        ids = self.features.model.action_ids.clip(max=len(weights) - 1)  # terminal states' are last
        logits = (self.features.matrix @ weights.T)[owner, ids]
        odds = np.exp(logits - group_max(logits, first)[owner])
        chances = odds / np.add.reduceat(odds, first[:-1])[owner]
        return TablePolicy(chances[None], table.space)


@dataclass(frozen=True, eq=False)
class LinearValues(ValueFunction):
    """V(x) = weights . features(x). With a horizon H, the weights have a row for stages 0 to H."""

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
        code, features = self.features.program()
        data = features, np.atleast_2d(self.weights), scratch(self.features.count)
        return {**code, state_value: _value}, data

    def greedy(self) -> StepPolicy:
        model = self.model
        features = self.features
        weights = self.weights
        is_staged = weights.ndim == 2
        if isinstance(features, ProductFeatures):
            later = weights[1:] if is_staged else weights
            return GreedyPolicy(features, model.criterion.discount * later)
        assert isinstance(features, ListedFeatures)
        space = model.space
        if not is_staged:
            rows = [features.matrix @ weights]
        elif space.layers is None:
            stages = range(1, len(weights))
            rows = [features.stage_values(stage, weights[stage]) for stage in stages]
        else:  # each state has its own stage
            by_layer = [
                features.stage_values(stage, weights[stage])[first:last]
                for stage, (first, last) in enumerate(pairwise(space.layers))
            ]
            rows = [np.concatenate(by_layer)]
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
    """Return each state's best action for these values.

    A tie goes to the first: linear programs end at ties, and rounding must not decide them.
    """
    mdp = model.table.mdp
    worth = mdp.action_values(values, model.criterion.discount)
    best = group_max(worth, mdp.first_pair)[mdp.owner]
    return group_argmax(worth >= best - TIE * np.abs(best), mdp.first_pair)


@dataclass(frozen=True, eq=False)
class _LinearPolicy(StepPolicy):
    features: ProductFeatures
    weights: Floats

    def _program(self, deciding: Code) -> tuple[Code, Any]:
        code, features = self.features.program()
        data = features, np.atleast_2d(self.weights), scratch(self.features.count)
        return {**code, **deciding}, data

    def arrays(self) -> dict[str, Any]:
        return {"weights": self.weights, **self.features.arrays()}


class GreedyPolicy(_LinearPolicy):
    """Greedy for linear values. Under a finite horizon, row t of the weights is for after stage t.

    It keeps the parameters that it looks ahead with, so changed rates do not change it.
    """

    kind = "greedy"
    needs_whole_states = True
    deterministic = True

    @property
    def period(self) -> int:
        return len(np.atleast_2d(self.weights))

    def program(self, model: Model) -> tuple[Code, Any]:
        code, data = self._program({})
        if self.features.is_quick:
            return {**code, **acting(_greedy)}, data
        recalling, data = remembering(_greedy, data, model)
        return {**code, **recalling}, data

    @classmethod
    def restore(cls, arrays: Mapping[str, Array], model: Model) -> Self:
        if arrays["weights"].ndim == 1:
            return cls(*_restored(arrays, model))
        arrays = _without_stage_factors(arrays, model)
        return cls(*_restored(arrays, model, model.criterion.horizon))


class SoftmaxPolicy(_LinearPolicy):
    """It takes each feasible action with odds exp(weights[action] . features)."""

    kind = "softmax"
    needs_whole_states = True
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
    """Return the stored features and weights. The weights must have so many rows, if any."""
    must_fit(model.offers(Capability.OWN_STEP), "it needs a compiled simulator")
    features = ProductFeatures.restore(arrays, model)
    weights = arrays["weights"]
    must_fit(weights.shape == (*rows, features.count), "it has another number of actions or stages")
    return features, weights.astype(float)


def _without_stage_factors(arrays: Mapping[str, Array], model: Model) -> Mapping[str, Array]:
    """Return a `staged_greedy` policy's arrays as today's.

    In that stored kind the stage is a last coordinate. Its factors go into each row's weights.
    """
    if arrays.get("kind") != "staged_greedy" or not model.simulator.shows_stage:
        return arrays
    factors, terms, weights = (arrays[name].copy() for name in ("factors", "terms", "weights"))
    stages = np.arange(1.0, len(weights) + 1)[:, None]
    for number in np.flatnonzero(factors[:, 0] == model.simulator.width):
        _, power, cap = factors[number]
        weights[:, (terms == number + 1).any(axis=1)] *= np.minimum(stages, cap) ** power
        terms[terms == number + 1] = 0
        factors[number, 0] = 0
    return {**arrays, "factors": factors, "terms": terms, "weights": weights}


@reordered
def dot(one: Floats, other: Floats) -> float:
    total = 0.0
    for k in range(len(one)):
        total += one[k] * other[k]
    return total


@compiled
def softmax(weights: Floats, features: Floats, count: int, out: Options) -> None:
    """Write the chances of the first so many options, whose ids are there already."""
    chances = out.chances
    top = -np.inf
    for k in range(count):
        chances[k] = dot(weights[out.ids[k]], features)
        top = max(top, chances[k])
    total = 0.0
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
    features, weights, expected_features = policy
    count = feasible(params, state, time, options.ids)
    row = weights[phase_of(time, len(weights))]
    best = -np.inf
    choice = 0
    for k in range(count if count > 1 else 0):
        worth = look_ahead(features, state, time, options.ids[k], expected_features)
        worth += dot(row, expected_features)
        if k == 0 or worth > best + TIE * abs(best):
            best = worth
            choice = k
    return int(options.ids[choice])
