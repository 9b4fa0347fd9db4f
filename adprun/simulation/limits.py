"""What a policy does about the limits, found by counting each quantity along the same paths."""

from typing import NamedTuple

import numpy as np

from adprun.compiling.streams import Stream
from adprun.core.arrays import Floats
from adprun.models.model import Model
from adprun.numerics.statistics import mean_interval, skew_allowance
from adprun.policies.stepping import StepPolicy
from adprun.simulation.paths import Plan, simulate_returns

UNSEEN = 3  # events that may be due though none was met, at 95% (Hanley and Lippman-Hand, 1983)


class Measured(NamedTuple):
    """The means of the quantities; and for each limit the excess, with its 95% error."""

    means: Floats
    excesses: Floats
    errors: Floats

    def shortfall(self, margin: float) -> float:
        """How far it is from meeting the limits by so many errors, as a share of their sizes."""
        short = (self.excesses + margin * self.errors).clip(0)
        return float(short.sum() / (np.abs(self.means).sum() + short.sum() or 1))


def measured_limits(
    model: Model, policy: StepPolicy, plan: Plan, paths: int, root: Stream
) -> Measured:
    limits, plan = model.limits, plan._replace(final_weight=0.0)
    counted = plan.steps - plan.skip if model.criterion.kind == "average" else 1
    totals, unseen = np.zeros((paths, len(limits.quantities))), np.zeros(len(limits.quantities))
    for number in range(len(limits.quantities)):
        found = simulate_returns(model, policy, plan, paths, root, altered=model.counting(number))
        totals[:, number] = model.simulator.sign * found.totals
        unseen[number] = UNSEEN * (found.largest_rewards.max() or 1.0) / paths / counted
    excesses = limits.excesses(totals).T
    errors = [mean_interval(own)[1] + skew_allowance(own) for own in excesses]
    return Measured(
        totals.mean(axis=0), excesses.mean(axis=1), errors + unseen @ np.abs(limits.weights)
    )
