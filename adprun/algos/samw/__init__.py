"""Simulated annealing with multiplicative weights. Source: Abdulla and Bhatnagar (2007)."""

from collections.abc import Callable
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from adprun.algos.samw.meta import MetaSamw
from adprun.algos.samw.rpafa import Rpafa
from adprun.algos.samw.tabular import (
    ActorTables,
    ListedSimulator,
    TabularActorCritic,
    enter,
    has_settled,
    resting_values,
    return_scale,
    take,
)
from adprun.compiling.linking import specialise
from adprun.compiling.loops import compiled
from adprun.compiling.streams import uniform
from adprun.core.arrays import Floats
from adprun.core.monitor import Advance
from adprun.models.model import Model
from adprun.models.simulator import copy

FORGOTTEN = -700.0  # a log weight below this gives a chance of zero, not a slow subnormal one

__all__ = ["MetaSamw", "Rpafa", "Samw"]


class _Tables(NamedTuple):
    logs: Floats
    cumulative: Floats  # the chances, summed within each state
    worth: Floats  # Q
    earlier: Floats  # Q before the sweep


class _Steps(NamedTuple):
    sweeps: int
    critic_decay: float
    actor_decay: float
    actor_gain: float
    scale: float  # what raw Q-values are divided by; 0 to spread them over [0, 1] in each state


class Samw(TabularActorCritic):
    """An actor-critic on simulated transitions, for a finite horizon or a discount.

    At iteration i the critic makes some sweeps of Q += i**-0.55 (r + discount Q(x', a') - Q), with
    a' drawn from the policy. The actor then multiplies each action's weight by beta**Q, with
    beta = 1 + i**-0.6. The policy converges to an optimal one with probability one (Theorems 1, 2).
    """

    values: Literal["scaled", "raw"]

    def _learner(
        self, model: Model, listing: ListedSimulator, actor: ActorTables
    ) -> tuple[Advance, Callable[[], Floats]]:
        tables = _Tables(*np.zeros((4, *actor.chances.shape)))
        tables.worth[:] = np.repeat(resting_values(model), np.diff(listing.first_pair), axis=1)
        scale = return_scale(model) if self.values == "raw" else 0.0
        steps = _Steps(self.sweeps, self.critic_decay, self.actor_decay, self.actor_gain, scale)

        def critic() -> Floats:
            return np.add.reduceat(actor.chances[0] * tables.worth[0], listing.first_pair[:-1])

        loop = specialise(_iterate, model.simulator.code)
        return partial(loop, listing, actor, tables, steps), critic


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
    if first == 0:
        _act(listing, actor, tables, 0.0, 1.0)
    for iteration in range(first + 1, last + 1):
        for _ in range(steps.sweeps):
            actor.transitions[0] += _criticise(listing, tables, iteration**-steps.critic_decay)
        log_beta = steps.actor_gain * np.log1p(iteration**-steps.actor_decay)
        _act(listing, actor, tables, log_beta, steps.scale)
        if has_settled(actor, listing.first_pair, iteration):
            return iteration
    return 0


@compiled
def _criticise(listing: ListedSimulator, tables: _Tables, rate: float) -> int:
    """Move each Q-value toward one sampled target, and return how many steps were simulated."""
    stages = len(tables.worth)
    transitions = 0
    if not listing.staged:  # with stages, going forward in time reads only old values anyway
        copy(tables.worth[0], tables.earlier[0])
    for stage in range(stages):
        worth = tables.worth[stage]
        goes_on = not listing.staged or stage + 1 < stages
        after = min(stage + 1, stages - 1)
        later = tables.worth[after] if listing.staged else tables.earlier[0]
        for position in range(len(listing.states)):
            count = enter(listing, position)
            first = listing.first_pair[position]
            transitions += count
            for action in range(count):
                target, successor = take(listing, position, action)
                if goes_on:
                    target += (
                        listing.discount
                        * later[_draw(listing, tables.cumulative[after], successor)]
                    )
                else:
                    target += listing.discount * listing.final[successor]
                worth[first + action] += rate * (target - worth[first + action])
    return transitions


@compiled
def _draw(listing: ListedSimulator, cumulative: Floats, position: int) -> int:
    """Return the pair that the policy draws in this state."""
    chosen = listing.first_pair[position]
    draw = uniform(listing.rng)
    for pair in range(np.uint64(chosen), np.uint64(listing.first_pair[position + 1] - 1)):
        chosen += draw >= cumulative[pair]
    return chosen


@compiled
def _act(
    listing: ListedSimulator, actor: ActorTables, tables: _Tables, log_beta: float, scale: float
) -> None:
    """Multiply each action's weight by beta to the power of its scaled Q-value."""
    for stage in range(len(tables.logs)):
        for state in range(len(listing.states)):
            run = slice(listing.first_pair[state], listing.first_pair[state + 1])
            logs = tables.logs[stage, run]
            worth = tables.worth[stage, run]
            low, high = _extremes(worth)
            # Differences at the level of rounding would be blown up to 1; they count as ties.
            spread = scale or (high - low if high - low > 1e-14 * abs(high) else np.inf)
            for a in range(len(logs)):
                logs[a] += log_beta * (worth[a] - low) / spread
            _normalise(logs, actor.chances[stage, run], tables.cumulative[stage, run])


@compiled
def _extremes(values: Floats) -> tuple[float, float]:
    low = high = values[0]
    for value in values:
        low = min(low, value)
        high = max(high, value)
    return low, high


@compiled
def _normalise(logs: Floats, chances: Floats, cumulative: Floats) -> None:
    """Turn one state's log weights into chances, and their running sums."""
    top = _extremes(logs)[1]
    total = 0.0
    for a in range(len(logs)):
        logs[a] -= top
        chances[a] = np.exp(logs[a]) if logs[a] > FORGOTTEN else 0.0
        total += chances[a]
        cumulative[a] = total
    for a in range(len(logs)):
        chances[a] /= total
        cumulative[a] /= total
