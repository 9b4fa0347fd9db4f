"""Policies: what algorithms return, and what evaluation scores."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import numpy as np

from adprun.core.arrays import Array, Floats, Ints, group_argmax
from adprun.core.compiled import Code, compiled, constant, hole, specialise
from adprun.core.errors import InputError, require_memory
from adprun.core.simulator import action_count, copy
from adprun.core.space import StateIndex, StateSpace, locate
from adprun.core.streams import Stream, pick

if TYPE_CHECKING:
    from adprun.core.model import Model


class Policy(ABC):
    """Anything that can be stored as plain arrays and brought back for a model that it fits."""

    kind: ClassVar[str]

    @abstractmethod
    def arrays(self) -> dict[str, Any]: ...

    @classmethod
    @abstractmethod
    def restore(cls, arrays: Mapping[str, Array], model: "Model") -> Self:
        """Compiled code trusts shapes and indices, so this must check them all."""


def must_fit(condition: Any, reason: str) -> None:
    if not condition:
        raise InputError(f"The stored policy does not fit this model: {reason}.")


_DETERMINISTIC = constant()


@hole
def _act(policy: Any, state: Ints, count: int, phase: int) -> int:
    """One of the `count` feasible actions. The phase is the time modulo the period."""
    raise NotImplementedError


@hole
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

    @property
    def period(self) -> int:
        return 1

    @property
    @abstractmethod
    def deterministic(self) -> bool: ...

    @abstractmethod
    def program(self, model: "Model") -> tuple[Code, Any]:
        """Its code, by `acting` or `weighing`, and its data, with work space for one thread."""

    def tabulate(self, model: "Model") -> "TablePolicy":
        space, dynamics = model.space, model.dynamics
        width, kind = (len(space), np.int32) if self.deterministic else (space.pairs, float)
        require_memory(16 * self.period * width, "A table of this policy")
        rules, (code, data) = np.zeros((self.period, width), kind), self.program(model)
        fill = specialise(_tabulate, {**dynamics.code, **code})
        fill(
            dynamics.world.params, data, model.states, space.first_pair, rules, dynamics.blank(1)[0]
        )
        return TablePolicy(rules, space)


class _Lookup(NamedTuple):
    positions: StateIndex
    first_pair: Ints
    rules: Array


@dataclass(frozen=True, eq=False)
class TablePolicy(StepPolicy):
    """A rule for each phase: a slot for each listed state, or a probability for each pair."""

    kind = "table"
    rules: Array
    space: StateSpace

    @property
    def period(self) -> int:
        return len(self.rules)

    @property
    def deterministic(self) -> bool:
        return self.rules.dtype.kind != "f"

    def tabulate(self, model: "Model") -> "TablePolicy":
        return self

    def most_likely(self) -> "TablePolicy":
        if self.deterministic:
            return self
        slots = [group_argmax(rule, self.space.first_pair) for rule in self.rules]
        return TablePolicy(np.array(slots), self.space)

    def chances(self, phase: int = 0) -> Floats:
        """The probability of each pair."""
        if not self.deterministic:
            return self.rules[phase]
        chances = np.zeros(self.space.pairs)
        chances[self.space.first_pair[:-1] + self.rules[phase]] = 1.0
        return chances

    def program(self, model: "Model") -> tuple[Code, Any]:
        rules = np.ascontiguousarray(self.rules, np.int32 if self.deterministic else float)
        code = acting(_look_up_slot) if self.deterministic else weighing(_look_up_chances)
        return code, _Lookup(model.index, self.space.first_pair, rules)

    def arrays(self) -> dict[str, Any]:
        return {"rules": self.rules, **self.space.labels()}

    @classmethod
    def restore(cls, arrays: Mapping[str, Array], model: "Model") -> Self:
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


@dataclass(frozen=True, eq=False)
class LevelPolicy(StepPolicy):
    """Odds for each action by phase and by the sum of the state's coordinates.

    The last level stands for all higher ones. If no feasible action has odds, the first is taken.
    """

    kind = "level"
    odds: Floats  # (period, levels, actions)

    @classmethod
    def always(cls, action: int, actions: int) -> Self:
        return cls(np.eye(actions)[None, None, action])

    @property
    def period(self) -> int:
        return len(self.odds)

    @property
    def deterministic(self) -> bool:
        return bool((np.count_nonzero(self.odds, axis=2) <= 1).all())

    def program(self, model: "Model") -> tuple[Code, Any]:
        if self.deterministic:
            return acting(_act_by_level), self.odds.argmax(axis=2)
        return weighing(_weigh_by_level), np.ascontiguousarray(self.odds, float)

    def arrays(self) -> dict[str, Any]:
        return {"odds": self.odds}

    @classmethod
    def restore(cls, arrays: Mapping[str, Array], model: "Model") -> Self:
        odds = arrays["odds"]
        must_fit(odds.ndim == 3 and odds.size and (odds >= 0).all(), "its table is damaged")
        must_fit(odds.shape[2] == model.dynamics.actions, "it has another number of actions")
        return cls(odds)


@compiled
def _look_up_slot(policy: _Lookup, state: Ints, count: int, phase: int) -> int:
    return int(policy.rules[phase, locate(policy.positions, state)])


@compiled
def _look_up_chances(policy: _Lookup, state: Ints, count: int, phase: int, out: Floats) -> None:
    first = policy.first_pair[locate(policy.positions, state)]
    for slot in range(count):
        out[slot] = policy.rules[phase, first + slot]


@compiled
def _level(state: Ints, levels: int) -> int:
    total = 0
    for j in range(len(state) if levels > 1 else 0):
        total += state[j]
    return max(0, min(total, levels - 1))


@compiled
def _act_by_level(slots: Ints, state: Ints, count: int, phase: int) -> int:
    slot = slots[phase, _level(state, slots.shape[1])]
    return int(slot if slot < count else 0)


@compiled
def _weigh_by_level(odds: Floats, state: Ints, count: int, phase: int, out: Floats) -> None:
    level, total = _level(state, odds.shape[1]), 0.0
    for slot in range(count):
        total += odds[phase, level, slot]
    for slot in range(count):
        out[slot] = odds[phase, level, slot] / total if total > 0 else slot == 0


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
