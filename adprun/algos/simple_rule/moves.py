"""The changes to a rule that lower its regret most.

Each node in turn is forced to each of its outputs, with the rest of the rule held. That gives a
table of regrets (see `fitting`), from which these moves are scored:

    replace   the node by a constant, a form of one term, or one of its children
    edit      a form or a test: add, drop or swap a term, and fit its constants again
    wrap      the node in `min` or `max`; a test in `and` or `or`; or try a constant before it
    split     on a test, with a new constant on one side or on both

Where the action has several components, whole actions are split too, so that they share the test.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import combinations, permutations
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np

from adprun.algos.simple_rule.fitting import KEEPS, fit_forms, fit_splits
from adprun.compiling.loops import compiled
from adprun.core.arrays import Bools, Floats, Ints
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
    Path,
    Program,
    Term,
    constant,
    in_reading_order,
    interpret,
    leaf,
    nearest_allowed,
    size_of_terms,
)
from adprun.policies.simple import Vocabulary

MOST_TERMS = 4
# With larger coefficients, a form would do the work of a test and be harder to read.
LARGEST_COEFFICIENT = 4
DIVISORS = np.array([1, 2, 3, 4, 5, 6, 8, 10, 12, 16, 20])
# A sum that is real, or has more levels than this, is counted in a round unit that gives it between
# a tenth of this many and this many. Its divisors are these multiples of the unit.
MOST_LEVELS = 500
REAL_DIVISORS = np.array([1, 2, 3, 4, 5, 6, 8, 10, 15, 20, 25, 30, 40, 50, 75, 100])
# A wide state offers at most this many sums. Up to this many coordinates, their differences are
# tried in splits too.
MOST_SUMS = 40
FEW_COORDINATES = 6
# Trying a constant first is for this many actions at most; a split of whole actions weighs so many.
MOST_TRIED_FIRST = 32
WHOLE_ACTIONS = 64
# An action that may be ruinous has this many times the largest other regret.
RUINOUS = 100
# Of each move's results with one size, this many are kept.
KEPT = 2

Terms: TypeAlias = tuple[Term, ...]


class Proposal(NamedTuple):
    regret: float
    rule: Node


@dataclass(frozen=True, eq=False)
class Lesson:
    """Some weighted states, with the regret of each action. Those with no choice are left out."""

    vocabulary: Vocabulary
    inputs: Floats
    allowed: Bools  # (states, actions)
    regrets: Floats  # the same
    weights: Floats

    @classmethod
    def of(cls, vocabulary: Vocabulary, inputs: Floats, worths: Floats, weights: Floats) -> Self:
        """Return it from Q-values, which are NaN where an action is not allowed."""
        allowed = ~np.isnan(worths)
        kept = (allowed.sum(axis=1) > 1) & np.isfinite(worths).any(axis=1)
        worths = np.where(allowed, worths, -np.inf)[kept]
        regrets = worths.max(axis=1, keepdims=True, initial=-np.inf) - worths
        ruin = RUINOUS * (regrets[np.isfinite(regrets)].max(initial=0.0) or 1.0)
        shares = weights[kept] / (weights[kept].sum() or 1.0)
        return cls(vocabulary, inputs[kept], allowed[kept], regrets.clip(max=ruin), shares)

    def joined(self, other: "Lesson") -> Self:
        names = "inputs", "allowed", "regrets", "weights"
        both: Any = {n: np.concatenate([getattr(self, n), getattr(other, n)]) for n in names}
        return replace(self, **both)

    @cached_property
    def _arrays(self) -> "_Arrays":
        grid = self.vocabulary.grid
        by_cell = np.full((len(self.inputs), len(grid.ids)), np.nan)
        weighted = self.regrets * self.weights[:, None]
        return _Arrays(grid, self.inputs, np.ascontiguousarray(self.allowed), weighted, by_cell)

    def forced(self, program: Program, node: int, outputs: Sequence[int]) -> tuple[Floats, Floats]:
        """Return the regrets with a node forced to each output, and the nodes' latest values."""
        table = np.zeros((len(self.inputs), len(outputs)))
        values = np.zeros((len(self.inputs), len(program.kinds)))
        loop = self.vocabulary.model.loop(_write_table, {})
        loop(program, self._arrays, node, np.array(outputs, float), table, values)
        return table, values

    def regret(self, rule: Node) -> float:
        program, _ = Program.of(rule, self.vocabulary.first_slot)
        return float(self.forced(program, NOT_FORCED, [0])[0].sum())

    def repaired_share(self, rule: Node) -> float:
        program, _ = Program.of(rule, self.vocabulary.first_slot)
        cells = self.forced(program, NOT_FORCED, [0])[1][:, -1].astype(int)
        asked = self.vocabulary.grid.ids[cells]
        is_taken = (asked >= 0) & self.allowed[np.arange(len(asked)), asked]
        return float(self.weights @ ~is_taken)

    @cached_property
    def favourites(self) -> Ints:
        """The cells of the actions that are most often the best, the likeliest first."""
        ids = self.vocabulary.grid.ids
        shares = np.bincount(self.regrets.argmin(axis=1), self.weights, ids.max() + 1)
        order = np.argsort(-np.where(ids >= 0, shares[ids], -1), kind="stable")
        return order[: min(WHOLE_ACTIONS, ids.max() + 1)]

    def constant_rule(self, cell: int) -> Node:
        grid = self.vocabulary.grid
        outputs = grid.lows + cell // grid.strides % (grid.highs - grid.lows + 1)
        return Node(ACTION, tuple(map(constant, outputs.tolist())))

    def best_constants(self, count: int) -> list[Node]:
        """Return the constant rules with the least regret."""
        is_few = len(self.vocabulary.grid.ids) <= 10 * WHOLE_ACTIONS
        cells = np.flatnonzero(self.vocabulary.grid.ids >= 0) if is_few else self.favourites
        program, numbers = Program.of(self.constant_rule(0), self.vocabulary.first_slot)
        regrets = self.forced(program, numbers[()], cells.tolist())[0].sum(axis=0)
        return [
            self.constant_rule(cell) for cell in cells[np.argsort(regrets, kind="stable")[:count]]
        ]

    @cached_property
    def spans(self) -> list[tuple[int, int]]:
        """The terms worth trying: each input that varies, and the state's first and last parts.

        A sum neither starts nor ends at a coordinate with only two values, which is seldom a count.
        """
        vocabulary = self.vocabulary
        levels = [len(np.unique(column)) for column in self.inputs.T[: vocabulary.first_slot]]
        singles = [(j, j + 1) for j, count in enumerate(levels) if count > 1]
        counts = [j for j in range(vocabulary.level_width) if levels[j] > 2]
        sums = [(counts[0], j + 1) for j in reversed(counts[1:])]
        sums += [(j, counts[-1] + 1) for j in counts[1:-1]]
        return singles + sums[:: math.ceil(len(sums) / MOST_SUMS) or 1]


