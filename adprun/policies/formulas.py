"""The grammar of a simple rule, and the one compiled loop that interprets any of them.

    term    a sum of neighbouring inputs: a coordinate, the stage, or a component of the action
    form    (constant + a1 * term + ...) // divisor, clipped to the component's range
    test    a1 * term + ... >= constant;  or two tests, joined by `and` (min) or `or` (max)
    expr    form | min(expr, expr) | max(expr, expr) | expr if test else expr
            | constant if that is allowed else expr
    rule    an expr for each component of the action | rule if test else rule

The *inputs* are the state's coordinates, then the world's, the stage, and the action's components.
A component's *output* is its value if it counts by ones, and else its position among its values.
An action's *cell* is its place in the grid of all the components' outputs.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np

from adprun.compiling.loops import compiled
from adprun.core.arrays import Bools, Floats, Ints, offsets

FORM, TEST, MIN, MAX, IF, IF_ALLOWED, ACTION = range(7)
_ASSIGN = 7  # in a program: clip a component's output, and make it an input
NOT_FORCED = -1

Path: TypeAlias = tuple[int, ...]  # to a node from the root, by the place of each child


class Term(NamedTuple):
    """A coefficient times the sum of the inputs from `first` up to `last`."""

    coefficient: float
    first: int
    last: int


class Node(NamedTuple):
    """A part of a rule. The children of an `IF` are the test, and what holds if so and if not."""

    kind: int
    children: tuple[Any, ...] = ()
    terms: tuple[Term, ...] = ()
    constant: float = 0
    divisor: float = 1

    @property
    def is_constant(self) -> bool:
        return self.kind == FORM and not self.terms

    @property
    def size(self) -> int:
        """One for each term, constant, divisor, and coefficient other than 1 or -1."""
        has_constant = self.kind in (FORM, TEST, IF_ALLOWED)
        own = has_constant + (self.divisor != 1) + size_of_terms(self.terms)
        return own + sum(child.size for child in self.children)

    @property
    def shape(self) -> tuple[Any, ...]:
        """What it shares with the rules that differ from it only in their constants."""
        children = [child.shape for child in self.children]
        in_order = sorted(children) if self.kind in (MIN, MAX) else children
        return self.kind, self.terms, self.divisor, tuple(in_order)

    def walk(self, path: Path = ()) -> Iterator[tuple[Path, "Node"]]:
        """Yield itself and every node below it, each with its path."""
        yield path, self
        for place, child in enumerate(self.children):
            yield from child.walk((*path, place))

    def at(self, path: Path) -> "Node":
        return self.children[path[0]].at(path[1:]) if path else self

    def replaced(self, path: Path, node: "Node") -> "Node":
        """Return the rule with another node at the end of this path."""
        if not path:
            return node
        children = list(self.children)
        children[path[0]] = children[path[0]].replaced(path[1:], node)
        return self._replace(children=tuple(children))

    def reads(self, place: int) -> bool:
        """Return whether it depends on the input at this place."""
        return any(term.first <= place < term.last for _, n in self.walk() for term in n.terms)

    @classmethod
    def restore(cls, stored: Sequence[Any]) -> Self:
        """Return a node from the nested lists that JSON makes of one."""
        kind, children, terms, constant, divisor = stored
        terms = tuple(Term(float(a), int(first), int(last)) for a, first, last in terms)
        children = tuple(map(cls.restore, children))
        return cls(int(kind), children, terms, float(constant), float(divisor))


def size_of_terms(terms: Sequence[Term]) -> int:
    return sum(1 + (abs(term.coefficient) != 1) for term in terms)


def constant(output: float) -> Node:
    return Node(FORM, constant=output)


def leaf(kind: int, terms: Sequence[Term], number: float, divisor: float, is_whole: bool) -> Node:
    """Return a form or a test, with its added terms first, and in lowest terms if `is_whole`."""
    in_order = sorted(terms, key=lambda term: (term.coefficient < 0, term.first, term.last))
    factors = [term.coefficient for term in terms] + [divisor] * (kind == FORM)
    common = math.gcd(*map(int, factors)) if is_whole else 1
    if common > 1:
        in_order = [term._replace(coefficient=term.coefficient // common) for term in in_order]
        number = number // common if kind == FORM else -(-number // common)
        divisor = max(1, divisor // common)
    return Node(kind, (), tuple(in_order), number, divisor)


def in_reading_order(action: Node, first_slot: int) -> list[int] | None:
    """Return an action's components with each after those that it reads; None if none can be."""
    waiting = list(range(len(action.children)))
    order = []
    while waiting:
        ready = [
            k for k in waiting if not any(action.children[k].reads(first_slot + j) for j in waiting)
        ]
        if not ready:
            return None
        order.append(ready[0])
        waiting.remove(ready[0])
    return order


class ActionGrid(NamedTuple):
    """The actions as compiled loops are given them."""

    lows: Ints  # each component's least output
    highs: Ints
    strides: Ints
    ids: Ints  # of each cell's action, or -1 if the model has none there
    numbers: Floats  # (actions, components), for distances. A word has its position.
    cell_numbers: Floats  # the same for each cell
    is_word: Bools


