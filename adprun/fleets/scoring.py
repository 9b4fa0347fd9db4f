"""Scoring a policy on a fleet, whose members' values narrow the score of any policy."""

from functools import cached_property

import numpy as np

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

WORTHLESS = 1e-6  # of a usual reward: a price that is no more leaves the link out of the bound


class FleetScorer(Scorer):
    def score(self, solution: Solution, monitor: Monitor | None = None) -> Score:
        score, roster = super().score(solution, monitor), roster_of(self.model)
        if score.bound_method == "Lagrangian":
            paid = usual_prices(self._values.priced) * np.abs(roster.arrays.uses).max(axis=0)
            is_free = (paid <= WORTHLESS * np.abs(roster.reward).mean()) & ~roster.links.equalities
            for link in np.flatnonzero(is_free):
                note(
                    f"The link {roster.links.names[link]} is slack on average, so its price is 0 "
                    "and the bound ignores it. If it often binds, the bound is loose."
                )
        return score

    def control_values(self, values: ValueFunction | None) -> ValueFunction | None:
        is_wanted = self.protocol.variance_reduction and self.model.offers(Capability.OWN_STEP)
        return self._values if is_wanted else None

    @cached_property
    def _values(self) -> FleetValues:
        effort, progress = self.protocol.bound_effort, self.progress("bound")
        return FleetValues(self.model, priced_parts(self.model, effort, progress))
