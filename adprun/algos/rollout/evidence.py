"""What rollouts say about the actions in a policy's own states, and how long they need to be."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np

from adprun.compiling.linking import specialise
from adprun.compiling.loops import compiled
from adprun.compiling.streams import Stream, branch, generator, stream, uniform
from adprun.core.arrays import Array, Floats, Ints, scratch
from adprun.core.threads import in_parallel
from adprun.features.readings import reader
from adprun.models.model import Model
from adprun.models.simulator import (
    Options,
    SimulatorData,
    begin,
    copy,
    draw,
    end_penalty,
    feasible,
    final_reward,
    has_ended,
    move,
    step,
)
from adprun.policies.network import Network, network_policy
from adprun.policies.policy import choose
from adprun.policies.stepping import StepPolicy
from adprun.tables.index import same_state

SEGMENTS = 8  # of a rollout, whose rewards are kept apart to see how long an action matters
WANDERING = 0.03  # the chance of a random action, while visiting
PATIENCE = 20  # times the expected steps, after which a visit gives up

STATES_A_BATCH, WIDEST_SPACING = 2_500, 16  # from one path, with up to so many steps between
SILENT_SHARE = 8  # one in so many is kept of the states where the action made no difference
UNGUIDED_ACTIONS = 12  # tried in a state, before there is a network to say which look best
BEST_ACTIONS, OTHER_ACTIONS = 4, 1  # tried after that
SHORTEST, LONGEST = 12, 4_000  # steps of a rollout
NOTICED = 0.03  # of an action's whole effect; what remains after a rollout should be less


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
                else:
                    rewards[k] = weight * end_penalty(params, states[k], time)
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


class Evidence(NamedTuple):
    """A row for each state, and a column for each action that was tried there."""

    readings: Floats
    ids: Ints  # -1 where there were fewer
    advantages: Floats  # above the row's mean
    own_noise: Floats  # the row's noise, in the column of the policy's own action
    tails: Floats  # (states, segments): unbiased for the squared effect from each segment on
    states: int  # that were tried
    steps: int  # that were simulated

    def favouring_own(self, margin: float) -> Self:
        """With the policy's own action favoured by this share of the noise."""
        return self._replace(advantages=self.advantages + margin * self.own_noise)


class Amount(NamedTuple):
    """How much to gather."""

    steps: int  # of a rollout
    repeats: int
    states: int


