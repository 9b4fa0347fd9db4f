"""The right method for the model, chosen by trying those that fit."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import singledispatch
from typing import Any

from adprun.algos import DEMANDING
from adprun.algos.exact import Exact
from adprun.algos.lagrangian import Lagrangian, solved_again
from adprun.algos.learning import Rounds
from adprun.algos.rollout import RolloutRounds
from adprun.algos.value_network import ValueRounds, direct_fit
from adprun.core.deadline import Deadline
from adprun.core.environment import KINDS, Capability
from adprun.core.errors import TooLargeError
from adprun.core.monitor import Monitor
from adprun.core.settings import Natural, Positive
from adprun.models.model import Model
from adprun.policies.solution import Solution
from adprun.policies.stepping import StepPolicy
from adprun.simulation.baselines import rule_entrants
from adprun.simulation.race import Entrant, Placing, raced, ranked, require_limits_met

MOST_SCORED = 5_000  # actions, beyond which a network with a score for each has little hope
OPENING = 3  # rounds of each learner, which take about an eighth of its budget
DUEL_WORK, FINAL_DUEL = 8_000_000, 5  # for each policy at an effort of 1; and times that
NEAR, FAR, HOPELESS = 0.03, 0.15, 1.0  # how far behind a learner is, as a share of the value
OUT_OF_REACH = 2  # times the distance from the start to the bound


class Auto(Exact):
    """Exact if the model fits. Otherwise the best of a race, on paths that the score never sees.

    The entrants are the tuned rules, the Lagrangian policy, and a network that starts from the best
    of those. Both learners make a start, and the one that is ahead goes on; the other has its turn
    if that comes to nothing, or if it may yet catch up. An asset with no known law is left to SPAR.
    """

    needs = {**Exact.needs, Capability.SIMULATOR: KINDS}

    handles = DEMANDING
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
    if found := direct_fit(model, effort, seed, monitor, deadline):
        return found
    if model.limits:
        with monitor.until(deadline):
            return _by_rules(model, deadline.limited(effort), seed, monitor)
    priced = None
    if model.lists_actions and model.criterion.kind in Lagrangian.criteria_on(model.env):
        priced = Lagrangian(effort=deadline.limited(effort)).solve(model, seed, monitor)
    values: Any = priced._value_function if priced else None
    with monitor.until(deadline):
        entrants = rule_entrants(model, seed, effort, monitor)
        if priced and isinstance(priced.policy, StepPolicy):
            entrants.append(Entrant("lagrangian", priced.policy))
            values = solved_again(values, deadline.limited(effort), seed, monitor)
            if values is not priced._value_function:
                entrants.append(Entrant("lagrangian, solved again", values.greedy()))
        placings = raced(model, entrants, seed, deadline.limited(effort))
        contest = _Contest(model, placings[0].entrant, effort, seed, monitor)
        room = model.signed(priced.bound) - placings[0].value if priced else math.inf
        learner, learned = contest.outcome(room)
    winner = learned or placings[0]
    others = [
        each for each in contest.placings + placings if each.entrant.name != winner.entrant.name
    ]
    return replace(
        won_by(model, [winner, *ranked(others)], ended=learner.ending()),
        bound=priced.bound if priced else None,
        bound_method="Lagrangian",
        _bound_is_declared=True,
        _value_function=values,
    )


def _by_rules(model: Model, effort: float, seed: int, monitor: Monitor) -> Solution:
    """No learner heeds limits."""
    placings = raced(model, rule_entrants(model, seed, effort, monitor), seed, effort)
    require_limits_met(model, placings[0], "The model is too large to list, and no rule")
    others = [placing for placing in placings[1:] if not placing.shortfall()]
    return won_by(model, [placings[0], *others])


def won_by(model: Model, placings: Sequence[Placing], **details: Any) -> Solution:
    """Return the policy of the first placing, with the race's results among its parameters."""
    winner = placings[0].entrant
    race = [
        {"name": each.entrant.name, "value": model.signed(each.value), "value_error": each.error}
        for each in placings
    ]
    parameters = {**winner.parameters, "winner": winner.name, **details, "race": race}
    return Solution(policy=winner.policy, stop="budget", parameters=parameters)


class _Contest:
    """Between the two learners. Rollouts give the quicker policy, so they win a tie."""

    def __init__(
        self, model: Model, start: Entrant, effort: float, seed: int, monitor: Monitor
    ) -> None:
        self._values = ValueRounds(model, start, effort, seed, monitor)
        self._rollouts = RolloutRounds(model, start, effort, seed, monitor)
        self._model, self._work = model, effort * DUEL_WORK
        self.placings: list[Placing] = []  # of their latest duel, if there was one

    def outcome(self, room: float) -> tuple[Rounds, Placing | None]:
        """The learner that has the last word, and its policy if that beats the start.

        `room` is the most that could be gained. Learning that opens far further behind is given up.
        """
        if room < math.inf and self._model.simulator.actions <= MOST_SCORED:
            self._values.advance(OPENING)
            if self._values.lag > OUT_OF_REACH * room:
                return self._values, None
        leader, other = self._opened()
        leader.advance()
        found = leader.winner()
        if not self._model.lists_actions or (found and not self._may_catch_up(other, leader)):
            return leader, found
        other.advance()
        if not (rival := other.winner()):
            return (leader, found) if found else (other, None)
        if found and self._ahead("final", {leader: found.entrant, other: rival.entrant}) is leader:
            return leader, found
        return other, rival

    def _opened(self) -> tuple[Rounds, Rounds]:
        """After their opening rounds: the one that is ahead, and the other."""
        values, rollouts = self._values, self._rollouts
        if self._model.simulator.actions > MOST_SCORED:
            return values, rollouts
        values.advance(OPENING)
        leads = values.best is not None
        for rounds in (1, OPENING):
            rollouts.advance(rounds)
            if not (values.best and rollouts.best):
                break
            leads = self._ahead("opening", {values: values.best, rollouts: rollouts.best}) is values
            if leads and (values.has_settled or self._distance > HOPELESS * self._size):
                break
        return (values, rollouts) if leads else (rollouts, values)

    def _may_catch_up(self, other: Rounds, leader: Rounds) -> bool:
        """Unless the leader has settled, the other goes on if it is near, or gaining fast."""
        if leader.has_settled or other.is_over or not (other.best and leader.best):
            return False
        if self._ahead("review", {leader: leader.best, other: other.best}) is other:
            return True
        size = self._size
        return self._distance < min(max(NEAR * size, 2 * other.last_gain), FAR * size)

    @property
    def _distance(self) -> float:
        return abs(self.placings[0].gain_over(self.placings[1])[0])

    @property
    def _size(self) -> float:
        return min(abs(placing.value) for placing in self.placings)

    def _ahead(self, purpose: str, entrants: dict[Rounds, Entrant]) -> Rounds:
        values, rollouts = self._values, self._rollouts
        work = self._work * (FINAL_DUEL if purpose == "final" else 1)
        quick, slow = values.duel(entrants[rollouts], entrants[values], work, purpose)
        self.placings = [quick, slow]
        return values if slow.beats(quick) else rollouts
