"""Scoring a policy on a fleet, whose members' values narrow the score of any policy."""

from functools import cached_property

import numpy as np

from adprun.bounds import LAGRANGIAN
from adprun.core.environment import Capability
from adprun.core.errors import note
from adprun.core.monitor import Monitor
from adprun.evaluation.score import Score
from adprun.evaluation.scorer import Scorer
from adprun.fleets.prices import usual_prices
from adprun.fleets.statement import roster_of
from adprun.fleets.values import FleetValues
from adprun.parts.solving import priced_parts
from adprun.policies.policy import ValueFunction
from adprun.policies.solution import Solution

# A link whose largest use costs no more than this share of a usual reward is taken to be free.
WORTHLESS = 1e-6


class FleetScorer(Scorer):
    def score(self, solution: Solution, monitor: Monitor | None = None) -> Score:
        score = super().score(solution, monitor)
        if score.bound_method == LAGRANGIAN:
            self._note_free_links()
        return score

    def control_values(self, values: ValueFunction | None) -> ValueFunction | None:
        """Return the members' values at the bound's prices, whatever the policy brings."""
        is_wanted = self.protocol.variance_reduction and self.model.offers(Capability.OWN_STEP)
        return self._values if is_wanted else None

    @cached_property
    def _values(self) -> FleetValues:
        priced = priced_parts(self.model, self.protocol.bound_effort, self.progress("bound"))
        return FleetValues(self.model, priced)

    def _note_free_links(self) -> None:
        roster = roster_of(self.model)
        paid = usual_prices(self._values.priced) * np.abs(roster.arrays.uses).max(axis=0)
        is_free = (paid <= WORTHLESS * np.abs(roster.reward).mean()) & ~roster.links.equalities
        for link in np.flatnonzero(is_free):
            note(
                f"The link {roster.links.names[link]} is slack on average, so its price is 0 "
                "and the bound ignores it. If it often binds, the bound is loose."
            )
