"""Policy iteration by rollouts, with a small neural network."""

from collections import deque
from typing import NamedTuple

import numpy as np

from adprun.algos import Algorithm
from adprun.algos.rollout.evidence import Amount, Evidence, gathered, joined, next_length
from adprun.algos.rollout.training import blank_network, trained
from adprun.compiling.streams import generator
from adprun.core.arrays import Floats
from adprun.core.criterion import KINDS
from adprun.core.environment import Capability
from adprun.core.errors import note
from adprun.core.monitor import Monitor
from adprun.core.settings import Count, Positive
from adprun.models.model import Model
from adprun.numerics.statistics import mean_interval
from adprun.policies.network import Network, Scaling, network_policy
from adprun.policies.racing import Entrant, raced, rule_entrants
from adprun.policies.solution import Solution
from adprun.policies.stepping import StepPolicy
from adprun.policies.trials import Trials, step_cost

# At an effort of 1, each generation's share of the rollouts' steps, which grows as gains shrink.
SHARES = (1, 1, 1, 2, 2, 3, 3, 4, 5, 6)
STEPS_A_SHARE = 9_000_000
FEWEST_STATES, MOST_STATES = 1_000, 45_000  # of a generation
FEWEST_ROLLOUTS, MOST_REPEATS = 64_000, 32
FEWEST_UPDATES, UPDATES = 200, 1_400  # of the network, in each generation
CAUTIONS = 0, 0.03, 0.1, 0.3, 1, 3  # one up after a bad network, and one down after a good one
TRIAL_STEPS, FINALISTS = 1_500_000, 3
KEPT_GENERATIONS = 3  # whose rollouts the network learns from
FIRST_LENGTH, PILOTS = 48, 5
PATIENCE = 5  # generations, before any early stop
# How alike the last three generations must be to stop: of the value, and of the gain so far.
SETTLED = 2e-4, 0.02


class RolloutPolicyIteration(Algorithm):
    """Approximate policy iteration by classification (Lagoudakis and Parr, 2003).

    In states from the policy's own paths, try several actions and follow the policy on the same
    events. Then train a network to take those that did best, and repeat (Temizoz and others, Deep
    controlled learning for inventory control). It starts from the model's best rule, and returns
    that rule unless a network beats it on fresh paths. Nothing more is guaranteed.
    """

    needs = {Capability.SIMULATOR: KINDS}

    effort: Positive = 1.0
    length: Count | None = None

    def solve(self, model: Model, seed: int, monitor: Monitor) -> Solution:
        entrants = rule_entrants(model, seed, self.effort, monitor)
        start = raced(model, entrants, seed, "start", self.effort)[0].entrant
        if (found := self.improved(model, start, seed, monitor)) is None:
            note(
                f"No network clearly beat the starting policy, {start.name}, so that is the result."
            )
        found = found or start
        return Solution(
            policy=found.policy, stop="budget", parameters={**found.parameters, "start": start.name}
        )

    def improved(self, model: Model, start: Entrant, seed: int, monitor: Monitor) -> Entrant | None:
        """A network that beats the start on fresh paths, if one is found."""
        teacher = _Teacher(model, start.policy, seed, self.length, self.effort)
        if not teacher.has_choices:
            return None
        finalists = self._finalists(model, start.policy, teacher, seed, monitor)
        for size in (2, 12):  # the long trial is needed only where the short one leaves doubt
            trials = Trials(model, seed, f"verdict {size}", size * self.effort * TRIAL_STEPS)
            best, *others = _ranked([_Tried(each, trials.returns(each)) for each in finalists])
            lead = _lead(best.returns, trials.returns(start.policy))
            finalists = [best.policy, *(o.policy for o in others if _may_matter(best, o))]
            if abs(lead) > 2 and len(finalists) == 1:
                break
        return Entrant("rollout_pi", best.policy, {"length": teacher.length}) if lead > 1 else None

    def _finalists(
        self, model: Model, start: StepPolicy, teacher: "_Teacher", seed: int, monitor: Monitor
    ) -> list[StepPolicy]:
        trials = Trials(model, seed, "generations", self.effort * TRIAL_STEPS)
        rng, network = generator(seed, "network"), None
        updates = FEWEST_UPDATES + int(UPDATES * min(self.effort, self.effort**0.5))
        tried, followed = [_Tried(start, trials.returns(start))], start
        level = 0
        for share in SHARES:
            evidence = teacher.lesson(followed, network, share)
            if not len(evidence.ids):
                break
            if network is None:
                scaling = Scaling.of(evidence.readings, model.dimensions)
                network = blank_network(scaling, model.simulator.actions, rng)
            network = trained(network, evidence.cautious(CAUTIONS[level]), updates, rng)
            policy = network_policy(model, network)
            tried.append(latest := _Tried(policy, trials.returns(policy)))
            # One that is clearly worse may be unstable, and its rollouts would mislead the next.
            leader = max(tried, key=_Tried.mean)
            behind = _lead(leader.returns, latest.returns)
            followed, was_free = policy if behind < 2 else leader.policy, level == 0
            level = int(np.clip(level + (2 if behind > 2 else -1), 0, len(CAUTIONS) - 1))
            monitor.tick(
                candidate=model.signed(latest.mean()),
                length=teacher.length,
                states=len(evidence.ids),
                caution=CAUTIONS[level],
            )
            hopeless = len(tried) > PATIENCE and behind > 2 and leader is tried[0]
            if hopeless or (was_free and _has_settled([each.mean() for each in tried])):
                break
        return [each.policy for each in _ranked(tried[:0:-1] or tried)[:FINALISTS]]


