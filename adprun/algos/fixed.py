"""A baseline rule, which learns nothing."""

from adprun.algos import Algorithm
from adprun.core.criterion import KINDS
from adprun.core.environment import Capability
from adprun.core.monitor import Monitor
from adprun.models.model import Model
from adprun.policies.baselines import baseline
from adprun.policies.solution import Solution


class Fixed(Algorithm):
    """One of the model's named rules; by default its first."""

    needs = {Capability.SIMULATOR: KINDS, Capability.ASSET: KINDS}
    handles_ruin = True

    policy: str | None
    parameter: float | None

    def solve(self, model: Model, seed: int, monitor: Monitor) -> Solution:
        return Solution(policy=baseline(model, self.policy, self.parameter), stop="converged")
