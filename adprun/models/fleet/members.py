"""A fleet's members as tables, found in plain Python. Members that are alike share one."""

import copy
import hashlib
import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from adprun.compiling.cache import fingerprint
from adprun.compiling.readings import Readings, methods_of
from adprun.core.arrays import Floats, Ints, offsets
from adprun.core.environment import Criterion, Environment, sign_of
from adprun.core.errors import InputError, note
from adprun.core.monitor import Progress
from adprun.models.arguments import signature_of
from adprun.models.clock import Clock
from adprun.models.events import EventModel
from adprun.models.events.interpreted import entries
from adprun.models.events.statement import Statement
from adprun.models.exploring import Entry, Frontier
from adprun.models.faults import users_line
from adprun.models.hooks import hook, required
from adprun.models.limits import declared_limits
from adprun.models.plain import PlainEnvironment, explorer_of
from adprun.models.purity import require_repeatable
from adprun.tables.mdp import SILENT_SLACK
from adprun.tables.space import matching

MOST_OUTCOMES = 3_000_000  # of one member
OUTCOMES_BEYOND_HORIZON = 200_000  # up to here, states that the horizon leaves no time for are kept

# An action, what it uses, and for each successor its chance and the mean reward.
_Pair: TypeAlias = tuple[Hashable, list[float], dict[Hashable, tuple[float, float]]]


@dataclass(frozen=True, eq=False)
class MemberTable:
    """A *cell* is a state; or if the member is staged, number stage * states + state.

    A state that allows nothing has the one action None, which stays put, and uses and earns
    nothing. So has a cell that cannot be reached.
    """

    states: list[Any]
    actions: list[Any]
    is_reached: Ints  # of each cell
    first_pair: Ints
    action: Ints
    uses: Floats  # (pairs, links)
    first_outcome: Ints
    successor: Ints
    chance: Floats
    earned: Floats  # maximised, as is `final`
    start: Floats
    final: Floats

    @property
    def is_staged(self) -> bool:
        return len(self.is_reached) > len(self.states)

    @cached_property
    def labels_digest(self) -> int:
        text = repr((self.states, self.actions)).encode()
        return int.from_bytes(hashlib.sha256(text).digest()[:7])

    @cached_property
    def state_number(self) -> Callable[[Any], int | None]:
        return matching(self.states)

    @cached_property
    def action_number(self) -> Callable[[Any], int | None]:
        return matching(self.actions)

    def place(self, cell: int) -> str:
        stage, state = divmod(cell, len(self.states))
        return f"state {self.states[state]!r}" + f" at stage {stage}" * self.is_staged


class Members(NamedTuple):
    given: list[Any]  # the user's own objects
    tables: list[MemberTable]  # one for each *kind*
    kind: Ints  # of each member
    twin: Ints  # the first member with the same class and attributes

    def name(self, member: int) -> str:
        return f"member {member} ({type(self.given[member]).__name__})"


def listed_members(fleet: Any, links: Sequence[str], progress: Progress) -> Members:
    given = fleet.members()
    given = list(given) if isinstance(given, Iterable) else []
    if not given or not all(isinstance(m, EventModel | PlainEnvironment) for m in given):
        raise InputError(
            "members() must give a list of event models or plain classes, each built with its "
            "settings, as in [Machine(wears=0.1), Machine(wears=0.2)]."
        )
    criterion, firsts, kinds, tried = (
        fleet.objective(),
        dict[Any, int](),
        dict[Any, int](),
        set[type](),
    )
    members = Members(given, [], *np.zeros((2, len(given)), np.int64))
    for number, member in enumerate(given):
        own = {name: value for name, value in vars(member).items() if name != "_use"}
        twin = members.twin[number] = firsts.setdefault((type(member), _identity(own)), number)
        if twin < number:
            members.kind[number] = members.kind[twin]
            continue
        try:
            is_first = type(member) not in tried
            table = _table(_rules_of(member, fleet, is_first), links, criterion, sign_of(fleet))
        except InputError as error:
            raise InputError(f"In {members.name(number)}: {error}") from error
        tried.add(type(member))
        members.kind[number] = kinds.setdefault(_identity(vars(table)), len(kinds))
        members.tables.extend([table] * (len(kinds) - len(members.tables)))
        progress(number + 1, len(given))
    return members


