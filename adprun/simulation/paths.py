"""Following a policy on the simulator.

Path k takes the model's draws from one substream and the policy's from another, so policies that
are given the same stream meet the same luck, whatever the number of threads.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from adprun.compiling.linking import specialise
from adprun.compiling.loops import compiled
from adprun.compiling.streams import Stream, branch
from adprun.compiling.threads import in_parallel, thread_count
from adprun.core.arrays import Array, Bools, Floats, Ints, scratch
from adprun.core.environment import Criterion
from adprun.core.monitor import Progress, unwatched
from adprun.models.model import Model
from adprun.models.simulator import (
    Options,
    SimulatorData,
    begin,
    copy,
    final_reward,
    has_ended,
    step,
)
from adprun.policies.policy import Actor, choose

STEPS_PER_CALL = 500_000
BLOCKS = 20  # into which a path is cut, to see whether an average has settled


class Plan(NamedTuple):
    """A path's return is the sum of discount**t times the reward, over skip <= t < steps."""

    steps: int
    discount: float = 1.0
    skip: int = 0
    final_weight: float = 0.0  # of what the last state is paid at a finite horizon


class Returns(NamedTuple):
    totals: Floats
    unfinished: Bools
    largest_rewards: Floats
    steps: Ints
    blocks: Floats  # (paths, BLOCKS) sums of rewards, the warm-up's too; or no rows

    @classmethod
    def blank(cls, paths: int, in_blocks: bool = False) -> "Returns":
        own: Any = [np.zeros(paths, kind) for kind in (float, bool, float, int)]
        return cls._make([*own, np.zeros((paths * in_blocks, BLOCKS))])


class Walks(NamedTuple):
    """(paths, records) of the first paths, at rising times. The action is -1 once one has ended."""

    times: Ints
    states: Array
    actions: Ints
    rewards: Floats
    ends: Array  # the last state of each path
    final: Floats  # what it would be paid at a finite horizon

    @classmethod
    def at(cls, model: Model, times: Ints) -> "Walks":
        paths, width = len(times), model.simulator.width
        return cls(
            np.array(times, np.int64, order="C"),
            np.zeros((*times.shape, width), np.int64),
            np.full(times.shape, -1),
            np.zeros(times.shape),
            np.zeros((paths, width), np.int64),
            np.zeros(paths),
        )


class Origins(NamedTuple):
    """Where and when each path is taken up, and for how long. With no rows, all are whole."""

    states: Array
    times: Ints
    span: int
    seeds: Stream  # if any, of the model's draws; they are left where the paths end


_FROM_THE_START = Origins(
    np.zeros((0, 1), np.int64), np.zeros(0, np.int64), 0, np.zeros(0, np.uint64)
)


