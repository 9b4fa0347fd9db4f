"""A neural network for the value function V, and the policy that looks one step ahead to it.

The *residual* at a state x is  max_a E[reward + discount V(next state)] - V(x).  A *generation*
takes many paths a few steps further under the greedy policy (`experience`), and moves V toward
V(x) plus the residuals that follow x, weighed by powers of discount * lambda (`fitting`). In a
*round* of many generations, exploration and the learning rate fall to nearly nothing. Each round is
as long as all before it, and its policy then meets the best so far on fresh paths.
"""

import math
from functools import singledispatch

from adprun.algos.learning import SLIGHT, Learner, Rounds
from adprun.algos.value_network.fitting import Fitting
from adprun.core.deadline import Deadline
from adprun.core.environment import Capability
from adprun.core.errors import note
from adprun.core.monitor import Monitor
from adprun.models.model import Model
from adprun.policies.solution import Solution
from adprun.simulation.race import CLEAR_LEAD, Entrant, Placing, Race
from adprun.simulation.stability import runs_away

# The work of all the rounds at an effort of 1, in the steps of a small model: about a minute.
WORK = 9e8
# Each round's share of it. Short early rounds let an easy model stop soon.
SHARES = 1 / 32, 1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2
# For this share of the first round the paths follow the starting policy, while V is still blank.
GUIDED = 0.25
# The share of a round's work that each policy gets in its trial. More judges better, but is slower.
TRIAL = 0.05
# The same for the last race, of all the work. It is long, to find out a policy that is not stable.
VERDICT = 0.02
# The most that the check for running away may cost, as a share of the learning.
STABILITY = 0.25
# Learning may stop for having settled after this many rounds; sooner, policies agree by chance.
FEWEST_ROUNDS = 3
# It may stop for want of progress after this many, since a slow start is common.
PATIENCE = 4


class ValueNetwork(Learner):
    """Fitted value iteration on the policy's own paths, with lambda-returns (Sutton, 1988).

    It learns V(x) = max_a E[reward + discount V(next state)] - gain, and acts by the same maximum,
    through the model. Under average reward the gain is the mean residual (Schwartz, 1993); else 0.
    It starts from the model's best rule, and returns that rule unless the network beats it on fresh
    paths. Nothing more is guaranteed. A family may have a `direct_fit` in its place.
    """

    weighs_actions = False
    full_samples = 1e8

    def solve(self, model: Model, seed: int, monitor: Monitor) -> Solution:
        found = direct_fit(model, self.effort, seed, monitor, Deadline(self.seconds))
        return found or super().solve(model, seed, monitor)

    def rounds(
        self, model: Model, start: Entrant, effort: float, seed: int, monitor: Monitor
    ) -> Rounds:
        return ValueRounds(model, start, effort, seed, monitor)


@singledispatch
def direct_fit(
    model: Model, effort: float, seed: int, monitor: Monitor, deadline: Deadline
) -> Solution | None:
    """Return a solution by a family's own way of fitting values, or None if it has none."""
    return None


