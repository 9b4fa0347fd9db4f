"""The simultaneous-perturbation actor-critic that the paper compares with."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from adprun.algos.samw.tabular import (
    ActorTables,
    ListedSimulator,
    TabularActorCritic,
    enter,
    has_settled,
    resting_values,
    take,
)
from adprun.compiling.linking import specialise
from adprun.compiling.loops import compiled
from adprun.compiling.streams import pick, stream, uniform
from adprun.core.arrays import Floats
from adprun.core.monitor import Advance
from adprun.core.samples import meter
from adprun.core.settings import Positive
from adprun.models.model import Model
from adprun.models.simulator import copy
from adprun.simulation.baselines import random_policy
from adprun.simulation.paths import walk


class _Tables(NamedTuple):
    signs: Floats  # (stages, pairs)
    perturbed: Floats
    values: Floats  # (2, stages + 1, states), for the two perturbations


class _Steps(NamedTuple):
    sweeps: int
    critic_decay: float
    actor_decay: float
    actor_gain: float
    delta: float


class Rpafa(TabularActorCritic):
    """RPAFA-2, reconstructed from the paper's brief account and not checked against its source.

    The chances y are perturbed by +-delta times random signs. A critic evaluates each of the two
    policies, and y moves by (V+ - V-) / (2 delta sign) and is projected back on the simplex.
    A fixed delta leaves a bias, so nothing is guaranteed.
    """

    delta: Positive
    scale: Positive | None

    def _samples_a_sweep(self, model: Model) -> int:
        return 2 * len(model.space)  # one from each state, for each of the two perturbed policies

    def _learner(
        self, model: Model, listing: ListedSimulator, actor: ActorTables
    ) -> tuple[Advance, Callable[[], Floats]]:
        values = np.zeros((2, len(actor.chances) + 1, len(listing.states)))
        values[:, :-1] = resting_values(model)
        values[:, -1] = listing.final
        tables = _Tables(np.zeros_like(actor.chances), np.zeros_like(actor.chances), values)
        gain = self.actor_gain / (self.scale or _reward_spread(model))
        steps = _Steps(self.sweeps, self.critic_decay, self.actor_decay, gain, self.delta)
        advance = partial(specialise(_iterate, model.simulator.code), listing, actor, tables, steps)
        return advance, lambda: values[:, 0].mean(axis=0)


def _reward_spread(model: Model) -> float:
    """Return how much rewards vary along random paths, as a stand-in for the size of V+ - V-."""
    count = meter().for_pilot(model.simulator.afforded(200, 4), 500)
    paths = walk(model, random_policy(model), count, 500, stream(0, "scale"))
    rewards = paths.rewards[paths.actions >= 0]
    if not len(rewards):
        return 1.0
    return float(np.std(rewards)) or 1.0


@compiled
def _iterate(
    listing: ListedSimulator,
    actor: ActorTables,
    tables: _Tables,
    steps: _Steps,
    first: int,
    last: int,
) -> int:
    """Run some iterations. Return the one at which the policy settled, or 0 if it has not."""
    for iteration in range(first + 1, last + 1):
        for signs in tables.signs:
            for pair in range(len(signs)):
                signs[pair] = 1.0 if uniform(listing.rng) < 0.5 else -1.0
        for side in range(2):
            _shift(
                listing,
                actor.chances,
                tables,
                (1 - 2 * side) * steps.delta,
                False,
                tables.perturbed,
            )
            for _ in range(steps.sweeps):
                rate = iteration**-steps.critic_decay
                actor.transitions[0] += _criticise(
                    listing, tables.perturbed, tables.values[side], rate
                )
        size = steps.actor_gain * iteration**-steps.actor_decay / (2 * steps.delta)
        _shift(listing, actor.chances, tables, size, True, actor.chances)
        if has_settled(actor, listing.first_pair, iteration):
            return iteration
    return 0


@compiled
def _criticise(listing: ListedSimulator, chances: Floats, values: Floats, rate: float) -> int:
    """Move each value toward one sampled target, and return how many steps were simulated.

    values[stage + 1] is the next stage's, or without stages a copy made before the sweep.
    """
    transitions = 0
    if not listing.staged:
        copy(values[0], values[1])
    for stage in range(len(chances)):
        for position in range(len(listing.states)):
            count = enter(listing, position)
            if count > 0:
                action = pick(chances[stage, listing.first_pair[position] :], count, listing.rng)
                reward, successor = take(listing, position, action)
                target = reward + listing.discount * values[stage + 1, successor]
                values[stage, position] += rate * (target - values[stage, position])
                transitions += 1
    return transitions


@compiled
def _shift(
    listing: ListedSimulator,
    chances: Floats,
    tables: _Tables,
    size: float,
    by_gain: bool,
    out: Floats,
) -> None:
    """Move along the signs, by `size` or by that times V+ - V-, and project."""
    for stage in range(len(chances)):
        for state in range(len(listing.states)):
            first = listing.first_pair[state]
            last = listing.first_pair[state + 1]
            gain = (
                tables.values[0, stage, state] - tables.values[1, stage, state] if by_gain else 1.0
            )
            for pair in range(first + 1, last):
                out[stage, pair] = chances[stage, pair] + size * gain * tables.signs[stage, pair]
            out[stage, first] = max(0.0, 1 - project(out[stage, first + 1 : last]))


@compiled
def project(point: Floats) -> float:
    """Move to the nearest y >= 0 with sum at most 1 (Michelot, 1986), and return its sum."""
    cut = 0.0
    for _ in range(len(point) + 1):
        total = 0.0
        count = 0
        for value in point:
            if value > cut:
                total = total + value
                count += 1
        if count == 0 or (total - 1) / count <= cut:
            break
        cut = (total - 1) / count
    total = 0.0
    for k in range(len(point)):
        point[k] = max(0.0, point[k] - cut)
        total += point[k]
    return total
