"""A model's declared parts as arrays, found by exploring each from the start; and two as one."""

import inspect
import math
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, NamedTuple, TypeAlias, cast

import numpy as np

from adprun.core.arrays import Array, Bools, Floats, Ints, largest, offsets
from adprun.core.environment import Criterion
from adprun.core.errors import InputError
from adprun.models.clock import Clock
from adprun.models.declarations import Part, Parts
from adprun.models.exploring import Frontier
from adprun.models.model import Model

MOST_PAIRS = 2_000_000  # of one part

# The reward, the use of each link, and each successor with its chance.
Row: TypeAlias = tuple[float, tuple[float, ...], tuple[tuple[int, float], ...]]


class PartArrays(NamedTuple):
    """Shared events that a part cannot tell apart, and that make it use no link, form a *group*.

    Its pairs for a version, a group and a state begin at first_pair[that cell, counted in order].
    There is a version for each stage if the part depends on the stage, and else just one.
    """

    first_pair: Ints
    reward: Floats  # maximised
    uses: Floats  # (pairs, links)
    first_outcome: Ints
    successor: Ints
    chance: Floats
    event: Ints  # one shared event of each group
    mass: Floats  # (laws, groups): each group's chance; the last law holds from then on
    start: Floats
    final: Floats


@dataclass(frozen=True, eq=False)
class PartTable:
    coordinates: list[int]
    states: Ints  # (states, coordinates)
    arrays: PartArrays
    group: Ints  # of each shared event
    choice: Ints  # (cells, own actions): each one's pair, or -1
    action_of: Ints  # the own action for each of the model's

    @property
    def versions(self) -> int:
        return len(self.choice) // (len(self.states) * len(self.arrays.event))

    @property
    def work(self) -> int:
        """Of one stage."""
        return (len(self.arrays.successor) + 4 * len(self.arrays.reward)) // self.versions

    def rows(self, stages: Ints, events: Ints, states: Ints) -> Ints:
        """Of `choice`."""
        group = self.group[events.clip(0, len(self.group) - 1)]
        cells = np.minimum(stages, self.versions - 1) * len(self.arrays.event) + group
        return cells * len(self.states) + states


class PartContext(NamedTuple):
    """What all of a model's parts have in common."""

    links: list[str]
    laws: Floats  # (laws, shared events)
    starts: Ints  # the model's states
    start_weights: Floats
    actions: Sequence[Any]  # the model's labels
    horizon: int
    depth: float  # how many steps from the start a part is explored
    sign: float
    clock: Clock | None


def tabulate_part(part: Part, number: int, context: PartContext) -> PartTable:
    coordinates = np.atleast_1d(part.coordinates).tolist()
    explorer = _Explorer(part, number, context)
    starts = [explorer.number(state) for state in context.starts[:, coordinates].tolist()]
    by_event = explorer.rows_by_event()
    groups: dict[Any, int] = {}
    # Prices depend on the event, so events that use a link stay apart.
    keys = (
        event if explorer.uses_links[event] else tuple(own) for event, own in enumerate(by_event)
    )
    group = np.array([groups.setdefault(key, len(groups)) for key in keys])
    event, states = np.unique(group, return_index=True)[1], explorer.states
    cells = [
        by_event[e][state * explorer.versions + v]
        for v in range(explorer.versions)
        for e in event
        for state in range(len(states))
    ]
    paid = part.terminal_reward if context.horizon else None
    arrays, choice = packed(cells, len(explorer.actions), len(context.links))
    common = (
        event,
        context.laws @ (group[:, None] == np.arange(len(event))),
        np.bincount(starts, context.start_weights, len(states)),
        context.sign * np.array([paid(explorer.label(s)) if paid else 0.0 for s in states], float),
    )
    action_of = np.array([explorer.actions.get(part.action_of(a), -1) for a in context.actions])
    return PartTable(
        coordinates,
        np.array(states),
        PartArrays._make([*arrays, *common]),
        group,
        choice,
        action_of,
    )


