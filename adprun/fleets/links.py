"""A fleet's links, and the proof that some joint action keeps them whatever its members' states.

Each member gets a *reserve*: amounts that it can keep to in every one of its states, which are
exact on a link that must be met exactly. If the reserves together keep the links, so can the fleet.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from adprun.core.arrays import Bools, Floats, Ints, group_argmax, group_max, owners
from adprun.core.errors import InputError
from adprun.core.settings import checked
from adprun.fleets.members import Members, MemberTable

# The share of a link's unit by which a sum of real amounts may be out, for rounding.
TOLERANCE = 1e-9

# The two sides of a link: what must be used at least, and what can be used at most.
_LEAST = -1
_MOST = 1


class Links(NamedTuple):
    """The limits on what the members use together. Each array has an item for each link."""

    names: list[str]
    limits: Floats
    equalities: Bools
    units: Floats  # the size of a small use, which tolerances are measured in

    @classmethod
    def of(cls, at_most: Any, exactly: Any) -> Self:
        if not (isinstance(at_most, Mapping) and isinstance(exactly, Mapping)):
            raise InputError("at_most() and exactly() give a mapping, such as {'crews': 5}.")
        limits = {**at_most, **exactly}
        if not limits or len(limits) < len(at_most) + len(exactly):
            raise InputError("A fleet needs a link, in at_most() or in exactly() but not in both.")
        numbers = [
            checked(f"The capacity of {name}", limit, float) for name, limit in limits.items()
        ]
        return cls(
            names=list(limits),
            limits=np.array(numbers),
            equalities=np.array([name in exactly for name in limits]),
            units=np.ones(len(limits)),
        )

    def used_by(self, members: Members) -> Self:
        """Return the same links, each with the least amount that is used of it for its unit."""
        amounts = np.abs(np.vstack([table.uses for table in members.tables]))
        least = np.where(amounts > 0, amounts, np.inf).min(axis=0)
        largest = amounts.max(axis=0)
        units = np.where(largest > 0, np.maximum(least, 1e-6 * largest), np.abs(self.limits))
        return self._replace(units=np.where(units > 0, units, 1.0))

    @property
    def slack(self) -> Floats:
        """By how much each limit may be missed, for rounding."""
        return TOLERANCE * np.maximum(self.units, np.abs(self.limits))

    def are_broken(self, totals: Floats) -> Bools:
        excess = totals - self.limits
        return np.where(self.equalities, np.abs(excess), excess) > self.slack


def has_unit_link(members: Members, links: Links) -> bool:
    """Return whether there is one link, of which every action uses 0 or 1."""
    is_whole = links.limits[0] % 1 == 0 or not links.equalities[0]
    are_units = all(np.isin(table.uses, (0, 1)).all() for table in members.tables)
    return len(links.names) == 1 and is_whole and are_units


def reserves(members: Members, links: Links) -> Floats:
    """Return each member's reserve, in a row; or raise an error that names a member and a state."""
    least = np.array([_sure_use(table, _LEAST) for table in members.tables])[members.kind]
    most = np.array([_sure_use(table, _MOST) for table in members.tables])[members.kind]
    for link in range(len(links.names)):
        if least[:, link].sum() > (links.limits + links.slack)[link]:
            raise _refusal(members, links, link, least[:, link], _LEAST)
        if links.equalities[link] and most[:, link].sum() < (links.limits - links.slack)[link]:
            raise _refusal(members, links, link, most[:, link], _MOST)
    if has_unit_link(members, links):
        return least  # sorting needs none, and those two conditions are all that it needs

    options = [_possible_reserves(table, links) for table in members.tables]
    found = _combined(options, members.kind, links) if all(map(len, options)) else None
    if found is not None:
        return found
    member = int(np.array(list(map(len, options)))[members.kind].argmin())
    table = members.tables[members.kind[member]]
    lightest = -group_max(-_burden(table, links), table.first_pair)
    hardest_cell = int(np.where(table.is_reached, lightest, -np.inf).argmax())
    raise InputError(
        "The fleet could be left with no feasible action: no amounts that each member can use "
        f"in all of its states keep the links together. See {members.name(member)}, in "
        f"{table.place(hardest_cell)}."
    )


