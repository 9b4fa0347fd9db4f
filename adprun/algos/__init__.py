"""The methods. Each family stands alone, and declares what it needs of a model."""

from collections.abc import Mapping
from typing import ClassVar

from adprun.core.criterion import Kind
from adprun.core.environment import Capability, Environment
from adprun.core.monitor import Monitor
from adprun.core.settings import Settings
from adprun.models.model import Model
from adprun.policies.solution import Solution


class Algorithm(Settings):
    """A method. Fields are its settings; `needs` says where it applies."""

    group = "algo"

    # Any one of these capabilities will do, under the criteria listed with it.
    needs: ClassVar[Mapping[Capability, tuple[Kind, ...]]]
    caveat: ClassVar[str] = ""  # a further condition, for `adprun list`

    def solve(self, model: Model, seed: int, monitor: Monitor) -> Solution:
        raise NotImplementedError

    @classmethod
    def criteria_on(cls, env: Environment) -> list[Kind]:
        """The criteria under which this method fits the environment."""
        offered = env.capabilities()
        usable = {kind for need, kinds in cls.needs.items() if need in offered for kind in kinds}
        return [kind for kind in env.criteria if kind in usable]
