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

# A part with more pairs than this is refused. Each costs a call of the user's Python.
MOST_PAIRS = 2_000_000

# The reward, the use of each link, and each successor with its chance.
Row: TypeAlias = tuple[float, tuple[float, ...], tuple[tuple[int, float], ...]]


class PartArrays(NamedTuple):
    """A part's rewards, uses and moves, for compiled code.

    Shared events that a part cannot tell apart, and that make it use no link, form a *group*. It
    has a *version* for each stage if it depends on the stage, and else just one. A *cell* is a
    version, a group and a state, counted in that order. A cell's pairs begin at first_pair[cell].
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
    """A part, with what ties its states and actions to the model's."""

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
        """What one stage costs, counted in outcomes."""
        return (len(self.arrays.successor) + 4 * len(self.arrays.reward)) // self.versions

    def rows(self, stages: Ints, events: Ints, states: Ints) -> Ints:
        """Return the cells of these stages, shared events and states: rows of `choice`."""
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
    """Return a part as a table, over the states that it reaches from the model's starts."""
    coordinates = np.atleast_1d(part.coordinates).tolist()
    explorer = _Explorer(part, number, context)
    starts = [explorer.number(state) for state in context.starts[:, coordinates].tolist()]
    by_event = explorer.rows_by_event()
    states = explorer.states

    # Prices depend on the event, so events that use a link stay apart.
    groups: dict[Any, int] = {}
    keys = (
        event if explorer.uses_links[event] else tuple(rows) for event, rows in enumerate(by_event)
    )
    group = np.array([groups.setdefault(key, len(groups)) for key in keys])
    group_events = np.unique(group, return_index=True)[1]

    cells = [
        by_event[event][state * explorer.versions + version]
        for version in range(explorer.versions)
        for event in group_events
        for state in range(len(states))
    ]
    moves, choice = packed(cells, len(explorer.actions), len(context.links))
    paid = part.terminal_reward if context.horizon else None
    final = np.array([paid(explorer.label(state)) if paid else 0.0 for state in states], float)
    arrays = PartArrays(
        **moves,
        event=group_events,
        mass=context.laws @ (group[:, None] == np.arange(len(group_events))),
        start=np.bincount(starts, context.start_weights, len(states)),
        final=context.sign * final,
    )
    action_of = [explorer.actions.get(part.action_of(action), -1) for action in context.actions]
    return PartTable(
        coordinates=coordinates,
        states=np.array(states),
        arrays=arrays,
        group=group,
        choice=choice,
        action_of=np.array(action_of),
    )


def packed(
    cells: Sequence[Sequence[tuple[int, Row]]], actions: int, links: int
) -> tuple[dict[str, Array], Ints]:
    """Return the fields of `PartArrays` that hold the pairs, and each cell's pair for each action.

    Actions with equal rows share a pair.
    """
    rows: list[Row] = []
    first_pair = [0]
    choice = np.full((len(cells), actions), -1, np.int32)
    for cell, options in enumerate(cells):
        pairs: dict[Row, int] = {}
        for action, row in options:
            choice[cell, action] = pairs.setdefault(row, len(rows) + len(pairs))
        rows += pairs
        first_pair.append(len(rows))
    rewards, uses, outcomes = zip(*rows, strict=True)
    moves = np.array([move for of_pair in outcomes for move in of_pair])
    fields = {
        "first_pair": np.array(first_pair, np.uint32),
        "reward": np.array(rewards),
        "uses": np.array(uses, float).reshape(len(rows), links),
        "first_outcome": offsets(np.array(list(map(len, outcomes)))).astype(np.uint32),
        "successor": moves[:, 0].astype(np.uint32),
        "chance": moves[:, 1].copy(),
    }
    return fields, choice


