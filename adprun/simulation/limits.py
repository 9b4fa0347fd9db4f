"""What a policy does about the limits, found by counting each quantity along the same paths.

A limit's *excess* is a linear combination of its quantities' means, which is positive just when the
limit is broken. It is formed on each path, so that its error counts how the quantities vary
together.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from adprun.compiling.streams import Stream
from adprun.core.arrays import Floats
from adprun.models.limits import LimitSet
from adprun.models.model import Model
from adprun.numerics.statistics import mean_interval, skew_allowance
from adprun.policies.stepping import StepPolicy
from adprun.simulation.paths import Plan, simulate_returns
from adprun.simulation.sampling import Sampling, sample_steps

UNSEEN = 3  # events that may be due though none was met, at 95% (Hanley and Lippman-Hand, 1983)


class Measured(NamedTuple):
    """The means of the quantities; and for each limit the excess, with its 95% error."""

    means: Floats
    excesses: Floats
    errors: Floats
    sizes: Floats  # of the terms in each excess

    @classmethod
    def of(cls, limits: LimitSet, totals: Floats, allowances: Floats) -> Self:
        """Sum up (paths, quantities) totals. Each quantity's mean may be out by its allowance."""
        means = totals.mean(axis=0)
        excesses = limits.excesses(totals).T
        spreads = [mean_interval(excess)[1] + skew_allowance(excess) for excess in excesses]
        return cls(
            means=means,
            excesses=excesses.mean(axis=1),
            errors=spreads + allowances @ np.abs(limits.weights),
            sizes=limits.sizes(means),
        )

    def shortfall(self, margin: float) -> float:
        """Return how far it is from meeting the limits by so many errors, in no unit.

        Each limit that falls short adds between 0 and 1.
        """
        short = (self.excesses + margin * self.errors).clip(0)
        is_short = short > 0
        return float(np.sum(short[is_short] / (self.sizes + short)[is_short]))


def unseen_allowance(model: Model, plan: Plan, paths: int, largest_amount: float) -> float:
    """Return what a few more steps with the largest amount would add to a quantity's mean."""
    counted = plan.steps - plan.skip if model.criterion.kind == "average" else 1
    return UNSEEN * largest_amount / paths / counted


def sampled_quantities(
    model: Model, policy: StepPolicy, request: Sampling, numbers: Sequence[int]
) -> tuple[Floats, Floats, dict[str, str]]:
    """Return some quantities' totals on a score's paths, their allowances, and why any has none.

    Each is sampled as a reward is. So its rare events are weighed, and an average must have
    settled.
    """
    request = replace(request, allows_for_unseen=True)
    totals = np.zeros((request.paths, len(numbers)))
    allowances = np.zeros(len(numbers))
    unresolved = {}
    for column, number in enumerate(numbers):
        counting = model.counting(number)
        sample = sample_steps(counting, policy, request)
        if sample.unresolved or sample.plan is None:
            unresolved[model.quantities[number]] = sample.unresolved
            continue
        totals[:, column] = counting.signed(sample.returns)
        unseen = unseen_allowance(model, sample.plan, request.paths, sample.largest_reward)
        allowances[column] = sample.allowance + unseen
    return totals, allowances, unresolved


def raced_limits(
    model: Model, policy: StepPolicy, plan: Plan, paths: int, root: Stream
) -> Measured:
    """Measure the limits as a race measures the reward: quickly, without a score's checks."""
    totals = []
    allowances = []
    for number in range(len(model.limits.quantities)):
        counting = model.counting(number)
        found = simulate_returns(counting, policy, plan, paths, root)
        totals.append(counting.signed(found.totals))
        allowances.append(unseen_allowance(model, plan, paths, found.largest_rewards.max()))
    return Measured.of(model.limits, np.column_stack(totals), np.array(allowances))
