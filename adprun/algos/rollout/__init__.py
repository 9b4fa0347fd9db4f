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
from adprun.core.samples import meter
from adprun.core.settings import Count
from adprun.models.model import Model
from adprun.numerics.statistics import mean_interval
from adprun.policies.network import Network, Scaling, network_policy
from adprun.policies.stepping import StepPolicy
from adprun.simulation.paths import step_cost
from adprun.simulation.race import CLEAR_LEAD, Entrant, Placing, Race, ranked

# Each generation's share of the rollouts' steps. It grows, because the gains shrink.
SHARES = (1, 1, 1, 2, 2, 3, 3, 4, 5, 6)
STEPS_A_SHARE = 9_000_000  # at an effort of 1
# The states of a generation. More would only slow the training, so further steps go to repeats.
FEWEST_STATES = 1_000
MOST_STATES = 45_000
MOST_REPEATS = 32  # of the rollouts from one state
# Rollouts are kept short enough for a generation to have this many, or their noise would remain.
FEWEST_ROLLOUTS = 64_000
# The network's updates in a generation: at any effort, and further ones at an effort of 1.
FEWEST_UPDATES = 200
UPDATES = 1_400
# How much the policy's own action is favoured, as a share of the rollouts' noise. A generation that
# is clearly worse moves two places along this list, and any other moves one place back.
MARGINS = 0, 0.03, 0.1, 0.3, 1, 3
# For each generation's trial. More steps tell closer policies apart.
TRIAL_STEPS = 1_500_000
# This many generations go on to the verdict, since the trials' best may have been lucky.
FINALISTS = 3
# The network learns from this many generations' rollouts. Older ones followed a poorer policy.
KEPT_GENERATIONS = 3
# A rollout's first length, and the most pilots that may lengthen it.
FIRST_LENGTH = 48
PILOTS = 5
# There is no early stop before this many generations, since a slow start is common.
PATIENCE = 5
# It has settled when its last three generations are this close to the best: as a share of the
# value, and also of the gain so far. Larger shares stop sooner.
SETTLED_VALUE = 2e-4
SETTLED_GAIN = 0.02


class RolloutPolicyIteration(Learner):
    """Approximate policy iteration by classification (Lagoudakis and Parr, 2003).

    In states from the policy's own paths, try several actions and follow the policy on the same
    events. Then train a network to take those that did best, and repeat (Temizoz and others, Deep
    controlled learning for inventory control). It starts from the model's best rule, and returns
    that rule unless a network beats it on fresh paths. Nothing more is guaranteed.
    """

    full_samples = 5e8

    length: Count | None = None

    def rounds(
        self, model: Model, start: Entrant, effort: float, seed: int, monitor: Monitor
    ) -> Rounds:
        return RolloutRounds(model, start, effort, seed, monitor, self.length)


class RolloutRounds(Rounds):
    """Each round is a generation: gather rollouts, train the network, and try its policy."""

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
        self._race = Race.costing(model, seed, "generations", self._limited_effort * TRIAL_STEPS)
        self._rng = generator(seed, "network")
        self._followed = start.policy  # by the rollouts
        self._caution = 0  # its place among the MARGINS
        self._network: Network | None = None
        self._tried: list[Placing] = []  # the start, then each generation

    def one_round(self) -> None:
        sampler = self._sampler
        self.is_over = True  # unless it gets further
        if not self.done and not sampler.finds_choices(self.start.policy):
            return
        evidence = sampler.evidence(self._followed, self._network, SHARES[self.done :])
        if not len(evidence.ids) or (self.done and self.monitor.deadline.has_passed()):
            return
        if not self.done:
            self._tried.append(self._race.run(self.start))

        margin = MARGINS[self._caution]
        latest = self._race.run(self._trained(evidence.favouring_own(margin)))
        self._tried.append(latest)
        self.best = self._finalists()[0]
        leader = ranked(self._tried)[0]
        # One that is clearly worse may be unstable, and its rollouts would mislead the next.
        is_worse = leader.lead_over(latest) > CLEAR_LEAD
        self._followed = (leader if is_worse else latest).entrant.policy
        self._caution = int(np.clip(self._caution + (2 if is_worse else -1), 0, len(MARGINS) - 1))
        self.report(
            latest.entrant,
            candidate=self.model.signed(latest.value),
            length=sampler.length,
            states=len(evidence.ids),
            caution=MARGINS[self._caution],
        )
        self._consider_stopping(leader, is_worse, was_cautious=margin > 0)

    def work_left(self) -> float:
        return sum(SHARES[self.done :]) * self.effort * STEPS_A_SHARE

    def winner(self) -> Placing | None:
        finalists = self._finalists()
        if not finalists:
            return None
        for size in (2, 12):  # the long race is needed only where the short one is unclear
            steps = size * self._limited_effort * TRIAL_STEPS
            race = Race.costing(self.model, self.seed, f"verdict {size}", steps)
            best, *others = race.ranking(finalists)
            start = race.run(self.start)
            finalists = [best.entrant]
            finalists += [other.entrant for other in others if _may_matter(best, other)]
            is_clear = abs(best.lead_over(start)) > CLEAR_LEAD and len(finalists) == 1
            if is_clear or self.monitor.deadline.cause:
                break
        entrant = best.entrant._replace(parameters={"length": self._sampler.length})
        return best._replace(entrant=entrant) if best.beats(start) else None

    @property
    def _limited_effort(self) -> float:
        """The effort for work that a deadline cannot cut short."""
        return self.monitor.deadline.limited(self.effort)

    def _trained(self, evidence: Evidence) -> Entrant:
        """Train the network further on the evidence, and return its policy."""
        model = self.model
        if self._network is None:
            scaling = Scaling.of(evidence.readings, model.dimensions)
            self._network = blank_network(scaling, model.simulator.actions, self._rng)
        effort = self._limited_effort
        updates = FEWEST_UPDATES + int(UPDATES * min(effort, effort**0.5))
        self._network = trained(self._network, evidence, updates, self._rng)
        return Entrant("rollout_pi", network_policy(model, self._network))

    def _finalists(self) -> list[Entrant]:
        """Return the best few generations. A tie goes to the newer."""
        newest_first = self._tried[:0:-1]
        return [placing.entrant for placing in ranked(newest_first)[:FINALISTS]]

    def _consider_stopping(self, leader: Placing, is_worse: bool, was_cautious: bool) -> None:
        """Set the flags from the trials so far. Cautious generations agree, and prove nothing."""
        tried = self._tried
        is_hopeless = len(tried) > PATIENCE and is_worse and leader is tried[0]
        self.last_gain, _ = tried[-1].gain_over(tried[-2])
        self.has_settled = not was_cautious and _has_settled([each.value for each in tried])
        is_last = self.done + 1 == len(SHARES)
        self.is_over = is_last or is_hopeless or self.has_settled
        if is_last:
            best_of_late = ranked(tried[-2:])[0]
            best_before = ranked(tried[:-2])[0]
            gain, error = best_of_late.gain_over(best_before)
            self.is_improving = gain > max(error, SLIGHT * abs(leader.value))


