"""A fleet's members as tables. Members that are provably alike share one.

There are two proofs. Members of one class whose attributes are equal must behave alike, so only the
first is listed. And members whose finished tables are equal are of one *kind*, whatever their
classes.
"""

import hashlib
from collections.abc import Callable, Hashable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from adprun.core.arrays import Floats, Ints, offsets
from adprun.core.environment import sign_of
from adprun.core.errors import InputError
from adprun.core.monitor import Progress
from adprun.fleets.reading import Member, Pair, read_member, under_criterion
from adprun.fleets.tables import as_plain_member
from adprun.models.events import EventModel
from adprun.models.plain import PlainEnvironment
from adprun.tables.space import matching

_SCALARS = int, float, complex, bool, str, bytes, range, type(None)


@dataclass(frozen=True, eq=False)
class MemberTable:
    """One kind of member, in arrays. A *cell* is a state, or else number stage * states + state.

    A cell's pairs begin at `first_pair`, and a pair's outcomes at `first_outcome`. A state that
    allows nothing has the one action None, which stays put, and uses and earns nothing. So has a
    cell that cannot be reached.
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
    amounts: dict[str, Floats]  # of each quantity that it measures, for each pair
    unmerged: dict[str, Any]  # other values for the outcomes' fields, if merging has hidden rewards

    @property
    def is_staged(self) -> bool:
        return len(self.is_reached) > len(self.states)

    @cached_property
    def labels_digest(self) -> int:
        """A number that tells a stored policy whether the states and actions are the same."""
        text = repr((self.states, self.actions)).encode()
        return int.from_bytes(hashlib.sha256(text).digest()[:7])

    @cached_property
    def state_number(self) -> Callable[[Any], int | None]:
        return matching(self.states)

    @cached_property
    def action_number(self) -> Callable[[Any], int | None]:
        return matching(self.actions)

    def place(self, cell: int) -> str:
        """Return a cell in words, for a message."""
        stage, state = divmod(cell, len(self.states))
        when = f" at stage {stage}" if self.is_staged else ""
        return f"state {self.states[state]!r}{when}"


class Members(NamedTuple):
    given: list[Any]  # the user's own objects; or copies, where `check` had to be run again
    tables: list[MemberTable]  # one for each *kind*
    kind: Ints  # of each member
    first_equal: Ints  # the first member with the same class and attributes
    tail_weight: float  # the most that the cut tails of all their laws could add to a step

    def name(self, member: int) -> str:
        return f"member {member} ({type(self.given[member]).__name__})"


def listed_members(fleet: Any, links: Sequence[str], progress: Progress) -> Members:
    """Return the fleet's members, with a table for each kind."""
    given = fleet.members()
    given = list(given) if isinstance(given, Iterable) else []
    distinct = {id(member): member for member in given}
    plain = {key: as_plain_member(member, fleet) for key, member in distinct.items()}
    given = [plain[id(member)] for member in given]
    if not given or not all(isinstance(m, EventModel | PlainEnvironment) for m in given):
        raise InputError(
            "members() must give a list of event models, plain classes or tables from "
            "from_arrays, each built with its settings, as in "
            "[Machine(wears=0.1), Machine(wears=0.2)]."
        )
    criterion = fleet.objective()
    sign = sign_of(fleet)
    members = Members(
        given=given,
        tables=[],
        kind=np.zeros(len(given), np.int64),
        first_equal=np.zeros(len(given), np.int64),
        tail_weight=0.0,
    )
    tail_weights = np.zeros(len(given))
    firsts: dict[Any, int] = {}  # by class and attributes
    kinds: dict[Hashable, int] = {}  # by table
    classes: set[type] = set()  # that have had the full check
    for number, original in enumerate(list(given)):
        attributes = {name: value for name, value in vars(original).items() if name != "_use"}
        first = firsts.setdefault((type(original), _identity(attributes)), number)
        members.first_equal[number] = first
        if first < number:
            members.kind[number] = members.kind[first]
            tail_weights[number] = tail_weights[first]
            continue
        try:
            member, is_checked_again = under_criterion(original, criterion)
            found = read_member(member, fleet, links, is_first=type(member) not in classes)
            table = _table(found, len(links), criterion.horizon, sign)
        except InputError as error:
            raise InputError(f"In {members.name(number)}: {error}") from error
        classes.add(type(member))
        given[number] = member if is_checked_again else original
        tail_weights[number] = found.tail_weight
        members.kind[number] = kinds.setdefault(_identity(vars(table)), len(kinds))
        if len(kinds) > len(members.tables):
            members.tables.append(table)
        progress(number + 1, len(given))
    return members._replace(tail_weight=float(tail_weights.sum()))


