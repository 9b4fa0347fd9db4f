"""Policy iteration by rollouts, with a small neural network.

A *rollout* takes some action a in a state x, follows the current policy for a while, and sums the
rewards: an estimate of Q(x, a). Several actions are rolled out on the same events, and each one's
*advantage* is its sum less their mean. A *generation* gathers such evidence in thousands of states
(`evidence`), and trains the network to prefer the better actions (`training`). The network is then
the next policy. Generations race on paths of their own, and the best must beat the starting policy
on fresh ones.
"""

from collections import deque
from collections.abc import Sequence

import numpy as np

from adprun.algos.learning import SLIGHT, Learner, Rounds
from adprun.algos.rollout.evidence import Amount, Evidence, gathered, joined, next_length
from adprun.algos.rollout.training import blank_network, trained
from adprun.compiling.streams import generator
from adprun.core.monitor import Monitor
from adprun.core.settings import Count
from adprun.models.model import Model
from adprun.numerics.statistics import mean_interval
from adprun.policies.network import Network, Scaling, network_policy
from adprun.policies.stepping import StepPolicy
from adprun.simulation.paths import step_cost
from adprun.simulation.race import Entrant, Placing, Race, ranked

# At an effort of 1, each generation's share of the rollouts' steps, which grows as gains shrink.
SHARES = (1, 1, 1, 2, 2, 3, 3, 4, 5, 6)
STEPS_A_SHARE = 9_000_000
FEWEST_STATES, MOST_STATES = 1_000, 45_000  # of a generation
FEWEST_ROLLOUTS, MOST_REPEATS = 64_000, 32
FEWEST_UPDATES, UPDATES = 200, 1_400  # of the network, in each generation
# How much the policy's own action is favoured, as a share of the rollouts' noise.
MARGINS = 0, 0.03, 0.1, 0.3, 1, 3
TRIAL_STEPS, FINALISTS = 1_500_000, 3
KEPT_GENERATIONS = 3  # whose rollouts the network learns from
FIRST_LENGTH, PILOTS = 48, 5
PATIENCE = 5  # generations, before any early stop
# How alike the last three generations must be to stop: of the value, and of the gain so far.
SETTLED = 2e-4, 0.02


class RolloutPolicyIteration(Learner):
    """Approximate policy iteration by classification (Lagoudakis and Parr, 2003).

    In states from the policy's own paths, try several actions and follow the policy on the same
    events. Then train a network to take those that did best, and repeat (Temizoz and others, Deep
    controlled learning for inventory control). It starts from the model's best rule, and returns
    that rule unless a network beats it on fresh paths. Nothing more is guaranteed.
    """

    length: Count | None = None

    def rounds(self, model: Model, start: Entrant, seed: int, monitor: Monitor) -> Rounds:
        return RolloutRounds(model, start, self.effort, seed, monitor, self.length)


class RolloutRounds(Rounds):
    """A round is a generation."""

    def __init__(
        self,
        model: Model,
        start: Entrant,
        effort: float,
        seed: int,
        monitor: Monitor,
        length: int | None = None,
    ) -> None:
        super().__init__(model, start, effort, seed, monitor)
        self._sampler = _Sampler(model, seed, length, effort, monitor)
        self._race = Race.costing(model, seed, "generations", self._limited * TRIAL_STEPS)
        self._rng, self._followed, self._caution = generator(seed, "network"), start.policy, 0
        self._network: Network | None = None
        self._tried: list[Placing] = []  # the start, then each generation

    def one_round(self) -> None:
        sampler, tried, margin = self._sampler, self._tried, MARGINS[self._caution]
        self.is_over = True  # unless it gets further
        if not self.done and not sampler.finds_choices(self.start.policy):
            return
        evidence = sampler.evidence(self._followed, self._network, SHARES[self.done :])
        if not len(evidence.ids) or (self.done and self.monitor.deadline.has_passed()):
            return
        if not self.done:
            tried.append(self._race.run(self.start))
        tried.append(latest := self._race.run(self._trained(evidence.favouring_own(margin))))
        leader, self.best = ranked(tried)[0], self._finalists()[0]
        # One that is clearly worse may be unstable, and its rollouts would mislead the next.
        is_worse = leader.lead_over(latest) > 2
        self._followed = (leader if is_worse else latest).entrant.policy
        self._caution = int(np.clip(self._caution + (2 if is_worse else -1), 0, len(MARGINS) - 1))
        self.monitor.tick(
            candidate=self.model.signed(latest.value),
            length=sampler.length,
            states=len(evidence.ids),
            caution=MARGINS[self._caution],
        )
        is_hopeless = len(tried) > PATIENCE and is_worse and leader is tried[0]
        self.last_gain = latest.gain_over(tried[-2])[0]
        self.has_settled = margin == 0 and _has_settled([each.value for each in tried])
        is_last = self.done + 1 == len(SHARES)
        self.is_over = is_last or is_hopeless or self.has_settled
        if is_last:
            gain, error = ranked(tried[-2:])[0].gain_over(ranked(tried[:-2])[0])
            self.is_improving = gain > max(error, SLIGHT * abs(leader.value))

    def work_left(self) -> float:
        return sum(SHARES[self.done :]) * self.effort * STEPS_A_SHARE

    def winner(self) -> Placing | None:
        if not (finalists := self._finalists()):
            return None
        for size in (2, 12):  # the long race is needed only where the short one is unclear
            steps = size * self._limited * TRIAL_STEPS
            race = Race.costing(self.model, self.seed, f"verdict {size}", steps)
            (best, *others), first = race.ranking(finalists), race.run(self.start)
            finalists = [best.entrant, *(o.entrant for o in others if _may_matter(best, o))]
            is_clear = abs(best.lead_over(first)) > 2 and len(finalists) == 1
            if is_clear or self.monitor.deadline.cause:
                break
        entrant = best.entrant._replace(parameters={"length": self._sampler.length})
        return best._replace(entrant=entrant) if best.beats(first) else None

    @property
    def _limited(self) -> float:
        return self.monitor.deadline.limited(self.effort)

    def _trained(self, evidence: Evidence) -> Entrant:
        model, network = self.model, self._network
        if network is None:
            scaling = Scaling.of(evidence.readings, model.dimensions)
            network = blank_network(scaling, model.simulator.actions, self._rng)
        updates = FEWEST_UPDATES + int(UPDATES * min(self._limited, self._limited**0.5))
        self._network = trained(network, evidence, updates, self._rng)
        return Entrant("rollout_pi", network_policy(model, self._network))

    def _finalists(self) -> list[Entrant]:
        newest_first = self._tried[:0:-1]
        return [placing.entrant for placing in ranked(newest_first)[:FINALISTS]]


