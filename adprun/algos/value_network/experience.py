"""Paths that go on from one generation to the next, and the Bellman residuals along them."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np

from adprun.compiling.linking import specialise
from adprun.compiling.loops import compiled
from adprun.compiling.streams import Stream, stream, uniform
from adprun.core.arrays import Array, Bools, Floats, Ints, scratch
from adprun.core.threads import in_parallel
from adprun.features.readings import reading_count, write_readings
from adprun.models.model import Model
from adprun.models.simulator import Options, SimulatorData, begin, copy, has_ended, step
from adprun.policies.foresight import (
    Foresight,
    foresight,
    state_worth,
    unbiased_worth,
    work_done,
)
from adprun.policies.greedy import Search, best_action, best_tried, search_for
from adprun.policies.policy import choose
from adprun.policies.stepping import StepPolicy
from adprun.policies.values import NetworkValues

SHARDS = 4  # of the paths. Each has its own random numbers, whichever thread takes it.
LEASH = 0.1  # the chance of starting again, at each step that a path has run away


class Manner(NamedTuple):
    """How the paths are to go."""

    exploring: float  # the chance of an action other than the best
    restarting: float  # the chance of going back to the start
    limits: Floats  # (2, coordinates): beyond these a path has run away
    is_guided: bool = False  # whether the best action is the guide's
    is_blind: bool = False  # whether exploring picks evenly; otherwise it favours good actions


class Steps(NamedTuple):
    """A row for each path, and a column for each step."""

    readings: Floats
    times: Ints  # -1 where no step was taken
    values: Floats  # V
    residuals: Floats  # Q of the best action, less V
    goes_on: Bools  # whether the next step is where the best action led
    ends: Bools  # whether the path ended with this step, before any horizon
    has_choice: Bools

    @classmethod
    def blank(cls, model: Model, paths: int, steps: int) -> Self:
        kinds = np.int64, float, float, bool, bool, bool
        readings = np.zeros((paths, steps, reading_count(model)))
        return cls._make([readings, *(np.zeros((paths, steps), kind) for kind in kinds)])


class _Shard(NamedTuple):
    states: Array  # a row for each path, and a spare one
    times: Ints  # -1 for a path that is to start
    stops: Ints  # the time at which its first episode is cut, so that the paths are out of step
    rng: Stream
    options: Options


class Paths:
    def __init__(self, model: Model, guide: StepPolicy, count: int, seed: int) -> None:
        self._model, self.count, self.work = model, count, 0.0
        simulator, each = model.simulator, count // SHARDS
        stops = np.linspace(0, model.criterion.horizon, count + 1)[1:].round().astype(np.int64)
        self._shards = [
            _Shard(
                simulator.blank(each + 1),
                np.full(each, -1),
                stops[k::SHARDS].copy(),
                scratch(1, dtype=np.uint64) + stream(seed, f"experience {k}"),
                simulator.blank_options(),
            )
            for k in range(SHARDS)
        ]
        blank = NetworkValues.zero(model)
        self._own = [(foresight(blank)[1], search_for(model)[1]) for _ in range(SHARDS)]
        self._guides = [guide.program(model)[1] for _ in range(SHARDS)]
        code = {**foresight(blank)[0], **search_for(model)[0], **guide.program(model)[0]}
        self._loop = specialise(_advance, code)

    def restart(self, count: int) -> None:
        """Only so many of them go on, from the start."""
        self.count = count
        stops = np.linspace(0, self._model.criterion.horizon, count + 1)[1:].round()
        for k, shard in enumerate(self._shards):
            shard.times[:], shard.stops[: count // SHARDS] = -1, stops[k::SHARDS]

    def advance(
        self,
        values: NetworkValues,
        manner: Manner,
        length: int,
        meanwhile: Callable[[], None] = lambda: None,
    ) -> Steps:
        model, each = self._model, self.count // SHARDS
        steps = Steps.blank(model, self.count, length)

        def share(k: int) -> float:
            if k < 0:
                meanwhile()
                return 0.0
            ahead, search = self._own[k]
            ahead.keys[:], ahead.counts[:] = 0, 0
            ahead = ahead._replace(values=values.program()[1])
            out = Steps._make(column[k * each : (k + 1) * each] for column in steps)
            own = ahead, search, self._guides[k], manner, self._shards[k]
            self._loop(model.simulator.data, *own, out)
            return work_done(ahead, values) + out.times.size

        self.work += sum(in_parallel(share, range(-1, SHARDS)))
        return steps


@compiled
def _advance(
    simulator: SimulatorData,
    ahead: Foresight,
    search: Search,
    guide: Any,
    manner: Manner,
    shard: _Shard,
    out: Steps,
) -> None:
    params, rng, successor = simulator.params, shard.rng, shard.states[-1]
    for path in range(len(out.times)):
        state, time = shard.states[path], shard.times[path]
        for k in range(out.times.shape[1]):
            if time < 0:
                begin(simulator, rng, state)
                time = -1 if has_ended(params, state, 0) else 0
            out.times[path, k] = time
            if time < 0:
                continue
            write_readings(params, state, time, manner.limits.shape[1], out.readings[path, k])
            best = best_action(ahead, search, params, state, time)
            if manner.is_guided:
                best = choose(guide, params, state, time, rng, shard.options)
            value = state_worth(ahead, state, time)
            out.values[path, k], out.has_choice[path, k] = value, search.number_tried[0] > 1
            out.residuals[path, k] = unbiased_worth(ahead, state, time, best, rng) - value
            is_exploring = uniform(rng) < manner.exploring
            action = _explored(search, manner.is_blind, rng) if is_exploring else best
            step(params, state, time, action, rng, successor)
            copy(successor, state)
            time += 1
            is_over = time == simulator.horizon or time == shard.stops[path]
            out.ends[path, k] = not is_over and has_ended(params, state, time)
            chance = (
                LEASH if _has_run_away(out.readings[path, k], manner.limits) else manner.restarting
            )
            if is_over or out.ends[path, k] or uniform(rng) < chance:
                time, shard.stops[path] = -1, 0
            out.goes_on[path, k] = action == best and time > 0
        shard.times[path] = time


@compiled
def _explored(search: Search, is_blind: bool, rng: Stream) -> int:
    """Of the n actions that were tried, the one whose rank is n to a uniform power."""
    count = search.number_tried[0]
    if is_blind:
        return int(search.tried[int(uniform(rng) * count)])
    for _ in range(min(int(count ** uniform(rng)), count - 1)):
        search.worths[best_tried(search)] = -np.inf
    return int(search.tried[best_tried(search)])


@compiled
def _has_run_away(readings: Floats, limits: Floats) -> bool:
    for j in range(limits.shape[1]):  # noqa: SIM110 - numba has no generators
        if not limits[0, j] <= readings[j] <= limits[1, j]:
            return True
    return False
