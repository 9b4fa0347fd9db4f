"""Policies: what algorithms return, and what evaluation scores."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import numpy as np

from adprun.core.arrays import Array, Floats, Ints, group_argmax, scratch
from adprun.core.compiled import Code, compiled, hole, specialise
from adprun.core.errors import InputError, require_memory
from adprun.core.simulator import action_count, copy
from adprun.core.space import StateIndex, StateSpace, locate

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


@hole
def weigh(policy: Any, state: Ints, count: int, phase: int, out: Floats) -> None:
    """Write the chances of the `count` feasible actions, at time `phase` modulo the period."""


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
        """What fills `weigh`, and its first argument, with work space for one thread."""

    def tabulate(self, model: "Model") -> "TablePolicy":
        space, dynamics = model.space, model.dynamics
        if not self.deterministic:
            require_memory(16 * self.period * space.pairs, "A table of this randomised policy")
        slots = np.zeros((self.period, len(space) * self.deterministic), np.int32)
        chances = np.zeros((self.period, space.pairs * (not self.deterministic)))
        code, data = self.program(model)
        specialise(_tabulate, {**dynamics.code, **code})(
            dynamics.world.params,
            data,
            model.states,
            space.first_pair,
            slots,
            chances,
            dynamics.blank(1)[0],
            scratch(dynamics.actions),
        )
        return TablePolicy(slots if self.deterministic else chances, space)


class _Lookup(NamedTuple):
    positions: StateIndex
    first_pair: Ints
    slots: Ints
    chances: Floats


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
        none = self.rules[:, :0]
        slots, chances = (self.rules, none) if self.deterministic else (none, self.rules)
        tables = np.ascontiguousarray(slots, np.int32), np.ascontiguousarray(chances, float)
        return {weigh: _look_up}, _Lookup(model.index, self.space.first_pair, *tables)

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
        return {weigh: _by_level}, np.ascontiguousarray(self.odds, float)

    def arrays(self) -> dict[str, Any]:
        return {"odds": self.odds}

    @classmethod
    def restore(cls, arrays: Mapping[str, Array], model: "Model") -> Self:
        odds = arrays["odds"]
        must_fit(odds.ndim == 3 and odds.size and (odds >= 0).all(), "its table is damaged")
        must_fit(odds.shape[2] == model.dynamics.actions, "it has another number of actions")
        return cls(odds)


@compiled
def point_mass(action: int, count: int, out: Floats) -> None:
    for slot in range(count):
        out[slot] = slot == action


@compiled
def _look_up(policy: _Lookup, state: Ints, count: int, phase: int, out: Floats) -> None:
    position = locate(policy.positions, state)
    if policy.slots.shape[1] > 0:
        point_mass(policy.slots[phase, position], count, out)
    else:
        for slot in range(count):
            out[slot] = policy.chances[phase, policy.first_pair[position] + slot]


@compiled
def _by_level(odds: Floats, state: Ints, count: int, phase: int, out: Floats) -> None:
    level, total = max(0, min(state.sum(), odds.shape[1] - 1)), 0.0
    for slot in range(count):
        total += odds[phase, level, slot]
    for slot in range(count):
        out[slot] = odds[phase, level, slot] / total if total > 0 else slot == 0


@compiled
def _tabulate(
    params: Any,
    policy: Any,
    states: Array,
    first_pair: Ints,
    slots: Ints,
    chances: Floats,
    state: Ints,
    work: Floats,
) -> None:
    for phase in range(len(slots)):
        for position in range(len(states)):
            copy(states[position], state)
            count, work[0] = action_count(params, state), 1.0
            if count > 0:
                weigh(policy, state, count, phase, work)
            for slot in range(max(count, 1)):
                if chances.shape[1] > 0:
                    chances[phase, first_pair[position] + slot] = work[slot]
                elif work[slot] > 0:
                    slots[phase, position] = slot
