"""Bounds on the optimum, for models that are too large to solve."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from adprun.core.criterion import KINDS, Kind
from adprun.core.environment import Capability
from adprun.core.monitor import Progress, unwatched
from adprun.models.model import Model
from adprun.policies.solution import Solution


@dataclass(frozen=True)
class Bound:
    """No policy beats `value`, which is in the environment's own sense.

    A proved bound has no error: rounding is allowed for in its value. A statistical one has the
    half-width of a 95% interval.
    """

    value: float
    method: str
    error: float = 0.0
    doubt: str = ""  # why there is none, if the value is infinite


class Limits(NamedTuple):
    """How much a search may do. One that is cut short still gives a valid bound."""

    max_states: int
    effort: float
    progress: Progress = unwatched


class Bounding(ABC):
    """A way to a bound; `needs` says where it applies, as it does for an algorithm."""

    needs: ClassVar[Mapping[Capability, tuple[Kind, ...]]]
    uses_solution: ClassVar[bool] = False  # if not, a sweep finds it once for each model

    def fits(self, model: Model) -> bool:
        return any(
            model.offers(need) and model.criterion.kind in kinds
            for need, kinds in self.needs.items()
        )

    @abstractmethod
    def find(self, model: Model, limits: Limits, solution: Solution | None) -> Bound | None:
        """None if the limits allow none. There is a solution only if the method uses one."""


class AlgorithmsOwn(Bounding):
    """What the algorithm has shown along the way."""

    needs = dict.fromkeys(Capability, KINDS)
    uses_solution = True

    def find(self, model: Model, limits: Limits, solution: Solution | None) -> Bound | None:
        if solution is None or solution.bound is None:
            return None
        return Bound(solution.bound, solution.bound_method, solution.bound_error)