def packed(
    cells: Sequence[Sequence[tuple[int, Row]]], actions: int, links: int
) -> tuple[list[Array], Ints]:
    """The first six of `PartArrays`, and the choices. Actions with equal rows share a pair."""
    rows: list[Row] = []
    first_pair, choice = [0], np.full((len(cells), actions), -1, np.int32)
    for cell, options in enumerate(cells):
        pairs: dict[Row, int] = {}
        for action, row in options:
            choice[cell, action] = pairs.setdefault(row, len(rows) + len(pairs))
        rows += pairs
        first_pair.append(len(rows))
    moves = np.array([move for row in rows for move in row[2]])
    return [
        np.array(first_pair, np.uint32),
        np.array([row[0] for row in rows]),
        np.array([row[1] for row in rows], float).reshape(len(rows), links),
        offsets(np.array([len(row[2]) for row in rows])).astype(np.uint32),
        moves[:, 0].astype(np.uint32),
        moves[:, 1].copy(),
    ], choice


class _Explorer(Frontier):
    def __init__(self, part: Part, number: int, context: PartContext) -> None:
        self._part, self._name, self._context = part, f"Part {number}", context
        self._wanted = {
            name: _extra_arguments(getattr(part, name)) for name in ("actions", "outcomes", "uses")
        }
        staged = any("stage" in names for names in self._wanted.values())
        if staged and not context.horizon:
            raise InputError(f"{self._name} takes a stage, so the model needs a finite horizon.")
        self.versions = context.horizon if staged else 1
        super().__init__()
        self.actions: dict[Hashable, int] = {}
        self.uses_links = np.zeros(context.laws.shape[1], bool)

    def number(self, state: Any) -> int:
        key = tuple(map(int, state)) if isinstance(state, Iterable) else (int(state),)
        return super().number(key)

    def label(self, state: tuple[int, ...]) -> Any:
        return state if isinstance(self._part.coordinates, Iterable) else state[0]

    def rows_by_event(self) -> list[list[tuple[tuple[int, Row], ...]]]:
        """For each shared event, the actions' rows in each state at each stage."""
        found: list[list[Any]] = [[] for _ in self.uses_links]
        for number, state, depth in self:
            for stage, shared in product(range(self.versions), range(len(found))):
                extra, acts = {"shared": shared, "stage": stage}, depth < self._context.depth
                found[shared].append(self._options(state, extra) if acts else self._at_rest(number))
            if len(found) * len(found[0]) * len(self.actions) > MOST_PAIRS:
                raise InputError(
                    f"{self._name} has over {len(self.states):,} states; a part must be small."
                )
        return found

    def _at_rest(self, number: int) -> tuple[tuple[int, Row], ...]:
        """For a state that is reached only at the horizon, where nothing more is done."""
        return ((0, (0.0, (0.0,) * len(self._context.links), ((number, 1.0),))),)

    def _options(
        self, state: tuple[int, ...], extra: dict[str, int]
    ) -> tuple[tuple[int, Row], ...]:
        try:
            if not (actions := list(self._call("actions", extra, self.label(state)))):
                raise ValueError("a part needs an action in every state")
            numbers = [self.actions.setdefault(action, len(self.actions)) for action in actions]
            return tuple(zip(numbers, (self._row(state, a, extra) for a in actions), strict=True))
        except Exception as error:
            cause = f"{error} ({type(error).__name__})"
            raise InputError(
                f"{self._name} fails in its state {self.label(state)}: {cause}."
            ) from error

    def _call(self, name: str, extra: dict[str, int], *arguments: Any) -> Any:
        named = {key: extra[key] for key in self._wanted[name]}
        return getattr(self._part, name)(*arguments, **named)

    def _row(self, state: tuple[int, ...], action: Hashable, extra: dict[str, int]) -> Row:
        label, links, clock = self.label(state), self._context.links, self._context.clock
        used = self._call("uses", extra, label, action)
        if stray := used.keys() - set(links):
            raise ValueError(f"it uses {min(stray)!r}, which is not a link")
        self.uses_links[extra["shared"]] |= any(used.values())
        jumps = [jump for jump in self._call("outcomes", extra, label, action) if jump[0]]
        if clock:
            paid = self._part.reward_rate
            jumps = clock.tick(state, jumps, paid(label, action) if paid else 0.0)
        moves: dict[int, float] = {}
        for chance, successor, _ in jumps:
            number = self.number(successor)
            moves[number] = moves.get(number, 0.0) + chance
        reward = sum(chance * earned for chance, _, earned in jumps)
        if (
            abs(sum(moves.values()) - 1) > 1e-9
            or min(moves.values()) < -1e-12
            or not math.isfinite(reward)
        ):
            raise ValueError(f"action {action!r} needs a finite reward, and chances that sum to 1")
        return (
            self._context.sign * reward,
            tuple(float(used.get(link, 0)) for link in links),
            tuple(moves.items()),
        )


