"""What an environment is: its settings, and the capabilities that it chooses to offer."""

from collections.abc import Callable, Mapping
from enum import Enum
from typing import Any, ClassVar, NamedTuple

from adprun.core.arrays import Array, Ints
from adprun.core.asset import Asset, AssetLaw
from adprun.core.criterion import KINDS, Criterion, Kind, Sense
from adprun.core.errors import InputError, either, note
from adprun.core.settings import Count, Settings


class Capability(Enum):
    TABLE = "a transition table"
    BACKUP = "a Bellman backup over listed states"
    SIMULATOR = "a one-step simulator"
    LISTED_SIMULATOR = "a one-step simulator over listed states"
    ASSET = "concave asset structure"
    ASSET_LAW = "concave asset structure with a known price law"


class Size(NamedTuple):
    """Upper bounds, known without building anything."""

    states: int
    pairs: int
    transitions: int


class Environment(Settings):
    """A decision problem. Fields are its settings; it overrides the capabilities that it has."""

    group = "env"
    criteria: ClassVar[tuple[Kind, ...]] = KINDS
    default_discount: ClassVar[float] = 0.95
    default_horizon: ClassVar[int | None] = None
    default_features: ClassVar[str | None] = None
    position_name: ClassVar[str] = "state"

    criterion: Kind = "discounted"
    discount: float | None = None
    horizon: Count | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self.objective()

    def direction(self) -> Sense:
        """Whether the rewards that the capabilities return are maximised, or are costs."""
        return getattr(self, "sense", "max")

    def table(self) -> Any:
        raise NotImplementedError

    def space(self) -> Any:
        """The listed states, for an environment that can give them without its table."""
        raise NotImplementedError

    def backup(self, space: Any) -> Any:
        """Matrix-free operators, which must maximise."""
        raise NotImplementedError

    def simulator(self) -> Any:
        raise NotImplementedError

    def asset(self) -> Asset:
        raise NotImplementedError

    def asset_law(self, step: float) -> AssetLaw:
        """The law of the asset's market on a grid of this step."""
        raise NotImplementedError

    def size(self) -> Size | None:
        return None

    def feature_sets(self) -> Mapping[str, Any]:
        return {}

    def policy_family(self, model: Any) -> Any:
        return None

    def baselines(self, model: Any, parameter: float | None) -> Mapping[str, Callable[[], Any]]:
        """Rules to compare with, by name. `parameter` is the setting of those that have one."""
        return {}

    def positions(self, coordinates: Array) -> Array | None:
        """Where plots of the policy put these states; by default in the order of the list."""
        return None

    def summarise(self, space: Any, action_indices: Ints) -> dict[str, Any]:
        """What is worth saying about a deterministic policy, such as its threshold."""
        return {}

    @classmethod
    def overrides(cls, hook: str) -> bool:
        return getattr(cls, hook) is not getattr(Environment, hook)

    @classmethod
    def capabilities(cls) -> set[Capability]:
        """What the environment offers, and what the core derives from that."""
        simulates = cls.overrides("simulator") or cls.overrides("table")
        listed = cls.overrides("backup") or cls.overrides("table")
        offered = {
            Capability.TABLE: cls.overrides("table"),
            Capability.BACKUP: listed,
            Capability.SIMULATOR: simulates,
            Capability.LISTED_SIMULATOR: simulates and listed,
            Capability.ASSET: cls.overrides("asset"),
            Capability.ASSET_LAW: cls.overrides("asset_law"),
        }
        return {capability for capability, present in offered.items() if present}

    def objective(self) -> Criterion:
        """The criterion, with the defaults filled in."""
        if self.criterion not in self.criteria:
            raise InputError(
                f"env.criterion={self.criterion} makes no sense for this environment; "
                f"use {either(self.criteria)}."
            )
        if self.criterion == "finite":
            return self._finite()
        if self.horizon is not None:
            note(f"env.horizon plays no part under env.criterion={self.criterion}.")
        if self.criterion != "discounted":
            if self.discount not in (None, 1):
                note(f"env.discount plays no part under env.criterion={self.criterion}.")
            return Criterion(self.criterion)
        discount = self.default_discount if self.discount is None else self.discount
        if not 0 <= discount < 1:
            raise InputError(
                f"env.discount must be at least 0 and below 1, not {discount:g}. "
                "To do without discounting, set env.criterion."
            )
        return Criterion("discounted", discount)

    def _finite(self) -> Criterion:
        horizon = self.horizon or self.default_horizon
        discount = 1.0 if self.discount is None else self.discount
        if horizon is None:
            raise InputError("env.criterion=finite needs env.horizon, the number of decisions.")
        if not 0 <= discount <= 1:
            raise InputError(f"env.discount must be between 0 and 1, not {discount:g}.")
        return Criterion("finite", discount, horizon)