def plan_for(criterion: Criterion, max_steps: int, negligible: float = 1e-9) -> Plan:
    if criterion.kind == "finite":
        return Plan(criterion.horizon, criterion.discount, 0, criterion.discount**criterion.horizon)
    if criterion.kind == "discounted":
        needed = math.log(negligible) / math.log(max(criterion.discount, 1e-300))
        return Plan(min(max_steps, math.ceil(needed)), criterion.discount)
    return Plan(max_steps, skip=max_steps // 2 if criterion.kind == "average" else 0)


def block_edges(steps: int) -> Ints:
    return steps * np.arange(BLOCKS + 1) // BLOCKS


def simulate_returns(
    model: Model,
    policy: Actor,
    plan: Plan,
    paths: int,
    root: Stream,
    progress: Progress = unwatched,
    script: Stream | None = None,
    walks: Walks | None = None,
    origins: Origins = _FROM_THE_START,
    world: Any = None,
) -> Returns:
    """With a script, the model takes its draws from there.

    A `world` stands for the model's `params` in its steps; the policy goes on believing those.
    """
    averaged = model.criterion.kind == "average" and not len(origins.times)
    returns, threads = Returns.blank(paths, averaged), thread_count()
    records = Walks.at(model, np.zeros((0, 0), np.int64)) if walks is None else walks
    runners = [
        _runner(model, policy, world, script, plan, root, origins, returns, records)
        for _ in range(threads)
    ]
    size = max(1, min(STEPS_PER_CALL // (origins.span or plan.steps), math.ceil(paths / threads)))
    for first in range(0, paths, size * threads):
        cuts = [min(paths, first + k * size) for k in range(threads + 1)]
        shares = list(zip(runners, cuts, cuts[1:], strict=False))
        in_parallel(lambda share: share[0](share[1], share[2]), shares)
        progress(cuts[-1], paths)
    if averaged:
        returns.totals[:] /= plan.steps - plan.skip
    return returns


def walk(model: Model, policy: Actor, paths: int, steps: int, root: Stream) -> Walks:
    walks = Walks.at(model, np.tile(np.arange(steps), (paths, 1)))
    plan = Plan(steps, final_weight=float(steps == model.criterion.horizon))
    arguments = plan, root, _FROM_THE_START, Returns.blank(paths), walks
    _runner(model, policy, None, None, *arguments)(0, paths)
    return walks


def explored_states(model: Model, count: int, rng: Stream) -> Array:
    """States from all over the state space."""
    return model.simulator.explored(count, rng).states


def _runner(
    model: Model, policy: Actor, world: Any, script: Stream | None, *arguments: Any
) -> Callable[[int, int], None]:
    simulator = model.simulator
    code, data = policy.program(model)
    loop = specialise(_follow, {**simulator.code, **code})
    nature = scratch(1, dtype=np.uint64) if script is None else script.copy()
    work = simulator.blank(2), simulator.blank_options(), nature, scratch(1, dtype=np.uint64)
    world = simulator.params if world is None else world
    return partial(loop, simulator.data, world, data, work, *arguments)


@compiled
def _follow(
    simulator: SimulatorData,
    world: Any,
    policy: Any,
    work: tuple[Array, Options, Stream, Stream],
    plan: Plan,
    root: Stream,
    origins: Origins,
    returns: Returns,
    walks: Walks,
    first: int,
    last: int,
) -> None:
    states, options, nature, choices = work
    state, successor = states[0], states[1]
    for path in range(first, last):
        branch(nature, root, 2 * path)
        branch(choices, root, 2 * path + 1)
        begins, ends = 0, plan.steps
        if len(origins.times):
            copy(origins.states[path], state)
            begins, ends = origins.times[path], min(ends, origins.times[path] + origins.span)
        else:
            begin(simulator, nature, state)
        if len(origins.seeds):
            nature.flat[0] = origins.seeds[path]
        total, weight, largest = 0.0, plan.discount ** float(begins), 0.0
        time, record, block, summed = begins, 0, 0, 0.0
        due = _due(walks, path, record)
        edge = plan.steps // BLOCKS if len(returns.blocks) else ends
        while time < ends and not has_ended(simulator.params, state, time):
            action = choose(policy, simulator.params, state, time, choices, options)
            reward = step(world, state, time, action, nature, successor)
            while time == due:
                copy(state, walks.states[path, record])
                walks.actions[path, record], walks.rewards[path, record] = action, reward
                record += 1
                due = _due(walks, path, record)
            while time == edge:
                returns.blocks[path, block], summed, block = summed, 0.0, block + 1
                edge = plan.steps * (block + 1) // BLOCKS
            total += weight * reward if time >= plan.skip else 0.0
            summed += reward
            weight *= plan.discount
            largest = max(largest, abs(reward))
            state, successor, time = successor, state, time + 1
        final = final_reward(simulator.params, state) if plan.final_weight else 0.0
        total += plan.final_weight * final
        if path < len(walks.ends):
            copy(state, walks.ends[path])
            walks.final[path] = final
        if len(returns.blocks):
            returns.blocks[path, block] = summed
        if len(origins.seeds):
            origins.seeds[path] = nature.flat[0]
        returns.totals[path], returns.largest_rewards[path] = total, largest
        returns.steps[path] = time - begins
        returns.unfinished[path] = not has_ended(simulator.params, state, time)


@compiled
def _due(walks: Walks, path: int, record: int) -> int:
    """The time of a path's next record, or -1."""
    is_wanted = path < len(walks.times) and record < walks.times.shape[1]
    return int(walks.times[path, record]) if is_wanted else -1
