"""The class that a user's fleet subclasses, and its model.

A small fleet becomes one table (`joint`). A large one is simulated from its members' tables
(`stepping`), with nothing compiled for any of them.
"""

import inspect
import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, ClassVar

import numpy as np

from adprun.core.arrays import Ints
from adprun.core.environment import Capability, Environment, Forms
from adprun.core.errors import InputError, Note, TooLargeError
from adprun.core.monitor import Progress, unwatched
from adprun.fleets.joint import joint_amounts, joint_table
from adprun.fleets.links import Links
from adprun.fleets.members import listed_members
from adprun.fleets.stepping import Roster
from adprun.models.declarations import usual_things
from adprun.models.measures import Measure, marked_measures, quantities_of
from adprun.models.model import Model
from adprun.models.restarting import restart_of
from adprun.tables.mdp import PairOutcomes

# For risk, a small fleet's outcomes are listed one by one if they are no more than this.
MOST_UNMERGED = 5e6


class Fleet(Environment):
    """A model of many members, each a small model with a method `uses(state, action)`.

    `members()` gives them, as event models or plain classes. They move independently, and their
    rewards add. `uses` gives a mapping from the name of each *link* to what the action takes of
    it, and `at_most()` or `exactly()` gives each link's capacity at every step. The fleet sets the
    criterion and the sense. Its state and its action are sequences, with an item for each member.

    A rule `(self, member, state)` gives a member's priority; with `action` next, a score for each
    of its actions. Any other rule takes the fleet's state, and gives its action.

    Examples:
        >>> class Lamp(adprun.PlainEnvironment):
        ...     worth: float = 1.0
        ...     def start(self): return 0
        ...     def actions(self, state): return ["off", "on"]
        ...     def outcomes(self, state, action): return [(1, 0, self.worth * (action == "on"))]
        ...     def uses(self, state, action): return {"power": action == "on"}
        >>> class Lamps(adprun.Fleet):
        ...     def members(self): return [Lamp(worth=w) for w in (1, 3, 2)]
        ...     def at_most(self): return {"power": 2}
        >>> adprun.solve(Lamps()).act([0, 0, 0])
        ('off', 'on', 'on')
    """

    criteria = ("discounted", "average", "finite")
    _is_explored = True
    max_outcomes: ClassVar[float] = 1e7  # up to which the fleet is made one table

    def __post_init__(self) -> None:
        super().__post_init__()
        self.horizon = self.objective().horizon or self.horizon  # the methods may read it

    def members(self) -> Any:
        raise InputError(f"{type(self).__name__} must define members().")

    def at_most(self) -> Mapping[str, float]:
        return {}

    def exactly(self) -> Mapping[str, float]:
        return {}

    def build_forms(self, progress: Progress = unwatched) -> Forms:
        if marked_measures(self):
            raise InputError("A fleet's measures are its members', summed; mark a member's method.")
        links = Links.of(self.at_most(), self.exactly())
        with warnings.catch_warnings():
            if self.criterion == "finite":  # members are built under a criterion of their own
                warnings.filterwarnings("ignore", "terminal_reward plays no part", Note)
            members = listed_members(self, links.names, progress)
        roster = Roster.of(self, members, links)
        roster = roster.starting_from(restart_of(self).start)
        measures = _measures_of(members.given)
        names = quantities_of(measures)
        weights = np.full(1 + len(names), roster.members.tail_weight)
        tails = (lambda states, times: weights) if weights.any() else None
        shared = Forms(structure=roster, tails=tails, measures=lambda: measures)
        if table := joint_table(roster, self.max_outcomes):
            return shared._replace(
                table=lambda: table, amounts=partial(joint_amounts, roster, names)
            )

        def refuse() -> Any:
            raise TooLargeError(f"A fleet of these {len(roster)} members is too large to list.")

        return shared._replace(
            table=refuse, simulator=lambda: roster.simulator, exceeds=lambda states: True
        )

    def capabilities(self) -> set[Capability]:
        offered = {Capability.TABLE, Capability.BACKUP, Capability.SIMULATOR, Capability.OWN_STEP}
        return offered | self.declared_structure()

    def declared_structure(self) -> set[Capability]:
        return super().declared_structure() - {Capability.PARTS} | {Capability.FLEET}


def _measures_of(members: Sequence[Environment]) -> list[Measure]:
    """Return the measures of the members' classes. Those with one name are summed."""
    one_of_each = {type(member): member for member in members}.values()
    measures = list(
        dict.fromkeys(each for member in one_of_each for each in marked_measures(member))
    )
    if len({each.name for each in measures}) < len(measures):
        raise InputError("Members' measures with one name must have the same per=.")
    return measures


@usual_things.register
def _rule_things(env: Fleet, method: Any) -> tuple[str, ...]:
    """Return what a fleet's rule takes by position, which may be about one member."""
    names = [name for name in inspect.signature(method).parameters if name != "stage"]
    if names[:1] != ["member"]:
        return ("state",)
    return ("member", "state", "action") if names[2:3] == ["action"] else ("member", "state")


class FleetModel(Model):
    """The model of a `Fleet`. Its states and actions have an item for each member."""

    claims = frozenset({Capability.FLEET})
    approach = "price the links, and race the policies that the prices suggest"

    @property
    def statements(self) -> list[Any]:
        return [type(self.env), *roster_of(self).members.given]

    def outcomes(self) -> PairOutcomes:
        roster = roster_of(self)
        if roster.unmerged is roster:
            return super().outcomes()
        table = self.once("unmerged", partial(joint_table, roster.unmerged, MOST_UNMERGED))
        if table is None:
            raise TooLargeError("The fleet's outcomes are too many to list one by one.")
        return table.outcomes

    def unmerged_params(self) -> Any:
        roster = roster_of(self)
        return None if roster.unmerged is roster else roster.unmerged.arrays

    def _counted_params(self, quantity: int) -> dict[str, Any]:
        roster = roster_of(self)
        name = self.quantities[quantity]
        tables = roster.members.tables
        amounts = np.concatenate([t.amounts.get(name, np.zeros(len(t.action))) for t in tables])
        earned = amounts.repeat(np.diff(roster.arrays.first_outcome))
        return {"earned": earned, "final": np.zeros_like(roster.arrays.final)}

    def label_of(self, vector: Sequence[int]) -> Any:
        return roster_of(self).state_of(vector)

    def actions_of(self, ids: Ints, joint: Ints) -> list[Any]:
        if not self.offers(Capability.OWN_STEP):
            return super().actions_of(ids, joint)
        return list(map(roster_of(self).action_of, joint))


def roster_of(model: Model) -> Roster:
    """Return the members and links of a fleet's model."""
    roster: Roster = model.forms.structure
    return roster