class _Arrays(NamedTuple):
    """A lesson as compiled loops are given it."""

    grid: ActionGrid
    inputs: Floats
    allowed: Bools
    regrets: Floats  # weighted
    by_cell: Floats  # the same after repair, filled in as they are needed


@compiled
def _write_table(
    program: Program, lesson: _Arrays, node: int, outputs: Floats, table: Floats, values: Floats
) -> None:
    for row in range(len(table)):
        allowed = lesson.allowed[row]
        for k, output in enumerate(outputs):
            cell = interpret(
                program, lesson.grid, lesson.inputs[row], allowed, node, output, values[row]
            )
            if np.isnan(lesson.by_cell[row, cell]):
                action = nearest_allowed(lesson.grid, cell, allowed)
                lesson.by_cell[row, cell] = lesson.regrets[row, action]
            table[row, k] = lesson.by_cell[row, cell]


def proposals(rule: Node, lesson: Lesson) -> list[Proposal]:
    """Return the best results of each move at each of the rule's nodes."""
    program, numbers = Program.of(rule, lesson.vocabulary.first_slot)
    values = lesson.forced(program, NOT_FORCED, [0])[1]
    found = []
    for path, node in rule.walk():
        site = _Site(rule, path, lesson, program, numbers, values)
        changes = [*site.simplifications(), *site.growths()]
        found += [
            Proposal(regret, rule.replaced(path, new)) for regret, new in changes if new != node
        ]
    return found


def round_unit(spread: float, is_whole: bool) -> float:
    """Return the power of ten in which to count a sum that spreads so widely."""
    if not spread or (is_whole and spread <= MOST_LEVELS):
        return 1
    return float(f"1e{math.ceil(math.log10(spread / MOST_LEVELS))}")


def rounded(number: float) -> float:
    """Return it without the dust that sums of decimal fractions gather."""
    return float(f"{number:.12g}") + 0.0


