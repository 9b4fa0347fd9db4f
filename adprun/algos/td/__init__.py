"""Least-squares temporal-difference methods.

Source: Forootani, Tipaldi, Ghaniee Zarch, Liuzza and Glielmo (2020). Values are fitted as phi . w,
where phi is a state's features and phi' is its successor's. All the methods keep the sample means

    C = mean of phi (phi - discount phi')',    y = mean of phi r,

and move the weights toward C w = y, which is the Bellman equation projected on the features.
"""

from collections.abc import Callable
from typing import ClassVar, Literal

import numpy as np

from adprun.algos import Algorithm
from adprun.algos.td.learner import (
    ANYWHERE,
    Schedule,
    TdLearner,
    Weighting,
    fitted_features,
    weight_metrics,
    weighting_matrix,
)
from adprun.algos.td.lspi import Lspi
from adprun.algos.td.updates import Update, new_fit
from adprun.compiling.streams import stream
from adprun.core.environment import Capability
from adprun.core.errors import InputError
from adprun.core.monitor import Monitor, Snapshot
from adprun.core.settings import Count, Positive, Probability
from adprun.features.choice import feature_name
from adprun.models.model import Model
from adprun.policies.policy import Policy
from adprun.policies.solution import Solution
from adprun.policies.stepping import StepPolicy
from adprun.simulation.baselines import baseline

__all__ = ["Lspe", "Lspi", "Lstd", "MgLspe", "MgLstd"]


class _Recursive(Algorithm):
    """The settings and the driver of a method that moves its weights after every sample."""

    needs = {Capability.SIMULATOR: ("discounted",)}
    needs_whole_states = True
    update: ClassVar[Update]

    features: str | None
    trajectories: Count
    length: Count
    sigma: Positive
    weighting: Weighting
    initial: float | list[float]

    def _learner(self, model: Model, seed: int, schedule: Schedule) -> TdLearner:
        features = fitted_features(model, self.features, seed, self.trajectories * self.length)
        setting = self.weighting
        if isinstance(self.initial, list) and len(self.initial) != features.count:
            raise InputError(f"algo.initial needs {features.count} numbers, one for each feature.")
        if setting == "auto":
            setting = "identity" if feature_name(model, self.features) == "affine" else "gram"
        matrix = weighting_matrix(setting, model, features)
        fit = new_fit(
            model.signed(np.broadcast_to(self.initial, features.count)),
            model.simulator.most_feasible,
            penalty=self.sigma * (matrix if setting == "gram" else np.eye(features.count)),
            weighting=matrix if self.update == "lstd" else None,
        )
        return TdLearner(model, features, fit, self.update, schedule, stream(seed, "training"))

    def _learn(
        self, learner: TdLearner, monitor: Monitor, policy: Callable[[], Policy]
    ) -> Solution:
        model = learner.model
        weights = learner.fit.weights
        at_start = model.simulator.start_weights @ learner.features.at(model.simulator.starts)

        def observe(done: int) -> Snapshot:
            with np.errstate(all="ignore"):
                metrics = {"estimate": float(model.signed(at_start @ weights))}
            return Snapshot(learner.transitions, metrics | weight_metrics(model, weights), policy)

        done, stop = monitor.drive(
            self.trajectories * self.length,
            learner.advance,
            observe,
            most_samples=learner.most_successors,
            simulated=lambda: learner.transitions,
        )
        if stop == "diverged":
            return Solution(policy=None, stop=stop)
        estimate = observe(done).metrics["estimate"]
        parameters = {"weights": model.signed(weights)}
        return Solution(
            policy=policy(),
            stop=stop,
            estimate=estimate,
            parameters=parameters,
            _value_function=learner.values(),
        )


class MgLstd(_Recursive):
    """Multi-trajectory greedy LSTD (Algorithm 2).

    Each feasible action draws a successor, and proposes the weights

        w = (C' S^-1 C + sigma I)^-1 (C' S^-1 y + sigma w_previous).

    The walk follows the one with the best r + discount phi' . w. No guarantee is known, and the
    best of several draws is optimistic, so the estimate is usually too high.
    """

    update: ClassVar[Update] = "lstd"

    averaging: Literal["cumulative", "per_trajectory"]

    def solve(self, model: Model, seed: int, monitor: Monitor) -> Solution:
        schedule = Schedule(self.length, ANYWHERE, forget=self.averaging == "per_trajectory")
        learner = self._learner(model, seed, schedule)
        return self._learn(learner, monitor, learner.greedy)


class MgLspe(MgLstd):
    """The walk of MG-LSTD with the LSPE step of equation 17. No guarantee is known.

    With G the mean of phi phi', w = w_previous + (G + sigma I)^-1 (y - C w_previous).
    """

    update = "lspe"


class Lstd(_Recursive):
    """Recursive LSTD(lambda) for a named policy (Algorithm 1).

    The weights converge to the fixed point of the projected Bellman equation (Nedic and
    Bertsekas, 2003). Those that the policy leaves undetermined keep their initial values.
    """

    update: ClassVar[Update] = "lstd"

    policy: str | None
    trace: Probability
    improve: bool

    def solve(self, model: Model, seed: int, monitor: Monitor) -> Solution:
        followed = baseline(model, self.policy)
        assert isinstance(followed, StepPolicy)
        learner = self._learner(model, seed, Schedule(self.length, trace=self.trace))
        learner.follow(followed)
        solution = self._learn(
            learner, monitor, learner.greedy if self.improve else lambda: followed
        )
        if solution.policy:
            name = "evaluated policy" if self.improve else "greedy for the weights"
            solution.companions[name] = followed if self.improve else learner.greedy()
        return solution


class Lspe(Lstd):
    """LSPE(lambda) for a named policy. It has the same limit as LSTD (Yu and Bertsekas, 2009)."""

    update = "lspe"
