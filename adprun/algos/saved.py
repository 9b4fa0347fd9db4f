"""The policy of an earlier run, to be scored again."""

from adprun.algos import DEMANDING, Algorithm
from adprun.core.environment import KINDS, Capability
from adprun.core.errors import InputError
from adprun.core.monitor import Monitor
from adprun.models.model import Model
from adprun.policies.solution import Solution
from adprun.policies.storage import POLICY_FILE, finished_run, read_policy


class Saved(Algorithm):
    """The stored policy takes the same decisions as before, even if the model's rates differ."""

    needs = {Capability.SIMULATOR: KINDS}
    handles = DEMANDING
    handles_ruin = True
    caveat = "needs algo.path, a run on a model with the same kind of state"

    path: str | None

    def solve(self, model: Model, seed: int, monitor: Monitor) -> Solution:
        if self.path is None:
            raise InputError("algo=saved needs algo.path, the folder of an earlier run.")
        policy = read_policy(finished_run(self.path) / POLICY_FILE, model)
        return Solution(policy=policy, stop="converged")
