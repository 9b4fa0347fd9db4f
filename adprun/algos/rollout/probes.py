"""Visiting states under a policy, and trying other actions there on the same events."""

from typing import Any, NamedTuple

from adprun.compiling.loops import compiled
from adprun.compiling.streams import Stream, branch, uniform
from adprun.core.arrays import Array, Floats, Ints
from adprun.models.simulator import (
    Options,
    SimulatorData,
    begin,
    copy,
    draw,
    feasible,
    final_reward,
    has_ended,
    move,
    step,
)
from adprun.policies.acting import choose
from adprun.tables.index import same_state

SEGMENTS = 8  # of a rollout, whose rewards are kept apart to see how long an action matters
WANDERING = 0.03  # the chance of a random action, while visiting
PATIENCE = 20  # times the expected steps, after which a visit gives up


class Course(NamedTuple):
    horizon: int  # the model's, or 0
    discount: float
    steps: int  # of a rollout
    spacing: float  # the mean number of steps between visited states
    repeats: int  # of each rollout; an even number


class Visits(NamedTuple):
    """States with a choice of action."""

    states: Array
    times: Ints
    ids: Ints  # a row for each state: its feasible actions, and then -1


class Work(NamedTuple):
    """There is a *copy* of the process for each action that is tried."""

    states: Array  # a row for each copy, and a spare one
    twin: Ints  # the earliest copy that each has met
    rewards: Floats
    options: Options
    event: Array
    nature: Stream
    choices: Stream
    rollout: Stream


@compiled
def visit(
    simulator: SimulatorData, policy: Any, course: Course, rng: Stream, work: Work, out: Visits
) -> int:
    """Returns how many states it found. A discounted path starts again at random."""
    params, state, successor = simulator.params, work.states[0], work.states[1]
    found, time, ids = 0, 0, work.options.ids
    begin(simulator, rng, state)
    for _ in range(int(PATIENCE * course.spacing * len(out.times))):
        forgotten = 2 * uniform(rng) < 1 - course.discount
        if (time == course.horizon if course.horizon else forgotten) or has_ended(
            params, state, time
        ):
            begin(simulator, rng, state)
            time = 0
            continue
        if uniform(rng) * course.spacing < 1:
            count = feasible(params, state, time, ids)
            if count > 1:
                copy(state, out.states[found])
                copy(ids[:count], out.ids[found])
                out.times[found], found = time, found + 1
                if found == len(out.times):
                    break
        if uniform(rng) < WANDERING:
            action = ids[int(uniform(rng) * feasible(params, state, time, ids))]
        else:
            action = choose(policy, params, state, time, rng, work.options)
        step(params, state, time, action, rng, successor)
        state, successor, time = successor, state, time + 1
    return found


@compiled
def probe(
    params: Any,
    policy: Any,
    course: Course,
    root: Stream,
    work: Work,
    visits: Visits,
    tried: Ints,
    usual: Ints,
    out: Array,
) -> int:
    """Add each rollout's rewards to out[state, its parity, segment, copy]; return the steps taken.

    A row of `tried` holds the first actions, and then -1. The policy's own goes to `usual`.
    """
    steps = 0
    for row in range(len(tried)):
        state, time = visits.states[row], visits.times[row]
        branch(work.choices, root, -1 - row)
        usual[row] = choose(policy, params, state, time, work.choices, work.options)
        for repeat in range(course.repeats):
            branch(work.rollout, root, row * course.repeats + repeat)
            copies = 0
            while copies < tried.shape[1] and tried[row, copies] >= 0:
                copy(state, work.states[copies])
                work.twin[copies], copies = copies, copies + 1
            steps += _roll_out(
                params,
                policy,
                course,
                work,
                time,
                tried[row, :copies],
                out[row, repeat % 2],
            )
    return steps


@compiled
def _roll_out(
    params: Any, policy: Any, course: Course, work: Work, start: int, actions: Ints, out: Array
) -> int:
    """Copies that meet have the same future, so one stands for both, and all may stop early."""
    states, twin, rewards, spare = work.states, work.twin, work.rewards, work.states[-1]
    length = course.horizon - start if course.horizon else course.steps
    weight, steps = 1.0, 0
    for done in range(length):
        time, apart, moving = start + done, 0, False
        branch(work.nature, work.rollout, 2 * done)
        draw(params, time, work.nature, work.event)
        for k in range(len(actions)):
            if twin[k] == k:
                rewards[k], action = 0.0, actions[k]
                if not has_ended(params, states[k], time):
                    if done > 0:
                        branch(work.choices, work.rollout, 2 * done + 1)
                        action = choose(policy, params, states[k], time, work.choices, work.options)
                    rewards[k] = weight * move(params, states[k], time, action, work.event, spare)
                    copy(spare, states[k])
                    steps, moving = steps + 1, True
            out[done * SEGMENTS // length, k] += rewards[twin[k]]
        for k in range(len(actions)):
            twin[k] = _first_alike(states, twin, k) if twin[k] == k else twin[twin[k]]
            apart += twin[k] == k
        if apart == 1 or not moving:
            break
        weight *= course.discount
    for k in range(len(actions) if course.horizon else 0):
        out[-1, k] += course.discount**length * final_reward(params, states[twin[k]])
    return steps


@compiled
def _first_alike(states: Array, twin: Ints, own: int) -> int:
    for other in range(own):
        if twin[other] == other and same_state(states[own], states[other]):
            return other
    return own