def _extra_arguments(function: Any) -> list[str]:
    return [name for name in inspect.signature(function).parameters if name in ("shared", "stage")]


@dataclass(frozen=True, eq=False)
class Split:
    criterion: Criterion  # for a step
    tables: list[PartTable]
    links: list[str]
    limits: Floats
    equalities: Bools
    laws: Floats  # (laws, shared events), from stage 0; the last holds from then on
    shared: int | None  # its position in a state
    independent: bool
    within_horizon: bool  # whether a part lacks the states that the horizon leaves no time for
    merged: tuple[int, ...] = ()  # the declared parts that its first table is made of
    # Whether the parts are a user's claim about the model, which must be checked. If they are the
    # model itself, a sample of them can also stand for all.
    is_declared: bool = True

    @property
    def part_count(self) -> int:
        """How many parts there are. A table whose start sums to n stands for n of them."""
        return round(sum(table.arrays.start.sum() for table in self.tables))

    @property
    def work(self) -> int:
        return sum(table.work for table in self.tables)


def split_of(model: Model, within_horizon: bool = True) -> Split:
    declared = cast(Any, model.env).parts()
    if not (
        isinstance(declared, Parts)
        and declared.parts
        and all(isinstance(p, Part) for p in declared.parts)
    ):
        raise InputError("parts() must return an adprun.Parts, with a list of adprun.Part.")
    if model.criterion.kind == "total":
        raise InputError("Parts need a finite horizon, a discount or average reward.")
    starts, weights = _starts(model)
    used = [j for part in declared.parts for j in np.atleast_1d(part.coordinates)]
    if not all(-starts.shape[1] <= j < starts.shape[1] for j in [*used, declared.shared or 0]):
        raise InputError(f"A part's coordinates must be positions in a state of {starts.shape[1]}.")
    shared = None if declared.shared is None else declared.shared % starts.shape[1]
    laws = _laws(declared, model.criterion, starts, weights)
    limits = {**declared.at_most, **declared.exactly}
    clock = Clock.ticking_at(model.clock, model.stated) if model.clock else None
    context = PartContext(
        list(limits),
        laws,
        starts,
        weights,
        model.simulator.action_labels,
        model.criterion.horizon,
        (within_horizon and model.criterion.horizon) or np.inf,
        model.sign,
        clock,
    )
    tables = [tabulate_part(part, number, context) for number, part in enumerate(declared.parts)]
    tables = [replace(t, coordinates=[j % starts.shape[1] for j in t.coordinates]) for t in tables]
    equalities = np.array([name in declared.exactly for name in limits], bool)
    return Split(
        model.criterion,
        tables,
        list(limits),
        np.array(list(limits.values()), float),
        equalities,
        laws,
        shared,
        declared.independent,
        within_horizon,
    )


def _starts(model: Model) -> tuple[Ints, Floats]:
    simulator = model.simulator
    return model.places(simulator.starts), simulator.start_weights