def gathered(
    model: Model,
    policy: StepPolicy,
    guide: Network | None,
    amount: Amount,
    seed: tuple[int, str],
    goes_on: Callable[[], bool],
) -> Evidence:
    """Rollouts of the policy, in batches that each have their own random numbers.

    Half of the states come from the guide's own paths, so that it learns to mend its mistakes.
    """
    criterion = model.criterion
    walkers = [policy, network_policy(model, guide) if guide else policy]
    spacing = max(4, criterion.horizon / 4 or min(amount.steps / 4, WIDEST_SPACING))
    course = Course(
        criterion.horizon, criterion.discount, amount.steps, float(spacing), amount.repeats
    )
    batches = 4 * math.ceil(amount.states / STATES_A_BATCH / 4)
    loops = [_Loops(model, each, course, math.ceil(amount.states / batches)) for each in walkers]
    read = reader(model)

    def batch(number: int) -> Evidence | None:
        if number and not goes_on():
            return None
        purpose = f"{seed[1]} {number}"
        visits = loops[number // 2 % 2].visit(stream(seed[0], f"{purpose} visits"))
        readings = read(visits.states, visits.times)
        scores = guide.scores(readings) if guide else None
        ids = _chosen(visits.ids, scores, generator(seed[0], purpose))
        rewards, usual, steps = loops[0].probe(visits, ids, stream(seed[0], f"{purpose} events"))
        advantages, noise, tails = _effects(rewards / amount.repeats, ids >= 0)
        told, noise = _informative(advantages, noise)
        own_noise = noise[:, None] * (ids == usual[:, None])
        rows = (each[told] for each in (readings, ids, advantages, own_noise, tails))
        return Evidence._make([*rows, len(ids), steps])

    return joined([piece for piece in in_parallel(batch, range(batches)) if piece])


class _Loops:
    """The compiled visits and rollouts of one policy. Any thread may call them."""

    def __init__(self, model: Model, policy: StepPolicy, course: Course, states: int) -> None:
        self._model, self._policy, self._states = model, policy, states
        self._course = course
        code = {**model.simulator.code, **policy.program(model)[0]}
        self._visit, self._probe = specialise(visit, code), specialise(probe, code)

    def visit(self, rng: Stream) -> Visits:
        simulator, states = self._model.simulator, self._states
        ids = np.full((states, simulator.most_feasible), -1)
        out = Visits(simulator.blank(states), np.zeros(states, int), ids)
        count = self._visit(simulator.data, *self._own(rng), out)
        return Visits._make(each[:count] for each in out)

    def probe(self, visits: Visits, tried: Ints, root: Stream) -> tuple[Floats, Ints, int]:
        """The rewards, the policy's own action in each state, and the steps that were taken."""
        rewards = np.zeros((len(tried), 2, SEGMENTS, tried.shape[1]))
        usual = np.zeros(len(tried), int)
        params = self._model.simulator.params
        return rewards, usual, self._probe(params, *self._own(root), visits, tried, usual, rewards)

    def _own(self, rng: Stream) -> tuple[Any, Course, Stream, Work]:
        return self._policy.program(self._model)[1], self._course, rng, _work(self._model)


def joined(pieces: list[Evidence]) -> Evidence:
    width = max(piece.ids.shape[1] for piece in pieces)

    def stacked(arrays: tuple[Array, ...], missing: int) -> Array:
        margins = [((0, 0), (0, width - each.shape[1])) for each in arrays]
        return np.vstack(
            [np.pad(a, m, constant_values=missing) for a, m in zip(arrays, margins, strict=True)]
        )

    readings, ids, advantages, own_noise, tails, states, steps = zip(*pieces, strict=True)
    return Evidence(
        np.vstack(readings),
        stacked(ids, -1),
        stacked(advantages, 0),
        stacked(own_noise, 0),
        np.vstack(tails),
        sum(states),
        sum(steps),
    )


def next_length(evidence: Evidence, steps: int) -> int:
    """Half as long again as the time for which the first action is seen to matter."""
    if not len(evidence.tails):  # nothing has come of it yet, but something may later
        return min(LONGEST, 2 * steps)
    effect = evidence.tails.mean(axis=0)
    seen = effect > 3 * evidence.tails.std(axis=0) / np.sqrt(len(evidence.tails))
    matters = np.flatnonzero(seen & (effect > NOTICED**2 * effect[0]))
    if not len(matters):
        return steps
    share = 2.0 if matters[-1] == SEGMENTS - 1 else max(0.75, 1.5 * (matters[-1] + 1) / SEGMENTS)
    return int(np.clip(round(share * steps), SHORTEST, LONGEST))


def _work(model: Model) -> Work:
    simulator, streams = model.simulator, [scratch(1, dtype=np.uint64) for _ in range(3)]
    twin, rewards = scratch(UNGUIDED_ACTIONS, dtype=np.int64), scratch(UNGUIDED_ACTIONS)
    states = simulator.blank(UNGUIDED_ACTIONS + 1)
    return Work(states, twin, rewards, simulator.blank_options(), simulator.blank_event(), *streams)


def _chosen(ids: Ints, scores: Array | None, rng: np.random.Generator) -> Ints:
    """The actions with the best scores, and others at random so that every score is corrected."""
    priority, count = np.where(ids < 0, np.inf, rng.random(ids.shape)), UNGUIDED_ACTIONS
    if scores is not None:
        own = np.where(ids < 0, -np.inf, np.take_along_axis(scores, ids, axis=1))
        best = np.argsort(-own, axis=1)[:, :BEST_ACTIONS]
        priority[np.arange(len(ids))[:, None], best] -= 1
        count = BEST_ACTIONS + OTHER_ACTIONS
    order = np.argsort(priority, axis=1)[:, :count]
    return np.ascontiguousarray(np.take_along_axis(ids, order, axis=1))


def _informative(advantages: Floats, noise: Floats) -> tuple[Ints, Floats]:
    """The rows that are worth learning from, and the noise that each is taken to have.

    Most rollouts may meet at once, and say nothing. A few are kept, to hold the policy where it is.
    """
    told = np.count_nonzero(advantages, axis=1) > 0
    usual = np.median(noise[told]) if told.any() else 0.0
    silent = (np.arange(len(told)) % SILENT_SHARE == 0) & (usual > 0)
    return np.flatnonzero(told | silent), np.maximum(noise, usual)


def _effects(rewards: Floats, tried: Array) -> tuple[Floats, Floats, Floats]:
    """The advantages, each row's noise, and the tails.

    The even and the odd rollouts are independent, so their product has no noise in its mean.
    """
    if not (finite := np.isfinite(rewards)).all():  # ruin counts as far worse than anything else
        rewards = np.where(finite, rewards, -100 * (1 + np.abs(rewards[finite]).max(initial=0)))
    tails, mask = np.cumsum(rewards[:, :, ::-1], axis=2)[:, :, ::-1], tried[:, None, None]
    tails = (tails - tails[..., :1]) * mask  # so that equal rollouts give exactly zero
    tails = (tails - np.mean(tails, axis=3, keepdims=True, where=mask)) * mask
    even, odd = tails[:, 0], tails[:, 1]
    noise = np.abs(even[:, 0] - odd[:, 0]).max(axis=1)
    return even[:, 0] + odd[:, 0], noise, np.sum(even * odd, axis=2)
