"""Policies made from features and weights: greedy for a value function, or a softmax."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from adprun.compiling.loops import Code, compiled, constant, reordered
from adprun.core.arrays import Array, Bools, Floats, Ints, group_argmax, group_max, scratch
from adprun.core.environment import Capability
from adprun.core.errors import must_fit
from adprun.features.expectations import look_ahead
from adprun.features.listed import ListedFeatures
from adprun.features.products import ProductFeatures
from adprun.features.terms import Features, write_features
from adprun.models.model import Model
from adprun.models.simulator import action_id, allowed
from adprun.policies.acting import acting, remembering, weighing
from adprun.policies.stepping import StepPolicy, TablePolicy

TIE = 1e-11  # relative

_STAGED = constant()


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


def greedy_policy(model: Model, features: Features, weights: Floats) -> StepPolicy:
    """The action with the best expected reward plus discounted fitted value of the next state.

    Under a finite horizon the weights have a row for each stage, from 0 to the horizon.
    """
    discount, staged = model.criterion.discount, weights.ndim == 2
    if isinstance(features, ProductFeatures):
        if staged:
            return StagedGreedyPolicy(features, discount * weights[1:])
        return GreedyPolicy(features, discount * weights)
    assert isinstance(features, ListedFeatures)
    if not staged:
        return TablePolicy(_greedy_rule(model, features.matrix @ weights)[None], model.space)
    later = [features.stage_values(stage, row) for stage, row in enumerate(weights)]
    if (layers := model.space.layers) is not None:  # each state has its own stage
        own = [values[a:b] for values, a, b in zip(later, layers, layers[1:], strict=False)]
        return TablePolicy(_greedy_rule(model, np.concatenate(own))[None], model.space)
    return TablePolicy(np.array([_greedy_rule(model, each) for each in later[1:]]), model.space)


def _greedy_rule(model: Model, values: Floats) -> Ints:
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
        return {**code, **own}, (data, self.weights, scratch(self.features.count))

    @staticmethod
    def _rows(model: Model) -> tuple[int, ...]:
        """Of the weights."""
        return ()

    def arrays(self) -> dict[str, Any]:
        return {"weights": self.weights, **self.features.arrays()}

    @classmethod
    def restore(cls, arrays: Mapping[str, Array], model: Model) -> Self:
        must_fit(model.offers(Capability.OWN_STEP), "it needs a compiled simulator")
        features, weights = ProductFeatures.restore(arrays, model), arrays["weights"]
        shape = (*cls._rows(model), features.count)
        must_fit(weights.shape == shape, "it has another number of actions or stages")
        return cls(features, weights.astype(float))


class GreedyPolicy(_LinearPolicy):
    """It keeps the parameters that it looks ahead with, so changed rates do not change it."""

    kind = "greedy"
    deterministic = True

    def program(self, model: Model) -> tuple[Code, Any]:
        code, data = self._program({})
        own = acting(_greedy), data
        if not self.features.is_quick:
            own = remembering(_greedy, data, model.simulator.width)
        return {**code, **own[0]}, own[1]


class StagedGreedyPolicy(_LinearPolicy):
    """Greedy under a finite horizon. Row t of the weights gives the values after stage t."""

    kind = "staged_greedy"
    deterministic = True

    @staticmethod
    def _rows(model: Model) -> tuple[int, ...]:
        return (model.criterion.horizon,)

    @property
    def reads_stage(self) -> bool:
        return self.features.simulator.source.staged

    @property
    def period(self) -> int:
        return 1 if self.reads_stage else len(self.weights)

    def program(self, model: Model) -> tuple[Code, Any]:
        return self._program({**acting(_greedy_at_stage), _STAGED: self.reads_stage})


class SoftmaxPolicy(_LinearPolicy):
    kind = "softmax"
    deterministic = False

    @staticmethod
    def _rows(model: Model) -> tuple[int, ...]:
        return (model.simulator.action_ids,)

    def program(self, model: Model) -> tuple[Code, Any]:
        return self._program(weighing(_softmax))


@reordered
def dot(one: Floats, other: Floats) -> float:
    total = 0.0
    for k in range(len(one)):
        total += one[k] * other[k]
    return total


@compiled
def softmax(
    weights: Floats, features: Floats, params: Any, state: Ints, count: int, out: Floats
) -> None:
    top, total = -np.inf, 0.0
    for action in range(count):
        row = weights[action_id(params, state, action)]
        out[action] = dot(row, features) if allowed(params, state, action) else -np.inf
        top = max(top, out[action])
    for action in range(count):
        out[action] = np.exp(out[action] - top)
        total += out[action]
    for action in range(count):
        out[action] /= total


@compiled
def _softmax(policy: Any, params: Any, state: Ints, count: int, phase: int, out: Floats) -> None:
    features, weights, work = policy
    write_features(features, state, work)
    softmax(weights, work, params, state, count, out)


@compiled
def _greedy(policy: Any, params: Any, state: Ints, count: int, phase: int) -> int:
    features, weights, work = policy
    best, choice = -np.inf, -1
    for action in range(count if count > 1 else 0):
        if allowed(params, state, action):
            worth = look_ahead(features, state, action, work)
            worth += dot(weights, work)
            if choice < 0 or worth > best + TIE * abs(best):
                best, choice = worth, action
    return max(choice, 0)


@compiled
def _greedy_at_stage(policy: Any, params: Any, state: Ints, count: int, phase: int) -> int:
    features, weights, work = policy
    row = weights[state[-1] if _STAGED else phase]
    return _greedy((features, row, work), params, state, count, phase)