class _Sums(NamedTuple):
    """Some sums of terms in each state, as whole numbers of a unit above the least."""

    levels: Ints  # (sums, states)
    least: Floats  # in units
    units: Floats
    is_whole: Bools


@dataclass(frozen=True, eq=False)
class _Site:
    """One node of a rule, and the moves that can be made there. They give (regret, new node)."""

    rule: Node
    path: Path
    lesson: Lesson
    program: Program
    numbers: dict[Path, int]
    values: Floats  # of every node in every state, as the rule stands

    @cached_property
    def node(self) -> Node:
        return self.rule.at(self.path)

    @cached_property
    def _above(self) -> list[tuple[Path, Node, int]]:
        """Each ancestor's path, itself, and which of its children leads here."""
        path = self.path
        return [(path[:k], self.rule.at(path[:k]), path[k]) for k in range(len(path))]

    @cached_property
    def is_test(self) -> bool:
        return any(node.kind == IF and child == 0 for _, node, child in self._above)

    @cached_property
    def _action(self) -> tuple[Path, Node, int] | None:
        """The action that it is part of, if any, as in `_above`."""
        return next((each for each in self._above if each[1].kind == ACTION), None)

    @property
    def is_whole_action(self) -> bool:
        return self._action is None and not self.is_test

    @cached_property
    def is_number(self) -> bool:
        """Whether its outputs have an order, so that forms and wraps make sense."""
        components = self.lesson.vocabulary.components
        return self.is_test or bool(self._action and not components[self._action[2]].is_word)

    @cached_property
    def outputs(self) -> Sequence[int]:
        if self.is_test:
            return range(2)
        if self._action is None:
            return list(self.lesson.favourites.tolist())
        return self.lesson.vocabulary.components[self._action[2]].outputs

    @cached_property
    def table(self) -> Floats:
        return self.lesson.forced(self.program, self.numbers[self.path], self.outputs)[0]

    @cached_property
    def _inputs(self) -> Floats:
        """The lesson's, with the components of the action that it is part of."""
        inputs = self.lesson.inputs.copy()
        if self._action:
            grid = self.lesson.vocabulary.grid
            nodes = [self.numbers[*self._action[0], k] for k in range(len(grid.lows))]
            inputs[:, self.program.first_slot :] = self.values[:, nodes].clip(grid.lows, grid.highs)
        return inputs

    @cached_property
    def spans(self) -> list[tuple[int, int]]:
        """The lesson's, and each other component that it can read without making a circle."""
        spans = list(self.lesson.spans)
        if self._action:
            path, action, _ = self._action
            for k, component in enumerate(self.lesson.vocabulary.components):
                slot = self.program.first_slot + k
                reading = Node(FORM, terms=(Term(1, slot, slot + 1),))
                tried = action.replaced(self.path[len(path) :], reading)
                if component.counts and in_reading_order(tried, self.program.first_slot):
                    spans.append((slot, slot + 1))
        return spans

    @cached_property
    def _single_terms(self) -> list[Terms]:
        return [(Term(sign, *span),) for span in self.spans for sign in (1, -1)]

    def _constant(self, column: int) -> Node:
        output = self.outputs[column]
        return self.lesson.constant_rule(output) if self.is_whole_action else constant(output)

    def _with_regret(self, node: Node) -> tuple[float, Node]:
        return self.lesson.regret(self.rule.replaced(self.path, node)), node

    def simplifications(self) -> Iterator[tuple[float, Node]]:
        """Yield the moves that replace or edit the node."""
        node = self.node
        if node.kind in (MIN, MAX, IF, IF_ALLOWED):
            yield from map(self._with_regret, node.children[node.kind == IF :])
        if self.is_whole_action:
            return
        if not self.is_test:
            yield from self._constants(self.table, lambda new: new)
        if self.is_number:
            edits = _edited(node.terms, self.spans, self._scale) if node.terms else []
            yield from self._leaves([*self._single_terms, *edits], self.table, lambda new: new)

    def growths(self) -> Iterator[tuple[float, Node]]:
        """Yield the moves that wrap or split the node."""
        if self.is_number:
            yield from self._minima_and_maxima()
        if self.is_test:
            return
        has_one_component = len(self.lesson.vocabulary.components) == 1
        # A whole action of one component is split at that component instead.
        if not (has_one_component and self.is_whole_action):
            yield from self._splits()
        some_are_forbidden = not self.lesson.allowed.all()
        if has_one_component and some_are_forbidden and not self.is_whole_action:
            yield from self._first_tries()

    def _minima_and_maxima(self) -> Iterator[tuple[float, Node]]:
        """Yield the best moves that put the node in a `min` or a `max`, beside a new leaf.

        Where the node gives x and the leaf gives y, the regret is that of the output min(x, y).
        So the leaf's table of regrets is the node's own, with its columns looked up again.
        """
        count = len(self.outputs)
        own_outputs = self.values[:, [self.numbers[self.path]]]
        own_columns = (own_outputs - self.outputs[0]).clip(0, count - 1).astype(int)
        for kind, combine in ((MIN, np.minimum), (MAX, np.maximum)):
            columns = combine(own_columns, np.arange(count))
            table = np.take_along_axis(self.table, columns, axis=1)
            wrap = partial(_wrapped, kind, self.node)
            yield from self._leaves(self._single_terms, table, wrap)
            if not self.is_test:
                yield from self._constants(table, wrap)

    def _first_tries(self) -> Iterator[tuple[float, Node]]:
        """Yield the best moves that take one constant if it is allowed, and else fall back.

        The node is the fallback. If it is itself a constant, it may come first instead.
        """
        if len(self.outputs) > MOST_TRIED_FIRST:
            return
        node = self.node
        tried = [Node(IF_ALLOWED, (node,), constant=first) for first in self.outputs]
        if node.is_constant:
            fallbacks = map(constant, self.outputs)
            tried += [Node(IF_ALLOWED, (each,), constant=node.constant) for each in fallbacks]
        moves = sorted(map(self._with_regret, tried), key=lambda move: move[0])
        yield from moves[:KEPT]

    def _constants(
        self, table: Floats, wrap: Callable[[Node], Node]
    ) -> Iterator[tuple[float, Node]]:
        regrets = table.sum(axis=0)
        for column in np.argsort(regrets, kind="stable")[:KEPT]:
            yield regrets[column], wrap(self._constant(column))

    def _leaves(
        self, candidates: list[Terms], table: Floats, wrap: Callable[[Node], Node]
    ) -> Iterator[tuple[float, Node]]:
        """Yield the best forms or tests of each size that have one of these sets of terms.

        `table` has the regret of each output in each state, and `wrap` puts a leaf in its place.
        The fit works on whole levels of each sum, so its constants are then converted back.
        """
        if not candidates:
            return
        sums = self._sums(candidates)
        fits = np.zeros((len(candidates), 2, 3))
        is_plain = sums.is_whole & (sums.units == 1)
        for rows, divisors in ((is_plain, DIVISORS), (~is_plain, REAL_DIVISORS)):
            tried = divisors[:1] if self.is_test else divisors  # a test has nothing to divide
            fits[rows] = fit_forms(sums.levels[rows], table, tried)
        for row, way in _best_by_size(candidates, fits[:, :, 0]):
            regret, shift, divisor = fits[row, way]
            unit = sums.units[row]
            if self.is_test:
                node = self._test(candidates[row], sums, row, 1 - shift)
            else:
                number = rounded((shift - sums.least[row] + self.outputs[0] * divisor) * unit)
                node = leaf(FORM, candidates[row], number, rounded(divisor * unit), is_plain[row])
            yield regret, wrap(node)

    def _test(self, terms: Terms, sums: _Sums, row: int, level: float) -> Node:
        """Return the test that one of the sums reaches this level."""
        threshold = rounded((level + sums.least[row]) * sums.units[row])
        return leaf(TEST, terms, threshold, 1, sums.is_whole[row] and sums.units[row] == 1)

    def _splits(self) -> Iterator[tuple[float, Node]]:
        candidates = list(self._single_terms)
        singles = [span for span in self.lesson.spans if span[1] == span[0] + 1]
        if len(singles) <= FEW_COORDINATES:
            candidates += [(Term(1, *a), Term(-1, *b)) for a, b in permutations(singles, 2)]
        if not candidates:
            return
        sums = self._sums(candidates)
        table = np.column_stack([self.table, self.lesson.forced(self.program, NOT_FORCED, [0])[0]])
        fits = fit_splits(sums.levels, table)
        for row, way in _best_by_size(candidates, fits[:, :, 0]):
            regret, level, above, below = fits[row, way]
            other = self.node if way == KEEPS else self._constant(int(below))
            test = self._test(candidates[row], sums, row, level)
            if (new := self._constant(int(above))) != other:
                yield regret, Node(IF, (test, new, other))

    def _sums(self, candidates: list[Terms]) -> _Sums:
        weights = np.zeros((len(candidates), self._inputs.shape[1]))
        for row, terms in zip(weights, candidates, strict=True):
            for term in terms:
                row[term.first : term.last] += term.coefficient
        sums = weights @ self._inputs.T
        is_real = (self._inputs % 1).any(axis=0)
        is_whole = ~(((weights != 0) & is_real) | (weights % 1 != 0)).any(axis=1)
        is_whole &= [not any(term.coefficient % 1 for term in terms) for terms in candidates]
        units = np.array(list(map(round_unit, np.ptp(sums, axis=1), is_whole)), float)
        levels = np.floor(sums / units[:, None] + 1e-9)
        least = levels.min(axis=1)
        return _Sums((levels - least[:, None]).astype(np.int64), least, units, is_whole)

    def _scale(self, span: tuple[int, int]) -> float:
        """Return the power of ten that makes a new term comparable with the node's own.

        It is 1 among whole numbers, which usually count the same thing.
        """
        own = sum(
            term.coefficient * self._inputs[:, term.first : term.last].sum(axis=1)
            for term in self.node.terms
        )
        new = self._inputs[:, slice(*span)].sum(axis=1)
        if not ((own % 1).any() or (new % 1).any()) or not (np.std(own) and new.std()):  # type: ignore[union-attr]
            return 1
        return float(f"1e{round(math.log10(np.std(own) / new.std()) - 0.5)}")


