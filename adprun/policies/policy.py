"""What every policy and value function is, and how compiled loops ask a policy for an action."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple, TypeAlias

import numpy as np

from adprun.compiling.loops import Code, compiled, constant, placeholder
from adprun.compiling.streams import Stream, pick
from adprun.core.arrays import Array, Floats, Ints
from adprun.core.environment import Capability
from adprun.core.errors import InputError
from adprun.core.monitor import Monitor
from adprun.models.model import Model
from adprun.models.simulator import IS_FLEET, Options, copy, first_feasible, has_ended
from adprun.tables.index import same_state, state_hash

# From a state and the stage to each action that may be taken, with its chance.
Decider: TypeAlias = Callable[[Any, int], dict[Any, float]]
# From a state, the stage and the user's generator to one action.
Drawer: TypeAlias = Callable[[Any, int, Any], Any]

# A slow policy keeps this many answers for each thread. More would no longer fit the fast caches.
REMEMBERED = 1 << 14

_DETERMINISTIC = constant()  # whether `_act` is filled, or else `_weigh`
_act_jointly = constant()


class UnstorableError(InputError):
    """A policy cannot be stored whole. The message is a clause that says why."""


class Valuation(NamedTuple):
    """A policy's exact value from the start, maximised, with its proved error.

    Where it was found on a list of states, it also has their `values`, and under average reward
    their relative values or `bias`.
    """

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
    needs_whole_states: ClassVar[bool] = False  # whether it reads a simulator's vector as it is

    def __init_subclass__(cls) -> None:
        if "kind" in vars(cls):
            Policy.kinds[cls.kind] = cls

    @abstractmethod
    def exact_value(self, model: Model, guess: Floats | None, monitor: Monitor) -> Valuation:
        """Return the policy's value on the model, with a proved error.

        A guess at the values, or at the bias under average reward, only saves time.
        """

    @abstractmethod
    def decider(self, model: Model) -> Decider:
        """Return the policy as a Python function, on the user's own labels."""

    def drawer(self, model: Model) -> Drawer | None:
        """Return how it draws an action, if its `decider` cannot list them with their chances."""
        return None

    def bound_to(self, model: Model) -> "Policy":
        """Return it ready for this model, if it is of a kind that is made without one."""
        return self

    def stored_form(self, model: Model) -> "Policy":
        """Return the policy whose arrays stand for this one, or raise `UnstorableError`."""
        return self

    @abstractmethod
    def arrays(self) -> dict[str, Any]:
        """Return all that is needed to restore it, as plain arrays, numbers and text."""

    @classmethod
    @abstractmethod
    def restore(cls, arrays: Mapping[str, Array], model: Model) -> "Policy":
        """Return the policy that the arrays describe, for this model.

        Compiled code trusts shapes and indices, so this must check them all.
        """


class ValueFunction(ABC):
    """What a method believes states to be worth, maximised. Under average reward, relative values.

    States are rows as the simulator writes them, on paths that have not ended.
    """

    model: Model
    weighs_every_outcome: ClassVar[bool] = False  # whether its control variate's Q is exact
    # If not, Q is a mean over this many points. More give a truer one, at that many times the cost.
    inner_events: ClassVar[int] = 16
    # Whether it was solved for far beyond the usual states, and so foresees what rare events do.
    foresees_rare_events: ClassVar[bool] = False

    @property
    def cost(self) -> float:
        """The work of finding one value, in the steps of a small model."""
        return 1.0

    @abstractmethod
    def at(self, states: Array, time: int = 0) -> Floats:
        """Return V(state, time) for each row."""

    @abstractmethod
    def greedy(self) -> Policy:
        """Return the policy that looks one step ahead to these values."""

    def program(self) -> tuple[Code, Any] | None:
        """Return its code for `state_value` and its data for one thread, or None if it has none.

        One that `weighs_every_outcome` fills `expected_worth` and `held_worth` instead.
        """
        return None

    def at_start(self) -> float:
        """Return the mean of V under the model's start law."""
        simulator = self.model.simulator
        return float(simulator.start_weights @ self.at(simulator.starts))

    def as_guess(self) -> Floats | None:
        """Return every listed state's value, if those are a good start for an exact evaluation."""
        return None


