"""What rollouts say about the actions in a policy's own states, and how long they need to be.

A state's rollouts are made in an even number of *repeats*. The even and the odd ones give two
independent estimates of each action's advantage. Their sum is the evidence, their difference shows
its noise, and their product is an unbiased estimate of its square. Taken over the later *segments*
of the rollouts alone, that product shows how long the first action goes on mattering.
"""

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

# A rollout's rewards are kept apart in this many segments. More would place its end more finely.
SEGMENTS = 8
# The chance of a random action while visiting states. More sees further from the policy's paths.
WANDERING = 0.03
# A visit gives up after this many times the steps that it should need, if choices are rare.
PATIENCE = 20
# The states of a batch, which come from one path. Smaller batches share out better over threads.
STATES_A_BATCH = 2_500
# The most steps between two of them, on average. Closer ones cost less, but are more alike.
WIDEST_SPACING = 16
# One in this many is kept of the states where the action made no difference.
SILENT_SHARE = 8
# The actions that are tried in a state, before there is a network to say which look best.
UNGUIDED_ACTIONS = 12
# After that, those that look best, and some at random so that every score is corrected.
BEST_ACTIONS = 4
OTHER_ACTIONS = 1
# The range of a rollout's length. A longer one has less bias, and more noise.
SHORTEST = 12
LONGEST = 4_000
# What remains of an action's effect after a rollout should be less than this share of the whole.
NOTICED = 0.03


class Course(NamedTuple):
    """How the states are to be visited, and the rollouts made."""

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
    stands_for: Ints  # for each copy, the earliest that it has met, which is followed in its place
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
    """Follow the policy, write some of the states that have a choice, and return how many.

    With no horizon, a discounted path starts again at random.
    """
    params = simulator.params
    state = work.states[0]
    successor = work.states[1]
    ids = work.options.ids
    found = 0
    time = 0
    begin(simulator, rng, state)
    for _ in range(int(PATIENCE * course.spacing * len(out.times))):
        is_forgotten = 2 * uniform(rng) < 1 - course.discount
        is_over = time == course.horizon if course.horizon else is_forgotten
        if is_over or has_ended(params, state, time):
            begin(simulator, rng, state)
            time = 0
            continue
        if uniform(rng) * course.spacing < 1:
            count = feasible(params, state, time, ids)
            if count > 1:
                copy(state, out.states[found])
                copy(ids[:count], out.ids[found])
                out.times[found] = time
                found += 1
                if found == len(out.times):
                    break
        if uniform(rng) < WANDERING:
            action = ids[int(uniform(rng) * feasible(params, state, time, ids))]
        else:
            action = choose(policy, params, state, time, rng, work.options)
        step(params, state, time, action, rng, successor)
        state, successor = successor, state
        time += 1
    return found


