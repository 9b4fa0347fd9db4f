"""Following a policy on the simulator.

Path k takes the model's draws from one substream and the policy's from another, so policies that
are given the same stream meet the same luck, whatever the number of threads.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from adprun.compiling.linking import compiled, specialise
from adprun.compiling.streams import Stream, branch
from adprun.compiling.threads import in_parallel, thread_count
from adprun.core.arrays import Array, Bools, Floats, Ints, scratch
from adprun.core.criterion import Criterion
from adprun.models.model import Model
from adprun.models.simulator import SimulatorData, action_count, begin, copy, explore, step
from adprun.policies.stepping import StepPolicy, choose

STEPS_PER_CALL = 500_000


class Plan(NamedTuple):
    """A path's return is the sum of discount**t times the reward, over skip <= t < steps."""

    steps: int
    discount: float = 1.0
    skip: int = 0


class Returns(NamedTuple):
    totals: Floats
    unfinished: Bools
    largest_rewards: Floats
    steps: Ints

    @classmethod
    def blank(cls, paths: int) -> "Returns":
        return cls(np.zeros(paths), np.zeros(paths, bool), np.zeros(paths), np.zeros(paths, int))


class Walks(NamedTuple):
    """(paths, steps) records. The action is -1 once a path has ended."""

    states: Array
    actions: Ints
    rewards: Floats


def plan_for(criterion: Criterion, max_steps: int, negligible: float = 1e-9) -> Plan:
    if criterion.kind == "finite":
        return Plan(criterion.horizon, criterion.discount)
    if criterion.kind == "discounted":
        needed = math.log(negligible) / math.log(max(criterion.discount, 1e-300))
        return Plan(min(max_steps, math.ceil(needed)), criterion.discount)
    return Plan(max_steps, skip=max_steps // 2 if criterion.kind == "average" else 0)


def simulate(
    model: Model,
    policy: StepPolicy,
    plan: Plan,
    paths: int,
    root: Stream,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> Returns:
    returns = Returns.blank(paths)
    threads = thread_count()
    runners = [
        _runner(model, policy, plan, root, returns, _walks(model, 0, 0)) for _ in range(threads)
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


def walk(model: Model, policy: StepPolicy, paths: int, steps: int, root: Stream) -> Walks:
    walks = _walks(model, paths, steps)
    returns = Returns.blank(paths)
    _runner(model, policy, Plan(steps), root, returns, walks)(0, paths)
    return walks


def explored_states(model: Model, count: int, rng: Stream) -> Array:
    """States from all over the state space."""
    simulator = model.simulator
    states = simulator.blank(count + 1)
    specialise(_explore_many, simulator.code)(simulator.data, rng, states)
    return states[:-1]


def _walks(model: Model, paths: int, steps: int) -> Walks:
    states = np.zeros((paths, steps, model.simulator.blank(1).size), np.int64)
    return Walks(states, np.full((paths, steps), -1), np.zeros((paths, steps)))


def _runner(
    model: Model, policy: StepPolicy, plan: Plan, root: Stream, returns: Returns, walks: Walks
) -> Callable[[int, int], None]:
    simulator = model.simulator
    code, data = policy.program(model)
    loop = specialise(_follow, {**simulator.code, **code})
    work = simulator.blank(2), scratch(simulator.actions), scratch(2, 1, dtype=np.uint64)
    arguments = simulator.data, data, policy.period, plan, root, work, returns, walks
    return lambda first, last: loop(*arguments, first, last)


@compiled
def _follow(
    simulator: SimulatorData,
    policy: Any,
    period: int,
    plan: Plan,
    root: Stream,
    work: tuple[Array, Floats, Array],
    returns: Returns,
    walks: Walks,
    first: int,
    last: int,
) -> None:
    states, chances, streams = work
    state, successor, nature, choices = states[0], states[1], streams[0], streams[1]
    for path in range(first, last):
        branch(nature, root, 2 * path)
        branch(choices, root, 2 * path + 1)
        begin(simulator, nature, state)
        total, weight, largest, phase, taken = 0.0, 1.0, 0.0, 0, 0
        for time in range(plan.steps):
            count = action_count(simulator.params, state)
            if count == 0:
                break
            action = choose(policy, state, count, phase, choices, chances)
            reward = step(simulator.params, state, action, nature, successor)
            if len(walks.actions) > 0:
                copy(state, walks.states[path, time])
                walks.actions[path, time], walks.rewards[path, time] = action, reward
            total += weight * reward if time >= plan.skip else 0.0
            weight, largest = weight * plan.discount, max(largest, abs(reward))
            state, successor, taken = successor, state, time + 1
            phase = phase + 1 if phase + 1 < period else 0
        returns.totals[path], returns.largest_rewards[path] = total, largest
        returns.steps[path] = taken
        returns.unfinished[path] = action_count(simulator.params, state) > 0


@compiled
def _explore_many(simulator: SimulatorData, rng: Stream, states: Array) -> None:
    for row in range(len(states) - 1):
        explore(simulator, rng, states[row], states[-1])
