"""The compiled walk that feeds samples to `updates`, under a policy or greedily."""

import math
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from adprun.algos.td.updates import Fit, Update, commit, prepare, propose, size, update_code
from adprun.compiling.linking import specialise
from adprun.compiling.loops import compiled, constant
from adprun.compiling.streams import Stream, stream
from adprun.core.arrays import Array, Floats, Ints
from adprun.core.errors import InputError, require_memory
from adprun.core.settings import Positive
from adprun.features import Features, dense, write_features
from adprun.features.choice import choose_features
from adprun.features.products import ProductFeatures
from adprun.models.model import Model
from adprun.models.simulator import (
    Options,
    SimulatorData,
    begin,
    copy,
    explore,
    feasible,
    has_ended,
    step,
    wander,
)
from adprun.policies.linear import LinearValues
from adprun.policies.policy import choose
from adprun.policies.stepping import StepPolicy
from adprun.simulation.paths import explored_states
from adprun.tables.index import same_state

Weighting: TypeAlias = (
    Literal["auto", "identity", "gram"] | Positive | list[Positive] | list[list[float]]
)

# This many states estimate the features' scale. More would estimate it better, and take longer.
GRAM_STATES = 5_000
# This many features are always allowed.
FEW_FEATURES = 2_500
# More are allowed while the samples times their number squared stay below this.
MOST_WORK = 2 * 10**12
# The trace lists the weights if there are at most this many.
WEIGHTS_IN_TRACE = 12

FROM_START, ANYWHERE, WANDERED = range(3)  # where trajectories begin

_IN_MEANS, _SIMULATED, _SINCE_START = range(3)  # what `Walk.counts` counts

_GREEDY = constant()  # whether the walk takes the best sampled action, and not a policy's
_AVERAGE = constant()  # whether the criterion is average reward


def weighting_matrix(setting: Weighting, model: Model, features: Features) -> Floats:
    """Return S: the identity, the features' scale, or a user's multiple, diagonal or matrix."""
    count = features.count
    if setting == "gram":
        return (1 - model.criterion.discount) ** 2 * gram_matrix(model, features)
    if isinstance(setting, str | float):
        return np.eye(count) * (1.0 if isinstance(setting, str) else setting)
    try:
        given = np.array(setting, float)
        matrix = np.diag(given) if given.ndim == 1 else given
        if matrix.shape == (count, count) and np.allclose(matrix, matrix.T):
            np.linalg.cholesky(matrix)
            return matrix
    except (ValueError, np.linalg.LinAlgError):
        pass
    raise InputError(
        f"algo.weighting must be {count} positive numbers, one for each feature, "
        f"or a symmetric positive definite {count} by {count} matrix."
    )


def gram_matrix(model: Model, features: Features) -> Floats:
    """Return the mean of phi phi' over the state space, nudged to be positive definite."""
    count = model.simulator.afforded(GRAM_STATES, 2 * features.count)
    sample = dense(features.at(explored_states(model, count, stream(0, "gram"))))
    gram = sample.T @ sample / len(sample)
    return gram + np.diag(np.where(np.diag(gram) > 0, 1e-8 * np.diag(gram), 1 / len(sample)))


class Schedule(NamedTuple):
    """How the walk is cut into trajectories."""

    length: int  # of a trajectory
    starts: int = FROM_START
    forget: bool = False  # whether the sample means start again with each trajectory
    trace: float = 0.0


class Walk(NamedTuple):
    """Where the walk is, and its work space."""

    state: Ints
    successors: Array
    ahead: Floats  # the successors' features
    options: Options
    counts: Ints  # samples in the means, transitions simulated, steps since the last start
    rng: Stream
    border: Floats  # under average reward, the sums of e, of phi - phi' and of r: a row each


class TdLearner:
    """The compiled walk, with the fit that it feeds. It is greedy until told to `follow`."""

    def __init__(
        self,
        model: Model,
        features: Features,
        fit: Fit,
        update: Update,
        schedule: Schedule,
        rng: Stream,
    ) -> None:
        self.model = model
        self.features = features
        self.fit = fit
        self._schedule = schedule
        simulator = model.simulator
        actions = model.simulator.most_feasible
        code, self._features = features.program()
        # Unrolling costs a compilation for each size, which small tables do not repay.
        unrolled = features.count if isinstance(features, ProductFeatures) else None
        self._code = {**simulator.code, **code, **update_code(update, unrolled)}
        self._code[_AVERAGE] = model.criterion.kind == "average"
        if schedule.starts == WANDERED:
            self._code[explore] = wander
        self._walk = Walk(
            simulator.blank(1)[0],
            simulator.blank(actions),
            np.zeros((actions, features.count)),
            simulator.blank_options(),
            np.zeros(3, np.int64),
            rng,
            np.zeros((3, features.count)),
        )
        self._loop = specialise(_learn, {**self._code, _GREEDY: True})
        self._policy: Any = 0
        self.most_successors = actions  # that one step draws

    def follow(self, policy: StepPolicy) -> None:
        """Take this policy's actions instead of the best sampled one."""
        code, self._policy = policy.program(self.model)
        self._loop = specialise(_learn, {**self._code, **code, _GREEDY: False})
        self.most_successors = 1

    def advance(self, first: int, last: int) -> None:
        data = self.model.simulator.data
        discount = self.model.criterion.discount
        arguments = (self._features, self._policy, self._schedule, discount, self.fit, self._walk)
        self._loop(data, *arguments, first, last)

    @property
    def transitions(self) -> int:
        return int(self._walk.counts[_SIMULATED])

    def border(self) -> tuple[Floats, Floats, float]:
        """Return the means of e, of phi - phi' and of r, which bring the gain into C w = y."""
        eligibility, change, reward = self._walk.border / max(1, self._walk.counts[_IN_MEANS])
        return eligibility, change, reward[0]

    def values(self) -> LinearValues:
        return LinearValues(self.model, self.features, self.fit.weights.copy())

    def greedy(self) -> StepPolicy:
        return self.values().greedy()


