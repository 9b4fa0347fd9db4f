"""The compiled estimator and its updates.

A cycle runs from the restart state, which takes one epoch, until the path ends. Under
discounting each step also ends it with probability 1 - discount. Under average reward the path goes
on, and a cycle is the time until it returns to the start (Marbach and Tsitsiklis, 2001), cut short
at random in case that seldom happens (Baxter and Bartlett, 2001).
"""

from typing import Any, NamedTuple

import numpy as np

from adprun.compiling.linking import specialise
from adprun.compiling.loops import compiled
from adprun.compiling.streams import Stream, pick, uniform
from adprun.core.arrays import Array, Floats
from adprun.features import write_features
from adprun.models.model import Model
from adprun.models.simulator import (
    Options,
    SimulatorData,
    begin,
    copy,
    feasible,
    has_ended,
    mean_reward,
    step,
)
from adprun.policies.linear import PolicyFamily, softmax
from adprun.tables.index import same_state

LONGEST_CYCLE = 1_000_000  # a path that is caught in a loop is abandoned here
RELEASE = 1.0005  # a cycle; slow, so that a rate hardly depends on the sample that it scales
MEMORY = 0.99  # of the running means over cycles

TALLY = np.dtype(
    [(name, np.int64) for name in ("age", "cycles", "updates", "unapplied")]
    + [(name, float) for name in ("earned", "indecision", "mass", "threshold", "rate")]
    + [(name, float) for name in ("mean_earned", "mean_age", "mean_indecision", "mean_weight")]
)

LONGEST_MEMORY = 300  # under average reward: the mean steps for which an action is credited


class Steps(NamedTuple):
    """The step is a / (n + delay)**c, where n counts cycles or epochs. See `TwoTimescale`."""

    a: float
    c: float = 0.0
    delay: float = 0.0
    per_cycle: bool = True
    b: float = 0.0
    d: float = 0.0


class Estimator(NamedTuple):
    survival: float
    literal: bool
    baseline: bool
    continues: bool  # whether a cycle begins where the last one ended


class Memory(NamedTuple):
    """The matrices are shaped like the weights: (action ids, features)."""

    weights: Floats
    rates: Floats  # zero for a weight that is not free
    sizes: Floats  # of each weight's feature; zero if its rate is fixed
    ceilings: Floats  # up to which a rate may recover; zero if it is fixed
    recent: Floats  # the running mean square of a cycle's sum
    scores: Floats  # z
    pending: Floats
    cycle: Floats  # this cycle's sum of R
    sums: Floats
    squares: Floats
    tally: Array
    states: Array
    here: Floats
    options: Options
    chances: Floats  # theirs by id; zero for actions that are not feasible
    rewards: Floats
    rng: Stream


@compiled
def learn(
    simulator: SimulatorData,
    features: Any,
    estimator: Estimator,
    steps: Steps,
    memory: Memory,
    first: int,
    last: int,
) -> None:
    tally = memory.tally[0]
    for epoch in range(first, last):
        if not steps.per_cycle:
            tally.rate = steps.a * (epoch + 1 + steps.delay) ** -steps.c
        if tally.age > 0:
            ended = _epoch(simulator, features, estimator, memory)
        else:
            ended = _open_cycle(simulator, estimator, memory)
            if steps.per_cycle:
                tally.rate = steps.a * (tally.cycles + 1 + steps.delay) ** -steps.c
        tally.age += 1
        tally.mass += tally.rate
        if ended:
            _brake(memory)
        if ended if steps.per_cycle else tally.mass >= tally.threshold:
            _update(steps, memory)
        if ended:
            _close_cycle(memory)


@compiled
def _open_cycle(simulator: SimulatorData, estimator: Estimator, memory: Memory) -> bool:
    """Says whether it has ended at once."""
    state, goes_on = memory.states[0], estimator.continues and memory.tally[0].cycles > 0
    if not goes_on or has_ended(simulator.params, state, 0):
        begin(simulator, memory.rng, state)
    return has_ended(simulator.params, state, 0)


