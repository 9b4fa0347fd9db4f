"""A simple rule as Python, in the model's own names."""

import inspect
import re
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

from adprun.models.events import EventModel
from adprun.policies.exporting.asking import Asker
from adprun.policies.exporting.script import Script, literal
from adprun.policies.exporting.templates import name_of
from adprun.policies.formulas import (
    ACTION,
    FORM,
    IF,
    IF_ALLOWED,
    MIN,
    TEST,
    Node,
    Term,
    in_reading_order,
)
from adprun.policies.simple import Component, SimpleRule
from adprun.tables.space import state_labels

_INDENT = "    "


def formula_text(policy: SimpleRule) -> str:
    """Return the rule alone, without its clipping and its repair."""
    writer = _Writer(policy, Script(), lambda action: f"allowed({action})")
    return "\n".join(writer.statements(policy.rule, clips=False))


def write_simple_rule(policy: SimpleRule, asker: Asker) -> None:
    """Add `act`: the rule, then the clipping, and then the repair if any action may need it."""
    writer = _Writer(policy, asker.script, asker.allows)
    body = list(writer.statements(policy.rule, clips=True))
    wanted = writer.action()
    fills_grid = (policy.vocabulary.grid.ids >= 0).all()
    allows = asker.allows("each")
    if allows or not fills_grid:
        extras = "".join(
            f", {name}" for name in ("stage", "world", "time") if re.search(rf"\b{name}\b", allows)
        )
        name = asker.script.name("nearest_allowed")
        asker.script.function(
            [
                f"def {name}(state, wanted{extras}):",
                '    """Return the allowed action that is nearest to the one that is wanted."""',
                "    best, least = None, 1e300",
                f"    for each in {asker.actions}:",
                f"        distance = {writer.distance()}",
                f"        if distance < least{f' and {allows}' * bool(allows)}:",
                "            best, least = each, distance",
                "    return best",
            ]
        )
        wanted = f"{name}(state, {wanted}{extras})"
    lines = [*writer.preamble, *body, f"return {wanted}"]
    asker.script.function([f"def act({asker.parameters}):", *(_INDENT + line for line in lines)])


def _number(value: float) -> str:
    return str(int(value)) if value % 1 == 0 and abs(value) < 1e15 else repr(float(value))


