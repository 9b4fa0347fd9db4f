"""A simple rule as a policy (see `formulas`), and what such a rule can say about a model.

If the action that a rule asks for is not allowed, it is *repaired* to the nearest that is. That is
never just to a promising one, which would give the rule a cap that its text does not show.
"""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple, Self

import numpy as np

from adprun.compiling.loops import Code, compiled
from adprun.core.arrays import Array, Bools, Floats, Ints, scratch
from adprun.core.environment import Capability
from adprun.core.errors import InputError, must_fit
from adprun.models.model import Model
from adprun.models.simulator import Options, is_allowed, write_coordinates
from adprun.policies.formulas import (
    ACTION,
    FORM,
    IF,
    IF_ALLOWED,
    MAX,
    MIN,
    NOT_FORCED,
    TEST,
    ActionGrid,
    Node,
    Program,
    in_reading_order,
    interpret,
    nearest_allowed,
)
from adprun.policies.policy import acting
from adprun.policies.rows import components_of
from adprun.policies.stepping import StepPolicy, TablePolicy
from adprun.tables.space import action_labels, as_vector, state_labels

# The search weighs every combination of the components' values, so it can bear no more than this.
MOST_CELLS = 20_000


class Component(NamedTuple):
    """One component of the action, and the values that it takes. Numbers are in rising order."""

    name: str  # its own, if it has one
    values: list[Any]
    is_word: bool

    @classmethod
    def of(cls, name: str, column: Sequence[Any]) -> Self:
        values = list(dict.fromkeys(column))
        is_word = not all(isinstance(v, Real) and not isinstance(v, bool) for v in values)
        return cls(name, values if is_word else sorted(values), is_word)

    @property
    def counts(self) -> bool:
        """Whether its values go up by ones, so that each is its own output."""
        are_whole = all(type(value) is int for value in self.values)
        return are_whole and self.values[-1] - self.values[0] + 1 == len(self.values)

    @property
    def outputs(self) -> range:
        low = self.values[0] if self.counts else 0
        return range(low, low + len(self.values))


@dataclass(frozen=True, eq=False)
class Vocabulary:
    """The inputs that a rule may read of a model, and the actions that it may name."""

    model: Model

    @classmethod
    def of(cls, model: Model) -> "Vocabulary":
        vocabulary: Vocabulary = model.once("vocabulary", lambda: cls(model))
        return vocabulary

    @cached_property
    def is_tabular(self) -> bool:
        """Whether a state is known only by its place in a list."""
        model = self.model
        if not model.offers(Capability.OWN_STEP):
            return True
        return model.offers(Capability.TABLE) and model.simulator.handwritten is not None

    @cached_property
    def labels(self) -> list[Any]:
        """The actions, by id."""
        if self.is_tabular:
            labels = list(action_labels(self.model.space))
            return labels[:-1] if labels[-1] is None else labels
        self._require_few(self.model.simulator.actions)
        return list(self.model.simulator.action_labels)

    @cached_property
    def components(self) -> list[Component]:
        return [Component.of(name, column) for name, column in self._columns.items()]

    @property
    def is_vector(self) -> bool:
        return "" not in self._columns

    @cached_property
    def _columns(self) -> dict[str, list[Any]]:
        return components_of(self.labels) or {"": self.labels}

    @cached_property
    def grid(self) -> ActionGrid:
        components = self.components
        sizes = [len(each.values) for each in components]
        self._require_few(math.prod(sizes))
        places = []
        for each, column in zip(components, self._columns.values(), strict=True):
            place_of = {value: place for place, value in enumerate(each.values)}
            places.append([place_of[value] for value in column])
        cells = np.ravel_multi_index(places, sizes)
        ids = np.full(math.prod(sizes), -1)
        ids[cells] = np.arange(len(cells))
        axes = [each.outputs if each.is_word else each.values for each in components]
        numbers = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(sizes))
        return ActionGrid(
            lows=np.array([each.outputs[0] for each in components]),
            highs=np.array([each.outputs[-1] for each in components]),
            strides=np.array([math.prod(sizes[k + 1 :]) for k in range(len(sizes))]),
            ids=ids,
            numbers=numbers[cells].astype(float),
            cell_numbers=numbers.astype(float),
            is_word=np.array([each.is_word for each in components]),
        )

    @staticmethod
    def _require_few(count: int) -> None:
        if count > MOST_CELLS:
            raise InputError(
                f"A simple rule is sought among at most {MOST_CELLS:,} actions, and the model has "
                f"{count:,}. Give it a rule of your own, for algo=tune."
            )

    @cached_property
    def listed_coordinates(self) -> Floats:
        """Those of each listed state. An end may have none, and gets zeros."""
        space = self.model.space
        if not self.is_tabular or isinstance(space.state_labels, range):
            return np.array(space.places, float)
        labels = state_labels(space, range(len(space)))
        live = np.flatnonzero(~np.asarray(space.terminal))
        vectors = [as_vector(labels[state]) or [] for state in live]
        for state, vector in zip(live, vectors, strict=True):
            if not vector or len(vector) != len(vectors[0]):
                raise InputError(
                    "A simple rule needs states that are numbers, or tuples of equally many "
                    f"numbers; but one is {labels[state]!r}."
                )
        coordinates = np.zeros((len(space), len(vectors[0])))
        coordinates[live] = vectors
        return coordinates

    @cached_property
    def coordinates(self) -> int:
        """How many there are, with the world's or the time."""
        return self.listed_coordinates.shape[1] if self.is_tabular else self.model.simulator.width

    @property
    def level_width(self) -> int:
        """How many of those are the state's own."""
        return self.coordinates if self.is_tabular else self.model.simulator.layout.width

    @property
    def first_slot(self) -> int:
        """The place of the action's first component among the inputs. The stage is before it."""
        return self.coordinates + 1

    def inputs(self, coordinates: Floats, stages: Ints) -> Floats:
        """Return a row of inputs for each state, with room for the action's components."""
        return np.column_stack([coordinates, stages, np.zeros((len(stages), len(self.components)))])

    def described(self) -> list[Any]:
        """Return what another model must share, for a rule to mean the same there."""
        values = [None if each.counts else list(map(str, each.values)) for each in self.components]
        return [self.level_width, self.coordinates, values]


