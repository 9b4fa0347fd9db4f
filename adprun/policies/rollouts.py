"""Following a policy on the simulator.

Path k takes the model's draws from one substream and the policy's from another, so policies that
are given the same stream meet the same luck, whatever the number of threads.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from adprun.compiling.linking import specialise
from adprun.compiling.loops import compiled
from adprun.compiling.streams import Stream, branch
from adprun.compiling.threads import in_parallel, thread_count
from adprun.core.arrays import Array, Bools, Floats, Ints, scratch
from adprun.core.criterion import Criterion
from adprun.core.monitor import Progress, unwatched
from adprun.models.model import Model
from adprun.models.simulator import (
    SimulatorData,
    action_count,
    begin,
    copy,
    final_reward,
    step,
)
from adprun.policies.acting import Actor, choose

STEPS_PER_CALL = 500_000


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
    late: Floats  # the part of each total that came in the second half of the counted steps

    @classmethod
    def blank(cls, paths: int) -> "Returns":
        return cls(*(np.zeros(paths, kind) for kind in (float, bool, float, int, float)))


class Walks(NamedTuple):
    """(paths, steps) records. The action is -1 once a path has ended."""

    states: Array
    actions: Ints
    rewards: Floats
    ends: Array  # the last state of each path
    final: Floats  # what it would be paid at a finite horizon


def plan_for(criterion: Criterion, max_steps: int, negligible: float = 1e-9) -> Plan:
    if criterion.kind == "finite":
        return Plan(criterion.horizon, criterion.discount, 0, criterion.discount**criterion.horizon)
    if criterion.kind == "discounted":
        needed = math.log(negligible) / math.log(max(criterion.discount, 1e-300))
        return Plan(min(max_steps, math.ceil(needed)), criterion.discount)
    return Plan(max_steps, skip=max_steps // 2 if criterion.kind == "average" else 0)


def simulate_returns(
    model: Model,
    policy: Actor,
    plan: Plan,
    paths: int,
    root: Stream,
    progress: Progress = unwatched,
    script: Stream | None = None,
) -> Returns:
    """With a script, the model takes its draws from there."""
    returns = Returns.blank(paths)
    threads = thread_count()
    runners = [
        _runner(model, policy, plan, root, returns, _walks(model, 0, 0), script)
        for _ in range(threads)
    ]
    size = max(1, min(STEPS_PER_CALL // plan.steps, math.ceil(paths / threads)))
    for first in range(0, paths, size * threads):
        cuts = [min(paths, first + k * size) for k in range(threads + 1)]
        shares = list(zip(runners, cuts, cuts[1:], strict=False))
        in_parallel(lambda share: share[0](share[1], share[2]), shares)
        progress(cuts[-1], paths)
    if model.criterion.kind == "average":
        returns.totals[:] /= plan.steps - plan.skip
    return returns


def walk(model: Model, policy: Actor, paths: int, steps: int, root: Stream) -> Walks:
    walks = _walks(model, paths, steps)
    returns = Returns.blank(paths)
    plan = Plan(steps, final_weight=float(steps == model.criterion.horizon))
    _runner(model, policy, plan, root, returns, walks)(0, paths)
    return walks


def explored_states(model: Model, count: int, rng: Stream) -> Array:
    """States from all over the state space."""
    return model.simulator.explored(count, rng)[0]


def _walks(model: Model, paths: int, steps: int) -> Walks:
    states = np.zeros((paths, steps, model.simulator.width), np.int64)
    return Walks(
        states,
        np.full((paths, steps), -1),
        np.zeros((paths, steps)),
        np.zeros((paths, states.shape[2]), np.int64),
        np.zeros(paths),
    )


def _runner(
    model: Model,
    policy: Actor,
    plan: Plan,
    root: Stream,
    returns: Returns,
    walks: Walks,
    script: Stream | None = None,
) -> Callable[[int, int], None]:
    simulator = model.simulator
    code, data = policy.program(model)
    loop = specialise(_follow, {**simulator.code, **code})
    nature = scratch(1, dtype=np.uint64) if script is None else script.copy()
    work = simulator.blank(2), scratch(simulator.actions), nature, scratch(1, dtype=np.uint64)
    arguments = simulator.data, data, policy.period, plan, root, work, returns, walks
    return lambda first, last: loop(*arguments, first, last)


@compiled
def _follow(
    simulator: SimulatorData,
    policy: Any,
    period: int,
    plan: Plan,
    root: Stream,
    work: tuple[Array, Floats, Stream, Stream],
    returns: Returns,
    walks: Walks,
    first: int,
    last: int,
) -> None:
    states, chances, nature, choices = work
    state, successor, middle = states[0], states[1], (plan.skip + plan.steps) // 2
    for path in range(first, last):
        branch(nature, root, 2 * path)
        branch(choices, root, 2 * path + 1)
        begin(simulator, nature, state)
        total, early, weight, largest, phase, taken = 0.0, 0.0, 1.0, 0.0, 0, 0
        for time in range(plan.steps):
            count = action_count(simulator.params, state)
            if count == 0:
                break
            action = choose(policy, simulator.params, state, count, phase, choices, chances)
            reward = step(simulator.params, state, action, nature, successor)
            if len(walks.actions) > 0:
                copy(state, walks.states[path, time])
                walks.actions[path, time], walks.rewards[path, time] = action, reward
            total += weight * reward if time >= plan.skip else 0.0
            early = total if time < middle else early
            weight, largest = weight * plan.discount, max(largest, abs(reward))
            state, successor, taken = successor, state, time + 1
            phase = phase + 1 if phase + 1 < period else 0
        final = final_reward(simulator.params, state) if plan.final_weight else 0.0
        total += plan.final_weight * final
        if len(walks.actions) > 0:
            copy(state, walks.ends[path])
            walks.final[path] = final
        returns.totals[path], returns.largest_rewards[path] = total, largest
        returns.steps[path], returns.late[path] = taken, total - early
        returns.unfinished[path] = action_count(simulator.params, state) > 0