@compiled
def roll_out_all(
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
        state = visits.states[row]
        time = visits.times[row]
        branch(work.choices, root, -1 - row)
        usual[row] = choose(policy, params, state, time, work.choices, work.options)
        for repeat in range(course.repeats):
            branch(work.rollout, root, row * course.repeats + repeat)
            copies = 0
            while copies < tried.shape[1] and tried[row, copies] >= 0:
                copy(state, work.states[copies])
                work.stands_for[copies] = copies
                copies += 1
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
    """Take each action in its own copy, follow the policy, and return the steps that were taken.

    Copies that meet have the same future, so one stands for both, and all may stop early.
    """
    states = work.states
    stands_for = work.stands_for
    rewards = work.rewards
    spare = work.states[-1]
    length = course.horizon - start if course.horizon else course.steps
    weight = 1.0
    steps = 0
    for done in range(length):
        time = start + done
        any_moves = False
        branch(work.nature, work.rollout, 2 * done)
        draw(params, time, work.nature, work.event)
        for k in range(len(actions)):
            if stands_for[k] == k:
                if has_ended(params, states[k], time):
                    rewards[k] = weight * end_penalty(params, states[k], time)
                else:
                    action = actions[k]
                    if done > 0:
                        branch(work.choices, work.rollout, 2 * done + 1)
                        action = choose(policy, params, states[k], time, work.choices, work.options)
                    rewards[k] = weight * move(params, states[k], time, action, work.event, spare)
                    copy(spare, states[k])
                    steps += 1
                    any_moves = True
            out[done * SEGMENTS // length, k] += rewards[stands_for[k]]
        apart = 0
        for k in range(len(actions)):
            if stands_for[k] == k:
                stands_for[k] = _first_alike(states, stands_for, k)
            else:
                stands_for[k] = stands_for[stands_for[k]]
            apart += stands_for[k] == k
        if apart == 1 or not any_moves:
            break
        weight *= course.discount
    if course.horizon:
        for k in range(len(actions)):
            out[-1, k] += course.discount**length * final_reward(params, states[stands_for[k]])
    return steps


@compiled
def _first_alike(states: Array, stands_for: Ints, number: int) -> int:
    """Return the earliest copy that is in the same state as this one, which may be itself."""
    for other in range(number):
        if stands_for[other] == other and same_state(states[number], states[other]):
            return other
    return number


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
        """Return the same with the policy's own action favoured by this share of the noise."""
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
    """Return rollouts of the policy, made in batches that each have their own random numbers.

    Args:
        model: What is simulated.
        policy: The one that the rollouts follow.
        guide: The network so far, which picks the actions to try. Half of the states come from its
            own paths, so that it learns to mend its mistakes.
        amount: How much to gather.
        seed: The run's seed, and a purpose that is this gathering's alone.
        goes_on: Is asked before each batch but the first whether there is time for it.
    """
    criterion = model.criterion
    spacing = max(4, criterion.horizon / 4 or min(amount.steps / 4, WIDEST_SPACING))
    course = Course(
        horizon=criterion.horizon,
        discount=criterion.discount,
        steps=amount.steps,
        spacing=float(spacing),
        repeats=amount.repeats,
    )
    batches = 4 * math.ceil(amount.states / STATES_A_BATCH / 4)
    walkers = [policy, network_policy(model, guide) if guide else policy]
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
        events = stream(seed[0], f"{purpose} events")
        rewards, usual, steps = loops[0].roll_out_all(visits, ids, events)
        advantages, noise, tails = _effects(rewards / amount.repeats, ids >= 0)
        kept, noise = _informative(advantages, noise)
        own_noise = noise[:, None] * (ids == usual[:, None])
        return Evidence(
            readings=readings[kept],
            ids=ids[kept],
            advantages=advantages[kept],
            own_noise=own_noise[kept],
            tails=tails[kept],
            states=len(ids),
            steps=steps,
        )

    return joined([piece for piece in in_parallel(batch, range(batches)) if piece])


class _Loops:
    """The compiled visits and rollouts of one policy. Any thread may call them."""

    def __init__(self, model: Model, policy: StepPolicy, course: Course, states: int) -> None:
        self._model = model
        self._policy = policy
        self._course = course
        self._states = states
        code = {**model.simulator.code, **policy.program(model)[0]}
        self._visit = specialise(visit, code)
        self._roll_out_all = specialise(roll_out_all, code)

    def visit(self, rng: Stream) -> Visits:
        simulator = self._model.simulator
        out = Visits(
            states=simulator.blank(self._states),
            times=np.zeros(self._states, int),
            ids=np.full((self._states, simulator.most_feasible), -1),
        )
        count = self._visit(simulator.data, *self._arguments(rng), out)
        return Visits._make(column[:count] for column in out)

    def roll_out_all(self, visits: Visits, tried: Ints, root: Stream) -> tuple[Floats, Ints, int]:
        """Return the rewards, the policy's own action in each state, and the steps taken."""
        rewards = np.zeros((len(tried), 2, SEGMENTS, tried.shape[1]))
        usual = np.zeros(len(tried), int)
        params = self._model.simulator.params
        steps = self._roll_out_all(params, *self._arguments(root), visits, tried, usual, rewards)
        return rewards, usual, steps

    def _arguments(self, rng: Stream) -> tuple[Any, Course, Stream, Work]:
        """Return those that both loops take, with fresh work space for the calling thread."""
        simulator = self._model.simulator
        work = Work(
            states=simulator.blank(UNGUIDED_ACTIONS + 1),
            stands_for=scratch(UNGUIDED_ACTIONS, dtype=np.int64),
            rewards=scratch(UNGUIDED_ACTIONS),
            options=simulator.blank_options(),
            event=simulator.blank_event(),
            nature=scratch(1, dtype=np.uint64),
            choices=scratch(1, dtype=np.uint64),
            rollout=scratch(1, dtype=np.uint64),
        )
        return self._policy.program(self._model)[1], self._course, rng, work


def joined(pieces: list[Evidence]) -> Evidence:
    """Return the pieces as one, with narrower ones padded for the actions that they did not try."""
    width = max(piece.ids.shape[1] for piece in pieces)

    def padded(array: Array, missing: int) -> Array:
        return np.pad(array, ((0, 0), (0, width - array.shape[1])), constant_values=missing)

    return Evidence(
        readings=np.vstack([piece.readings for piece in pieces]),
        ids=np.vstack([padded(piece.ids, -1) for piece in pieces]),
        advantages=np.vstack([padded(piece.advantages, 0) for piece in pieces]),
        own_noise=np.vstack([padded(piece.own_noise, 0) for piece in pieces]),
        tails=np.vstack([piece.tails for piece in pieces]),
        states=sum(piece.states for piece in pieces),
        steps=sum(piece.steps for piece in pieces),
    )


def next_length(evidence: Evidence, steps: int) -> int:
    """Return a length half as long again as the time for which the first action seems to matter."""
    if not len(evidence.tails):  # nothing has come of it yet, but something may later
        return min(LONGEST, 2 * steps)
    effect = evidence.tails.mean(axis=0)
    seen = effect > 3 * evidence.tails.std(axis=0) / np.sqrt(len(evidence.tails))
    matters = np.flatnonzero(seen & (effect > NOTICED**2 * effect[0]))
    if not len(matters):
        return steps
    share = 2.0 if matters[-1] == SEGMENTS - 1 else max(0.75, 1.5 * (matters[-1] + 1) / SEGMENTS)
    return int(np.clip(round(share * steps), SHORTEST, LONGEST))


def _chosen(ids: Ints, scores: Array | None, rng: np.random.Generator) -> Ints:
    """Return the actions to try in each state: those with the best scores, and others at random."""
    priority = np.where(ids < 0, np.inf, rng.random(ids.shape))  # the least comes first
    count = UNGUIDED_ACTIONS
    if scores is not None:
        feasible_scores = np.where(ids < 0, -np.inf, np.take_along_axis(scores, ids, axis=1))
        best = np.argsort(-feasible_scores, axis=1)[:, :BEST_ACTIONS]
        priority[np.arange(len(ids))[:, None], best] -= 1
        count = BEST_ACTIONS + OTHER_ACTIONS
    order = np.argsort(priority, axis=1)[:, :count]
    return np.ascontiguousarray(np.take_along_axis(ids, order, axis=1))


def _informative(advantages: Floats, noise: Floats) -> tuple[Ints, Floats]:
    """Return the rows that are worth learning from, and the noise that each is taken to have.

    Most rollouts may meet at once, and say nothing. A few are kept, to hold the policy where it is.
    """
    has_effect = np.count_nonzero(advantages, axis=1) > 0
    usual_noise = np.median(noise[has_effect]) if has_effect.any() else 0.0
    is_kept_anyway = (np.arange(len(has_effect)) % SILENT_SHARE == 0) & (usual_noise > 0)
    return np.flatnonzero(has_effect | is_kept_anyway), np.maximum(noise, usual_noise)


def _effects(rewards: Floats, tried: Array) -> tuple[Floats, Floats, Floats]:
    """Return the advantages, each row's noise, and the tails, as `Evidence` describes them.

    `rewards` has the axes (states, even or odd repeats, segments, actions).
    """
    is_finite = np.isfinite(rewards)
    if not is_finite.all():  # ruin counts as far worse than anything else
        ruin = -100 * (1 + np.abs(rewards[is_finite]).max(initial=0))
        rewards = np.where(is_finite, rewards, ruin)
    mask = tried[:, None, None]
    tails = np.cumsum(rewards[:, :, ::-1], axis=2)[:, :, ::-1]
    tails = (tails - tails[..., :1]) * mask  # so that equal rollouts give exactly zero
    tails = (tails - np.mean(tails, axis=3, keepdims=True, where=mask)) * mask
    even = tails[:, 0]
    odd = tails[:, 1]
    noise = np.abs(even[:, 0] - odd[:, 0]).max(axis=1)
    return even[:, 0] + odd[:, 0], noise, np.sum(even * odd, axis=2)