class ValueRounds(Rounds):
    """Each round fits the network for a while, and then tries its greedy policy against the leader.

    The *leader* is the best policy so far, which at first is the start.
    """

    lag = 0.0  # how far its latest policy is clearly behind the start

    def one_round(self) -> None:
        if not self.done:
            self._begin()
        if not self.is_over:
            work = self._fit(SHARES[self.done] * self.effort * WORK)
            latest = Entrant("value_network", self._fitting.values.greedy())
            self._hold_trial(latest, TRIAL * work)

    def work_left(self) -> float:
        return sum(SHARES[self.done :]) * self.effort * WORK * (1 + 2 * TRIAL)

    def winner(self) -> Placing | None:
        if self.best is None:
            return None
        start, best = self.duel(self.start, self.best, VERDICT * self._fitting.work, "verdict")
        return best if best.beats(start) and not self._is_unstable(best) else None

    def duel(
        self, rival: Entrant, learned: Entrant, work: float, purpose: str
    ) -> tuple[Placing, Placing]:
        """Race a rival and one of its own policies on fresh paths, and return them in that order.

        The latest values narrow the result as a control variate. For a rival of another kind that
        takes seconds to compile, so it is done only if the plain result is unclear.
        """
        values = self._fitting.values
        work = min(work, self.monitor.deadline.limited(math.inf) * VERDICT * WORK)
        race = Race.affording(self.model, self.seed, purpose, work, learned.policy, values)
        first = race.run(rival, values if rival.policy.is_slow else None)
        second = race.run(learned, values)
        if first.narrowed is None and abs(second.lead_over(first)) < CLEAR_LEAD:
            first = race.run(rival, values)
        self.monitor.spend(first.work + second.work)
        return first, second

    def _begin(self) -> None:
        self._fitting = Fitting(self.model, self.start.policy, self.effort * WORK, self.seed)
        self._leader = self.start
        self._standing = -math.inf  # the previous policy's gain over the leader, so at most 0
        self._stalls = 0  # rounds in a row after which no worthwhile gain seemed to be left
        self.is_over = not self._fitting.has_choices

    def _fit(self, budget: float) -> float:
        """Train for so much work, or for the round's share of the time. Return the work done."""
        fitting = self._fitting
        began = fitting.work
        if self.done:
            fitting.move_knots()
        hurried = self.monitor.deadline.timer(SHARES[self.done] / sum(SHARES[self.done :]))
        progress = 0.0
        while progress < 1:
            before = fitting.work
            fitting.generation(progress, is_guided=not self.done and progress < GUIDED)
            self.monitor.spend(fitting.work - before)
            progress = hurried((fitting.work - began) / budget)
        return fitting.work - began

    def _hold_trial(self, latest: Entrant, work: float) -> None:
        """Race the latest policy against the leader, and decide whether to go on.

        It must beat the start to take the lead. From another network it takes the lead unless it
        seems worse, since it has learned for longer.
        """
        leader, placing = self.duel(self._leader, latest, work, f"trial {self.done}")
        self.report(latest, candidate=self.model.signed(placing.value))
        gain, error = placing.gain_over(leader)
        has_led = self._leader is not self.start
        self.lag = 0.0 if has_led else max(0.0, -gain - error)
        self.last_gain = gain - self._standing
        takes_lead = gain > -error / 2 if has_led else gain > 0
        if takes_lead:
            self._leader = latest
        self._standing = 0.0 if takes_lead else gain
        if takes_lead or not has_led:
            self.best = latest
        self._consider_stopping(gain, error, SLIGHT * abs(placing.value), has_led)

    def _consider_stopping(self, gain: float, error: float, slight: float, has_led: bool) -> None:
        """Set the flags from the latest trial's gain and error. A `slight` gain is not worth it."""
        rounds = self.done + 1
        # Each round tends to gain less than the last, so all the rest may gain about twice as much.
        may_yet_gain = gain + error + 2 * max(self.last_gain, 0) > slight
        self._stalls = 0 if may_yet_gain else self._stalls + 1
        agrees = has_led and abs(gain) + error <= 2 * slight and gain <= slight
        self.has_settled = agrees and rounds >= FEWEST_ROUNDS
        is_stuck = self._stalls >= 2 and rounds >= PATIENCE
        is_last = rounds == len(SHARES)
        self.is_over = is_last or is_stuck or self.has_settled
        self.is_improving = is_last and self.last_gain > max(slight, error / 2) and not is_stuck

    def _is_unstable(self, best: Placing) -> bool:
        """Return whether the policy runs away from some rare state, and note it if so.

        Beyond the states that it has learned from, a network only guesses.
        """
        model = self.model
        if model.criterion.kind != "average" or not model.offers(Capability.OWN_STEP):
            return False
        most_work = STABILITY * self._fitting.work
        if not runs_away(model, best.entrant.policy, best.steps, most_work, self.seed):
            return False
        note("The value network was dropped: from some rare states its policy does ever worse.")
        return True
