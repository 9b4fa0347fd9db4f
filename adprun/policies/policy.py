"""What every policy and value function is, and how compiled loops ask a policy for an action."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple, TypeAlias

import numpy as np

from adprun.compiling.loops import Code, compiled, constant, placeholder
from adprun.compiling.streams import Stream, pick
from adprun.core.arrays import Array, Floats, Ints
from adprun.core.environment import Capability
from adprun.core.monitor import Monitor
from adprun.models.model import Model
from adprun.models.simulator import IS_FLEET, Options, copy, first_feasible, has_ended
from adprun.tables.index import same_state, state_hash

# From a state and the stage to each action that may be taken, with its chance.
Decider: TypeAlias = Callable[[Any, int], dict[Any, float]]
# From a state, the stage and the user's generator to one action.
Drawer: TypeAlias = Callable[[Any, int, Any], Any]

REMEMBERED = 1 << 14  # answers that a slow policy keeps, for each thread

_DETERMINISTIC, _act_jointly = constant(), constant()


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

    def drawer(self, model: Model) -> Drawer | None:
        """Return how it draws an action, if its `decider` cannot list them with their chances."""
        return None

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
    weighs_every_outcome: ClassVar[bool] = False  # whether its control variate's Q is exact

    @property
    def cost(self) -> float:
        """Of one value, in the steps of `step_cost`."""
        return 1.0

    @abstractmethod
    def at(self, states: Array, time: int = 0) -> Floats: ...

    @abstractmethod
    def greedy(self) -> Policy:
        """The policy that looks one step ahead to these values."""

    def program(self) -> tuple[Code, Any] | None:
        """Its code for `state_value` and its data, with work space for one thread; or None.

        A fleet's fills `expected_worth` and `held_worth` instead, which it knows exactly.
        """
        return None

    def at_start(self) -> float:
        simulator = self.model.simulator
        return float(simulator.start_weights @ self.at(simulator.starts))

    def as_guess(self) -> Floats | None:
        """Of every listed state, if they are close enough to start an exact evaluation from."""
        return None


@placeholder
def state_value(values: Any, params: Any, state: Ints, time: int) -> float:
    """A `ValueFunction`'s, on a path that has not ended."""
    raise NotImplementedError


@placeholder
def expected_worth(control: Any, state: Ints, time: int, action: Any, rng: Stream) -> float:
    """For a control variate: Q, or a sample whose mean is Q."""
    raise NotImplementedError


@placeholder
def held_worth(control: Any, state: Ints, time: int) -> float:
    """For a control variate: V, also where the path has ended."""
    raise NotImplementedError


@placeholder
def _act(policy: Any, params: Any, state: Ints, time: int, work: Options) -> int:
    """The action, on a path that has not ended."""
    raise NotImplementedError


@placeholder
def _weigh(policy: Any, params: Any, state: Ints, time: int, out: Options) -> int:
    """Write some actions and their chances, and return their number."""
    raise NotImplementedError


def acting(function: Any) -> Code:
    return {_DETERMINISTIC: True, _act: function}


def weighing(function: Any) -> Code:
    return {_DETERMINISTIC: False, _weigh: function}


def acting_jointly(function: Any) -> Code:
    """For a fleet. It takes the arguments of `choose`, and leaves the action in the last."""
    return {_act_jointly: function}


@compiled
def choose(policy: Any, params: Any, state: Ints, time: int, rng: Stream, work: Options) -> Any:
    if IS_FLEET:
        _act_jointly(policy, params, state, time, rng, work)
        return work
    if _DETERMINISTIC:
        return _act(policy, params, state, time, work)
    count = _weigh(policy, params, state, time, work)
    return int(work.ids[pick(work.chances, count, rng)])


@compiled
def possible_actions(policy: Any, params: Any, state: Ints, time: int, out: Options) -> int:
    """Write those that the policy may take, and their chances. None if the path has ended."""
    if has_ended(params, state, time):
        return 0
    if _DETERMINISTIC:
        action = _act(policy, params, state, time, out)
        out.ids[0], out.chances[0] = action, 1.0
        return 1
    count = 0
    for k in range(_weigh(policy, params, state, time, out)):
        out.ids[count], out.chances[count] = out.ids[k], out.chances[k]
        count += out.chances[k] > 0
    return count


@compiled
def write_decisions(
    params: Any,
    policy: Any,
    states: Array,
    times: Ints,
    first_pair: Ints,
    ids: Ints,
    state: Ints,
    work: Options,
    out: Array,
    begins: int,
    ends: int,
) -> None:
    """A row of a table: a position among the feasible for each state, or a chance for each pair."""
    for position in range(begins, ends):
        copy(states[position], state)
        first, last = first_pair[position], first_pair[position + 1]
        count = possible_actions(policy, params, state, times[position], work)
        pair = first
        if count == 0 and not _DETERMINISTIC:
            out[first] = 1.0
        for k in range(count):  # they come in the order of the pairs
            while pair < last - 1 and ids[pair] != work.ids[k]:
                pair += 1
            if _DETERMINISTIC:
                out[position] = pair - first
            else:
                out[pair] = work.chances[k]


@compiled
def phase_of(time: int, period: int) -> int:
    """The row to use of a table that repeats. A division is slow, and seldom needed."""
    return time % period if period > 1 else 0


@compiled
def normalised(params: Any, state: Ints, time: int, count: int, out: Options) -> int:
    """Turn odds into chances. If there are none, the first feasible action is taken."""
    total = 0.0
    for k in range(count):
        total += out.chances[k]
    if total == 0:
        first_feasible(params, state, time, out)
        out.chances[0] = 1.0
        return 1
    for k in range(count):
        out.chances[k] /= total
    return count


def remembering(function: Any, data: Any, model: Model) -> tuple[Code, Any]:
    """The program of a slow deterministic policy, which keeps its latest answers."""
    memory = np.full((REMEMBERED, model.simulator.width + 2), -1)
    return {**acting(_recall), _decide: function}, (data, memory, model.criterion.horizon > 0)


_decide: Any = constant()


@compiled
def _recall(policy: Any, params: Any, state: Ints, time: int, work: Options) -> int:
    """A row of the memory holds a state, its stage and the action."""
    data, memory, has_stages = policy
    stage = time if has_stages else 0
    row = memory[state_hash(state, stage, has_stages) & (REMEMBERED - 1)]
    if row[-2] != stage or not same_state(state, row):
        row[-1] = _decide(data, params, state, stage, work)
        copy(state, row)
        row[-2] = stage
    return int(row[-1])