class _Acting(NamedTuple):
    """A rule as compiled loops are given it, with work space for one thread."""

    program: Program
    grid: ActionGrid
    asks_allowed: bool
    inputs: Floats
    allowed: Bools
    values: Floats


class SimpleRule(StepPolicy):
    """It takes the action that its formula asks for, or else the nearest that is allowed."""

    kind = "simple_rule"
    deterministic = True
    roams = True

    def __init__(self, model: Model, rule: Node) -> None:
        self.vocabulary = Vocabulary.of(model)
        self.rule = rule

    @property
    def period(self) -> int:
        vocabulary = self.vocabulary
        reads_stage = self.rule.reads(vocabulary.coordinates)
        return vocabulary.model.criterion.horizon if reads_stage else 1

    def program(self, model: Model) -> tuple[Code, Any]:
        if self.vocabulary.is_tabular:
            return self.tabulate(model).program(model)
        return acting(_act), self._data()

    def _data(self) -> _Acting:
        vocabulary = self.vocabulary
        return _Acting(
            program=self._program,
            grid=vocabulary.grid,
            asks_allowed=IF_ALLOWED in self._program.kinds,
            inputs=scratch(vocabulary.first_slot + len(vocabulary.components)),
            allowed=scratch(len(vocabulary.labels) + 1, dtype=bool),  # an end has one more id
            values=scratch(len(self._program.kinds)),
        )

    @cached_property
    def _program(self) -> Program:
        return Program.of(self.rule, self.vocabulary.first_slot)[0]

    def tabulate(self, model: Model) -> TablePolicy:
        if model.forms.restricted:
            return super().tabulate(model)
        return TablePolicy(self.decisions()[0], model.space)

    def decisions(self) -> tuple[Ints, Bools]:
        """Return its table on a list that has every allowed action, and where it was repaired."""
        vocabulary = self.vocabulary
        space = vocabulary.model.space
        shape = self.period if space.layers is None else 1, len(space)
        table = np.zeros(shape, np.int32)
        repaired = np.zeros(shape, bool)
        listed = (
            vocabulary.listed_coordinates,
            space.first_pair,
            space.pair_actions().astype(np.int64),
        )
        loop = vocabulary.model.loop(_write_decisions, {})
        for phase in range(len(table)):
            loop(self._data(), *listed, space.stages(phase), table[phase], repaired[phase])
        return table, repaired

    def arrays(self) -> dict[str, Any]:
        stored = {"rule": self.rule, "model": self.vocabulary.described()}
        return {"formula": np.frombuffer(json.dumps(stored).encode(), np.uint8)}

    @classmethod
    def restore(cls, arrays: Mapping[str, Array], model: Model) -> Self:
        must_fit(not model.offers(Capability.FLEET), "it was not made for a fleet")
        stored = json.loads(arrays["formula"].tobytes())
        vocabulary = Vocabulary.of(model)
        must_fit(
            stored["model"] == vocabulary.described(), "it was made for other states or actions"
        )
        rule = Node.restore(stored["rule"])
        must_fit(_is_rule(rule, vocabulary), "its formula is damaged, or is for other actions")
        has_stages = model.criterion.horizon > 0
        must_fit(has_stages or not rule.reads(vocabulary.coordinates), "it needs a finite horizon")
        return cls(model, rule)


