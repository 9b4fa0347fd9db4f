"""The right method for the model, chosen by trying those that fit."""

from contextlib import suppress
from functools import singledispatch
from typing import Any

from adprun.algos.exact import Exact
from adprun.algos.lagrangian import Lagrangian
from adprun.algos.rollout import RolloutPolicyIteration
from adprun.core.environment import KINDS, Capability
from adprun.core.errors import TooLargeError
from adprun.core.monitor import Monitor
from adprun.core.settings import Natural, Positive
from adprun.models.model import Model
from adprun.policies.solution import Solution
from adprun.policies.stepping import StepPolicy
from adprun.simulation.baselines import rule_entrants
from adprun.simulation.race import Entrant, Placing, raced


class Auto(Exact):
    """Exact if the model fits. Otherwise the best of a race, on paths that the score never sees.

    The entrants are the tuned rules, the Lagrangian policy, and a network that starts from the best
    of those. An asset with no known law is left to SPAR.
    """

    needs = {**Exact.needs, Capability.SIMULATOR: KINDS, Capability.ASSET: ("finite",)}

    max_states: Natural
    effort: Positive

    def solve(self, model: Model, seed: int, monitor: Monitor) -> Solution:
        if model.offers(Capability.OWN_STEP):
            with suppress(TooLargeError):
                if model.fits(self.max_states):
                    return super().solve(model, seed, monitor)
        elif Exact.criteria_on(model.env):  # it could not be simulated unless it were listed either
            return super().solve(model, seed, monitor)
        return approximate(model, self.effort, seed, monitor)


@singledispatch
def approximate(model: Model, effort: float, seed: int, monitor: Monitor) -> Solution:
    """The best that can be done for a model beyond exact reach."""
    entrants, priced = rule_entrants(model, seed, effort, monitor), None
    if model.criterion.kind in Lagrangian.criteria_on(model.env):
        priced = Lagrangian(effort=effort).solve(model, seed, monitor)
        assert isinstance(priced.policy, StepPolicy)
        entrants.append(Entrant("lagrangian", priced.policy))
    placings = raced(model, entrants, seed, effort)
    learner = RolloutPolicyIteration(effort=effort)
    # A network comes back only if it has beaten the leader, so it is the winner.
    if network := learner.improved(model, placings[0].entrant, seed, monitor):
        placings = raced(model, [network, *entrants], seed, effort)
    winner = network or placings[0].entrant
    race = [_row(model, placing) for placing in placings]
    return Solution(
        policy=winner.policy,
        stop="budget",
        bound=priced.bound if priced else None,
        _value_function=priced._value_function if priced else None,
        bound_method="Lagrangian",
        parameters={**winner.parameters, "winner": winner.name, "race": race},
    )


def _row(model: Model, placing: Placing) -> dict[str, Any]:
    return {
        "name": placing.entrant.name,
        "value": model.signed(placing.value),
        "value_error": placing.error,
    }
