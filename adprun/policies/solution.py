"""What an algorithm returns."""

from dataclasses import dataclass, field
from typing import Any

from adprun.core.arrays import Floats
from adprun.core.monitor import Stop
from adprun.policies.policy import Policy


@dataclass(frozen=True, eq=False, kw_only=True)
class Solution:
    """A policy and what its author believes. Numbers are in the environment's own sense."""

    policy: Policy | None  # None after divergence
    stop: Stop
    estimate: float | None = None
    error: float | None = None  # proved, for `estimate` and all `values`; exact methods only
    estimate_error: float | None = None  # proved, for `estimate` alone; it may be far smaller
    bound: float | None = None  # a value that the method has proved no policy to beat
    values: Floats | None = (
        None  # for each listed state; with a row a stage if the horizon is finite
    )
    bias: Floats | None = None  # relative values, under average reward
    parameters: dict[str, Any] = field(default_factory=dict)
    companions: dict[str, Policy] = field(default_factory=dict)  # to be scored beside `policy`

    @property
    def failed(self) -> bool:
        """Diverged, or promised a tolerance and missed it."""
        return self.stop == "diverged" or (self.error is not None and self.stop != "converged")