@compiled
def _epoch(simulator: SimulatorData, features: Any, estimator: Estimator, memory: Memory) -> bool:
    """Take one step, add its R to the sums, and say whether the cycle has ended."""
    tally, state, successor = memory.tally[0], memory.states[0], memory.states[1]
    options = memory.options
    count = feasible(simulator.params, state, 0, options.ids)
    if count > 1:
        write_features(features, state, 0, memory.here)
        softmax(memory.weights, memory.here, count, options)
        taken = options.ids[pick(options.chances, count, memory.rng)]
        mean = _weigh_rewards(simulator.params, memory, count)
    else:
        taken = options.ids[0]
        mean = mean_reward(simulator.params, state, 0, taken, memory.rng, successor)
    step(simulator.params, state, 0, taken, memory.rng, successor)
    copy(successor, state)
    killed = estimator.survival < 1 and uniform(memory.rng) >= estimator.survival
    killed = killed or (estimator.continues and same_state(state, simulator.starts[0]))
    ended = killed or has_ended(simulator.params, state, 0) or tally.age >= LONGEST_CYCLE
    tally.earned += mean
    # Under discounting a constant may come off every reward, also those after a terminal state.
    baseline = (
        tally.mean_earned / tally.mean_age if estimator.baseline and tally.mean_age > 0 else 0.0
    )
    final = -baseline / (1 - estimator.survival) if baseline != 0 and ended and not killed else 0.0
    extra = tally.earned if estimator.literal and ended else 0.0
    if count > 1 or mean != baseline or final != 0:
        tally.unapplied += 1
        _accumulate(memory, count, taken, mean, baseline, final, extra)
    return bool(ended)


@compiled
def _weigh_rewards(params: Any, memory: Memory, count: int) -> float:
    """Note each action's chance and mean reward under its id, and return the policy's mean."""
    state, spare, mean = memory.states[0], memory.states[1], 0.0
    memory.chances[:] = 0.0
    for k in range(count):
        action, chance = memory.options.ids[k], memory.options.chances[k]
        memory.chances[action] = chance
        memory.rewards[action] = mean_reward(params, state, 0, action, memory.rng, spare)
        mean += chance * memory.rewards[action]
        memory.tally[0].indecision += chance * (1 - chance)
    return mean


@compiled
def _accumulate(
    memory: Memory, count: int, taken: int, mean: float, baseline: float, final: float, extra: float
) -> None:
    rate, here = memory.tally[0].rate, memory.here
    for action in range(len(memory.scores)):
        chance = memory.chances[action] if count > 1 else 0.0
        score = (count > 1 and action == taken) - chance
        direct = chance * (memory.rewards[action] - mean) + (extra + final) * score
        scores, cycle, pending = memory.scores[action], memory.cycle[action], memory.pending[action]
        for k in range(len(here)):
            term = (mean - baseline + final) * scores[k] + direct * here[k]
            scores[k] += score * here[k]
            cycle[k] += term
            pending[k] += rate * term


@compiled
def _brake(memory: Memory) -> None:
    """Cut a rate at once if its samples grow, and let it recover slowly if they shrink."""
    for action in range(len(memory.rates)):
        rates, recent, cycle = memory.rates[action], memory.recent[action], memory.cycle[action]
        for k in range(len(rates)):
            recent[k] = MEMORY * recent[k] + (1 - MEMORY) * cycle[k] ** 2
            rates[k] *= RELEASE if abs(rates[k]) < memory.ceilings[action, k] else 1.0
            rates[k] /= max(1.0, abs(rates[k]) * memory.sizes[action, k] * np.sqrt(recent[k]))


@compiled
def _update(steps: Steps, memory: Memory) -> None:
    tally = memory.tally[0]
    for action in range(len(memory.weights) if tally.unapplied else 0):
        weights = memory.weights[action]
        rates = memory.rates[action]
        pending = memory.pending[action]
        for k in range(len(weights)):
            weights[k] += rates[k] * pending[k]
            pending[k] = 0.0
    tally.updates += 1
    tally.mass, tally.unapplied = 0.0, 0
    if steps.b > 0:
        tally.threshold = steps.b * (tally.updates + 1.0) ** -steps.d


