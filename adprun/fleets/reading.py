"""One member of a fleet, listed by the code that lists any model, with all of its checks.

A *cell* is a state of the member, with the stage if the member depends on that. A *pair* is a cell
and one of its actions. Listing gives each pair's successors, its mean rewards, and what it uses of
each link. The member is read under the fleet's criterion, whatever its own says.
"""

import copy
import functools
import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from adprun.compiling.cache import instructions
from adprun.compiling.readings import Readings
from adprun.core.arrays import Array, Ints
from adprun.core.environment import Criterion, Environment, snapshot
from adprun.core.errors import InputError, note
from adprun.models.arguments import signature_of
from adprun.models.clock import Clock
from adprun.models.endings import DEAD_END, ending_of, unmarked_end
from adprun.models.events import counting
from adprun.models.events.interpreted import entries, interpreted_explorer
from adprun.models.events.rare import cut_tails, most_exposed
from adprun.models.events.statement import Statement
from adprun.models.exploring import Entry, Explorer, Listing
from adprun.models.faults import users_line
from adprun.models.hooks import hook, required
from adprun.models.limits import declared_limits
from adprun.models.measures import declared_quantities
from adprun.models.plain import PlainEnvironment, explorer_of, mean_amounts
from adprun.models.purity import ASKED_AGAIN, require_repeatable
from adprun.tables.mdp import SILENT_SLACK

# A member with more outcomes is refused. Listing is in plain Python, and a fleet has many to list.
MOST_OUTCOMES = 3_000_000
# What a pair counts for toward that, in outcomes.
PAIR_SIZE = 10
# A member is asked again about this many states, once another of its class has had the full check.
# A random generator that moves, or an attribute that changes, is seen whatever this is.
FEW_ASKED_AGAIN = 1

_OBJECTIVE = {"criterion", "discount", "horizon", "objective"}
_CONTAINERS = list, dict, np.ndarray

Cell: TypeAlias = tuple[int, Any]  # a stage, which is 0 unless the member is staged; and a state


class Pair(NamedTuple):
    action: Hashable
    uses: list[float]
    moves: dict[Hashable, tuple[float, float]]  # for each successor, its chance and the mean reward
    unmerged: Sequence[Entry] = ()  # its outcomes, if some with one successor differ in reward


class Member(NamedTuple):
    """What a member says, whichever way it is stated. Rewards are in the fleet's sense."""

    cells: dict[Cell, list[Pair]]  # those that it can reach. One that has ended has no pair.
    is_staged: bool
    start: Mapping[Hashable, float]
    final: Callable[[Any], float] | None
    tail_weight: float  # the most that the cut tails of its laws could add to a step
    # From a state, an action and the stage to the mean amount of each quantity, by its name.
    amounts: Callable[[Any, Any, int], Mapping[str, float]] | None = None


def under_criterion(given: Any, criterion: Criterion) -> tuple[Any, bool]:
    """Return a copy of a member with the fleet's criterion, and whether `check` was run again.

    It is, if it reads the criterion; or it would leave numbers behind that belong to another.
    """
    kind: Any = type(given)
    is_stale = _checks_by_objective(kind) and given.objective() != criterion
    member = copy.deepcopy(given) if is_stale else copy.copy(given)
    for name in list(vars(member)):
        if isinstance(getattr(type(member), name, None), cached_property):
            delattr(member, name)
    objective = {
        "criterion": criterion.kind,
        "discount": criterion.discount,
        "horizon": criterion.horizon or None,
    }
    if is_stale:
        _check_again(member, objective)
    vars(member).update(objective)
    return member, is_stale


@functools.lru_cache(maxsize=256)
def _checks_by_objective(kind: Any) -> bool:
    """Return whether a class's `check`, or what that calls, names a part of the criterion."""
    checks = [kind.check, kind.__post_init__]
    reached = [kind.check, *Readings(kind, checks).functions]
    steps = (step for function in reached for step in instructions(function.__code__))
    return any(isinstance(step.name, str) and step.name in _OBJECTIVE for step in steps)


