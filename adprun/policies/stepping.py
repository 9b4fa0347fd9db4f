"""Policies that take one action a step, and the table that any of them can be turned into."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from adprun.compiling.linking import Code, compiled, constant, placeholder, specialise
from adprun.compiling.streams import Stream, pick
from adprun.core.arrays import Array, Floats, Ints, group_argmax
from adprun.core.environment import Capability
from adprun.core.errors import require_memory
from adprun.models.model import Model
from adprun.models.simulator import action_count, copy
from adprun.policies.policy import Policy, must_fit
from adprun.tables.space import StateIndex, StateSpace, locate

_DETERMINISTIC = constant()


@placeholder
def _act(policy: Any, state: Ints, count: int, phase: int) -> int:
    """One of the `count` feasible actions. The phase is the time modulo the period."""
    raise NotImplementedError


@placeholder
def _weigh(policy: Any, state: Ints, count: int, phase: int, out: Floats) -> None:
    """Write the chance of each feasible action."""


def acting(function: Any) -> Code:
    return {_DETERMINISTIC: True, _act: function}


def weighing(function: Any) -> Code:
    return {_DETERMINISTIC: False, _weigh: function}


@compiled
def choose(policy: Any, state: Ints, count: int, phase: int, rng: Stream, work: Floats) -> int:
    if _DETERMINISTIC:
        return _act(policy, state, count, phase)
    _weigh(policy, state, count, phase, work)
    return pick(work, count, rng)


class StepPolicy(Policy):
    """A policy that compiled loops can follow. It may randomise, and may cycle with time."""

    needs = Capability.SIMULATOR

    @property
    def period(self) -> int:
        return 1

    @property
    @abstractmethod
    def deterministic(self) -> bool: ...

    @abstractmethod
    def program(self, model: Model) -> tuple[Code, Any]:
        """Its code, by `acting` or `weighing`, and its data, with work space for one thread."""

    def tabulate(self, model: Model) -> "TablePolicy":
        space, simulator = model.space, model.simulator
        width, kind = (len(space), np.int32) if self.deterministic else (space.pairs, float)
        require_memory(16 * self.period * width, "A table of this policy")
        rules, (code, data) = np.zeros((self.period, width), kind), self.program(model)
        fill = specialise(_tabulate, {**simulator.code, **code})
        fill(
            simulator.data.params,
            data,
            model.states,
            space.first_pair,
            rules,
            simulator.blank(1)[0],
        )
        return TablePolicy(rules, space)


class _Lookup(NamedTuple):
    positions: StateIndex
    first_pair: Ints
    rules: Array


@dataclass(frozen=True, eq=False)
class TablePolicy(StepPolicy):
    """A rule for each phase: an action index for each state, or a chance for each pair."""

    kind = "table"
    needs = Capability.BACKUP
    rules: Array
    space: StateSpace

    @property
    def period(self) -> int:
        return len(self.rules)

    @property
    def deterministic(self) -> bool:
        return self.rules.dtype.kind != "f"

    def tabulate(self, model: Model) -> "TablePolicy":
        return self

    def most_likely(self) -> "TablePolicy":
        if self.deterministic:
            return self
        action_indices = [group_argmax(rule, self.space.first_pair) for rule in self.rules]
        return TablePolicy(np.array(action_indices), self.space)

    def chances(self, phase: int = 0) -> Floats:
        """The probability of each pair."""
        if not self.deterministic:
            return self.rules[phase]
        chances = np.zeros(self.space.pairs)
        chances[self.space.first_pair[:-1] + self.rules[phase]] = 1.0
        return chances

    def program(self, model: Model) -> tuple[Code, Any]:
        rules = np.ascontiguousarray(self.rules, np.int32 if self.deterministic else float)
        code = acting(_look_up_action) if self.deterministic else weighing(_look_up_chances)
        return code, _Lookup(model.index, self.space.first_pair, rules)

    def arrays(self) -> dict[str, Any]:
        return {"rules": self.rules, **self.space.labels()}

    @classmethod
    def restore(cls, arrays: Mapping[str, Array], model: Model) -> Self:
        rules, space = arrays["rules"], model.space
        must_fit(rules.ndim == 2 and len(rules) > 0, "its table is damaged")
        matched = space.match(arrays)
        must_fit(matched, "it was made for other states or actions")
        assert matched
        states, pairs = matched
        first = np.concatenate([[0], np.cumsum(arrays["action_counts"], dtype=np.int64)])
        if rules.dtype.kind == "f":
            must_fit(rules.shape[1] == space.pairs and (rules >= 0).all(), "its table is damaged")
            sums = np.add.reduceat(rules, first[:-1], axis=1)
            must_fit(np.allclose(sums, 1), "its probabilities do not sum to 1")
            return cls(rules[:, pairs].astype(float), space)
        must_fit(rules.shape[1] == len(space), "its table is damaged")
        must_fit(((rules >= 0) & (rules < np.diff(first))).all(), "its table is damaged")
        taken = np.argsort(pairs)[(first[:-1] + rules)[:, states]]
        return cls(taken - space.first_pair[:-1], space)


@compiled
def _look_up_action(policy: _Lookup, state: Ints, count: int, phase: int) -> int:
    return int(policy.rules[phase, locate(policy.positions, state)])


@compiled
def _look_up_chances(policy: _Lookup, state: Ints, count: int, phase: int, out: Floats) -> None:
    first = policy.first_pair[locate(policy.positions, state)]
    for action_index in range(count):
        out[action_index] = policy.rules[phase, first + action_index]


@compiled
def _tabulate(
    params: Any, policy: Any, states: Array, first_pair: Ints, rules: Array, state: Ints
) -> None:
    for phase in range(len(rules)):
        for position in range(len(states)):
            copy(states[position], state)
            count, out = action_count(params, state), rules[phase]
            if _DETERMINISTIC:
                out[position] = _act(policy, state, count, phase) if count > 1 else 0
            elif count > 1:
                _weigh(policy, state, count, phase, out[first_pair[position] :])
            else:
                out[first_pair[position]] = 1.0