class _Sampler:
    """Makes the rollouts, and keeps their length and their number in step with the model."""

    def __init__(
        self, model: Model, seed: int, length: int | None, effort: float, monitor: Monitor
    ) -> None:
        self._model, self._seed, self._effort, self._rounds = model, seed, effort, 0
        self._monitor = monitor
        self._kept: deque[Evidence] = deque(maxlen=KEPT_GENERATIONS)
        self._adapts = length is None and not model.criterion.horizon
        self.length = model.criterion.horizon or length or FIRST_LENGTH

    def finds_choices(self, policy: StepPolicy) -> bool:
        """In pilots, which also find how long a rollout should be."""
        for _ in range(PILOTS):
            before = self.length
            pilot = self._gather(policy, None, Amount(before, 2, 4 * FEWEST_STATES))
            if self.length <= before:
                break
        return len(pilot.ids) > 0

    def evidence(
        self, policy: StepPolicy, guide: Network | None, shares: Sequence[int]
    ) -> Evidence:
        """Many states with few rollouts each, until more states would only slow the training.

        The shares are this generation's and those of the rest.
        """
        steps = self._effort * shares[0] * STEPS_A_SHARE / step_cost(self._model)
        if self._adapts:  # longer rollouts would be too few to average their noise out
            enough = FEWEST_ROLLOUTS * min(1.0, self._effort**0.5)
            self.length = min(self.length, max(FIRST_LENGTH, int(steps / enough)))
        rollouts = steps / self._copies_apart / self.length
        most = MOST_STATES * min(1.0, self._effort) / max(self._informative_share, 0.2)
        repeats = 2 * int(np.clip(np.ceil(rollouts / most / 2), 1, MOST_REPEATS // 2))
        states = int(max(FEWEST_STATES, min(most, rollouts / repeats)))
        amount = Amount(self.length, repeats, states)
        self._kept.append(self._gather(policy, guide, amount, shares[0] / sum(shares)))
        return joined(list(self._kept))

    def _gather(
        self, policy: StepPolicy, guide: Network | None, amount: Amount, time_share: float = 1.0
    ) -> Evidence:
        hurried = self._monitor.deadline.timer(time_share)

        def goes_on() -> bool:
            self._monitor.show_work()
            return hurried(None) < 1

        self._rounds += 1
        seed, before = (self._seed, f"rollouts {self._rounds}"), self.length
        evidence = gathered(self._model, policy, guide, amount, seed, goes_on)
        self._monitor.spend(evidence.steps * step_cost(self._model))
        if evidence.states:
            self._copies_apart = evidence.steps / evidence.states / amount.repeats / before
            self._informative_share = len(evidence.ids) / evidence.states
            self.length = next_length(evidence, before) if self._adapts else before
        return evidence


def _may_matter(best: Placing, other: Placing) -> bool:
    """Whether the other could be the better one, by enough to care about."""
    if not other.is_finite:
        return False
    lead, error = mean_interval(best.returns - other.returns)
    return error - lead > SETTLED[0] * abs(best.value)


def _has_settled(means: list[float]) -> bool:
    """From the start's mean, and then each generation's."""
    best, (of_value, of_gain) = max(means), SETTLED
    room = min(of_value * abs(best), of_gain * (best - means[0]))
    return len(means) > PATIENCE + 1 and best - min(means[-3:]) <= room
