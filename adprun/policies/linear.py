"""Policies made from features and weights: greedy for a value function, or a softmax."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from adprun.compiling.linking import Code, compiled, reordered
from adprun.core.arrays import Array, Bools, Floats, Ints, group_argmax, group_max, scratch
from adprun.core.environment import Capability
from adprun.features.listed import ListedFeatures
from adprun.features.products import ProductFeatures, look_ahead
from adprun.features.terms import Features, write_features
from adprun.models.model import Model
from adprun.policies.policy import must_fit
from adprun.policies.stepping import StepPolicy, TablePolicy, acting, weighing

TIE = 1e-11  # relative


@dataclass(frozen=True, eq=False)
class PolicyFamily:
    """Softmax policies: action a has odds exp(weights[a] . features). theta is the free weights."""

    features: Features
    weights: Floats  # (actions, features); where learning starts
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
        logits = (self.features.matrix @ weights.T)[owner, np.arange(len(owner)) - first[owner]]
        odds = np.exp(logits - group_max(logits, first)[owner])
        return TablePolicy((odds / np.add.reduceat(odds, first[:-1])[owner])[None], table.space)


def greedy_policy(model: Model, features: Features, weights: Floats) -> StepPolicy:
    """The action with the best expected reward plus discounted fitted value of the next state.

    A tie goes to the first action. Linear programs end at exact ties, and rounding must not decide.
    """
    discount = model.criterion.discount
    if isinstance(features, ProductFeatures):
        return GreedyPolicy(features, discount * weights)
    assert isinstance(features, ListedFeatures)
    mdp = model.table.mdp
    worth = mdp.action_values(features.matrix @ weights, discount)
    best = group_max(worth, mdp.first_pair)[mdp.owner]
    return TablePolicy(
        group_argmax(worth >= best - TIE * np.abs(best), mdp.first_pair)[None], model.space
    )


@dataclass(frozen=True, eq=False)
class _LinearPolicy(StepPolicy):
    features: ProductFeatures
    weights: Floats

    def _program(self, own: Code) -> tuple[Code, Any]:
        code, data = self.features.program()
        return {**code, **own}, (data, self.weights, scratch(self.features.count))

    def arrays(self) -> dict[str, Any]:
        features = self.features
        params = {f"param_{k}": np.asarray(value) for k, value in enumerate(features.params)}
        return {
            "weights": self.weights,
            "factors": features.factors,
            "terms": features.terms,
        } | params

    @classmethod
    def restore(cls, arrays: Mapping[str, Array], model: Model) -> Self:
        must_fit(model.offers(Capability.OWN_STEP), "it needs a compiled simulator")
        simulator, weights = model.simulator, arrays["weights"].astype(float)
        factors, terms = arrays["factors"].astype(np.int64), arrays["terms"].astype(np.uint32)
        shape = (len(terms),) if cls is GreedyPolicy else (simulator.actions, len(terms))
        must_fit(factors.shape[1:] == terms.shape[1:] == (3,), "its features are damaged")
        must_fit(terms.max() <= len(factors), "its features are damaged")
        used = factors[:, 0]
        must_fit(
            ((used >= 0) & (used < simulator.blank(1).size)).all(), "its states have other parts"
        )
        must_fit(weights.shape == shape, "it has another number of actions")
        params = _stored_params(arrays, simulator.data.params)
        return cls(ProductFeatures(simulator, factors, terms, params), weights)


class GreedyPolicy(_LinearPolicy):
    """It keeps the parameters that it looks ahead with, so changed rates do not change it."""

    kind = "greedy"
    deterministic = True

    def program(self, model: Model) -> tuple[Code, Any]:
        return self._program(acting(_greedy))


class SoftmaxPolicy(_LinearPolicy):
    kind = "softmax"
    deterministic = False

    def program(self, model: Model) -> tuple[Code, Any]:
        return self._program(weighing(_softmax))


def _stored_params(arrays: Mapping[str, Array], current: Any) -> Any:
    stored = []
    for k, value in enumerate(current):
        old = arrays.get(f"param_{k}")
        must_fit(old is not None and old.shape == np.shape(value), "its model had another shape")
        assert old is not None
        stored.append(old.astype(value.dtype) if np.ndim(value) else type(value)(old))
    return type(current)(*stored) if hasattr(current, "_fields") else tuple(stored)


@reordered
def dot(one: Floats, other: Floats) -> float:
    total = 0.0
    for k in range(len(one)):
        total += one[k] * other[k]
    return total


@compiled
def softmax(weights: Floats, features: Floats, count: int, out: Floats) -> None:
    top, total = -np.inf, 0.0
    for action in range(count):
        out[action] = dot(weights[action], features)
        top = max(top, out[action])
    for action in range(count):
        out[action] = np.exp(out[action] - top)
        total += out[action]
    for action in range(count):
        out[action] /= total


@compiled
def _softmax(policy: Any, state: Ints, count: int, phase: int, out: Floats) -> None:
    features, weights, work = policy
    write_features(features, state, work)
    softmax(weights, work, count, out)


@compiled
def _greedy(policy: Any, state: Ints, count: int, phase: int) -> int:
    features, weights, work = policy
    best, choice = -np.inf, 0
    for action in range(count if count > 1 else 0):
        worth = look_ahead(features, state, action, work)
        worth += dot(weights, work)
        if action == 0 or worth > best + TIE * abs(best):
            best, choice = worth, action
    return choice
