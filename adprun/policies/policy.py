"""What every policy is: something that algorithms return, and evaluation scores."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple, TypeAlias

from adprun.core.arrays import Array, Floats
from adprun.core.environment import Capability
from adprun.core.monitor import Monitor
from adprun.models.model import Model

# From a state and the stage to each action that may be taken, with its chance.
Decider: TypeAlias = Callable[[Any, int], dict[Any, float]]


class Valuation(NamedTuple):
    """The maximised value from the start, with its proved error; and that of each listed state."""

    value: float
    error: float
    values: Floats | None = None
    bias: Floats | None = None
    model: Model | None = None  # whose list that is
    table: Any = None  # the policy as a TablePolicy on it


class Policy(ABC):
    """What a `Solution` holds. It can be valued, simulated, and stored as plain arrays.

    Attributes:
        kind: Such as `table` or `network`.

    Examples:
        >>> adprun.solve(adprun.environment("queue")).policy.kind
        'table'
    """

    kinds: ClassVar[dict[str, type["Policy"]]] = {}  # every subclass that names its `kind`
    kind: ClassVar[str]
    needs: ClassVar[Capability]

    def __init_subclass__(cls) -> None:
        if "kind" in vars(cls):
            Policy.kinds[cls.kind] = cls

    @abstractmethod
    def exact_value(self, model: Model, guess: Floats | None, monitor: Monitor) -> Valuation:
        """A guess at the values, or at the bias under average reward, only saves time."""

    @abstractmethod
    def decider(self, model: Model) -> Decider:
        """The policy as a Python function, on the user's own labels."""

    @abstractmethod
    def arrays(self) -> dict[str, Any]: ...

    @classmethod
    @abstractmethod
    def restore(cls, arrays: Mapping[str, Array], model: Model) -> "Policy":
        """Compiled code trusts shapes and indices, so this must check them all."""


class ValueFunction(ABC):
    """What a method believes states to be worth, maximised. Under average reward, relative values.

    States are rows as the simulator writes them, on paths that have not ended.
    """

    model: Model

    @abstractmethod
    def at(self, states: Array, time: int = 0) -> Floats: ...

    @abstractmethod
    def greedy(self) -> Policy:
        """The policy that looks one step ahead to these values."""

    def at_start(self) -> float:
        simulator = self.model.simulator
        return float(simulator.start_weights @ self.at(simulator.starts))

    def as_guess(self) -> Floats | None:
        """Of every listed state, if they are close enough to start an exact evaluation from."""
        return None