def _identity(value: Any) -> Hashable:
    """Equal only for values that are sure to be the same."""
    if isinstance(value, dict):
        return tuple((_identity(key), _identity(item)) for key, item in value.items())
    if isinstance(value, list):
        return tuple(map(_identity, value))
    return fingerprint(value)


class _Rules(NamedTuple):
    """What a member says, whichever way it is stated."""

    start: Mapping[Hashable, float]
    entries: Callable[[Any, int], Iterable[Entry]]
    uses: Callable[[Any, Any, int], Any]
    final: Callable[[Any], float] | None
    is_staged: bool
    readings: Readings | None  # if it is to be asked twice


def _rules_of(given: Any, fleet: Environment, is_first: bool) -> _Rules:
    if getattr(given, "sense", fleet.direction()) != fleet.direction():
        note(
            f"{type(given).__name__} has the sense {given.sense}, but the fleet's is "
            f"{fleet.direction()}, and holds for all. If that is a slip, set it in the fleet too."
        )
    if is_first and declared_limits(given):
        raise InputError("a member cannot have limits of its own.")
    member, criterion = copy.copy(given), fleet.objective()
    member.criterion, member.horizon = criterion.kind, criterion.horizon or None
    member.discount = criterion.discount
    signature = signature_of(required(member, "uses", "state, action"), ("state", "action"), member)
    uses, dated = signature.called_with("state", "action", "stage"), signature.takes("stage")
    readings = Readings(member, methods_of(member)) if is_first else None
    if isinstance(member, PlainEnvironment):
        explorer = explorer_of(member)
        return _Rules(
            explorer.start,
            explorer.entries,
            uses,
            explorer.final,
            explorer.staged or dated,
            readings,
        )
    statement = Statement(member)
    if statement.is_timed or hook(member, "evolve") or not statement.law.can_be_listed:
        raise InputError("a member needs a few discrete events; it cannot have rates or a world.")
    if is_first:
        statement.law.note_cuts()
    if is_first and statement.confusion:
        note(statement.confusion)
    own = {label: statement.action(k) for k, label in enumerate(statement.labels)}
    return _Rules(
        dict(statement.start.items()),
        partial(entries, statement, Clock()),
        lambda state, action, stage: uses(np.array(state), own[action], stage),
        statement.terminal_reward if "terminal_reward" in statement.methods else None,
        statement.depends_on_stage or dated,
        readings,
    )


