"""A table, such as one from `from_arrays`, as a fleet's member. Its `costs` are its uses."""

import warnings
from collections.abc import Hashable
from typing import Any

from adprun.core.environment import Environment
from adprun.core.errors import InputError, Note
from adprun.models.plain import PlainEnvironment
from adprun.tables.space import labelled_pairs, state_labels


class TableMember(PlainEnvironment):
    """The table said again as a plain class, so that it is read as any other member is."""

    first: Any  # each first state's chance
    rows: Any  # for each state and action, its outcomes and its uses
    final: Any  # each state's terminal reward

    def start(self) -> Any:
        return self.first

    def ended(self, state: Hashable) -> bool:
        return state not in self.rows

    def actions(self, state: Hashable) -> list[Hashable]:
        return list(self.rows.get(state, ()))

    def outcomes(self, state: Hashable, action: Hashable) -> Any:
        return self.rows[state][action][0]

    def uses(self, state: Hashable, action: Hashable) -> Any:
        return self.rows[state][action][1]

    def terminal_reward(self, state: Hashable) -> float:
        return float(self.final.get(state, 0.0))


def as_plain_member(given: Any, fleet: Environment) -> Any:
    """Return a table with further costs as a plain class, and any other member as it is."""
    if not hasattr(given, "further_costs"):
        return given
    table = given.table()
    space = table.space
    if space.layers is not None or space.pace is not None or given.column_limits():
        raise InputError("A member that is a table cannot have stages, durations or limits.")
    if given.direction() != fleet.direction():
        raise InputError(
            f"A member that is a table has the sense {given.direction()}, but the fleet's is "
            f"{fleet.direction()}. Give both the same."
        )
    costs = given.further_costs(space)
    labels = state_labels(space, range(len(space)))
    rows: dict[Hashable, dict[Hashable, Any]] = {}
    for pair, state, action, _ in labelled_pairs(space):
        moves = table.mdp.transitions[[pair]]
        reward = float(table.mdp.reward[pair])
        chances = zip(moves.data.tolist(), moves.indices, strict=True)
        outcomes = [(chance, labels[successor], reward) for chance, successor in chances]
        uses = {name: float(amounts[pair]) for name, amounts in costs.items()}
        rows.setdefault(state, {})[action] = outcomes, uses
    first = {state: p for state, p in zip(labels, space.start.tolist(), strict=True) if p}
    final = {} if space.final is None else dict(zip(labels, space.final.tolist(), strict=True))
    with warnings.catch_warnings(action="ignore", category=Note):  # of its terminal reward
        return TableMember(first=first, rows=rows, final=final)
