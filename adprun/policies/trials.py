"""Trying policies on common paths of a method's own, which the final score never sees."""

import numpy as np

from adprun.compiling.streams import stream
from adprun.core.arrays import Floats
from adprun.models.faults import BAD_CHOICE, FaultError
from adprun.models.model import Model
from adprun.policies.acting import Actor
from adprun.policies.rollouts import Plan, plan_for, simulate_returns

LONGEST_PATH = 20_000
AVERAGED_STEPS = 100_000  # the longest path under average reward
WARM_UP = 0.1  # the share of such a path that is left out


class Trials:
    """Each policy is simulated for about `steps` steps in all."""

    def __init__(self, model: Model, seed: int, purpose: str, steps: float) -> None:
        self._model, self._root, steps = model, stream(seed, purpose), steps / step_cost(model)
        self._plan = plan_for(model.criterion, LONGEST_PATH, negligible=1e-4)
        if model.criterion.kind == "average":
            length = int(np.clip(steps / 32, 1_000, AVERAGED_STEPS))
            self._plan = Plan(length, skip=int(WARM_UP * length))
        # Most paths that can end do so long before the limit.
        usual = min(self._plan.steps, 200) if model.criterion.kind == "total" else self._plan.steps
        self.paths = int(np.clip(steps / usual, 16, 1e6))

    def returns(self, policy: Actor) -> Floats:
        """On each path. They are minus infinity if the policy takes an infeasible action."""
        try:
            found = simulate_returns(self._model, policy, self._plan, self.paths, self._root)
        except FaultError as fault:
            if fault.kind != BAD_CHOICE:
                raise
            return np.full(self.paths, -np.inf)
        return np.where(np.isnan(found.totals), -np.inf, found.totals)


def step_cost(model: Model) -> float:
    """Roughly what a step costs beside a small model's. Budgets count this and never seconds."""
    simulator = model.simulator
    return max(1.0, (simulator.width + simulator.shows_stage) / 15 + simulator.most_feasible / 300)
