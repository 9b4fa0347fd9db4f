"""What rollouts say about the actions in a policy's own states, and how long they need to be."""

import math
from typing import NamedTuple

import numpy as np

from adprun.algos.rollout.probes import SEGMENTS, Course, Visits, Work, probe, visit
from adprun.compiling.linking import specialise
from adprun.compiling.streams import generator, stream
from adprun.compiling.threads import in_parallel
from adprun.core.arrays import Array, Floats, Ints, scratch
from adprun.models.model import Model
from adprun.policies.network import Network, network_policy, readings_of
from adprun.policies.stepping import StepPolicy

STATES_A_BATCH = 500  # from one path
UNGUIDED_ACTIONS = 12  # tried in a state, before there is a network to say which look best
BEST_ACTIONS, OTHER_ACTIONS = 4, 1  # tried after that
SHORTEST, LONGEST = 8, 4_000  # steps of a rollout
NOTICED = 0.03  # of an action's whole effect; what remains after a rollout should be less


class Evidence(NamedTuple):
    """A row for each state, and a column for each action that was tried there."""

    readings: Floats
    ids: Ints  # -1 where there were fewer
    advantages: Floats  # above the row's mean
    tails: Floats  # (states, segments): unbiased for the squared effect from each segment on
    steps: int  # that were simulated


class Amount(NamedTuple):
    """How much to gather."""

    steps: int  # of a rollout
    repeats: int
    states: int


def gathered(
    model: Model, policy: StepPolicy, guide: Network | None, amount: Amount, seed: tuple[int, str]
) -> Evidence:
    """Rollouts of the policy, in batches that each have their own random numbers.

    Half of the states come from the guide's own paths, so that it learns to mend its mistakes.
    """
    (steps, repeats, states), walkers = (
        amount,
        [policy, network_policy(model, guide) if guide else policy],
    )
    simulator, criterion = model.simulator, model.criterion
    spacing = max(4.0, (criterion.horizon or steps) / 4)
    course = Course(criterion.horizon, criterion.discount, policy.period, steps, spacing, repeats)
    walks = [specialise(visit, {**simulator.code, **each.program(model)[0]}) for each in walkers]
    try_actions = specialise(probe, {**simulator.code, **policy.program(model)[0]})

    def batch(number: int) -> Evidence:
        data, work, purpose = policy.program(model)[1], _work(model), f"{seed[1]} {number}"
        ids = np.full((STATES_A_BATCH, simulator.actions), -1)
        visits = Visits(simulator.blank(STATES_A_BATCH), np.zeros(STATES_A_BATCH, int), ids)
        walker, rng = walkers[number // 2 % 2], stream(seed[0], f"{purpose} visits")
        own = walker.program(model)[1], course._replace(period=walker.period)
        count = walks[number // 2 % 2](simulator.data, *own, rng, work, visits)
        readings = readings_of(model, visits.states[:count], visits.times[:count])
        tried = _chosen(
            ids[:count], guide.scores(readings) if guide else None, generator(seed[0], purpose)
        )
        rewards, root = (
            np.zeros((count, 2, SEGMENTS, tried.shape[1])),
            stream(seed[0], f"{purpose} events"),
        )
        taken = try_actions(simulator.data.params, data, course, root, work, visits, tried, rewards)
        tried_ids = np.where(tried < 0, -1, np.take_along_axis(ids[:count], tried, axis=1))
        return Evidence(readings, tried_ids, *_effects(rewards / repeats, tried >= 0), taken)

    return joined(in_parallel(batch, range(math.ceil(states / STATES_A_BATCH))))


def joined(pieces: list[Evidence]) -> Evidence:
    width = max(piece.ids.shape[1] for piece in pieces)

    def stacked(arrays: tuple[Array, ...], missing: int) -> Array:
        margins = [((0, 0), (0, width - each.shape[1])) for each in arrays]
        return np.vstack(
            [np.pad(a, m, constant_values=missing) for a, m in zip(arrays, margins, strict=True)]
        )

    readings, ids, advantages, tails, steps = zip(*pieces, strict=True)
    return Evidence(
        np.vstack(readings), stacked(ids, -1), stacked(advantages, 0), np.vstack(tails), sum(steps)
    )


def next_length(evidence: Evidence, steps: int) -> int:
    """Half as long again as the time for which the first action is seen to matter."""
    effect = evidence.tails.mean(axis=0)
    seen = effect > 3 * evidence.tails.std(axis=0) / np.sqrt(len(evidence.tails))
    matters = np.flatnonzero(seen & (effect > NOTICED**2 * effect[0]))
    if not len(matters):  # if nothing at all has come of it yet, it may later
        return steps if evidence.advantages.any() else min(LONGEST, 2 * steps)
    share = 2.0 if matters[-1] == SEGMENTS - 1 else max(0.5, 1.5 * (matters[-1] + 1) / SEGMENTS)
    return int(np.clip(round(share * steps), SHORTEST, LONGEST))


def _work(model: Model) -> Work:
    simulator, streams = model.simulator, [scratch(1, dtype=np.uint64) for _ in range(3)]
    twin, rewards = scratch(UNGUIDED_ACTIONS, dtype=np.int64), scratch(UNGUIDED_ACTIONS)
    states = simulator.blank(UNGUIDED_ACTIONS + 1)
    return Work(states, twin, rewards, scratch(simulator.actions), *streams)


def _chosen(ids: Ints, scores: Array | None, rng: np.random.Generator) -> Ints:
    """The actions with the best scores, and others at random so that every score is corrected."""
    priority, count = np.where(ids < 0, np.inf, rng.random(ids.shape)), UNGUIDED_ACTIONS
    if scores is not None:
        own = np.where(ids < 0, -np.inf, np.take_along_axis(scores, ids, axis=1))
        best = np.argsort(-own, axis=1)[:, :BEST_ACTIONS]
        priority[np.arange(len(ids))[:, None], best] -= 1
        count = BEST_ACTIONS + OTHER_ACTIONS
    order = np.argsort(priority, axis=1)[:, :count]
    return np.ascontiguousarray(np.where(np.take_along_axis(ids, order, axis=1) < 0, -1, order))


def _effects(rewards: Floats, tried: Array) -> tuple[Floats, Floats]:
    """The even and the odd rollouts are independent, so their product has no noise in its mean."""
    if not (finite := np.isfinite(rewards)).all():  # ruin counts as far worse than anything else
        rewards = np.where(finite, rewards, -100 * (1 + np.abs(rewards[finite]).max(initial=0)))
    tails, mask = np.cumsum(rewards[:, :, ::-1], axis=2)[:, :, ::-1], tried[:, None, None]
    tails = (tails - np.mean(tails, axis=3, keepdims=True, where=mask)) * mask
    return tails[:, :, 0].sum(axis=1), np.sum(tails[:, 0] * tails[:, 1], axis=2)