def _wrapped(kind: int, node: Node, other: Node) -> Node:
    return Node(kind, (other, node) if other.is_constant else (node, other))


def _best_by_size(candidates: list[Terms], regrets: Floats) -> Iterator[tuple[int, int]]:
    """Yield the row and the column of the least few regrets in each column, for each size."""
    sizes = np.array(list(map(size_of_terms, candidates)))
    for size in np.unique(sizes):
        rows = np.flatnonzero(sizes == size)
        for column in range(regrets.shape[1]):
            for row in rows[np.argsort(regrets[rows, column], kind="stable")[:KEPT]]:
                if np.isfinite(regrets[row, column]):
                    yield row, column


def _edited(
    terms: Terms, spans: list[tuple[int, int]], scale_of: Callable[[tuple[int, int]], float]
) -> list[Terms]:
    """Return the sets of terms that differ from these by one step, and these themselves."""
    fewer = list(combinations(terms, len(terms) - 1))
    doubled = tuple(term._replace(coefficient=2 * term.coefficient) for term in terms)
    edits = [terms, *fewer]
    for span in spans:
        scale = scale_of(span)
        for sign in (1, -1):
            one = Term(sign * scale, *span)
            edits += [(*terms, one), (*terms, one, one), (*doubled, one)]
            edits += [(*others, one) for others in fewer]
            if scale != 1:
                edits += [(*terms, Term(sign * 5 * scale, *span)), (*terms, Term(sign, *span))]
    is_scaled = any(scale_of(span) != 1 for span in spans)
    largest = np.inf if is_scaled else LARGEST_COEFFICIENT
    return [
        each
        for each in dict.fromkeys(map(_collected, edits))
        if 0 < len(each) <= MOST_TERMS and all(abs(term.coefficient) <= largest for term in each)
    ]