@compiled
def _close_cycle(memory: Memory) -> None:
    tally = memory.tally[0]
    for action in range(len(memory.cycle)):
        for k in range(memory.cycle.shape[1]):
            memory.sums[action, k] += memory.cycle[action, k]
            memory.squares[action, k] += memory.cycle[action, k] ** 2
            memory.cycle[action, k] = memory.scores[action, k] = 0.0
    tally.mean_earned = MEMORY * tally.mean_earned + tally.earned
    tally.mean_age = MEMORY * tally.mean_age + tally.age - 1
    tally.mean_indecision = MEMORY * tally.mean_indecision + tally.indecision
    tally.mean_weight = MEMORY * tally.mean_weight + 1
    tally.cycles += 1
    tally.age, tally.earned, tally.indecision = 0, 0.0, 0.0


class Scales(NamedTuple):
    """Each weight's own factor on the step. Given its feature's size, the factor adapts, to
    keep the step in proportion as the samples grow or shrink with a better policy."""

    rates: Floats | float = 1.0
    sizes: Floats | float = 0.0


class Moments(NamedTuple):
    """Of a cycle's sum of R, in the direction of maximised reward."""

    mean: Floats
    deviation: Floats
    cycles: int


class GradientLearner:
    def __init__(
        self,
        model: Model,
        family: PolicyFamily,
        theta: Floats,
        steps: Steps,
        scales: Scales,
        rng: Stream,
        literal: bool = False,
        baseline: bool = False,
    ) -> None:
        simulator, average = model.simulator, model.criterion.kind == "average"
        survival = 1 - 1 / LONGEST_MEMORY if average else model.criterion.discount
        code, features = family.features.program()
        self._free, self._memory = family.free, _new_memory(model, family, theta, rng)
        self._memory.rates[family.free], self._memory.sizes[family.free] = scales
        adapts = self._memory.sizes > 0
        self._memory.ceilings[:] = family.recovery * np.abs(self._memory.rates) * adapts
        self._memory.tally["threshold"] = steps.b
        self._loop = specialise(learn, {**simulator.code, **code})
        estimator = Estimator(survival, literal, average or (baseline and survival < 1), average)
        self._arguments = simulator.data, features, estimator, steps, self._memory

    def advance(self, first: int, last: int) -> None:
        self._loop(*self._arguments, first, last)

    def theta(self) -> Floats:
        return self._memory.weights[self._free]

    def counts(self) -> dict[str, int]:
        return {name: int(self._memory.tally[name][0]) for name in ("cycles", "updates")}

    def indecision(self) -> float:
        """The sum of 1 - |chances|^2 over the draws of a recent cycle."""
        tally = self._memory.tally[0]
        return float(
            tally["mean_indecision"] / tally["mean_weight"]
            if tally["cycles"]
            else tally["indecision"]
        )

    def moments(self) -> Moments:
        cycles = self.counts()["cycles"]
        mean, squares = self._memory.sums / max(cycles, 1), self._memory.squares / max(cycles, 1)
        deviation = np.sqrt(np.maximum(squares - mean**2, 0))
        return Moments(mean[self._free], deviation[self._free], cycles)


def _new_memory(model: Model, family: PolicyFamily, theta: Floats, rng: Stream) -> Memory:
    actions, features = family.free.shape
    shapes: dict[str, Any] = {"here": features, "chances": actions, "rewards": actions}
    zeros: Any = {name: np.zeros(shapes.get(name, (actions, features))) for name in Memory._fields}
    return Memory(**zeros)._replace(
        weights=family.weights_for(theta),
        tally=np.zeros(1, TALLY),
        states=model.simulator.blank(2),
        options=model.simulator.blank_options(),
        rng=rng,
    )


def cycle_moments(
    model: Model, family: PolicyFamily, theta: Floats, epochs: int, rng: Stream, **options: bool
) -> Moments:
    """Run the estimator with theta held still."""
    learner = GradientLearner(model, family, theta, Steps(0.0), Scales(), rng, **options)
    learner.advance(0, epochs)
    return learner.moments()
