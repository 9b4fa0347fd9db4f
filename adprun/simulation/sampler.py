"""Many paths that step together, for methods that are written in plain NumPy.

A learner sees only rewards and states, so the rest of the objective is put in those terms:

    a terminal reward       is added to the last step's, discounted as the criterion would
    a dead end              ends the path, with the large penalty that the model gives learners
    the horizon             ends the path
    a path with no end      starts afresh now and then, and is not said to have ended

So the discounted sum of one path's rewards has the policy's value as its mean.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from adprun.compiling.loops import compiled
from adprun.compiling.streams import Stream, stream, uniform
from adprun.core.arrays import Array, Bools, Floats, Ints, largest
from adprun.core.errors import InfeasibleError, InputError, require_memory
from adprun.core.samples import USUAL_SAMPLES, meter
from adprun.core.settings import Count, Natural, checked
from adprun.features.batches import Batches
from adprun.models.faults import FaultError
from adprun.models.model import Model, register_sampler
from adprun.models.simulator import (
    SimulatorData,
    begin,
    copy,
    end_penalty,
    final_reward,
    has_ended,
    step,
)

# A discounted path lasts this many times 1 / (1 - discount), and one with no discount this many
# steps. Longer paths see more of the long run, and less of the states near the start.
DISCOUNTED_SPANS = 5
UNDISCOUNTED_STEPS = 1_000
# A start that has ended already is drawn again, at most this often.
START_TRIES = 100_000
# A table's reward of minus infinity becomes this many times its largest finite one.
RUIN = -1_000
# However costly a step is, a method with no budget gets this many samples.
FEWEST_SAMPLES = 10_000

ALWAYS_ENDED = "The process has ended before its first step, so there is nothing to sample."

Found = TypeVar("Found")


class Episodes(NamedTuple):
    """How a learner's paths are paid and cut."""

    discount: float
    worst: float  # the least that a reward may be
    length: float  # after which a path that has not ended is cut; infinite under a horizon

    @classmethod
    def of(cls, model: Model) -> "Episodes":
        criterion = model.criterion
        length = math.inf if criterion.horizon else UNDISCOUNTED_STEPS
        if criterion.kind == "discounted":
            length = math.ceil(round(DISCOUNTED_SPANS / (1 - criterion.discount), 6))
        worst = -math.inf
        if Batches.of(model).is_table and model.is_ruinous:
            rewards = model.table.mdp.reward
            worst = RUIN * (largest(rewards[np.isfinite(rewards)]) or 1.0)
        return cls(discount=float(criterion.discount), worst=float(worst), length=float(length))


class _Moves(NamedTuple):
    """What one step of all the paths came to."""

    rewards: Floats
    successors: Array
    ended: Bools
    restarted: Bools