@placeholder
def state_value(values: Any, params: Any, state: Ints, time: int) -> float:
    """Return V(state, time) of a `ValueFunction`, on a path that has not ended."""
    raise NotImplementedError


@placeholder
def expected_worth(control: Any, state: Ints, time: int, action: Any, rng: Stream) -> float:
    """Return the Q(state, action) that a control variate subtracts, or an unbiased sample."""
    raise NotImplementedError


@placeholder
def held_worth(control: Any, state: Ints, time: int) -> float:
    """Return the V(state, time) that the control variate adds. It is defined on ended paths too."""
    raise NotImplementedError


@placeholder
def _act(policy: Any, params: Any, state: Ints, time: int, work: Options) -> int:
    """Return a deterministic policy's action, on a path that has not ended."""
    raise NotImplementedError


@placeholder
def _weigh(policy: Any, params: Any, state: Ints, time: int, out: Options) -> int:
    """Write some actions and their chances, and return their number."""
    raise NotImplementedError


def acting(function: Any) -> Code:
    """Return the code of a deterministic policy, whose function is like `_act`."""
    return {_DETERMINISTIC: True, _act: function}


def weighing(function: Any) -> Code:
    """Return the code of a randomised policy, whose function is like `_weigh`."""
    return {_DETERMINISTIC: False, _weigh: function}


def acting_jointly(function: Any) -> Code:
    """Return the code of a policy whose action is a vector.

    Its function takes the arguments of `choose`, and leaves the action in the last of them.
    """
    return {_act_jointly: function}


@compiled
def choose(policy: Any, params: Any, state: Ints, time: int, rng: Stream, work: Options) -> Any:
    """Return the policy's action, drawing it if need be. This is how every loop asks a policy."""
    if IS_FLEET:
        _act_jointly(policy, params, state, time, rng, work)
        return work
    if _DETERMINISTIC:
        return _act(policy, params, state, time, work)
    count = _weigh(policy, params, state, time, work)
    return int(work.ids[pick(work.chances, count, rng)])


@compiled
def possible_actions(policy: Any, params: Any, state: Ints, time: int, out: Options) -> int:
    """Write the actions that the policy may take, with their chances, and return how many."""
    if has_ended(params, state, time):
        return 0
    if _DETERMINISTIC:
        out.ids[0] = _act(policy, params, state, time, out)
        out.chances[0] = 1.0
        return 1
    count = 0
    for k in range(_weigh(policy, params, state, time, out)):
        out.ids[count] = out.ids[k]
        out.chances[count] = out.chances[k]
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
    """Write one row of a policy's table, for the listed states from `begins` up to `ends`.

    It has a position among the feasible actions for each state, or else a chance for each pair.
    """
    for position in range(begins, ends):
        copy(states[position], state)
        first = first_pair[position]
        last = first_pair[position + 1]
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
    """Return the row to use of a table that repeats. A division is slow, and seldom needed."""
    return time % period if period > 1 else 0


@compiled
def normalised(params: Any, state: Ints, time: int, count: int, out: Options) -> int:
    """Turn so many odds into chances, and return their number.

    If all are 0, the first feasible action is taken.
    """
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
    """Return the program of a slow deterministic policy, which keeps its latest answers."""
    memory = np.full((REMEMBERED, model.simulator.width + 2), -1)
    return {**acting(_recall), _decide: function}, (data, memory, model.criterion.horizon > 0)


_decide: Any = constant()


@compiled
def _recall(policy: Any, params: Any, state: Ints, time: int, work: Options) -> int:
    """Return the remembered action, or decide afresh and remember that.

    The memory is a hash table. Each row holds a state, then its stage, and then the action.
    """
    data, memory, has_stages = policy
    stage = time if has_stages else 0
    row = memory[state_hash(state, stage, has_stages) & (REMEMBERED - 1)]
    if row[-2] != stage or not same_state(state, row):
        row[-1] = _decide(data, params, state, stage, work)
        copy(state, row)
        row[-2] = stage
    return int(row[-1])
