"""Policies that take one action a step, and the table that any of them can be turned into."""

import functools
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from adprun.compiling.linking import specialise
from adprun.compiling.loops import Code, compiled
from adprun.core.arrays import Array, Bools, Floats, Ints, group_argmax, owners
from adprun.core.environment import Capability
from adprun.core.errors import InputError, TooLargeError, must_fit, require_memory
from adprun.core.monitor import Monitor
from adprun.exact.valuation import exact_at_ends, policy_values, with_tails
from adprun.models.model import Model
from adprun.models.search import actions_to_follow, followed
from adprun.models.simulator import Options, copy, feasible
from adprun.numerics.chains import steps_to
from adprun.policies.policy import (
    Decider,
    Policy,
    Valuation,
    ValueFunction,
    acting,
    phase_of,
    possible_actions,
    weighing,
    write_decisions,
)
from adprun.tables.index import StateIndex, locate, locate_all
from adprun.tables.space import (
    StateSpace,
    action_labels,
    restored_space,
    state_finder,
    stored_space,
)

# This many states are tabulated between two reports of progress, for a quick and for a slow policy.
QUICK_STATES = 100_000
SLOW_STATES = 2_000


class UnlistedError(InputError):
    """A table was asked about a state that it does not hold."""


class Lookup(NamedTuple):
    """A table as compiled loops are given it."""

    positions: StateIndex
    first_pair: Ints
    rows: Array  # an id for each state, or a chance for each pair


@compiled
def look_up_action(policy: Lookup, params: Any, state: Ints, time: int, work: Options) -> int:
    row = policy.rows[phase_of(time, len(policy.rows))]
    return int(row[locate(policy.positions, state, time)])


@compiled
def look_up_chances(policy: Lookup, params: Any, state: Ints, time: int, out: Options) -> int:
    row = policy.rows[phase_of(time, len(policy.rows))]
    first = policy.first_pair[locate(policy.positions, state, time)]
    count = feasible(params, state, time, out.ids)
    copy(row[first : first + count], out.chances)
    return count


class StepPolicy(Policy):
    """A policy that compiled loops can follow. It may randomise, and may cycle with time."""

    needs = Capability.SIMULATOR
    roams: ClassVar[bool] = False  # whether it may take actions that the model calls unpromising
    is_slow: ClassVar[bool] = False  # whether a decision costs many steps; see `work_done`

    @property
    def period(self) -> int:
        """After how many steps it repeats itself: the horizon, if it looks at the stage."""
        return 1

    @property
    @abstractmethod
    def deterministic(self) -> bool: ...

    @abstractmethod
    def program(self, model: Model) -> tuple[Code, Any]:
        """Return its code, made by `acting` or `weighing`, and its data for one thread."""

    def value_function(self) -> ValueFunction | None:
        """Return the value function that it acts by, if it carries one."""
        return None

    def work_done(self, data: Any) -> float:
        """Return what its decisions have cost so far with this data, if they are slow."""
        return 0.0

    def is_sound_in(self, states: Array, times: Ints) -> bool:
        """Return whether its compiled code does in these states what the user wrote.

        If not, it runs as plain Python from then on, and the caller must simulate it again.
        """
        return True

    def try_at_start(self, model: Model) -> None:
        """Raise the error that it would meet at the start, if plain Python can find that out."""

    def tabulate(self, model: Model) -> "TablePolicy":
        """Return the same policy as a table on the model's listed states."""
        space = model.space
        simulator = model.simulator
        rows = self.period if space.layers is None else 1
        width = len(space) if self.deterministic else space.pairs
        require_memory(16 * rows * width, "A table of this policy")
        table = np.zeros((rows, width), np.int32 if self.deterministic else float)
        code, data = self.program(model)
        loop = specialise(write_decisions, {**simulator.code, **code})
        fill = partial(loop, simulator.params, data, model.states)
        ids = model.action_ids.astype(np.int32)
        work = simulator.blank(1)[0], simulator.blank_options()
        size = SLOW_STATES if self.is_slow else QUICK_STATES
        for time, row in enumerate(table):
            stages = space.stages(time)
            for first in range(0, len(space), size):
                last = min(first + size, len(space))
                fill(stages, space.first_pair, ids, *work, row, first, last)
                model.progress(time * len(space) + last, rows * len(space))
        return TablePolicy(table, space)

    def listed(self, model: Model, also_from: Array | None = None) -> tuple[Model, "TablePolicy"]:
        """Return a model whose list holds all that the policy does, and the policy's table there.

        That is the model itself, unless the policy roams beyond a restricted list. Then it has the
        states that the policy reaches from the start and `also_from`, and only the policy's
        actions.
        """
        if not (self.roams and model.forms.restricted):
            return model, self.tabulate(model)
        return self._followed(model, also_from)

    def _followed(
        self, model: Model, also_from: Array | None = None, most_states: float = np.inf
    ) -> tuple[Model, "TablePolicy"]:
        """Return the model of just what the policy reaches and does, and its table there."""
        code, data = self.program(model)
        chooser = {**code, actions_to_follow: possible_actions}, data
        reached = followed(model.simulator, chooser, also_from, most_states)
        table = reached.table()
        rule = np.zeros(len(table.space), np.int32) if self.deterministic else reached.chances
        return model.with_table(table), TablePolicy(rule[None], table.space)

    def decider(self, model: Model) -> Decider:
        if not model.offers(Capability.OWN_STEP):
            return self.tabulate(model).decider(model)
        simulator = model.simulator
        code, data = self.program(model)
        loop = specialise(possible_actions, {**simulator.code, **code})

        def decide(state: Any, stage: int) -> dict[Any, float]:
            out = simulator.blank_options()
            count = loop(data, simulator.params, model.vector_of(state), stage, out)
            return {simulator.action_labels[out.ids[k]]: out.chances[k] for k in range(count)}

        return decide

    def exact_value(self, model: Model, guess: Floats | None, monitor: Monitor) -> Valuation:
        listed, table = self.listed(model)
        return _valued(listed, table, guess if listed is model else None, monitor)

    def value_within(self, model: Model, most_states: int, monitor: Monitor) -> Valuation:
        """Return its exact value on the states that it reaches, however many the model has.

        It raises TooLargeError if it reaches more than so many.
        """
        return _valued(*self._followed(model, None, most_states), None, monitor)