class _Writer:
    """Writes a rule's nodes. `allows` turns the text of an action into that of a test of it."""

    def __init__(self, policy: SimpleRule, script: Script, allows: Callable[[str], str]) -> None:
        self._vocabulary = policy.vocabulary
        self._model = policy.vocabulary.model
        self._script = script
        self._allows = allows
        self._components = policy.vocabulary.components
        self._names = list(map(script.name, self._component_names()))
        self._inputs: dict[int, str] = {}
        self._lists: dict[int, str] = {}
        self.preamble: list[str] = []  # the lines that give inputs their names

    def _component_names(self) -> Iterator[str]:
        env = self._model.env
        method = getattr(env, "transition" if isinstance(env, EventModel) else "outcomes", None)
        arguments = [] if method is None else list(inspect.signature(method).parameters)
        usual = [name for name in arguments if name not in ("stage", "world", "time")]
        base = usual[1] if len(usual) > 1 else "action"
        for each in self._components:
            yield each.name if each.name.isidentifier() else f"{base}_{each.name}"

    # Statements.

    def statements(self, node: Node, clips: bool) -> Iterator[str]:
        """Yield the lines that set each component of the action."""
        if node.kind != ACTION:
            test, if_so, if_not = node.children
            yield f"if {self._test(test)}:"
            yield from (_INDENT + line for line in self.statements(if_so, clips))
            yield "else:"
            yield from (_INDENT + line for line in self.statements(if_not, clips))
            return
        for k in in_reading_order(node, self._vocabulary.first_slot) or ():
            yield from self._assignment(k, node.children[k], clips)

    def _assignment(self, k: int, node: Node, clips: bool) -> Iterator[str]:
        component = self._components[k]
        name = self._names[k]
        outputs = component.outputs
        has_forms = any(each.kind == FORM and each.terms for _, each in node.walk())
        by_position = has_forms and not component.counts
        text = self._expr(node, component, by_position)
        if not clips:
            yield f"{name} = {self._list(k)}[{text}]" if by_position else f"{name} = {text}"
            return
        yield f"{name} = {text}"
        if has_forms or not set(self._constants(node)) <= set(outputs):
            clipped = f"min(max({name}, {outputs[0]}), {outputs[-1]})"
            clipped = clipped if self._is_whole(node) else f"int({clipped})"
            chosen = f"{self._list(k)}[{clipped}]" if by_position else clipped
            yield f"{name} = {chosen}  # kept within its range"

    @staticmethod
    def _constants(node: Node) -> Iterator[float]:
        return (each.constant for _, each in node.walk() if each.is_constant)

    def _is_whole(self, node: Node) -> bool:
        """Return whether its forms are sure to give integers."""
        model = self._model
        if self._vocabulary.is_tabular:
            has_reals = not all(type(number) is int for number in self._example_numbers)
        else:
            has_reals = not model.has_discrete_states
        numbers = [
            number
            for _, each in node.walk()
            for number in (each.constant, each.divisor, *(term.coefficient for term in each.terms))
        ]
        return not (has_reals or any(number % 1 for number in numbers))

    def _list(self, k: int) -> str:
        """Return the name of the list of a component's values."""
        if k not in self._lists:
            self._lists[k] = self._script.assign(
                f"{self._names[k]}_values", literal(self._components[k].values)
            )
        return self._lists[k]

    def action(self) -> str:
        if not self._vocabulary.is_vector:
            return self._names[0]
        return f"({', '.join(self._names)}{',' * (len(self._names) == 1)})"

    def distance(self) -> str:
        """Return the text of `formulas.distance`, between the actions `each` and `wanted`."""
        parts = []
        for k, component in enumerate(self._components):
            item = f"[{k}]" * self._vocabulary.is_vector
            pattern = "(each{0} != wanted{0})" if component.is_word else "abs(each{0} - wanted{0})"
            parts.append(pattern.format(item))
        return " + ".join(parts)

    # Expressions.

    def _expr(self, node: Node, component: Component, by_position: bool) -> str:
        def inner(child: Node) -> str:
            text = self._expr(child, component, by_position)
            return f"({text})" if child.kind in (IF, IF_ALLOWED) else text

        if node.kind == IF:
            test, if_so, if_not = node.children
            otherwise = self._expr(if_not, component, by_position)
            return f"{inner(if_so)} if {self._test(test)} else {otherwise}"
        if node.kind == IF_ALLOWED:
            label = self._output(node.constant, component, by_position=False)
            test = self._allows(f"({label},)" if self._vocabulary.is_vector else label) or "True"
            otherwise = self._expr(node.children[0], component, by_position)
            return (
                f"{self._output(node.constant, component, by_position)} if {test} else {otherwise}"
            )
        if node.is_constant:
            return self._output(node.constant, component, by_position)
        if node.kind == FORM:
            return self._form(node)
        items = ", ".join(map(inner, _flattened(node)))
        return f"{'min' if node.kind == MIN else 'max'}({items})"

    @staticmethod
    def _output(output: float, component: Component, by_position: bool) -> str:
        if by_position or component.counts:
            return _number(output)
        return literal(component.values[int(output)])

    def _form(self, node: Node) -> str:
        parts = list(map(self._term, node.terms))
        if node.constant:  # where the interpreter adds it, since rounding depends on the order
            constant = node.constant < 0, _number(abs(node.constant))
            parts.insert(0 if node.terms[0].coefficient < 0 else len(parts), constant)
        text = _summed(parts)
        if node.divisor == 1 and self._is_whole(node):
            return text
        is_bare = len(parts) == 1 and " " not in text
        return f"{text if is_bare else f'({text})'} // {_number(node.divisor)}"

    def _test(self, node: Node) -> str:
        if node.kind != TEST:
            word = " and " if node.kind == MIN else " or "
            tests = [(each.kind == TEST, self._test(each)) for each in _flattened(node)]
            return word.join(text if is_plain else f"({text})" for is_plain, text in tests)
        sign = -1 if node.terms[0].coefficient < 0 else 1
        terms = [self._term(t._replace(coefficient=sign * t.coefficient)) for t in node.terms]
        return f"{_summed(terms)} {'>=' if sign > 0 else '<='} {_number(sign * node.constant)}"

    def _term(self, term: Term) -> tuple[bool, str]:
        """Return whether a term is taken away, and its text without the sign."""
        if term.last == term.first + 1:
            text = self._input(term.first)
        else:
            last = "" if term.last == self._vocabulary.level_width else term.last
            part = f"[{term.first or ''}:{last}]" if term.first or last else ""
            text = f"sum({self._state}{part})"
        size = abs(term.coefficient)
        return term.coefficient < 0, text if size == 1 else f"{_number(size)} * {text}"

    # Inputs.

    def _input(self, place: int) -> str:
        """Return the name of an input. One that the model has named gets a line in the preamble."""
        vocabulary = self._vocabulary
        if place >= vocabulary.first_slot:
            return self._names[place - vocabulary.first_slot]
        if place == vocabulary.coordinates:
            return "stage"
        if place >= vocabulary.level_width and self._model.duration:
            return "time"
        if place not in self._inputs:
            source, title = self._source_of(place)
            self._inputs[place] = self._script.name(title) if title else source
            self.preamble += [f"{self._inputs[place]} = {source}"] * bool(title)
        return self._inputs[place]

    def _source_of(self, place: int) -> tuple[str, str]:
        """Return the expression for a coordinate, and the model's name for it if it has one."""
        width = self._vocabulary.level_width
        state_names, world_names = self._model.names()
        if place >= width:
            world = self._model.simulator.world
            source = "world" if world and world.is_bare else f"world[{place - width}]"
            return source, world_names[place - width] if world_names else ""
        names = state_names if len(state_names) == width else getattr(self._example, "_fields", ())
        is_bare = not isinstance(self._example, tuple | str)
        return "state" if is_bare else f"{self._state}[{place}]", names[place] if names else ""

    @cached_property
    def _state(self) -> str:
        """The name of the state as a sequence of numbers. A file's states are text."""
        if not isinstance(self._example, str):
            return "state"
        self._script.template(name_of)
        name = self._script.name("numbers")
        self.preamble.append(f'{name} = [float(part) for part in name_of(state).split(",")]')
        return name

    @cached_property
    def _example(self) -> Any:
        """A state as the user gives it."""
        model = self._model
        if self._vocabulary.is_tabular:
            return state_labels(model.space, [int(model.space.start.argmax())])[0]
        return model.label_of(model.simulator.starts[0].tolist())

    @property
    def _example_numbers(self) -> tuple[Any, ...]:
        numbers = self._example if isinstance(self._example, tuple) else (self._example,)
        return (0.5,) if (self._vocabulary.listed_coordinates % 1).any() else numbers


def _flattened(node: Node) -> Iterator[Node]:
    """Yield the items of a `min` or a `max`, with those of any like one within it."""
    for child in node.children:
        yield from _flattened(child) if child.kind == node.kind else [child]


def _summed(parts: list[tuple[bool, str]]) -> str:
    (is_negative, first), *rest = parts
    return (
        "-" * is_negative
        + first
        + "".join(f" {'-' if minus else '+'} {text}" for minus, text in rest)
    )
