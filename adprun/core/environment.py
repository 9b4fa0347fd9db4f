"""What an environment is: its criterion, its settings, and the forms that it chooses to offer."""

import inspect
import numbers
import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum
from typing import Any, ClassVar, Literal, NamedTuple, TypeAlias, get_args

import numpy as np

from adprun.core.arrays import Array, Floats, Ints
from adprun.core.errors import InputError, either, note
from adprun.core.monitor import Progress, unwatched
from adprun.core.settings import Count, Settings
from adprun.core.threads import in_parallel

Kind = Literal["discounted", "average", "finite", "total"]
Sense = Literal["max", "min"]
KINDS: tuple[Kind, ...] = get_args(Kind)

# A large array is summed in this many columns: a prime, so that no regular layout lines up with it.
CHECKSUM_COLUMNS = 4_093
# A thread sums this many rows at once.
CHECKSUM_ROWS = 128


@dataclass(frozen=True)
class Criterion:
    """What is optimised.

    The discount is 1 where there is none; the horizon is 0 unless the kind is finite.
    """

    kind: Kind
    discount: float = 1.0
    horizon: int = 0

    @property
    def growth(self) -> float:
        """The greatest weight of any stage. It is above 1 only under a negative interest rate."""
        return max(1.0, self.discount) ** self.horizon


def snapshot(value: Any) -> Any:
    """Return something to compare later, to see whether a setting has been changed in place."""
    if isinstance(value, dict):
        return snapshot(list(value.items()))
    if isinstance(value, list | tuple):
        return [snapshot(item) for item in value]
    if hasattr(value, "nnz"):
        return snapshot([getattr(value, part, None) for part in ("data", "indices", "indptr")])
    if isinstance(value, np.ndarray):
        return snapshot(value.tolist()) if value.dtype.hasobject else _checksum(value)
    return repr(value) if isinstance(value, numbers.Number | str | None) else id(value)