def _check_again(member: Environment, objective: dict[str, Any]) -> None:
    """Undo what the member's `check` has set, and run it again under the fleet's criterion."""
    vars(member).update(member.changed_by_check() | objective)
    vars(member).pop("_checked", None)
    containers = [n for n in member.setting_names() if isinstance(getattr(member, n), _CONTAINERS)]
    before = {name: snapshot(getattr(member, name)) for name in containers}
    member.__post_init__()
    for name in before.keys() - member.changed_by_check().keys():
        if snapshot(getattr(member, name)) != before[name]:
            raise InputError(
                "its check() reads the criterion, which the fleet sets, but cannot be run again "
                f"since it changes {name} in place. Build the member with the fleet's criterion, "
                "discount and horizon."
            )


def read_member(member: Any, fleet: Environment, links: Sequence[str], is_first: bool) -> Member:
    """List a member that has the fleet's criterion. The first of its class gets the warnings."""
    if getattr(member, "sense", fleet.direction()) != fleet.direction():
        note(
            f"{type(member).__name__} has the sense {member.sense}, but the fleet's is "
            f"{fleet.direction()}, and holds for all. If that is a slip, set it in the fleet too."
        )
    if is_first and declared_limits(member):
        raise InputError("a member cannot have limits of its own.")
    signature = signature_of(required(member, "uses", "state, action"), ("state", "action"), member)
    uses = signature.called_with("state", "action", "stage")

    def listed(explorer: Explorer, uses: Callable[[Any, Any, int], Any]) -> Member:
        explorer = replace(
            explorer,
            staged=explorer.staged or signature.takes("stage"),
            check_size=_refuse_if_large,
            included=(),
            asked_again=ASKED_AGAIN if is_first else FEW_ASKED_AGAIN,
        )
        before = Readings(member, [signature.function]) if is_first else None
        found = _listed(explorer, partial(_MemberListing, uses, links))
        if before and before.functions:
            cells = found.cells.items()
            asked = [
                (state, pair.action, stage) for (stage, state), pairs in cells for pair in pairs
            ]
            require_repeatable(before, asked, lambda pair: uses(*pair).items(), may_change=True)
        return found

    is_plain = isinstance(member, PlainEnvironment)
    if is_plain:
        found = listed(explorer_of(member), uses)
        kind: Any = type(member)
        names = declared_quantities(member) if _has_measures(kind) else []
        means = mean_amounts(member, names) if names else None
    else:
        statement = Statement(member)
        found = _listed_events(statement, listed, uses, is_first)
        names = statement.quantities
        means = partial(_event_amounts, statement)
    if names and means:
        found = found._replace(amounts=lambda *pair: dict(zip(names, means(*pair), strict=True)))
    end = next((state for (_, state), pairs in found.cells.items() if not pairs), None)
    if is_first and end is not None and not ending_of(member, "actions" if is_plain else "allowed"):
        note(f"A member ({type(member).__name__}) can reach {unmarked_end(repr(end))}")
    return found


@functools.lru_cache(maxsize=256)
def _has_measures(kind: Any) -> bool:
    methods = (method for base in kind.__mro__ for method in vars(base).values())
    return any(hasattr(method, "measure_terms") for method in methods)


def _event_amounts(statement: Statement, state: Any, label: Any, stage: int) -> list[float]:
    return counting.mean_amounts(statement, Clock(), state, statement.labels.index(label), stage)