class Program(NamedTuple):
    """A rule's nodes, each after those that it needs. The last one's value is a cell."""

    kinds: Ints
    links: Ints  # (nodes, 3): the children's numbers; for an assignment, the expr and the component
    constants: Floats
    divisors: Floats
    first_term: Ints
    coefficients: Floats
    spans: Ints  # (terms, 2)
    first_slot: int  # the place among the inputs of the action's first component

    @classmethod
    def of(cls, rule: Node, first_slot: int) -> tuple[Self, dict[Path, int]]:
        """Return the program, and the number of the node at each path."""
        steps: list[tuple[Node, list[int]]] = []
        numbers: dict[Path, int] = {}

        def add(node: Node, path: Path) -> int:
            links = []
            if node.kind == ACTION:
                for component in in_reading_order(node, first_slot) or ():
                    expr = add(node.children[component], (*path, component))
                    steps.append((Node(_ASSIGN), [expr, component]))
            else:
                links = [add(child, (*path, k)) for k, child in enumerate(node.children)]
            steps.append((node, links))
            numbers[path] = len(steps) - 1
            return numbers[path]

        add(rule, ())
        terms = np.array([term for node, _ in steps for term in node.terms], float).reshape(-1, 3)
        program = cls(
            kinds=np.array([node.kind for node, _ in steps]),
            links=np.array([[*links, 0, 0, 0][:3] for _, links in steps]),
            constants=np.array([node.constant for node, _ in steps], float),
            divisors=np.array([node.divisor for node, _ in steps], float),
            first_term=offsets(np.array([len(node.terms) for node, _ in steps])),
            coefficients=terms[:, 0].copy(),
            spans=terms[:, 1:].astype(np.int64),
            first_slot=first_slot,
        )
        return program, numbers


@compiled
def interpret(
    program: Program,
    grid: ActionGrid,
    inputs: Floats,
    allowed: Bools,
    forced: int,
    forced_value: float,
    values: Floats,
) -> int:
    """Write the value of every node, and return the cell that the rule asks for.

    One node may be `forced` to a value, whatever it would come to. `allowed` is by action id, and
    is read only by an `IF_ALLOWED`. The action's components are written to the last of the inputs.
    """
    for node in range(len(program.kinds)):
        kind = program.kinds[node]
        one = values[program.links[node, 0]]
        if node == forced:
            value = forced_value
        elif kind == FORM:
            value = _combination(program, node, inputs, program.constants[node])
            value = value // program.divisors[node]
        elif kind == TEST:
            value = 1.0 * (_combination(program, node, inputs, 0.0) >= program.constants[node])
        elif kind == MIN:
            value = min(one, values[program.links[node, 1]])
        elif kind == MAX:
            value = max(one, values[program.links[node, 1]])
        elif kind == IF:
            value = values[program.links[node, 1 if one > 0 else 2]]
        elif kind == IF_ALLOWED:
            wanted = program.constants[node]
            value = wanted if allowed[grid.ids[int(wanted) - grid.lows[0]]] else one
        elif kind == _ASSIGN:
            component = program.links[node, 1]
            value = min(max(1.0 * grid.lows[component], one), 1.0 * grid.highs[component])
            inputs[program.first_slot + component] = value
        else:
            value = 0.0
            for k in range(len(grid.lows)):
                value += (inputs[program.first_slot + k] - grid.lows[k]) * grid.strides[k]
        values[node] = value
    return int(values[len(program.kinds) - 1])


@compiled
def _combination(program: Program, node: int, inputs: Floats, constant: float) -> float:
    """Return the constant plus the terms, added in the order in which they are printed."""
    first = program.first_term[node]
    last = program.first_term[node + 1]
    comes_first = first < last and program.coefficients[first] < 0
    total = constant if comes_first else 0.0
    for term in range(first, last):
        summed = 0.0
        for place in range(program.spans[term, 0], program.spans[term, 1]):
            summed += inputs[np.uint64(place)]
        total += program.coefficients[term] * summed
    return total if comes_first else total + constant


@compiled
def distance(grid: ActionGrid, cell: int, action: int) -> float:
    """Return the sum of the components' distances. Two different words are 1 apart."""
    total = 0.0
    for k in range(len(grid.lows)):
        apart = abs(grid.numbers[action, k] - grid.cell_numbers[cell, k])
        total += min(apart, 1.0) if grid.is_word[k] else apart
    return total


@compiled
def nearest_allowed(grid: ActionGrid, cell: int, allowed: Bools) -> int:
    """Return the cell's action if it is allowed, and else the first of the nearest that are."""
    best = grid.ids[cell]
    if best >= 0 and allowed[best]:
        return int(best)
    least = np.inf
    for action in range(len(grid.numbers)):
        if allowed[action] and distance(grid, cell, action) < least:
            best = action
            least = distance(grid, cell, action)
    return int(best)
