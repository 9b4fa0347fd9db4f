"""What an algorithm is, what it returns, and whether it fits a model."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

from adprun.core.arrays import Floats
from adprun.core.criterion import Kind
from adprun.core.environment import Capability, Environment
from adprun.core.model import Model
from adprun.core.monitor import Monitor, Stop
from adprun.core.policy import Policy
from adprun.core.settings import Settings


@dataclass(frozen=True, eq=False, kw_only=True)
class Solution:
    """A policy and what its author believes. Numbers are in the environment's own sense."""

    policy: Policy | None  # None after divergence
    stop: Stop
    estimate: float | None = None
    error: float | None = None  # proved, for `estimate` and `values`; exact methods only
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


class Algorithm(Settings):
    """A method. Fields are its settings; `needs` says where it applies."""

    group = "algo"

    # Any one of these capabilities will do, under the criteria listed with it.
    needs: ClassVar[Mapping[Capability, tuple[Kind, ...]]]
    caveat: ClassVar[str] = ""  # a further condition, for `adprun list`

    def solve(self, model: Model, seed: int, monitor: Monitor) -> Solution:
        raise NotImplementedError

    @classmethod
    def criteria_on(cls, env: type[Environment]) -> list[Kind]:
        """The criteria under which this method fits the environment."""
        offered = env.capabilities()
        usable = {kind for need, kinds in cls.needs.items() if need in offered for kind in kinds}
        return [kind for kind in env.criteria if kind in usable]
