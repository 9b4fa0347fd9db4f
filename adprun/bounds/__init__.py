"""Bounds on the optimum, for models that are too large to solve."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from adprun.core.criterion import Kind
from adprun.core.environment import Capability
from adprun.core.monitor import Progress, unwatched
from adprun.models.model import Model


@dataclass(frozen=True)
class Bound:
    """No policy beats `value`, which is in the environment's own sense.

    A proved bound has no error: rounding is allowed for in its value. A statistical one has the
    half-width of a 95% interval.
    """

    value: float
    method: str
    error: float = 0.0
    proved: bool = True
    doubt: str = ""  # why there is none, if the value is infinite


class Limits(NamedTuple):
    """How much a search may do. One that is cut short still gives a valid bound."""

    max_states: int
    effort: float
    progress: Progress = unwatched


class Bounding(ABC):
    """A way to a bound; `needs` says where it applies, as it does for an algorithm."""

    needs: ClassVar[Mapping[Capability, tuple[Kind, ...]]]

    def fits(self, model: Model) -> bool:
        return any(
            model.offers(need) and model.criterion.kind in kinds
            for need, kinds in self.needs.items()
        )

    @abstractmethod
    def find(self, model: Model, limits: Limits) -> Bound | None:
        """None if the limits allow none."""