class _Sampler:
    """Makes the rollouts, and keeps their length and their number in step with the model."""

    def __init__(
        self, model: Model, seed: int, length: int | None, effort: float, monitor: Monitor
    ) -> None:
        self._model = model
        self._seed = seed
        self._effort = effort
        self._monitor = monitor
        self._gatherings = 0
        self._kept: deque[Evidence] = deque(maxlen=KEPT_GENERATIONS)
        self._adapts_length = length is None and not model.criterion.horizon
        self.length = model.criterion.horizon or length or FIRST_LENGTH

    def finds_choices(self, policy: StepPolicy) -> bool:
        """Return whether pilots meet a choice that matters. They also set a rollout's length."""
        for _ in range(PILOTS):
            amount = Amount(steps=self.length, repeats=2, states=4 * FEWEST_STATES)
            pilot = self._gather(policy, None, amount)
            if self.length <= amount.steps:
                break
        return len(pilot.ids) > 0

    def evidence(
        self, policy: StepPolicy, guide: Network | None, shares: Sequence[int]
    ) -> Evidence:
        """Gather a generation's rollouts, and return them with those of the last few.

        It takes many states with few rollouts each, until more states would only slow the training.
        The shares are this generation's and those of the rest.
        """
        steps = self._effort * shares[0] * STEPS_A_SHARE / step_cost(self._model)
        if self._adapts_length:
            enough = FEWEST_ROLLOUTS * min(1.0, self._effort**0.5)
            self.length = min(self.length, max(FIRST_LENGTH, int(steps / enough)))
        rollouts = steps / self._copies_apart / self.length
        most_states = MOST_STATES * min(1.0, self._effort) / max(self._informative_share, 0.2)
        repeats = 2 * int(np.clip(np.ceil(rollouts / most_states / 2), 1, MOST_REPEATS // 2))
        states = int(max(FEWEST_STATES, min(most_states, rollouts / repeats)))
        amount = Amount(steps=self.length, repeats=repeats, states=states)
        self._kept.append(self._gather(policy, guide, amount, shares[0] / sum(shares)))
        return joined(list(self._kept))

    def _gather(
        self, policy: StepPolicy, guide: Network | None, amount: Amount, time_share: float = 1.0
    ) -> Evidence:
        """Return fresh rollouts, within a share of the time that is left. Note what they cost."""
        hurried = self._monitor.deadline.timer(time_share)

        def goes_on() -> bool:
            self._monitor.show_work()
            return hurried(None) < 1

        self._gatherings += 1
        seed = self._seed, f"rollouts {self._gatherings}"
        evidence = gathered(self._model, policy, guide, amount, seed, goes_on)
        meter().count(int(evidence.steps))
        self._monitor.spend(evidence.steps * step_cost(self._model))
        if evidence.states:
            # How many copies of the process a rollout has to follow at a step, on average.
            self._copies_apart = evidence.steps / evidence.states / amount.repeats / amount.steps
            self._informative_share = len(evidence.ids) / evidence.states
            if self._adapts_length:
                self.length = next_length(evidence, amount.steps)
        return evidence


def _may_matter(best: Placing, other: Placing) -> bool:
    """Return whether the other could be the better one, by enough to care about."""
    if not other.is_finite:
        return False
    lead, error = mean_interval(best.returns - other.returns)
    return error - lead > SETTLED_VALUE * abs(best.value)


def _has_settled(means: list[float]) -> bool:
    """Return whether the last three generations agree, given the start's mean and then theirs."""
    best = max(means)
    room = min(SETTLED_VALUE * abs(best), SETTLED_GAIN * (best - means[0]))
    return len(means) > PATIENCE + 1 and best - min(means[-3:]) <= room
