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
from adprun.simulation.race import Entrant, Placing, Race
from adprun.simulation.stability import runs_away

WORK = 9e8  # at an effort of 1
SHARES = 1 / 32, 1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2
GUIDED = 0.25  # of the first round, in which the paths follow the starting policy
TRIAL = 0.05  # of a round's work, for each policy in its trial
VERDICT = 0.02  # of all the work. It is long, to find out a policy that is not quite stable.
FEWEST_ROUNDS, PATIENCE = 3, 4


class ValueNetwork(Learner):
    """Fitted value iteration on the policy's own paths, with lambda-returns (Sutton, 1988).

    It learns V(x) = max_a E[reward + discount V(next state)] - gain, and acts by the same maximum,
    through the model. Under average reward the gain is the mean residual (Schwartz, 1993); else 0.
    It starts from the model's best rule, and returns that rule unless the network beats it on fresh
    paths. Nothing more is guaranteed. A family may have a `direct_fit` in its place.
    """

    weighs_actions = False

    def solve(self, model: Model, seed: int, monitor: Monitor) -> Solution:
        found = direct_fit(model, self.effort, seed, monitor, Deadline(self.seconds))
        return found or super().solve(model, seed, monitor)

    def rounds(self, model: Model, start: Entrant, seed: int, monitor: Monitor) -> Rounds:
        return ValueRounds(model, start, self.effort, seed, monitor)


@singledispatch
def direct_fit(
    model: Model, effort: float, seed: int, monitor: Monitor, deadline: Deadline
) -> Solution | None:
    """Return a solution by a family's own way of fitting values, or None if it has none."""
    return None


class ValueRounds(Rounds):
    lag = 0.0  # how far its latest policy is clearly behind the start

    def one_round(self) -> None:
        if not self.done:
            self._fitting = Fitting(self.model, self.start.policy, self.effort * WORK, self.seed)
            self._leader, self._lag, self._stalls = self.start, -math.inf, 0
            self.is_over = not self._fitting.has_choices
        if not self.is_over:
            work = self._fit(SHARES[self.done] * self.effort * WORK)
            self._try(Entrant("value_network", self._fitting.values.greedy()), TRIAL * work)

    def work_left(self) -> float:
        return sum(SHARES[self.done :]) * self.effort * WORK * (1 + 2 * TRIAL)

    def winner(self) -> Placing | None:
        if self.best is None:
            return None
        start, best = self.duel(self.start, self.best, VERDICT * self._fitting.work, "verdict")
        return best if best.beats(start) and not self._is_unstable(best) else None

    def _is_unstable(self, best: Placing) -> bool:
        """Beyond the states that it has learned from, a network only guesses."""
        model, policy = self.model, best.entrant.policy
        may_be = model.criterion.kind == "average" and model.offers(Capability.OWN_STEP)
        if not (may_be and runs_away(model, policy, best.steps, self.seed)):
            return False
        note("The value network was dropped: from some rare states its policy does ever worse.")
        return True

    def duel(
        self, rival: Entrant, own: Entrant, work: float, purpose: str
    ) -> tuple[Placing, Placing]:
        """On paths of their own, with the latest values as a control variate.

        For a rival of another kind that takes seconds to compile, so it waits until it is needed.
        """
        values = self._fitting.values
        work = min(work, self.monitor.deadline.limited(math.inf) * VERDICT * WORK)
        race = Race.affording(self.model, self.seed, purpose, work, own.policy, values)
        first = race.run(rival, values if rival.policy.is_slow else None)
        second = race.run(own, values)
        if first.narrowed is None and abs(second.lead_over(first)) < 2:
            first = race.run(rival, values)
        self.monitor.spend(first.work + second.work)
        return first, second

    def _fit(self, budget: float) -> float:
        """Returns the work that it did."""
        fitting, first, progress = self._fitting, self._fitting.work, 0.0
        if self.done:
            fitting.move_knots()
        hurried = self.monitor.deadline.timer(SHARES[self.done] / sum(SHARES[self.done :]))
        while progress < 1:
            before = fitting.work
            fitting.generation(progress, is_guided=not self.done and progress < GUIDED)
            self.monitor.spend(fitting.work - before)
            progress = hurried((fitting.work - first) / budget)
        return fitting.work - first

    def _try(self, latest: Entrant, work: float) -> None:
        """It takes the lead unless the leader seems better. The rest is deciding when to stop."""
        leader, own = self.duel(self._leader, latest, work, f"trial {self.done}")
        self.monitor.tick(candidate=self.model.signed(own.value))
        gain, error = own.gain_over(leader)
        slight, has_led = SLIGHT * abs(own.value), self._leader is not self.start
        self.lag = 0.0 if has_led else max(0.0, -gain - error)
        self.last_gain = progress = gain - self._lag
        takes_lead = gain > -error / 2 if has_led else gain > 0
        self._leader, self._lag = (latest, 0.0) if takes_lead else (self._leader, gain)
        self.best = latest if takes_lead or not has_led else self.best
        # Each round tends to gain less than the last, so all the rest may gain about twice as much.
        self._stalls = 0 if gain + error + 2 * max(progress, 0) > slight else self._stalls + 1
        agrees = has_led and abs(gain) + error <= 2 * slight and gain <= slight
        self.has_settled = agrees and self.done + 1 >= FEWEST_ROUNDS
        is_stuck = self._stalls >= 2 and self.done + 1 >= PATIENCE
        is_last = self.done + 1 == len(SHARES)
        self.is_over = is_last or is_stuck or self.has_settled
        self.is_improving = is_last and progress > max(slight, error / 2) and not is_stuck