def _cell_extremes(table: MemberTable, side: int) -> Floats:
    """Return the least or the most that each reached cell can use of each link."""
    extremes = side * np.maximum.reduceat(side * table.uses, table.first_pair[:-1])
    return np.where(table.is_reached[:, None], extremes, side * np.inf)


def _sure_use(table: MemberTable, side: int) -> Floats:
    """Return the least or the most that a member can use of each link, in its worst cell."""
    return side * (side * _cell_extremes(table, side)).min(axis=0)


def _refusal(members: Members, links: Links, link: int, amounts: Floats, side: int) -> InputError:
    """Return the error for a link that cannot be kept when each member uses its amount."""
    member = int((side * amounts).argmin())
    table = members.tables[members.kind[member]]
    place = table.place(int((side * _cell_extremes(table, side)[:, link]).argmin()))
    words = "must use at least" if side == _LEAST else "can use at most"
    advice = ""
    if side == _LEAST and amounts[member] > 0:
        advice = " Give that state an action that uses none, such as to wait."
    return InputError(
        f"The fleet could be left with no feasible action. In {place}, {members.name(member)} "
        f"{words} {amounts[member]:g} of {links.names[link]}, and all of them together "
        f"{amounts.sum():g}; but the capacity is {links.limits[link]:g}.{advice}"
    )


def _burden(table: MemberTable, links: Links) -> Floats:
    """Return for each pair the sum of the shares that it takes of the links that are not exact."""
    return table.uses @ (~links.equalities / np.maximum(np.abs(links.limits), links.slack))


def _possible_reserves(table: MemberTable, links: Links) -> Floats:
    """Return a row for each choice of the exact links' amounts that every reached cell offers.

    With those amounts each cell takes its least burden, and the reserve covers all the cells.
    """
    exact = table.uses[:, links.equalities]
    burden = _burden(table, links)
    in_one_cell = owners(table.first_pair) == table.is_reached.argmax()
    choices = np.unique(exact[in_one_cell], axis=0) if exact.size else exact[:1]
    found = []
    for amounts in choices:
        fits = (exact == amounts).all(axis=1)
        lightest = group_argmax(np.where(fits, -burden, -np.inf), table.first_pair)
        pairs = (table.first_pair[:-1] + lightest)[table.is_reached]
        if fits[pairs].all():
            found.append(table.uses[pairs].max(axis=0))
    return np.array(found).reshape(-1, len(links.names))


def _combined(options: list[Floats], kind: Ints, links: Links) -> Floats | None:
    """Return one of its kind's reserves for each member, such that they keep the links; or None."""
    if links.equalities.any():
        found = _by_integer_program(options, kind, links)
    else:  # each kind has just one
        found = np.array([rows[0] for rows in options])[kind]
    return None if found is None or links.are_broken(found.sum(axis=0)).any() else found


def _by_integer_program(options: list[Floats], kind: Ints, links: Links) -> Floats | None:
    """Return the same, by solving for how many take each reserve among those with one choice."""
    from scipy import optimize, sparse

    by_options: dict[bytes, list[int]] = {}
    for member, its_kind in enumerate(kind.tolist()):
        by_options.setdefault(options[its_kind].tobytes(), []).append(member)
    groups = list(by_options.values())
    offered = [options[kind[group[0]]] for group in groups]
    sizes = list(map(len, groups))
    amounts = np.vstack(offered)
    lowest = np.where(links.equalities, links.limits, -np.inf)
    keeps_links = (amounts / links.units).T, lowest / links.units, links.limits / links.units
    counting = sparse.block_diag([sparse.coo_array(np.ones((1, len(rows)))) for rows in offered])
    constraints = [keeps_links, (counting, sizes, sizes)]
    counts = optimize.milp(np.zeros(len(amounts)), integrality=1, constraints=constraints).x
    if counts is None:
        return None
    found = np.zeros((len(kind), len(links.names)))
    found[np.concatenate(groups)] = amounts.repeat(counts.round().astype(int), axis=0)
    return found
