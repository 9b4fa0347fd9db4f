"""Policy iteration by rollouts, with a small neural network.

A *rollout* takes some action a in a state x, follows the current policy for a while, and sums the
rewards: an estimate of Q(x, a). Several actions are rolled out on the same events, and each one's
*advantage* is its sum less their mean. A *generation* gathers such evidence in thousands of states
(`evidence`), and trains the network to prefer the better actions (`training`). The network is then
the next policy. Generations race on paths of their own, and the best must beat the starting policy
on fresh ones.
"""

from collections import deque

import numpy as np

from adprun.algos import Algorithm
from adprun.algos.rollout.evidence import Amount, Evidence, gathered, joined, next_length
from adprun.algos.rollout.training import blank_network, trained
from adprun.compiling.streams import generator
from adprun.core.environment import KINDS, Capability
from adprun.core.errors import note
from adprun.core.monitor import Monitor
from adprun.core.settings import Count, Positive
from adprun.models.model import Model
from adprun.numerics.statistics import mean_interval
from adprun.policies.network import Network, Scaling, network_policy
from adprun.policies.solution import Solution
from adprun.policies.stepping import StepPolicy
from adprun.simulation.baselines import rule_entrants
from adprun.simulation.race import Entrant, Placing, Race, raced, ranked, step_cost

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
        start = raced(model, entrants, seed, self.effort)[0].entrant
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
        sampler = _Sampler(model, start.policy, seed, self.length, self.effort)
        if not sampler.has_choices:
            return None
        finalists = self._finalists(model, start, sampler, seed, monitor)
        for size in (2, 12):  # the long race is needed only where the short one is unclear
            race = Race.costing(model, seed, f"verdict {size}", size * self.effort * TRIAL_STEPS)
            (best, *others), first = race.ranking(finalists), race.run(start)
            finalists = [best.entrant, *(o.entrant for o in others if _may_matter(best, o))]
            if abs(best.lead_over(first)) > 2 and len(finalists) == 1:
                break
        if not best.beats(first):
            return None
        return best.entrant._replace(parameters={"length": sampler.length})

    def _finalists(
        self, model: Model, start: Entrant, sampler: "_Sampler", seed: int, monitor: Monitor
    ) -> list[Entrant]:
        """The best of the generations."""
        race = Race.costing(model, seed, "generations", self.effort * TRIAL_STEPS)
        rng, network = generator(seed, "network"), None
        updates = FEWEST_UPDATES + int(UPDATES * min(self.effort, self.effort**0.5))
        tried, followed, level = [race.run(start)], start.policy, 0
        for share in SHARES:
            evidence = sampler.evidence(followed, network, share)
            if not len(evidence.ids):
                break
            if network is None:
                scaling = Scaling.of(evidence.readings, model.dimensions)
                network = blank_network(scaling, model.simulator.actions, rng)
            margin = MARGINS[level]
            network = trained(network, evidence.favouring_own(margin), updates, rng)
            latest = race.run(Entrant("rollout_pi", network_policy(model, network)))
            tried.append(latest)
            leader = ranked(tried)[0]
            # One that is clearly worse may be unstable, and its rollouts would mislead the next.
            if is_worse := leader.lead_over(latest) > 2:
                followed, level = leader.entrant.policy, min(level + 2, len(MARGINS) - 1)
            else:
                followed, level = latest.entrant.policy, max(level - 1, 0)
            monitor.tick(
                candidate=model.signed(latest.value),
                length=sampler.length,
                states=len(evidence.ids),
                caution=MARGINS[level],
            )
            is_hopeless = len(tried) > PATIENCE and is_worse and leader is tried[0]
            if is_hopeless or (margin == 0 and _has_settled([each.value for each in tried])):
                break
        newest_first = tried[:0:-1] or tried
        return [placing.entrant for placing in ranked(newest_first)[:FINALISTS]]


class _Sampler:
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

    def evidence(self, policy: StepPolicy, guide: Network | None, share: int) -> Evidence:
        """Many states with few rollouts each, until more states would only slow the training."""
        steps = self._effort * share * STEPS_A_SHARE / step_cost(self._model)
        if self._adapts:  # longer rollouts would be too few to average their noise out
            enough = FEWEST_ROLLOUTS * min(1.0, self._effort**0.5)
            self.length = min(self.length, max(FIRST_LENGTH, int(steps / enough)))
        rollouts = steps / self._copies_apart / self.length
        most = MOST_STATES * min(1.0, self._effort) / max(self._informative_share, 0.2)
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
