"""Setting up the compiled estimator, and reading what it has found."""

from typing import Any, NamedTuple

import numpy as np

from adprun.algos.gradient.estimator import TALLY, Estimator, Memory, Steps, learn
from adprun.compiling.linking import specialise
from adprun.compiling.streams import Stream
from adprun.core.arrays import Floats
from adprun.models.model import Model
from adprun.policies.linear import PolicyFamily

LONGEST_MEMORY = 300  # under average reward: the mean steps for which an action is credited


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
        """How many draws in a recent cycle were in doubt: the sum of 1 - |chances|^2."""
        tally = self._memory.tally[0]
        return float(
            tally["mean_doubt"] / tally["mean_weight"] if tally["cycles"] else tally["doubt"]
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