def _is_rule(node: Node, vocabulary: Vocabulary) -> bool:
    """Return whether a node gives a cell, and holds only what the interpreter can trust."""
    if node.kind == IF and len(node.children) == 3:
        test, *sides = node.children
        is_test = _is_part(test, vocabulary, vocabulary.first_slot)
        return is_test and all(_is_rule(side, vocabulary) for side in sides)
    inputs = vocabulary.first_slot + len(vocabulary.components)
    return (
        node.kind == ACTION
        and len(node.children) == len(vocabulary.components)
        and all(_is_part(child, vocabulary, inputs) for child in node.children)
        and in_reading_order(node, vocabulary.first_slot) is not None
    )


def _is_part(node: Node, vocabulary: Vocabulary, inputs: int) -> bool:
    children = {FORM: 0, TEST: 0, MIN: 2, MAX: 2, IF: 3, IF_ALLOWED: 1}.get(node.kind)
    numbers = [node.constant, node.divisor, *(term.coefficient for term in node.terms)]
    names_action = (
        len(vocabulary.components) == 1 and node.constant in vocabulary.components[0].outputs
    )
    return (
        children == len(node.children)
        and all(map(math.isfinite, numbers))
        and node.divisor > 0
        and all(0 <= term.first < term.last <= inputs for term in node.terms)
        and (node.kind != IF_ALLOWED or names_action)
        and all(_is_part(child, vocabulary, inputs) for child in node.children)
    )


@compiled
def write_allowed(params: Any, state: Ints, time: int, actions: int, out: Bools) -> None:
    for action in range(actions):
        out[action] = is_allowed(params, state, time, action)


@compiled
def _act(rule: _Acting, params: Any, state: Ints, time: int, work: Options) -> int:
    write_coordinates(params, state, rule.inputs)
    rule.inputs[rule.program.first_slot - 1] = time
    actions = len(rule.grid.numbers)
    if rule.asks_allowed:
        write_allowed(params, state, time, actions, rule.allowed)
    cell = interpret(
        rule.program, rule.grid, rule.inputs, rule.allowed, NOT_FORCED, 0.0, rule.values
    )
    action = rule.grid.ids[cell]
    if action >= 0 and is_allowed(params, state, time, action):
        return int(action)
    if not rule.asks_allowed:
        write_allowed(params, state, time, actions, rule.allowed)
    return nearest_allowed(rule.grid, cell, rule.allowed)


@compiled
def _write_decisions(
    rule: _Acting,
    coordinates: Floats,
    first_pair: Ints,
    ids: Ints,
    stages: Ints,
    decisions: Ints,
    repaired: Bools,
) -> None:
    """Write the position of the rule's action among each listed state's pairs."""
    inputs = rule.inputs
    for state in range(len(coordinates)):
        pairs = range(first_pair[state], first_pair[state + 1])
        for place in range(coordinates.shape[1]):
            inputs[place] = coordinates[state, place]
        inputs[rule.program.first_slot - 1] = stages[state]
        for pair in pairs:
            rule.allowed[ids[pair]] = True
        cell = interpret(
            rule.program, rule.grid, inputs, rule.allowed, NOT_FORCED, 0.0, rule.values
        )
        action = nearest_allowed(rule.grid, cell, rule.allowed)
        repaired[state] = action != rule.grid.ids[cell]
        for pair in pairs:
            rule.allowed[ids[pair]] = False
            if ids[pair] == action:
                decisions[state] = pair - first_pair[state]
