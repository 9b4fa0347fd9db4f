"""Simulation-based policy gradients: one estimator under three schedules of updates.

Source: He, Fu and Marcus, after Marbach (1998). With g the policy's mean reward in a state and z
the sum of the scores so far in the cycle, the terms R = grad g + g z add up over a cycle to an
unbiased estimate of the gradient. The gradient tends to zero with probability one (Proposition 1),
which promises a stationary point and not an optimum.
"""

from typing import ClassVar, Literal

import numpy as np

from adprun.algos import Algorithm
from adprun.algos.gradient.estimator import GradientLearner, Scales, Steps, cycle_moments
from adprun.compiling.streams import stream
from adprun.core.arrays import Floats
from adprun.core.environment import Capability
from adprun.core.errors import InputError, note, require_memory
from adprun.core.monitor import Monitor, Snapshot
from adprun.core.samples import meter
from adprun.core.settings import Count, Exponent, NonNegative, Positive
from adprun.features import dense
from adprun.features.choice import choose_features
from adprun.models.model import Model
from adprun.policies.linear import PolicyFamily
from adprun.policies.solution import Solution
from adprun.simulation.paths import explored_states

# A pilot run of at most this many epochs sets the step sizes. More would set them more surely.
PILOT_EPOCHS = 200_000
# A calibrated step moves a logit by about pace / (cycles + delay)**c a cycle. A longer delay is
# safer at first, and slower.
DELAY = 300
# Below this indecision for each cycle, the samples say nothing about the gradient.
VANISHED = 1e-3
# The trace lists the parameters if there are at most this many.
THETAS_IN_TRACE = 4


class _PolicyGradient(Algorithm):
    """The settings and the driver that the three schedules share."""

    needs = {Capability.SIMULATOR: ("total", "discounted", "average")}
    needs_whole_states = True
    per_cycle: ClassVar[bool] = False

    features: str | None
    estimator: Literal["unbiased", "literal"]
    sign: Literal["improve", "literal"]
    baseline: bool
    epochs: Count
    theta: float | list[float] | None
    a: NonNegative | None
    c: Exponent

    def solve(self, model: Model, seed: int, monitor: Monitor) -> Solution:
        family = self._family(model)
        learner = self._learner(model, family, seed)

        def observe(done: int) -> Snapshot:
            theta = learner.theta()
            listed = theta if len(theta) <= THETAS_IN_TRACE else ()
            metrics = {f"theta_{k}": float(value) for k, value in enumerate(listed)}
            metrics |= {
                "theta_size": float(np.abs(theta).max()),
                "indecision": learner.indecision(),
            }
            return Snapshot(done, metrics, lambda: family.policy(theta))

        _, stop = monitor.drive(self.epochs, learner.advance, observe)
        if stop == "diverged":
            return Solution(policy=None, stop=stop)
        if learner.counts()["cycles"] and learner.indecision() < VANISHED:
            note(
                "The policy has become all but deterministic, so the gradient has vanished and "
                "theta has stalled. That is no sign of an optimum: see the gap, or lower algo.a."
            )
        theta = learner.theta()
        policy = family.policy(learner.theta())
        solution = Solution(
            policy=policy, stop=stop, parameters={"theta": theta, **learner.counts()}
        )
        if model.may_list():
            solution.companions[family.likeliest_name] = policy.tabulate(model).most_likely()
        return solution

    def _family(self, model: Model) -> PolicyFamily:
        """Return the model's family of policies, or else a softmax of linear scores."""
        if self.features is None and (declared := model.env.policy_family(model)):
            return declared
        features = choose_features(model, self.features)
        shape = (model.simulator.actions, features.count)
        require_memory(100 * shape[0] * shape[1], f"Weights for {shape[0]:,} action names")
        return PolicyFamily(features, np.zeros(shape), np.ones(shape, bool))

    def _learner(self, model: Model, family: PolicyFamily, seed: int) -> GradientLearner:
        theta = family.weights[family.free]
        if isinstance(self.theta, list) and len(self.theta) != len(theta):
            raise InputError(f"algo.theta needs {len(theta)} number(s), not {len(self.theta)}.")
        theta[:] = theta if self.theta is None else self.theta
        scales = Scales()
        steps = self._steps(self.a or 0.0, 0.0)
        if self.a is None:
            scales, length = self._calibrated(model, family, theta, seed)
            epochs = min(self.epochs, meter().left)
            delay = max(DELAY, epochs / length / 100)  # short cycles may seldom earn anything
            unit = 1.0 if self.per_cycle else length
            steps = self._steps(family.pace * unit**self.c, delay * unit)
        if self.sign == "literal":  # the paper adds the gradient of a cost, and so climbs it
            scales = scales._replace(rates=model.sign * scales.rates)
        options = {"literal": self.estimator == "literal", "baseline": self.baseline}
        return GradientLearner(
            model, family, theta, steps, scales, stream(seed, "training"), **options
        )

    def _calibrated(
        self, model: Model, family: PolicyFamily, theta: Floats, seed: int
    ) -> tuple[Scales, float]:
        """Return rates that free the steps from all units, and the mean length of a cycle."""
        epochs = meter().for_pilot(min(PILOT_EPOCHS, self.epochs))
        meter().count(epochs)
        pilot = cycle_moments(
            model, family, theta, epochs, stream(seed, "pilot"), baseline=self.baseline
        )
        count = model.simulator.afforded(2_000, 50)
        sample = dense(family.features.at(explored_states(model, count, stream(seed, "scales"))))
        columns = np.nonzero(family.free)[1]
        sizes = np.abs(sample).max(axis=0)[columns]
        sizes[sizes == 0] = 1
        spread = np.hypot(pilot.mean, pilot.deviation) / sizes
        # A parameter that the pilot hardly met must not get a huge step.
        spread = np.maximum(spread, spread.max() / 10) if spread.any() else np.ones(len(theta))
        # Features that are large together all move the same logit.
        load = max(1.0, np.mean((sample[:, columns] / sizes) ** 2) * len(set(columns)))
        return Scales(1 / (spread * sizes**2 * load), sizes * load), epochs / max(pilot.cycles, 1)

    def _steps(self, a: float, delay: float) -> Steps:
        return Steps(a=a, c=self.c, delay=delay, per_cycle=self.per_cycle)


class Regenerative(_PolicyGradient):
    """At the end of cycle m, theta moves by a / m**c times the cycle's sum of R (equation 7)."""

    per_cycle = True


class EveryStep(_PolicyGradient):
    """At every epoch k, theta moves by a / k**c times R (equation 8)."""


class TwoTimescale(_PolicyGradient):
    """The moves a / k**c times R are held until their sizes add up to b / l**d (equation 9)."""

    b: Positive | None
    d: Exponent

    def _steps(self, a: float, delay: float) -> Steps:
        b = 1.1 * a if self.b is None else self.b
        return Steps(a=a, c=self.c, delay=delay, per_cycle=False, b=b, d=self.d)
