"""A step that the user has written for numba, and its adapter to the simulator contract."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from adprun.compiling.loops import compiled, constant
from adprun.compiling.streams import Stream
from adprun.core.arrays import Floats, Ints
from adprun.core.errors import InputError
from adprun.models.simulator import CompiledSimulator

# The user's functions.
_COUNT = constant()
_STEP = constant()
_MEAN_REWARD = constant()
_FEATURES = constant()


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


def adapted(given: Any, sign: float, horizon: int) -> CompiledSimulator:
    """Return a user's `Simulator` under the simulator contract.

    Its functions know no time, and its feasible actions are the first few.
    """
    if not isinstance(given, Simulator):
        raise InputError(f"simulator() must return an adprun.Simulator, not {given!r}.")
    if (given.features is None) != (given.feature_count < 1):
        raise InputError("A simulator's features and its feature_count go together.")
    starts = np.array(given.starts, np.int64, ndmin=2, order="C")
    weights = np.ones(len(starts)) if given.start_weights is None else given.start_weights
    weights = np.asarray(weights, float)
    if weights.shape != (len(starts),) or (weights < 0).any() or not weights.sum() > 0:
        raise InputError("A simulator needs one non-negative start weight for each start.")
    return CompiledSimulator(
        params=given.params,
        starts=starts,
        start_weights=weights / weights.sum(),
        horizon=horizon,
        sign=sign,
        action_labels=list(given.action_names),
        most_feasible=len(given.action_names),
        has_ended=_has_ended,
        feasible=_first_few,
        is_candidate=_is_among_first,
        step=_step,
        mean_reward=given.mean_reward and _mean_reward,
        features=given.features and _features,
        feature_count=given.feature_count,
        explore=given.explore,
        marginals=given.marginals,
        reward_bound=given.reward_bound,
        handwritten=given,
        own_code={
            _COUNT: given.action_count,
            _STEP: given.step,
            _MEAN_REWARD: given.mean_reward,
            _FEATURES: given.features,
        },
    )


@compiled
def action_count(params: Any, state: Ints) -> int:
    return _COUNT(params, state)


@compiled
def _has_ended(params: Any, state: Ints, time: int) -> bool:
    return action_count(params, state) <= 0


@compiled
def _first_few(params: Any, state: Ints, time: int, out: Ints) -> int:
    count = max(0, min(action_count(params, state), len(out)))
    for action in range(count):
        out[action] = action
    return count


@compiled
def _is_among_first(params: Any, state: Ints, time: int, action: int) -> bool:
    return action < action_count(params, state)


@compiled
def _step(params: Any, state: Ints, time: int, action: int, rng: Stream, out: Ints) -> float:
    return _STEP(params, state, action, rng, out)


@compiled
def _mean_reward(params: Any, state: Ints, time: int, action: int, rng: Stream, out: Ints) -> float:
    return _MEAN_REWARD(params, state, action, rng, out)


@compiled
def _features(params: Any, state: Ints, time: int, out: Floats) -> None:
    _FEATURES(params, state, out)