class _Explorer(Frontier):
    """The search of one part's states, which calls its functions as they were written."""

    def __init__(self, part: Part, number: int, context: PartContext) -> None:
        self._part = part
        self._name = f"Part {number}"
        self._context = context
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
        """Return for each shared event the actions' rows, in each state at each stage."""
        found: list[list[Any]] = [[] for _ in self.uses_links]
        for number, state, depth in self:
            for stage, shared in product(range(self.versions), range(len(found))):
                extra = {"shared": shared, "stage": stage}
                acts = depth < self._context.depth
                found[shared].append(self._options(state, extra) if acts else self._at_rest(number))
            if len(found) * len(found[0]) * len(self.actions) > MOST_PAIRS:
                raise InputError(
                    f"{self._name} has over {len(self.states):,} states; a part must be small."
                )
        return found

    def _at_rest(self, number: int) -> tuple[tuple[int, Row], ...]:
        """Return one action that does nothing, for a state that is reached only at the horizon."""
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
        label = self.label(state)
        links = self._context.links
        clock = self._context.clock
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
    """A model as its parts, and the links that hold them together."""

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
    """Return the parts that the model's `parts()` declares, as tables."""
    declared = cast(Any, model.env).parts()
    if not (
        isinstance(declared, Parts)
        and declared.parts
        and all(isinstance(part, Part) for part in declared.parts)
    ):
        raise InputError("parts() must return an adprun.Parts, with a list of adprun.Part.")
    if model.criterion.kind == "total":
        raise InputError("Parts need a finite horizon, a discount or average reward.")
    starts = model.places(model.simulator.starts)
    weights = model.simulator.start_weights
    width = starts.shape[1]
    used = [j for part in declared.parts for j in np.atleast_1d(part.coordinates)]
    if not all(-width <= j < width for j in [*used, declared.shared or 0]):
        raise InputError(f"A part's coordinates must be positions in a state of {width}.")
    limits = {**declared.at_most, **declared.exactly}
    context = PartContext(
        links=list(limits),
        laws=_laws(declared, model.criterion, starts, weights),
        starts=starts,
        start_weights=weights,
        actions=model.simulator.action_labels,
        horizon=model.criterion.horizon,
        depth=(within_horizon and model.criterion.horizon) or np.inf,
        sign=model.sign,
        clock=Clock.ticking_at(model.clock, model.stated) if model.clock else None,
    )
    tables = []
    for number, part in enumerate(declared.parts):
        table = tabulate_part(part, number, context)
        tables.append(replace(table, coordinates=[j % width for j in table.coordinates]))
    return Split(
        criterion=model.criterion,
        tables=tables,
        links=list(limits),
        limits=np.array(list(limits.values()), float),
        equalities=np.array([name in declared.exactly for name in limits], bool),
        laws=context.laws,
        shared=None if declared.shared is None else declared.shared % width,
        independent=declared.independent,
        within_horizon=within_horizon,
    )


def _laws(declared: Parts, criterion: Criterion, starts: Ints, weights: Floats) -> Floats:
    """Return the shared event's law at each stage. At stage 0 that is the start's."""
    if declared.shared is None or declared.shared_law is None:
        if (declared.shared, declared.shared_law) != (None, None):
            raise InputError("Parts need both shared and shared_law, or neither.")
        return np.ones((1, 1))
    later = np.array([declared.shared_law(t) for t in range(1, max(2, criterion.horizon))], float)
    events = starts[:, declared.shared]
    others = np.delete(starts, declared.shared, axis=1)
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
    """Return the split with two parts as one, which keeps the links by itself, if that can be done.

    The two must be sure of their first states, depend on neither a shared event nor the stage, and
    move independently, which the declaration has to say.
    """
    one = split.tables[first]
    other = split.tables[second]
    rest = [table for k, table in enumerate(split.tables) if k not in (first, second)]
    simple = all(len(t.choice) == len(t.states) and t.arrays.start.max() == 1 for t in (one, other))
    if split.shared is not None or not (simple and split.independent):
        return None
    # What the others must use leaves this much. An equality is left to its price.
    room = split.limits - sum((table.arrays.uses.min(axis=0) for table in rest), 0 * split.limits)
    room = np.where(split.equalities, np.inf, room + 1e-9 * np.abs(room))
    frontier = Frontier([(int(one.arrays.start.argmax()), int(other.arrays.start.argmax()))])
    cells = []
    for _, state, _ in frontier:
        cells.append(list(_joint_rows(one, other, state, room, frontier)))
        if not cells[-1] or len(frontier.states) * len(cells[-1]) > most_pairs:
            return None
    of_one, of_other = np.transpose(frontier.states)
    width = other.choice.shape[1]
    moves, choice = packed(cells, one.choice.shape[1] * width, len(split.links))
    arrays = PartArrays(
        **moves,
        event=one.arrays.event,
        mass=one.arrays.mass,
        start=np.eye(1, len(of_one))[0],
        final=one.arrays.final[of_one] + other.arrays.final[of_other],
    )
    both = PartTable(
        coordinates=one.coordinates + other.coordinates,
        states=np.hstack([one.states[of_one], other.states[of_other]]),
        arrays=arrays,
        group=one.group,
        choice=choice,
        action_of=one.action_of * width + other.action_of,
    )
    return replace(split, tables=[both, *rest], merged=(first, second))


def _joint_rows(
    one: PartTable, other: PartTable, state: tuple[int, int], room: Floats, frontier: Frontier
) -> Iterator[tuple[int, Row]]:
    """Yield each joint action of two parts that fits in the room, with its row."""
    left = one.arrays
    right = other.arrays
    for action, (i, j) in enumerate(product(one.choice[state[0]], other.choice[state[1]])):
        if min(i, j) >= 0 and (left.uses[i] + right.uses[j] <= room).all():
            moves = []
            lefts = range(*left.first_outcome[i : i + 2])
            for k, m in product(lefts, range(*right.first_outcome[j : j + 2])):
                successor = frontier.number((int(left.successor[k]), int(right.successor[m])))
                moves.append((successor, left.chance[k] * right.chance[m]))
            reward = left.reward[i] + right.reward[j]
            uses = left.uses[i] + right.uses[j]
            yield action, (reward, tuple(uses), tuple(moves))