class _Tried(NamedTuple):
    policy: StepPolicy
    returns: Floats

    def mean(self) -> float:
        return float(self.returns.mean())


class _Teacher:
    """Makes the rollouts, and keeps their length and their number in step with the model."""

    def __init__(
        self, model: Model, policy: StepPolicy, seed: int, length: int | None, effort: float
    ) -> None:
        self._model, self._seed, self._effort, self._rounds = model, seed, effort, 0
        self._kept: deque[Evidence] = deque(maxlen=KEPT_GENERATIONS)
        self._adapts = length is None and not model.criterion.horizon
        self.length = model.criterion.horizon or length or FIRST_LENGTH
        for _ in range(PILOTS):
            before = self.length
            self.has_choices = (
                len(self._gather(policy, None, Amount(before, 2, 4 * FEWEST_STATES)).ids) > 0
            )
            if self.length <= before:
                break

    def lesson(self, policy: StepPolicy, guide: Network | None, share: int) -> Evidence:
        """Many states with few rollouts each, until more states would only slow the training."""
        steps = self._effort * share * STEPS_A_SHARE / step_cost(self._model)
        if self._adapts:  # longer rollouts would be too few to average their noise out
            enough = FEWEST_ROLLOUTS * min(1.0, self._effort**0.5)
            self.length = min(self.length, max(FIRST_LENGTH, int(steps / enough)))
        rollouts = steps / self._copies_apart / self.length
        most = MOST_STATES * min(1.0, self._effort) / max(self._telling, 0.2)
        repeats = 2 * int(np.clip(np.ceil(rollouts / most / 2), 1, MOST_REPEATS // 2))
        states = int(max(FEWEST_STATES, min(most, rollouts / repeats)))
        amount = Amount(self.length, repeats, states)
        self._kept.append(self._gather(policy, guide, amount))
        return joined(list(self._kept))

    def _gather(self, policy: StepPolicy, guide: Network | None, amount: Amount) -> Evidence:
        self._rounds += 1
        seed, before = (self._seed, f"rollouts {self._rounds}"), self.length
        evidence = gathered(self._model, policy, guide, amount, seed)
        if evidence.states:
            self._copies_apart = evidence.steps / evidence.states / amount.repeats / before
            self._telling = len(evidence.ids) / evidence.states
            self.length = next_length(evidence, before) if self._adapts else before
        return evidence


def _ranked(tried: list[_Tried]) -> list[_Tried]:
    return sorted(tried, key=_Tried.mean, reverse=True)


def _may_matter(best: _Tried, other: _Tried) -> bool:
    """Whether the other could be the better one, by enough to care about."""
    if not np.isfinite(other.returns).all():
        return False
    lead, error = mean_interval(best.returns - other.returns)
    return error - lead > SETTLED[0] * abs(best.mean())


def _has_settled(means: list[float]) -> bool:
    """From the start's mean, and then each generation's."""
    best, (of_value, of_gain) = max(means), SETTLED
    room = min(of_value * abs(best), of_gain * (best - means[0]))
    return len(means) > PATIENCE + 1 and best - min(means[-3:]) <= room


def _lead(one: Floats, other: Floats) -> float:
    """How far the first is ahead on common paths, in units of the 95% error."""
    if not (np.isfinite(one).all() and np.isfinite(other).all()):
        return np.inf if np.isfinite(one).all() else -np.inf
    mean, error = mean_interval(one - other)
    return mean / max(error, 1e-12 * float(np.abs(one).mean()), 1e-300)
