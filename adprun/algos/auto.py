"""The right method for the model, chosen by trying those that fit.

A model that can be listed is solved exactly. For any other, `approximate` takes these steps:

1. Gather the *entrants*: the model's rules, each tuned; and the Lagrangian policy, if it has parts.
2. Race them on common random numbers (`simulation.race`). The winner is the *start*.
3. Let the two learners, a value network and rollouts, each try to improve on the start. Both make
   an *opening* of a few rounds, and then meet in a *duel*, which is a race of two. The one that is
   ahead gets the rest of its budget. The other gets its own only if the first comes to nothing, or
   if it may yet catch up. A value network that settles in its opening is spared the duel.
4. Return the learned policy if it beats the start on fresh paths, and otherwise the start.

None of these paths is one that the score will use, so a policy that won by chance gains nothing
there. Work is counted in the steps of a small model, and so the result does not depend on the
clock.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import singledispatch
from typing import Any

from adprun.algos import DEMANDING
from adprun.algos.exact import Exact
from adprun.algos.gridding import fits_on_grid
from adprun.algos.lagrangian import Lagrangian, solved_again
from adprun.algos.learning import (
    Rounds,
    cut_short,
    prepare_to_learn,
    raced_for_start,
    tuned_rules,
    unraced_start,
)
from adprun.algos.rollout import RolloutPolicyIteration, RolloutRounds
from adprun.algos.value_network import ValueNetwork, ValueRounds, direct_fit
from adprun.core.deadline import Deadline
from adprun.core.environment import KINDS, Capability
from adprun.core.errors import TooLargeError
from adprun.core.monitor import Monitor
from adprun.core.samples import SamplesSpentError, meter
from adprun.core.settings import Natural, Positive
from adprun.models.model import Model
from adprun.policies.priced import PartValues
from adprun.policies.solution import Solution
from adprun.policies.stepping import StepPolicy
from adprun.simulation.race import FINAL_STEPS, Entrant, Placing, raced, ranked, require_limits_met

# Rollouts train a network with a score for each action. With more actions it has little hope.
MOST_SCORED = 5_000
# The rounds of each learner's opening, about an eighth of its budget. More would pick the leader
# more surely, and waste more on the other.
OPENING = 3
# The work for each policy in a duel, at an effort of 1. More tells closer policies apart.
DUEL_WORK = 8_000_000
# The last duel picks the result, so it gets this many times as much.
FINAL_DUEL = 5

# The next three are distances between the learners, as shares of the value. Raising any of them
# gives the one behind more chances, at the cost of time.
NEAR = 0.03  # within this it goes on, however slowly it gains
FAR = 0.15  # beyond this it does not, however fast it gains
HOPELESS = 1.0  # beyond this after one round, rollouts do not even finish their opening

# Learning is given up if it opens behind the start by this many times the most that it could gain.
OUT_OF_REACH = 2


class Auto(Exact):
    """Exact if the model fits. Otherwise the best of a race, on paths that the score never sees.

    The entrants are the tuned rules, the Lagrangian policy, and a network that starts from the best
    of those. A family of models may have its own way: an asset with no known law is left to SPAR.
    """

    needs = {**Exact.needs, Capability.SIMULATOR: KINDS}
    handles = DEMANDING
    weighs_actions = False

    max_states: Natural
    effort: Positive
    seconds: Positive | None = None

    def solve(self, model: Model, seed: int, monitor: Monitor) -> Solution:
        deadline = Deadline(self.seconds)
        if self.is_exact_on(model):
            try:
                return super().solve(model, seed, monitor)
            except TooLargeError:
                if not model.offers(Capability.OWN_STEP):
                    raise
        return approximate(model, self.effort, seed, monitor, deadline)

    def is_exact_on(self, model: Model) -> bool:
        """Return whether it would solve the model exactly, or else its finite one."""
        if model.forms.discretisation:
            return fits_on_grid(model, self.max_states)
        if model.offers(Capability.OWN_STEP):  # it can be simulated without a list of its states
            return model.lists_actions and model.fits(self.max_states)
        return bool(Exact.criteria_on(model.env))  # any method would have to list it


@singledispatch
def approximate(
    model: Model, effort: float, seed: int, monitor: Monitor, deadline: Deadline
) -> Solution:
    """Return the best policy that can be found for a model beyond exact reach."""
    if found := direct_fit(model, effort, seed, monitor, deadline):
        return found
    if model.limits:
        with monitor.until(deadline):
            return _best_rule(model, deadline.limited(effort), seed, monitor)

    prepare_to_learn(model, effort)
    lagrangian = None
    if model.lists_actions and model.criterion.kind in Lagrangian.criteria_on(model.env):
        lagrangian = Lagrangian(effort=deadline.limited(effort)).solve(model, seed, monitor)
    values = None
    effort = meter().afforded(
        effort, ValueNetwork.full_samples + RolloutPolicyIteration.full_samples
    )
    with monitor.until(deadline):
        entrants = tuned_rules(model, seed, effort, monitor)
        if lagrangian:
            priced, values = _priced_entrants(lagrangian, deadline.limited(effort), seed, monitor)
            entrants += priced
        placings = raced_for_start(model, entrants, seed, deadline.limited(effort))
        if not placings:
            return cut_short(entrants[-1] if lagrangian else unraced_start(entrants))
        start = placings[0]
        most_to_gain = model.signed(lagrangian.bound) - start.value if lagrangian else math.inf
        contest = _Contest(model, start.entrant, effort, seed, monitor)
        try:
            learner, learned = contest.outcome(most_to_gain)
        except SamplesSpentError:
            return cut_short(start.entrant)

    winner = learned or start
    name = winner.entrant.name
    others = [placing for placing in contest.placings + placings if placing.entrant.name != name]
    return replace(
        won_by(model, [winner, *ranked(others)], ended=learner.ending()),
        bound=lagrangian.bound if lagrangian else None,
        bound_method="Lagrangian",
        _bound_is_declared=True,
        _value_function=values,
    )


def won_by(model: Model, placings: Sequence[Placing], **details: Any) -> Solution:
    """Return the policy of the first placing, with the race's results among its parameters."""
    winner = placings[0].entrant
    race = [
        {"name": each.entrant.name, "value": model.signed(each.value), "value_error": each.error}
        for each in placings
    ]
    parameters = {**winner.parameters, "winner": winner.name, **details, "race": race}
    return Solution(policy=winner.policy, stop="budget", parameters=parameters)