class _Itself:
    """An object that is equal only to itself, and is kept alive so that none takes its place."""

    def __init__(self, value: Any) -> None:
        self._value = value

    def __hash__(self) -> int:
        return id(self._value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Itself) and other._value is self._value


def _identity(value: Any) -> Any:
    """Return a key that is equal only for values which are sure to behave alike.

    Only exact types are looked into. A subclass, such as a defaultdict, may hide something.
    """
    kind = type(value)
    if kind in _SCALARS:
        return kind, repr(value)
    if (kind is np.ndarray or isinstance(value, np.generic)) and not value.dtype.hasobject:
        return kind, value.dtype, value.shape, hashlib.sha256(value.tobytes()).digest()
    if kind is dict:
        return kind, *map(_identity, value.items())
    is_named_tuple = isinstance(value, tuple) and not getattr(value, "__dict__", None)
    if kind in (list, set, frozenset) or is_named_tuple:
        return kind, *map(_identity, value)
    return _Itself(value)


def _table(member: Member, links: int, horizon: int, sign: float) -> MemberTable:
    """Return a listed member as arrays, with its rewards maximised."""
    cells = member.cells
    reached = (to for pairs in cells.values() for pair in pairs for to in pair.moves)
    states: list[Any] = list(dict.fromkeys([*member.start, *reached]))
    with suppress(TypeError):  # so that a state's number does not depend on the chances
        states = sorted(states)
    number = {state: k for k, state in enumerate(states)}
    stages = range(horizon if member.is_staged else 1)
    places = [(stage, state) for stage in stages for state in states]
    listed = [cells.get(place) or [_at_rest(place[1], links)] for place in places]
    pairs = [pair for in_cell in listed for pair in in_cell]
    actions: dict[Hashable, int] = {}
    action = np.array([actions.setdefault(pair.action, len(actions)) for pair in pairs])
    chance, earned = np.array([move for pair in pairs for move in pair.moves.values()]).T.copy()
    final = np.array([member.final(state) if member.final else 0.0 for state in states], float)
    if not np.isfinite(final).all():
        raise InputError("a terminal reward must be a finite number.")
    start = np.array([member.start.get(state, 0.0) for state in states])
    return MemberTable(
        states=states,
        actions=list(actions),
        is_reached=np.array([place in cells for place in places]),
        first_pair=offsets(np.array(list(map(len, listed)))),
        action=action,
        uses=np.array([pair.uses for pair in pairs], float).reshape(len(pairs), links),
        first_outcome=offsets(np.array([len(pair.moves) for pair in pairs])),
        successor=np.array([number[to] for pair in pairs for to in pair.moves]),
        chance=chance,
        earned=sign * earned,
        start=start / sum(member.start.values()),
        final=sign * final,
        amounts=_amounts(member, places, listed),
        unmerged=_unmerged(pairs, number, sign),
    )


def _amounts(member: Member, places: list[Any], listed: list[list[Pair]]) -> dict[str, Floats]:
    """Return each pair's mean amount of each quantity. A member at rest adds nothing."""
    if member.amounts is None:
        return {}
    by_pair = [
        member.amounts(state, pair.action, stage) if member.cells.get((stage, state)) else {}
        for (stage, state), pairs in zip(places, listed, strict=True)
        for pair in pairs
    ]
    names = dict.fromkeys(name for amounts in by_pair for name in amounts)
    return {name: np.array([amounts.get(name, 0.0) for amounts in by_pair]) for name in names}


def _unmerged(pairs: list[Pair], number: dict[Any, int], sign: float) -> dict[str, Any]:
    if not any(pair.unmerged for pair in pairs):
        return {}
    by_pair = [
        pair.unmerged or [(None, chance, to, paid) for to, (chance, paid) in pair.moves.items()]
        for pair in pairs
    ]
    _, chances, successors, rewards = zip(*chain.from_iterable(by_pair), strict=True)
    return {
        "first_outcome": offsets(np.array(list(map(len, by_pair)))),
        "successor": np.array(list(map(number.__getitem__, successors))),
        "chance": np.array(chances, float),
        "earned": sign * np.array(rewards, float),
    }


def _at_rest(state: Hashable, links: int) -> Pair:
    return Pair(action=None, uses=[0.0] * links, moves={state: (1.0, 0.0)})
