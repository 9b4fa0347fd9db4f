"""Each declared part as arrays, found by exploring it from the start."""

import inspect
import math
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from adprun.core.arrays import Array, Floats, Ints, offsets
from adprun.core.errors import InputError
from adprun.models.clock import Clock
from adprun.models.exploring import Frontier
from adprun.models.parts import Part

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


class Setting(NamedTuple):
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


def tabulate_part(part: Part, number: int, setting: Setting) -> PartTable:
    coordinates = np.atleast_1d(part.coordinates).tolist()
    explorer = _Explorer(part, number, setting)
    starts = [explorer.number(state) for state in setting.starts[:, coordinates].tolist()]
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
    paid = part.terminal_reward if setting.horizon else None
    arrays, choice = packed(cells, len(explorer.actions), len(setting.links))
    common = (
        event,
        setting.laws @ (group[:, None] == np.arange(len(event))),
        np.bincount(starts, setting.start_weights, len(states)),
        setting.sign * np.array([paid(explorer.label(s)) if paid else 0.0 for s in states], float),
    )
    action_of = np.array([explorer.actions.get(part.action_of(a), -1) for a in setting.actions])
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
    def __init__(self, part: Part, number: int, setting: Setting) -> None:
        self._part, self._name, self._setting = part, f"Part {number}", setting
        self._wanted = {
            name: _extra_arguments(getattr(part, name)) for name in ("actions", "outcomes", "uses")
        }
        staged = any("stage" in names for names in self._wanted.values())
        if staged and not setting.horizon:
            raise InputError(f"{self._name} takes a stage, so the model needs a finite horizon.")
        self.versions = setting.horizon if staged else 1
        super().__init__()
        self.actions: dict[Hashable, int] = {}
        self.uses_links = np.zeros(setting.laws.shape[1], bool)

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
                extra, acts = {"shared": shared, "stage": stage}, depth < self._setting.depth
                found[shared].append(self._options(state, extra) if acts else self._at_rest(number))
            if len(found) * len(found[0]) * len(self.actions) > MOST_PAIRS:
                raise InputError(
                    f"{self._name} has over {len(self.states):,} states; a part must be small."
                )
        return found

    def _at_rest(self, number: int) -> tuple[tuple[int, Row], ...]:
        """For a state that is reached only at the horizon, where nothing more is done."""
        return ((0, (0.0, (0.0,) * len(self._setting.links), ((number, 1.0),))),)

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
        label, links, clock = self.label(state), self._setting.links, self._setting.clock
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
            self._setting.sign * reward,
            tuple(float(used.get(link, 0)) for link in links),
            tuple(moves.items()),
        )


def _extra_arguments(function: Any) -> list[str]:
    return [name for name in inspect.signature(function).parameters if name in ("shared", "stage")]
