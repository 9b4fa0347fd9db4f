"""The compiled one-step simulator: the placeholders that loops call, and what fills them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from adprun.compiling.linking import Code, compiled, constant, placeholder
from adprun.compiling.streams import Stream, uniform
from adprun.core.arrays import Array, Floats, Ints, scratch
from adprun.core.errors import InputError

_SIGN = constant()
WALK_STEPS, HELD_STEPS = 200, 100  # on average, in `wander`


@dataclass(frozen=True, eq=False, kw_only=True)
class Simulator:
    """A model as functions that numba can compile. A state is a vector of integers.

    - `step(params, state, action, rng, out)` writes the next state to `out`, returns the reward
      and takes its randomness from `uniform(rng)`.
    - `action_count(params, state)` says that actions 0 to count - 1 are feasible; 0 ends a path.
    - `explore(params, rng, out)` draws a state uniformly.
    - `mean_reward` has the signature of `step` and returns the expected reward.
    - `marginals(params, state, action, outcomes, chances)` suits coordinates that move
      independently. It writes each one's next values and their chances, up to three, and returns
      the expected reward. Look-ahead is then exact instead of sampled.
    """

    step: Callable[..., float]
    action_count: Callable[..., int]
    action_names: Sequence[str]
    starts: Any  # (count, dimensions)
    params: Any = ()  # a tuple of numbers and arrays
    start_weights: Any = None
    explore: Callable[..., None] | None = None
    mean_reward: Callable[..., float] | None = None
    marginals: Callable[..., float] | None = None
    reward_bound: float | None = None


class SimulatorData(NamedTuple):
    """What compiled loops are given of a simulator."""

    params: Any
    starts: Array
    start_cumulative: Floats


@dataclass(frozen=True, eq=False)
class CompiledSimulator:
    """A simulator ready for compiled loops, which see its rewards times `sign`."""

    source: Simulator
    sign: float = 1.0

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
            _SIGN: self.sign,
            _own_step: own.step,
            _own_reward: own.mean_reward or own.step,
            _own_marginals: own.marginals,
            _own_explore: own.explore,
            action_count: own.action_count,
            explore: wander if own.explore is None else _explore_uniformly,
        }

    @property
    def actions(self) -> int:
        return len(self.source.action_names)

    def blank(self, count: int) -> Array:
        """Room for some states."""
        return scratch(count, self.data.starts.shape[1], dtype=np.int64)


@placeholder
def action_count(params: Any, state: Ints) -> int:
    """How many actions are feasible; 0 if the path has ended."""
    raise NotImplementedError


@placeholder
def explore(simulator: SimulatorData, rng: Stream, out: Ints, spare: Ints) -> None:
    """Draw a state from all over the state space."""


_own_step: Any = constant()
_own_reward: Any = constant()
_own_marginals: Any = constant()
_own_explore: Any = constant()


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
        step(simulator.params, out, int(choice * action_count(simulator.params, out)), rng, spare)
        copy(spare, out)