def _listed_events(
    statement: Statement, listed: Callable[..., Member], uses: Any, is_first: bool
) -> Member:
    """List a member that is an event model, and weigh the tails that its laws have had cut."""
    if statement.is_timed or hook(statement.env, "evolve") or not statement.law.can_be_listed:
        raise InputError("a member needs a few discrete events; it cannot have rates or a world.")
    if statement.grid:
        raise InputError("a member needs a state of whole numbers; it cannot have a grid().")
    if is_first and statement.confusion:
        note(statement.confusion)
    explorer = interpreted_explorer(
        statement, _refuse_if_large, partial(entries, statement, Clock())
    )
    values = {label: statement.action(k) for k, label in enumerate(statement.labels)}

    def uses_by_label(state: Any, label: Any, stage: int) -> Any:
        return uses(np.array(state), values[label], stage)

    found = listed(explorer, uses_by_label)
    first_law = statement.law
    tails = cut_tails(statement, partial(_probed_cells, statement, found, is_first), at_once=True)
    if statement.law is not first_law:  # a tail matters, so look for others, and list it whole
        tails = cut_tails(statement, partial(_probed_cells, statement, found, True), at_once=True)
        found = listed(explorer, uses_by_label)
    if is_first:
        statement.law.note_cuts()
    return found._replace(tail_weight=float(tails(None, None).max())) if tails else found


def _probed_cells(statement: Statement, member: Member, is_thorough: bool) -> tuple[Array, Ints]:
    """Return the states and stages in which to weigh the tails: all, or the one most exposed.

    Thousands of members may differ only in a number, and cannot each be probed all over.
    """
    cells = list(member.cells)
    if not is_thorough:
        number = {label: k for k, label in enumerate(statement.labels)}
        actions = {cell: [number[pair.action] for pair in member.cells[cell]] for cell in cells}
        if cell := most_exposed(statement, actions):
            cells = [cell]
    stages, states = zip(*cells, strict=True)
    return np.array(states), np.array(stages)


def _refuse_if_large(states: int, outcomes: int) -> None:
    if outcomes > MOST_OUTCOMES:
        raise InputError(
            "it has too many states to list. A member must be small, so cap its state."
        )


def _listed(explorer: Explorer, new_listing: Callable[..., "_MemberListing"]) -> Member:
    """Walk the member's states, and leave out whatever risks a dead end."""
    listing = explorer.walk(new_listing)
    cells = listing.cells
    if is_meant_to_end := explorer.is_meant_to_end:
        ends = [cell for cell, pairs in cells.items() if not pairs]
        dead_ends = [(stage, state) for stage, state in ends if not is_meant_to_end(state, stage)]
        for stage, state in set(ends) - set(dead_ends) if listing.is_staged else ():
            if stage + 1 < explorer.horizon and not is_meant_to_end(state, stage + 1):
                raise InputError(
                    f"it has ended in state {state!r} at stage {stage}, but not at the next stage. "
                    "A member stays in the fleet, so ended() must stay true."
                )
        if dead_ends and explorer.horizon and not listing.is_staged:  # one may be met too late
            return _listed(replace(explorer, staged=True), new_listing)
        if dead_ends:
            cells = _safe_cells(cells, dead_ends, explorer.start, listing.is_staged)
    return Member(cells, listing.is_staged, explorer.start, explorer.final, tail_weight=0.0)


def _safe_cells(
    cells: dict[Cell, list[Pair]],
    dead_ends: list[Cell],
    start: Mapping[Any, float],
    is_staged: bool,
) -> dict[Cell, list[Pair]]:
    """Return the cells and pairs that are left when no pair may risk a dead end."""
    leading_to = defaultdict(list)
    for (stage, state), pairs in cells.items():
        for pair in pairs:
            for successor in pair.moves:
                leading_to[stage + is_staged, successor].append(((stage, state), pair.action))
    safe = {cell: {pair.action: pair for pair in pairs} for cell, pairs in cells.items()}
    doomed = list(dead_ends)
    for cell in doomed:  # which grows as states lose their last action
        for origin, action in leading_to[cell]:
            if safe[origin].pop(action, None) and not safe[origin]:
                doomed.append(origin)
    reached = dict.fromkeys((0, state) for state, chance in start.items() if chance)
    if starts := [cell for cell in doomed if cell in reached]:
        raise InputError(
            f"from state {starts[0][1]!r} no policy is sure to avoid {DEAD_END}, such as state "
            f"{dead_ends[0][1]!r}."
        )
    waiting = list(reached)
    for stage, state in waiting:
        successors = {to for pair in safe[stage, state].values() for to in pair.moves} or {state}
        following = [(stage + is_staged, to) for to in successors]
        fresh = [cell for cell in following if cell in safe and cell not in reached]
        reached |= dict.fromkeys(fresh)
        waiting += fresh
    return {cell: list(pairs.values()) for cell, pairs in safe.items() if cell in reached}


