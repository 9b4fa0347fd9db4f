"""A model as a Gymnasium environment, for agents from other libraries.

It is one path of `sampler`, with two differences that Gymnasium's agents expect. An episode is cut
after a fixed number of steps. And an infeasible action is no error: the feasible one with the
nearest number is taken. `policies.batched.AgentPolicy` does the same, so the policy that is scored
is the one that was trained.
"""

from typing import Any, NamedTuple

import gymnasium
import numpy as np

from adprun.compiling.loops import compiled
from adprun.compiling.sharing import with_first_arguments
from adprun.compiling.streams import Stream, stream
from adprun.core.arrays import Array, Bools, Floats, Ints
from adprun.core.errors import InputError
from adprun.core.samples import meter
from adprun.features.batches import Batches
from adprun.models.faults import FaultError
from adprun.models.model import Model
from adprun.models.simulator import SimulatorData, copy, feasible, is_candidate, write_coordinates
from adprun.simulation.sampler import ALWAYS_ENDED, Episodes, begin_live, learners_step


class _Path(NamedTuple):
    """The episode's state, with work space."""

    vectors: Array  # the present state and the next
    rng: Stream
    ids: Ints
    places: Floats  # a table's rows of coordinates; none for a model with its own step
    observation: Array


class ModelEnv(gymnasium.Env):  # type: ignore[misc]
    """`adprun.to_gym` describes it for users."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._batches = batches = Batches.of(model)
        simulator = model.simulator
        episodes = Episodes.of(model)
        width = batches.width + (simulator.horizon > 0)
        most = np.finfo(np.float32).max
        self.observation_space = gymnasium.spaces.Box(-most, most, (width,), np.float32)
        self.action_space = gymnasium.spaces.Discrete(batches.actions)
        self._path = _Path(
            vectors=np.zeros((2, simulator.width), np.int64),
            rng=np.zeros(1, np.uint64),
            ids=simulator.blank_options().ids,
            places=batches.places if batches.is_table else np.zeros((0, 0)),
            observation=np.zeros(width, np.float32),
        )
        self._longest = episodes.length
        self._steps: int | None = None  # of this episode, if one is under way
        self._begin = simulator.checked(_begin)
        first = simulator.data, episodes, self._path
        self._step = with_first_arguments(simulator.checked(_step), first, (0, 0))
        self._is_seeded = False
        meter().batch = max(1, meter().batch)

    def reset(
        self, *, seed: int | None = None, options: Any = None
    ) -> tuple[Array, dict[str, Any]]:
        super().reset(seed=seed)
        path = self._path
        if seed is not None or not self._is_seeded:
            path.rng[:] = stream(int(self.np_random.integers(2**63)), "gym")
            self._is_seeded = True
        try:
            has_begun = self._begin(self._model.simulator.data, path)
        except FaultError as fault:
            raise self._model.explained(fault) from None
        if not has_begun:
            raise InputError(ALWAYS_ENDED)
        self._steps = 0
        return path.observation.copy(), {}

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        steps = self._steps
        if steps is None:
            raise InputError("No episode is under way; call reset.")
        wanted = int(action)
        if wanted != action or not 0 <= wanted < self._batches.actions:
            last = self._batches.actions - 1
            raise InputError(f"An action is a whole number from 0 to {last}, not {action!r}.")
        meter().count(1)
        try:
            reward, has_ended, taken = self._step(steps, wanted)
        except FaultError as fault:
            raise self._model.explained(fault) from None
        steps += 1
        self._steps = None if has_ended else steps
        is_cut = steps >= self._longest and not has_ended
        info = {} if taken == wanted else {"action_taken": taken}
        return self._path.observation.copy(), reward, has_ended, is_cut, info

    def action_masks(self) -> Bools:
        """Return which actions are feasible now. Between episodes all are, as agents need one."""
        if self._steps is None:
            return np.ones(self._batches.actions, bool)
        stages = self._batches.stages(self._steps, 1)
        return self._batches.allowed(self._path.vectors[:1], stages)[0]


@compiled
def _observe(data: SimulatorData, path: _Path, stage: int) -> None:
    """Write what `Batches.observations` gives for the present state."""
    state = path.vectors[0]
    if len(path.places):
        copy(path.places[state[0]], path.observation)
    else:
        write_coordinates(data.params, state, path.observation)
    if data.horizon:
        path.observation[-1] = stage


@compiled
def _begin(data: SimulatorData, path: _Path) -> bool:
    has_begun = begin_live(data, path.rng, path.vectors[0])
    _observe(data, path, 0)
    return has_begun


@compiled
def _step(
    data: SimulatorData, episodes: Episodes, path: _Path, steps: int, wanted: int
) -> tuple[float, bool, int]:
    """Return the reward, whether the episode has ended, and the action that was taken."""
    state = path.vectors[0]
    successor = path.vectors[1]
    stage = steps if data.horizon else 0
    taken = wanted
    if not is_candidate(data.params, state, stage, wanted):
        least = np.inf
        for k in range(feasible(data.params, state, stage, path.ids)):
            distance = abs(path.ids[k] - wanted + 0.25)  # so that a tie goes to the lower
            if distance < least:
                least = distance
                taken = path.ids[k]
    reward, has_ended = learners_step(data, episodes, state, stage, taken, path.rng, successor)
    copy(successor, state)
    _observe(data, path, stage + 1)
    return reward, has_ended, taken
