"""The right method for the model, chosen by trying those that fit."""

from typing import Any

from adprun.algos.exact import Exact
from adprun.algos.lagrangian import Lagrangian
from adprun.algos.rollout import RolloutPolicyIteration
from adprun.algos.spar import Spar
from adprun.core.criterion import KINDS
from adprun.core.environment import Capability
from adprun.core.errors import TooLargeError
from adprun.core.monitor import Monitor
from adprun.core.settings import Natural, Positive
from adprun.models.model import Model
from adprun.policies.racing import Entrant, Placing, raced, rule_entrants
from adprun.policies.solution import Solution
from adprun.policies.stepping import StepPolicy

SPAR_PATHS, SPAR_HARMONIC = 2_000_000, 25


class Auto(Exact):
    """Exact if the model fits. Otherwise the best of a race, on paths that the score never sees.

    The entrants are the tuned rules, the Lagrangian policy, and a network that starts from the best
    of those. An asset with no known law is left to SPAR.
    """

    needs = {**Exact.needs, Capability.SIMULATOR: KINDS, Capability.ASSET: ("finite",)}

    max_states: Natural
    effort: Positive

    def solve(self, model: Model, seed: int, monitor: Monitor) -> Solution:
        # Without a step of its own, a model could not be simulated unless it were listed either.
        if model.offers(Capability.OWN_STEP):
            try:
                if model.fits(self.max_states):
                    return super().solve(model, seed, monitor)
            except TooLargeError:
                pass
            return self._raced(model, seed, monitor)
        if model.offers(Capability.ASSET) and not model.offers(Capability.ASSET_LAW):
            paths = max(1, int(self.effort * SPAR_PATHS))
            spar = Spar(iterations=paths, harmonic=SPAR_HARMONIC, monotone=False)
            return spar.solve(model, seed, monitor)
        return super().solve(model, seed, monitor)

    def _raced(self, model: Model, seed: int, monitor: Monitor) -> Solution:
        entrants, bound = rule_entrants(model, seed, self.effort, monitor), None
        if model.criterion.kind in Lagrangian.criteria_on(model.env):
            priced = Lagrangian(effort=self.effort).solve(model, seed, monitor)
            assert isinstance(priced.policy, StepPolicy)
            entrants, bound = [*entrants, Entrant("lagrangian", priced.policy)], priced.bound
        placings = raced(model, entrants, seed, "start", self.effort)
        learner = RolloutPolicyIteration(effort=self.effort)
        # A network comes back only if it has beaten the leader, so it is the winner.
        if network := learner.improved(model, placings[0].entrant, seed, monitor):
            placings = raced(model, [network, *entrants], seed, "start", self.effort)
        winner = network or placings[0].entrant
        race = [_row(model, placing) for placing in placings]
        return Solution(
            policy=winner.policy,
            stop="budget",
            bound=bound,
            bound_method="Lagrangian",
            parameters={**winner.parameters, "winner": winner.name, "race": race},
        )


def _row(model: Model, placing: Placing) -> dict[str, Any]:
    return {
        "name": placing.entrant.name,
        "value": model.signed(placing.value),
        "value_error": placing.error,
    }
