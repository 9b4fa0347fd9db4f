"""The compiled one-step simulator: the placeholders that loops call, and what fills them."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from adprun.compiling.linking import specialise
from adprun.compiling.loops import CHECKED, Code, compiled, constant, placeholder
from adprun.compiling.streams import Stream, stream, uniform
from adprun.core.arrays import Array, Floats, Ints, scratch
from adprun.core.errors import InputError
from adprun.models.forcing import Forcing

_SIGN = constant()
WALK_STEPS, HELD_STEPS = 200, 100  # on average, in `wander`


@dataclass(frozen=True, eq=False, kw_only=True)
class Simulator:
    """A model as functions that numba can compile. A state is a vector of integers.

    Args:
        step: `(params, state, action, rng, out)` writes the next state to `out`, returns the
            reward, and takes its randomness from `uniform(rng)`.
        action_count: `(params, state)` says that the actions below it are feasible; 0 ends a path.
        action_names: One for each action.
        starts: A row for each starting state.
        params: A tuple of numbers and arrays, for the functions to read.
        start_weights: The starts' chances; equal by default.
        explore: `(params, rng, out)` draws a state uniformly.
        mean_reward: Like `step`, but returns the expected reward.
        marginals: `(params, state, action, outcomes, chances)` suits coordinates that move
            independently. It writes each one's next values and their chances, up to three, and
            returns the expected reward. Look-ahead is then exact instead of sampled.
        reward_bound: The largest size of a reward, which limits what a cut path can hide.
        features: `(params, state, out)` writes numbers for the linear methods and the network.
        feature_count: How many it writes.

    Examples:
        >>> def step(params, state, action, rng, out):
        ...     out[0] = adprun.uniform(rng) < 0.5
        ...     return float(action == state[0])
        >>> guessing = adprun.Simulator(
        ...     step=step, action_count=lambda params, state: 2, action_names="01", starts=[[0]]
        ... )
    """

    step: Callable[..., float]
    action_count: Callable[..., int]
    action_names: Sequence[str]
    starts: Any
    params: Any = ()
    start_weights: Any = None
    explore: Callable[..., None] | None = None
    mean_reward: Callable[..., float] | None = None
    marginals: Callable[..., float] | None = None
    reward_bound: float | None = None
    features: Callable[..., None] | None = None
    feature_count: int = 0


@dataclass(frozen=True, eq=False, kw_only=True)
class DerivedSimulator(Simulator):
    """What adprun's own simulators can say besides. The placeholders below give the signatures."""

    allowed: Callable[..., bool] | None = None
    permitted: Callable[..., bool] | None = None
    action_id: Callable[..., int] | None = None
    action_ids: int | None = None  # how many there are, if not one for each action
    final_reward: Callable[..., float] | None = None
    outcome_count: Callable[..., int] | None = None
    outcome: Callable[..., tuple[float, float]] | None = None
    lists_quickly: bool = False  # whether look-ahead can afford every outcome
    force: Callable[[Array, Ints, np.random.Generator], Forcing] | None = None  # of states, actions
    without: Callable[[float], Any] | None = None  # `params` that lack events of so low a chance
    may_end: bool = True
    staged: bool = False  # whether a state's last coordinate is the stage
    action_labels: Sequence[Any] | None = None  # the user's own objects, if not the names
    code: Code = field(default_factory=dict)  # fills the placeholders of its own functions


class SimulatorData(NamedTuple):
    """What compiled loops are given of a simulator."""

    params: Any
    starts: Array
    start_cumulative: Floats


@dataclass(frozen=True, eq=False)
class CompiledSimulator:
    """A simulator ready for compiled loops, which see its rewards times `sign`."""

    given: Simulator
    sign: float = 1.0

    @cached_property
    def source(self) -> DerivedSimulator:
        if not isinstance(self.given, Simulator):
            raise InputError(f"simulator() must return an adprun.Simulator, not {self.given!r}.")
        if (self.given.features is None) != (self.given.feature_count < 1):
            raise InputError("A simulator's features and its feature_count go together.")
        return DerivedSimulator(**vars(self.given))

    @cached_property
    def data(self) -> SimulatorData:
        starts = np.array(self.source.starts, np.int64, ndmin=2, order="C")
        given = self.source.start_weights
        weights = np.ones(len(starts)) if given is None else np.asarray(given, float)
        if weights.shape != (len(starts),) or (weights < 0).any() or not weights.sum() > 0:
            raise InputError("A simulator needs one non-negative start weight for each start.")
        cumulative = np.cumsum(weights)
        return SimulatorData(self.source.params, starts, cumulative / cumulative[-1])

    @property
    def start_weights(self) -> Floats:
        return np.diff(self.data.start_cumulative, prepend=0.0)

    @property
    def likeliest_start(self) -> int:
        """The first, if several are equally likely."""
        return int(np.round(self.start_weights, 12).argmax())

    @property
    def code(self) -> Code:
        own = self.source
        return {
            **own.code,
            _SIGN: self.sign,
            _own_step: own.step,
            _own_reward: own.mean_reward or own.step,
            _own_marginals: own.marginals,
            _own_explore: own.explore,
            _own_final: own.final_reward or _nothing,
            _own_outcome: own.outcome,
            action_count: own.action_count,
            allowed: own.allowed or _any_action,
            is_permitted: own.permitted or _any_action,
            action_id: own.action_id or _same_action,
            outcome_count: own.outcome_count,
            own_features: own.features,
            explore: wander if own.explore is None else _explore_uniformly,
        }

    @property
    def actions(self) -> int:
        return len(self.source.action_names)

    @property
    def action_ids(self) -> int:
        return self.source.action_ids or self.actions

    @property
    def width(self) -> int:
        """The length of a state."""
        return int(self.data.starts.shape[1])

    @property
    def own_width(self) -> int:
        """The same without the stage."""
        return self.width - self.source.staged

    def blank(self, count: int) -> Array:
        """Room for some states."""
        return scratch(count, self.width, dtype=np.int64)

    @cached_property
    def checked(self) -> Callable[[Any], Any]:
        """Specialises a loop so that the model's own functions check their indices."""
        return functools.cache(lambda loop: specialise(loop, {**self.code, CHECKED: True}))

    def explored(self, count: int, rng: Stream, code: Code | None = None) -> tuple[Array, Ints]:
        """States from all over the state space, and `action_count` in each."""
        states, counts = self.blank(count + 1), np.zeros(count, np.int64)
        specialise(_explore_many, {**self.code, **(code or {})})(self.data, rng, states, counts)
        return states[:-1], counts

    @cached_property
    def is_seen_to_end(self) -> bool:
        return not self.explored(5_000, stream(0, "ends"), {explore: wander})[1].all()