def _checksum(array: Array) -> int:
    """Return a hash of an array.

    Of a large one only the column sums are hashed, which is several times quicker. Its words are
    read four bytes late, or pairs of changed signs would overflow and cancel.
    """
    raw = array.ravel().view(np.uint8)
    end = 4 + (len(raw) - 4) // (8 * CHECKSUM_COLUMNS) * 8 * CHECKSUM_COLUMNS
    if end < 8 * CHECKSUM_COLUMNS * 16:
        return zlib.crc32(raw.data)
    rows = raw[4:end].view(np.uint64).reshape(-1, CHECKSUM_COLUMNS)
    blocks = np.array_split(rows, -(-len(rows) // CHECKSUM_ROWS))
    sums = in_parallel(lambda block: block.sum(axis=0), blocks)
    return zlib.crc32(b"".join(part.tobytes() for part in (raw[:4], *sums, raw[end:])))


class Capability(Enum):
    """What a model may offer, and an algorithm may need.

    Most need `TABLE`, `BACKUP` or `SIMULATOR`. Each member's value says what it stands for.

    Examples:
        >>> adprun.Capability.TABLE in adprun.environment("queue").capabilities()
        True
    """

    TABLE = "a transition table"
    BACKUP = "a Bellman backup over listed states"
    SIMULATOR = "a one-step simulator"
    LISTED_SIMULATOR = "a one-step simulator over listed states"
    MATRIX_FREE = "a Bellman backup that needs no table"
    OWN_STEP = "a simulator that needs no list of states"
    RULES = "a rule with parameters, marked by adprun.rule"
    PARTS = "parts and links, from a method parts()"
    RELAXATIONS = "easier models, from a method relaxations()"
    ASSET = "concave asset structure"
    ASSET_LAW = "concave asset structure with a known price law"
    LIMITS = "limits on expectations"
    FLEET = "a fleet of members"
    WORLD = "a world of real numbers"


class Size(NamedTuple):
    """Upper bounds on a model's size, known without building anything."""

    states: int
    pairs: int
    transitions: int


# From some states and their times, or None for each, to the most that a law's cut tails could add
# to a step there: first to the reward, and then to each quantity.
TailWeights: TypeAlias = Callable[[Array | None, Ints | None], Floats]


class Forms(NamedTuple):
    """How to build each form of a model; None for a form that it lacks. `Model` derives more."""

    table: Callable[[], Any] | None = None  # every transition, with rewards to maximise
    space: Callable[[], Any] | None = None  # the listed states, without their table
    backup: Callable[[Any], Any] | None = None  # maximising operators on those, without a matrix
    simulator: Callable[[], Any] | None = None
    asset: Callable[[], Any] | None = None
    asset_law: Callable[[float], Any] | None = None  # on a grid of the given step
    exceeds: Callable[[int], bool] | None = None  # true only if there are more states than this
    excerpt: Callable[[], Any] | None = None  # some states' rows, to check the simulator against
    features: Callable[[Array], Array] | None = None  # the model's own, of listed states' rows
    clock: Callable[[], float | None] | None = None  # steps in a unit of continuous time
    explain: Callable[[Any], InputError] | None = None  # why compiled code failed
    # It takes states, and their times or None.
    audit: Callable[[Array, Ints | None], None] | None = None  # compares it with Python there
    tails: TailWeights | None = None  # if a law's tail was cut
    marks_ends: bool = True  # False if a user's model lacks `ended`, so an end may be a slip
    has_dead_ends: bool = False  # whether there may be any
    known_end: str | None = None  # a state that allows nothing, if one is known without a list
    structure: Any = None  # what a family keeps of the statement, such as a fleet's members
    amounts: Callable[[Any], Floats] | None = None  # of each quantity, for the listed pairs
    outcome_amounts: Callable[[Any], Floats] | None = None  # the same for a table's transitions
    measures: Callable[[], Sequence[Any]] = tuple  # besides those that the class has marked
    # In continuous time, the reward rates: of the listed pairs, or of given states and actions.
    pair_rates: Callable[[Any], Floats] | None = None
    state_rates: Callable[[Array, Ints], Floats] | None = None
    # Given if a small model was listed in plain Python. It compiles the model, the first time, and
    # returns why that cannot be done, or no text.
    compile_late: Callable[[], str] | None = None
    grid: Any = None  # if the state has real coordinates
    discretisation: Any = None  # what makes a finite model of it, if it cannot be listed as it is
    criterion: Criterion | None = None  # of its steps, if the horizon is a length of time
    why_unlisted: str = ""  # a clause, if something other than their number rules out a list
    restricted: bool = False  # whether the lists leave out actions that no optimum needs
    labels: Sequence[Any] | None = None  # of the actions, if rules give an action's position

    def capabilities(self) -> set[Capability]:
        simulates = self.simulator or self.table
        listed = self.backup or self.table
        offered = {
            Capability.TABLE: self.table,
            Capability.BACKUP: listed,
            Capability.MATRIX_FREE: self.backup,
            Capability.SIMULATOR: simulates,
            Capability.OWN_STEP: self.simulator,
            Capability.LISTED_SIMULATOR: simulates and listed,
            Capability.ASSET: self.asset,
            Capability.ASSET_LAW: self.asset_law,
        }
        return {capability for capability, present in offered.items() if present}


class _Use(NamedTuple):
    settings: dict[str, Any]
    built: Any


LONGEST_HORIZON = 100_000_000
# Under a horizon the discount may exceed 1, until the last stage weighs this many times the first.
# Beyond that it is more likely a percentage, or one plus the interest rate, given by mistake.
MOST_GROWTH = 10.0
_FROZEN = "env.{} cannot change once the environment has been used; build another."


class Environment(Settings):
    """A decision problem, and the base of every way to state one. Its fields are its settings.

    Subclass it directly to give only a `simulator()`, or an `asset()`.

    Attributes:
        criterion: `discounted`, `average`, `finite` or `total`.
        discount: The weight of the next step against this one.
        horizon: Under `finite`, the number of decisions.

    Examples:
        >>> isinstance(adprun.environment("queue", criterion="discounted"), adprun.Environment)
        True
    """

    group = "env"
    criteria: ClassVar[tuple[Kind, ...]] = KINDS
    default_discount: ClassVar[float] = 0.95
    default_horizon: ClassVar[int | None] = None
    default_features: ClassVar[str | None] = None
    position_name: ClassVar[str] = "state"
    slow_rules: ClassVar[tuple[str, ...]] = ()  # too costly to score beside every run
    _is_explored: ClassVar[bool] = False  # whether its states are those that its start leads to

    criterion: Kind = "discounted"
    discount: float | None = None
    horizon: Count | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self.objective()

    def __setattr__(self, name: str, value: Any) -> None:
        use = vars(self).get("_use")
        frozen = use.settings if use else {}
        if name in frozen and snapshot(value) != frozen[name]:
            raise InputError(_FROZEN.format(name))
        super().__setattr__(name, value)

    def __getstate__(self) -> dict[str, Any]:
        """Return what a copy takes over, which leaves it unused and so free to change."""
        return {name: value for name, value in vars(self).items() if name != "_use"}

    def built_once(
        self, build: Callable[[], Any], is_stale: Callable[[Any], bool] = lambda built: False
    ) -> Any:
        """Return what `build` made the first time. From then on the settings are frozen."""
        use = vars(self).get("_use")
        for name, was in use.settings.items() if use else ():
            if snapshot(getattr(self, name)) != was:  # a list or an array, changed in place
                raise InputError(_FROZEN.format(name))
        if use is None or is_stale(use.built):
            built = build()
            self._use = _Use({n: snapshot(getattr(self, n)) for n in self.frozen_names()}, built)
            return built
        return use.built

    @classmethod
    def _behind_optimum(cls, settings: dict[str, Any]) -> dict[str, Any]:
        """Return the settings that the optimum depends on. Jobs that agree on them share it."""
        return settings

    def frozen_names(self) -> list[str]:
        """Return the attributes that the model is built from."""
        return self.setting_names()

    def take_seed(self, seed: int) -> bool:
        """Take the run's seed, and return whether the model itself depends on it."""
        return False

    def direction(self) -> Sense:
        """Return `max` if the rewards are maximised, and `min` if they are costs."""
        return getattr(self, "sense", "max")

    def build_forms(self, progress: Progress = unwatched) -> Forms:
        """Return the forms that this way of stating a model builds: by default, its methods.

        `progress` hears how many states have been listed.
        """
        names = ("table", "space", "backup", "simulator", "asset", "asset_law")
        builders: Any = {name: getattr(self, name, None) for name in names}
        return Forms(**builders | {"table": maximising(self, builders["table"])})

    def _exact_forms(self, progress: Progress) -> Forms:
        """Return the forms for a job that is exact throughout, and so need not compile."""
        return self.build_forms(progress)

    def capabilities(self) -> set[Capability]:
        """Return what algorithms can have of the model. Finding out builds nothing."""
        return self.build_forms().capabilities() | self.declared_structure()

    def declared_structure(self) -> set[Capability]:
        """Return the capabilities that any model may add to its statement."""
        members = [getattr(type(self), name) for name in dir(type(self))]
        offered = {
            Capability.RULES: any(getattr(member, "rule_parameters", None) for member in members),
            Capability.LIMITS: any(getattr(member, "limit_terms", None) for member in members),
            Capability.PARTS: inspect.ismethod(getattr(self, "parts", None)),
            Capability.RELAXATIONS: inspect.ismethod(getattr(self, "relaxations", None)),
        }
        return {capability for capability, present in offered.items() if present}

    def size(self) -> Size | None:
        return None

    def feature_sets(self) -> Mapping[str, Any]:
        return {}

    def policy_family(self, model: Any) -> Any:
        return None

    def baselines(self, model: Any, parameter: float | None) -> Mapping[str, Callable[[], Any]]:
        """Return rules to compare with, by name. `parameter` sets those that have one."""
        return {}

    def positions(self, coordinates: Array) -> Array | None:
        """Return where plots put these states, or None for the order of the list."""
        return None

    def coordinate_names(self) -> Sequence[str]:
        """Return the names for the axes of the policy's maps."""
        return ()

    def summarise(self, space: Any, action_indices: Ints) -> dict[str, Any]:
        """Return what is worth saying about a deterministic policy, such as its threshold."""
        return {}

    def objective(self) -> Criterion:
        """Return the criterion, with the defaults filled in."""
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
        if horizon > LONGEST_HORIZON:
            raise InputError(
                f"env.horizon={horizon:,} is beyond the limit of {LONGEST_HORIZON:,} decisions. "
                "For so long a run, use env.criterion=average, discounted or total."
            )
        if not 0 <= discount <= MOST_GROWTH ** (1 / horizon):
            raise InputError(
                f"env.discount must be between 0 and {MOST_GROWTH ** (1 / horizon):.6g} under this "
                f"horizon, not {discount:g}. It is the weight of the next step, such as 0.95."
            )
        if discount > 1:
            note(f"env.discount is {discount:g}, above 1, so later rewards count for more.")
        return Criterion("finite", discount, horizon)


def sign_of(env: Environment) -> float:
    """Return what its rewards are multiplied by, so that everything inside maximises."""
    if env.direction() not in ("max", "min"):
        raise InputError(f"env.sense must be max or min, not {env.direction()!r}.")
    return 1.0 if env.direction() == "max" else -1.0


def maximising(env: Environment, build: Callable[[], Any] | None) -> Callable[[], Any] | None:
    """Return a builder of the table with rewards to maximise, from one in the model's sense."""
    if build is None:
        return None
    return lambda: build() if sign_of(env) > 0 else build().negated()


def is_built_in(kind: type) -> bool:
    """Return whether a model is ours. The tests check ours, and each run checks a user's."""
    return kind.__module__.startswith("adprun.")