class TablePolicy(StepPolicy):
    """A policy that lists its choice in every state.

    Args:
        rules: A row for each stage, or one for all. A row holds an integer for each state, which
            is a position among its feasible actions; or a probability for each state-action pair.
        space: The model's `space`.

    Examples:
        >>> env = adprun.environment("queue", buffer=2)
        >>> fastest = adprun.TablePolicy([[3, 3, 3]], adprun.Model(env).space)
        >>> adprun.evaluate(env, fastest).gap > 0
        True
    """

    kind = "table"
    needs_whole_states = True

    def __init__(self, rules: Array, space: StateSpace) -> None:
        self.space = space
        self.cycle = np.asarray(rules)  # its rows in turn, with an entry for each state or pair
        if space.layers is not None and self.deterministic and self.cycle.shape[1] != len(space):
            # The rules have a row for each stage, but this list has each stage's states in turn.
            stages = owners(space.layers).clip(max=len(rules) - 1)
            chosen = np.where(np.asarray(space.terminal), 0, rules[stages, space.identities])
            self.cycle = chosen[None]

    @property
    def rules(self) -> Array:
        """The table as the constructor takes it, with -1 where a state cannot be at a stage."""
        return self.space.by_stage(self.cycle, -1) if self.deterministic else self.cycle

    @property
    def period(self) -> int:
        return len(self.cycle)

    @property
    def deterministic(self) -> bool:
        return self.cycle.dtype.kind != "f"

    @property
    def branches(self) -> list[tuple[float, Array]]:
        """The rules that a path may follow, each with its chance, as a `Mixture` has them."""
        return [(1.0, self.cycle)]

    def tabulate(self, model: Model) -> "TablePolicy":
        return self

    def most_likely(self) -> "TablePolicy":
        """Return the deterministic policy that takes this one's likeliest action in each state."""
        if self.deterministic:
            return self
        action_indices = [group_argmax(rule, self.space.first_pair) for rule in self.cycle]
        return TablePolicy(np.array(action_indices), self.space)

    def chances(self, phase: int = 0) -> Floats:
        """Return the probability of each pair under one row."""
        if not self.deterministic:
            return self.cycle[phase]
        chances = np.zeros(self.space.pairs)
        chances[self.space.first_pair[:-1] + self.cycle[phase]] = 1.0
        return chances

    def visited(self, model: Model) -> Bools:
        """Return for each row of the table the states in which that row can come to be used."""
        chain = functools.lru_cache(4)(lambda row: model.table.mdp.chain(self.cycle[row]))
        horizon = model.criterion.horizon
        here = model.space.start > 0
        visited = np.zeros((self.period, len(here)), bool)
        if self.period == 1:  # one search, however long the chain
            steps = steps_to(chain(0).transitions.T, here)
            visited[0] = steps < (horizon or np.inf)
            return visited
        for step in range(horizon or visited.size):
            row = step % self.period
            here = here & ~visited[row]
            if not here.any():
                break
            visited[row] |= here
            here = here.astype(float) @ chain(row).transitions > 0
        return visited

    def program(self, model: Model) -> tuple[Code, Any]:
        first_pair = self.space.first_pair
        if not self.deterministic:
            lookup = Lookup(model.index, first_pair, np.ascontiguousarray(self.cycle, float))
            return weighing(look_up_chances), lookup
        actions = model.action_ids[first_pair[:-1] + self.cycle]
        lookup = Lookup(model.index, first_pair, np.ascontiguousarray(actions, np.int32))
        return acting(look_up_action), lookup

    def decider(self, model: Model | None = None) -> Decider:
        space = self.space
        find = state_finder(space)
        labels = action_labels(space)
        ids = space.pair_actions()

        def decide(state: Any, stage: int) -> dict[Any, float]:
            position = find(state, stage)
            if position is None:
                when = "" if space.layers is None else f" at stage {stage}"
                raise UnlistedError(f"The model cannot be in state {state!r}{when}.")
            rule = self.cycle[stage % self.period]
            pairs = range(*space.first_pair[position : position + 2])
            if self.deterministic:
                return {labels[ids[pairs[rule[position]]]]: 1.0}
            return {labels[ids[pair]]: rule[pair] for pair in pairs if rule[pair]}

        return decide

    def arrays(self) -> dict[str, Any]:
        return {"rules": self.cycle, **stored_space(self.space)}

    @classmethod
    def restore(cls, arrays: Mapping[str, Array], model: Model | None) -> Self:
        """Return the table on its stored states, which `carried_table` matches with a model's."""
        action_names: Sequence[str] = ()
        if model and "names" not in arrays and model.offers(Capability.OWN_STEP):
            action_names = model.simulator.action_names
        space = restored_space(arrays, action_names)
        rules = arrays["rules"]
        must_fit(rules.ndim == 2 and len(rules) > 0 and (rules >= 0).all(), "its table is damaged")
        if rules.dtype.kind == "f":
            must_fit(rules.shape[1] == space.pairs, "its table is damaged")
            sums = np.add.reduceat(rules, space.first_pair[:-1], axis=1)
            must_fit(np.allclose(sums, 1), "its probabilities do not sum to 1")
            return cls(rules.astype(float), space)
        must_fit(rules.shape[1] == len(space), "its table is damaged")
        must_fit((rules < np.diff(space.first_pair)).all(), "its table is damaged")
        return cls(rules.astype(np.int32), space)


@dataclass(frozen=True, eq=False)
class ListedValues(ValueFunction):
    """The values that an exact method has found, with the policy that attains them."""

    model: Model
    values: Floats  # for each listed state; under a finite horizon, a row for each stage kept
    policy: TablePolicy

    def at(self, states: Array, time: int = 0) -> Floats:
        model = self.model
        rows = np.atleast_2d(self.values)
        row = time if model.criterion.horizon and model.space.layers is None else 0
        if row >= len(rows):
            raise TooLargeError("The values of all the stages do not fit in memory.")
        return rows[row, locate_all(model.index, states, time)]

    def greedy(self) -> TablePolicy:
        return self.policy

    def as_guess(self) -> Floats | None:
        return None if self.model.criterion.horizon else self.values


def _valued(model: Model, table: TablePolicy, guess: Floats | None, monitor: Monitor) -> Valuation:
    """Solve the table's linear equations, and allow in the error for any tails that were cut."""
    found = policy_values(model, table.cycle, guess, monitor)
    found = with_tails(model, exact_at_ends(model, found))
    value, error = found.at(model.space.start)
    return Valuation(value, error, values=found.values, bias=found.bias, model=model, table=table)