@placeholder
def action_count(params: Any, state: Ints) -> int:
    """The feasible actions are the allowed ones below this number; 0 if the path has ended."""
    raise NotImplementedError


@placeholder
def allowed(params: Any, state: Ints, action: int) -> bool:
    """Whether the action is among those that methods choose from."""
    raise NotImplementedError


@placeholder
def is_permitted(params: Any, state: Ints, action: int) -> bool:
    """Whether a rule may take the action, even if methods need not try it."""
    raise NotImplementedError


@placeholder
def action_id(params: Any, state: Ints, action: int) -> int:
    """A number that is the same in every state for actions of the same name."""
    raise NotImplementedError


@placeholder
def outcome_count(params: Any) -> int:
    """How many outcomes each action has, where they can be listed."""
    raise NotImplementedError


@placeholder
def own_features(params: Any, state: Ints, out: Floats) -> None:
    """Write the model's own features."""


@placeholder
def explore(simulator: SimulatorData, rng: Stream, out: Ints, spare: Ints) -> None:
    """Draw a state from all over the state space."""


_own_step: Any = constant()
_own_reward: Any = constant()
_own_marginals: Any = constant()
_own_explore: Any = constant()
_own_final: Any = constant()
_own_outcome: Any = constant()


@compiled
def step(params: Any, state: Ints, action: int, rng: Stream, out: Ints) -> float:
    return _SIGN * _own_step(params, state, action, rng, out)


@compiled
def mean_reward(params: Any, state: Ints, action: int, rng: Stream, spare: Ints) -> float:
    """The expected reward, or an unbiased sample of it."""
    return _SIGN * _own_reward(params, state, action, rng, spare)


@compiled
def marginals(params: Any, state: Ints, action: int, outcomes: Array, chances: Floats) -> float:
    return _SIGN * _own_marginals(params, state, action, outcomes, chances)


@compiled
def outcome(params: Any, state: Ints, action: int, number: int, out: Ints) -> tuple[float, float]:
    """One outcome's chance and reward. The next state goes to `out`, unless the chance is 0."""
    chance, reward = _own_outcome(params, state, action, number, out)
    return chance, _SIGN * reward


@compiled
def final_reward(params: Any, state: Ints) -> float:
    """What the state is paid at a finite horizon."""
    return _SIGN * _own_final(params, state)


@compiled
def _nothing(params: Any, state: Ints) -> float:
    return 0.0


@compiled
def _any_action(params: Any, state: Ints, action: int) -> bool:
    return True


@compiled
def _same_action(params: Any, state: Ints, action: int) -> int:
    return action


@compiled
def feasible_below(params: Any, state: Ints, action: int) -> int:
    """An action's index among the feasible ones."""
    index = 0
    for earlier in range(action):
        index += allowed(params, state, earlier)
    return index


@compiled
def feasible_count(params: Any, state: Ints) -> int:
    return feasible_below(params, state, action_count(params, state))


@compiled
def feasible_action(params: Any, state: Ints, index: int) -> int:
    """The feasible action with this index, which must exist."""
    action = -1
    for _ in range(index + 1):
        action += 1
        while not allowed(params, state, action):
            action += 1
    return action


@compiled
def copy(source: Array, target: Array) -> None:
    for j in range(len(source)):
        target[j] = source[j]


@compiled
def begin(simulator: SimulatorData, rng: Stream, out: Ints) -> None:
    """Draw a state from the start law."""
    draw = uniform(rng)
    low, high = 0, len(simulator.starts) - 1
    while low < high:
        middle = (low + high) // 2
        if draw < simulator.start_cumulative[middle]:
            high = middle
        else:
            low = middle + 1
    copy(simulator.starts[low], out)


@compiled
def _explore_uniformly(simulator: SimulatorData, rng: Stream, out: Ints, spare: Ints) -> None:
    _own_explore(simulator.params, rng, out)


@compiled
def wander(simulator: SimulatorData, rng: Stream, out: Ints, spare: Ints) -> None:
    """The end of a walk from the start that holds each random action for a while.

    A new action at every step would go nowhere; held ones reach the corners where policies live.
    """
    begin(simulator, rng, out)
    choice = uniform(rng)
    while uniform(rng) > 1 / WALK_STEPS and action_count(simulator.params, out) > 0:
        choice = uniform(rng) if uniform(rng) < 1 / HELD_STEPS else choice
        index = int(choice * feasible_count(simulator.params, out))
        step(simulator.params, out, feasible_action(simulator.params, out, index), rng, spare)
        copy(spare, out)


@compiled
def _explore_many(simulator: SimulatorData, rng: Stream, states: Array, counts: Ints) -> None:
    for row in range(len(counts)):
        explore(simulator, rng, states[row], states[-1])
        counts[row] = action_count(simulator.params, states[row])
