"""The compiled estimator of the policy gradient, and its updates. The package has the notation.

A *cycle* runs from the restart state, which takes one epoch, until the path ends. Under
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

# A path that is caught in a loop is abandoned after this many steps.
LONGEST_CYCLE = 1_000_000
# A rate that was cut recovers by this factor each cycle. It is slow, so that a rate hardly depends
# on the sample that it scales.
RELEASE = 1.0005
# The running means keep this share after each cycle. More is steadier, and slower to follow.
MEMORY = 0.99
# Under average reward an action is credited for this many steps on average. More has less bias and
# more variance.
LONGEST_MEMORY = 300

# The learner's scalars, as one record that compiled code can change in place.
TALLY = np.dtype(
    [(name, np.int64) for name in ("age", "cycles", "updates", "unapplied")]
    + [(name, float) for name in ("earned", "indecision", "mass", "threshold", "rate")]
    + [(name, float) for name in ("mean_earned", "mean_age", "mean_indecision", "mean_weight")]
)


class Steps(NamedTuple):
    """The step is a / (n + delay)**c, where n counts cycles or epochs. See `TwoTimescale`."""

    a: float
    c: float = 0.0
    delay: float = 0.0
    per_cycle: bool = True
    b: float = 0.0
    d: float = 0.0


class Estimator(NamedTuple):
    """Which variant of the estimator is run."""

    survival: float  # the chance that a cycle outlasts a step
    literal: bool  # whether to add the paper's extra term, which is biased
    baseline: bool  # whether to take the mean reward off each reward
    continues: bool  # whether a cycle begins where the last one ended


class Memory(NamedTuple):
    """All that the learner keeps. The matrices are shaped like the weights: (actions, features)."""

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
    """Run the epochs from `first` to `last`, and move the weights whenever `steps` says to."""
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
    """Begin a cycle, and return whether it has ended at once."""
    state = memory.states[0]
    goes_on = estimator.continues and memory.tally[0].cycles > 0
    if not goes_on or has_ended(simulator.params, state, 0):
        begin(simulator, memory.rng, state)
    return has_ended(simulator.params, state, 0)


@compiled
def _epoch(simulator: SimulatorData, features: Any, estimator: Estimator, memory: Memory) -> bool:
    """Take one step, add its R to the sums, and say whether the cycle has ended."""
    tally = memory.tally[0]
    state = memory.states[0]
    successor = memory.states[1]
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
    state = memory.states[0]
    spare = memory.states[1]
    mean = 0.0
    memory.chances[:] = 0.0
    for k in range(count):
        action = memory.options.ids[k]
        chance = memory.options.chances[k]
        memory.chances[action] = chance
        memory.rewards[action] = mean_reward(params, state, 0, action, memory.rng, spare)
        mean += chance * memory.rewards[action]
        memory.tally[0].indecision += chance * (1 - chance)
    return mean


@compiled
def _accumulate(
    memory: Memory, count: int, taken: int, mean: float, baseline: float, final: float, extra: float
) -> None:
    """Add this step's term R to the cycle's sum and to the pending move, and its score to z."""
    rate = memory.tally[0].rate
    here = memory.here
    for action in range(len(memory.scores)):
        chance = memory.chances[action] if count > 1 else 0.0
        score = (count > 1 and action == taken) - chance
        direct = chance * (memory.rewards[action] - mean) + (extra + final) * score
        scores = memory.scores[action]
        cycle = memory.cycle[action]
        pending = memory.pending[action]
        for k in range(len(here)):
            term = (mean - baseline + final) * scores[k] + direct * here[k]
            scores[k] += score * here[k]
            cycle[k] += term
            pending[k] += rate * term


@compiled
def _brake(memory: Memory) -> None:
    """Cut a rate at once if its samples grow, and let it recover slowly if they shrink."""
    for action in range(len(memory.rates)):
        rates = memory.rates[action]
        recent = memory.recent[action]
        cycle = memory.cycle[action]
        for k in range(len(rates)):
            recent[k] = MEMORY * recent[k] + (1 - MEMORY) * cycle[k] ** 2
            rates[k] *= RELEASE if abs(rates[k]) < memory.ceilings[action, k] else 1.0
            rates[k] /= max(1.0, abs(rates[k]) * memory.sizes[action, k] * np.sqrt(recent[k]))


@compiled
def _update(steps: Steps, memory: Memory) -> None:
    """Make the pending move."""
    tally = memory.tally[0]
    for action in range(len(memory.weights) if tally.unapplied else 0):
        weights = memory.weights[action]
        rates = memory.rates[action]
        pending = memory.pending[action]
        for k in range(len(weights)):
            weights[k] += rates[k] * pending[k]
            pending[k] = 0.0
    tally.updates += 1
    tally.mass = 0.0
    tally.unapplied = 0
    if steps.b > 0:
        tally.threshold = steps.b * (tally.updates + 1.0) ** -steps.d


@compiled
def _close_cycle(memory: Memory) -> None:
    """Add the cycle to the sums and the running means, and clear it."""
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
    tally.age = 0
    tally.earned = 0.0
    tally.indecision = 0.0


class Scales(NamedTuple):
    """Each weight's factor on the step.

    Given its feature's size the factor adapts, to keep the step in proportion as the samples grow
    or shrink with a better policy.
    """

    rates: Floats | float = 1.0
    sizes: Floats | float = 0.0


class Moments(NamedTuple):
    """The moments of a cycle's sum of R, in the direction of maximised reward."""

    mean: Floats
    deviation: Floats
    cycles: int


class GradientLearner:
    """The compiled loop, with the memory that it works on."""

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
        simulator = model.simulator
        average = model.criterion.kind == "average"
        survival = 1 - 1 / LONGEST_MEMORY if average else model.criterion.discount
        code, features = family.features.program()
        self._free = family.free
        self._memory = _new_memory(model, family, theta, rng)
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
        """Return the sum of 1 - |chances|^2 over a recent cycle. It is 0 for a sure policy."""
        tally = self._memory.tally[0]
        if not tally["cycles"]:
            return float(tally["indecision"])
        return float(tally["mean_indecision"] / tally["mean_weight"])

    def moments(self) -> Moments:
        cycles = self.counts()["cycles"]
        mean = self._memory.sums / max(cycles, 1)
        squares = self._memory.squares / max(cycles, 1)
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
    """Return the estimator's moments, with theta held still."""
    learner = GradientLearner(model, family, theta, Steps(0.0), Scales(), rng, **options)
    learner.advance(0, epochs)
    return learner.moments()
