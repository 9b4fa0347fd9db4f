"""What every policy is: something that algorithms return, and evaluation scores."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, Self

from adprun.core.arrays import Array
from adprun.core.environment import Capability
from adprun.core.errors import InputError
from adprun.models.model import Model


class Policy(ABC):
    """Anything that can be stored as plain arrays and brought back for a model that it fits."""

    kinds: ClassVar[dict[str, type["Policy"]]] = {}  # every subclass that names its `kind`
    kind: ClassVar[str]
    needs: ClassVar[Capability]

    def __init_subclass__(cls) -> None:
        if "kind" in vars(cls):
            Policy.kinds[cls.kind] = cls

    @abstractmethod
    def arrays(self) -> dict[str, Any]: ...

    @classmethod
    @abstractmethod
    def restore(cls, arrays: Mapping[str, Array], model: Model) -> Self:
        """Compiled code trusts shapes and indices, so this must check them all."""


def must_fit(condition: Any, reason: str) -> None:
    if not condition:
        raise InputError(f"The stored policy does not fit this model: {reason}.")