def _best_rule(model: Model, effort: float, seed: int, monitor: Monitor) -> Solution:
    """Return the best tuned rule that meets the model's limits, since no learner heeds them."""
    entrants = tuned_rules(model, seed, effort, monitor)
    placings = raced(
        model, entrants, seed, meter().afforded(effort, 4 * len(entrants) * FINAL_STEPS)
    )
    require_limits_met(model, placings[0], "The model is too large to list, and no rule")
    others = [placing for placing in placings[1:] if not placing.shortfall()]
    return won_by(model, [placings[0], *others])


def _priced_entrants(
    lagrangian: Solution, effort: float, seed: int, monitor: Monitor
) -> tuple[list[Entrant], PartValues]:
    """Return the policies that the parts' prices suggest, and the latest values of the parts."""
    first = lagrangian._value_function
    assert isinstance(first, PartValues) and isinstance(lagrangian.policy, StepPolicy)
    entrants = [Entrant("lagrangian", lagrangian.policy)]
    values = solved_again(first, effort, seed, monitor)
    if values is not first:
        entrants.append(Entrant("lagrangian, solved again", values.greedy()))
    return entrants, values


class _Contest:
    """Shares the work between the two learners. Rollouts give the quicker policy, so win a tie.

    A learner has *settled* when its latest policies agree, so that more rounds would gain nothing.
    """

    def __init__(
        self, model: Model, start: Entrant, effort: float, seed: int, monitor: Monitor
    ) -> None:
        self._model = model
        self._values = ValueRounds(model, start, effort, seed, monitor)
        self._rollouts = RolloutRounds(model, start, effort, seed, monitor)
        self._duel_work = effort * DUEL_WORK
        self.placings: list[Placing] = []  # of their latest duel, if there was one

    def outcome(self, most_to_gain: float) -> tuple[Rounds, Placing | None]:
        """Return the learner that has the last word, and its placing if that beats the start.

        `most_to_gain` is the distance from the start to a bound, or infinity if there is none.
        """
        if most_to_gain < math.inf and self._can_roll_out:
            self._values.advance(OPENING)
            if self._values.lag > OUT_OF_REACH * most_to_gain:
                return self._values, None

        leader, other = self._opened()
        leader.advance()
        found = leader.winner()
        if not self._model.lists_actions:  # rollouts cannot run at all
            return leader, found
        if found and not self._may_catch_up(other, leader):
            return leader, found

        other.advance()
        rival = other.winner()
        if found and rival:
            entrants = {leader: found.entrant, other: rival.entrant}
            ahead = self._duel("final", entrants, FINAL_DUEL * self._duel_work)
            return (leader, found) if ahead is leader else (other, rival)
        return (leader, found) if found else (other, rival)

    @property
    def _can_roll_out(self) -> bool:
        return self._model.simulator.actions <= MOST_SCORED

    def _opened(self) -> tuple[Rounds, Rounds]:
        """Run the openings, and return the learner that is ahead and then the other."""
        values = self._values
        rollouts = self._rollouts
        if not self._can_roll_out:
            return values, rollouts
        values.advance(OPENING)
        if values.has_settled:  # it has beaten the start, and more work has stopped paying
            return values, rollouts
        values_lead = values.best is not None
        for rounds in (1, OPENING):  # one round of rollouts may be enough to tell
            rollouts.advance(rounds)
            if not (values.best and rollouts.best):
                break
            entrants = {values: values.best, rollouts: rollouts.best}
            values_lead = self._duel("opening", entrants, self._duel_work) is values
            if values_lead and self._distance > HOPELESS * self._size:
                break
        return (values, rollouts) if values_lead else (rollouts, values)

    def _may_catch_up(self, other: Rounds, leader: Rounds) -> bool:
        """Return whether the other learner is worth its budget, now that the leader has finished.

        It is if the leader has not settled, and the other is ahead, near, or gaining fast.
        """
        if leader.has_settled or other.is_over or not (other.best and leader.best):
            return False
        entrants = {leader: leader.best, other: other.best}
        if self._duel("review", entrants, self._duel_work) is other:
            return True
        # Each round tends to gain less than the last, so all the rest may gain about twice as much.
        reach = max(NEAR * self._size, 2 * other.last_gain)
        return self._distance < min(reach, FAR * self._size)

    def _duel(self, purpose: str, entrants: dict[Rounds, Entrant], work: float) -> Rounds:
        """Race a policy of each learner, and return the learner that is ahead.

        Each purpose has paths of its own.
        """
        by_rollouts, by_values = self._values.duel(
            entrants[self._rollouts], entrants[self._values], work, purpose
        )
        self.placings = [by_rollouts, by_values]
        return self._values if by_values.beats(by_rollouts) else self._rollouts

    @property
    def _distance(self) -> float:
        """Between the two values in the latest duel."""
        gain, _ = self.placings[0].gain_over(self.placings[1])
        return abs(gain)

    @property
    def _size(self) -> float:
        """The smaller of those values in size, which distances are shares of."""
        return min(abs(placing.value) for placing in self.placings)