def _laws(declared: Parts, criterion: Criterion, starts: Ints, weights: Floats) -> Floats:
    """At stage 0 the shared event is the start's own."""
    if declared.shared is None or declared.shared_law is None:
        if (declared.shared, declared.shared_law) != (None, None):
            raise InputError("Parts need both shared and shared_law, or neither.")
        return np.ones((1, 1))
    later = np.array([declared.shared_law(t) for t in range(1, max(2, criterion.horizon))], float)
    events, others = starts[:, declared.shared], np.delete(starts, declared.shared, axis=1)
    if (
        later.min() < 0
        or largest(later.sum(axis=1) - 1) > 1e-6
        or not 0 <= events.min() <= events.max() < later.shape[1]
    ):
        raise InputError(
            "shared_law must give a chance for each shared event, and they must sum to 1."
        )
    joint = np.zeros((len(starts), later.shape[1]))
    np.add.at(joint, (np.unique(others, axis=0, return_inverse=True)[1].ravel(), events), weights)
    if not np.allclose(joint, np.outer(joint.sum(axis=1), joint.sum(axis=0))):
        raise InputError(
            "At the start, the shared event must be independent of the other coordinates."
        )
    return np.vstack([joint.sum(axis=0), later / later.sum(axis=1, keepdims=True)])


def merged(split: Split, first: int, second: int, most_pairs: int) -> Split | None:
    """With two parts as one, which keeps the links by itself; or None if that cannot be done.

    The two must be sure of their first states, depend on neither a shared event nor the stage, and
    move independently, which the declaration has to say.
    """
    one, other = split.tables[first], split.tables[second]
    rest = [table for k, table in enumerate(split.tables) if k not in (first, second)]
    simple = all(len(t.choice) == len(t.states) and t.arrays.start.max() == 1 for t in (one, other))
    if split.shared is not None or not (simple and split.independent):
        return None
    # What the others must use leaves this much. An equality is left to its price.
    room = split.limits - sum((table.arrays.uses.min(axis=0) for table in rest), 0 * split.limits)
    room = np.where(split.equalities, np.inf, room + 1e-9 * np.abs(room))
    frontier = Frontier([(int(one.arrays.start.argmax()), int(other.arrays.start.argmax()))])
    states, cells = frontier.states, []
    for _, state, _ in frontier:
        cells.append(list(_joint_rows(one, other, state, room, frontier)))
        if not cells[-1] or len(states) * len(cells[-1]) > most_pairs:
            return None
    width, (a, b) = other.choice.shape[1], np.transpose(states)
    arrays, choice = packed(cells, one.choice.shape[1] * width, len(split.links))
    common = (
        one.arrays.event,
        one.arrays.mass,
        np.eye(1, len(states))[0],
        one.arrays.final[a] + other.arrays.final[b],
    )
    both = PartTable(
        one.coordinates + other.coordinates,
        np.hstack([one.states[a], other.states[b]]),
        PartArrays._make([*arrays, *common]),
        one.group,
        choice,
        one.action_of * width + other.action_of,
    )
    return replace(split, tables=[both, *rest], merged=(first, second))


def _joint_rows(
    one: PartTable, other: PartTable, state: tuple[int, int], room: Floats, frontier: Frontier
) -> Iterator[tuple[int, Row]]:
    left, right = one.arrays, other.arrays
    for action, (i, j) in enumerate(product(one.choice[state[0]], other.choice[state[1]])):
        if min(i, j) >= 0 and (left.uses[i] + right.uses[j] <= room).all():
            moves = []
            lefts = range(*left.first_outcome[i : i + 2])
            for k, m in product(lefts, range(*right.first_outcome[j : j + 2])):
                successor = frontier.number((int(left.successor[k]), int(right.successor[m])))
                moves.append((successor, left.chance[k] * right.chance[m]))
            reward, uses = left.reward[i] + right.reward[j], left.uses[i] + right.uses[j]
            yield action, (reward, tuple(uses), tuple(moves))
