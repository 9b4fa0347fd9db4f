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

TOLERANCE = 1e-9  # of a link's unit, for the rounding in a sum of real amounts


class Links(NamedTuple):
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
        numbers = [checked(f"The limit on {name}", own, float) for name, own in limits.items()]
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
        return TOLERANCE * np.maximum(self.units, np.abs(self.limits))

    def are_broken(self, totals: Floats) -> Bools:
        excess = totals - self.limits
        return np.where(self.equalities, np.abs(excess), excess) > self.slack


def has_unit_link(members: Members, links: Links) -> bool:
    """Whether there is one link, of which every action uses 0 or 1."""
    is_whole = links.limits[0] % 1 == 0 or not links.equalities[0]
    are_units = all(np.isin(table.uses, (0, 1)).all() for table in members.tables)
    return len(links.names) == 1 and is_whole and are_units


def reserves(members: Members, links: Links) -> Floats:
    """(members, links). Raises an error that names a member and a state if there are none."""
    least, most = (
        np.array([_ends(t, side) for t in members.tables])[members.kind] for side in (-1, 1)
    )
    for link in range(len(links.names)):
        if least[:, link].sum() > (links.limits + links.slack)[link]:
            raise _refusal(members, links, link, least[:, link], -1)
        if links.equalities[link] and most[:, link].sum() < (links.limits - links.slack)[link]:
            raise _refusal(members, links, link, most[:, link], 1)
    if has_unit_link(members, links):
        return least  # sorting needs none, and those two conditions are all that it needs
    options = [_options(table, links) for table in members.tables]
    found = _combined(options, members.kind, links) if all(map(len, options)) else None
    if found is None:
        member = int(np.array(list(map(len, options)))[members.kind].argmin())
        table = members.tables[members.kind[member]]
        lightest = -group_max(-_burden(table, links), table.first_pair)
        raise InputError(
            "The fleet could be left with no feasible action: no amounts that each member can use "
            f"in all of its states keep the links together. See {members.name(member)}, in "
            f"{table.place(int(np.where(table.is_reached, lightest, -np.inf).argmax()))}."
        )
    return found


def _by_cell(table: MemberTable, side: int) -> Floats:
    """The least (-1) or the most (1) that each reached cell can use of each link."""
    ends = side * np.maximum.reduceat(side * table.uses, table.first_pair[:-1])
    return np.where(table.is_reached[:, None], ends, side * np.inf)


def _ends(table: MemberTable, side: int) -> Floats:
    """In the worst cell."""
    return side * (side * _by_cell(table, side)).min(axis=0)


def _refusal(members: Members, links: Links, link: int, ends: Floats, side: int) -> InputError:
    member = int((side * ends).argmin())
    table, name = members.tables[members.kind[member]], links.names[link]
    place = table.place(int((side * _by_cell(table, side)[:, link]).argmin()))
    words = "must use at least" if side < 0 else "can use at most"
    mend = " Give that state an action that uses none, such as to wait." * bool(
        side < 0 < ends[member]
    )
    return InputError(
        f"The fleet could be left with no feasible action. In {place}, {members.name(member)} "
        f"{words} {ends[member]:g} of {name}, and all of them together {ends.sum():g}; but the "
        f"limit is {links.limits[link]:g}.{mend}"
    )


def _burden(table: MemberTable, links: Links) -> Floats:
    return table.uses @ (~links.equalities / np.maximum(np.abs(links.limits), links.slack))


def _options(table: MemberTable, links: Links) -> Floats:
    """A reserve for each choice of the exact amounts that every reached cell offers."""
    exact, burden, found = table.uses[:, links.equalities], _burden(table, links), []
    in_one_cell = owners(table.first_pair) == table.is_reached.argmax()
    for amounts in np.unique(exact[in_one_cell], axis=0) if exact.size else exact[:1]:
        fits = (exact == amounts).all(axis=1)
        lightest = group_argmax(np.where(fits, -burden, -np.inf), table.first_pair)
        pairs = (table.first_pair[:-1] + lightest)[table.is_reached]
        found += [table.uses[pairs].max(axis=0)] if fits[pairs].all() else []
    return np.array(found).reshape(-1, len(links.names))


def _combined(options: list[Floats], kind: Ints, links: Links) -> Floats | None:
    """An option for each member, by an integer program in how many take each."""
    if not links.equalities.any():
        found = np.array([own[0] for own in options])[kind]
        return None if links.are_broken(found.sum(axis=0)).any() else found
    from scipy import optimize, sparse

    groups: dict[bytes, list[int]] = {}
    for member, own in enumerate(kind.tolist()):
        groups.setdefault(options[own].tobytes(), []).append(member)
    offered, sizes = (
        [options[kind[own[0]]] for own in groups.values()],
        list(map(len, groups.values())),
    )
    amounts, lowest = np.vstack(offered), np.where(links.equalities, links.limits, -np.inf)
    counting = sparse.block_diag([np.ones((1, len(own))) for own in offered])
    in_units = ((amounts / links.units).T, lowest / links.units, links.limits / links.units)
    constraints = [in_units, (counting, sizes, sizes)]
    counts = optimize.milp(np.zeros(len(amounts)), integrality=1, constraints=constraints).x
    if counts is None:
        return None
    found = np.zeros((len(kind), len(links.names)))
    found[np.concatenate(list(groups.values()))] = amounts.repeat(
        counts.round().astype(int), axis=0
    )
    return None if links.are_broken(found.sum(axis=0)).any() else found