def _table(rules: _Rules, links: Sequence[str], criterion: Criterion, sign: float) -> MemberTable:
    cells = None if rules.is_staged else _every_state(rules, links, criterion.horizon)
    is_staged, cells = cells is None, cells or _by_stage(rules, links, criterion.horizon)
    if rules.readings:
        asked = [(state, stage) for stage, state in cells][:: 1 + len(cells) // 10]
        require_repeatable(rules.readings, asked, lambda question: rules.entries(*question))
    reached = (to for pairs in cells.values() for _, _, moves in pairs for to in moves)
    states: list[Any] = list(dict.fromkeys([*rules.start, *reached]))
    with suppress(TypeError):  # so that a state's number does not depend on the chances
        states = sorted(states)
    number, actions = {state: k for k, state in enumerate(states)}, dict[Hashable, int]()
    places = [
        (stage, state) for stage in range(criterion.horizon if is_staged else 1) for state in states
    ]
    listed = [cells.get(place) or [_at_rest(place[1], links)] for place in places]
    pairs = [pair for own in listed for pair in own]
    action = np.array([actions.setdefault(label, len(actions)) for label, _, _ in pairs])
    chance, earned = np.array([move for _, _, moves in pairs for move in moves.values()]).T.copy()
    final = np.array([rules.final(state) if rules.final else 0.0 for state in states], float)
    if not np.isfinite(final).all():
        raise InputError("a terminal reward must be a finite number.")
    return MemberTable(
        states,
        list(actions),
        np.array([place in cells for place in places]),
        offsets(np.array(list(map(len, listed)))),
        action,
        np.array([used for _, used, _ in pairs], float).reshape(len(pairs), len(links)),
        offsets(np.array([len(moves) for _, _, moves in pairs])),
        np.array([number[to] for _, _, moves in pairs for to in moves]),
        chance,
        sign * earned,
        np.array([rules.start.get(state, 0.0) for state in states]) / sum(rules.start.values()),
        sign * final,
    )


def _at_rest(state: Hashable, links: Sequence[str]) -> _Pair:
    return None, [0.0] * len(links), {state: (1.0, 0.0)}


def _every_state(
    rules: _Rules, links: Sequence[str], horizon: int
) -> dict[tuple[int, Any], list[_Pair]] | None:
    """None if listing them costs much more, or fails, where the horizon does not go."""
    frontier, cells, outcomes = Frontier(rules.start), {}, 0
    for _, state, depth in frontier:
        is_unneeded = 0 < horizon <= depth
        try:
            cells[0, state] = pairs = _pairs(rules, links, state, 0)
            outcomes = _counted(outcomes, pairs)
        except InputError:
            if is_unneeded:
                return None
            raise
        if is_unneeded and outcomes > OUTCOMES_BEYOND_HORIZON:
            return None
        for _, _, moves in pairs:
            for successor in moves:
                frontier.number(successor)
    return cells


def _by_stage(
    rules: _Rules, links: Sequence[str], horizon: int
) -> dict[tuple[int, Any], list[_Pair]]:
    layer, cells, outcomes = dict.fromkeys(rules.start), {}, 0
    for stage in range(horizon):
        for state in layer:
            cells[stage, state] = _pairs(rules, links, state, stage)
            outcomes = _counted(outcomes, cells[stage, state])
        layer = dict.fromkeys(
            to for state in layer for *_, moves in cells[stage, state] for to in moves
        )
    return cells


def _counted(outcomes: int, pairs: list[_Pair]) -> int:
    outcomes += sum(len(moves) + 10 for _, _, moves in pairs)
    if outcomes > MOST_OUTCOMES:
        raise InputError(
            "it has too many states to list. A member must be small, so cap its state."
        )
    return outcomes


def _pairs(rules: _Rules, links: Sequence[str], state: Any, stage: int) -> list[_Pair]:
    sums: dict[Hashable, dict[Hashable, tuple[float, float]]] = {}
    for action, chance, successor, reward in rules.entries(state, stage):
        if not (chance > 0 and math.isfinite(reward)):
            where = f"state {state!r}, action {action!r}"
            raise InputError(f"in {where}, chances must be positive and rewards finite.")
        mass, paid = sums.setdefault(action, {}).get(successor, (0.0, 0.0))
        sums[action][successor] = mass + chance, paid + chance * reward
    pairs = []
    for action, moves in sums.items():
        if abs((total := sum(mass for mass, _ in moves.values())) - 1) > SILENT_SLACK:
            where = f"state {state!r}, action {action!r}"
            raise InputError(f"the chances in {where} sum to {total:.6g}, not 1.")
        means = {to: (mass / total, paid / mass) for to, (mass, paid) in moves.items()}
        pairs.append((action, _used(rules, links, state, action, stage), means))
    return pairs or [_at_rest(state, links)]


def _used(rules: _Rules, links: Sequence[str], state: Any, action: Any, stage: int) -> list[float]:
    try:
        used = rules.uses(state, action, stage)
        if not isinstance(used, Mapping):
            raise InputError(f"it must give a mapping such as {{'crews': 1}}, not {used!r}")
        if stray := [name for name in used if name not in links]:
            raise InputError(f"{stray[0]!r} has no limit in the fleet's at_most() or exactly()")
        amounts = [float(used.get(link, 0)) for link in links]
        if not all(map(math.isfinite, amounts)):
            raise InputError("an amount is not finite")
    except Exception as error:
        cause = error if isinstance(error, InputError) else f"{error}. See {users_line(error)}"
        raise InputError(f"uses fails in state {state!r}, action {action!r}: {cause}.") from error
    return amounts