class Sampler:
    """Paths that step together. `Model.sampler` describes it for users.

    Attributes:
        actions: How many the model has. They are numbered from 0.
        restarted: Which paths began afresh at the latest step, whether or not they had ended.
        samples: The transitions that it has simulated.
    """

    def __init__(self, model: Model, seed: int, paths: int) -> None:
        self._model = model
        self._batches = Batches.of(model)
        self._episodes = Episodes.of(model)
        self._rng = stream(checked("The sampler's seed", seed, Natural), "sampler")
        self._paths = checked("The sampler's paths", paths, Count)
        self.actions = self._batches.actions
        self.samples = 0
        size = self._paths * (self.actions + 32 * model.simulator.width)
        require_memory(size, f"A sampler of {self._paths:,} paths")
        self._rows = np.arange(self._paths)
        current = meter()
        current.batch = max(current.batch, self._paths)
        current.usual = model.simulator.afforded(USUAL_SAMPLES, FEWEST_SAMPLES)
        self.reset()

    def __len__(self) -> int:
        return self._paths

    @property
    def states(self) -> Floats:
        """A row for each path: the state's coordinates, and then those of its world."""
        return self._batches.states(self._vectors)

    @property
    def stages(self) -> Ints:
        """Each path's stage under a finite horizon; otherwise zeros."""
        return self._stages.copy()

    @property
    def allowed(self) -> Bools:
        """Which actions each path may take now, with a row a path and a column an action."""
        return self._allowed.copy()

    @property
    def state_count(self) -> int:
        """How many different numbers `index` gives."""
        return self._batches.state_count

    def step(self, actions: Any) -> tuple[Floats, Floats, Bools]:
        """Take an action on each path. Return the rewards, the next states, and which have ended.

        The next states are those that the actions led to, even where a path then starts afresh.
        """
        ids = self._feasible(actions)
        meter().count(self._paths)
        self.samples += self._paths
        simulator = self._model.simulator
        moves = _Moves(
            rewards=np.empty(self._paths),
            successors=np.empty_like(self._vectors),
            ended=np.empty(self._paths, bool),
            restarted=np.empty(self._paths, bool),
        )
        paths = self._vectors, self._stages, self._rng
        self._call(simulator.checked(_step_all), simulator.data, self._episodes, *paths, ids, moves)
        self._allowed = self._call(self._batches.allowed, self._vectors, self._stages)
        self.restarted = moves.restarted
        return moves.rewards, self._batches.states(moves.successors), moves.ended

    def reset(self, states: Any = None, stages: Any = None) -> Floats:
        """Put every path at a fresh start, or at these states. Return the states."""
        simulator = self._model.simulator
        times = self._batches.stages(stages, self._paths)
        if states is None:
            if times.any():
                raise InputError("reset takes stages only together with states.")
            vectors = np.zeros((self._paths, simulator.width), np.int64)
            if not self._call(simulator.checked(_begin_all), simulator.data, self._rng, vectors):
                raise InputError(ALWAYS_ENDED)
        else:
            rows = self._batches.checked(np.atleast_2d(states))
            if len(rows) not in (1, self._paths):
                raise InputError(f"reset takes one state, or {self._paths}; not {len(rows)}.")
            rows = np.broadcast_to(rows, (self._paths, rows.shape[1]))
            vectors = np.array(self._batches.vectors(rows, times), np.int64, order="C")
        allowed = self._call(self._batches.allowed, vectors, times)
        if not (is_live := allowed.any(axis=1)).all():
            state = self._batches.shown(vectors[is_live.argmin()])
            raise InputError(f"A path cannot start in state {state}, which allows no action.")
        self._vectors = vectors
        self._stages = times
        self._allowed = allowed
        self.restarted = np.ones(self._paths, bool)
        return self.states

    def allowed_in(self, states: Any, stages: Any = None) -> Bools:
        """Return which actions these states allow. One where a path has ended allows none."""
        rows = self._batches.checked(states)
        times = self._batches.stages(stages, len(rows))
        return self._call(self._batches.allowed, self._batches.vectors(rows, times), times)

    def features(self, states: Any, stages: Any = None) -> Floats:
        """Return a row of the model's default features for each state."""
        return self._call(self._batches.features, states, stages)

    def index(self, states: Any) -> Ints:
        """Return each state's number, on a model whose states can be listed."""
        return self._call(self._batches.index, states)

    def _feasible(self, actions: Any) -> Ints:
        """Return the actions as the simulator takes them, unless some path may not take its own."""
        given = np.asarray(actions)
        if given.shape != (self._paths,) and (given.ndim or self._paths > 1):
            raise InputError(
                f"step takes one action for each of the {self._paths} path(s), not an array of "
                f"shape {given.shape}."
            )
        given = given.reshape(-1)
        if given.dtype.kind not in "biuf" or (given.dtype.kind == "f" and (given % 1 != 0).any()):
            raise InputError(f"An action is a whole number from 0 to {self.actions - 1}.")
        ids = given.astype(np.int64)
        if ids.min() < 0 or ids.max() >= self.actions:
            path = int(((ids < 0) | (ids >= self.actions)).argmax())
            fault = f"there is no action {ids[path]}; they run from 0 to {self.actions - 1}"
        elif not (is_allowed := self._allowed[self._rows, ids]).all():
            path = int(is_allowed.argmin())
            label = self._model.simulator.action_labels[ids[path]]
            fault = f"action number {ids[path]}, {label!r}, is not feasible; choose among `allowed`"
        else:
            return ids
        stage = f" at stage {self._stages[path]}" * (self._model.criterion.horizon > 0)
        state = self._batches.shown(self._vectors[path])
        raise InfeasibleError(f"In state {state}{stage}, on path {path}, {fault}.")

    def _call(self, function: Callable[..., Found], *arguments: Any) -> Found:
        """Call what runs the model's code, with any failure there put in the user's terms."""
        try:
            return function(*arguments)
        except FaultError as fault:
            raise self._model.explained(fault) from None


register_sampler(Sampler)


@compiled
def begin_live(data: SimulatorData, rng: Stream, state: Ints) -> bool:
    """Draw a start at which the process has not ended, and return whether one was found."""
    for _ in range(START_TRIES):
        begin(data, rng, state)
        if not has_ended(data.params, state, 0):
            return True
    return False


@compiled
def learners_step(
    data: SimulatorData,
    episodes: Episodes,
    state: Ints,
    stage: int,
    action: int,
    rng: Stream,
    successor: Ints,
) -> tuple[float, bool]:
    """Take one step. Return its reward as the module describes it, and whether it is the last."""
    reward = step(data.params, state, stage, action, rng, successor)
    next_stage = stage + 1 if data.horizon else 0
    is_last = 0 < data.horizon <= next_stage
    if has_ended(data.params, successor, next_stage):
        is_last = True
        reward += episodes.discount * end_penalty(data.params, successor, next_stage)
    if is_last and data.horizon:
        weight = episodes.discount ** float(data.horizon - stage)
        reward += weight * final_reward(data.params, successor)
    return max(reward, episodes.worst), is_last


@compiled
def _begin_all(data: SimulatorData, rng: Stream, vectors: Array) -> bool:
    found = True
    for path in range(len(vectors)):
        found = found and begin_live(data, rng, vectors[path])
    return found


@compiled
def _step_all(
    data: SimulatorData,
    episodes: Episodes,
    vectors: Array,
    stages: Ints,
    rng: Stream,
    actions: Ints,
    out: _Moves,
) -> None:
    """Move every path, and start afresh those that end or are cut.

    Cuts come at random, or all the paths would be near the start at the same time.
    """
    for path in range(len(vectors)):
        state = vectors[path]
        successor = out.successors[path]
        reward, is_last = learners_step(
            data, episodes, state, stages[path], actions[path], rng, successor
        )
        out.rewards[path] = reward
        out.ended[path] = is_last
        out.restarted[path] = is_last or uniform(rng) * episodes.length < 1
        if out.restarted[path]:
            begin_live(data, rng, state)
            stages[path] = 0
        else:
            copy(successor, state)
            stages[path] += data.horizon > 0