def fitted_features(model: Model, setting: str | None, seed: int, samples: int) -> Features:
    """Return the chosen features, unless they are too many. A sample costs their number squared."""
    features = choose_features(model, setting, seed)
    work = f"Least squares in {features.count:,} features"
    most = max(FEW_FEATURES, math.isqrt(MOST_WORK // samples))
    if features.count > most:
        raise InputError(
            f"{work} would take too long: with {samples:,} samples, the limit is {most:,} "
            "features. Choose smaller algo.features, or fewer samples."
        )
    require_memory(100 * features.count**2, work)
    return features


def weight_metrics(model: Model, weights: Floats) -> dict[str, float]:
    listed = model.signed(weights) if len(weights) <= WEIGHTS_IN_TRACE else ()
    with np.errstate(over="ignore"):
        norm = float(np.sqrt(np.sum(weights**2)))
    return {"weight_norm": norm, **{f"weight_{k}": float(w) for k, w in enumerate(listed)}}


@compiled
def _restart(data: SimulatorData, features: Any, schedule: Schedule, fit: Fit, walk: Walk) -> None:
    if schedule.starts == FROM_START:
        begin(data, walk.rng, walk.state)
    else:
        explore(data, walk.rng, walk.state, walk.successors[0], walk.options)
    write_features(features, walk.state, 0, fit.here)
    fit.eligibility[:] = 0.0
    walk.counts[_SINCE_START] = 0


@compiled
def _learn(
    data: SimulatorData,
    features: Any,
    policy: Any,
    schedule: Schedule,
    discount: float,
    fit: Fit,
    walk: Walk,
    first: int,
    last: int,
) -> None:
    """Take the samples from `first` to `last`, and begin again where a trajectory ends."""
    left = -first % schedule.length  # steps to the end of this trajectory
    for _ in range(first, last):
        if left == 0 or has_ended(data.params, walk.state, 0):
            _restart(data, features, schedule, fit, walk)
            if left == 0 and schedule.forget:
                walk.counts[_IN_MEANS] = 0
        left = (left or schedule.length) - 1
        if has_ended(data.params, walk.state, 0):
            continue
        if _GREEDY:
            count = feasible(data.params, walk.state, 0, walk.options.ids)
        else:
            time = walk.counts[_SINCE_START]
            action = choose(policy, data.params, walk.state, time, walk.rng, walk.options)
            walk.options.ids[0] = action
            count = 1
        _take_sample(data, features, fit, walk, count, discount, schedule.trace)


@compiled
def _take_sample(
    data: SimulatorData,
    features: Any,
    fit: Fit,
    walk: Walk,
    count: int,
    discount: float,
    trace: float,
) -> None:
    """Try the first `count` options, and move with the best."""
    walk.counts[_IN_MEANS] += 1
    walk.counts[_SINCE_START] += 1
    share = 1 / walk.counts[_IN_MEANS]
    shared = prepare(fit, share, discount, discount * trace)
    best = -np.inf
    chosen = (-1, 0.0, 0.0, 0.0)
    for k in range(count):
        walk.counts[_SIMULATED] += 1
        reward = step(data.params, walk.state, 0, walk.options.ids[k], walk.rng, walk.successors[k])
        if (
            chosen[0] >= 0
            and reward == chosen[1]
            and same_state(walk.successors[k], walk.successors[chosen[0]])
        ):
            continue  # it would tie with the best so far
        write_features(features, walk.successors[k], 0, walk.ahead[k])
        for j in range(size(fit)):
            fit.changes[k, j] = fit.here[j] - walk.ahead[k, j]
        score, a, b = propose(fit, shared, k, reward, share, discount)
        if chosen[0] < 0 or score > best:
            best = score
            chosen = (k, reward, a, b)
    k, reward, a, b = chosen
    commit(fit, k, reward, a, b, share, discount)
    if _AVERAGE:
        walk.border[2, 0] += reward
        for j in range(size(fit)):
            walk.border[0, j] += fit.eligibility[j]
            walk.border[1, j] += fit.changes[k, j]
    copy(walk.successors[k], walk.state)
    copy(walk.ahead[k], fit.here)
