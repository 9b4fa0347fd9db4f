"""The policy of an earlier run, to be scored again."""

from pathlib import Path

from adprun.algos import Algorithm
from adprun.core.criterion import KINDS
from adprun.core.environment import Capability
from adprun.core.errors import InputError
from adprun.core.monitor import Monitor
from adprun.models.model import Model
from adprun.policies.solution import Solution
from adprun.policies.storage import POLICY_FILE, RESULT_FILE, read_policy


class Saved(Algorithm):
    """The stored policy takes the same decisions as before, even if the model's rates differ."""

    needs = {Capability.SIMULATOR: KINDS, Capability.ASSET: KINDS}
    handles_ruin = True
    caveat = "needs algo.path, a run on a model with the same states and actions"

    path: str | None

    def solve(self, model: Model, seed: int, monitor: Monitor) -> Solution:
        if self.path is None:
            raise InputError("algo=saved needs algo.path, the folder of an earlier run.")
        folder = Path(self.path)
        folder = folder.parent if folder.name in (POLICY_FILE, RESULT_FILE) else folder
        if not (folder / RESULT_FILE).is_file():
            raise InputError(
                f"algo.path={self.path} is not a finished run: it has no {RESULT_FILE}."
            )
        if not (folder / POLICY_FILE).is_file():
            raise InputError(f"The run in algo.path={self.path} left no policy.")
        return Solution(policy=read_policy(folder / POLICY_FILE, model), stop="converged")
