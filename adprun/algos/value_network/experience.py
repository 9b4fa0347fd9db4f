"""Paths that go on from one generation to the next, and the Bellman residuals along them.

At each step a path notes V(x), and the residual Q(x, a) - V(x) of the greedy action a. It then
takes that action, or now and then another, to explore. The paths are cut into *shards*, each with
its own random numbers, so that the result is the same whichever thread takes a shard.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from adprun.compiling.linking import specialise
from adprun.compiling.loops import compiled
from adprun.compiling.streams import Stream, stream, uniform
from adprun.core.arrays import Array, Bools, Floats, Ints, scratch
from adprun.core.samples import meter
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

# More shards could use more threads, but each remembers its own values, and so repeats more work.
SHARDS = 4
# The chance of starting again, at each step that a path has run away. Less lets it learn further
# out, at the price of time in states that a good policy never meets.
LEASH = 0.1


class Behaviour(NamedTuple):
    """How the paths are to go: the behaviour policy, as against the greedy one that is learned."""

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
        shape = paths, steps
        return cls(
            readings=np.zeros((*shape, reading_count(model))),
            times=np.zeros(shape, np.int64),
            values=np.zeros(shape),
            residuals=np.zeros(shape),
            goes_on=np.zeros(shape, bool),
            ends=np.zeros(shape, bool),
            has_choice=np.zeros(shape, bool),
        )


class _Shard(NamedTuple):
    states: Array  # a row for each path, and a spare one
    times: Ints  # -1 for a path that is to start
    stops: Ints  # the time at which its first episode is cut, so that the paths are out of step
    rng: Stream
    options: Options


class Paths:
    """Some paths, each left where its last step took it.

    Args:
        model: What they follow.
        guide: The starting policy, which the paths can be told to follow.
        count: How many there are, which is a multiple of `SHARDS`.
        seed: Fixes their random numbers.
    """

    def __init__(self, model: Model, guide: StepPolicy, count: int, seed: int) -> None:
        self._model = model
        self.work = 0.0
        simulator = model.simulator
        size = count // SHARDS
        self._shards = [
            _Shard(
                states=simulator.blank(size + 1),
                times=np.zeros(size, np.int64),
                stops=np.zeros(size, np.int64),
                rng=scratch(1, dtype=np.uint64) + stream(seed, f"experience {number}"),
                options=simulator.blank_options(),
            )
            for number in range(SHARDS)
        ]
        self.restart(count)
        blank = NetworkValues.zero(model)
        self._foresights = [foresight(blank)[1] for _ in range(SHARDS)]
        self._searches = [search_for(model)[1] for _ in range(SHARDS)]
        self._guides = [guide.program(model)[1] for _ in range(SHARDS)]
        code = {**foresight(blank)[0], **search_for(model)[0], **guide.program(model)[0]}
        self._loop = specialise(_advance, code)

    def restart(self, count: int) -> None:
        """Send the paths back to the start, and keep only so many of them."""
        self.count = count
        stops = np.linspace(0, self._model.criterion.horizon, count + 1)[1:].round()
        for number, shard in enumerate(self._shards):
            shard.times[:] = -1
            shard.stops[: count // SHARDS] = stops[number::SHARDS]

    def advance(
        self,
        values: NetworkValues,
        behaviour: Behaviour,
        length: int,
        meanwhile: Callable[[], None] = lambda: None,
    ) -> Steps:
        """Take every path so many steps further, while one thread does the task `meanwhile`."""
        meter().count(self.count * length)
        steps = Steps.blank(self._model, self.count, length)
        tasks: list[Callable[[], float | None]] = [meanwhile]
        tasks += [partial(self._advance_shard, k, values, behaviour, steps) for k in range(SHARDS)]
        self.work += sum(work or 0.0 for work in in_parallel(lambda task: task(), tasks))
        return steps

    def _advance_shard(
        self, number: int, values: NetworkValues, behaviour: Behaviour, steps: Steps
    ) -> float:
        """Fill one shard's rows of the steps, and return the work that it took."""
        ahead = self._foresights[number]._replace(values=values.program()[1])
        ahead.keys[:] = 0  # what it remembers is of an older network
        ahead.counts[:] = 0
        size = self.count // SHARDS
        rows = Steps._make(column[number * size : (number + 1) * size] for column in steps)
        self._loop(
            self._model.simulator.data,
            ahead,
            self._searches[number],
            self._guides[number],
            behaviour,
            self._shards[number],
            rows,
        )
        return work_done(ahead, values) + rows.times.size


@compiled
def _advance(
    simulator: SimulatorData,
    ahead: Foresight,
    search: Search,
    guide: Any,
    behaviour: Behaviour,
    shard: _Shard,
    out: Steps,
) -> None:
    """Take each of a shard's paths a step further for each column of `out`, and fill that in."""
    params = simulator.params
    rng = shard.rng
    successor = shard.states[-1]
    coordinates = behaviour.limits.shape[1]
    for path in range(len(out.times)):
        state = shard.states[path]
        time = shard.times[path]
        for k in range(out.times.shape[1]):
            if time < 0:
                begin(simulator, rng, state)
                time = -1 if has_ended(params, state, 0) else 0
            out.times[path, k] = time
            if time < 0:
                continue

            write_readings(params, state, time, coordinates, out.readings[path, k])
            best = best_action(ahead, search, params, state, time)
            if behaviour.is_guided:
                best = choose(guide, params, state, time, rng, shard.options)
            value = state_worth(ahead, state, time)
            out.values[path, k] = value
            out.has_choice[path, k] = search.number_tried[0] > 1
            out.residuals[path, k] = unbiased_worth(ahead, state, time, best, rng) - value

            is_exploring = uniform(rng) < behaviour.exploring
            action = _explored(search, behaviour.is_blind, rng) if is_exploring else best
            step(params, state, time, action, rng, successor)
            copy(successor, state)
            time += 1

            is_over = time == simulator.horizon or time == shard.stops[path]
            out.ends[path, k] = not is_over and has_ended(params, state, time)
            has_run_away = _has_run_away(out.readings[path, k], behaviour.limits)
            restarting = LEASH if has_run_away else behaviour.restarting
            if is_over or out.ends[path, k] or uniform(rng) < restarting:
                time = -1
                shard.stops[path] = 0
            out.goes_on[path, k] = action == best and time > 0
        shard.times[path] = time


@compiled
def _explored(search: Search, is_blind: bool, rng: Stream) -> int:
    """Return one of the n actions that were just tried, to explore with.

    Unless it is blind, the action's rank is n to a uniform power, which favours the better ones.
    """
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
