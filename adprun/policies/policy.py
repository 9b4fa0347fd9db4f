"""What every policy is: something that algorithms return, and evaluation scores."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, TypeAlias

import numpy as np

from adprun.core.arrays import Array, Floats, largest
from adprun.core.environment import Capability
from adprun.core.monitor import Monitor, Progress, unwatched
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


@dataclass(frozen=True)
class Sampling:
    """What to simulate. The same seed gives every policy the same luck."""

    paths: int
    max_steps: int
    seed: int
    progress: Progress = unwatched
    optimal: "Policy | None" = None  # to measure the shortfall against, path by path
    by_regret: bool = True  # from its values, and not from its own returns on the same paths
    warm_up: float = 0.5  # the share of each path that an average leaves out
    stretch: int = 1  # how many times longer its paths may be made, to forget their start
    rough: bool = False  # whether to spare the checks that cost time


@dataclass(frozen=True, eq=False)
class Sample:
    """A policy's maximised return on each path."""

    returns: Floats
    allowance: float = 0.0  # the most that what was not simulated could add
    cut_paths: int = 0
    doubt: str = ""  # why the mean says nothing about the value, if it does not
    shortfalls: Floats | None = None  # from the optimal policy
    rare: float = 0.0  # the part of the allowance that is for rare events
    confined: bool = False  # whether the paths kept to a few states, and met each of them often
    recorded: bool = False  # whether the paths are data, and so the same for every seed

    @property
    def is_constant(self) -> bool:
        return bool(np.ptp(self.returns) <= 1e-12 * largest(self.returns))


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
    default_paths: ClassVar[int]

    def __init_subclass__(cls) -> None:
        if "kind" in vars(cls):
            Policy.kinds[cls.kind] = cls

    @abstractmethod
    def exact_value(self, model: Model, guess: Floats | None, monitor: Monitor) -> Valuation:
        """A guess at the values, or at the bias under average reward, only saves time."""

    @abstractmethod
    def sample(self, model: Model, plan: Sampling) -> Sample: ...

    @abstractmethod
    def decider(self, model: Model) -> Decider:
        """The policy as a Python function, on the user's own labels."""

    @abstractmethod
    def arrays(self) -> dict[str, Any]: ...

    @classmethod
    @abstractmethod
    def restore(cls, arrays: Mapping[str, Array], model: Model) -> "Policy":
        """Compiled code trusts shapes and indices, so this must check them all."""