def _collected(terms: Terms) -> Terms:
    """Return the terms with like ones added up."""
    totals: dict[tuple[int, int], float] = defaultdict(int)
    for term in terms:
        totals[term.first, term.last] += term.coefficient
    return tuple(
        Term(rounded(total), *span) for span, total in sorted(totals.items()) if rounded(total)
    )


def neighbours(rule: Node, lesson: Lesson) -> Iterator[Node]:
    """Yield the rules in which one constant is one step higher or lower."""
    for path, node in rule.walk():
        if node.kind not in (FORM, TEST):
            continue
        sums = np.zeros(len(lesson.inputs))
        for term in node.terms:
            sums += term.coefficient * lesson.inputs[:, term.first : term.last].sum(axis=1)
        unit = round_unit(np.ptp(sums), not (sums % 1).any()) if len(sums) else 1
        for step in (unit, -unit):
            moved = rule.replaced(path, node._replace(constant=rounded(node.constant + step)))
            if not node.is_constant or _is_output(rule, path, node.constant + step, lesson):
                yield moved


def _is_output(rule: Node, path: Path, number: float, lesson: Lesson) -> bool:
    """Return whether the component that a path leads into has this output."""
    depth = next(k for k in range(len(path)) if rule.at(path[:k]).kind == ACTION)
    return number in lesson.vocabulary.components[path[depth]].outputs