class _MemberListing(Listing):
    """Each cell's pairs, with what they use. Outcomes that lead to one state are merged."""

    spare_outcomes = 200_000

    def __init__(
        self, uses: Callable[[Any, Any, int], Any], links: Sequence[str], first: list[Hashable]
    ) -> None:
        super().__init__(first)
        self._uses = uses
        self._links = links
        self.cells: dict[Cell, list[Pair]] = {}
        self._size = 0
        self._reached: dict[int, None] = {}

    def __len__(self) -> int:
        return self._size

    def add(self, position: int, stage: int, entries: Iterable[Entry]) -> None:
        state = self.states[position]
        entries = list(entries)
        merged = _merged(state, entries)
        unmerged = _hidden_by_merging(entries, merged)
        pairs = [
            Pair(action, self._used(state, action, stage), moves, unmerged.get(action, ()))
            for action, moves in merged.items()
        ]
        self.cells[stage, state] = pairs
        successors = [to for pair in pairs for to in pair.moves] or [state]
        self._reached |= dict.fromkeys(map(self.number, successors))
        self._size += len(successors) + PAIR_SIZE * max(1, len(pairs))

    def next_layer(self) -> list[int]:
        layer = list(self._reached)
        self._reached = {}
        return layer

    def asked(self) -> list[tuple[Hashable, int]]:
        return [(state, stage) for stage, state in self.cells]

    def _used(self, state: Any, action: Any, stage: int) -> list[float]:
        try:
            used = self._uses(state, action, stage)
            if not isinstance(used, Mapping):
                raise InputError(f"it must give a mapping such as {{'crews': 1}}, not {used!r}")
            if stray := [name for name in used if name not in self._links]:
                raise InputError(
                    f"{stray[0]!r} has no capacity in the fleet's at_most() or exactly()"
                )
            amounts = [float(used.get(link, 0)) for link in self._links]
            if not all(map(math.isfinite, amounts)):
                raise InputError("an amount is not finite")
        except Exception as error:
            cause = error if isinstance(error, InputError) else f"{error}. See {users_line(error)}"
            where = f"state {state!r}, action {action!r}"
            raise InputError(f"uses fails in {where}: {cause}.") from error
        return amounts


def _merged(state: Any, entries: Iterable[Entry]) -> dict[Hashable, dict[Any, tuple[float, float]]]:
    """Return for each action its successors, each with its chance and its mean reward."""
    sums: dict[Hashable, dict[Hashable, tuple[float, float]]] = {}
    for action, chance, successor, reward in entries:
        if not (chance > 0 and math.isfinite(reward)):
            where = f"state {state!r}, action {action!r}"
            raise InputError(f"in {where}, chances must be positive and rewards finite.")
        mass, paid = sums.setdefault(action, {}).get(successor, (0.0, 0.0))
        sums[action][successor] = mass + chance, paid + chance * reward
    means = {}
    for action, moves in sums.items():
        total = sum(mass for mass, _ in moves.values())
        if abs(total - 1) > SILENT_SLACK:
            where = f"state {state!r}, action {action!r}"
            raise InputError(f"the chances in {where} sum to {total:.6g}, not 1.")
        means[action] = {to: (mass / total, paid / mass) for to, (mass, paid) in moves.items()}
    return means


def _hidden_by_merging(
    entries: list[Entry], merged: Mapping[Hashable, Mapping[Any, tuple[float, float]]]
) -> dict[Hashable, list[Entry]]:
    """Return the entries of each action, if merging has averaged unequal rewards for any."""
    if len(entries) == sum(map(len, merged.values())):
        return {}
    if all(math.isclose(paid, merged[action][to][1]) for action, _, to, paid in entries):
        return {}
    by_action = defaultdict(list)
    for entry in entries:
        by_action[entry[0]].append(entry)
    return by_action
