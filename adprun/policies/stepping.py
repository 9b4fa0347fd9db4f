"""Policies that take one action a step, and the table that any of them can be turned into."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from adprun.compiling.linking import specialise
from adprun.compiling.loops import Code, compiled
from adprun.core.arrays import Array, Floats, Ints, group_argmax, owners
from adprun.core.environment import Capability
from adprun.core.errors import must_fit, require_memory
from adprun.core.monitor import Monitor
from adprun.models.model import Model
from adprun.models.simulator import allowed
from adprun.policies.acting import acting, weighing, write_rules
from adprun.policies.policy import Policy, Sample, Sampling, Valuation
from adprun.policies.sampling import sample_steps
from adprun.policies.valuation import policy_values
from adprun.tables.index import StateIndex, locate
from adprun.tables.space import StateSpace


class StepPolicy(Policy):
    """A policy that compiled loops can follow. It may randomise, and may cycle with time."""

    needs = Capability.SIMULATOR
    default_paths = 2_000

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
        work = simulator.blank(1)[0], np.zeros(simulator.actions)
        fill = specialise(write_rules, {**simulator.code, **code})
        fill(simulator.data.params, data, model.states, space.first_pair, rules, *work)
        return TablePolicy(rules, space)

    def exact_value(self, model: Model, guess: Floats | None, monitor: Monitor) -> Valuation:
        rules = self.tabulate(model).cycle
        found = model.exact_at_ends(policy_values(model, rules, guess, monitor))
        values = model.space.by_stage(found.values, np.nan)
        return Valuation(*found.at(model.space.start), values, found.bias)

    def sample(self, model: Model, plan: Sampling) -> Sample:
        return sample_steps(model, self, plan)


class _Lookup(NamedTuple):
    positions: StateIndex
    first_pair: Ints
    rules: Array


class TablePolicy(StepPolicy):
    """A rule for each phase: an action index for each state, or a chance for each pair."""

    kind = "table"
    needs = Capability.BACKUP

    def __init__(self, rules: Array, space: StateSpace) -> None:
        self.cycle, self.space = rules, space  # `cycle` has an entry for each listed state or pair
        if space.layers is not None and len(rules) > 1:
            self.cycle = rules[owners(space.layers).clip(max=len(rules) - 1), space.identities][
                None
            ]
            self.cycle = np.where(np.asarray(space.terminal), 0, self.cycle)

    @property
    def rules(self) -> Array:
        """Where the model depends on the stage: a row for each, with -1 where a state cannot be."""
        return self.space.by_stage(self.cycle, -1) if self.deterministic else self.cycle

    @property
    def period(self) -> int:
        return len(self.cycle)

    @property
    def deterministic(self) -> bool:
        return self.cycle.dtype.kind != "f"

    def tabulate(self, model: Model) -> "TablePolicy":
        return self

    def most_likely(self) -> "TablePolicy":
        if self.deterministic:
            return self
        action_indices = [group_argmax(rule, self.space.first_pair) for rule in self.cycle]
        return TablePolicy(np.array(action_indices), self.space)

    def chances(self, phase: int = 0) -> Floats:
        """The probability of each pair."""
        if not self.deterministic:
            return self.cycle[phase]
        chances = np.zeros(self.space.pairs)
        chances[self.space.first_pair[:-1] + self.cycle[phase]] = 1.0
        return chances

    def program(self, model: Model) -> tuple[Code, Any]:
        rules, first_pair = self.cycle, self.space.first_pair
        if not self.deterministic:
            lookup = _Lookup(model.index, first_pair, np.ascontiguousarray(rules, float))
            return weighing(_look_up_chances), lookup
        actions = model.action_ids[first_pair[:-1] + rules] if model.masks_actions else rules
        lookup = _Lookup(model.index, first_pair, np.ascontiguousarray(actions, np.int32))
        return acting(_look_up_action), lookup

    def arrays(self) -> dict[str, Any]:
        return {"rules": self.cycle, **self.space.labels()}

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
def _look_up_action(policy: _Lookup, params: Any, state: Ints, count: int, phase: int) -> int:
    return int(policy.rules[phase, locate(policy.positions, state)])


@compiled
def _look_up_chances(
    policy: _Lookup, params: Any, state: Ints, count: int, phase: int, out: Floats
) -> None:
    pair = policy.first_pair[locate(policy.positions, state)]
    for action in range(count):
        feasible = allowed(params, state, action)
        out[action] = policy.rules[phase, pair] if feasible else 0.0
        pair += feasible
