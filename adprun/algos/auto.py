"""The right method for the model, chosen by trying those that fit."""

from contextlib import suppress
from functools import singledispatch
from typing import Any

from adprun.algos.exact import Exact
from adprun.algos.lagrangian import Lagrangian
from adprun.algos.learning import Rounds
from adprun.algos.rollout import RolloutRounds
from adprun.algos.value_network import ValueRounds
from adprun.core.deadline import Deadline
from adprun.core.environment import KINDS, Capability
from adprun.core.errors import TooLargeError
from adprun.core.monitor import Monitor
from adprun.core.settings import Natural, Positive
from adprun.models.model import Model
from adprun.policies.solution import Solution
from adprun.policies.stepping import StepPolicy
from adprun.simulation.baselines import rule_entrants
from adprun.simulation.race import Entrant, Placing, raced, ranked

MOST_SCORED = 5_000  # actions, beyond which a network with a score for each has little hope
OPENING_RACE = 10_000_000  # the work for each learner's policy, at an effort of 1


class Auto(Exact):
    """Exact if the model fits. Otherwise the best of a race, on paths that the score never sees.

    The entrants are the tuned rules, the Lagrangian policy, and a network that starts from the best
    of those. Both learners make a start, and the one that is ahead goes on; the other has its turn
    if that comes to nothing. An asset with no known law is left to SPAR.
    """

    needs = {**Exact.needs, Capability.SIMULATOR: KINDS, Capability.ASSET: ("finite",)}

    weighs_actions = False

    max_states: Natural
    effort: Positive
    seconds: Positive | None = None

    def solve(self, model: Model, seed: int, monitor: Monitor) -> Solution:
        deadline = Deadline(self.seconds)
        if model.offers(Capability.OWN_STEP):
            with suppress(TooLargeError):
                if model.lists_actions and model.fits(self.max_states):
                    return super().solve(model, seed, monitor)
        elif Exact.criteria_on(model.env):  # it could not be simulated unless it were listed either
            return super().solve(model, seed, monitor)
        return approximate(model, self.effort, seed, monitor, deadline)


@singledispatch
def approximate(
    model: Model, effort: float, seed: int, monitor: Monitor, deadline: Deadline
) -> Solution:
    """The best that can be done for a model beyond exact reach."""
    priced = None
    if model.lists_actions and model.criterion.kind in Lagrangian.criteria_on(model.env):
        priced = Lagrangian(effort=effort).solve(model, seed, monitor)
    with monitor.until(deadline):
        entrants = rule_entrants(model, seed, effort, monitor)
        if priced and isinstance(priced.policy, StepPolicy):
            entrants.append(Entrant("lagrangian", priced.policy))
        placings = raced(model, entrants, seed, effort)
        learners, openings = _in_order(model, placings[0].entrant, effort, seed, monitor)
        for learner in learners:
            learner.advance()
            if learned := learner.winner():  # it has beaten the leader
                break
    winner = learned or placings[0]
    others = [each for each in openings + placings if each.entrant.name != winner.entrant.name]
    race = [_row(model, placing) for placing in (winner, *ranked(others))]
    summary = {"winner": winner.entrant.name, "ended": learner.ending(), "race": race}
    return Solution(
        policy=winner.entrant.policy,
        stop="budget",
        bound=priced.bound if priced else None,
        _value_function=priced._value_function if priced else None,
        bound_method="Lagrangian",
        parameters={**winner.entrant.parameters, **summary},
    )


def _in_order(
    model: Model, start: Entrant, effort: float, seed: int, monitor: Monitor
) -> tuple[list[Rounds], list[Placing]]:
    """The learners after their opening rounds, the more promising first; and how they then stood.

    Rollouts give the quicker policy, so values come first only with a clear lead.
    """
    values = ValueRounds(model, start, effort, seed, monitor)
    if not model.lists_actions:
        return [values], []
    rollouts = RolloutRounds(model, start, effort, seed, monitor)
    if model.simulator.actions > MOST_SCORED:
        return [values, rollouts], []
    for learner in (values, rollouts):
        learner.advance(learner.opening)
    if not (values.best and rollouts.best):
        return [values, rollouts] if values.best else [rollouts, values], []
    placings = values.race([rollouts.best, values.best], effort * OPENING_RACE, "opening")
    return [values, rollouts] if placings[1].beats(placings[0]) else [rollouts, values], placings


def _row(model: Model, placing: Placing) -> dict[str, Any]:
    return {
        "name": placing.entrant.name,
        "value": model.signed(placing.value),
        "value_error": placing.error,
    }
